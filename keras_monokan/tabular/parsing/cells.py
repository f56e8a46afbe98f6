"""Basics for reading cells: normalised text, words for missing, and a column's distinct values."""

import re
import unicodedata

import numpy as np
import pandas as pd
from pandas.api import types

# Words that mean "missing" wherever they stand.
BLANKS = frozenset(
    {"", "?", "n/a", "#n/a", "n.a.", "<na>", "nan", "nat", "null", "\\n", "missing", "(blank)"}
)
# These mean it among numbers or dates, but can be categories: "NA" is Namibia.
PLACEHOLDERS = BLANKS | {"-", "--", "---", ".", "..", "...", "na", "none", "unknown"}
# Zero-width characters, direction marks, soft hyphens, and a BOM read as UTF-8 or as Latin-1.
_INVISIBLE = re.compile("[\u00ad\u200b-\u200f\u202a-\u202e\u2060\ufeff]|^ï»¿")
_PLAIN_PUNCTUATION = str.maketrans("‘’“”‐–—−", "''\"\"----")
_SAMPLE = 2000


def normalise(text: str) -> str:
    """Text in one Unicode form, with plain quotes and dashes, and no spare spaces."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", _INVISIBLE.sub("", text)).translate(_PLAIN_PUNCTUATION)
    return " ".join(text.split())


def fold_case(text: str) -> str:
    """Normalised text without case."""
    return normalise(text).casefold()


def is_categorical(column: pd.Series) -> bool:
    """Whether the column was declared as categories, in pandas or in Arrow."""
    dtype = column.dtype
    return isinstance(dtype, pd.CategoricalDtype) or str(dtype).startswith("dictionary")


def is_ordered(column: pd.Series) -> bool:
    return bool(getattr(column.dtype, "pyarrow_dtype", column.dtype).ordered)


def is_untyped(column: pd.Series) -> bool:
    """Whether the dtype is text or object, so that only the values say what the column holds."""
    declared = is_categorical(column) or isinstance(column.dtype, pd.PeriodDtype)
    return not declared and column.dtype.kind not in "biufcMm"


def require_scalars(column: pd.Series) -> None:
    """Refuse a column with a list or a dict in a cell."""
    if not is_untyped(column) or types.infer_dtype(column) == "string":
        return
    for value in column.to_numpy(object):
        if not types.is_scalar(value):
            raise TypeError(
                f"Column {column.name!r} holds {value!r}. Each argument must be a string, a date "
                "or a number."
            )


def distinct(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Each row's position among the distinct values, or -1 if it is missing, and those values."""
    try:
        rows, values = pd.factorize(column)
    except (TypeError, NotImplementedError):  # a list in a cell, or a dtype that Arrow cannot hash
        require_scalars(column)
        rows, values = pd.factorize(column.astype(object))
    values = np.asarray(values.astype(object), dtype=object)
    if column.dtype == object and types.infer_dtype(column).startswith("mixed"):
        # pandas takes True for 1, and keeps whichever comes first. As labels they differ.
        is_bool = np.array([isinstance(cell, bool | np.bool_) for cell in column.to_numpy()], bool)
        if is_bool.any():
            rows, values = distinct(column.mask(is_bool, None))
            rows[is_bool], flags = pd.factorize(column[is_bool])
            rows[is_bool] += len(values)
            values = np.append(values, np.asarray(flags, dtype=object))
    return rows, values


def is_placeholder(value: object) -> bool:
    """Whether it is text that means "missing" among numbers or dates."""
    return isinstance(value, str) and fold_case(value) in PLACEHOLDERS


def is_blank(column: pd.Series) -> np.ndarray:
    """Which rows are missing, or hold a placeholder."""
    rows, values = distinct(column)
    return np.array([*map(is_placeholder, values), True])[rows]


def sample(column: pd.Series) -> list[object]:
    """Values from all over an untyped column that are not missing: enough to tell its kind."""
    if not is_untyped(column):
        return []
    present = column.dropna()
    for step in (len(present) // _SAMPLE + 1, 1):  # all rows, if the first try finds no value
        values = [value for value in present.iloc[::step].tolist() if not is_placeholder(value)]
        if values:
            break
    return values
