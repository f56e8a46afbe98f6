"""Reads a whole table, column by column."""

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from numbers import Integral

import numpy as np
import pandas as pd

from keras_monokan._utils.optional import require
from keras_monokan.shapes.arguments import hint
from keras_monokan.tabular.features.kinds import LARGEST, Column, kind_of
from keras_monokan.tabular.features.table_checks import layout_notes, thousands_notes
from keras_monokan.tabular.parsing.cells import fold, tidy
from keras_monokan.types import Table


def as_table(X: Table, owner: str) -> tuple[pd.DataFrame, bool]:
    """`X` as a DataFrame, and whether its columns came with names."""
    if not isinstance(X, pd.DataFrame) and hasattr(X, "to_pandas"):  # Polars or Arrow
        X = X.to_pandas()
    if isinstance(X, pd.DataFrame):
        if 0 in X.shape:
            raise ValueError(f"`X` has shape {X.shape}. It needs at least one row and one column.")
        return X, True
    if isinstance(X, list):  # NumPy would turn the numbers of a mixed row into text
        X = np.array(X, dtype=object)
    check_array = require("sklearn.utils", "sklearn").check_array
    return pd.DataFrame(check_array(X, dtype=None, ensure_all_finite=False, estimator=owner)), False


def read_matrix(
    X: Table, columns: Sequence[Column], by_name: bool, owner: str, notes: list[str]
) -> np.ndarray:
    """`encode` for anything that `predict` takes. `by_name` says whether training had names."""
    table, named = as_table(X, owner)
    if not (named and by_name) and table.shape[1] != len(columns):
        raise ValueError(
            f"X has {table.shape[1]} features, but {owner} is expecting {len(columns)} features "
            "as input."
        )
    return encode(columns, table, named and by_name, notes)


def plain_name(name: Hashable) -> str | int:
    """A column's name in a type that JSON keeps."""
    return int(name) if isinstance(name, Integral) else str(name)


def find_column(key: Hashable, names: Sequence[str | int]) -> str | int | None:
    """The name that `key` spells, in any case, spacing or Unicode form. None unless one alone fits.

    An exact match wins. A key that is not text may be a position, so it matches only itself.
    """
    key = plain_name(key)
    if key in names:
        return key
    if isinstance(key, str):
        for spell in (tidy, fold, _without_spaces):
            fitting = [name for name in names if spell(str(name)) == spell(key)]
            if fitting:
                return fitting[0] if len(fitting) == 1 else None
    return None


def learn_columns(table: pd.DataFrame, counts: np.ndarray, notes: list[str]) -> list[Column]:
    """`counts` says how many rows each stands for. What looks amiss is added to `notes`."""
    names = _names(table)
    _refuse_duplicates(names, names)
    learned = []
    for index, name in enumerate(names):
        values = table.iloc[:, index].rename(name)
        try:
            column = kind_of(values).learn(values, name, counts)
        except ValueError as error:  # a stray row is often the cause
            raise ValueError("\n".join([str(error), *layout_notes(table)])) from None
        learned.append(column)
        notes += column.reader.fit_warnings(column, values)
    notes += layout_notes(table, learned)
    notes += thousands_notes(learned, [values for _, values in table.items()])
    return learned


def encode(
    columns: Sequence[Column], table: pd.DataFrame, by_name: bool, notes: list[str]
) -> np.ndarray:
    """(rows, columns) in float32. What it has to assume is added to `notes`.

    `by_name` finds columns in any order, and skips extra ones.
    """
    positions: Sequence[int] = range(len(columns))
    if by_name:
        positions = _positions(columns, _names(table))
    matrix = np.empty((len(table), len(columns)), "float32")
    chosen = [table.iloc[:, k].rename(c.name) for c, k in zip(columns, positions, strict=True)]
    for index, (column, given) in enumerate(zip(columns, chosen, strict=True)):
        values = column.encode(given)
        notes += column.reader.transform_warnings(column, given, values)
        huge = values[abs(values) > 1e3 * LARGEST]
        if len(huge):
            raise ValueError(f"Column {column.name!r} holds {huge[0]:g}, too large for float32.")
        matrix[:, index] = values
    notes += thousands_notes(columns, chosen)
    return matrix


def decode(columns: Sequence[Column], matrix: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(
        {c.name: c.decode(codes) for c, codes in zip(columns, matrix.T, strict=True)}
    )


def _positions(columns: Sequence[Column], names: list[str | int]) -> list[int]:
    """Where each training column is among `names`. A respelling counts if it fits one alone."""
    wanted = [column.name for column in columns]
    _refuse_duplicates(names, wanted)
    trained = set(wanted)
    where = {name: index for index, name in enumerate(names) if name in trained}
    for spell in (tidy, fold, _without_spaces):
        if len(where) == len(wanted):
            break
        uses = Counter(spell(str(name)) for name in wanted)
        missing = {spell(str(name)): name for name in wanted if name not in where}
        taken = set(where.values())
        for index, given in enumerate(names):
            key = spell(str(given))
            if index in taken or key not in missing or uses[key] > 1:
                continue
            name = missing[key]
            if name in where:
                raise ValueError(
                    f"Column {name!r} of the training table could be {names[where[name]]!r} or "
                    f"{given!r} here. Drop one, or rename it to {name!r}."
                )
            where[name] = index
    for name, column in zip(wanted, columns, strict=True):
        if name not in where:
            filler = "1 for a rate" if column.kind == "exposure" else "NaN where it is unknown"
            taken = set(where.values())
            extra = [other for index, other in enumerate(names) if index not in taken]
            raise ValueError(
                f"Column {name!r} was in the training table, but is missing here. "
                + (hint(name, extra) if extra else f"Add it, with {filler}.")
            )
    return [where[name] for name in wanted]


def _without_spaces(name: str) -> str:
    """Underscores count as spaces. One between digits stays, so "x1_2" is not "x12"."""
    return re.sub(r"(?<!\d) | (?!\d)", "", fold(name.replace("_", " ")))


def _names(table: pd.DataFrame) -> list[str | int]:
    return [plain_name(name) for name in table.columns]


def _refuse_duplicates(names: list[str | int], used: list[str | int]) -> None:
    index = pd.Index(names, dtype=object)
    for name in index[index.duplicated()]:
        if name in used:
            raise ValueError(
                f"Column {name!r} appears more than once. Drop or rename the duplicate."
            )
