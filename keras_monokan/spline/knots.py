"""Places knots from the values of each input."""

import numpy as np

from keras_monokan.shapes.edge_rules import EdgeRules

HIDDEN_MIN_WIDTH = 1.0
# Both are distances from the median, in spreads (see `fences`). If any value on one side is
# beyond FAR, all values on that side that are beyond FENCE are outliers.
FAR, FENCE = 32, 8


def quantile_knots(column: np.ndarray, num_knots: int, tail_pull: float = 0.0) -> np.ndarray:
    """Return knots at evenly spaced quantiles, from the least value to the greatest.

    A repeated value takes up at most one interval, so a column that is mostly zeros has knots left
    for its other values. A `tail_pull` of 1 moves the quantiles outwards to the Chebyshev nodes.
    """
    values, counts = np.unique(column, return_counts=True)
    if len(values) == 1:
        return values[0] + np.linspace(-1, 1, num_knots) * max(abs(values[0]), 1.0)
    weights = counts.astype(float)
    for _ in range(32):
        weights = np.minimum(weights, max(weights.sum() / (num_knots - 1), weights.min()))
    rank = np.cumsum(weights) - weights / 2
    even = np.linspace(0, 1, num_knots)
    quantiles = even + tail_pull * ((1 - np.cos(np.pi * even)) / 2 - even)
    return np.interp(rank[0] + quantiles * (rank[-1] - rank[0]), rank, values)


def hidden_knots(column: np.ndarray, num_knots: int) -> np.ndarray:
    """Return evenly spaced knots over a hidden unit's range.

    Training changes the unit's distribution, so knots at its quantiles would soon be out of date.
    """
    low, high = column.min(), column.max()
    return (low + high + np.linspace(-1, 1, num_knots) * max(high - low, HIDDEN_MIN_WIDTH)) / 2


def fences(column: np.ndarray, min_spread: float) -> tuple[float, float]:
    """Return the bounds beyond which values are outliers. A side without any is unbounded.

    The bounds are measured in spreads. The spread is the 90th percentile of the non-zero distances
    from the median. It is computed over all rows and over the distinct distances, and the smaller
    is used. So neither many zeros nor a frequent special code can distort it.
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
    """Return whether all of an input's edges can be flat at each end, (inputs, 2): low, high.

    A convex or concave edge can be flat only at the end where its direction makes it flattest.
    """
    steeper_side = rules.direction * (rules.convex.astype(int) - rules.concave)
    may_be_flat = (rules.low <= 0) & (rules.high >= 0)
    ends = [rules.pruned | may_be_flat & (~rules.bent | (steeper_side == side)) for side in (1, -1)]
    return np.stack([end.all(axis=1) for end in ends], axis=1)


def column_knots(
    column: np.ndarray, num_knots: int, hidden: bool, levels_off: np.ndarray
) -> np.ndarray:
    """Return one input's knots. They cover the inliers, so that outliers cost no resolution.

    If the edges can level off at an end, the farthest outlier there also gets a knot, which keeps
    its output as small as the others. Otherwise the outlier lies on the straight tail. A spline
    would be huge at such a knot, and every row's output would be a difference of huge numbers.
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
    """Return centres and scales, (2, inputs), that map the middle half of the knots to about ±1."""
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
    """Return knots, (inputs, K), for data of shape (inputs, rows).

    `hidden` marks the inputs that come from another layer, and `owner` names the layer in errors.
    """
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
