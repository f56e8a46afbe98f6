"""95% confidence intervals for the mean outcome of each group of rows.

The loss gives the form of the variance, and the residuals give its size (the dispersion). Counts
and shares then get mid-p intervals on their effective number of events, positive amounts get a
gamma interval, and other targets get Student's.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from keras_monokan._utils.optional import require
from keras_monokan.explain.outcomes import Outcomes

TAILS = np.array([[0.025], [0.975]])
PRIOR_DEGREES = 20  # the degrees of freedom that the pooled dispersion has in each group's own
TINY = 1e-9


def compare_groups(outcomes: Outcomes, groups: np.ndarray) -> pd.DataFrame:
    """`rows`, `size`, `actual`, `expected`, `low` and `high`, indexed by the groups that occur.

    A row without weight or exposure is left out.
    """
    counted = outcomes.sizes > 0
    outcomes = outcomes.take(counted)
    labels, groups = np.unique(groups[counted], return_inverse=True)
    size = np.bincount(groups, outcomes.sizes)
    actual = np.bincount(groups, outcomes.weights * outcomes.actual) / size
    expected = np.bincount(groups, outcomes.weights * outcomes.expected) / size
    low, high = _limits(outcomes, groups, actual, size)
    means = {"actual": actual, "expected": expected}
    limits = {"low": np.fmin(low, actual), "high": np.fmax(high, actual)}
    return pd.DataFrame({"rows": np.bincount(groups), "size": size, **means, **limits}, labels)


def _limits(
    outcomes: Outcomes, groups: np.ndarray, actual: np.ndarray, size: np.ndarray
) -> np.ndarray:
    """The low and the high limit of each group's mean, as (2, groups)."""
    special, power = _special(), outcomes.power
    mean, variance, degrees = _total_variances(outcomes, groups)
    unknown = np.isnan(variance)
    if power == 0:
        limits = actual + special.stdtrit(degrees, TAILS) * np.sqrt(variance) / size
        return np.where(unknown, [[-np.inf], [np.inf]], limits)
    variance = np.where(unknown, 1, variance).clip(TINY**2 * (mean * size) ** 2)
    if power is None:
        trials = mean * (1 - mean) * size**2 / variance
        events, others = actual * trials, (1 - actual).clip(0) * trials
        shapes = np.array([[events, others + 1], [events + 1, others]]).clip(TINY)
        limits = _mid_p(special.betainc, special.betaincinv, *shapes)
    elif power == 2:
        widening = special.stdtrit(degrees, TAILS) / special.ndtri(TAILS)
        shape = (mean * size / widening) ** 2 / variance
        limits = actual * shape / special.gammaincinv(shape, 1 - TAILS).clip(1e-100)
    else:
        per_event = variance / (mean * size**2)
        limits = _poisson_limits(actual, per_event)
        if power > 1:  # a Tweedie's events grow with its mean, so take their size at the limit
            growth = (limits[1] / mean).clip(1) ** (power - 1)
            limits[1] = _poisson_limits(actual, per_event * np.where(actual > 0, growth, 1))[1]
    return np.where(unknown, [[0.0], [1.0 if power is None else np.inf]], limits)


def _poisson_limits(actual: np.ndarray, per_event: np.ndarray) -> np.ndarray:
    """The limits of means to which each event adds `per_event`."""
    special, events = _special(), (actual / per_event).clip(TINY)[None]
    return per_event * _mid_p(special.gammainc, special.gammaincinv, events, events + 1)


