"""The parts into which the encoder expands a column. Each part is one input of the network.

One class holds every form of a part, so that the forms can be compared side by side: NumPy for
training and for `FlatModel`, Keras ops for the model, and steps for the proof.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from keras import ops

from keras_monokan.proof.intervals import Interval
from keras_monokan.proof.step_builder import Builder, Ref
from keras_monokan.proof.steps import Gather, Opaque
from keras_monokan.shapes import activations
from keras_monokan.shapes.arguments import OPEN, Bounds
from keras_monokan.spline.grid import Constant
from keras_monokan.tabular.features.calendar_index import CalendarIndex, Period
from keras_monokan.types import Tensor

# From each part's column, (rows, parts), to the parts' values. A missing value is NaN.
TensorForm = Callable[[Tensor], Tensor]
FLOAT32_MARGIN = 1.000001  # on the bounds of a table, whose entries float32 rounds


@dataclass(frozen=True)
class Part:
    """A function of one column's float.

    Attributes:
        is_flag: Whether it is an indicator, which is 0 or 1 for a known value.
        column: The column's position in the table.
        index: Which of the column's parts of this class it is.
    """

    is_flag: ClassVar[bool] = False

    column: int
    index: int

    def describe(self, name: str) -> str:
        """A label for pictures and tables, given the column's name."""
        raise NotImplementedError

    def in_numpy(self, x: np.ndarray) -> np.ndarray:
        """The part's values, for the column's floats in float64."""
        raise NotImplementedError

    @classmethod
    def in_keras(cls, parts: Sequence[Self]) -> TensorForm:
        """One function that computes all these parts, which may be of different columns."""
        raise NotImplementedError

    @classmethod
    def in_proof(cls, parts: Sequence[Self], b: Builder, table: Ref, name: object) -> list[Ref]:
        """Steps whose entries, end to end, are these parts of the column called `name`.

        An empty list says that each part is the column itself.
        """
        raise NotImplementedError


@dataclass(frozen=True)
class ValuePart(Part):
    """The value itself, clipped to `limits`. A missing or special value becomes `fill`."""

    fill: float
    origin: float
    special: Mapping[float, float]  # each special code, and the value that it stands for
    limits: Bounds

    def describe(self, name: str) -> str:
        return name

    def in_numpy(self, x: np.ndarray) -> np.ndarray:
        return np.where(
            np.isnan(x) | np.isin(x, list(self.special)), self.fill, x.clip(*self.limits)
        )

    @classmethod
    def in_keras(cls, parts: Sequence[Self]) -> TensorForm:
        fill, is_special = Constant([p.fill for p in parts]), _is_special(p.special for p in parts)
        low, high = map(Constant, np.transpose([part.limits for part in parts]))
        is_clipped = any(part.limits != OPEN for part in parts)

        def compute(x: Tensor) -> Tensor:
            value = ops.minimum(ops.maximum(x, low.like(x)), high.like(x)) if is_clipped else x
            value = _if_missing(x, fill.like(x), value)
            return ops.where(is_special(x), fill.like(x), value) if is_special else value

        return compute

    @classmethod
    def in_proof(cls, parts: Sequence[Self], b: Builder, table: Ref, name: object) -> list[Ref]:
        (part,) = parts
        if part.limits == OPEN:
            return []
        return [b.activate(_select(b, table, part), activations.clip(*part.limits))]


@dataclass(frozen=True)
class OutOfOrderFlag(Part):
    """A flag for a value that has no place in the column's order. No claim covers such values.

    While a claimed column moves through its ordinary values, its own flags stay 0, and those of
    other columns stay 0 or 1. So the proof takes each as an unknown constant from 0 to 1.
    """

    is_flag = True

    @classmethod
    def in_proof(cls, parts: Sequence[Self], b: Builder, table: Ref, name: object) -> list[Ref]:
        zeros = np.zeros(len(parts))
        return [b.scale(_select(b, table, *parts), zeros, Interval(zeros, zeros + 1))]


