"""The packed kernel: what its rows mean, and which values they may take.

A spline's derivative is a quadratic on each interval. Its Bernstein coefficients are the
slopes `m_k` and `m_{k+1}` at the two knots and, between them, the *mid slope*
`c_k = 3 d_k - m_k - m_{k+1}`, where `d_k` is the secant. The derivative stays between the
least and the greatest of these 2K - 1 *control slopes*. So the spline

- increases if they are non-negative. Then `m_k + m_{k+1} <= 3 d_k`, a triangle inside the
  Fritsch-Carlson disc of the paper's Theorem 3;
- keeps a slope limit if they keep it;
- is convex exactly when they never fall from left to right.

The kernel stores control slopes, so every rule is a box and the projection is a clip.
With K knots it has shape (2K + 2, inputs, units):

    rows 0 .. K-1     slopes at the knots, each times the mean width of its intervals
    rows K .. 2K-2    mid slopes, each times its interval's width
    row 2K-1          level: the mean of the spline's values at the knots
    row 2K            w_base
    row 2K+1          w_spline - 1

A quadratic spline's mid slope is the mean of its neighbours. Its kernel leaves those rows out,
and has shape (K + 3, inputs, units).

The widths put all rows in the output's units, whatever the input's are. A convex or concave
edge is called *bent*. It stores one control slope, its *anchor*. Each other row holds the
difference from the neighbouring control slope on the anchor's side.
"""

from collections.abc import Sequence
from itertools import pairwise
from types import ModuleType
from typing import Any

import numpy as np

from keras_monokan._backend.light_ops import ops
from keras_monokan.shapes.arguments import is_limit
from keras_monokan.shapes.edge_rules import EdgeRules
from keras_monokan.spline.grid import Constant, Curves, Grid, RampWeights, straight_through
from keras_monokan.types import Tensor

LEVEL, BASE, W_SPLINE = -3, -2, -1
# At w_spline = 0 a flat edge gets no gradient in any weight, and could never recover.
MIN_SPLINE_WEIGHT = 0.1
# Slope limits are kept with this relative margin, so that the proof can round outwards.
LIMIT_MARGIN = 1e-6


def count_knots(kernel_shape: Sequence[int], degree: int = 3) -> int:
    """Return the number of knots of a kernel with this shape, or raise if no kernel has it."""
    rows = int(kernel_shape[0]) if len(kernel_shape) == 3 else 0
    num_knots = rows - 3 if degree == 2 else rows // 2 - 1
    if num_knots < 2 or count_rows(num_knots, degree) != rows:
        expected = "num_knots + 3" if degree == 2 else "2 * num_knots + 2"
        raise ValueError(
            f"Expected a MonoKANDense kernel, of shape ({expected}, inputs, units). "
            f"Received shape {tuple(kernel_shape)}."
        )
    return num_knots


def count_rows(num_knots: int, degree: int) -> int:
    return num_knots + 3 if degree == 2 else 2 * num_knots + 2


def with_mid_rows(kernel: Tensor) -> Tensor:
    """Convert a quadratic spline's kernel to the cubic layout, as if its knots were even."""
    slopes = kernel[:LEVEL]
    return ops.concatenate([slopes, (slopes[:-1] + slopes[1:]) / 2, kernel[LEVEL:]], axis=0)


def inner_limits(rules: EdgeRules) -> tuple[np.ndarray, np.ndarray]:
    """Return the slope range of each edge, narrowed by `LIMIT_MARGIN`."""
    room = (rules.high - rules.low) / 4
    low, high = (
        np.minimum(LIMIT_MARGIN * np.where(is_limit(side), abs(side), 0), room)
        for side in (rules.low, rules.high)
    )
    return rules.low + low, rules.high - high


def control_places(num_knots: int, degree: int) -> np.ndarray:
    """Return each control row's position from left to right: even at knots, odd between them."""
    places = np.concatenate([np.arange(num_knots) * 2, np.arange(num_knots - 1) * 2 + 1])
    return places[: count_rows(num_knots, degree) + LEVEL, None, None]


