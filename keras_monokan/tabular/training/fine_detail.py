"""Decides whether a table has fine detail, for which a deep ensemble is worth its time."""

import numpy as np
import pandas as pd

from keras_monokan.tabular.training.dataset import Dataset
from keras_monokan.tabular.training.encoded_rows import EncodedRows
from keras_monokan.tabular.training.ensemble import Ensemble
from keras_monokan.tabular.training.shrinkage import Residuals

MIN_GAIN_NATS, MIN_GAIN_SHARE = 100.0, 0.01
MIN_CORRELATION, MIN_Z_SCORE, OUTLIER_DEVIATIONS = 0.15, 5.0, 3.0
CHECKED_ROWS, MAX_NEIGHBOURS, MAX_VALUES = 2000, 100_000, 4_000_000


def gains_from_detail(smooth_loss: float, fine_loss: float, nat: float) -> bool:
    """Whether the fine ensemble's validation loss is clearly below the smooth one's."""
    return smooth_loss - fine_loss > max(MIN_GAIN_NATS * nat, MIN_GAIN_SHARE * abs(fine_loss))


def neighbours_share_errors(
    ensemble: Ensemble, x: EncodedRows, data: Dataset, groups: np.ndarray
) -> bool:
    """Whether each row's residual is like that of its nearest neighbour, as in clustered rows.

    A neighbour in the same group does not count, since no validation row has one in training.
    """
    size = min(MAX_NEIGHBOURS, max(MAX_VALUES // len(ensemble.parts), CHECKED_ROWS))
    points = x[:size].expand(ensemble.parts, "float32")
    for index in ensemble.spline_inputs:  # ranks with a variance of 1, beside flags of 0 and 1
        points[index] = pd.Series(points[index]).rank(pct=True) * np.sqrt(12)
    points[ensemble.flag_inputs] /= ensemble.flag_ranges[:, None]
    rows, neighbours = _nearest_neighbours(points.T - points.mean(axis=1), groups[:size])

    def residuals(rows: np.ndarray) -> np.ndarray:
        scores = ensemble.mean_over_members(ensemble.scores(x[rows]).astype(float))
        loss = ensemble.trained_loss()
        return Residuals.at(scores, data.y[rows], data.weights[rows], loss).neg_gradient

    if not len(rows):
        return False
    own, other = residuals(rows), residuals(neighbours)
    if np.sum(own * other) <= MIN_CORRELATION * np.linalg.norm(own) * np.linalg.norm(other):
        return False
    # One pair of outliers could cause that correlation, or inflate its standard error.
    limit = OUTLIER_DEVIATIONS * np.sqrt(np.mean(own**2))
    products = (own.clip(-limit, limit) * other.clip(-limit, limit)).sum(axis=1)
    return bool(products.sum() > MIN_Z_SCORE * np.linalg.norm(products))


def _nearest_neighbours(points: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some of the first rows, and for each the nearest row of another group."""
    rows = np.arange(min(len(points), CHECKED_ROWS))
    lengths, nearest = (points**2).sum(axis=1), []
    for chunk in np.array_split(rows, 1 + len(rows) * len(points) // MAX_VALUES):
        distances = lengths - 2 * points[chunk] @ points.T
        distances[groups[chunk, None] == groups] = np.inf
        nearest.append(distances.argmin(axis=1))
    neighbours = np.concatenate(nearest)
    # In a table of few distinct rows, one row would be the neighbour of very many.
    once = np.unique(neighbours, return_index=True)[1]
    once = once[groups[once] != groups[neighbours[once]]]
    return rows[once], neighbours[once]
