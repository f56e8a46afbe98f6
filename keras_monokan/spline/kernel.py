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

import copy
from collections.abc import Sequence
from dataclasses import replace
from types import ModuleType
from typing import Any, NamedTuple, Self

import numpy as np

from keras_monokan._backend.light_ops import ops
from keras_monokan.shapes import rule_codes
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
    low, high = _margins(rules, 1 / 4)
    return rules.low + low, rules.high - high


def outer_limits(rules: EdgeRules) -> EdgeRules:
    """Return the rules whose `inner_limits` are the slope ranges of `rules`, to rounding."""
    low, high = _margins(rules, 1 / 2)
    return replace(rules, low=rules.low - low, high=rules.high + high)


def _margins(rules: EdgeRules, max_share: float) -> list[np.ndarray]:
    room = (rules.high - rules.low) * max_share
    sizes = (np.where(is_limit(side), abs(side), 0) for side in (rules.low, rules.high))
    return [np.minimum(LIMIT_MARGIN * size, room) for size in sizes]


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


class KernelRules(NamedTuple):
    """The rules of the edges, as arrays that broadcast to a kernel's rows.

    An array is None if no edge needs it.
    """

    low: Any  # the `sign_box`
    high: Any
    rightwards: Any = None  # 1 in a bent edge's control rows from its anchor rightwards, else 0
    leftwards: Any = None
    least_slope: Any = None  # the `inner_limits`
    greatest_slope: Any = None


def _kernel_rules(rules: EdgeRules, num_knots: int, degree: int) -> KernelRules:
    side = _side_of_anchor(rules, num_knots, degree)
    bends = [rules.bent & (sign * side >= 0) if rules.bent.any() else None for sign in (1, -1)]
    limits = inner_limits(rules) if rules.limited.any() else (None, None)
    return KernelRules(*sign_box(rules, num_knots, degree), *bends, *limits)


