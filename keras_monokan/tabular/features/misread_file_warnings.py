"""Signs that a training table holds more than its data, or was read with the wrong options."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from keras_monokan._utils.user_warnings import count_rows
from keras_monokan.tabular.features.kinds import Column
from keras_monokan.tabular.parsing import cells
from keras_monokan.tabular.parsing.numbers import shows_decimal_comma

_UNNAMED = re.compile(r"unnamed: \d+(\.\d+)?|")
_COUNTER_NAME = re.compile(r"index|idx|id|level_0|#|row([ _]?(id|no|number))?|__index_level_0__")
_TOTAL = re.compile(r"(grand |sub-? ?)?totals?:?|sum:?")


def layout_notes(table: pd.DataFrame, columns: Sequence[Column] = ()) -> list[str]:
    """A sentence for each sign. Sums are checked only if the learned `columns` are given."""
    indexes = [k for k in range(table.shape[1]) if _is_saved_index(table.iloc[:, k])]
    data = [table.iloc[:, k] for k in range(table.shape[1]) if k not in indexes]
    blank, shares = _blank_rows(data, len(table))
    notes = _wrong_separator(table) or _title_as_header(table) or _shifted(table)
    notes += [
        f"Column {table.columns[k]!r} looks like a saved index: it numbers the "
        f"{count_rows(len(table))}. Drop it, or read the file with index_col={k}."
        for k in indexes
    ]
    # Values that are missing here and there can leave a row blank by chance.
    by_chance = len(table) * float(np.prod(shares))
    if len(data) > 1 and not blank.all() and blank.sum() > by_chance + 4 * np.sqrt(by_chance):
        notes.append(
            f"The table is blank in every column, from {data[0].name!r} to {data[-1].name!r}, in "
            f"{count_rows(int(blank.sum()))}, first at position {blank.argmax()}. Drop such rows."
        )
    notes += _repeated_header(table) or _units_row(table, columns)
    filled = np.flatnonzero(~blank)
    if len(filled) > 3:
        notes += _totals(table, columns, filled[-1]) or _totals(table, columns, filled[0])
    return notes


def thousands_notes(columns: Sequence[Column], given: Sequence[pd.Series]) -> list[str]:
    """Beside a column with decimal commas, 4.321 is likely 4321 that pandas read as a decimal."""
    pairs = [pair for pair in zip(columns, given, strict=True) if pair[0].kind == "number"]
    with_comma = [column.name for column, values in pairs if shows_decimal_comma(values)]
    notes = []
    for column, values in pairs if with_comma else ():
        if column.name in with_comma or column.decimal or column.symbol:
            continue
        numbers = column.reader.numbers(column, values)
        numbers = abs(numbers[~np.isnan(numbers)])
        fractional = numbers[numbers % 1 != 0]
        if not len(fractional) or fractional.min() < 1 or numbers.max() >= 1000:
            continue
        if (fractional.round(3) == fractional).all() and (fractional.round(2) != fractional).any():
            notes.append(
                f"Column {column.name!r} has numbers such as {fractional[0]:.3f} in "
                f"{count_rows(len(fractional))}, while {with_comma[0]!r} has decimal commas. They "
                'count as decimals. If they are thousands, read the file with decimal="," and '
                'thousands=".".'
            )
    return notes


def _is_saved_index(values: pd.Series) -> bool:
    name = cells.fold_case(str(values.name))
    unnamed = _UNNAMED.fullmatch(name)
    if not (unnamed or _COUNTER_NAME.fullmatch(name)):
        return False
    numbers = np.sort(pd.to_numeric(values.dropna().astype(str), errors="coerce").to_numpy(float))
    steps = np.diff(numbers)
    if len(numbers) < 3 or not (numbers % 1 == 0).all():
        return False
    if name.startswith("unnamed: 0"):  # of a table that may have been filtered or stacked
        return True
    return bool(numbers[0] in (0, 1) and (steps == 1).all())


def _rows_where(values: pd.Series, words: set[str]) -> np.ndarray:
    """Which rows hold one of `words` as text, in any case."""
    if values.dtype.kind not in "OU":
        return np.zeros(len(values), bool)
    rows, distinct = cells.distinct(values)
    hits = [isinstance(value, str) and cells.fold_case(value) in words for value in distinct]
    return np.array([*hits, False])[rows]


def _blank_rows(data: list[pd.Series], rows: int) -> tuple[np.ndarray, list[float]]:
    """Which rows are blank throughout, and each column's share of blanks in the other rows."""
    blank, counts = np.ones(rows, bool), []
    for values in data:
        is_blank = values.isna().to_numpy() | _rows_where(values, {""})
        blank &= is_blank
        counts.append(is_blank.sum())
        if not blank.any():
            break
    return blank, [(count - blank.sum()) / max(rows - blank.sum(), 1) for count in counts]


