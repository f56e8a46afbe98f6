"""Tracks how far a series of changes has moved the outputs on some rows."""

from dataclasses import dataclass

import numpy as np

WORST_ROW = 10.0  # no row may move by more than this many times the tolerance


def size_of(change: np.ndarray) -> np.ndarray:
    """The root mean square over the last axis, or more if one row moves far more than that."""
    squares = change * change
    return np.sqrt(np.maximum(squares.mean(axis=-1), squares.max(axis=-1) / WORST_ROW**2))


@dataclass
class Budget:
    """The change so far in each row's output, to first order, and a limit on its size.

    Attributes:
        change: (rows,).
        gradient: The output's gradient in the units of the layer that is changing, (units, rows).
        costs: What a change in each row's output costs, as `compact` describes, (rows,).
        limit: The largest `size` of the change.
    """

    change: np.ndarray
    gradient: np.ndarray
    costs: np.ndarray
    limit: float

    def mean_square(self, change: np.ndarray) -> float:
        """The mean square of a change, or its cost if that is more. Both add up over changes."""
        return float(max(change @ change, change @ self.costs) / len(change))

    def size(self, change: np.ndarray) -> float:
        return max(float(size_of(change)), self.mean_square(change) ** 0.5)

    def effect(self, difference: np.ndarray, units: np.ndarray | slice = slice(None)) -> np.ndarray:
        """What adding (rows, units) to these units of the layer does to the output."""
        return np.einsum("ru,ur->r", difference, self.gradient[units])

    def allows(self, effect: np.ndarray) -> bool:
        return self.size(self.change + effect) <= self.limit

    def spend(self, effect: np.ndarray) -> bool:
        """Add `effect` to the change if the limit allows it, and return whether it did."""
        if allowed := self.allows(effect):
            self.change = self.change + effect
        return allowed