def _mid_p(
    cdf: Callable[..., Any], quantile: Callable[..., Any], lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """The tails of an even mixture of the two distributions that give the exact limits."""
    return _bisect(
        lambda x: (cdf(*lower, x) + cdf(*upper, x)) / 2 - TAILS,
        quantile(*lower, TAILS),
        quantile(*upper, TAILS),
    )


def _total_variances(outcomes: Outcomes, groups: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each group's mean, the variance of its weighted total there, and the degrees of freedom.

    The variance is NaN where the rows cannot show it.
    """
    power, weights = outcomes.power, outcomes.weights
    rates, leverage = _refitted_rates(outcomes, groups)
    squares = (weights * outcomes.actual - outcomes.sizes * rates) ** 2
    unit = rates * (1 - rates) if power is None else rates**power
    shape = _variance_shape(outcomes, unit, squares)
    totals = np.bincount(groups, shape)
    # What each squared residual would be at a dispersion of 1, since its group's mean was fitted.
    nominal = (shape * (1 - 2 * leverage) + leverage**2 * totals[groups]).clip(0)
    mean = np.bincount(groups, outcomes.sizes * rates) / np.bincount(groups, outcomes.sizes)
    degrees: float = len(groups) - len(totals)
    is_count = power in (None, 1) and not (outcomes.actual % 1).any()
    is_constant = power != 0 and not outcomes.actual.any()
    is_constant |= power is None and bool((outcomes.actual == 1).all())
    if is_constant or not degrees or not squares.any():
        variance = np.bincount(groups, weights * outcomes.sizes * unit)
        return mean, variance if is_count else variance * np.nan, np.ones(len(mean))
    pooled = squares.sum() / nominal.sum()
    scatter = np.sum((squares / squares.sum() - nominal / nominal.sum()) ** 2)
    degrees = min(degrees, 2 / max(scatter, TINY))  # Satterthwaite's: heavy tails leave fewer
    prior, own = PRIOR_DEGREES * nominal.sum() / degrees, np.bincount(groups, nominal)
    variance = totals * (np.bincount(groups, squares) + prior * pooled) / (own + prior)
    if is_count:  # whole events vary at least as much as independent ones
        variance = np.maximum(variance, weights.min() * np.bincount(groups, outcomes.sizes * unit))
    return mean, variance, np.minimum(degrees, PRIOR_DEGREES * (1 + own / prior))


def _refitted_rates(outcomes: Outcomes, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The predictions per unit of exposure, moved to each group's actual mean, and the leverages.

    So a group that the model gets wrong does not widen its own interval.
    """
    sizes, rates = outcomes.sizes, outcomes.expected / outcomes.exposures
    size = np.bincount(groups, sizes)
    actual = np.bincount(groups, outcomes.weights * outcomes.actual) / size

    def means(values: np.ndarray) -> np.ndarray:
        return np.bincount(groups, sizes * values) / size

    if outcomes.power == 0:
        rates, slopes = rates + (actual - means(rates))[groups], sizes
    elif outcomes.power is None:
        rates, target = rates.clip(TINY, 1 - TINY), actual.clip(TINY, 1 - TINY)

        def shifted(log_odds: np.ndarray) -> np.ndarray:
            return rates / (rates + (1 - rates) * np.exp(-log_odds)[groups])

        far = np.full(len(size), 45.0)
        rates = shifted(_bisect(lambda shift: means(shifted(shift)) - target, -far, far))
        rates = rates.clip(1e-15, 1 - 1e-15)
        slopes = sizes * rates * (1 - rates)
    else:
        rates = rates.clip(1e-30)
        # A group without events keeps its predictions' scale, or nearly none if its variance is
        # proportional to its mean, where the scale cancels.
        empty = TINY if outcomes.power == 1 else 1.0
        rates = rates * np.where(actual > 0, actual / means(rates), empty)[groups]
        slopes = sizes * rates
    return rates, slopes / np.bincount(groups, slopes)[groups]


def _variance_shape(outcomes: Outcomes, unit: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """The variance of each weighted outcome, up to a factor.

    A weight may count the cases that a row averages, or only say how much the row matters. An
    exposure may count the cases that a row sums, or only scale it. The reading that fits the
    squared residuals best, by quasi-likelihood, is taken.
    """
    shapes = [
        unit * outcomes.weights**a * outcomes.exposures**b
        for a in (2, 1)
        for b in {1, outcomes.power or 1}
    ]
    return max(shapes, key=lambda shape: squares @ np.log((shape / shape.sum()).clip(1e-300)))


def _bisect(
    rising: Callable[[np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """The root of each entry of a rising function."""
    for _ in range(36):
        middle = (low + high) / 2
        is_below = rising(middle) < 0
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    return (low + high) / 2


def _special() -> Any:
    return require("scipy.special", "explain")
