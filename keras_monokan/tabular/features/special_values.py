"""Recognises a column's special values exactly, and gives each a float32 code of its own.

The model reads float32, in which 999999998 and 999999999 are the same number. So values are
compared with the special ones before they are rounded. Each special value then gets a reserved
code, and an ordinary value that would round to a reserved code takes the next free one above it.
"""

import decimal
from collections.abc import Sequence
from contextlib import suppress
from numbers import Integral

import numpy as np
import pandas as pd

LARGEST_CODE = 1e35
SMALLEST_STEP = np.float32(1e-30)  # since some runtimes flush subnormal numbers to zero


def as_given(cell: object, number: float) -> float:
    """An integer if `cell` is one or spells one, and otherwise the `number` that it was read as."""
    if isinstance(cell, Integral | decimal.Decimal | str):
        with suppress(ValueError):
            if float(int(cell)) == number:
                return int(cell)
    return number


def reserve_codes(special: Sequence[float], origin: float) -> list[float]:
    """A different float32 for each of the sorted special values, as near to it as possible."""
    codes: list[float] = []
    for value in special:
        nearest = np.float32(np.clip(float(value) - origin, -LARGEST_CODE, LARGEST_CODE))
        codes.append(next_free_code(float(nearest), codes))
    return codes


def next_free_code(code: float, reserved: Sequence[float]) -> float:
    """The lowest float32 from `code` upwards that is not reserved."""
    while code in reserved:
        code = float(np.float32(code) + max(np.spacing(np.float32(abs(code))), SMALLEST_STEP))
    return code


def avoid_codes(codes: np.ndarray, reserved: Sequence[float]) -> np.ndarray:
    """Move the codes that round to a reserved one. Their order stays the same."""
    with np.errstate(over="ignore"):
        rounded = codes.astype("float32")
    for code in reserved:
        codes = np.where(rounded == code, next_free_code(code, reserved), codes)
    return codes


def float_forms(value: float) -> list[float]:
    """The floats that stand for a special value. -99.9 may have passed through float32."""
    if value % 1:
        return sorted({value, float(np.float32(value))})
    return [float(value)]


def find_special(special: Sequence[float], values: pd.Series, numbers: np.ndarray) -> np.ndarray:
    """Each row's position in `special`, or -1. `numbers` are the `values` in float64."""
    positions = np.full(len(numbers), -1)
    dtype = getattr(values.dtype, "numpy_dtype", values.dtype)
    for position, value in enumerate(special):
        with np.errstate(over="ignore"):
            forms = [dtype.type(float(value))] if dtype.kind == "f" else []
        rows = np.flatnonzero(np.isin(numbers, [*forms, *float_forms(value)]))
        if abs(value) >= 2**53:  # float64 has rounded it too, so look at the cells
            cells = [as_given(*pair) for pair in zip(values.iloc[rows], numbers[rows], strict=True)]
            rows = rows[[not isinstance(cell, int) or cell == value for cell in cells]]
        if (taken := positions[rows].max(initial=-1)) >= 0:
            raise ValueError(
                f"Column {values.name!r} has the special values {special[taken]} and {value}, "
                f"which its dtype {values.dtype} cannot tell apart. Read the column as integers or "
                'as text, for example with dtype="Int64".'
            )
        positions[rows] = position
    return positions
