"""`Column`, the record of what training showed of one column, and `Kind`, which reads columns."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from keras_monokan._utils.formatting import format_exactly
from keras_monokan._utils.user_warnings import count_rows
from keras_monokan.shapes.arguments import OPEN
from keras_monokan.tabular.features import special_values
from keras_monokan.tabular.features.calendar_index import Period
from keras_monokan.tabular.features.parts import MissingFlag, Part, SpecialFlag, ValuePart
from keras_monokan.tabular.parsing.cells import require_scalars

# A column this many spreads from zero would lose more than 3 of float32's 7 digits.
FAR_FROM_ZERO = 1000.0
LARGEST, LARGEST_AT_PREDICT, SMALLEST_SPREAD = 1e33, 1e36, 1e-25
# Left out of a config where empty, so that the report's hash of an older model stays the same.
OPTIONAL_FIELDS = ("special_values", "magnitudes", "ignored")


@dataclass(frozen=True)
class Column:
    """What training showed of one column. The model reads each value as one float, its *code*.

    Attributes:
        name: The column's name, or its position in an array.
        kind: What it holds, as a key of `KINDS`.
        origin: Subtracted from a value, in float64, to give its code. Zero for most columns.
        fill: The median code, which replaces a missing value.
        missing: Whether training had missing values, so that the model has an effect for them.
        levels: The categories as text. A category's code is its position here.
        shares: The share of the training rows of each one-hot level. Those levels come first.
        binary: Whether training had only 0 and 1, as a boolean column has.
        effects: The target encodings of each level that is not one-hot.
        identifier: Whether nearly every row had a different level, so that few levels were kept.
        special: The codes of the special values, which have no place in the order.
        limits: The lowest and highest code under flat extrapolation. Otherwise empty.
        span: The lowest and highest ordinary value of training, before `origin` is subtracted.
        decimal: The decimal mark, if numbers came as text and showed one.
        symbol: The percent sign or the currency that numbers came with.
        date_order: Whether dates such as 03/04/2021 had the "day" or the "month" first.
        calendar: The calendar effects of a date.
        special_values: The value behind each special code, exactly as it was given. Files of
            versions 1 and 2 lack it, and their models compare values with the codes in float32.
        magnitudes: The 5% and 95% quantiles of the absolute values in training, without zeros.
        ignored: Whether its value cannot affect the model, so that it need not be readable.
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
    special_values: Sequence[float] = ()
    magnitudes: Sequence[float] = ()
    ignored: bool = False

    def to_config(self) -> dict[str, Any]:
        """The fields in JSON's types. A field that a file lacks loads as its default."""
        config = {}
        for field in fields(self):
            value = getattr(self, field.name)
            if value or field.name not in OPTIONAL_FIELDS:
                config[field.name] = list(value) if isinstance(value, list | tuple) else value
        return config

    @property
    def reader(self) -> "Kind":
        """The object that reads this kind of column."""
        return KINDS[self.kind]

    @property
    def is_text(self) -> bool:
        return self.reader.is_text

    @property
    def unseen(self) -> float:
        return self.reader.unseen

    @property
    def needs_target_encoding(self) -> bool:
        """Whether it is a category with levels that are not one-hot."""
        return not self.reader.is_ordered and len(self.levels) > len(self.shares)

    @property
    def special_by_code(self) -> dict[float, float]:
        """The special value that each special code stands for."""
        values = self.special_values or [code + self.origin for code in self.special]
        return dict(zip(self.special, values, strict=True))

    def as_numbers(self, codes: np.ndarray) -> np.ndarray:
        """The float64 behind each code. For a date, that is its days since 1970."""
        numbers = codes.astype(float) + self.origin
        for code, value in self.special_by_code.items():
            numbers[codes == code] = value
        return numbers

    def encode(self, values: pd.Series) -> np.ndarray:
        """The codes of `values`, in float64."""
        return self.reader.encode(self, values)

    def decode(self, codes: np.ndarray) -> np.ndarray:
        """The values that `encode` turns into `codes`."""
        return self.reader.decode(self, codes)


