"""Converts a user's table, targets or weights to pandas, keeping their names and orders."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np
import pandas as pd

from keras_monokan._utils.optional import require
from keras_monokan.tabular.parsing.cells import is_categorical
from keras_monokan.tabular.parsing.column_names import find_column, plain_names
from keras_monokan.types import Table


class InputTable(NamedTuple):
    """A user's table.

    Attributes:
        frame: Its columns.
        has_names: Whether they came with names.
        has_order: Whether their order means anything. That of a dict's keys does not.
    """

    frame: pd.DataFrame
    has_names: bool
    has_order: bool = True


def try_table(X: object) -> InputTable | None:
    """`X` as a table, or None if it is something else, such as a tensor or a data set."""
    if isinstance(X, InputTable):
        return X
    X = _to_pandas(X)
    if isinstance(X, pd.DataFrame):
        return InputTable(X, True)
    if isinstance(X, Mapping) and not hasattr(X, "shape"):  # a sparse matrix can be a dict too
        return InputTable(_from_dict(X), True, False)
    if isinstance(X, np.ndarray) and X.dtype.names:
        return InputTable(pd.DataFrame(X.ravel()), True)
    if isinstance(X, list | tuple):
        if X and _as_record(X[0]) is not None:
            return InputTable(_from_records(X), True, not isinstance(X[0], Mapping))
        X = np.array(X, dtype=object)  # NumPy would turn the numbers of a mixed row into text
        X = X if len(X) else X.reshape(0, 0)
    if isinstance(X, np.ndarray) and X.ndim == 2:
        return InputTable(pd.DataFrame(X), False)
    return None


def as_table(X: Table | InputTable, owner: str, allow_empty: bool = False) -> InputTable:
    """`X` as a table with at least one row and one column. Errors name `owner`."""
    table = try_table(X)
    if table is not None:
        if 0 not in table.frame.shape or (allow_empty and not len(table.frame)):
            return table
        if table.has_names:
            shape = table.frame.shape
            raise ValueError(f"`X` has shape {shape}. It needs at least one row and one column.")
    # scikit-learn converts other array-likes, and has the errors that its users know for the rest.
    check_array = require("sklearn.utils", "sklearn").check_array
    array = check_array(X, dtype=None, ensure_all_finite=False, estimator=owner)
    return InputTable(pd.DataFrame(array), False)


def as_vector(values: Any, argument: str) -> Any:
    """A Series, if `values` is a column from any library or a named table of one column.

    Anything else, such as an array or a list of numbers, is left as it is.
    """
    values = _to_pandas(values)
    if np.ma.is_masked(values) and values.size == len(values):
        return pd.Series(values.ravel())  # in which a masked value is missing
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        values = pd.Series(values)
    table = try_table(values)
    if table is not None and table.has_names:
        if table.frame.shape[1] != 1:
            raise ValueError(
                f"`{argument}` has the columns {list(table.frame.columns)[:10]}. Give one column."
            )
        values = table.frame.iloc[:, 0]
    if (
        isinstance(values, pd.Series)
        and isinstance(values.dtype, pd.ArrowDtype)
        and is_categorical(values)
    ):
        return values.array.__arrow_array__().to_pandas().rename(values.name)
    return values


def _to_pandas(data: Any) -> Any:
    """A frame or a column from another library in pandas. Anything else is left as it is."""
    if isinstance(data, pd.DataFrame | pd.Series | np.ndarray | list | tuple | Mapping):
        return data
    if hasattr(data, "__dask_graph__"):
        return data.compute()
    wrapped = nw.from_native(data, pass_through=True, allow_series=True)
    if isinstance(wrapped, nw.LazyFrame):
        wrapped = wrapped.collect()
    if isinstance(wrapped, nw.Series):
        return _column_to_pandas(wrapped)
    if not isinstance(wrapped, nw.DataFrame):
        return data.to_pandas() if hasattr(data, "to_pandas") else data
    if wrapped.implementation.is_polars():
        return pd.DataFrame(
            {column.name: _column_to_pandas(column) for column in wrapped.iter_columns()}
        )
    frame = wrapped.to_pandas()  # which restores the index of an Arrow table that came from pandas
    for name, dtype in wrapped.schema.items():
        if dtype.is_integer() and name in frame and frame[name].dtype.kind == "f":
            frame[name] = _column_to_pandas(wrapped[name]).array
    return frame


def _column_to_pandas(column: nw.Series) -> pd.Series:
    """Integers stay exact beside nulls, and a Polars column needs no PyArrow."""
    dtype = column.dtype
    if dtype.is_integer() and column.null_count():
        values = pd.array(column.to_list(), "UInt64" if dtype == nw.UInt64 else "Int64")
    elif not column.implementation.is_polars():
        native = column.to_native()  # Narwhals would drop an Arrow dictionary's order
        return native.to_pandas() if hasattr(native, "to_pandas") else column.to_pandas()
    elif isinstance(dtype, nw.Enum):
        values = pd.Categorical(column.to_list(), dtype.categories, ordered=True)
    elif dtype == nw.Categorical:
        values = pd.Categorical(column.to_list())
    else:
        values = column.to_list() if dtype.is_nested() else column.to_numpy()
    return pd.Series(values, name=column.name)


def _from_dict(columns: Mapping[Hashable, Any]) -> pd.DataFrame:
    """A dict of columns, or a dict of single values, which is one row."""
    converted = {name: _to_pandas(values) for name, values in columns.items()}
    if not any(map(pd.api.types.is_list_like, converted.values())):
        return _from_records([converted])
    for name, values in converted.items():
        if isinstance(values, list | tuple):  # as floats, long integers would lose their digits
            converted[name] = pd.Series(values, dtype=object).to_numpy()
    try:
        return pd.DataFrame(converted)
    except ValueError as error:
        raise ValueError(
            f"The dict is not a table: {error}. Give each column one value for each row."
        ) from None


def _as_record(row: Any) -> Mapping[Hashable, Any] | None:
    """A row's values by name, or None if it has no names."""
    if isinstance(row, pd.Series) and row.index.equals(pd.RangeIndex(len(row))):
        return None
    if hasattr(row, "keys"):
        return dict(row)
    if dataclasses.is_dataclass(row):
        return {field.name: getattr(row, field.name) for field in dataclasses.fields(row)}
    names = row.dtype.names if isinstance(row, np.void) else getattr(row, "_fields", None)
    # A named tuple replaces a name such as "net income" by "_1", so only its order is left.
    if not names or any(name[0] == "_" and name[1:].isdigit() for name in names):
        return None
    return dict(zip(names, row, strict=True))


def _from_records(rows: Sequence[Any]) -> pd.DataFrame:
    """A name that a record lacks is missing there, unless the record spells it in another way."""
    records = []
    for number, row in enumerate(rows):
        record = _as_record(row)
        if record is None:
            raise ValueError(
                f"Row 0 has names for its values, but row {number} has none. Give all rows names."
            )
        records.append(record)
    frame = pd.DataFrame(records, dtype=object)
    for keys in {tuple(record) for record in records if len(record) < frame.shape[1]}:
        for name in frame.columns.difference(keys, sort=False):
            if (spelling := find_column(name, plain_names(keys))) is not None:
                raise ValueError(
                    f"Some rows have the name {name!r}, and others have {spelling!r}. Spell it one "
                    "way."
                )
    return frame
