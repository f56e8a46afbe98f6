"""Reads sample weights and groups."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from keras_monokan.tabular.parsing.tables import as_vector


def read_weights(given: ArrayLike | None, rows: int, argument: str) -> np.ndarray:
    """One finite weight of 0 or more for each row. None gives every row a weight of 1."""
    try:
        weights = np.asarray(1.0 if given is None else as_vector(given, argument), dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"`{argument}` must hold one number for each row: {error}") from None
    if not weights.ndim:
        weights = np.full(rows, weights)
    check_length(weights, rows, argument)
    bad = weights[~(weights >= 0) | np.isinf(weights)]
    if len(bad):
        raise ValueError(f"`{argument}` must be finite and not negative. Received: {bad[0]}.")
    if not weights.any():
        raise ValueError(f"Every `{argument}` is zero. At least one weight must be above zero.")
    return weights


def normalised(weights: np.ndarray) -> np.ndarray:
    """Weights above zero, scaled to a mean of 1. Equal weights become exactly 1."""
    relative = np.maximum(weights / weights.max(), 1e-100)
    return relative / relative.mean()


def read_groups(given: ArrayLike | None, rows: int) -> np.ndarray | None:
    """The number of each row's group, from labels of any type."""
    if given is None:
        return None
    labels = np.asarray(as_vector(given, "groups"), dtype=object)
    if not labels.ndim:
        raise ValueError(
            f'`groups` takes one label for each row, such as X["customer"]. Received: {given!r}.'
        )
    check_length(labels, rows, "groups")
    groups = pd.factorize(labels)[0]
    if (groups < 0).any():
        raise ValueError(
            f"`groups` is missing in row {groups.argmin()}. Give such a row a label of its own."
        )
    if not groups.any():
        raise ValueError(
            f"`groups` is {labels[0]!r} in every row, so no group can be held out. Give two or "
            "more groups, or leave `groups` out."
        )
    return groups


def check_length(values: ArrayLike, rows: int, argument: str) -> None:
    if np.shape(values) != (rows,):
        raise ValueError(
            f"`{argument}` has shape {np.shape(values)}, but `X` has {rows} rows. "
            "Give one value per row."
        )
