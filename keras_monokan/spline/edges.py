"""A layer's curves as float64 NumPy arrays."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from keras import ops
from numpy.typing import ArrayLike

from keras_monokan.shapes import activations
from keras_monokan.spline.grid import MIN_WIDTH, Curves, Grid, rises
from keras_monokan.types import Tensor


@dataclass(frozen=True)
class Edges:
    """The curves that a `MonoKANDense` computes with, including the factor w_spline.

    The edge from input `i` to unit `j` is the cubic Hermite spline through
    `(knots[i], values[i, :, j], slopes[i, :, j])`, straight beyond the knots, plus
    `base_weight[i, j] * base_activation((x - base_center[i]) / base_scale[i])`.

    Attributes:
        knots: (inputs, K).
        values: (inputs, K, units).
        slopes: (inputs, K, units).
        mid_slopes: (inputs, K - 1, units). `3 * secant - left slope - right slope` on each
            interval. They are not affected by the rounding in `values`.
        bias: (units,).
        base_weight: (inputs, units). Zero without a base term.
        base_center: (inputs,).
        base_scale: (inputs,), positive.
        base_activation: The Keras function, or None.
    """

    knots: np.ndarray
    values: np.ndarray
    slopes: np.ndarray
    mid_slopes: np.ndarray
    bias: np.ndarray
    base_weight: np.ndarray
    base_center: np.ndarray
    base_scale: np.ndarray
    base_activation: Callable[[Any], Any] | None

    @classmethod
    def of(
        cls,
        curves: Curves,
        grid: Grid,
        bias: np.ndarray,
        base_scaling: np.ndarray,
        base_activation: Callable[[Any], Any] | None,
    ) -> "Edges":
        """Convert a layer's projected `Curves` to values and slopes at the knots."""
        return cls(
            knots=grid.knots[:, :, 0].T,
            values=knot_values(curves, grid).swapaxes(0, 1),
            slopes=curves.slopes.swapaxes(0, 1),
            mid_slopes=curves.mid_slopes.swapaxes(0, 1),
            bias=bias,
            base_weight=curves.base * (base_activation is not None),
            base_center=base_scaling[0],
            base_scale=np.maximum(abs(base_scaling[1]), MIN_WIDTH),
            base_activation=base_activation,
        )

    def __call__(self, x: ArrayLike) -> np.ndarray:
        """Evaluate every edge at every row: (rows, inputs) to (rows, inputs, units)."""
        x = np.asarray(x, dtype=float)
        return np.stack([self.curves(i, x[:, i]) for i in range(len(self.knots))], axis=1)

    def curves(self, index: int, x: ArrayLike) -> np.ndarray:
        """Evaluate the edges from input `index`: (points,) to (points, units)."""
        x = np.asarray(x, dtype=float)
        knots, values, slopes = self.knots[index], self.values[index], self.slopes[index]
        inside = np.clip(x, knots[0], knots[-1])
        k = np.clip(np.searchsorted(knots, inside, side="right") - 1, 0, len(knots) - 2)
        width = (knots[k + 1] - knots[k])[:, None]
        t = (inside - knots[k])[:, None] / width
        total = values[k] + (values[k + 1] - values[k]) * (t * t * (3 - 2 * t))
        total += slopes[k] * (width * t * (1 - t) ** 2) - slopes[k + 1] * (width * t * t * (1 - t))
        beyond = (x - inside)[:, None]
        total += np.minimum(beyond, 0) * slopes[0] + np.maximum(beyond, 0) * slopes[-1]
        if self.base_activation is not None:
            scaled = (x - self.base_center[index]) / self.base_scale[index]
            known = activations.identify(self.base_activation)
            base = known(scaled) if known else to_numpy(self.base_activation(ops.array(scaled)))
            total += base[:, None] * self.base_weight[index]
        return total


def to_numpy(tensor: Tensor) -> np.ndarray:
    """Convert a tensor or variable of any backend to a float64 array."""
    return np.asarray(ops.convert_to_numpy(tensor)).astype(float)


def knot_values(curves: Curves, grid: Grid) -> np.ndarray:
    """Return the splines' values at the knots, (K, inputs, units).

    Each rise is rounded away from zero, because a larger secant keeps an interval monotone. So the
    values pass an exact test even where a rise is far smaller than the value that it is added to.
    """
    rise = rises(curves, grid) * (1 + 16 * np.finfo(float).eps)
    values = [curves.level - np.cumsum(rise, axis=0).sum(axis=0) / (len(rise) + 1)]
    for step in rise:
        after = values[-1] + step
        short = abs(after - values[-1]) < abs(step)
        values.append(np.where(short, np.nextafter(after, np.copysign(np.inf, step)), after))
    return np.stack(values)
