"""Removes the edges, units and inputs that matter least."""

from dataclasses import dataclass, replace
from itertools import pairwise
from numbers import Real
from typing import Any

import keras
import numpy as np

from keras_monokan import types
from keras_monokan._utils.progress import progress
from keras_monokan.compaction.edges import units_in_use, weakest_edges
from keras_monokan.explain.edge_importance import EdgeStatistics, edge_statistics
from keras_monokan.explain.model_copy import (
    copy_model,
    rebuild_layer,
    swap_layers,
    wrap_like_original,
)
from keras_monokan.explain.model_view import ModelView, subsample
from keras_monokan.explain.table_pruning import compact_table
from keras_monokan.layers import MonoKANDense
from keras_monokan.proof.bound_propagation import propagate
from keras_monokan.proof.claim_check import output_facts
from keras_monokan.shapes.arguments import CONVEXITY, MONOTONICITY, SLOPE_RANGE, Features
from keras_monokan.shapes.edge_rules import EdgeRules
from keras_monokan.spline.edges import to_numpy
from keras_monokan.tabular.model.table_model import TableModel

MAX_CHECKED_ROWS = 16_384


@dataclass(frozen=True)
class PruningReport:
    """What `prune` changed. Each pair is (before, after), and changes are in the output's units."""

    edges: tuple[int, int]
    units: tuple[int, int]
    parameters: tuple[int, int]
    dropped_inputs: tuple[str, ...]
    rms_change: float
    max_change: float

    def __str__(self) -> str:
        counts = {"edges": self.edges, "units": self.units, "parameters": self.parameters}
        sizes = [f"{name} {before:,} -> {after:,}" for name, (before, after) in counts.items()]
        return (
            f"Pruned: {', '.join(sizes)}.\n"
            f"Inputs without effect: {', '.join(self.dropped_inputs) or 'none'}.\n"
            f"Predictions moved by {self.rms_change:.3g} (RMS), {self.max_change:.3g} at most."
        )


def prune(
    model: types.Model, x: types.Rows, *, tolerance: float = 0.03, verbose: bool = True
) -> types.Model:
    """A copy without its weakest edges, each replaced by its mean over `x`.

    Pruned edges stay zero in further training, and all shapes carry over. In a `Sequential` or
    an estimator, hidden units that are left without edges are removed. An estimator without
    slope limits also has similar units merged and needless knots dropped, as at the end of its fit.
    A dropped input keeps its place, and has no effect. Compile a Keras model again before you
    train it.

    Args:
        model: A Keras model or a fitted estimator. It is left as it is.
        x: Training rows, as `predict` takes them.
        tolerance: How far each output may move on `x`: the root mean square change, as a share
            of its standard deviation.
        verbose: Whether to print the report. It is also at the result's `.pruning_report`.

    Example:
        >>> model = keras.Sequential([keras.Input((3,)), MonoKANDense(6), MonoKANDense(1)])
        >>> x = np.random.default_rng(0).normal(size=(64, 3))
        >>> before, after = prune(model, x, tolerance=0.3, verbose=False).pruning_report.edges
        >>> after < before
        True
    """
    if not isinstance(tolerance, Real) or not 0 <= tolerance < np.inf:
        raise ValueError(f"`tolerance` must be a number of 0 or more. Received: {tolerance!r}.")
    view = ModelView(model)
    view.kan_layers()
    matrix = subsample(view.read_rows(x), MAX_CHECKED_ROWS)
    with progress("Pruning", show=verbose and "auto"):
        result, report = _pruned_copy(view, matrix, tolerance)
    result.pruning_report = report
    if verbose:
        print(report)
    return result


def _pruned_copy(
    view: ModelView, matrix: np.ndarray, tolerance: float
) -> tuple[Any, PruningReport]:
    before = view.predict(matrix)
    smaller = compact_table(view.table, matrix, tolerance) if view.table else None
    if smaller is None:
        smaller = _without_weak_edges(view, matrix, before, tolerance)
    result = wrap_like_original(view, smaller)
    after = view.with_model(result)
    change = after.predict(matrix) - before
    flat = output_facts(after.graph, propagate(after.graph.steps, len(after.names))).slope.zero
    return result, PruningReport(
        edges=(_count_edges(view), _count_edges(after)),
        units=(_count_units(view), _count_units(after)),
        parameters=(_count_parameters(view), _count_parameters(after)),
        dropped_inputs=tuple(np.array(view.names)[flat.all(axis=1)].tolist()),
        rms_change=float(np.sqrt(np.mean(change**2))),
        max_change=float(abs(change).max()),
    )


def _without_weak_edges(
    view: ModelView, matrix: np.ndarray, before: np.ndarray, tolerance: float
) -> keras.Model:
    copy = view.with_model(wrap_like_original(view, copy_model(view.model)))
    layers = copy.kan_layers()
    statistics = edge_statistics(copy, subsample(matrix), layers)
    cuts = _choose_cuts(copy, layers, statistics, matrix, before, tolerance)
    for layer, cut in zip(layers, cuts, strict=True):
        layer.remove_edges(cut)
    return _without_dead_units(copy.model)


