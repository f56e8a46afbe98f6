"""Runs the steps of compaction in turn, and checks each against the original outputs."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from keras_monokan.compaction.budget import Budget, size_of
from keras_monokan.compaction.edges import units_in_use, weakest_edges
from keras_monokan.compaction.knots import drop_knots
from keras_monokan.compaction.splines import Splines
from keras_monokan.compaction.stack import Layer, forward
from keras_monokan.compaction.units import merge_similar, merge_straight
from keras_monokan.shapes.edge_rules import EdgeRules

# How much of the tolerance may be used up after each step. Units cost the most to serve.
STRAIGHT, SIMILAR, EDGES, KNOTS = 0.25, 0.8, 0.85, 0.98
# The importances up to which edges may go, as shares of the limit. Each trial is a forward pass.
THRESHOLDS = np.geomspace(0.003, 0.5, 15)


def compact(
    layers: Sequence[Layer],
    x: np.ndarray,
    tolerance: float,
    rules: EdgeRules,
    signed: bool,
    costs: np.ndarray | float = 0.0,
) -> list[Layer]:
    """A smaller stack with the same shapes, whose outputs on `x` are within `tolerance`.

    Args:
        layers: From first to last.
        x: The inputs, (inputs, rows).
        tolerance: The largest `size_of` the distances between the old and the new outputs.
        rules: The shape of the outputs in each input, (inputs, 1).
        signed: Whether the edges from hidden units must rise, as they must under any shape.
        costs: A loss's gradient in the outputs, (outputs, rows). The loss may rise by the square
            of `tolerance`, to first order and on average over the rows.
    """
    stack = _Stack(list(layers), x, tolerance, costs)
    # A slope limit is divided evenly among the hidden units, so none can stand for several.
    if not rules.limited.any():
        merge = partial(merge_similar, signed=signed)
        for step, share in (
            (merge_straight, STRAIGHT),
            (merge, SIMILAR),
            (merge_straight, SIMILAR),
        ):
            for depth in reversed(range(1, len(stack.layers))):
                stack.merge_units(step, depth, stack.part_of(share, steps_left=depth))
    stack.remove_edges(((rules.low > 0) | (rules.high < 0))[:, 0], EDGES * tolerance)
    for depth in reversed(range(len(stack.layers))):
        counts = [len(layer.inputs) for layer in stack.layers[: depth + 1]]
        stack.drop_knots(depth, stack.part_of(KNOTS, steps_left=sum(counts) / counts[-1]))
    return stack.layers


class _Stack:
    """The layers so far, and their values on the rows.

    A step works to first order. It sees one output for each row: the sum of all with random signs,
    whose mean square is their squared length. If its real change is too large, it is undone.
    """

    def __init__(
        self, layers: list[Layer], x: np.ndarray, tolerance: float, costs: np.ndarray | float
    ) -> None:
        self.layers, self.values, self.tolerance = layers, forward(layers, x), tolerance
        self.original, self.costs = self.values[-1], costs
        self.signs = np.random.default_rng(0).choice([-1.0, 1.0], self.original.shape)

    def distance(self, outputs: np.ndarray) -> float:
        change = outputs - self.original
        cost = max(float(np.sum(change * self.costs)) / change.shape[1], 0)
        return max(float(size_of(np.linalg.norm(change, axis=0))), cost**0.5)

    def part_of(self, share: float, steps_left: float) -> float:
        """The limit for one of the steps that together may use this share of the tolerance."""
        used = self.distance(self.values[-1]) ** 2
        return float(np.sqrt(used + max((share * self.tolerance) ** 2 - used, 0) / steps_left))

    def gradients(self, depth: int) -> list[np.ndarray]:
        """The output's gradient in the units of each layer from `depth` on."""
        gradients = [self.signs]
        for later in range(len(self.layers) - 1, depth, -1):
            gradients.insert(0, self.layers[later].backward(self.values[later], gradients[0]))
        return gradients

    def merge_units(self, step: Callable[..., list[Layer]], depth: int, limit: float) -> None:
        """Apply `step` to the units that are the inputs of the layer at `depth`."""
        pair = self.layers[depth - 1 : depth + 1]
        self._replace(depth - 1, depth, partial(step, *pair, self.values[depth]), limit)

    def drop_knots(self, depth: int, limit: float) -> None:
        layer, x = self.layers[depth], self.values[depth]
        self._replace(depth, depth, lambda budget: [drop_knots(layer, x, budget)], limit)

    def _replace(
        self, first: int, last: int, step: Callable[[Budget], list[Layer]], limit: float
    ) -> None:
        change = ((self.values[-1] - self.original) * self.signs).sum(axis=0)
        gradient, used = self.gradients(last)[0], self.distance(self.values[-1])
        for share in (1.0, 0.4):
            budget = Budget(change, gradient, (self.costs * self.signs).sum(axis=0), limit)
            budget.limit = budget.size(change) + share * max(limit - used, 0)
            new = step(budget)
            layers = [*self.layers[:first], *new, *self.layers[last + 1 :]]
            if all(a is b for a, b in zip(layers, self.layers, strict=False)):
                return
            values = self.values[:first] + forward(layers[first:], self.values[first])
            if self.distance(values[-1]) <= min(1.1 * limit, self.tolerance):
                self.layers, self.values = layers, values
                return

    def remove_edges(self, needed: np.ndarray, limit: float) -> None:
        """Replace the weakest edges by their means, and drop the units that are left unused.

        `needed` marks the inputs whose slopes may not be zero. Their paths must all stay.
        """
        means, scores = [], list[np.ndarray]()
        levels = np.concatenate([[-1], limit * THRESHOLDS, [np.inf]])
        for layer, x, gradient in zip(self.layers, self.values, self.gradients(0), strict=False):
            mean, score = np.zeros(layer.live.shape), np.full(layer.live.shape, -1.0)
            for index, splines in enumerate(layer.inputs):
                live = splines.live
                edges = splines.only(live)(x[index]).T
                mean[index, live] = edges.mean(axis=1)
                score[index, live] = size_of((edges - mean[index, live, None]) * gradient[live])
            score = levels[np.searchsorted(levels[:-1], score)]
            score[(needed[:, None] if not scores else needed.any()) & layer.live] = np.inf
            means.append(mean)
            scores.append(score)

        def without(cuts: list[np.ndarray]) -> list[Layer]:
            return _without_unused_units(list(map(_without_edges, self.layers, cuts, means)))

        def accepts(cuts: list[np.ndarray]) -> bool:
            return self.distance(forward(without(cuts), self.values[0])[-1]) <= limit

        self.layers = without(weakest_edges(scores, pairwise(range(len(scores))), accepts))
        self.values = forward(self.layers, self.values[0])


def _without_edges(layer: Layer, cut: np.ndarray, means: np.ndarray) -> Layer:
    inputs = [Splines(s.knots, s.slopes * ~row) for s, row in zip(layer.inputs, cut, strict=True)]
    return Layer(inputs, layer.bias + (means * cut).sum(axis=0))


def _without_unused_units(layers: list[Layer]) -> list[Layer]:
    for depth in reversed(range(1, len(layers))):
        layer = layers[depth]
        kept = units_in_use(layer.live)
        layers[depth] = Layer([layer.inputs[unit] for unit in kept], layer.bias)
        layers[depth - 1] = layers[depth - 1].mixed(np.eye(len(layer.inputs))[:, kept])
    return layers
