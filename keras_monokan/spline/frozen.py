"""Evaluates a layer's splines with constant weights, for exports. The batch is the first axis.

Serving runtimes fuse no ops, so each op on all ramps is a pass through memory. This module
therefore computes each kind of ramp once per input, for the interval `k` that contains the input,
and adds `k` to it. The ramp of any interval `j` is then that sum minus `j`, clipped to [0, 1]. Each
of these operations is monotone in floating point.
"""

from collections.abc import Callable

import keras
import numpy as np
from keras import ops

from keras_monokan.spline import ramps
from keras_monokan.spline.blocks import Blocks
from keras_monokan.spline.edges import Edges
from keras_monokan.spline.evaluate import base_term, monotone_sigmoid
from keras_monokan.spline.ranges import is_straight
from keras_monokan.types import Tensor

# The columns are scaled to [0, 6], because `relu6` is a clip that every runtime does in one pass.
RELU6_MAX = 6.0


def frozen_totals(
    edges: Edges, degree: int, blocks: Blocks | None, dtypes: tuple[str, str]
) -> Callable[[Tensor], Tensor]:
    """Return a function that adds the base term to the result of `FrozenSplines`."""
    splines, activation = FrozenSplines(edges, degree, blocks, dtypes), edges.base_activation
    if activation is None:
        return splines
    if activation is keras.activations.sigmoid:
        activation = monotone_sigmoid  # an export needs no gradient
    scaling = np.stack([edges.base_center, edges.base_scale]).astype(dtypes[0])

    def totals(x: Tensor) -> Tensor:
        base = base_term(x, ops.convert_to_tensor(scaling), activation, False)
        return splines(x) + base @ ops.convert_to_tensor(edges.base_weight.astype(dtypes[0]))

    return totals


