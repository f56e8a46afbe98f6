"""Finds directions that the training data clearly contradicts, with a test for a trend.

A wrong direction leaves a trend in the residuals: they fall as a column that is meant to raise the
prediction rises. A network that stopped too early can leave such a trend too, and so can a linear
model that misses a curve. So a direction counts as contradicted only if both models agree.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from keras_monokan._utils.optional import require
from keras_monokan.shapes.arguments import Shapes
from keras_monokan.tabular.features.column import Column, parts_of
from keras_monokan.tabular.features.parts import ValuePart
from keras_monokan.tabular.losses import Loss
from keras_monokan.tabular.training.dataset import Dataset, MemberRows
from keras_monokan.tabular.training.encoded_rows import EncodedRows
from keras_monokan.tabular.training.folds import ENOUGH, Partition
from keras_monokan.tabular.training.linear_model import fit_linear_model

MAX_P_VALUE = 3e-5  # four standard errors, in a large table
MIN_GROUPS, MAX_GROUPS = 5, 50_000


def contradicted_directions(
    columns: Sequence[Column],
    x: EncodedRows,
    data: Dataset,
    partition: Partition,
    loss: Loss,
    shapes: Shapes,
    scores: np.ndarray,
) -> list[int]:
    """The positions of the columns. `scores` are the finished model's, for the rows of `data`."""
    groups = partition.groups if partition.groups.max() >= ENOUGH else partition.cells
    used = np.flatnonzero(groups < MAX_GROUPS)
    groups, weights = groups[used], data.weights[used, None]
    rows = MemberRows(x[used], loss.targets(data.y[used])[:, None], weights, partition.cells[used])
    parts = parts_of(columns)

    def residuals(scores: np.ndarray) -> np.ndarray:
        return -loss.gradients(scores, rows.y).sum(axis=(1, 2))

    def has_opposite_trend(part: ValuePart, residuals: np.ndarray) -> bool:
        codes = rows.x.matrix[:, part.column]
        values = shapes.direction[part.column] * codes
        values[np.isin(codes, list(part.special))] = np.nan
        return _p_value_of_fall(values, residuals, weights[:, 0], groups) < MAX_P_VALUE

    of_model = residuals(scores[used])
    suspects = {
        index: part
        for index, part in enumerate(parts)
        if isinstance(part, ValuePart)
        and shapes.direction[part.column]
        and has_opposite_trend(part, of_model)
    }
    if not suspects:
        return []
    low, high = (
        np.where(shapes.direction > 0, 0, -np.inf),
        np.where(shapes.direction < 0, 0, np.inf),
    )
    directions = replace(shapes, low=low, high=high)
    linear = fit_linear_model(parts, rows, loss, directions, 1 / len(used))
    of_linear = residuals(linear.scores(rows.x))
    return [
        part.column
        for index, part in suspects.items()
        if not linear.slopes[index].all() and has_opposite_trend(part, of_linear)
    ]


def _p_value_of_fall(
    values: np.ndarray, residuals: np.ndarray, weights: np.ndarray, groups: np.ndarray
) -> float:
    """A one-sided t-test of the slope of the residuals on the values' ranks. NaN is left out.

    The rows of one group may be dependent. The variance is the larger of the cluster-robust and
    the pooled estimate, since the first is far too small for a rare flag whose rows have no event.
    """
    known = ~np.isnan(values)
    ranks, weights, groups = (
        pd.Series(values[known]).rank().to_numpy(),
        weights[known],
        groups[known],
    )
    count = len(np.unique(groups))
    if count < MIN_GROUPS or not np.ptp(ranks):
        return 1.0
    ranks, residuals = (v - np.average(v, weights=weights) for v in (ranks, residuals[known]))
    covariance = np.sum(weights * ranks * residuals)
    errors = residuals - ranks * covariance / np.sum(weights * ranks**2)
    robust = np.sum(np.bincount(groups, weights * ranks * errors) ** 2)
    pooled = np.sum(np.bincount(groups, weights * errors) ** 2) * np.average(
        ranks**2, weights=weights
    )
    variance = max(robust, pooled) * count / (count - 2)
    t_score = covariance / np.sqrt(max(variance, 1e-300))
    return float(require("scipy.special", "sklearn").stdtr(count - 2, t_score))
