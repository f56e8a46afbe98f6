"""Computes an estimator's metrics and calibration, and compares it with a constant."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sklearn import metrics

from keras_monokan.explain.confidence_intervals import compare_groups
from keras_monokan.explain.outcomes import Outcomes
from keras_monokan.tabular.features.bins import decile_edges
from keras_monokan.tabular.model.table_model import TableModel

Measures = list[tuple[str, float]]


@dataclass(frozen=True)
class Baseline:
    """The model's loss beside that of the best constant prediction for the same rows.

    Attributes:
        measure: The name of the loss.
        model: The model's mean loss.
        constant: The constant's mean loss.
        margin: Half the width of a 95% interval for their difference.
    """

    measure: str
    model: float
    constant: float
    margin: float

    @property
    def wins(self) -> bool:
        return self.model < self.constant

    @property
    def is_clear(self) -> bool:
        return abs(self.model - self.constant) > self.margin


@dataclass(frozen=True)
class ScoredRows:
    """The rows to evaluate, with the model's outputs for them.

    Attributes:
        table: The model.
        outputs: Its outputs, (rows, outputs).
        y: The targets. For a classifier, each is its class's position, with the lowest class at 0.
        outcomes: The outcomes of the output that the report shows.
        loss: A regressor's loss, by name.
        levels: The quantiles that it predicts, if any.
    """

    table: TableModel
    outputs: np.ndarray
    y: np.ndarray
    outcomes: Outcomes
    loss: str | None
    levels: tuple[float, ...]

    def mean(self, values: np.ndarray) -> float:
        return float(np.average(values, weights=self.outcomes.weights))

    @property
    def probabilities(self) -> np.ndarray:
        """Each class's probability, lowest class first."""
        return self.table.probabilities(self.outputs)[:, np.argsort(self.table.ranks)]


def baseline(rows: ScoredRows) -> Baseline | None:
    """Compare the model with a constant. None if all outcomes are alike, so that it is perfect."""
    weights, sizes = rows.outcomes.weights, rows.outcomes.sizes
    if not np.ptp(rows.y[sizes > 0] / rows.outcomes.exposures[sizes > 0]):
        return None
    measure, model, constant = _row_losses(rows)
    gaps = (model - constant - rows.mean(model - constant)) * weights / weights.sum()
    return Baseline(measure, rows.mean(model), rows.mean(constant), 1.96 * np.sqrt(gaps @ gaps))


def _row_losses(rows: ScoredRows) -> tuple[str, np.ndarray, np.ndarray]:
    """The loss's name, and each row's loss under the model and under the best constant."""
    y, weights, power = rows.y, rows.outcomes.weights, rows.outcomes.power
    if rows.table.order is not None:
        shares = np.bincount(y, weights) / weights.sum()
        chances = np.array([rows.probabilities[np.arange(len(y)), y], shares[y]])
        model, constant = -np.log(chances.clip(np.finfo(float).eps))
        return "log loss", model, constant
    if rows.levels:
        flat = np.quantile(y, rows.levels, weights=weights, method="inverted_cdf")
        model, constant = (_pinball(rows, guess).mean(axis=1) for guess in (rows.outputs, flat))
        return "mean pinball loss", model, constant
    exposures, p = rows.outcomes.exposures.clip(1e-100), power or 0
    rate = rows.mean(y * exposures ** (1 - p)) / rows.mean(exposures ** (2 - p))
    model, constant = (
        _deviances(y, mean, power) for mean in (rows.outputs[:, 0], rate * exposures)
    )
    name = str(rows.loss).capitalize() if rows.loss in ("poisson", "tweedie") else rows.loss
    return "mean squared error" if power == 0 else f"mean {name} deviance", model, constant


def _pinball(rows: ScoredRows, quantiles: np.ndarray) -> np.ndarray:
    errors = rows.y[:, None] - quantiles
    return errors * (np.array(rows.levels) - (errors < 0))


