"""Target encoding: gives each rarer level of a large category its shrunken mean residual."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from keras_monokan.tabular.features import Column
from keras_monokan.tabular.losses import Loss
from keras_monokan.tabular.training.dataset import Dataset
from keras_monokan.tabular.training.encoded_rows import EncodedRows
from keras_monokan.tabular.training.folds import Partition, pair_ids
from keras_monokan.tabular.training.shrinkage import FOLDS, Residuals


def add_target_encoding(
    columns: Sequence[Column], data: Dataset, partition: Partition, loss: Loss
) -> tuple[list[Column], EncodedRows]:
    """The columns with their `effects`, and the rows with their out-of-fold effects.

    The residuals are those of a linear model of all other inputs.

    Args:
        columns: The preprocessor's columns.
        data: The training rows.
        partition: Their groups, each of which stays in one fold.
        loss: The loss, after `fit_intercept`.
    """
    columns, matrix, x = list(columns), data.matrix, EncodedRows(data.matrix)
    large = [k for k, column in enumerate(columns) if column.needs_target_encoding]
    if not large:
        return columns, x
    # A column with neither flags nor effects would get a flag for its first level.
    without_effects = [
        replace(column, effects=[[0.0]]) if k in large else column
        for k, column in enumerate(columns)
    ]
    all_residuals = Residuals.of_linear_model(without_effects, x, data.y, data.weights, loss)
    out_of_fold = {}
    for position in large:
        column = columns[position]
        first, num_levels = len(column.shares), len(column.levels) - len(column.shares)
        rows = np.flatnonzero(matrix[:, position] >= first)
        level, residuals = matrix[rows, position].astype(int) - first, all_residuals.take(rows)
        groups = partition.groups[rows]
        merged, merged_level = residuals.merged(pair_ids(groups, level), level)
        totals, prior = residuals.summed(level, num_levels), merged.prior(merged_level, num_levels)
        credibility = merged.credibility(merged_level, num_levels)
        if credibility is not None and not credibility.any():
            prior = prior + np.inf  # the network would magnify even the smallest effects
        effects = totals.newton_step(prior).astype("float32")
        columns[position] = replace(column, effects=effects.tolist())

        cells, cell = np.unique(level * FOLDS + groups % FOLDS, return_inverse=True)
        other_folds = totals.take(cells // FOLDS).minus(residuals.summed(cell, len(cells)))
        out_of_fold[position] = np.zeros((len(matrix), effects.shape[1]), "float32")
        out_of_fold[position][rows] = other_folds.newton_step(prior)[cell]
    if (
        not partition.can_validate.any()
    ):  # each level is one cell, so other folds know nothing of it
        return columns, x
    return columns, EncodedRows(matrix, out_of_fold)
