"""How well an estimator predicts given rows. The measures are scikit-learn's."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn import metrics

from keras_monokan.tabular.model.table_model import TableModel

GROUPS = 10


@dataclass(frozen=True)
class Rows:
    """
    Attributes:
        outputs: The model's, (rows, outputs).
        y: Numbers, or the classes' positions, lowest first.
    """

    outputs: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    exposures: np.ndarray

    def mean(self, values: np.ndarray) -> float:
        return float(np.average(values, weights=self.weights))


def measures(table: TableModel, rows: Rows, settings: dict[str, Any]) -> list[tuple[str, float]]:
    if table.order is not None:
        return _of_classes(table, rows)
    y, predicted, weighted = rows.y, rows.outputs[:, 0], {"sample_weight": rows.weights}
    if levels := quantile_levels(table, settings):
        found = []
        for level, own in zip(levels, rows.outputs.T, strict=True):
            loss = metrics.mean_pinball_loss(y, own, alpha=level, **weighted)
            found.append((f"pinball loss of the {level:g} quantile", loss))
            found.append((f"share at or below the {level:g} quantile", rows.mean(y <= own)))
        return found
    found = [
        ("mean observed", rows.mean(y)),
        ("mean predicted", rows.mean(predicted)),
        ("root mean square error", metrics.root_mean_squared_error(y, predicted, **weighted)),
        ("mean absolute error", metrics.mean_absolute_error(y, predicted, **weighted)),
    ]
    power = {"poisson": 1, "gamma": 2, "tweedie": settings["tweedie_power"]}.get(settings["loss"])
    if power is None:
        return [*found, ("R²", metrics.r2_score(y, predicted, **weighted))]
    sizes = rows.exposures.clip(1e-100)
    flat = sizes * rows.mean(y * sizes ** (1 - power)) / rows.mean(sizes ** (2 - power))
    own, plain = (
        metrics.mean_tweedie_deviance(y, guess.clip(1e-300), power=power, **weighted)
        for guess in (predicted, flat)
    )
    name = f"mean {settings['loss'].capitalize()} deviance"
    return [*found, (name, own), (f"{name} of the best single rate for these rows", plain)]


def quantile_levels(table: TableModel, settings: dict[str, Any]) -> tuple[float, ...]:
    if settings.get("loss") != "quantile":
        return ()
    return table.link.quantiles or (settings["quantile"],)


def _of_classes(table: TableModel, rows: Rows) -> list[tuple[str, float]]:
    order, weighted = np.asarray(table.order), {"sample_weight": rows.weights}
    chances = table.probabilities(rows.outputs)[:, np.argsort(table.ranks)]
    found = [
        ("log loss", metrics.log_loss(rows.y, chances, labels=range(len(order)), **weighted)),
        ("accuracy", rows.mean(table.labels(rows.outputs) == order[rows.y])),
    ]
    if len(order) == 2:
        found.append(("Brier score", rows.mean((chances[:, 1] - rows.y) ** 2)))
        if np.ptp(rows.y):
            found.append(("AUC", metrics.roc_auc_score(rows.y, chances[:, 1], **weighted)))
    return found


def calibration(table: TableModel, rows: Rows, output: int, level: float | None) -> pd.DataFrame:
    """Predicted against observed, in ten groups by the prediction per unit of exposure.

    For a quantile at `level`, it is that level against the share of rows at or below it.
    """
    predicted, observed = rows.outputs[:, output], rows.y
    if table.order is not None:
        observed = rows.y == output if table.link.activation == "softmax" else rows.y > output
    mass = rows.weights * rows.exposures
    rate = predicted / np.where(mass > 0, rows.exposures, 1)
    if level is not None:
        predicted, observed = np.full(len(rate), level), rows.y <= predicted
    levels = np.arange(1, GROUPS) / GROUPS
    ends = np.unique(np.quantile(rate, levels, weights=mass, method="inverted_cdf"))
    parts = {"predicted": predicted * rows.weights, "observed": observed * rows.weights}
    groups = pd.DataFrame({"rows": 1, **parts, "mass": mass})[mass > 0]
    sums = groups.groupby(np.searchsorted(ends, rate[mass > 0])).sum().reset_index(drop=True)
    sums[list(parts)] = sums[list(parts)].div(sums.pop("mass"), axis=0)
    return sums
