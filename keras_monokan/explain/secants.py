"""A fast path for an estimator's integrated gradients, in NumPy, with nothing to compile.

The path is cut into a few segments. On each, every derivative is replaced by a secant slope. The
chain rule holds exactly for secants, and a monotone edge's secant has the edge's sign. So a few
segments are enough, however many knots the curves have.
"""

from functools import partial

import keras
import numpy as np

from keras_monokan._utils.optional import require
from keras_monokan.explain.integrated_gradients import PathAttribution
from keras_monokan.layers import MonoKANDense
from keras_monokan.shapes.arguments import OPEN
from keras_monokan.spline.ranges import is_straight
from keras_monokan.tabular.model.layers import Link
from keras_monokan.tabular.model.table_model import TableModel

NUM_SEGMENTS = 6
CACHED_VALUES = 2**18  # how many edge values to hold for one point of the path


def by_secants(table: TableModel, output: int) -> PathAttribution | None:
    """Attribution to the encoder's features, or None unless each layer only sums splines."""
    for layer in table.layers:
        linear = layer.activation is keras.activations.linear and layer.bounds == OPEN
        if layer.base_activation is not None or not linear:
            return None
    layers = [_NumpyLayer(layer) for layer in table.layers]
    size = max(CACHED_VALUES // max(layer.size for layer in layers), 1)
    attribute_path = partial(_attribute_path, layers, table.link, output)
    return lambda start, end: np.concatenate(
        [attribute_path(start[k : k + size], end[k : k + size]) for k in range(0, len(end), size)]
    )


class _NumpyLayer:
    """A `MonoKANDense` evaluated in NumPy.

    An input whose edges are all straight, such as a one-hot flag, skips the spline lookup.
    """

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
        curved_inputs, knots = x[:, self.curved], self.knots
        inside, k = (
            curved_inputs.clip(knots[:, 0], knots[:, -1]),
            np.zeros(curved_inputs.shape, "int32"),
        )
        for inner in knots.T[1:-1]:
            k += inside >= inner
        k += np.arange(len(knots), dtype="int32") * knots.shape[1]
        left = knots.take(k)
        width = knots.take(k + 1) - left
        t, beyond = (inside - left) / width, curved_inputs - inside
        rise, bump = t * t * (3 - 2 * t), width * t * (1 - t)
        # Hermite's weights of the left value and slope, and of the right ones.
        weights = [1 - rise, bump * (1 - t) + beyond.clip(max=0), rise, beyond.clip(0) - bump * t]
        places = 2 * k.reshape(-1, 1) + np.arange(4, dtype="int32")
        starts = np.arange(0, places.size + 1, 4, dtype="int32")
        parts = np.stack(weights, axis=-1).ravel(), places.ravel(), starts
        basis = self.sparse.csr_array(parts, (curved_inputs.size, len(self.table)))
        edges = (basis @ self.table).reshape(*curved_inputs.shape, len(self.bias))
        return np.einsum("riu->ru", edges) + x @ self.lines + self.bias, edges


def _attribute_path(
    layers: list[_NumpyLayer], link: Link, output: int, start: np.ndarray, end: np.ndarray
) -> np.ndarray:
    """Sum each input's contribution over the segments, by backpropagating secant slopes."""

    def forward_at(fraction: float) -> tuple[list[np.ndarray], list[np.ndarray]]:
        units, edges = [start + fraction * (end - start)], []
        for layer in layers:
            outputs, layer_edges = layer(units[-1])
            units.append(outputs)
            edges.append(layer_edges)
        return units, edges

    total, (before, old_edges) = np.zeros(start.shape), forward_at(0.0)
    for segment in range(1, NUM_SEGMENTS + 1):
        after, new_edges = forward_at(segment / NUM_SEGMENTS)
        shares = _through_link(link, output, before[-1], after[-1])
        for depth, layer in reversed(list(enumerate(layers))):
            step = after[depth + 1] - before[depth + 1]
            sensitivity = np.divide(shares, step, out=np.zeros(step.shape), where=step != 0)
            shares = (sensitivity @ layer.lines.T) * (after[depth] - before[depth])
            shares[:, layer.curved] = (
                (new_edges[depth] - old_edges[depth]) @ sensitivity[:, :, None]
            )[:, :, 0]
        total += shares
        before, old_edges = after, new_edges
    return total


def _through_link(link: Link, output: int, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Each score's share of the output's change.

    The scores move one at a time. The result is the mean over the forward and reverse orders.
    """
    count, shares = before.shape[1], np.zeros(before.shape)
    for first, last, sign in ((before, after, 0.5), (after, before, -0.5)):
        points = [np.hstack([last[:, :k], first[:, k:]]) for k in range(count + 1)]
        shares += sign * np.diff([link.in_float64(p)[:, output] for p in points], axis=0).T
    return shares
