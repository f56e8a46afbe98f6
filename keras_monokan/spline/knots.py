"""Places knots from a column of data."""

import numpy as np

from keras_monokan.shapes.edge_rules import EdgeRules

HIDDEN_MIN_WIDTH = 1.0
# In spreads from the median. A side with a value beyond the first has outliers beyond the second.
FAR, FENCE = 32, 8


def quantile_knots(column: np.ndarray, num_knots: int, tail_pull: float = 0.0) -> np.ndarray:
    """Knots at evenly spaced quantiles, from the least value to the greatest.

    A repeated value counts for one interval at most, so a column that is mostly zeros spends
    its other knots on the rest. A `tail_pull` of 1 draws the quantiles out to Chebyshev's points.
    """
    values, counts = np.unique(column, return_counts=True)
    if len(values) == 1:
        return values[0] + np.linspace(-1, 1, num_knots) * max(abs(values[0]), 1.0)
    mass = counts.astype(float)
    for _ in range(32):
        mass = np.minimum(mass, max(mass.sum() / (num_knots - 1), mass.min()))
    rank = np.cumsum(mass) - mass / 2
    even = np.linspace(0, 1, num_knots)
    at = even + tail_pull * ((1 - np.cos(np.pi * even)) / 2 - even)
    return np.interp(rank[0] + at * (rank[-1] - rank[0]), rank, values)


def hidden_knots(column: np.ndarray, num_knots: int) -> np.ndarray:
    """Even knots over a hidden unit's range. Training moves its values, so quantiles would age."""
    low, high = column.min(), column.max()
    return (low + high + np.linspace(-1, 1, num_knots) * max(high - low, HIDDEN_MIN_WIDTH)) / 2


def fences(column: np.ndarray, min_spread: float) -> tuple[float, float]:
    """The bounds beyond which values are outliers. A side without a far value has an infinite one.

    The spread is the distance from the median that takes in nine tenths of the other rows, or of
    the distinct values if that is less. So neither many zeros nor a frequent code can mislead it.
    """
    median = np.quantile(column, 0.5, method="lower")
    distances = abs(column[column != median] - median)
    if not len(distances):
        return -np.inf, np.inf
    spreads = (np.quantile(d, 0.9, method="lower") for d in (distances, np.unique(distances)))
    spread = max(min(spreads), min_spread)
    return (
        median - FENCE * spread if column.min() < median - FAR * spread else -np.inf,
        median + FENCE * spread if column.max() > median + FAR * spread else np.inf,
    )


def can_level_off(rules: EdgeRules) -> np.ndarray:
    """(inputs, 2): whether all of an input's edges can be flat at the low end, and at the high.

    A convex or concave edge counts only at the end where its direction makes it flattest.
    """
    lean = rules.direction * (rules.convex.astype(int) - rules.concave)
    may_be_flat = (rules.low <= 0) & (rules.high >= 0)
    ends = [rules.pruned | may_be_flat & (~rules.bent | (lean == side)) for side in (1, -1)]
    return np.stack([end.all(axis=1) for end in ends], axis=1)


def column_knots(
    column: np.ndarray, num_knots: int, hidden: bool, levels_off: np.ndarray
) -> np.ndarray:
    """Knots over the values within the fences, so that outliers cost those no resolution.

    Where the edges can level off, the farthest outlier gets a knot too, which keeps its output as
    small as the others. Elsewhere it lies on the straight tail. The splines would be huge at such
    a knot, and every row's output would be a difference of huge numbers.
    """
    place = hidden_knots if hidden else quantile_knots
    low, high = fences(column, HIDDEN_MIN_WIDTH if hidden else 0.0)
    inliers = column[(column >= low) & (column <= high)]
    outer = np.array([column.min(), column.max()])[np.isfinite([low, high]) & levels_off]
    if num_knots - len(outer) < 2:
        return place(np.concatenate([inliers, outer]), num_knots)
    return np.sort(np.concatenate([place(inliers, num_knots - len(outer)), outer]))


def make_distinct(knots: np.ndarray, dtype: str) -> np.ndarray:
    """Round (inputs, K) ascending knots to `dtype`, and push apart those that rounding merges."""
    rounded = knots.astype(dtype)
    for k in range(1, rounded.shape[1]):
        before = rounded[:, k - 1]
        gap = np.maximum(np.spacing(abs(before)), 1e-28).astype(dtype)
        rounded[:, k] = np.maximum(rounded[:, k], before + gap)
    return rounded


def base_scaling(knots: np.ndarray) -> np.ndarray:
    """(2, inputs): a centre and a spread that put the middle half of the knots in about ±1."""
    lower, centre, upper = np.quantile(knots.astype(float), [0.25, 0.5, 0.75], axis=1)
    return np.stack([centre, (upper - lower) / 2])


def knots_for(
    columns: np.ndarray,
    num_knots: int,
    dtype: str,
    hidden: np.ndarray | None,
    owner: str,
    rules: EdgeRules,
) -> np.ndarray:
    """(inputs, K) for (inputs, rows). `hidden` marks the columns that another layer feeds."""
    knots, levels_off = [], can_level_off(rules)
    for index, column in enumerate(columns):
        column = column.astype(float)
        column = column[~np.isnan(column)]
        if not len(column) or abs(column).max() > np.finfo(dtype).max / 4:
            fault = f"too large for {dtype}" if len(column) else "all NaN"
            raise ValueError(
                f"Column {index} of the input to {owner} is {fault}. "
                "`adapt` needs finite values in every column of `data`."
            )
        is_hidden = hidden is not None and hidden[index]
        knots.append(column_knots(column, num_knots, is_hidden, levels_off[index]))
    return make_distinct(np.array(knots), dtype)
