"""Reads sample weights."""

import numpy as np
from numpy.typing import ArrayLike

from keras_monokan.tabular.parsing.tables import as_vector


def read_weights(given: ArrayLike | None, rows: int, argument: str) -> np.ndarray:
    """One finite weight of 0 or more for each row. None gives every row a weight of 1."""
    weights = np.asarray(1.0 if given is None else as_vector(given, argument), dtype=float)
    if not weights.ndim:
        weights = np.full(rows, weights)
    check_length(weights, rows, argument)
    bad = weights[~(weights >= 0) | np.isinf(weights)]
    if len(bad):
        raise ValueError(f"`{argument}` must be finite and not negative. Received: {bad[0]}.")
    if not weights.any():
        raise ValueError(f"Every `{argument}` is zero. At least one weight must be above zero.")
    return weights


def check_length(values: ArrayLike, rows: int, argument: str) -> None:
    if np.shape(values) != (rows,):
        raise ValueError(
            f"`{argument}` has shape {np.shape(values)}, but `X` has {rows} rows. "
            "Give one value per row."
        )


def as_counts(weights: np.ndarray) -> np.ndarray:
    """How many rows each row stands for. Whole numbers are counts, and others only relative."""
    if (weights == weights.round()).all() and weights.sum() < 2**53:
        return weights
    relative = weights / weights.max()
    return relative / relative[relative > 0].mean()
