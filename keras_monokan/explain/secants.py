"""Integrated gradients of an estimator, from the exact rise of each edge. It compiles nothing.

On each stretch of the path, a secant stands in for every derivative. The chain rule holds exactly
for secants, and a monotone edge's has its sign. So few stretches do, however fine the curves are.
"""

from functools import partial

import keras
import numpy as np

from keras_monokan._utils.optional import require
from keras_monokan.explain.integrated_gradients import Splitter
from keras_monokan.layers import MonoKANDense
from keras_monokan.shapes.arguments import OPEN
from keras_monokan.spline.ranges import is_straight
from keras_monokan.tabular.model.layers import Link
from keras_monokan.tabular.model.table_model import TableModel

STRETCHES = 6
CACHED_VALUES = 2**18  # of edges, at one point of the path


def by_secants(table: TableModel, output: int) -> Splitter | None:
    """The inputs are the encoder's parts. None unless the layers are sums of splines alone."""
    for layer in table.layers:
        linear = layer.activation is keras.activations.linear and layer.bounds == OPEN
        if layer.base_activation is not None or not linear:
            return None
    layers = [_Splines(layer) for layer in table.layers]
    size = max(CACHED_VALUES // max(layer.size for layer in layers), 1)
    split = partial(_split, layers, table.link, output)
    return lambda start, end: np.concatenate(
        [split(start[k : k + size], end[k : k + size]) for k in range(0, len(end), size)]
    )


class _Splines:
    """One layer. An input whose edges are all lines, as a category's flag, needs no lookup."""

    def __init__(self, layer: MonoKANDense) -> None:
        edges = layer.edges()
        straight = np.all(is_straight(edges), axis=1)
        self.curved = np.flatnonzero(~straight)
        self.lines = edges.slopes[:, 0] * straight[:, None]
        self.bias = edges.bias + edges.values[straight, 0].sum(axis=0)
        self.bias -= edges.knots[:, 0] @ self.lines
        self.knots = edges.knots[~straight]
        pairs = np.stack([edges.values[~straight], edges.slopes[~straight]], axis=2)
        self.table = pairs.reshape(-1, layer.units)
        self.size = max(len(self.knots), 1) * layer.units
        self.sparse = require("scipy.sparse", "sklearn")

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The units, (rows, units), and the curved inputs' edges, (rows, inputs, units)."""
        own, knots = x[:, self.curved], self.knots
        inside, k = own.clip(knots[:, 0], knots[:, -1]), np.zeros(own.shape, "int32")
        for inner in knots.T[1:-1]:
            k += inside >= inner
        k += np.arange(len(knots), dtype="int32") * knots.shape[1]
        left = knots.take(k)
        width = knots.take(k + 1) - left
        t, beyond = (inside - left) / width, own - inside
        rise, bump = t * t * (3 - 2 * t), width * t * (1 - t)
        # Hermite's weights of the left value and slope, and of the right ones.
        weights = [1 - rise, bump * (1 - t) + beyond.clip(max=0), rise, beyond.clip(0) - bump * t]
        places = 2 * k.reshape(-1, 1) + np.arange(4, dtype="int32")
        starts = np.arange(0, places.size + 1, 4, dtype="int32")
        parts = np.stack(weights, axis=-1).ravel(), places.ravel(), starts
        basis = self.sparse.csr_array(parts, (own.size, len(self.table)))
        edges = (basis @ self.table).reshape(*own.shape, len(self.bias))
        return np.einsum("riu->ru", edges) + x @ self.lines + self.bias, edges


def _split(
    layers: list[_Splines], link: Link, output: int, start: np.ndarray, end: np.ndarray
) -> np.ndarray:
    def visit(share: float) -> tuple[list[np.ndarray], list[np.ndarray]]:
        units, edges = [start + share * (end - start)], []
        for layer in layers:
            outputs, own = layer(units[-1])
            units.append(outputs)
            edges.append(own)
        return units, edges

    total, (before, old) = np.zeros(start.shape), visit(0.0)
    for stretch in range(1, STRETCHES + 1):
        after, new = visit(stretch / STRETCHES)
        shares = _through_link(link, output, before[-1], after[-1])
        for depth, layer in reversed(list(enumerate(layers))):
            step = after[depth + 1] - before[depth + 1]
            pull = np.divide(shares, step, out=np.zeros(step.shape), where=step != 0)
            shares = (pull @ layer.lines.T) * (after[depth] - before[depth])
            shares[:, layer.curved] = ((new[depth] - old[depth]) @ pull[:, :, None])[:, :, 0]
        total += shares
        before, old = after, new
    return total


def _through_link(link: Link, output: int, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Each score's share of the output's change. They move in turn, in both orders."""
    count, shares = before.shape[1], np.zeros(before.shape)
    for first, last, sign in ((before, after, 0.5), (after, before, -0.5)):
        points = [np.hstack([last[:, :k], first[:, k:]]) for k in range(count + 1)]
        shares += sign * np.diff([link.in_float64(p)[:, output] for p in points], axis=0).T
    return shares
