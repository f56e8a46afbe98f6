"""Finds directions that the training data clearly contradicts, with a score test.

A wrong direction leaves a trend in the residuals: they fall as a column that is meant to raise the
prediction rises. A network that stopped too early can leave such a trend too, and so can a linear
model that misses a curve. So a direction counts as contradicted only if both models agree.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from keras_monokan.shapes.arguments import Shapes
from keras_monokan.tabular.features.column import Column, parts_of
from keras_monokan.tabular.features.parts import ValuePart
from keras_monokan.tabular.losses import Loss
from keras_monokan.tabular.training.dataset import Dataset, MemberRows
from keras_monokan.tabular.training.encoded_rows import EncodedRows
from keras_monokan.tabular.training.folds import Partition
from keras_monokan.tabular.training.linear_model import fit_linear_model

MIN_Z_SCORE = 4.0
MIN_GROUPS, MAX_GROUPS = 10, 50_000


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
    used = np.flatnonzero(partition.groups < MAX_GROUPS)
    groups, weights = partition.groups[used], data.weights[used, None]
    rows = MemberRows(x[used], loss.targets(data.y[used])[:, None], weights, partition.cells[used])
    parts = parts_of(columns)

    def residuals(scores: np.ndarray) -> np.ndarray:
        return -loss.gradients(scores, rows.y).sum(axis=(1, 2)) * weights[:, 0]

    def has_opposite_trend(part: ValuePart, residuals: np.ndarray) -> bool:
        codes = rows.x.matrix[:, part.column]
        z_score = _trend(
            np.where(np.isin(codes, list(part.special)), np.nan, codes), residuals, groups
        )
        return shapes.direction[part.column] * z_score < -MIN_Z_SCORE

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


def _trend(values: np.ndarray, residuals: np.ndarray, groups: np.ndarray) -> float:
    """The z-score of the covariance of the residuals with the values' ranks. NaN is left out."""
    ranks = pd.Series(values).rank()
    terms = np.bincount(groups, (ranks - ranks.mean()).fillna(0).to_numpy() * residuals)
    if len(terms) < MIN_GROUPS or not terms.std() > 0:
        return 0.0
    return float(terms.mean() / terms.std(ddof=1) * np.sqrt(len(terms)))
