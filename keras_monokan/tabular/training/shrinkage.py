"""Empirical Bayes shrinkage of the effect of a group of rows, such as one level of a category."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from keras_monokan.tabular.features.column import Column, parts_of
from keras_monokan.tabular.losses import Loss
from keras_monokan.tabular.training.dataset import MemberRows
from keras_monokan.tabular.training.encoded_rows import EncodedRows
from keras_monokan.tabular.training.linear_model import fit_linear_model

FOLDS = 10  # a row trains on effects from the other folds
MIN_VARIANCE = 1e-4  # of the true effects, as a share of the variance of one row's estimate


class Residuals(NamedTuple):
    """The weighted derivatives of the loss in each score. Both are (rows, scores)."""

    neg_gradient: np.ndarray
    hessian: np.ndarray

    @classmethod
    def of_linear_model(
        cls,
        columns: Sequence[Column],
        x: EncodedRows,
        y: np.ndarray,
        weights: np.ndarray,
        loss: Loss,
    ) -> "Residuals":
        """The derivatives at the predictions of a linear model of these columns."""
        rows = MemberRows(x, loss.targets(y)[:, None], weights[:, None] / weights.mean())
        scores = fit_linear_model(parts_of(columns), rows, loss, None, 1 / len(y)).scores(x)
        gradient, hessian = (
            loss.gradients(scores, rows.y)[:, 0],
            loss.hessians(scores, rows.y)[:, 0],
        )
        if loss.activation == "linear":  # the pinball loss curves only at its kink, so average it
            hessian = np.average(hessian, axis=0, weights=weights)
        return cls(-gradient * rows.weights, hessian * rows.weights)

    def take(self, rows: np.ndarray) -> "Residuals":
        return Residuals(self.neg_gradient[rows], self.hessian[rows])

    def summed(self, groups: np.ndarray, count: int) -> "Residuals":
        """One row for each of `count` groups."""
        return Residuals(*(_sums(part, groups, count) for part in self))

    def merged(
        self, observations: np.ndarray, groups: np.ndarray
    ) -> tuple["Residuals", np.ndarray]:
        """One row for each observation, and its group. An observation may have several rows."""
        _, first_row, observation = np.unique(observations, return_index=True, return_inverse=True)
        return self.summed(observation, len(first_row)), groups[first_row]

    def minus(self, other: "Residuals") -> "Residuals":
        return Residuals(self.neg_gradient - other.neg_gradient, self.hessian - other.hessian)

    def newton_step(self, prior: np.ndarray) -> np.ndarray:
        """The shrunken effect: minus the gradient over the sum of the Hessian and the prior."""
        return self.neg_gradient / (self.hessian + prior)

    def prior(self, groups: np.ndarray, count: int) -> np.ndarray:
        """The ridge penalty for each score: the noise variance over the variance between groups.

        Both come from the method of moments. For two rows of one group, the expected product of
        their gradients is the product of their Hessians times the variance between groups.
        """
        gradient, hessian = self
        between = np.maximum(_pair_products(gradient, groups, count), 0)
        between /= np.maximum(_pair_products(hessian, groups, count), 1e-300)
        total_hessian = np.maximum(hessian.sum(axis=0), 1e-300)
        overall = (gradient**2).sum(axis=0) / total_hessian
        explained = between * (hessian**2).sum(axis=0) / total_hessian
        noise = np.maximum(overall - explained, 1e-3 * overall)
        largest = total_hessian / max(len(groups), 1) / MIN_VARIANCE
        return 1e-300 + np.minimum(noise / np.maximum(between, 1e-300), largest)

    def z_score(self, groups: np.ndarray, count: int) -> float:
        """By how many standard errors the rows of a group agree more than they would by chance."""
        sizes = np.bincount(groups)
        if sizes.max() in (1, len(groups)):  # no pairs, or no second group to differ from
            return 0.0
        agreement = _pair_products(self.neg_gradient, groups, count).sum()
        variance = 2 * _pair_products(self.neg_gradient**2, groups, count).sum()
        return float(agreement / np.sqrt(max(variance, 1e-300)))


def _sums(values: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    return np.stack([np.bincount(groups, part, count) for part in values.T], axis=1)


def _pair_products(values: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    """The sum of the products of every two different rows that share a group."""
    return (_sums(values, groups, count) ** 2).sum(axis=0) - (values**2).sum(axis=0)
