"""The rows of one fit, with their targets, weights and folds."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from keras_monokan.shapes.arguments import OPEN
from keras_monokan.tabular.losses import Loss
from keras_monokan.tabular.training.encoded_rows import EncodedRows

MIN_FOLDS, MIN_ROWS_TO_HOLD_OUT = 5, 10
FEW_ROWS = 100  # a table this short may be grouped whatever its columns hold
MAX_MEAN_COUNT = 10  # in a table that is not grouped


class MemberRows(NamedTuple):
    """Rows with one weight for each member of an ensemble. A weight of 0 hides a row from it."""

    x: EncodedRows
    y: np.ndarray  # (rows, 1), as `Loss.targets` gives them
    weights: np.ndarray  # (rows, members)

    def deviances(self, loss: Loss, scores: np.ndarray) -> np.ndarray:
        """Each member's loss on each row. `loss` must hold the trained offsets."""
        bounds = loss.score_bounds()
        scores = scores.astype(float)
        return loss.deviances(scores if bounds == OPEN else scores.clip(*bounds), self.y)

    def mean_deviance(self, loss: Loss, scores: np.ndarray) -> float:
        return float(np.average(self.deviances(loss, scores), weights=self.weights))

    def subsample(self, loss: Loss, size: int) -> "MemberRows":
        """An importance sample of about `size` rows, reweighted so that sums stay unbiased.

        A row's chance grows with its weight and with its loss under a constant prediction, since
        a uniform sample would lose most of the rare events. The rows must be shuffled.
        """
        if len(self.x) <= size:
            return self
        null_loss = loss.deviances(np.zeros((len(self.x), loss.num_scores)), self.y)[:, 0]
        importance = self.weights.sum(axis=1) * (null_loss + null_loss.mean() + 1e-12)
        chance = np.minimum(importance * size / importance.sum(), 1)
        for _ in range(8):
            chance = np.minimum(chance * size / chance.sum(), 1)
        kept = np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0) > 0
        return MemberRows(self.x[kept], self.y[kept], self.weights[kept] / chance[kept, None])


@dataclass(frozen=True)
class Dataset:
    """Shuffled rows to train or to validate on.

    Attributes:
        x: The model's input.
        y: The targets in their own units, or class indices.
        weights: Sample weights times class weights, scaled to a mean of 1.
        counts: How many rows each row stands for.
        grouped: Whether a row's count is of separate observations that fell into one cell.
    """

    x: EncodedRows
    y: np.ndarray
    weights: np.ndarray
    counts: np.ndarray
    grouped: bool

    @classmethod
    def of(cls, x: np.ndarray, y: np.ndarray, weights: np.ndarray, counts: np.ndarray) -> "Dataset":
        """Rows were not grouped if some column tells most of them apart."""
        grouped = bool(counts.max() > 1 and (counts == counts.round()).all())
        if grouped and len(x) > FEW_ROWS:
            grouped = all(len(np.unique(column)) <= len(x) / 2 for column in x.T)
        relative = weights / weights.max()
        return cls(EncodedRows(x), y, relative / relative.mean(), counts, grouped)

    @property
    def size(self) -> float:
        """The number of observations, against which the penalties count."""
        total = float(self.counts.sum())
        return total if self.grouped else min(total, MAX_MEAN_COUNT * len(self.x))

    @property
    def can_hold_out(self) -> bool:
        return (self.size if self.grouped else len(self.x)) >= MIN_ROWS_TO_HOLD_OUT

    def for_members(self, loss: Loss, members: int) -> MemberRows:
        y = loss.targets(self.y).astype("float32")[:, None]
        return MemberRows(self.x, y, np.repeat(self.weights[:, None], members, axis=1))

    def validation_shares(self, members: int) -> np.ndarray:
        """The share of each row that each member validates on, (rows, members).

        The folds are stratified: rows are dealt to them in the order of their targets. A grouped
        row is dealt one observation at a time.
        """
        folds = max(members, MIN_FOLDS)
        copies = self.counts if self.grouped else np.ones(len(self.x))
        order = np.argsort(self.y, kind="stable")
        ends = np.empty(len(copies))
        ends[order] = np.cumsum(copies[order])

        def dealt(count: np.ndarray) -> np.ndarray:
            return np.ceil((count[:, None] - np.arange(members)) / folds)

        return (dealt(ends) - dealt(ends - copies)) / copies[:, None]

    def with_rows(self, x: EncodedRows) -> "Dataset":
        return replace(self, x=x)