@dataclass(frozen=True)
class MissingFlag(OutOfOrderFlag):
    """1 where the value is missing."""

    def describe(self, name: str) -> str:
        return f"{name} missing"

    def in_numpy(self, x: np.ndarray) -> np.ndarray:
        return np.isnan(x).astype(float)

    @classmethod
    def in_keras(cls, parts: Sequence[Self]) -> TensorForm:
        return lambda x: ops.cast(ops.isnan(x), x.dtype)


@dataclass(frozen=True)
class SpecialFlag(OutOfOrderFlag):
    """1 where the column has the special `value`, which the model gets as `code`."""

    code: float
    value: float
    label: str

    def describe(self, name: str) -> str:
        return f"{name} = {self.label}"

    def in_numpy(self, x: np.ndarray) -> np.ndarray:
        return (x == self.code).astype(float)

    @classmethod
    def in_keras(cls, parts: Sequence[Self]) -> TensorForm:
        codes = Constant([part.code for part in parts])
        return lambda x: _equal(x, codes.like(x))


@dataclass(frozen=True)
class LevelFlag(Part):
    """One-hot encoding: 1 where a category has the code `index`.

    An unseen level, whose code is negative, gets this level's `share` of the training rows.
    """

    is_flag = True

    label: str
    share: float
    num_levels: int

    def describe(self, name: str) -> str:
        return f"{name} = {self.label}" if self.label else f"{name} missing"

    def in_numpy(self, x: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(x) | (x < 0), self.share, x == self.index)

    @classmethod
    def in_keras(cls, parts: Sequence[Self]) -> TensorForm:
        codes, shares = Constant([p.index for p in parts]), Constant([p.share for p in parts])

        def compute(x: Tensor) -> Tensor:
            is_seen = ops.cast(x >= 0, x.dtype)  # subtracting it leaves no share above 0
            return ops.maximum(_equal(x, codes.like(x)), shares.like(x) - is_seen)

        return compute

    @classmethod
    def in_proof(cls, parts: Sequence[Self], b: Builder, table: Ref, name: object) -> list[Ref]:
        return [_unordered(b, table, parts, name, (0.0, 1.0), parts[0].num_levels)]


@dataclass(frozen=True)
class TargetEncodedPart(Part):
    """Target encoding: an effect that is looked up for each level of a large category.

    Attributes:
        effects: One for each code from `first_code` on. Every other code gives 0.
        levels: The labels of all the column's levels, from code 0.
    """

    effects: np.ndarray
    first_code: int
    levels: Sequence[str]

    def describe(self, name: str) -> str:
        return f"{name} = a rarer level, by its effect"

    def in_numpy(self, x: np.ndarray) -> np.ndarray:
        return _look_up(self.effects, x - self.first_code)

    @classmethod
    def in_keras(cls, parts: Sequence[Self]) -> TensorForm:
        first, tables = Constant([p.first_code for p in parts]), _Tables([p.effects for p in parts])
        return lambda x: tables.look_up(_if_missing(x, -1.0, x - first.like(x)))

    @classmethod
    def in_proof(cls, parts: Sequence[Self], b: Builder, table: Ref, name: object) -> list[Ref]:
        largest = FLOAT32_MARGIN * max(float(abs(part.effects).max()) for part in parts)
        return [_unordered(b, table, parts, name, (-largest, largest), len(parts[0].levels))]


