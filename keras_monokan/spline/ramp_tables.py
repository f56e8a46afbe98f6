"""Tabulates a layer's splines for `frozen.py`, in NumPy.

The ramps of an input's even knots rise one after another, and so do those of its odd knots, and a
cubic's middle ramps. Each of these *families* is tabulated as one function, the sum of its ramps.
In any interval only one of its ramps moves, so there the sum is `level + gain * f(z)`.
"""

from typing import NamedTuple

import numpy as np

from keras_monokan.spline.edges import Edges

# Values are scaled to [0, 6], because `relu6` is a clip that every runtime does in one pass.
RELU6_MAX = 6.0
# A knot gets a ramp for each side if its intervals differ more, to keep the narrow one precise.
MAX_WIDTH_RATIO = 8


class Intervals(NamedTuple):
    """The intervals that one input needs.

    Attributes:
        knots: (K,).
        rises: How much each family adds to each unit in each interval, (families, K - 1, units).
    """

    knots: np.ndarray
    rises: np.ndarray

    @classmethod
    def of(cls, edges: Edges, index: int, degree: int, dtype: str) -> "Intervals":
        knots, slopes = edges.knots[index], edges.slopes[index]
        if degree == 2:
            needed = needed_knots(knots, slopes, 8 * float(np.finfo(dtype).eps))
            knots, slopes = knots[needed], slopes[needed]
        is_even = (np.arange(len(knots) - 1) % 2 == 0)[:, None]
        left, right = slopes[:-1], slopes[1:]
        controls = [np.where(is_even, left, right), np.where(is_even, right, left)]
        if degree == 3:
            controls.append(edges.mid_slopes[index])
        return cls(knots, np.stack(controls) * np.diff(knots)[:, None] / degree)

    @property
    def widths(self) -> np.ndarray:
        return np.diff(self.knots).clip(1e-30)

    @property
    def starts_at_own_knot(self) -> np.ndarray:
        """Where a family's ramp is past its knot and levels off, (families, K - 1)."""
        return np.arange(len(self.widths)) % 2 == np.arange(len(self.rises))[:, None]

    def ramps(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return each family's sum of ramps at the knots, and its weights, (ramps, units)."""
        widths, sums, weights = self.widths, [], []
        alike = np.append(False, abs(np.diff(np.log(widths))) < np.log(MAX_WIDTH_RATIO))
        for rises, continues in zip(self.rises, self.starts_at_own_knot & alike, strict=True):
            first, ramp = np.flatnonzero(~continues), np.cumsum(~continues) - 1
            share = widths / np.add.reduceat(widths, first)[ramp]
            sums.append(np.append(ramp + continues * (1 - share), len(first)))
            weights.append(np.add.reduceat(rises, first))
        return np.stack(sums), weights

    def table(self, sums: np.ndarray, dtype: str) -> np.ndarray:
        """Tabulate families that pass through `sums` at the knots, as (K - 1, 4, families).

        The entries are `anchor`, `scale`, `gain` and `level`. With `z = relu6((x - anchor) *
        scale)`, a knot's ramp has `f(z) = z ** degree`, and a middle ramp's `f` rises to 1. The
        gains are rounded down, so that no interval passes the level at which the next one starts.
        """
        sums, backwards = sums.astype(dtype).astype(float), self.starts_at_own_knot
        sign, degree = np.where(backwards, -1, 1), len(sums)
        largest_f = np.array([RELU6_MAX**degree, RELU6_MAX**degree, 1])[:degree, None]
        entries = [
            np.where(backwards, self.knots[1:], self.knots[:-1]),
            sign * RELU6_MAX / self.widths,
            sign * np.diff(sums) / largest_f * (1 - float(np.finfo(dtype).eps)),
            np.where(backwards, sums[:, 1:], sums[:, :-1]),
        ]
        return np.transpose(entries, (2, 0, 1))


def needed_knots(knots: np.ndarray, slopes: np.ndarray, tolerance: float) -> np.ndarray:
    """Return the indices of the ends, and of the knots at which any edge's slope has a corner."""

    def is_corner(at: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        t = ((knots[at] - knots[before]) / (knots[after] - knots[before]).clip(1e-30))[:, None]
        left, right = slopes[before] * (1 - t), slopes[after] * t
        return (abs(left + right - slopes[at]) > tolerance * (abs(left) + abs(right))).any(axis=1)

    inner = np.arange(1, len(knots) - 1)
    needed = np.union1d([0, len(knots) - 1], inner[is_corner(inner, inner - 1, inner + 1)])
    while True:  # corners that are too slight for the test above may add up
        rest = np.setdiff1d(inner, needed)
        after = np.searchsorted(needed, rest)
        missed = rest[is_corner(rest, needed[after - 1], needed[after])]
        if not len(missed):
            return needed
        needed = np.union1d(needed, missed)
