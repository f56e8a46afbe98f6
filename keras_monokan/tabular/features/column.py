"""What is learned of one column, and what every kind of column has in common."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
import pandas as pd

from keras_monokan._utils.user_warnings import count_rows
from keras_monokan.tabular import parsing as reading
from keras_monokan.tabular.features.calendar_index import Period

# A column this many spreads from zero would lose more than 3 of float32's 7 digits.
FAR_FROM_ZERO = 1000.0
LARGEST, SMALLEST_SPREAD = 1e33, 1e-25


@dataclass(frozen=True)
class Column:
    """One column of the training table. The model reads it as one float.

    Attributes:
        name: Its name, or its position in an array.
        kind: What it holds, as a key of `KINDS`.
        origin: Subtracted in float64 before the model sees a value. Zero for most columns.
        fill: The median after that, which stands in for a missing value.
        missing: Whether training had missing values, and so a learned value for them.
        levels: The categories as text. The model reads a category's position here.
        shares: For each of an unordered column's first levels, which have a flag of their own,
            its share of the training rows.
        binary: Whether training had 0 and 1 alone, as a boolean column has.
        effects: For each later level, the numbers that are looked up for it.
        identifier: Whether nearly every row had a level of its own, so that few were kept.
        special: The floats of the codes that stand outside the order.
        limits: The floats between which a value is held, if it is.
        span: The lowest and highest ordinary value of training, before `origin` is subtracted.
        decimal: The decimal mark of numbers that came as text, if they showed it.
        symbol: The percent sign or the currency that they came with.
        date_order: Whether dates such as 03/04/2021 had the "day" or the "month" first.
        calendar: The parts of a date that the model reads beside its value.
    """

    name: str | int
    kind: str
    origin: float = 0.0
    fill: float = 0.0
    missing: bool = False
    levels: Sequence[str] = ()
    shares: Sequence[float] = ()
    binary: bool = False
    effects: Sequence[Sequence[float]] = ()
    identifier: bool = False
    special: Sequence[float] = ()
    limits: Sequence[float] = ()
    span: Sequence[float] = ()
    decimal: str = ""
    symbol: str = ""
    date_order: str = ""
    calendar: Sequence[Period] = ()

    def to_config(self) -> dict[str, Any]:
        """Its fields in JSON's types. One that is left out loads as its default."""
        config = {}
        for field in fields(self):
            value = getattr(self, field.name)
            config[field.name] = list(value) if isinstance(value, list | tuple) else value
        return config

    @property
    def reader(self) -> "Kind":
        return KINDS[self.kind]

    @property
    def is_text(self) -> bool:
        return self.reader.is_text

    @property
    def unseen(self) -> float:
        return self.reader.unseen

    def encode(self, values: pd.Series) -> np.ndarray:
        return self.reader.encode(self, values)

    def decode(self, codes: np.ndarray) -> np.ndarray:
        """The values that `encode` turns into `codes`."""
        return self.reader.decode(self, codes)


class Part(NamedTuple):
    """One of the numbers that a column gives the first `MonoKANDense`.

    Attributes:
        column: The column's position.
        role: Its value, a flag that it is missing, a flag that it is the level or the special code
            at `level`, or the looked-up effect or calendar part at `level`.
        level: Which of the column's levels, special codes, effects or calendar parts.
        if_absent: What stands in where the value is missing or unseen.
    """

    column: int
    role: Literal["value", "missing", "level", "special", "effect", "calendar"]
    level: int = 0
    if_absent: float = 0.0

    @property
    def is_flag(self) -> bool:
        return self.role in ("missing", "level", "special")


