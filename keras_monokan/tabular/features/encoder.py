"""The first layer of a model for tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np
from keras import ops

from keras_monokan.proof.table_interfaces import NamedInputs
from keras_monokan.shapes.arguments import OPEN
from keras_monokan.spline.grid import Constant
from keras_monokan.tabular.features import Column, Part
from keras_monokan.tabular.features.calendar_index import CalendarIndex
from keras_monokan.types import Tensor


@dataclass(frozen=True)
class _Held:
    """Keras would search a tuple of columns for weights, level by level."""

    columns: tuple[Column, ...]


@dataclass(frozen=True)
class _Limits:
    low: Constant
    high: Constant


@dataclass(frozen=True)
class _SpecialCodes:
    """Each is (parts, codes): a column's codes, and which raise a flag or replace a value."""

    codes: Constant
    raises: Constant
    replaces: Constant


@dataclass(frozen=True)
class _Lookup:
    """All tables of effects, end to end. The others are by part: where its table lies."""

    values: Constant
    start: Constant
    size: Constant
    first: Constant  # the first code that the table holds
    clock: (
        CalendarIndex | None
    )  # if any table is a date's. For the others it leaves a code as it is.


def _limits(columns: Sequence[Column], parts: list[Part]) -> _Limits | None:
    if not any(column.limits for column in columns):
        return None
    low, high = np.transpose([columns[part.column].limits or OPEN for part in parts])
    return _Limits(Constant(low), Constant(high))


def _special_codes(columns: Sequence[Column], parts: list[Part]) -> _SpecialCodes | None:
    most = max(len(column.special) for column in columns)
    if not most:
        return None
    codes, raises, replaces = np.zeros((3, len(parts), most))
    for index, part in enumerate(parts):
        own = columns[part.column].special
        codes[index, : len(own)] = own
        if part.role == "special":
            raises[index, part.level] = 1
        elif part.role in ("value", "calendar"):
            replaces[index, : len(own)] = 1
    return _SpecialCodes(Constant(codes), Constant(raises), Constant(replaces))


def _lookup(columns: Sequence[Column], parts: list[Part]) -> _Lookup | None:
    values = [0.0]
    start, size, first = np.zeros((3, len(parts)))
    clocks = np.zeros((len(parts), len(CalendarIndex.of("day", 0, 0.0))))
    for index, part in enumerate(parts):
        column = columns[part.column]
        if part.role == "effect":
            table, first[index] = [row[part.level] for row in column.effects], len(column.shares)
        elif part.role == "calendar":
            table, clocks[index] = column.calendar[part.level]["values"], _clock(column, part)
        else:
            continue
        start[index], size[index] = len(values) - 1, len(table) + 1
        values += [*table, 0.0]
    if len(values) == 1:
        return None
    clock = CalendarIndex(*map(Constant, clocks.T)) if any(c.calendar for c in columns) else None
    return _Lookup(Constant(values), Constant(start), Constant(size), Constant(first), clock)


def _clock(column: Column, part: Part) -> CalendarIndex:
    period = column.calendar[part.level]
    return CalendarIndex.of(period["name"], period["first"], column.origin)


def _equal(x: Tensor, codes: Tensor) -> Tensor:
    return ops.cast(ops.equal(x, codes), x.dtype)


