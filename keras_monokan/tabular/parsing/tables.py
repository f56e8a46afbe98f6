"""Converts what a user passes as a table into a pandas DataFrame."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from keras_monokan._utils.optional import require
from keras_monokan.types import Table


class InputTable(NamedTuple):
    """A user's table, and whether its columns came with names."""

    frame: pd.DataFrame
    has_names: bool


def try_table(X: object) -> InputTable | None:
    """`X` as a table, or None if it is something else, such as a tensor or a data set."""
    if isinstance(X, InputTable):
        return X
    if not isinstance(X, pd.DataFrame) and hasattr(X, "to_pandas"):  # Polars or Arrow
        X = X.to_pandas()
    if isinstance(X, pd.DataFrame):
        return InputTable(X, True)
    if isinstance(X, list):  # NumPy would turn the numbers of a mixed row into text
        X = np.array(X, dtype=object)
    if isinstance(X, np.ndarray) and X.ndim == 2:
        return InputTable(pd.DataFrame(X), False)
    return None


def as_table(X: Table, owner: str) -> InputTable:
    """`X` as a table with at least one row and one column. Errors name `owner`."""
    table = try_table(X)
    if table is not None and 0 not in table.frame.shape:
        return table
    if table is not None and table.has_names:
        shape = table.frame.shape
        raise ValueError(f"`X` has shape {shape}. It needs at least one row and one column.")
    # scikit-learn converts other array-likes, and has the errors that its users know for the rest.
    check_array = require("sklearn.utils", "sklearn").check_array
    array = check_array(X, dtype=None, ensure_all_finite=False, estimator=owner)
    return InputTable(pd.DataFrame(array), False)
