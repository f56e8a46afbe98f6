"""Prunes an estimator's model with the steps that end its fit, to a tolerance on its outputs."""

import keras
import numpy as np

from keras_monokan.compaction.compact import compact
from keras_monokan.compaction.stack import Layer, forward
from keras_monokan.layers import MonoKANDense
from keras_monokan.shapes.arguments import OPEN
from keras_monokan.shapes.declaration import Clamp
from keras_monokan.shapes.edge_rules import EdgeRules
from keras_monokan.tabular.model.table_model import TableModel
from keras_monokan.tabular.training.encoded_rows import EncodedRows
from keras_monokan.tabular.training.network import DEGREE, plain_layer

MAX_ATTEMPTS = 4


def compact_table(table: TableModel, matrix: np.ndarray, tolerance: float) -> keras.Model | None:
    """A compact copy of the model, or None if its units cannot be merged within `tolerance`."""
    if not all(map(_is_plain, table.layers)):
        return None
    by_layer = [layer.rules.spread(layer.units) for layer in table.layers]
    first = _rule_of_each_row(by_layer[0])
    hidden = _rule_of_each_row(_in_one_row(by_layer[1:] or [EdgeRules.of([[0]], 0)]))
    if first is None or hidden is None or (hidden.direction < 0).any():
        return None
    stack = _within_tolerance(table, matrix, tolerance, first, signed=not hidden.free.all())
    if stack is None:
        return None
    arrays = [layer.to_curves() for layer in stack]
    layers = [
        plain_layer(len(bias), knots.shape[1], name=f"kan_{depth}")
        for depth, (knots, _, bias) in enumerate(arrays)
    ]
    link = type(table.link).from_config(table.link.get_config())
    result = TableModel.assemble(table.columns, layers, link)
    for depth, (layer, (knots, curves, bias)) in enumerate(zip(layers, arrays, strict=True)):
        removed = EdgeRules.from_removed(~stack[depth].live)
        layer.set_knots(knots)
        layer.set_clamp(Clamp((hidden if depth else first) & removed))
        layer.set_curves(curves)
        layer.bias.assign(bias)
    return result.with_exposure().model


def _within_tolerance(
    table: TableModel, matrix: np.ndarray, tolerance: float, rules: EdgeRules, signed: bool
) -> list[Layer] | None:
    """Compaction limits the change in the scores, so tighten that until the outputs are close."""
    layers = [
        Layer.from_curves(layer.edges().knots, layer.curves(), layer.read_weights().bias)
        for layer in table.layers
    ]
    x = EncodedRows(matrix).expand(table.encoder.parts)

    def outputs(scores: np.ndarray) -> np.ndarray:
        return table.link.in_float64(scores.T) * table.exposures(matrix)[:, None]

    scores = forward(layers, x)[-1]
    if not np.isfinite(scores).all():
        return None
    before, limit = outputs(scores), tolerance * float(np.linalg.norm(scores.std(axis=1)))
    allowed = tolerance * before.std(axis=0)
    for _ in range(MAX_ATTEMPTS):
        smaller = compact(layers, x, limit, rules, signed)
        change = np.sqrt(np.mean((outputs(forward(smaller, x)[-1]) - before) ** 2, axis=0))
        if not (over := change > allowed).any():
            return smaller
        limit *= 0.9 * (allowed[over] / change[over]).min()
    return None


def _is_plain(layer: keras.Layer) -> bool:
    """Whether it is a sum of quadratic splines, as a fit makes them, and has no slope limit."""
    return (
        type(layer) is MonoKANDense
        and (layer.degree, layer.base_activation, layer.bounds) == (DEGREE, None, OPEN)
        and layer.activation in (None, keras.activations.linear)
        and not (layer.shared or layer.rules.limited.any())
    )


def _in_one_row(rules: list[EdgeRules]) -> EdgeRules:
    by_field = zip(*(vars(each).values() for each in rules), strict=True)
    return EdgeRules(*(np.concatenate([p.ravel() for p in parts])[None] for parts in by_field))


def _rule_of_each_row(rules: EdgeRules) -> EdgeRules | None:
    """The rule that each row's live edges share, as (rows, 1), or None if some differ."""
    chosen = rules.pruned.argmin(axis=1)[:, None]
    shared = rules.map(lambda part: np.take_along_axis(part, chosen, axis=1))
    pairs = zip(vars(rules).values(), vars(shared).values(), strict=True)
    return shared if all(((a == b) | rules.pruned).all() for a, b in pairs) else None