class SlopeStorage:
    """Projects, reads and writes kernels of this layout, for one set of rules.

    Attributes:
        active: Whether any edge is constrained.
        bent: Whether any edge is convex or concave.
        needs_knots: Whether the projection depends on the knots, as it does for slope limits.
    """

    def __init__(self, rules: EdgeRules, num_knots: int, degree: int = 3) -> None:
        self.rules, self.num_knots, self.degree = rules, num_knots, degree
        self.active = not rules.free.all()
        self.needs_knots, self.bent = bool(rules.limited.any()), bool(rules.bent.any())
        arrays = _kernel_rules(rules, num_knots, degree)
        self._arrays = KernelRules(*(None if a is None else Constant(a) for a in arrays))
        places = control_places(num_knots, degree).ravel()
        self._triangle = Constant(places[:, None] >= places)

    def _arrays_like(self, tensor: Tensor, xp: ModuleType) -> KernelRules:
        arrays = [a.like(tensor, xp) if isinstance(a, Constant) else a for a in self._arrays]
        return KernelRules(*arrays)

    def project(self, kernel: Tensor, grid: Any, xp: ModuleType = ops) -> Tensor:
        """Return the nearest kernel that keeps the rules. `grid` is used only if `needs_knots`."""
        kernel = self._keep_signs(kernel, xp)
        if not self.needs_knots:
            return kernel
        limited = self._limit_anchors(kernel[:LEVEL], self._row_units(grid, xp), xp)
        return xp.concatenate([limited, kernel[LEVEL:]], axis=0)

    def _keep_signs(self, kernel: Tensor, xp: ModuleType) -> Tensor:
        if not self.active:
            return kernel
        arrays = self._arrays_like(kernel, xp)
        return xp.clip(kernel, arrays.low, arrays.high)

    def _limit_anchors(self, rows: Tensor, units: Tensor, xp: ModuleType) -> Tensor:
        """Clip the control rows that hold a slope. A limit does not apply to a difference."""
        arrays = self._arrays_like(rows, xp)
        limited = xp.clip(rows, arrays.least_slope * units, arrays.greatest_slope * units)
        return (
            xp.where(arrays.rightwards == arrays.leftwards, limited, rows) if self.bent else limited
        )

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

    def weights(self, kernel: Tensor, grid: Grid, project: bool = False) -> RampWeights:
        """Return the ramp weights of a kernel, which must be projected unless `project` is set.

        Without bent edges or slope limits, they are the kernel's rows times w_spline. The gradient
        passes straight through the projection.
        """
        if project and self.active:
            kernel = straight_through(kernel, self._keep_signs(ops.stop_gradient(kernel), ops))
        rows = kernel.shape[0]
        controls, level, base, w_spline = ops.split(
            kernel, [rows + LEVEL, rows + BASE, rows + W_SPLINE], 0
        )
        if self.bent or self.needs_knots:
            # TensorFlow would differentiate a branch by the knots too, which takes long to trace.
            units = ops.stop_gradient(self._row_units(grid, ops))
            if project and self.needs_knots:
                limited = self._limit_anchors(ops.stop_gradient(controls), units, ops)
                controls = straight_through(controls, limited)
            controls = self._accumulate(controls / units, ops)
            if self.needs_knots:
                controls = self._keep_limits(controls, ops)
            controls = controls * ops.stop_gradient(self._widths(grid, ops))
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
        return self._accumulate(kernel[:LEVEL] / self._row_units(grid, xp), xp)

    def _accumulate(self, controls: Tensor, xp: ModuleType) -> Tensor:
        """Add up the differences of each bent edge, outwards from its anchor."""
        if not self.bent:
            return controls
        arrays = self._arrays_like(controls, xp)
        right, left = arrays.rightwards, arrays.leftwards
        to_right = self._running_sums(controls * right, 1, xp)
        to_left = self._running_sums(controls * left, -1, xp)
        return xp.where(right > left, to_right, xp.where(left > right, to_left, controls))

    def _running_sums(self, rows: Tensor, direction: int, xp: ModuleType) -> Tensor:
        """Accumulate control rows from left to right, or for -1 from right to left."""
        if xp is np:  # adding one row at a time keeps the rounded sums in order, as proofs need
            order = np.argsort(direction * control_places(self.num_knots, self.degree).ravel())
            return np.cumsum(rows[order], axis=0)[np.argsort(order)]
        triangle = self._triangle.like(rows)
        triangle = triangle if direction > 0 else ops.transpose(triangle)
        return ops.reshape(triangle @ ops.reshape(rows, (rows.shape[0], -1)), rows.shape)

    def pack(self, curves: Curves, grid: Grid) -> np.ndarray:
        """Return the kernel, with w_spline = 1, that `unpack` turns into `curves`. NumPy only."""
        places = control_places(self.num_knots, self.degree).ravel()
        controls = np.concatenate([curves.slopes, curves.mid_slopes])[: len(places)]
        ordered, ranks = controls[np.argsort(places)], np.argsort(np.argsort(places))
        neighbours = [ordered[ranks - 1], ordered[(ranks + 1) % len(ranks)]]
        side = _side_of_anchor(self.rules, self.num_knots, self.degree)
        controls = controls - np.select([side > 0, side < 0], neighbours)
        rest = np.stack([curves.level, curves.base, np.zeros_like(curves.base)])
        return np.concatenate([controls * self._row_units(grid, np), rest])

    def _row_units(self, grid: Grid, xp: ModuleType) -> Tensor:
        """Return the length that each control row is multiplied by in storage.

        In a bent edge, a stored difference changes the slope of everything beyond it. So its length
        also includes half the distance to the end knot.
        """
        local = self._widths(grid, xp)
        if not self.bent:
            return local
        positions = grid.knots
        if self.degree == 3:
            positions = xp.concatenate([positions, grid.knots[:-1] + grid.widths / 2], axis=0)
        arrays = self._arrays_like(positions, xp)
        right = arrays.rightwards * (grid.knots[-1:] - positions)
        return local + (right + arrays.leftwards * (positions - grid.knots[:1])) / 2

    def _keep_limits(self, controls: Tensor, xp: ModuleType) -> Tensor:
        """Clip control slopes to their limits.

        A slope that exceeds its limit only by rounding keeps its gradient.
        """
        arrays = self._arrays_like(controls, xp)
        clipped = xp.clip(controls, arrays.least_slope, arrays.greatest_slope)
        if xp is np:
            return clipped
        near = ops.abs(controls - clipped) <= 1e-5 * ops.abs(clipped)
        return straight_through(controls * ops.cast(near, controls.dtype), clipped)

    def with_arrays(self, arrays: KernelRules) -> Self:
        """Return a copy that keeps the rules in these tensors. It cannot be used with NumPy."""
        storage = copy.copy(self)
        storage._arrays, storage.active = arrays, True
        storage.bent = arrays.rightwards is not None
        storage.needs_knots = arrays.least_slope is not None
        return storage


class TracedSlopeStorage:
    """Makes a `SlopeStorage` for rules that are tensors, by looking up each edge's code."""

    def __init__(self, num_knots: int, degree: int) -> None:
        examples = rule_codes.example_of_each_code()
        self._storage = SlopeStorage(examples, num_knots, degree)
        arrays = [a[..., 0] for a in _kernel_rules(examples, num_knots, degree)[:4]]
        ranges = np.stack([examples.low, examples.high])[..., 0]
        arrays += [is_limit(ranges), np.where(is_limit(ranges), 0, ranges)]
        self._table = Constant(np.concatenate(arrays))  # a column for each code
        self._ends = np.cumsum([len(array) for array in arrays[:-1]]).tolist()

    def __call__(self, codes: Tensor, limits: Tensor | None) -> SlopeStorage:
        """`codes` is (inputs, units). `limits` has the `inner_limits` of the edges with any."""
        indices = ops.cast(ops.clip(codes + 0.5, 0, rule_codes.NUM_CODES - 1), "int32")
        columns = ops.take(self._table.like(codes), indices, 1)
        *arrays, has_limit, without_limit = ops.split(columns, self._ends, 0)
        if limits is not None:
            arrays += ops.unstack(has_limit * limits + without_limit)
        return self._storage.with_arrays(KernelRules(*arrays))
