"""Sparse bounds on a tensor's derivatives in the model's input features."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from keras_monokan.proof.intervals import Interval

MIN_BLOCK = 1 << 16  # a block with this many cells is handled as a dense array, however empty


class Derivatives(NamedTuple):
    """Slope bounds and curvature, in arrays of one shape."""

    slope: Interval
    convex: np.ndarray
    concave: np.ndarray

    @classmethod
    def zero(cls, shape: int | tuple[int, ...]) -> "Derivatives":
        slope = Interval(np.zeros(shape), np.zeros(shape))
        return cls(slope, np.ones(shape, bool), np.ones(shape, bool))

    @classmethod
    def unknown(cls, shape: int | tuple[int, ...]) -> "Derivatives":
        return cls(Interval.everything(shape), np.zeros(shape, bool), np.zeros(shape, bool))

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        return *self.slope, self.convex, self.concave

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Derivatives":
        return Derivatives(self.slope.map(function), function(self.convex), function(self.concave))

    def at(self, index: Any) -> "Derivatives":
        return self.map(lambda array: array[index])

    def scattered(self, shape: int | tuple[int, ...], index: Any) -> "Derivatives":
        """Arrays of `shape` that hold these derivatives at `index`, and zero elsewhere."""
        result = Derivatives.zero(shape)
        for target, array in zip(result.arrays, self.arrays, strict=True):
            target[index] = array
        return result


@dataclass(frozen=True)
class Jacobian:
    """A sparse matrix of derivatives in coordinate format. A pair that is left out has slope zero.

    Attributes:
        entry: The tensor's entry in each pair, ascending.
        feature: The feature in each pair.
        derivatives: Those of the entry in the feature, with the other features held fixed.
    """

    entry: np.ndarray
    feature: np.ndarray
    derivatives: Derivatives

    @classmethod
    def empty(cls) -> "Jacobian":
        return cls(np.zeros(0, int), np.zeros(0, int), Derivatives.zero(0))

    @classmethod
    def concatenate(cls, parts: Sequence["Jacobian"], sizes: Sequence[int]) -> "Jacobian":
        """The Jacobian of tensors with `sizes` entries, joined end to end."""
        if len(parts) == 1:
            return parts[0]
        offsets = np.cumsum([0, *sizes[:-1]])
        arrays = zip(*(part.derivatives.arrays for part in parts), strict=True)
        low, high, convex, concave = map(np.concatenate, arrays)
        return cls(
            np.concatenate([p.entry + offset for p, offset in zip(parts, offsets, strict=True)]),
            np.concatenate([part.feature for part in parts]),
            Derivatives(Interval(low, high), convex, concave),
        )

    def pairs(self, index: np.ndarray) -> "Jacobian":
        return Jacobian(self.entry[index], self.feature[index], self.derivatives.at(index))

    def without_zeros(self) -> "Jacobian":
        zero = self.derivatives.slope.zero
        return self.pairs(~zero) if zero.any() else self

    def take(self, entries: np.ndarray) -> "Jacobian":
        """The Jacobian of the tensor that consists of `entries`."""
        starts = np.searchsorted(self.entry, entries)
        counts = np.searchsorted(self.entry, entries, "right") - starts
        entry = np.repeat(np.arange(len(entries)), counts)
        index = np.arange(len(entry)) + (starts - (np.cumsum(counts) - counts))[entry]
        return Jacobian(entry, self.feature[index], self.derivatives.at(index))

    def hull(self, size: int) -> "Jacobian":
        """Derivatives of a single entry that are true of all `size` entries, ordered by feature."""
        if not len(self.feature):
            return self
        order = np.argsort(self.feature, kind="stable")
        feature, starts, counts = np.unique(
            self.feature[order], return_index=True, return_counts=True
        )
        (low, high), convex, concave = self.derivatives.at(order)
        low, high = np.minimum.reduceat(low, starts), np.maximum.reduceat(high, starts)
        partial = counts < size  # then some entry has slope zero
        slope = Interval(
            np.where(partial, np.minimum(low, 0), low), np.where(partial, np.maximum(high, 0), high)
        )
        convex, concave = (np.logical_and.reduceat(each, starts) for each in (convex, concave))
        return Jacobian(np.zeros_like(feature), feature, Derivatives(slope, convex, concave))

    def align(self, other: "Jacobian") -> tuple["Jacobian", "Jacobian"]:
        """Both Jacobians, with explicit zeros so that they have the same pairs."""
        if np.array_equal(self.entry, other.entry) and np.array_equal(self.feature, other.feature):
            return self, other
        width = max(self.feature.max(initial=0), other.feature.max(initial=0)) + 1
        keys = np.concatenate([each.entry * width + each.feature for each in (self, other)])
        keys, places = np.unique(keys, return_inverse=True)
        count = len(self.entry)
        first = self.derivatives.scattered(len(keys), places[:count])
        second = other.derivatives.scattered(len(keys), places[count:])
        aligned = Jacobian(keys // width, keys % width, first)
        return aligned, replace(aligned, derivatives=second)

    def through_matrix(
        self, inputs: int, units: int, apply: Callable[[Derivatives, np.ndarray], Derivatives]
    ) -> "Jacobian":
        """The Jacobian after a layer that maps the `inputs` entries of each position to `units`.

        The derivatives form a matrix with a row for each position and feature, and a column for
        each input. `apply` maps a dense block of it, and the block's columns, to (rows, units).
        """
        if not len(self.entry):
            return self
        (position, column), width = np.divmod(self.entry, inputs), self.feature.max() + 1
        keys, row = np.unique(position * width + self.feature, return_inverse=True)
        order = np.argsort(row, kind="stable")
        result = Derivatives.zero((len(keys), units))
        for pairs, columns in _dense_blocks(order, row, column):
            first, end = row[pairs[0]], row[pairs[-1]] + 1
            places = row[pairs] - first, np.searchsorted(columns, column[pairs])
            block = self.derivatives.at(pairs).scattered((end - first, len(columns)), places)
            for target, array in zip(result.arrays, apply(block, columns).arrays, strict=True):
                target[first:end] = array
        entry = ((keys // width)[:, None] * units + np.arange(units)).ravel()
        unsorted = Jacobian(entry, np.repeat(keys % width, units), result.map(np.ravel))
        return unsorted.pairs(np.argsort(entry, kind="stable"))


def _dense_blocks(
    pairs: np.ndarray, row: np.ndarray, column: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Halve the rows until each block is small or a quarter full. Yield its pairs and columns."""
    rows, columns = row[pairs], np.unique(column[pairs])
    count = rows[-1] + 1 - rows[0]
    if count * len(columns) <= max(MIN_BLOCK, 4 * len(pairs)):
        yield pairs, columns
    else:
        for half in np.split(pairs, [np.searchsorted(rows, rows[0] + count // 2)]):
            yield from _dense_blocks(half, row, column)
