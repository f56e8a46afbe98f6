"""Computes an estimator's metrics and calibration on given rows, with scikit-learn."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sklearn import metrics

from keras_monokan.tabular.model.table_model import TableModel

GROUPS = 10


@dataclass(frozen=True)
class ScoredRows:
    """The rows to evaluate, with the model's outputs for them.

    Attributes:
        outputs: The model's outputs, (rows, outputs).
        y: The targets. For a classifier, each is its class's position, with the lowest class at 0.
        weights: The sample weights.
        exposures: Each row's exposure, or 1 if the model has none.
    """

    outputs: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    exposures: np.ndarray

    def mean(self, values: np.ndarray) -> float:
        return float(np.average(values, weights=self.weights))


def measures(
    table: TableModel, rows: ScoredRows, settings: dict[str, Any]
) -> list[tuple[str, float]]:
    """The name and value of each metric that suits the estimator's loss."""
    if table.order is not None:
        return _classification_measures(table, rows)
    y, predicted, weighted = rows.y, rows.outputs[:, 0], {"sample_weight": rows.weights}
    if levels := quantile_levels(table, settings):
        results = []
        for level, quantiles in zip(levels, rows.outputs.T, strict=True):
            loss = metrics.mean_pinball_loss(y, quantiles, alpha=level, **weighted)
            results.append((f"pinball loss of the {level:g} quantile", loss))
            results.append((f"share at or below the {level:g} quantile", rows.mean(y <= quantiles)))
        return results
    results = [
        ("mean observed", rows.mean(y)),
        ("mean predicted", rows.mean(predicted)),
        ("root mean square error", metrics.root_mean_squared_error(y, predicted, **weighted)),
        ("mean absolute error", metrics.mean_absolute_error(y, predicted, **weighted)),
    ]
    if settings["loss"] == "binomial":
        terms = special.rel_entr(y, predicted) + special.rel_entr(1 - y, 1 - predicted)
        results.append(("mean binomial deviance", rows.mean(2 * terms)))
    power = {"poisson": 1, "gamma": 2, "tweedie": settings["tweedie_power"]}.get(settings["loss"])
    if power is None:
        return [*results, ("R²", metrics.r2_score(y, predicted, **weighted))]
    exposures = rows.exposures.clip(1e-100)
    constant_rate = (
        exposures * rows.mean(y * exposures ** (1 - power)) / rows.mean(exposures ** (2 - power))
    )
    deviance, null_deviance = (
        metrics.mean_tweedie_deviance(y, guess.clip(1e-300), power=power, **weighted)
        for guess in (predicted, constant_rate)
    )
    name = f"mean {settings['loss'].capitalize()} deviance"
    return [
        *results,
        (name, deviance),
        (f"{name} of the best single rate for these rows", null_deviance),
    ]


def quantile_levels(table: TableModel, settings: dict[str, Any]) -> tuple[float, ...]:
    """The quantiles that the estimator predicts, or () if it has another loss."""
    if settings.get("loss") != "quantile":
        return ()
    return table.link.quantiles or (settings["quantile"],)


def _classification_measures(table: TableModel, rows: ScoredRows) -> list[tuple[str, float]]:
    order, weighted = np.asarray(table.order), {"sample_weight": rows.weights}
    probabilities = table.probabilities(rows.outputs)[:, np.argsort(table.ranks)]
    results = [
        ("log loss", metrics.log_loss(rows.y, probabilities, labels=range(len(order)), **weighted)),
        ("accuracy", rows.mean(table.labels(rows.outputs) == order[rows.y])),
    ]
    if len(order) == 2:
        results.append(("Brier score", rows.mean((probabilities[:, 1] - rows.y) ** 2)))
        if np.ptp(rows.y):
            results.append(("AUC", metrics.roc_auc_score(rows.y, probabilities[:, 1], **weighted)))
    return results


def calibration(
    table: TableModel, rows: ScoredRows, output: int, level: float | None
) -> pd.DataFrame:
    """Mean predicted and observed values, by decile of the prediction per unit of exposure.

    For a quantile at `level`, the predicted value is that level, and the observed value is the
    share of rows at or below the predicted quantile.
    """
    predicted, observed = rows.outputs[:, output], rows.y
    if table.order is not None:
        observed = rows.y == output if table.link.activation == "softmax" else rows.y > output
    total_weight = rows.weights * rows.exposures
    rate = predicted / np.where(total_weight > 0, rows.exposures, 1)
    if level is not None:
        predicted, observed = np.full(len(rate), level), rows.y <= predicted
    levels = np.arange(1, GROUPS) / GROUPS
    ends = np.unique(np.quantile(rate, levels, weights=total_weight, method="inverted_cdf"))
    parts = {"predicted": predicted * rows.weights, "observed": observed * rows.weights}
    groups = pd.DataFrame({"rows": 1, **parts, "total_weight": total_weight})[total_weight > 0]
    sums = (
        groups.groupby(np.searchsorted(ends, rate[total_weight > 0])).sum().reset_index(drop=True)
    )
    sums[list(parts)] = sums[list(parts)].div(sums.pop("total_weight"), axis=0)
    return sums