def _wrong_separator(table: pd.DataFrame) -> list[str]:
    name = table.columns[0]
    if table.shape[1] > 1 or not isinstance(name, str):
        return []
    # With decimal commas, pandas splits there, and puts all but the last piece in the index.
    lines = [f"{index} {value}" for index, value in table.iloc[:20, 0].items()]
    for separator in ";\t|,":
        if separator in name and all(separator in line for line in lines):
            return [
                f"The table has the one column {name!r}, with {separator!r} inside its "
                f"{count_rows(len(table))}. Read the file with sep={separator!r}."
            ]
    return []


def _title_as_header(table: pd.DataFrame) -> list[str]:
    """pandas calls the title's empty cells "Unnamed", or makes an index of the columns before."""
    names = [cells.fold_case(str(name)) for name in table.columns]
    top = table.iloc[:5]
    if len(names) == 1:
        has_title = isinstance(table.index, pd.MultiIndex) and not any(table.index.names)
        top = pd.DataFrame([[*k, v] for k, v in top.iloc[:, 0].items()]) if has_title else top
    else:
        has_title = all(name.startswith("unnamed: ") for name in names[1:])
    if not has_title:
        return []
    for row in top.itertuples(index=False):
        if all(isinstance(value, str) for value in row):
            return [
                f"Column {table.columns[0]!r} looks named after a title line, with the real "
                f"header, {row[0]!r} and so on, in 1 row of the data. Read the file with "
                "skiprows= set to the number of lines above the header."
            ]
    return []


def _shifted(table: pd.DataFrame) -> list[str]:
    """Where rows end in a separator and the header does not, pandas indexes by the first column."""
    index = table.index
    is_data = index.name is None and index.inferred_type in ("string", "floating")
    if not is_data or table.iloc[:, -1].notna().any():
        return []
    return [
        f"Column {table.columns[-1]!r} is empty in all {count_rows(len(table))}, and the index "
        f"holds values such as {index.tolist()[0]!r}. If the columns are shifted by one, read the "
        "file with index_col=False."
    ]


def _repeated_header(table: pd.DataFrame) -> list[str]:
    if any(dtype.kind not in "OU" for dtype in table.dtypes) or table.shape[1] < 2:
        return []  # a header among the rows turns every column into text
    repeated = np.ones(len(table), bool)
    for position, name in enumerate(table.columns):
        repeated &= _rows_where(table.iloc[:, position], {cells.fold_case(str(name))})
        if not repeated.any():
            return []
    return [
        f"Column {table.columns[0]!r} and the others hold their is_blank names in "
        f"{count_rows(int(repeated.sum()))}, first at position {repeated.argmax()}. That looks "
        "like a repeated header. Drop such rows."
    ]


def _units_row(table: pd.DataFrame, columns: Sequence[Column]) -> list[str]:
    """A first row without a number or a date, in columns that are otherwise complete."""
    measured = [k for k, column in enumerate(columns) if not column.is_text]
    if len(measured) < 2 or len(table) < 10 or table.iloc[0].isna().all():
        return []
    if not all(pd.isna(v) or cells.is_placeholder(v) for v in table.iloc[0, measured]):
        return []
    complete = [
        columns[k].name
        for k in measured
        if not np.isnan(columns[k].reader.numbers(columns[k], table.iloc[1:, k])).any()
    ]
    if len(complete) < 2:
        return []
    return [
        f"Columns {complete[0]!r} and {complete[1]!r} are blank in 1 row alone, the first, which "
        "has no number or date. If it holds units or is part of the header, drop it."
    ]


def _totals(table: pd.DataFrame, columns: Sequence[Column], row: int) -> list[str]:
    start = f"1 row, at position {row}, looks like totals:"
    for position, value in enumerate(table.iloc[row]):
        is_total = isinstance(value, str) and _TOTAL.fullmatch(cells.fold_case(value))
        if is_total and _rows_where(table.iloc[:, position], {cells.fold_case(value)}).sum() == 1:
            return [f"{start} column {table.columns[position]!r} says {value!r}. Drop it."]
    sums = [
        column.name
        for position, column in enumerate(columns)
        if column.kind == "number" and _is_sum(column, table.iloc[:, position], row)
    ]
    # In a few rows, one column can add up by chance.
    if len(sums) > 1 or (sums and len(table) >= 10):
        return [f"{start} in column {sums[0]!r} it is the sum of the other rows. Drop it."]
    return []


def _is_sum(column: Column, values: pd.Series, row: int) -> bool:
    total = column.reader.numbers(column, values.iloc[[row]])[0]
    if total not in column.span:  # which saves reading the rest
        return False
    others = np.nan_to_num(np.delete(column.reader.numbers(column, values), row))
    stands_out = abs(total) > 2 * abs(others).max()
    return bool(stands_out and np.isclose(total, others.sum(), rtol=1e-3, atol=0))
