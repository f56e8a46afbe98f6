"""Chooses the rows that train each member, validate it, and estimate the dispersion."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from keras_monokan.tabular.features import Column
from keras_monokan.tabular.losses import Loss
from keras_monokan.tabular.training.dataset import Dataset, MemberRows
from keras_monokan.tabular.training.encoded_rows import EncodedRows
from keras_monokan.tabular.training.folds import ENOUGH, Partition, partition_rows
from keras_monokan.tabular.training.hyperparameters import Hyperparameters

MAX_VALIDATION_ROWS = 32_768  # or as many as one round trains on, if that is more
MIN_DESIGN_EFFECT = 1e-6


class Split(NamedTuple):
    """The roles of the rows in one fit.

    Attributes:
        training: The rows to train on.
        validation: The rows to track the loss on. Without early stopping they are training rows.
        validation_size: How many rows `validation` stands for.
        dispersion_rows: The rows to estimate the dispersion from.
        min_design_effect: The lower limit on the design effect, or None if it is known to be 1.
    """

    training: MemberRows
    validation: MemberRows
    validation_size: float
    dispersion_rows: MemberRows
    min_design_effect: float | None


def can_hold_out(data: Dataset, partition: Partition) -> bool:
    """Whether there are enough rows and groups for validation folds."""
    num_groups = len(np.unique(partition.groups[partition.can_validate]))
    return len(data.y) >= ENOUGH and num_groups >= (ENOUGH if data.groups is None else 2)


def split_rows(
    columns: Sequence[Column],
    x: EncodedRows,
    data: Dataset,
    partition: Partition,
    validation_data: Dataset | None,
    loss: Loss,
    parameters: Hyperparameters,
) -> Split:
    """Without `validation_data`, each member validates on a different fold of `data`.

    `x` holds the rows of `data` with their out-of-fold values.
    """

    def for_members(x: EncodedRows, data: Dataset, cells: np.ndarray) -> MemberRows:
        weights = np.repeat(data.weights[:, None], parameters.n_members, axis=1)
        return MemberRows(x, loss.targets(data.y).astype("float32")[:, None], weights, cells)

    training = for_members(x, data, partition.cells)
    validation, size = training, float(len(x))
    if validation_data is not None:
        other = validation_data
        cells = partition_rows(columns, other.matrix, other.y, other.weights).cells
        validation, size = for_members(EncodedRows(other.matrix), other, cells), len(other.y)
    elif parameters.early_stopping:
        held_out = partition.held_out(data.y, data.weights, parameters.n_members)
        validation = training._replace(weights=training.weights * held_out)
        size = min(float(validation.weights.sum()), size)
        training = training._replace(weights=training.weights * ~held_out)
    limit = max(MAX_VALIDATION_ROWS, parameters.batch_size * parameters.steps_per_round)
    validation = dispersion_rows = validation.subsample(loss, limit)

    if not np.ptp(data.weights):  # no row stands for more than one observation
        has_cells = partition.cells.max() + 1 < len(x)
        return Split(training, validation, size, dispersion_rows, 1.0 if has_cells else None)
    if validation_data is not None:  # its rows say nothing of what the training weights stand for
        dispersion_rows = training.subsample(loss, limit)
    return Split(training, validation, size, dispersion_rows, MIN_DESIGN_EFFECT)
