"""Gives each rarer level of a large category a number: its effect, shrunk by its credibility."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from keras_monokan.tabular.features import Column
from keras_monokan.tabular.features.encoder import ColumnEncoder
from keras_monokan.tabular.losses import Loss
from keras_monokan.tabular.training.shrinkage import FOLDS, Residuals


class HeldOut(NamedTuple):
    """What to train on. A row's code leads to an effect from other folds' rows alone.

    With its own target in the effect, a network would learn to trust rare levels too much.
    """

    columns: list[Column]
    matrix: np.ndarray


def with_effects(
    columns: Sequence[Column], matrix: np.ndarray, y: np.ndarray, weights: np.ndarray, loss: Loss
) -> tuple[list[Column], HeldOut]:
    """The columns with their effects, against a linear model of all else.

    Args:
        columns: As `learn_columns` gives them.
        matrix: The training rows, shuffled.
        y: Their targets, in their own units.
        weights: One per row. Only their ratios matter.
        loss: After `fit_intercept`.
    """
    final, training = list(columns), list(columns)
    large = [k for k, c in enumerate(columns) if _has_rarer_levels(c)]
    if not large:
        return final, HeldOut(training, matrix)
    # A column with neither flags nor effects would get a flag for its first level.
    blank = [replace(c, effects=[[0.0]]) if k in large else c for k, c in enumerate(columns)]
    encoder = ColumnEncoder(blank, dtype="float32", name="columns")
    residuals = Residuals.of_lines(encoder, matrix, y, weights, loss)
    matrix = matrix.copy()
    for position in large:
        column = columns[position]
        first, count = len(column.shares), len(column.levels) - len(column.shares)
        chosen = np.flatnonzero(matrix[:, position] >= first)
        level = matrix[chosen, position].astype(int) - first
        own = residuals.take(chosen)
        (pulls, masses), prior = own.summed(level, count), own.prior_mass(level, count)
        effects = pulls / (masses + prior)
        cells, cell = np.unique(level * FOLDS + chosen % FOLDS, return_inverse=True)
        in_fold = own.summed(cell, len(cells))
        other_pulls = pulls[cells // FOLDS] - in_fold.pull
        other_masses = masses[cells // FOLDS] - in_fold.mass
        held_out = other_pulls / (other_masses + prior)
        final[position] = replace(column, effects=_rounded(effects))
        training[position] = replace(column, effects=_rounded(np.vstack([effects, held_out])))
        matrix[chosen, position] = len(column.levels) + cell
    return final, HeldOut(training, matrix)


def _has_rarer_levels(column: Column) -> bool:
    return not column.reader.is_ordered and len(column.levels) > len(column.shares)


def _rounded(effects: np.ndarray) -> list[list[float]]:
    return effects.astype("float32").tolist()