class FrozenSplines:
    """Maps (rows, inputs) to each unit's bias plus the sum of its splines.

    Args:
        dtypes: The dtype of the knots, and that of the matrix products. With float32 knots and
            float64 products, the ramps' sums are exact, so the order of addition cannot matter.
    """

    def __init__(
        self, edges: Edges, degree: int, blocks: Blocks | None, dtypes: tuple[str, str]
    ) -> None:
        self.degree, self.blocks = degree, blocks
        self.dtype, self.product_dtype = dtypes
        self.offset = edges.values[:, 0].sum(axis=0) + edges.bias
        # An input whose edges are all straight, such as a one-hot flag, needs only one column.
        straight = np.all(is_straight(edges), axis=1) & (blocks is None and self.dtype == "float32")
        straight[0] &= not straight.all()
        self.straight, self.curved = np.flatnonzero(straight), np.flatnonzero(~straight)
        self.line_starts, self.line_slopes = edges.knots[straight, 0], edges.slopes[straight, 0]
        knots, slopes = edges.knots[~straight], edges.slopes[~straight]
        widths = np.diff(knots, axis=1).clip(1e-30)
        families = [slopes[:, :-1], slopes[:, 1:], edges.mid_slopes[~straight]][:degree]
        rises = np.stack(families, axis=2) * widths[:, :, None, None] / (degree * RELU6_MAX)
        self.weights = self._as_matrix(rises.reshape(len(knots), -1, rises.shape[-1]))
        self.exact = dtypes == ("float32", "float64")
        if self.exact:  # 23 bits of a column and 29 of the weights' total fit into float64's 53
            total = abs(self.weights).sum(axis=-2, keepdims=True).clip(1e-200)
            unit = 2.0 ** (np.ceil(np.log2(total)) - 29)
            self.weights = np.round(self.weights / unit) * unit
        # Distances along the tails are measured outwards, in widths of the end interval.
        end_widths = widths[:, [0, -1]] * [-1, 1]
        self.tails = self._as_matrix(slopes[:, [0, -1]] * end_widths[:, :, None])
        self.num_intervals = widths.shape[-1]
        self.evenly_spaced = bool((np.ptp(widths, axis=-1) <= 1e-6 * widths.max(axis=-1)).all())
        self.knots, self.widths, self.end_widths = map(self._by_input, (knots, widths, end_widths))

    def __call__(self, inputs: Tensor) -> Tensor:
        x = inputs
        if self.blocks is not None:
            x = ops.transpose(self._take(x, self.blocks.inputs), (1, 0, 2))
        elif len(self.straight):
            x = self._take(x, self.curved)
        x = ops.expand_dims(x, -2)
        beyond = (x - self._constant(self.knots[..., [0, -1], :])) * self._constant(
            1 / self.end_widths
        )
        total = self._product(self._columns(x), self.weights, self.product_dtype)
        total = total + self._product(ops.relu(beyond), self.tails, self.product_dtype)
        if self.blocks is not None:
            width = len(self.weights) * self.weights.shape[-1]
            total = ops.reshape(ops.transpose(total, (1, 0, 2)), (-1, width))
            total = self._take(total, self.blocks.units)
        elif len(self.straight):
            distances = self._take(inputs, self.straight) - self._constant(self.line_starts)
            total = total + self._product(
                distances, self.line_slopes, self.product_dtype if self.exact else self.dtype
            )
        return total + self._constant(self.offset)

    def _columns(self, x: Tensor) -> Tensor:
        """Map (..., 1, inputs) to the ramps' values, (..., intervals, ramps * inputs)."""
        steps = ramps.steps_for(x)
        position = self._position(x)
        if self.degree == 3:
            position = ops.floor(position * steps) * (1 / steps)
        k = ops.floor(position)
        t = position - k
        rest = 1 - t
        local = [1 - ramps.power(rest, self.degree), ramps.power(t, self.degree)]
        if self.degree == 3:  # `ramps.monotone_middle_ramp`, without a `where`
            half = ramps.middle_ramp(ops.minimum(t, rest))
            local.append(ops.abs(ops.floor(t + 0.5) - half))
        summed = ops.concatenate([ramp + k for ramp in local], axis=-1) * RELU6_MAX
        if self.exact:
            summed = ops.floor(summed * steps) * (1 / steps)
        return ops.relu6(
            summed - self._constant(RELU6_MAX * np.arange(self.num_intervals)[:, None])
        )

    def _position(self, x: Tensor) -> Tensor:
        """Return the distance from the first knot in intervals, clipped at both ends."""
        if self.evenly_spaced:
            scale = RELU6_MAX / self.widths.sum(axis=-2, keepdims=True)
            position = (
                x - self._constant_or_scalar(self.knots[..., :1, :])
            ) * self._constant_or_scalar(scale)
            return ops.relu6(position) * (self.num_intervals / RELU6_MAX)
        within = x - self._constant(self.knots[..., :-1, :])
        within = ops.relu6(within * self._constant(RELU6_MAX / self.widths))
        return ops.sum(within, axis=-2, keepdims=True) / RELU6_MAX

    def _by_input(self, array: np.ndarray) -> np.ndarray:
        """Reshape (inputs, n) to (..., 1, n, inputs)."""
        array = array if self.blocks is None else array[self.blocks.inputs]
        return array.swapaxes(-1, -2)[..., None, :, :]

    def _as_matrix(self, weights: np.ndarray) -> np.ndarray:
        """Reshape (inputs, n, units) to (..., n * inputs, units)."""
        weights = weights.swapaxes(0, 1)
        if self.blocks is None:
            return weights.reshape(-1, weights.shape[-1])
        in_blocks = weights.reshape(len(weights), -1)[:, self.blocks.edges] * self.blocks.mask
        in_blocks = in_blocks.reshape(len(weights), *self.blocks.inputs.shape, -1).swapaxes(0, 1)
        return in_blocks.reshape(len(in_blocks), -1, in_blocks.shape[-1])

    def _product(self, columns: Tensor, weights: np.ndarray, dtype: str) -> Tensor:
        columns = ops.reshape(columns, (*weights.shape[:-2], -1, weights.shape[-2]))
        matrix = (
            ops.convert_to_tensor(weights, "float64") if self.exact else self._constant(weights)
        )
        product = ops.cast(columns, dtype) @ ops.cast(matrix, dtype)
        return ops.cast(product, self.dtype)

    def _take(self, x: Tensor, index: np.ndarray) -> Tensor:
        if np.array_equal(index.ravel(), np.arange(x.shape[1])):
            return ops.reshape(x, (-1, *index.shape))
        return ops.take(x, index, axis=1)

    def _constant(self, array: np.ndarray) -> Tensor:
        return ops.convert_to_tensor(array.astype(self.dtype))

    def _constant_or_scalar(self, array: np.ndarray) -> Tensor:
        """Return a constant, as a scalar if all its entries are equal.

        ONNX Runtime broadcasts a scalar four times as fast as a vector.
        """
        return self._constant(array if np.ptp(array) else np.array(array.flat[0]))
