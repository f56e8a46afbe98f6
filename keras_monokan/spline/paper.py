"""The kernel layout and the projection (applyCons) of the MonoKAN paper.

The kernel has the shape that `kernel.py` describes, but rows 0 .. K-1 hold the unscaled slopes at
the knots, and rows K .. 2K-1 hold the values at the knots.
"""

import copy
from types import ModuleType
from typing import Any, Self

import numpy as np
from keras import ops

from keras_monokan.shapes import rule_codes
from keras_monokan.shapes.edge_rules import EdgeRules
from keras_monokan.spline.grid import Constant, Curves, Grid, RampWeights, rises, straight_through
from keras_monokan.spline.kernel import BASE, W_SPLINE
from keras_monokan.types import Tensor

# The Fritsch-Carlson disc touches the border of the monotone region, so rounding needs a margin.
DISC_MARGIN = 4e-6


class PaperStorage:
    """Projects, reads and writes kernels of this layout. It has the methods of `SlopeStorage`."""

    def __init__(self, rules: EdgeRules, num_knots: int, degree: int = 3) -> None:
        if degree != 3:
            raise ValueError('The "paper" projection is for cubics. Use projection="clamp".')
        if (rules.limited | rules.bent).any():
            raise ValueError(
                'The "paper" projection keeps directions only, not `convexity` or `slope_range`. '
                'Use projection="clamp".'
            )
        self.rules, self.num_knots, self.degree = rules, num_knots, degree
        self.active = self.needs_knots = not rules.free.all()
        self._codes: Tensor = Constant(rule_codes.to_codes(rules))

    def with_codes(self, codes: Tensor) -> Self:
        """Return a copy that keeps the rules in this tensor. It cannot be used with NumPy."""
        storage = copy.copy(self)
        storage._codes, storage.active, storage.needs_knots = codes, True, True
        return storage

    def project(self, kernel: Tensor, grid: Any, xp: ModuleType = ops) -> Tensor:
        """Enforce the conditions of Theorem 3 from left to right, on all edges at once."""
        if not self.active:
            return kernel
        num_knots, codes = self.num_knots, self._codes
        codes = codes.like(kernel, xp) if isinstance(codes, Constant) else codes
        ones = xp.ones_like(codes)
        sign = xp.where(codes > rule_codes.DECREASING - 0.5, -ones, ones)
        slopes = [xp.maximum(kernel[k] * sign, 0.0) for k in range(num_knots)]
        values = [kernel[num_knots + k] * sign for k in range(num_knots)]
        for k in range(num_knots - 1):
            values[k + 1] = xp.maximum(values[k + 1], values[k])
            max_radius = 3 * (values[k + 1] - values[k]) / grid.widths[k]
            largest = xp.maximum(xp.maximum(slopes[k], slopes[k + 1]), 1e-30)  # avoids overflow
            radius = largest * xp.sqrt((slopes[k] / largest) ** 2 + (slopes[k + 1] / largest) ** 2)
            # Slopes shrink to just inside the threshold, so a second pass changes nothing.
            outside = radius > max_radius * (1 - DISC_MARGIN / 2)
            shrunk = (
                max_radius * (1 - DISC_MARGIN) / xp.where(outside, radius, xp.ones_like(radius))
            )
            for end in (k, k + 1):
                slopes[end] = xp.where(outside, slopes[end] * shrunk, slopes[end])
        rows = [row * sign for row in (*slopes, *values, xp.maximum(kernel[BASE] * sign, 0.0))]
        projected = xp.stack([*rows, xp.maximum(kernel[W_SPLINE], -1.0)], axis=0)
        kept = xp.where(codes < rule_codes.FREE + 0.5, kernel, projected)
        return xp.where(xp.abs(codes - rule_codes.PRUNED) < 0.5, xp.zeros_like(kept), kept)

    def unpack(self, kernel: Tensor, grid: Grid, xp: ModuleType = ops) -> Curves:
        """Return the curves that a projected kernel represents."""
        num_knots = self.num_knots
        slopes, values, w_spline = kernel[:num_knots], kernel[num_knots:BASE], 1 + kernel[W_SPLINE]
        mid_slopes = 3 * (values[1:] - values[:-1]) / grid.widths - slopes[1:] - slopes[:-1]
        return Curves(
            slopes * w_spline,
            mid_slopes * w_spline,
            xp.mean(values, axis=0) * w_spline,
            kernel[BASE],
        )

    def weights(self, kernel: Tensor, grid: Grid, project: bool = False) -> RampWeights:
        if project and self.active:
            kernel = straight_through(kernel, self.project(ops.stop_gradient(kernel), grid))
        curves = self.unpack(kernel, grid)
        controls = [curves.slopes * grid.spans, curves.mid_slopes * grid.widths]
        return RampWeights(ops.concatenate(controls, axis=0), curves.level[None], curves.base[None])

    def pack(self, curves: Curves, grid: Grid) -> np.ndarray:
        """Return the kernel, with w_spline = 1, that `unpack` turns into `curves`. NumPy only."""
        zero = np.zeros_like(curves.level)[None]
        values = np.cumsum(np.concatenate([zero, rises(curves, grid)]), axis=0)
        values += curves.level - values.mean(axis=0)
        return np.concatenate([curves.slopes, values, curves.base[None], zero])


class TracedPaperStorage:
    """Makes a `PaperStorage` for rules that are tensors, as `TracedSlopeStorage` does."""

    def __init__(self, num_knots: int, degree: int) -> None:
        self._free = PaperStorage(EdgeRules.from_signs(np.zeros((1, 1))), num_knots, degree)

    def __call__(self, codes: Tensor, limits: Tensor | None) -> PaperStorage:
        return self._free.with_codes(codes)
