"""The edges that leave one input, as a table with one row per interval."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from keras_monokan.shapes.activations import MonotoneActivation, identify
from keras_monokan.spline.edges import Edges
from keras_monokan.spline.ramp_tables import needed_knots
from keras_monokan.spline.ranges import has_one_slope

KNOT_TOLERANCE = 8 * float(np.finfo("float32").eps)
MIDDLE_RAMP_STEPS = 2.0**24  # at multiples of its inverse, rounding cannot make that ramp fall


class BaseTerm(NamedTuple):
    """`weights * activation((x - center) / scale)`. An estimator's layers have none."""

    weights: np.ndarray
    center: float
    scale: float
    activation: MonotoneActivation


@dataclass(frozen=True)
class Spline:
    """The edges from one input to the units that it affects. Each spline is 0 at the first knot.

    Attributes:
        knots: (K,), only those at which some edge needs one. A straight line has two.
        units: The indices of those units, (n,).
        slopes: At the knots, (K, n). Each edge goes on as a straight line beyond the outer knots.
        mid_slopes: A cubic's third control slope in each interval, (K - 1, n). None if quadratic.
        base: A term that is added to the splines, and that the tables leave out.
    """

    knots: np.ndarray
    units: np.ndarray
    slopes: np.ndarray
    mid_slopes: np.ndarray | None
    base: BaseTerm | None = None

    @classmethod
    def of(cls, edges: Edges, index: int, degree: int) -> "Spline | None":
        """The edges from input `index`, or None if all are flat."""
        knots, slopes, mid = edges.knots[index], edges.slopes[index], edges.mid_slopes[index]
        weights = edges.base_weight[index]
        units = np.flatnonzero(slopes.any(axis=0) | mid.any(axis=0) | (weights != 0))
        if not len(units):
            return None
        base = None
        if weights.any():
            activation = identify(edges.base_activation)
            assert activation is not None  # `formula` refuses the others before it comes here
            base = BaseTerm(
                weights[units], edges.base_center[index], edges.base_scale[index], activation
            )
        if degree == 3:
            return cls(knots, units, slopes[:, units], mid[:, units], base)
        needed = needed_knots(knots, slopes, KNOT_TOLERANCE)
        return cls(knots[needed], units, slopes[np.ix_(needed, units)], None, base)

    @property
    def degree(self) -> int:
        return 2 if self.mid_slopes is None else 3

    @cached_property
    def is_straight(self) -> np.ndarray:
        """Which splines are straight lines up to float32 rounding, (n,)."""
        controls = (
            self.slopes if self.mid_slopes is None else np.vstack([self.slopes, self.mid_slopes])
        )
        return has_one_slope(controls)

    @cached_property
    def anchors(self) -> np.ndarray:
        """Where each row starts, (K + 1,). A value's row is the number of knots at or below it."""
        return np.append(self.knots[0], self.knots)

    @cached_property
    def widths(self) -> np.ndarray:
        """Each row's width, (K + 1,). It is 1 for the two tails."""
        return np.pad(np.diff(self.knots).clip(1e-30), 1, constant_values=1)

    @cached_property
    def ramp_table(self) -> np.ndarray:
        """Each row's level and the weights of its ramps, (K + 1, 1 + degree, n).

        With `t = (x - anchor) / width`, the ramps are `1 - (1 - t)**degree`, `t**degree` and, for
        a cubic, `t**2 * (3 - 2 t)`. In a tail the first ramp is `t`, and the others have no weight.
        A ramp never falls, and its weight has the sign of the edge's slope. Each level is the sum
        of the row before it, added from left to right, so no step between rows goes the wrong way.
        """
        controls = [self.slopes[:-1], self.slopes[1:], self.mid_slopes][: self.degree]
        table = np.zeros((len(self.widths), 1 + self.degree, len(self.units)))
        for ramp, slopes in enumerate(controls, 1):
            table[1:-1, ramp] = slopes * self.widths[1:-1, None] / self.degree
        table[[0, -1], 1] = self.slopes[[0, -1]]
        for row in range(1, len(table) - 1):
            table[row + 1, 0] = table[row].cumsum(axis=0)[-1]
        return table

    @cached_property
    def polynomials(self) -> np.ndarray:
        """Each row's coefficients of 1, d, d**2 ... in `d = x - anchor`, (K + 1, 1 + degree, n)."""
        table, widths = np.zeros_like(self.ramp_table), self.widths[1:-1, None]
        left, right = self.slopes[:-1], self.slopes[1:]
        table[:, 0], table[:, 1] = self.ramp_table[:, 0], np.vstack([left[:1], self.slopes])
        if self.mid_slopes is None:
            table[1:-1, 2] = (right - left) / (2 * widths)
        else:
            table[1:-1, 2] = (self.mid_slopes - left) / widths
            table[1:-1, 3] = (left - 2 * self.mid_slopes + right) / (3 * widths**2)
        return table

    def __call__(self, x: ArrayLike) -> np.ndarray:
        """Map (points,) to (points, n), from `ramp_table`. It is monotone bit for bit."""
        x = np.asarray(x, float)
        row = np.searchsorted(self.knots, x, side="right")
        is_tail = (row == 0) | (row == len(self.knots))
        position = (x - self.anchors[row]) / self.widths[row]
        t = position.clip(0, 1)
        rest, coarse = 1 - t, np.floor(t * MIDDLE_RAMP_STEPS) / MIDDLE_RAMP_STEPS
        ramps = [1 - rest * rest, t * t]
        if self.degree == 3:
            ramps = [1 - rest * rest * rest, t * t * t, coarse * coarse * (3 - 2 * coarse)]
        ramps[0] = np.where(is_tail, position, ramps[0])
        total = self.ramp_table[row, 0]
        for index, ramp in enumerate(ramps, 1):
            total = total + self.ramp_table[row, index] * ramp[:, None]
        if base := self.base:
            total = total + base.activation((x - base.center) / base.scale)[:, None] * base.weights
        return total

    def in_all_units(self, x: ArrayLike, count: int) -> np.ndarray:
        """Map (points,) to (points, count), with zeros for the units that it does not affect."""
        values = np.zeros((np.size(x), count))
        values[:, self.units] = self(x)
        return values