def _deviances(y: np.ndarray, mean: np.ndarray, power: float | None) -> np.ndarray:
    """Each row's deviance, for a variance power as in `Outcomes`."""
    if power == 0:
        return (y - mean) ** 2
    mean = mean.clip(1e-100)
    if power is None:
        return 2 * (special.rel_entr(y, mean) + special.rel_entr(1 - y, (1 - mean).clip(1e-16)))
    if power == 1:
        return 2 * special.kl_div(y, mean)
    if power == 2:
        return 2 * (np.log(mean / y) + y / mean - 1)
    a, b = 1 - power, 2 - power
    return 2 * (y**b / (a * b) - y * mean**a / a + mean**b / b)


def measures(rows: ScoredRows) -> Measures:
    """The name and value of each metric that suits the estimator's loss."""
    measure, model, constant = _row_losses(rows)
    flat = "the best single rate" if rows.table.exposure is not None else "the best constant"
    results = [
        (measure, rows.mean(model)),
        (f"{measure} of {flat} for these rows", rows.mean(constant)),
    ]
    if rows.table.order is not None:
        return results + _classification_measures(rows)
    if not rows.levels:
        return results + _regression_measures(rows)
    losses = _pinball(rows, rows.outputs)
    for level, quantiles, loss in zip(rows.levels, rows.outputs.T, losses.T, strict=True):
        name = f"the {level:g} quantile"
        results.append((f"pinball loss of {name}", rows.mean(loss)))
        results.append((f"share at or below {name}", rows.mean(rows.y <= quantiles)))
    return results


def _regression_measures(rows: ScoredRows) -> Measures:
    y, predicted, outcomes = rows.y, rows.outputs[:, 0], rows.outcomes
    results = [
        ("mean actual", rows.mean(y)),
        ("mean expected", rows.mean(predicted)),
        ("root mean square error", np.sqrt(rows.mean((y - predicted) ** 2))),
        ("mean absolute error", rows.mean(abs(y - predicted))),
    ]
    if not outcomes.power and len(y) > 1:
        results.append(("R²", metrics.r2_score(y, predicted, sample_weight=outcomes.weights)))
    outcomes = outcomes.take(outcomes.sizes > 0)
    if y.min() >= 0 and outcomes.actual.any():
        results.append(("Gini, from the Lorenz curve", _lorenz_gini(outcomes)))
    return results


def _lorenz_gini(outcomes: Outcomes) -> float:
    """Twice the area between the diagonal and the Lorenz curve, with rows in predicted order."""
    rates = outcomes.expected / outcomes.exposures
    # Rounding keeps the rows of one rate tied, whatever their exposures.
    ranks = np.unique(rates.astype("float32"), return_inverse=True)[1]
    widths = np.bincount(ranks, outcomes.sizes)
    rises = np.bincount(ranks, outcomes.weights * outcomes.actual)
    return float(1 - widths @ (2 * np.cumsum(rises) - rises) / (widths.sum() * rises.sum()))


def _classification_measures(rows: ScoredRows) -> Measures:
    order, outcomes = np.asarray(rows.table.order), rows.outcomes
    of_output = f" of {outcomes.name}" * (len(order) > 2)
    results: list[tuple[str, Any]] = [
        ("accuracy", rows.mean(rows.table.labels(rows.outputs) == order[rows.y])),
        (f"Brier score{of_output}", rows.mean((outcomes.expected - outcomes.actual) ** 2)),
    ]
    if np.ptp(outcomes.actual[outcomes.weights > 0]):
        false, true, _ = metrics.roc_curve(
            outcomes.actual, outcomes.expected, sample_weight=outcomes.weights
        )
        auc = np.trapezoid(true, false)
        ranking = {"AUC": auc, "Gini": 2 * auc - 1, "KS": abs(true - false).max()}
        results += [(name + of_output, value) for name, value in ranking.items()]
    return results


def calibration(outcomes: Outcomes, predicted: np.ndarray) -> pd.DataFrame:
    """`compare_groups` by decile of `predicted` per unit of exposure."""
    counted = outcomes.sizes > 0
    outcomes = outcomes.take(counted)
    rates = (predicted[counted] / outcomes.exposures).astype("float32")
    return compare_groups(outcomes, np.searchsorted(decile_edges(rates, outcomes.sizes), rates))
