"""Chooses the rows that train each member, validate it, and estimate the dispersion."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from keras_monokan.shapes.arguments import Bounds
from keras_monokan.tabular.features import Column
from keras_monokan.tabular.losses import Loss
from keras_monokan.tabular.training.dataset import Dataset, MemberRows
from keras_monokan.tabular.training.encoded_rows import EncodedRows
from keras_monokan.tabular.training.folds import ENOUGH, Partition, partition_rows
from keras_monokan.tabular.training.hyperparameters import Hyperparameters

MAX_VALIDATION_ROWS = 32_768  # or a third of those that one round trains on, if that is more
MIN_DESIGN_EFFECT = 1e-6


class Split(NamedTuple):
    """The roles of the rows in one fit.

    Attributes:
        training: The rows to train on.
        validation: The rows to track the loss on.
        validation_size: How many rows `validation` stands for.
        dispersion_rows: The rows to estimate the dispersion from.
        design_effect: The limits on the design effect, which are equal where it is known.
        holds_out: Whether the loss is tracked on held-out rows to choose among models. If not,
            the training loss only shows when training has converged.
    """

    training: MemberRows
    validation: MemberRows
    validation_size: float
    dispersion_rows: MemberRows
    design_effect: Bounds
    holds_out: bool


def _can_hold_out(data: Dataset, partition: Partition) -> bool:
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

    holds_out = parameters.early_stopping and (
        validation_data is not None or _can_hold_out(data, partition)
    )
    training = for_members(x, data, partition.cells)
    validation, size = training, float(len(x))
    if validation_data is not None:
        other = validation_data
        cells = partition_rows(columns, other.matrix, other.y, other.weights).cells
        validation, size = for_members(EncodedRows(other.matrix), other, cells), len(other.y)
    elif holds_out:
        held_out = partition.held_out(data.y, data.weights, parameters.n_members)
        validation = training._replace(weights=training.weights * held_out)
        size = min(float(validation.weights.sum()), size)
        training = training._replace(weights=training.weights * ~held_out)
    limit = max(MAX_VALIDATION_ROWS, parameters.batch_size * parameters.steps_per_round // 3)
    validation = dispersion_rows = validation.subsample(loss, limit)

    limits = MIN_DESIGN_EFFECT, np.inf
    if not np.ptp(data.weights):  # no row stands for more than one observation
        limits = 1.0, np.inf if partition.cells.max() + 1 < len(x) else 1.0
    elif partition.has_counts or not partition.can_validate.any():
        limits = (unit := _common_unit(data.weights)), unit
    if np.ptp(data.weights) and validation_data is not None:
        # Those rows say nothing of what the training weights stand for.
        dispersion_rows = training.subsample(loss, limit)
    return Split(training, validation, size, dispersion_rows, limits, holds_out)


def _common_unit(weights: np.ndarray) -> float:
    """The largest number of which all weights are whole multiples: the weight of one observation.

    It follows from the weights' ratios alone. It is the design effect of a table of counts. An
    estimate from held-out cells would take every misfit for noise. Without such a unit, the cells
    count as exact.
    """
    smallest, parts = weights.min(), 1
    for weight in np.unique(weights):
        parts = math.lcm(parts, Fraction(weight / smallest).limit_denominator().denominator)
        if smallest / parts < MIN_DESIGN_EFFECT:
            return MIN_DESIGN_EFFECT
    return float(smallest / parts)