def _side_of_anchor(rules: EdgeRules, num_knots: int, degree: int) -> np.ndarray:
    """Return -1, 0 or 1 for each control row that is left of, at or right of the edge's anchor.

    The anchor of a monotone edge is its flattest end, so the anchor's sign fixes the signs of all
    control slopes. In an edge that is not bent, every row is an anchor.
    """
    steeper_side = rules.direction * (rules.convex.astype(int) - rules.concave)
    anchor = (1 - steeper_side) * (num_knots - 1)
    if degree == 2:
        anchor -= anchor % 2  # only knots have rows
    return np.sign(control_places(num_knots, degree) - anchor) * rules.bent


def sign_box(rules: EdgeRules, num_knots: int, degree: int = 3) -> tuple[np.ndarray, np.ndarray]:
    """Return lower and upper bounds on each kernel entry, for all rules but the slope limits.

    These bounds do not depend on the knots.
    """
    shape = (count_rows(num_knots, degree), *rules.low.shape)
    may_be_positive, may_be_negative = np.ones(shape, bool), np.ones(shape, bool)
    side = _side_of_anchor(rules, num_knots, degree)
    may_be_positive[:LEVEL] = np.select(
        [side > 0, side < 0], [~rules.concave, ~rules.convex], rules.high > 0
    )
    may_be_negative[:LEVEL] = np.select(
        [side > 0, side < 0], [~rules.convex, ~rules.concave], rules.low < 0
    )
    # The base term has no fixed curvature, and can only add slope towards an open side.
    may_be_positive[BASE] = np.isinf(rules.high) & ~rules.bent
    may_be_negative[BASE] = np.isinf(rules.low) & ~rules.bent
    may_be_positive[W_SPLINE] = may_be_negative[W_SPLINE] = ~rules.limited
    low = np.where(may_be_negative & ~rules.pruned, -np.inf, 0.0)
    high = np.where(may_be_positive & ~rules.pruned, np.inf, 0.0)
    low[W_SPLINE] = np.where(rules.free, -np.inf, np.maximum(low[W_SPLINE], MIN_SPLINE_WEIGHT - 1))
    return low, high


