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
CHANCE_NATS, MANY_GROUPS = 2.0, 20  # two nats below the maximum are two standard errors
OUTLIER_Z_SCORE, OUTLIER_AMONG = 3.5, 30  # the limit grows with the number of effects
NO_PRIOR = 1e-300  # shrinks nothing, and gives a group without rows an effect of 0
MIN_SPARE_ROWS = 50  # beyond one for each group, to estimate the noise from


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
        return cls.at(scores, y, weights, loss)

    @classmethod
    def at(cls, scores: np.ndarray, y: np.ndarray, weights: np.ndarray, loss: Loss) -> "Residuals":
        """The derivatives at these scores, for targets in their own units."""
        targets, relative = loss.targets(y)[:, None], weights[:, None] / weights.mean()
        gradient, hessian = (
            loss.gradients(scores, targets)[:, 0],
            loss.hessians(scores, targets)[:, 0],
        )
        if loss.activation == "linear":  # the pinball loss curves only at its kink, so average it
            hessian = np.average(hessian, axis=0, weights=weights)
        return cls(-gradient * relative, hessian * relative)

    def without(self, effects: np.ndarray) -> "Residuals":
        """The residuals, to first order, if each row's scores were lower by its `effects`."""
        return Residuals(self.neg_gradient + self.hessian * effects, self.hessian)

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

    def newton_step(self, prior: np.ndarray | float = NO_PRIOR) -> np.ndarray:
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

    def credibility(self, groups: np.ndarray, count: int) -> np.ndarray | None:
        """The factor from 0 to 1 by which to shrink each group's own estimate of its effect.

        The effects are taken to be normal, with a variance at the low end of its likelihood
        interval. So groups that differ by little more than chance all get 0. A group that stands
        out from them keeps most of its effect. None if too few rows share a group to tell.
        """
        seen = np.bincount(groups, minlength=count) > 0
        spare_rows = len(groups) - np.count_nonzero(seen)
        if spare_rows < MIN_SPARE_ROWS:
            return None
        totals = self.summed(groups, count)
        effects = totals.newton_step()
        within = self.without(-effects[groups]).neg_gradient
        noise = (within**2).sum(axis=0) / self.hessian.sum(axis=0).clip(1e-300)
        with np.errstate(divide="ignore", over="ignore"):
            errors = (noise * len(groups) / spare_rows).clip(1e-30) / totals.hessian.clip(1e-300)
        errors = errors.clip(max=1e30)
        between = _variance_between(effects[seen], errors[seen])
        limit = OUTLIER_Z_SCORE**2 + 2 * np.log(effects.size / OUTLIER_AMONG)
        stands_out = 1 - limit / np.maximum(effects**2 / errors, limit)
        return np.maximum(between / (between + errors), stands_out).max(axis=1)

    def z_score(self, groups: np.ndarray, count: int) -> float:
        """By how many standard errors the rows of a group agree more than they would by chance."""
        sizes = np.bincount(groups)
        if sizes.max() in (1, len(groups)):  # no pairs, or no second group to differ from
            return 0.0
        agreement = _pair_products(self.neg_gradient, groups, count).sum()
        variance = 2 * _pair_products(self.neg_gradient**2, groups, count).sum()
        return float(agreement / np.sqrt(max(variance, 1e-300)))


def _variance_between(effects: np.ndarray, errors: np.ndarray) -> float:
    """The least variance of the true effects whose restricted likelihood is near the maximum.

    Args:
        effects: The estimates, (groups, scores).
        errors: Their sampling variances.
    """

    def log_likelihood(variance: float) -> float:
        precision = 1 / (errors + variance)
        total = precision.sum(axis=0)
        centred = effects - (precision * effects).sum(axis=0) / total
        return (np.sum(np.log(precision) - precision * centred**2) - np.log(total).sum()) / 2

    least = errors.min() / 100
    candidates = np.append(0, np.geomspace(least, max(np.ptp(effects) ** 2, least), 200))
    likelihoods = np.array([log_likelihood(variance) for variance in candidates])
    # Among few groups, chance makes no extreme effects to guard against.
    margin = CHANCE_NATS * min((len(effects) - 1) / MANY_GROUPS, 1)
    return float(candidates[np.argmax(likelihoods >= likelihoods.max() - margin)])


def _sums(values: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    return np.stack([np.bincount(groups, part, count) for part in values.T], axis=1)


def _pair_products(values: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    """The sum of the products of every two different rows that share a group."""
    return (_sums(values, groups, count) ** 2).sum(axis=0) - (values**2).sum(axis=0)
