"""The rows of one fit, with their targets and weights."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from keras_monokan.shapes.arguments import OPEN
from keras_monokan.tabular.losses import Loss
from keras_monokan.tabular.parsing.weights import normalised
from keras_monokan.tabular.training.encoded_rows import EncodedRows


@dataclass(frozen=True)
class Dataset:
    """Shuffled rows to train or to validate on.

    Attributes:
        matrix: The model's input.
        y: The targets in their own units, or class indices.
        weights: Sample weights times class weights, scaled to a mean of 1.
        groups: The number of each row's group, if the user gave groups.
    """

    matrix: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    groups: np.ndarray | None = None

    def take(self, rows: np.ndarray, y: np.ndarray, weights: np.ndarray) -> "Dataset":
        """These rows, with new targets and weights."""
        groups = None if self.groups is None else self.groups[rows]
        return Dataset(self.matrix[rows], y, normalised(weights), groups)


class MemberRows(NamedTuple):
    """Rows with one weight for each member of an ensemble. A weight of 0 hides a row from it.

    Attributes:
        x: The inputs.
        y: (rows, 1), as `Loss.targets` gives them.
        weights: (rows, members).
        cells: Each row's cell, from `Partition`. With None, every row is a cell of its own.
        chance: Each row's probability of being in this sample.
    """

    x: EncodedRows
    y: np.ndarray
    weights: np.ndarray
    cells: np.ndarray | None = None
    chance: np.ndarray | float = 1.0

    def deviances(self, loss: Loss, scores: np.ndarray) -> np.ndarray:
        """Each member's loss on each row. `loss` must hold the trained offsets."""
        return loss.deviances(_clipped(loss, scores), self.y)

    def mean_deviance(self, loss: Loss, scores: np.ndarray) -> float:
        return float(np.average(self.deviances(loss, scores), weights=self.weights))

    def design_effect(self, loss: Loss, scores: np.ndarray) -> float:
        """The factor by which the weights and the cells change the variance of the total gradient.

        It is `sum over cells of (sum of w * g)**2`, divided by `sum of w * g**2`. That gives 1 for
        independent rows whose weights are equal or are precisions. It is above 1 for survey
        weights and for copies, and far below 1 for large counts of outcomes.
        """
        gradients = loss.gradients(_clipped(loss, scores), self.y).reshape(len(self.y), -1)
        weighted = np.repeat(self.weights, loss.num_scores, axis=1) * gradients
        by_cell = weighted * np.sqrt(np.reshape(self.chance, (-1, 1)))
        if self.cells is not None:
            by_cell = np.array([np.bincount(self.cells, column) for column in by_cell.T])
        total = np.sum(weighted * gradients)
        return float(np.sum(by_cell**2) / total) if total > 0 else 1.0

    def subsample(self, loss: Loss, size: int) -> "MemberRows":
        """An importance sample of about `size` whole cells, reweighted so that sums stay unbiased.

        A cell's chance grows with its weight and with its loss under a constant prediction, since
        a uniform sample would lose most of the rare events. The rows must be shuffled.
        """
        cells = np.arange(len(self.x)) if self.cells is None else self.cells
        if cells.max() < size:
            return self
        null_loss = loss.deviances(np.zeros((len(self.x), loss.num_scores)), self.y)[:, 0]
        importance = self.weights.sum(axis=1) * (null_loss + null_loss.mean() + 1e-12)
        importance = np.bincount(cells, importance)
        chance = np.minimum(importance * size / importance.sum(), 1)
        for _ in range(8):
            chance = np.minimum(chance * size / chance.sum(), 1)
        kept = (np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0) > 0)[cells]
        chance, cells = chance[cells[kept]], np.unique(cells[kept], return_inverse=True)[1]
        weights = self.weights[kept] / chance[:, None]
        return MemberRows(self.x[kept], self.y[kept], weights, cells, chance)


def _clipped(loss: Loss, scores: np.ndarray) -> np.ndarray:
    bounds, scores = loss.score_bounds(), scores.astype(float)
    return scores if bounds == OPEN else scores.clip(*bounds)