@dataclass(frozen=True)
class CalendarPart(Part):
    """A number that is looked up for a date's hour, weekday, season, week or day."""

    period: Period
    origin: float
    special: Mapping[float, float]  # each special code, and the value that it stands for

    @property
    def _calendar_index(self) -> CalendarIndex:
        return CalendarIndex.of(self.period["name"], self.period["first"], self.origin)

    def describe(self, name: str) -> str:
        return f"{name}, by its {self.period['name']}"

    def in_numpy(self, x: np.ndarray) -> np.ndarray:
        entries = self._calendar_index.entry(np, x.astype("float32"))
        return _look_up(
            self.period["values"], np.where(np.isin(x, list(self.special)), np.nan, entries)
        )

    @classmethod
    def in_keras(cls, parts: Sequence[Self]) -> TensorForm:
        fields = [Constant(f) for f in np.transpose([part._calendar_index for part in parts])]
        tables = _Tables([part.period["values"] for part in parts])
        is_special = _is_special(part.special for part in parts)

        def compute(x: Tensor) -> Tensor:
            index = CalendarIndex(*(field.like(x) for field in fields))
            values = _if_missing(x, 0.0, tables.look_up(index.entry(ops, _if_missing(x, 0.0, x))))
            return ops.where(is_special(x), 0.0, values) if is_special else values

        return compute

    @classmethod
    def in_proof(cls, parts: Sequence[Self], b: Builder, table: Ref, name: object) -> list[Ref]:
        steps = []
        for part in parts:
            period, date = part.period, _select(b, table, part)
            reason = f"column {name!r} has no shape, so the model reads its {period['name']} too"
            largest = FLOAT32_MARGIN * max(map(abs, period["values"]))
            bounds = -largest, largest
            steps.append(b.add(Opaque, [date], (None, 1), reason=reason, bounds=bounds))
        return steps


class _Tables:
    """One lookup table for each part, end to end, with a zero before and after each."""

    def __init__(self, tables: Sequence[Sequence[float] | np.ndarray]) -> None:
        sizes = np.array([len(table) + 1 for table in tables])
        self.values = Constant(np.concatenate([[0.0], *(np.append(t, 0.0) for t in tables)]))
        self.starts, self.sizes = Constant(np.cumsum(sizes) - sizes), Constant(sizes)

    def look_up(self, entries: Tensor) -> Tensor:
        """(rows, parts). An entry outside its table gives 0."""
        offsets = ops.minimum(ops.maximum(entries + 1, 0.0), self.sizes.like(entries))
        indices = ops.cast(self.starts.like(entries) + ops.floor(offsets), "int32")
        return ops.take(self.values.like(entries), indices, axis=0)


def _look_up(table: Sequence[float] | np.ndarray, entries: np.ndarray) -> np.ndarray:
    """`_Tables.look_up` for one table, in NumPy. NaN gives 0."""
    offsets = (np.nan_to_num(entries, nan=-1.0) + 1).clip(0, len(table) + 1)
    return np.pad(table, 1)[offsets.astype(int)]


def _equal(x: Tensor, codes: Tensor) -> Tensor:
    return ops.cast(ops.equal(x, codes), x.dtype)


def _if_missing(x: Tensor, fill: Tensor | float, otherwise: Tensor) -> Tensor:
    """NaN must be replaced first: tf2onnx writes other uses of `where` as sums, which keep it."""
    return ops.where(ops.isnan(x), fill, otherwise)


def _is_special(codes_by_part: Iterable[Collection[float]]) -> TensorForm | None:
    """A function that finds each part's special codes, or None if no part has any."""
    lists = list(codes_by_part)
    most = max(map(len, lists))
    if not most:
        return None
    codes = Constant([[*row, *[np.nan] * (most - len(row))] for row in lists])  # NaN equals nothing
    return lambda x: ops.sum(_equal(ops.expand_dims(x, -1), codes.like(x)), axis=-1) > 0


def _select(b: Builder, table: Ref, *parts: Part) -> Ref:
    """The column of each part."""
    return b.add(Gather, [table], (None, len(parts)), index=np.array([p.column for p in parts]))


def _unordered(
    b: Builder, table: Ref, parts: Sequence[Part], name: object, bounds: Bounds, num_levels: int
) -> Ref:
    """A step for parts of a category, of which the proof knows only the bounds."""
    reason, code = f"column {name!r} is an unordered category", _select(b, table, parts[0])
    facts = {"reason": reason, "bounds": bounds, "num_categories": num_levels or 1}
    return b.add(Opaque, [code], (None, len(parts)), **facts)
