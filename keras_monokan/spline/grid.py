"""Knots, curves and constants: what both ways of storing a kernel have in common.

Functions that take `xp` run on `keras.ops` inside a model, and on NumPy for `edges()`.
"""

from types import ModuleType
from typing import NamedTuple

import keras
import numpy as np
from numpy.typing import ArrayLike

from keras_monokan._backend.light_ops import ops
from keras_monokan.types import Tensor

MIN_WIDTH = 1e-30


class Grid(NamedTuple):
    """Knots and the widths around them, knot axis first."""

    knots: Tensor  # (K, inputs, 1), ascending
    widths: Tensor  # (K - 1, inputs, 1)
    spans: Tensor  # (K, inputs, 1): the mean width of the intervals beside each knot


class Curves(NamedTuple):
    """Every edge of a layer, with w_spline folded in."""

    slopes: Tensor  # (K, inputs, units)
    mid_slopes: Tensor  # (K - 1, inputs, units)
    level: Tensor  # (inputs, units)
    base: Tensor  # (inputs, units)


class RampWeights(NamedTuple):
    """The same edges as the ramps take them."""

    controls: Tensor  # (ramps, inputs, units): each control slope times its width
    level: Tensor  # (1, inputs, units)
    base: Tensor  # (1, inputs, units)


def make_grid(knots: Tensor, xp: ModuleType = ops, in_order: bool = False) -> Grid:
    """The grid of (inputs, K) stored knots. Sorting makes any stored values usable."""
    knots = xp.transpose(knots if in_order else xp.sort(knots, axis=-1))[:, :, None]
    widths = xp.maximum(knots[1:] - knots[:-1], MIN_WIDTH)
    padded = xp.concatenate([widths[:1], widths, widths[-1:]], axis=0)
    return Grid(knots, widths, 0.5 * (padded[1:] + padded[:-1]))


def rises(curves: Curves, grid: Grid) -> Tensor:
    """`y_{k+1} - y_k` on each interval: the integral of the derivative."""
    return (curves.slopes[:-1] + curves.mid_slopes + curves.slopes[1:]) * (grid.widths / 3)


def straight_through(raw: Tensor, projected: Tensor) -> Tensor:
    """Exactly the value of `projected`, with the gradient of `raw`."""
    return ops.stop_gradient(projected) + (raw - ops.stop_gradient(raw))


class Constant:
    """An array that is fixed when a layer's rules are set, ready for use inside a step."""

    def __init__(self, array: ArrayLike) -> None:
        self.array = np.asarray(array, dtype=float)
        self._narrow: Tensor = self.array
        self._wide: Tensor = self.array
        # TensorFlow and JAX bake an array into the trace. PyTorch would copy it to the device at
        # every step, and `torch.compile` would split the graph there.
        if keras.backend.backend() == "torch":
            with keras.device("cpu"):  # not every device has float64
                self._wide = ops.convert_to_tensor(self.array, "float64")
            self._narrow = ops.convert_to_tensor(self.array, "float32")
            if self._narrow.is_meta:
                self._narrow = self._wide.float()

    def like(self, tensor: Tensor, xp: ModuleType = ops) -> Tensor:
        """The constant in the dtype, and on the device, of `tensor`."""
        if xp is np:
            return self.array
        is_wide = str(tensor.dtype) == "torch.float64"
        ready = self._narrow
        if (
            ready is not self.array
            and ready.dtype == tensor.dtype
            and ready.device == tensor.device
        ):
            return ready
        return ops.convert_to_tensor(self._wide if is_wide else self._narrow, dtype=tensor.dtype)