class Kind:
    """A column of ordered values. A subclass registers itself under its `name`.

    Attributes:
        is_text: Whether the exports take it as text, matched against `Column.levels`.
        is_ordered: Whether it can take a shape.
        unseen: The float for a value that training did not have.
        unit: What its float counts, for an axis label.
    """

    name: ClassVar[str]
    is_text = False
    is_ordered = True
    unseen = np.nan
    unit = ""

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            KINDS[cls.name] = cls()

    def recognises(self, values: pd.Series) -> bool:
        """Whether a training column is of this kind. Kinds are asked from last to first."""
        raise NotImplementedError

    def numbers(self, column: Column, values: pd.Series) -> np.ndarray:
        """The values in float64, with NaN for missing."""
        raise NotImplementedError

    def learn(self, values: pd.Series, name: str | int, counts: np.ndarray) -> Column:
        """`counts` says how many rows each value stands for."""
        return self.with_statistics(Column(name, self.name), values, counts)

    def doubts(self, column: Column, values: pd.Series) -> list[str]:
        """A sentence for each doubtful thing that `learn` did with these training values."""
        if not column.identifier:
            return []
        return [
            f"Column {column.name!r} looks like an identifier: nearly each of its {len(values):,} "
            "rows has a value of its own. Values seen fewer than 5 times are ignored. Drop it."
        ]

    def encode(self, column: Column, values: pd.Series) -> np.ndarray:
        return self.numbers(column, values) - column.origin

    def decode(self, column: Column, codes: np.ndarray) -> np.ndarray:
        return codes.astype(float) + column.origin

    def on_axis(self, column: Column, codes: np.ndarray) -> np.ndarray:
        """Where a picture puts these floats."""
        return codes + column.origin

    def parts(self, column: Column, position: int) -> list[Part]:
        parts = [Part(position, "value", if_absent=column.fill)]
        if column.missing:
            parts.append(Part(position, "missing", if_absent=1.0))
        return parts + [Part(position, "special", k) for k in range(len(column.special))]

    def typical(self, column: Column) -> float:
        """The float of training's median, or of its commonest level."""
        return round(column.fill) if self.is_text else column.fill

    def nearest_real(self, column: Column, codes: np.ndarray) -> np.ndarray:
        """Round made-up floats to ones that a table can give."""
        if column.binary and not column.special:
            return codes.round().clip(0, 1)
        codes = codes.astype("float32")
        above = codes + np.maximum(np.spacing(abs(codes)), np.float32(1e-30))  # no subnormal
        return np.where(np.isin(codes, column.special), above, codes)

    def assumptions(self, column: Column, values: pd.Series, codes: np.ndarray) -> list[str]:
        """A sentence for each thing that encoding `values` as `codes` had to assume."""
        blank = int(np.isnan(codes).sum())
        if column.missing or not blank:
            return []
        return [
            f"Column {column.name!r} is blank in {count_rows(blank)}, and never was in training. "
            "A blank counts as the training median."
        ]

    def with_statistics(
        self, column: Column, values: pd.Series, counts: np.ndarray, special: Sequence[float] = ()
    ) -> Column:
        """`column` with what its values show, leaving out those that are `special`."""
        numbers = self.numbers(column, values)
        missing = bool(np.isnan(numbers).any())
        ordinary = ~np.isnan(numbers) & ~np.isin(numbers, special)
        present = numbers[ordinary]
        if not len(present):
            return replace(column, missing=missing, special=_as_floats(special, 0.0))
        median = float(np.quantile(present, 0.5, weights=counts[ordinary], method="inverted_cdf"))
        spread = float(np.ptp(present))
        if abs(present).max() > LARGEST or 0 < spread < SMALLEST_SPREAD:
            raise ValueError(
                f"Column {column.name!r} runs from {present.min():g} to {present.max():g}, which "
                "float32 cannot work with. Give it in other units."
            )
        # A few far outliers, such as a zero among timestamps, must not hide a narrow bulk.
        bulk = float(np.ptp(np.quantile(present, [0.1, 0.9]))) or spread
        is_far = not self.is_text and 0 < FAR_FROM_ZERO * bulk < abs(median)
        origin = median if is_far else 0.0
        return replace(
            column,
            origin=origin,
            fill=median - origin,
            missing=missing,
            special=_as_floats(special, origin),
            span=[float(present.min()), float(present.max())],
            binary=set(np.unique(present)) == {0, 1},
        )


KINDS: dict[str, Kind] = {}


def kind_of(values: pd.Series) -> Kind:
    reading.require_scalars(values)
    return next(kind for kind in reversed(KINDS.values()) if kind.recognises(values))


def _as_floats(numbers: Sequence[float], origin: float) -> list[float]:
    """Numbers as the model gets them."""
    return np.unique((np.array(numbers, float) - origin).astype("float32")).tolist()
