"""Inverts non-decreasing functions of one float32, many at a time.

The search runs over the *ordinals* of the floats, which number them in order. So it needs no
bracket and no tolerance: it ends at two neighbouring floats, however large or small the root is.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# Takes row positions and float32 points of shape (rows, points). Returns a result for each point.
Function = Callable[[np.ndarray, np.ndarray], np.ndarray]

MAX_POINTS = 255  # for one row in one pass
_ONE, _INFINITY = np.array([1, np.inf], "float32").view("int32").tolist()
# A pass looks at most 2**16 times as far out as the last, since a model may overflow far out.
_STRIDE = 16 << 23


class Bracket(NamedTuple):
    """For each row, the last float whose result is below the target, and the next float.

    A result is NaN where the function has ended on that side without crossing the target.
    """

    low: np.ndarray
    high: np.ndarray
    at_low: np.ndarray
    at_high: np.ndarray


def invert(
    function: Function, targets: np.ndarray, start: float, rounding: float, batch_size: int
) -> np.ndarray:
    """The generalized inverse: for each row, the lowest float whose result is at least its target.

    If the function equals the target all the way down, the result is the highest float at which it
    does. If it equals the target everywhere, the result is `start`. The result is NaN where the
    target is outside the function's range.

    Args:
        function: Non-decreasing in each row. It may return NaN far from `start`.
        targets: One finite number for each row.
        start: Where the search begins.
        rounding: A relative tolerance. A target this close to a flat tail counts as on the tail.
        batch_size: How many points `function` can evaluate for about the cost of one.
    """

    def search(rows: np.ndarray, levels: np.ndarray) -> Bracket:
        return _bracket(function, rows, levels, start, batch_size)

    def rows_at(levels: np.ndarray) -> np.ndarray:
        return np.flatnonzero(~crossed & (abs(levels - targets) <= rounding * abs(targets)))

    first = search(np.arange(len(targets)), targets)
    crossed = np.isfinite(first.at_low) & np.isfinite(first.at_high)
    roots = np.where(crossed, first.high, np.nan)
    if len(rows := rows_at(first.at_low)):  # on the upper tail
        tail = search(rows, first.at_low[rows])
        roots[rows] = np.where(np.isnan(tail.at_low), start, tail.high)
    if len(rows := rows_at(first.at_high)):  # on the lower tail
        tail = search(rows, np.nextafter(first.at_high[rows], np.inf))
        roots[rows] = np.where(np.isnan(tail.at_high), start, tail.low)
    return roots


def _bracket(
    function: Function, rows: np.ndarray, targets: np.ndarray, start: float, batch_size: int
) -> Bracket:
    """Moves out from `start` until the target is crossed, and then bisects.

    A pass tries as many points in each row as fill a batch. Ordinals are multiplied by `outward`,
    so that `near` is always below `far`.
    """
    starts = np.full((len(rows), 1), start, "float32")
    at_near, at_far = function(rows, starts)[:, 0], np.full(len(rows), np.nan)
    upward = at_near < targets
    outward = np.where(upward, 1, -1)
    near = outward * _to_ordinals(starts[:, 0])
    far = np.where(np.isnan(at_near), near, _INFINITY)
    while len(active := np.flatnonzero(far - near > 1)):
        count = min(max(batch_size // len(active), 1), MAX_POINTS)
        begin = near[active, None]
        end = np.minimum(far[active, None], np.maximum(abs(begin), _ONE) + _STRIDE)
        points = begin + np.maximum((end - begin) * np.arange(1, count + 1) // (count + 1), 1)
        results = function(rows[active], _to_floats(outward[active, None] * points))
        beyond = np.isnan(results) | ((results < targets[active, None]) != upward[active, None])
        # With the old ends on either side, the new ends are the two around the first crossing.
        before = np.where(beyond.any(axis=1), beyond.argmax(axis=1), count)
        pairs = np.arange(len(active)), np.stack([before, before + 1])
        near[active], far[active] = np.column_stack([near[active], points, far[active]])[pairs]
        at_near[active], at_far[active] = np.column_stack(
            [at_near[active], results, at_far[active]]
        )[pairs]
    low, high = _to_floats(np.where(upward, [near, far], [-far, -near]))
    return Bracket(low, high, *np.where(upward, [at_near, at_far], [at_far, at_near]))


def _to_ordinals(values: np.ndarray) -> np.ndarray:
    """Number the float32 values in order, so that neighbouring floats differ by 1."""
    return np.where(values < 0, -1, 1) * abs(values).view("int32").astype("int64")


def _to_floats(ordinals: np.ndarray) -> np.ndarray:
    sizes = abs(ordinals).astype("int32").view("float32")
    return np.where(ordinals < 0, -sizes, sizes)