@keras.saving.register_keras_serializable(package="keras_monokan")
class ColumnEncoder(keras.layers.Layer, NamedInputs):
    """Turns one float per column into the inputs of the first `MonoKANDense`.

    A number passes unchanged. NaN, or a special code, becomes the median and raises a flag,
    whose edges are the learned value. A category's code becomes one-hot, and a negative code the
    training shares. The rarer levels of a large category are looked up in a table of effects,
    and so are the calendar parts of a date.
    """

    def __init__(self, columns: Sequence[Column | dict[str, Any]], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._columns = _Held(tuple(c if isinstance(c, Column) else Column(**c) for c in columns))
        parts = [
            part
            for position, column in enumerate(self.columns)
            for part in column.reader.parts(column, position)
        ]
        self._layout = np.array(parts, dtype=object)  # Keras would wrap a list, entry by entry
        self._source = [part.column for part in parts]
        self._is_value = Constant([part.role == "value" for part in parts])
        self._is_level = Constant([part.role == "level" for part in parts])
        self._codes = Constant([part.level for part in parts])
        self._stand_in = Constant([part.if_absent for part in parts])
        self._limits = _limits(self.columns, parts)
        self._special = _special_codes(self.columns, parts)
        self._lookup = _lookup(self.columns, parts)
        self.calendar_parts = tuple(k for k, part in enumerate(parts) if part.role == "calendar")

    @property
    def columns(self) -> tuple[Column, ...]:
        return self._columns.columns

    @property
    def parts(self) -> list[Part]:
        """What each output is."""
        return [Part(*row) for row in self._layout]

    def input_names(self) -> list[str | int]:
        return [column.name for column in self.columns]

    def call(self, inputs: Tensor) -> Tensor:
        x = ops.take(inputs, list(self._source), axis=-1)
        is_value, is_level = self._is_value.like(x), self._is_level.like(x)
        missing = ops.isnan(x)
        x = ops.where(missing, 0.0, x)  # tf2onnx turns any other `where` into sums, which keep NaN
        absent = ops.logical_or(missing, x * is_level < 0)
        value = x
        if self._limits is not None:
            value = ops.minimum(ops.maximum(x, self._limits.low.like(x)), self._limits.high.like(x))
        present = is_value * value + is_level * _equal(x, self._codes.like(x))
        if self._special is not None:
            hits = _equal(ops.expand_dims(x, -1), self._special.codes.like(x))
            present = present + ops.sum(hits * self._special.raises.like(x), axis=-1)
            replaced = ops.sum(hits * self._special.replaces.like(x), axis=-1) > 0
            absent = ops.logical_or(absent, replaced)
        if self._lookup is not None:
            start, size = self._lookup.start.like(x), self._lookup.size.like(x)
            if self._lookup.clock is not None:
                x = CalendarIndex(*(part.like(x) for part in self._lookup.clock)).entry(ops, x)
            # A table has a zero at each end, for the codes that it does not hold.
            row = ops.minimum(ops.maximum(x - self._lookup.first.like(x) + 1, 0.0), size)
            index = ops.cast(start + ops.floor(row), "int32")
            present = present + ops.take(self._lookup.values.like(x), index, axis=0)
        return ops.where(absent, self._stand_in.like(x), present)

    def expand(self, matrix: np.ndarray, index: int) -> np.ndarray:
        """One output of `call`, in NumPy."""
        part = Part(*self._layout[index])
        column, x = self.columns[part.column], matrix[:, part.column].astype(float)
        if part.role == "value":
            absent = np.isnan(x) | np.isin(x, column.special)
            low, high = column.limits or OPEN
            return np.where(absent, part.if_absent, x.clip(low, high))
        if part.role == "missing":
            return np.isnan(x).astype(float)
        if part.role == "special":
            return (x == column.special[part.level]).astype(float)
        if part.role == "level":
            return np.where(np.isnan(x) | (x < 0), part.if_absent, x == part.level)
        assert self._lookup is not None
        if part.role == "calendar":
            absent = np.isnan(x) | np.isin(x, column.special)
            x = np.where(absent, np.nan, _clock(column, part).entry(np, x.astype("float32")))
        start, size = int(self._lookup.start.array[index]), self._lookup.size.array[index]
        row = (np.nan_to_num(x, nan=-1.0) - self._lookup.first.array[index] + 1).clip(0, size)
        return self._lookup.values.array[start + row.astype(int)]

    def nearest_real_rows(self, matrix: np.ndarray) -> np.ndarray:
        pairs = zip(self.columns, matrix.T, strict=True)
        real = [column.reader.nearest_real(column, codes) for column, codes in pairs]
        return np.stack(real, axis=1).astype(matrix.dtype)

    def compute_output_shape(self, input_shape: tuple[int | None, ...]) -> tuple[int | None, ...]:
        return (*input_shape[:-1], len(self._source))

    def get_config(self) -> dict[str, Any]:
        columns = [column.to_config() for column in self.columns]
        return {**super().get_config(), "columns": columns}
