"""Removes the edges, units and inputs that matter least."""

from dataclasses import dataclass, replace
from itertools import pairwise
from numbers import Real
from typing import Any

import keras
import numpy as np

from keras_monokan import types
from keras_monokan._backend.retracing import retrace_models_using
from keras_monokan._utils.progress import progress
from keras_monokan.explain.edge_importance import Survey, survey, thinned
from keras_monokan.explain.model_copy import copy_model, like_original, rebuilt, swap_layers
from keras_monokan.explain.model_view import ModelView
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
    an estimator, hidden units that are left without edges are removed. A dropped input keeps
    its place, and has no effect. Compile a Keras model again before you train it.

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
    subject = ModelView(model)
    subject.kan_layers()
    matrix = thinned(subject.matrix(x), MAX_CHECKED_ROWS)
    with progress("Pruning", show=verbose and "auto"):
        result, report = _pruned_copy(subject, matrix, tolerance)
    result.pruning_report = report
    if verbose:
        print(report)
    return result


def _pruned_copy(
    subject: ModelView, matrix: np.ndarray, tolerance: float
) -> tuple[Any, PruningReport]:
    copy = subject.with_model(like_original(subject, copy_model(subject.model)))
    layers = copy.kan_layers()
    surveys = survey(copy, thinned(matrix), layers)
    before = copy.predict(matrix)
    cuts = _choose(copy, layers, surveys, matrix, before, tolerance)
    for layer, cut in zip(layers, cuts, strict=True):
        layer.remove_edges(cut)
    retrace_models_using(layers)
    result = like_original(subject, _without_dead_units(copy.model))
    after = subject.with_model(result)
    change = after.predict(matrix) - before
    flat = output_facts(after.graph, propagate(after.graph.steps, len(after.names))).slope.zero
    return result, PruningReport(
        edges=(_count_edges(subject), _count_edges(after)),
        units=(_count_units(subject), _count_units(after)),
        parameters=(subject.model.count_params(), after.model.count_params()),
        dropped_inputs=tuple(np.array(subject.names)[flat.all(axis=1)].tolist()),
        rms_change=float(np.sqrt(np.mean(change**2))),
        max_change=float(abs(change).max()),
    )


def _pruned(layer: MonoKANDense) -> np.ndarray:
    return np.broadcast_to(layer.rules.pruned, (layer.num_inputs, layer.units))


def _count_edges(subject: ModelView) -> int:
    return sum(int((~_pruned(layer)).sum()) for layer in subject.kan_layers())


def _count_units(subject: ModelView) -> int:
    return sum(layer.units for layer in subject.kan_layers())


def _scores(layer: MonoKANDense, found: Survey) -> np.ndarray:
    """Each edge's importance: -1 if it is pruned already, and infinite if it must stay."""
    needed = (layer.rules.low > 0) | (layer.rules.high < 0)  # by a slope limit that excludes zero
    importance = np.where(needed, np.inf, found.importance)
    return np.where(_pruned(layer), -1, importance)


def _links(model: keras.Model) -> list[tuple[MonoKANDense, MonoKANDense]]:
    """Pairs of layers in which the second alone reads the first."""
    layers = model.layers if type(model) is keras.Sequential or TableModel.find(model) else []
    return [pair for pair in pairwise(layers) if all(type(each) is MonoKANDense for each in pair)]


def _choose(
    subject: ModelView,
    layers: list[MonoKANDense],
    surveys: list[Survey],
    matrix: np.ndarray,
    before: np.ndarray,
    tolerance: float,
) -> list[np.ndarray]:
    """Bisect for the most edges that can go, weakest first. It leaves their weights zeroed."""
    originals = [layer.read_weights() for layer in layers]
    scores = [_scores(layer, found) for layer, found in zip(layers, surveys, strict=True)]
    levels = np.unique([-1, *(s for score in scores for s in score[np.isfinite(score)])])

    def cut_up_to(level: float) -> list[np.ndarray]:
        cuts = {id(layer): score <= level for layer, score in zip(layers, scores, strict=True)}
        for first, second in _links(subject.model):  # a unit without inputs is a constant
            if second.bias is not None:
                constant = np.all(cuts[id(first)], axis=0)
                removable = np.isfinite(scores[layers.index(second)])
                cuts[id(second)] |= constant[:, None] & removable
        for layer, found, weights in zip(layers, surveys, originals, strict=True):
            bias = weights.bias + (found.means * cuts[id(layer)]).sum(axis=0)
            layer.write_weights(weights.without_edges(cuts[id(layer)])._replace(bias=bias))
        return list(cuts.values())

    low, high = 0, len(levels)
    while high - low > 1:
        middle = (low + high) // 2
        cut_up_to(levels[middle])
        change = np.sqrt(np.mean((subject.predict(matrix) - before) ** 2, axis=0))
        if (change <= tolerance * before.std(axis=0)).all():
            low = middle
        else:
            high = middle
    return cut_up_to(levels[low])


def _without_dead_units(model: keras.Model) -> keras.Model:
    """Drop each unit that the next layer no longer reads, from the last layer back."""
    kept_inputs: dict[int, np.ndarray] = {}
    kept_units: dict[int, np.ndarray] = {}
    for first, second in reversed(_links(model)):
        read = np.any(~_pruned(second)[:, kept_units.get(id(second), slice(None))], axis=1)
        if not read.any():
            read[0] = True  # a layer needs at least one unit
        kept_inputs[id(second)] = kept_units[id(first)] = np.flatnonzero(read)
    swaps = {}
    for layer in model.layers:
        if id(layer) in kept_inputs or id(layer) in kept_units:
            inputs = kept_inputs.get(id(layer), np.arange(layer.num_inputs))
            units = kept_units.get(id(layer), np.arange(layer.units))
            swaps[id(layer)] = _narrowed(layer, inputs, units)
    return swap_layers(model, swaps) if swaps else model


def _narrowed(layer: MonoKANDense, inputs: np.ndarray, units: np.ndarray) -> MonoKANDense:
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
    new = rebuilt(layer, knots, scaling, **changes)
    new.write_weights(layer.read_weights().take(inputs, units))
    return new