def _pruned_mask(layer: MonoKANDense) -> np.ndarray:
    return np.broadcast_to(layer.rules.pruned, (layer.num_inputs, layer.units))


def _count_edges(view: ModelView) -> int:
    return sum(int((~_pruned_mask(layer)).sum()) for layer in view.kan_layers())


def _count_parameters(view: ModelView) -> int:
    """Keras's count, without the variables that hold rules."""
    rules = sum(layer.stored_rules.shape[0] for layer in view.kan_layers())
    return view.model.count_params() - rules


def _count_units(view: ModelView) -> int:
    return sum(layer.units for layer in view.kan_layers())


def _edge_scores(layer: MonoKANDense, measured: EdgeStatistics) -> np.ndarray:
    """Each edge's importance: -1 if it is pruned already, and infinite if it must stay."""
    needed = (layer.rules.low > 0) | (layer.rules.high < 0)  # its slope limits exclude zero
    importance = np.where(needed, np.inf, measured.importance)
    return np.where(_pruned_mask(layer), -1, importance)


def _chained_pairs(model: keras.Model) -> list[tuple[MonoKANDense, MonoKANDense]]:
    """The pairs of `MonoKANDense` layers in which only the second reads the first's outputs."""
    layers = model.layers if type(model) is keras.Sequential or TableModel.find(model) else []
    return [pair for pair in pairwise(layers) if all(type(each) is MonoKANDense for each in pair)]


def _choose_cuts(
    view: ModelView,
    layers: list[MonoKANDense],
    statistics: list[EdgeStatistics],
    matrix: np.ndarray,
    before: np.ndarray,
    tolerance: float,
) -> list[np.ndarray]:
    """For each layer, a mask of the edges to remove.

    On return, those edges have zero weights, and their means have been added to the biases.
    """
    originals = [layer.read_weights() for layer in layers]
    scores = [
        _edge_scores(layer, measured) for layer, measured in zip(layers, statistics, strict=True)
    ]
    chained = [
        (layers.index(first), layers.index(second))
        for first, second in _chained_pairs(view.model)
        if second.bias is not None
    ]

    def write(cuts: list[np.ndarray]) -> None:
        for layer, measured, weights, cut in zip(layers, statistics, originals, cuts, strict=True):
            bias = weights.bias + (measured.means * cut).sum(axis=0)
            layer.write_weights(weights.without_edges(cut)._replace(bias=bias))

    def accepts(cuts: list[np.ndarray]) -> bool:
        write(cuts)
        change = np.sqrt(np.mean((view.predict(matrix) - before) ** 2, axis=0))
        return bool((change <= tolerance * before.std(axis=0)).all())

    write(cuts := weakest_edges(scores, chained, accepts))
    return cuts


def _without_dead_units(model: keras.Model) -> keras.Model:
    """Drop each unit that the next layer no longer reads, from the last layer back."""
    kept_inputs: dict[int, np.ndarray] = {}
    kept_units: dict[int, np.ndarray] = {}
    for first, second in reversed(_chained_pairs(model)):
        live = ~_pruned_mask(second)[:, kept_units.get(id(second), slice(None))]
        kept_inputs[id(second)] = kept_units[id(first)] = units_in_use(live)
    swaps = {}
    for layer in model.layers:
        if id(layer) in kept_inputs or id(layer) in kept_units:
            inputs = kept_inputs.get(id(layer), np.arange(layer.num_inputs))
            units = kept_units.get(id(layer), np.arange(layer.units))
            swaps[id(layer)] = _narrowed(layer, inputs, units)
    return swap_layers(model, swaps) if swaps else model


def _narrowed(layer: MonoKANDense, inputs: np.ndarray, units: np.ndarray) -> MonoKANDense:
    """A new layer with only the given inputs and units of `layer`."""
    shape = (layer.num_inputs, layer.units)
    if layer.shared:  # how a spline is stored depends on the rules of all its edges
        layer.remove_edges(np.broadcast_to(~np.isin(np.arange(layer.units), units), shape))
    clamp = layer.clamp
    assert clamp is not None
    parts = [
        np.broadcast_to(part, shape)[np.ix_(inputs, units)] for part in vars(clamp.rules).values()
    ]
    changes = {"units": len(units), "clamp": replace(clamp, rules=EdgeRules.of(*parts)).to_config()}
    for argument in (MONOTONICITY, CONVEXITY, SLOPE_RANGE):
        value = getattr(layer, argument.name)
        if value is not None:
            entries = argument.spread(value, Features.of(shape[0]))
            changes[argument.name] = [entries[index] for index in inputs]
    if layer.connections is not None:
        changes["connections"] = layer.connections[np.ix_(inputs, units)]
    knots, scaling = to_numpy(layer.knots)[inputs], layer.read_scaling().take(inputs, units)
    new = rebuild_layer(layer, knots, scaling, **changes)
    new.write_weights(layer.read_weights().take(inputs, units))
    return new