class SlopeStorage:
    """Projects, reads and writes kernels of this layout, for one set of rules.

    Attributes:
        active: Whether any edge is constrained.
        needs_knots: Whether the projection depends on the knots, as it does for slope limits.
    """

    def __init__(self, rules: EdgeRules, num_knots: int, degree: int = 3) -> None:
        self.rules, self.num_knots, self.degree = rules, num_knots, degree
        self.active = not rules.free.all()
        self.needs_knots, self._bent = bool(rules.limited.any()), bool(rules.bent.any())
        self._box = [Constant(end) for end in sign_box(rules, num_knots, degree)]
        self._side = side = _side_of_anchor(rules, num_knots, degree)
        if self.needs_knots:
            low, high = inner_limits(rules)
            self._limits = [Constant(low), Constant(high)]
            self._anchor_limits = [
                Constant(np.where(side == 0, low, -np.inf)),
                Constant(np.where(side == 0, high, np.inf)),
            ]
        if self._bent:
            self._reaches = [Constant(rules.bent & (sign * side >= 0)) for sign in (1, -1)]
            order = np.argsort(control_places(num_knots, degree).ravel()).tolist()
            self._chain = [
                (previous, row, Constant(side[row] == sign))
                for sign, walk in ((1, order), (-1, order[::-1]))
                for previous, row in pairwise(walk)
                if (side[row] == sign).any()
            ]

    def project(self, kernel: Tensor, grid: Any, xp: ModuleType = ops) -> Tensor:
        """Return the nearest kernel that keeps the rules. `grid` is used only if `needs_knots`."""
        if self.active:
            kernel = xp.clip(kernel, *(end.like(kernel, xp) for end in self._box))
        if not self.needs_knots:
            return kernel
        units = self._row_units(grid, xp)
        ends = (end.like(kernel, xp) * units for end in self._anchor_limits)
        return xp.concatenate([xp.clip(kernel[:LEVEL], *ends), kernel[LEVEL:]], axis=0)

    def unpack(self, kernel: Tensor, grid: Grid, xp: ModuleType = ops) -> Curves:
        """Return the curves that a projected kernel represents."""
        w_spline, controls = 1 + kernel[W_SPLINE], self._controls(kernel, grid, xp)
        if self.needs_knots:
            controls = self._keep_limits(controls, xp)
        controls = controls * w_spline
        slopes, mid_slopes = controls[: self.num_knots], controls[self.num_knots :]
        if self.degree == 2:
            mid_slopes = (slopes[:-1] + slopes[1:]) / 2
        return Curves(slopes, mid_slopes, kernel[LEVEL] * w_spline, kernel[BASE])

    def weights(self, kernel: Tensor, grid: Grid) -> RampWeights:
        """Return the ramp weights of a projected kernel.

        Without bent edges or slope limits, they are the kernel's rows times w_spline.
        """
        rows = kernel.shape[0]
        controls, level, base, w_spline = ops.split(
            kernel, [rows + LEVEL, rows + BASE, rows + W_SPLINE], 0
        )
        if self._bent or self.needs_knots:
            controls = self._controls(kernel, grid, ops)
            if self.needs_knots:
                controls = self._keep_limits(controls, ops)
            controls = controls * self._widths(grid, ops)
        w_spline = w_spline + 1
        return RampWeights(controls * w_spline, level * w_spline, base)

    def without_steps(self, kernel: Tensor, grid: Grid) -> Tensor:
        """Return the kernel with each control slope stored directly, not as a difference."""
        controls = self._controls(kernel, grid, ops) * self._widths(grid, ops)
        return ops.concatenate([controls, kernel[LEVEL:]], axis=0)

    def _widths(self, grid: Grid, xp: ModuleType) -> Tensor:
        return grid.spans if self.degree == 2 else xp.concatenate([grid.spans, grid.widths], axis=0)

    def _controls(self, kernel: Tensor, grid: Grid, xp: ModuleType) -> Tensor:
        """Return the control slopes that a kernel stores, before the factor w_spline."""
        controls = kernel[:LEVEL] / self._row_units(grid, xp)
        if self._bent:
            # One addition at a time keeps the rounded sums in order. A parallel cumsum would not.
            rows = [controls[row] for row in range(controls.shape[0])]
            for previous, row, follows in self._chain:
                rows[row] = rows[row] + follows.like(kernel, xp) * rows[previous]
            controls = xp.stack(rows, axis=0)
        return controls

    def pack(self, curves: Curves, grid: Grid) -> np.ndarray:
        """Return the kernel, with w_spline = 1, that `unpack` turns into `curves`. NumPy only."""
        places = control_places(self.num_knots, self.degree).ravel()
        controls = np.concatenate([curves.slopes, curves.mid_slopes])[: len(places)]
        ordered, ranks = controls[np.argsort(places)], np.argsort(np.argsort(places))
        neighbours = [ordered[ranks - 1], ordered[(ranks + 1) % len(ranks)]]
        controls = controls - np.select([self._side > 0, self._side < 0], neighbours)
        rest = np.stack([curves.level, curves.base, np.zeros_like(curves.base)])
        return np.concatenate([controls * self._row_units(grid, np), rest])

    def _row_units(self, grid: Grid, xp: ModuleType) -> Tensor:
        """Return the length that each control row is multiplied by in storage.

        In a bent edge, a stored difference changes the slope of everything beyond it. So its length
        also includes half the distance to the end knot.
        """
        local = self._widths(grid, xp)
        if not self._bent:
            return local
        positions = xp.concatenate([grid.knots, grid.knots[:-1] + grid.widths / 2], axis=0)
        positions = positions[: local.shape[0]]
        right, left = (mask.like(positions, xp) for mask in self._reaches)
        return (
            local
            + (right * (grid.knots[-1:] - positions) + left * (positions - grid.knots[:1])) / 2
        )

    def _keep_limits(self, controls: Tensor, xp: ModuleType) -> Tensor:
        """Clip control slopes to their limits.

        A slope that exceeds its limit only by rounding keeps its gradient.
        """
        clipped = xp.clip(controls, *(end.like(controls, xp) for end in self._limits))
        if xp is np:
            return clipped
        near = ops.abs(controls - clipped) <= 1e-5 * ops.abs(clipped)
        return straight_through(controls * ops.cast(near, controls.dtype), clipped)
