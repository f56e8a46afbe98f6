"""The types that both kernel layouts share: knots, curves and constants.

A function with an `xp` argument runs on `keras.ops` inside a model, and on NumPy for `edges()`.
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
    """The knots and the widths of their intervals, with the knot axis first."""

    knots: Tensor  # (K, inputs, 1), ascending
    widths: Tensor  # (K - 1, inputs, 1)
    spans: Tensor  # (K, inputs, 1): the mean width of the intervals beside each knot


class Curves(NamedTuple):
    """The parameters of every edge of a layer, including the factor w_spline."""

    slopes: Tensor  # (K, inputs, units)
    mid_slopes: Tensor  # (K - 1, inputs, units)
    level: Tensor  # (inputs, units): the mean of the spline's values at the knots
    base: Tensor  # (inputs, units): w_base


class RampWeights(NamedTuple):
    """The same parameters as `Curves`, in the form that multiplies the ramps."""

    controls: Tensor  # (ramps, inputs, units): each control slope times its width
    level: Tensor  # (1, inputs, units)
    base: Tensor  # (1, inputs, units)


def make_grid(knots: Tensor, xp: ModuleType = ops, in_order: bool = False) -> Grid:
    """Make the grid of (inputs, K) knots. Unless they are `in_order`, they are sorted first."""
    knots = xp.transpose(knots if in_order else xp.sort(knots, axis=-1))[:, :, None]
    widths = xp.maximum(knots[1:] - knots[:-1], MIN_WIDTH)
    padded = xp.concatenate([widths[:1], widths, widths[-1:]], axis=0)
    return Grid(knots, widths, 0.5 * (padded[1:] + padded[:-1]))


def rises(curves: Curves, grid: Grid) -> Tensor:
    """Return `y_{k+1} - y_k` on each interval, which is the integral of the derivative."""
    return (curves.slopes[:-1] + curves.mid_slopes + curves.slopes[1:]) * (grid.widths / 3)


def straight_through(raw: Tensor, projected: Tensor) -> Tensor:
    """The straight-through estimator: the exact value of `projected`, with `raw`'s gradient."""
    return ops.stop_gradient(projected) + (raw - ops.stop_gradient(raw))


class Constant:
    """A fixed array, stored in the form that is cheapest to use inside a training step."""

    def __init__(self, array: ArrayLike) -> None:
        self.array = np.asarray(array, dtype=float)
        self._narrow: Tensor = self.array
        self._wide: Tensor = self.array
        # TensorFlow and JAX bake an array into the trace. PyTorch would copy it to the device at
        # every step, and `torch.compile` would split the graph there.
        if keras.backend.backend() == "torch":
            import torch

            with torch.inference_mode(False):  # or a later training step could not use them
                with keras.device("cpu"):  # not every device has float64
                    self._wide = ops.convert_to_tensor(self.array, "float64")
                self._narrow = ops.convert_to_tensor(self.array, "float32")
                if self._narrow.is_meta:
                    self._narrow = self._wide.float()

    def like(self, tensor: Tensor, xp: ModuleType = ops) -> Tensor:
        """Return the constant in the dtype of `tensor`, and on its device."""
        if xp is np:
            return self.array
        is_float64 = str(tensor.dtype) == "torch.float64"
        cached = self._narrow
        if (
            cached is not self.array
            and cached.dtype == tensor.dtype
            and cached.device == tensor.device
        ):
            return cached
        return ops.convert_to_tensor(self._wide if is_float64 else self._narrow, dtype=tensor.dtype)
