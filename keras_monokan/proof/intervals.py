"""Interval arithmetic in float64, with outward rounding wherever a result is inexact."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

EPS = np.finfo(float).eps
CHUNK = 1 << 20
BLAS_THRESHOLD = 1 << 17  # above this many products, `matmul` uses BLAS and slightly wider bounds


class Interval(NamedTuple):
    """An array of closed intervals `[low, high]`."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def point(cls, value: ArrayLike) -> "Interval":
        value = np.asarray(value, dtype=float)
        return cls(value, value)

    @classmethod
    def around(cls, value: ArrayLike) -> "Interval":
        """An interval that holds the exact value of a result with a few roundings, and its sign."""
        return cls.point(value).widened(8 * EPS)

    @classmethod
    def everything(cls, shape: int | tuple[int, ...]) -> "Interval":
        return cls(np.full(shape, -np.inf), np.full(shape, np.inf))

    def widened(self, relative: float) -> "Interval":
        """The interval with each end moved outwards by the fraction `relative` of its size."""
        return Interval(
            self.low * (1 - relative * np.sign(self.low)),
            self.high * (1 + relative * np.sign(self.high)),
        )

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Interval":
        """Apply one function, such as a reshape, to both ends."""
        return Interval(function(self.low), function(self.high))

    @property
    def zero(self) -> np.ndarray:
        return (self.low == 0) & (self.high == 0)

    @property
    def sign(self) -> np.ndarray:
        """1 or -1, and 0 where the interval is zero or holds both signs."""
        return (self.low >= 0).astype(int) - (self.high <= 0)


def _sum_down(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """`a + b`, rounded down."""
    total = a + b
    part = total - a
    error = (a - (total - part)) + (b - part)  # Knuth's two-sum: exactly what was rounded off
    return _valid_lower_bound(np.where(error < 0, np.nextafter(total, -np.inf), total))


def _valid_lower_bound(low: np.ndarray) -> np.ndarray:
    """Replace NaN by minus infinity, and an overflow to plus infinity by the largest float."""
    return np.where(np.isnan(low), -np.inf, np.minimum(low, np.finfo(float).max))


def add(a: Interval, b: Interval) -> Interval:
    return Interval(_sum_down(a.low, b.low), -_sum_down(-a.high, -b.high))


def _product_down(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """`a * b`, rounded down."""
    product = a * b
    # Two numbers with 24-bit mantissas multiply exactly, and so does anything with 1.
    exact = (a.astype("float32") == a) & (b.astype("float32") == b) | (abs(a) == 1) | (abs(b) == 1)
    exact |= np.isinf(a) | np.isinf(b)  # lowering an infinite product would give NaN
    lowered = product - abs(product) * EPS
    # Underflow must not lose a sign.
    lowered = np.where((a > 0) == (b > 0), np.fmax(lowered, 0), lowered - np.finfo(float).tiny)
    return np.where((a == 0) | (b == 0), 0.0, _valid_lower_bound(np.where(exact, product, lowered)))


def _lowest_product(a: Interval, b: Interval) -> np.ndarray:
    # For a fixed end of `a`, its sign says which end of `b` gives the least product.
    first, second = (_product_down(end, np.where(end >= 0, b.low, b.high)) for end in a)
    return np.minimum(first, second)


def multiply(a: Interval, b: Interval) -> Interval:
    """The product, with 0 * infinity = 0: a factor that is exactly zero cuts the path."""
    return Interval(_lowest_product(a, b), -_lowest_product(Interval(-a.high, -a.low), b))


def sum_rows(terms: Interval, starts: tuple[int, ...] | np.ndarray = (0,)) -> Interval:
    """Sum along the first axis, in segments that begin at `starts`."""

    def lower_bound(parts: np.ndarray) -> np.ndarray:
        roundings = np.maximum(np.add.reduceat(parts != 0, starts, dtype=int) - 1, 0)
        error = np.where(roundings > 0, roundings * EPS * np.add.reduceat(abs(parts), starts), 0)
        non_negative = ~np.logical_or.reduceat(parts < 0, starts)
        low = _valid_lower_bound(np.add.reduceat(parts, starts) - error)
        return np.where(non_negative, np.maximum(low, 0), low)

    return Interval(lower_bound(terms.low), -lower_bound(-terms.high))


def matmul(rows: Interval, weights: Interval) -> Interval:
    """(rows, inputs) times (inputs, units). Entries of `rows` that are zero cost nothing."""
    units = weights.low.shape[1]
    result = Interval(np.zeros((len(rows.low), units)), np.zeros((len(rows.low), units)))
    nonzero = ~rows.zero
    if nonzero.sum() * units > BLAS_THRESHOLD and _suits_blas(rows, weights):
        negated = Interval(-weights.high, -weights.low)
        return Interval(_lowest_matmul(rows, weights), -_lowest_matmul(rows, negated))
    size = max(1, CHUNK // 16 // (units * max(nonzero.sum(axis=1).max(initial=0), 1)))
    for first in range(0, len(nonzero), size):
        row, column = np.nonzero(nonzero[first : first + size])
        if len(row):
            row = row + first
            terms = multiply(
                Interval(rows.low[row, column, None], rows.high[row, column, None]),
                Interval(weights.low[column], weights.high[column]),
            )
            touched, starts = np.unique(row, return_index=True)
            result.low[touched], result.high[touched] = sum_rows(terms, starts)
    return result


def _suits_blas(rows: Interval, weights: Interval) -> bool:
    """Whether no entry of `rows` holds both signs, and no product can overflow or underflow."""
    sizes = [abs(end[end != 0]) for end in (*rows, *weights)]
    moderate = all(((size > 1e-100) & (size < 1e100)).all() for size in sizes)
    return moderate and not ((rows.low < 0) & (rows.high > 0)).any()


def _lowest_matmul(rows: Interval, weights: Interval) -> np.ndarray:
    """A lower bound on the matrix product.

    Positive and negative terms are summed separately. Each sum then has a small relative error and
    keeps its sign.
    """
    positive_rows, negative_rows = (
        rows.map(lambda end: np.maximum(end, 0)),
        rows.map(lambda end: np.minimum(end, 0)),
    )
    positive_weights = weights.map(lambda end: np.maximum(end, 0))
    negative_weights = weights.map(lambda end: np.minimum(end, 0))
    positive_terms = (
        positive_rows.low @ positive_weights.low + negative_rows.high @ negative_weights.high
    )
    negative_terms = (
        positive_rows.high @ negative_weights.low + negative_rows.low @ positive_weights.high
    )
    error = 2 * (len(weights.low) + 4) * EPS
    return positive_terms * (1 - error) + negative_terms * (1 + error)
