"""The rows of one fit: how much each counts, and which member holds it out."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from keras_monokan.shapes.arguments import OPEN
from keras_monokan.tabular.losses import Loss

MIN_FOLDS, MIN_ROWS_TO_HOLD_OUT = 5, 10
FEW_ROWS = 100  # a table this short may be grouped whatever its columns hold
MAX_MEAN_COUNT = 10  # in a table that is not grouped


def read_weights(given: ArrayLike | None, rows: int, argument: str) -> np.ndarray:
    weights = np.asarray(1.0 if given is None else given, dtype=float)
    if not weights.ndim:
        weights = np.full(rows, weights)
    check_length(weights, rows, argument)
    bad = weights[~(weights >= 0) | np.isinf(weights)]
    if len(bad):
        raise ValueError(f"`{argument}` must be finite and not negative. Received: {bad[0]}.")
    if not weights.any():
        raise ValueError(f"Every `{argument}` is zero. At least one weight must be above zero.")
    return weights


def check_length(values: np.ndarray, rows: int, argument: str) -> None:
    if values.shape != (rows,):
        raise ValueError(
            f"`{argument}` has shape {values.shape}, but `X` has {rows} rows. "
            "Give one value per row."
        )


def as_counts(weights: np.ndarray) -> np.ndarray:
    """How many rows each stands for. Whole numbers are counts, and others only relative."""
    if (weights == weights.round()).all() and weights.sum() < 2**53:
        return weights
    relative = weights / weights.max()
    return relative / relative[relative > 0].mean()


class Rows(NamedTuple):
    x: np.ndarray  # (rows, columns)
    y: np.ndarray  # (rows, 1), as `Loss.targets` gives them
    weights: np.ndarray  # (rows, members)

    def deviances(self, loss: Loss, scores: np.ndarray) -> np.ndarray:
        """(rows, members). The loss must hold its own trained numbers."""
        bounds = loss.score_bounds()
        scores = scores.astype(float)
        return loss.deviances(scores if bounds == OPEN else scores.clip(*bounds), self.y)

    def mean_deviance(self, loss: Loss, scores: np.ndarray) -> float:
        return float(np.average(self.deviances(loss, scores), weights=self.weights))

    def thinned(self, loss: Loss, most: int) -> "Rows":
        """About `most` rows that give the same sums. Heavy and surprising rows all stay.

        The rows must be shuffled. A plain sample would lose most of the rare events.
        """
        if len(self.x) <= most:
            return self
        start = loss.deviances(np.zeros((len(self.x), loss.num_scores)), self.y)[:, 0]
        size = self.weights.sum(axis=1) * (start + start.mean() + 1e-12)
        chance = np.minimum(size * most / size.sum(), 1)
        for _ in range(8):
            chance = np.minimum(chance * most / chance.sum(), 1)
        kept = np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0) > 0
        return Rows(self.x[kept], self.y[kept], self.weights[kept] / chance[kept, None])


@dataclass(frozen=True)
class Sample:
    """Shuffled training rows.

    Attributes:
        x: (rows, columns), as the encoder takes them.
        y: The targets in their own units, or the classes' positions.
        weights: With class weights in them, and a mean of 1.
        counts: How many rows each stands for.
        grouped: Whether a row's count is of separate observations that fell into one cell.
    """

    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    counts: np.ndarray
    grouped: bool

    @classmethod
    def of(cls, x: np.ndarray, y: np.ndarray, weights: np.ndarray, counts: np.ndarray) -> "Sample":
        """Rows were not grouped if some column tells most of them apart."""
        grouped = bool(counts.max() > 1 and (counts == counts.round()).all())
        if grouped and len(x) > FEW_ROWS:
            grouped = all(len(np.unique(column)) <= len(x) / 2 for column in x.T)
        relative = weights / weights.max()
        return cls(x, y, relative / relative.mean(), counts, grouped)

    @property
    def size(self) -> float:
        """How many observations the penalties count against."""
        total = float(self.counts.sum())
        return total if self.grouped else min(total, MAX_MEAN_COUNT * len(self.x))

    @property
    def can_hold_out(self) -> bool:
        return (self.size if self.grouped else len(self.x)) >= MIN_ROWS_TO_HOLD_OUT

    def rows(self, loss: Loss, members: int) -> Rows:
        y = loss.targets(self.y).astype("float32")[:, None]
        return Rows(self.x, y, np.repeat(self.weights[:, None], members, axis=1))

    def held_out(self, members: int) -> np.ndarray:
        """The share of each row that each member holds out, (rows, members).

        Rows are dealt out in the order of their targets, so that each fold gets its share of each.
        A group is dealt one observation at a time. Other copies of a row stay together, or else a
        member would be judged on rows that it has trained on.
        """
        folds = max(members, MIN_FOLDS)
        copies = self.counts if self.grouped else np.ones(len(self.x))
        order = np.argsort(self.y, kind="stable")
        ends = np.empty(len(copies))
        ends[order] = np.cumsum(copies[order])

        def dealt(count: np.ndarray) -> np.ndarray:
            return np.ceil((count[:, None] - np.arange(members)) / folds)

        return (dealt(ends) - dealt(ends - copies)) / copies[:, None]

    def with_matrix(self, x: np.ndarray) -> "Sample":
        return replace(self, x=x)