class Kind:
    """Recognises, learns and reads one kind of column. This base class suits ordered values.

    A subclass registers itself in `KINDS` under its `name`.

    Attributes:
        is_text: Whether the exports take the column as text, matched against `Column.levels`.
        is_ordered: Whether it can take a shape.
        unseen: The code of a level that training did not have.
        unit: The unit of its codes, for an axis label.
        neutral_value: What to tell a user to fill the column with, if a table lacks it.
    """

    name: ClassVar[str]
    is_text = False
    is_ordered = True
    unseen = np.nan
    unit = ""
    neutral_value = "NaN where it is unknown"

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            KINDS[cls.name] = cls()

    def recognises(self, values: pd.Series) -> bool:
        """Whether a training column is of this kind. The kind defined last is asked first."""
        raise NotImplementedError

    def numbers(self, column: Column, values: pd.Series) -> np.ndarray:
        """The values in float64, with NaN for missing."""
        raise NotImplementedError

    def learn(self, values: pd.Series, name: str | int, counts: np.ndarray) -> Column:
        """The record of a training column. `counts` says how many rows each value stands for."""
        return self.with_statistics(Column(name, self.name), values, counts)

    def fit_warnings(self, column: Column, values: pd.Series) -> list[str]:
        """A sentence for each doubtful decision that `learn` made about these training values."""
        return []

    def transform_warnings(self, column: Column, values: pd.Series, codes: np.ndarray) -> list[str]:
        """A sentence for each assumption that was needed to encode `values` as `codes`."""
        blank = int(np.isnan(codes).sum())
        if column.missing or not blank:
            return []
        return [
            f"Column {column.name!r} is blank in {count_rows(blank)}, and never was in training. "
            "A blank counts as the training median."
        ]

    def encode(self, column: Column, values: pd.Series) -> np.ndarray:
        numbers = self.numbers(column, values)
        if not column.special_values:
            return numbers - column.origin
        which = special_values.find_special(column.special_values, values, numbers)
        ordinary = special_values.avoid_codes(numbers - column.origin, column.special)
        return np.where(which < 0, ordinary, np.take(column.special, which))

    def decode(self, column: Column, codes: np.ndarray) -> np.ndarray:
        return column.as_numbers(codes)

    def on_axis(self, column: Column, codes: np.ndarray) -> np.ndarray:
        """The positions of these codes on the axis of a plot."""
        return codes + column.origin

    def parts(self, column: Column, position: int) -> list[Part]:
        """The network's inputs for the column at `position` in the table."""
        limits = (column.limits[0], column.limits[1]) if column.limits else OPEN
        special, origin = column.special_by_code, column.origin
        parts: list[Part] = [ValuePart(position, 0, column.fill, origin, special, limits)]
        if column.missing:
            parts.append(MissingFlag(position, 0))
        labels = self.special_labels(column)
        return parts + [
            SpecialFlag(position, k, code, value, label)
            for k, (code, value, label) in enumerate(
                zip(special, special.values(), labels, strict=True)
            )
        ]

    def special_labels(self, column: Column) -> list[str]:
        """The special values as text, with all their digits."""
        return [format_exactly(value) for value in column.special_by_code.values()]

    def special_in_certificate(self, column: Column) -> list[Any]:
        """The special values in JSON's types."""
        return list(column.special_by_code.values())

    def typical(self, column: Column) -> float:
        """The code of training's median, or of its most common level."""
        return round(column.fill) if self.is_text else column.fill

    def nearest_real(self, column: Column, codes: np.ndarray) -> np.ndarray:
        """Round arbitrary floats to codes that ordinary values of the column can have."""
        if column.binary and not column.special:
            return codes.round().clip(0, 1)
        return special_values.avoid_codes(codes, column.special).astype("float32")

    def with_statistics(
        self, column: Column, values: pd.Series, counts: np.ndarray, special: Sequence[float] = ()
    ) -> Column:
        """`column` with the median, range and origin of its values that are not `special`."""
        numbers = self.numbers(column, values)
        column = replace(column, missing=bool(np.isnan(numbers).any()), special_values=special)
        is_ordinary = ~np.isnan(numbers) & (
            special_values.find_special(special, values, numbers) < 0
        )
        ordinary, counts = numbers[is_ordinary], counts[is_ordinary]
        if not len(ordinary):
            return replace(column, special=special_values.reserve_codes(special, column.origin))
        median = float(np.quantile(ordinary, 0.5, weights=counts, method="inverted_cdf"))
        spread = float(np.ptp(ordinary))
        # The interdecile range ignores a few far outliers, such as a zero among timestamps.
        robust_spread = float(np.ptp(np.quantile(ordinary, [0.1, 0.9]))) or spread
        is_far = not self.is_text and 0 < FAR_FROM_ZERO * robust_spread < abs(median)
        origin, sizes = median if is_far else 0.0, abs(ordinary[ordinary != 0])
        return replace(
            column,
            origin=origin,
            fill=median - origin,
            special=special_values.reserve_codes(special, origin),
            span=[float(ordinary.min()), float(ordinary.max())],
            magnitudes=np.quantile(sizes, [0.05, 0.95]).tolist() if len(sizes) else (),
            binary=set(np.unique(ordinary)) == {0, 1},
        )


KINDS: dict[str, Kind] = {}


def kind_of(values: pd.Series) -> Kind:
    """The kind that recognises a training column."""
    require_scalars(values)
    return next(kind for kind in reversed(KINDS.values()) if kind.recognises(values))


def check_range(column: Column) -> None:
    """Refuse a column whose ordinary values are too large or too close together for float32."""
    low, high = column.span or (0, 0)
    if max(-low, high) > LARGEST or 0 < high - low < SMALLEST_SPREAD:
        raise ValueError(
            f"Column {column.name!r} runs from {low:g} to {high:g}, which float32 cannot work "
            "with. Give it in other units."
        )


def parts_of(columns: Sequence[Column]) -> list[Part]:
    """The inputs of the network, in order."""
    return [part for k, column in enumerate(columns) for part in column.reader.parts(column, k)]
