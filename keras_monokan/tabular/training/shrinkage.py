"""How far to believe what a group of rows says: its mean residual, shrunk towards zero."""

from typing import NamedTuple

import numpy as np

from keras_monokan.tabular.features.encoder import ColumnEncoder
from keras_monokan.tabular.losses import Loss
from keras_monokan.tabular.training.linear_model import derivatives, fit_lines
from keras_monokan.tabular.training.sample import Rows

FOLDS = 10  # a row trains on effects from the other folds
LEAST_VARIANCE = 1e-4  # of the effects, against that of one row's estimate


class Residuals(NamedTuple):
    """Each is (rows, scores). A row alone would move its score by `pull / mass`."""

    pull: np.ndarray
    mass: np.ndarray

    @classmethod
    def of_lines(
        cls, encoder: ColumnEncoder, x: np.ndarray, y: np.ndarray, weights: np.ndarray, loss: Loss
    ) -> "Residuals":
        """What a linear model leaves."""
        rows = Rows(x, loss.targets(y)[:, None], weights[:, None] / weights.mean())
        scores = fit_lines(encoder, rows, loss, None, 1 / len(y)).scores(encoder, x)
        slope, curvature = (part[:, 0] for part in derivatives(rows, loss, scores, 0.5))
        if loss.activation == "linear":  # a kink's curvature says more of one row than of its level
            curvature = np.average(curvature, axis=0, weights=weights)
        return cls(-slope * rows.weights, curvature * rows.weights)

    def take(self, rows: np.ndarray) -> "Residuals":
        return Residuals(self.pull[rows], self.mass[rows])

    def summed(self, groups: np.ndarray, count: int) -> "Residuals":
        return Residuals(*(_sums(part, groups, count) for part in self))

    def prior_mass(self, groups: np.ndarray, count: int) -> np.ndarray:
        """The noise over the variance of the true effects, from the moments of the rows' pulls.

        Two rows of one group agree, on average, by the product of their masses and that variance.
        """
        pull, mass = self
        variance = np.maximum(_pairs(pull, groups, count), 0)
        variance /= np.maximum(_pairs(mass, groups, count), 1e-300)
        total = np.maximum(mass.sum(axis=0), 1e-300)
        spread = (pull**2).sum(axis=0) / total
        noise = np.maximum(spread - variance * (mass**2).sum(axis=0) / total, 1e-3 * spread)
        typical = total / max(len(groups), 1)
        return 1e-300 + np.minimum(noise / np.maximum(variance, 1e-300), typical / LEAST_VARIANCE)

    def evidence(self, groups: np.ndarray, count: int) -> float:
        """By how many standard errors the rows of a group agree more than by chance."""
        sizes = np.bincount(groups)
        if sizes.max() in (1, len(groups)):  # no pairs, or no second group to differ from
            return 0.0
        variance = 2 * _pairs(self.pull**2, groups, count).sum()
        return float(_pairs(self.pull, groups, count).sum() / np.sqrt(max(variance, 1e-300)))


def _sums(values: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    return np.stack([np.bincount(groups, part, count) for part in values.T], axis=1)


def _pairs(values: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    """The sum of the products of each two rows that share a group."""
    return (_sums(values, groups, count) ** 2).sum(axis=0) - (values**2).sum(axis=0)
