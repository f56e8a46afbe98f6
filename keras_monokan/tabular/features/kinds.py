"""The kinds of column. Each is one class, which says how to recognise, learn and read it."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from keras_monokan._utils.formatting import format_cell
from keras_monokan._utils.user_warnings import count_rows
from keras_monokan.tabular import parsing
from keras_monokan.tabular.features.column import KINDS, LARGEST, Column, Kind, kind_of
from keras_monokan.tabular.features.parts import CalendarPart, LevelFlag, Part, TargetEncodedPart
from keras_monokan.tabular.parsing import labels as spellings
from keras_monokan.tabular.parsing.cells import BLANKS, fold_case, is_placeholder

__all__ = ["KINDS", "LARGEST", "Column", "Kind", "kind_of"]

# With more levels than this, the most common are one-hot and the others are target encoded.
MAX_FLAGS, MIN_ROWS_FOR_FLAG = 100, 50
FAR_EXPOSURE = 30  # times the largest in training suggests another unit, such as days for years


class _TextKind(Kind):
    """A column whose code is a position in `Column.levels`."""

    is_text = True

    def numbers(self, column: Column, values: pd.Series) -> np.ndarray:
        rows, labels = spellings.distinct_labels(values)
        if not (rows < 0).any():
            labels.pop()  # the blank, which would start a search through every level
        codes = spellings.find_levels(labels, column.levels)[rows]
        return np.where(codes < 0, self.unseen, codes)

    def decode(self, column: Column, codes: np.ndarray) -> np.ndarray:
        known = dict(enumerate(column.levels))
        labels = ("" if np.isnan(code) else known.get(code, "(unseen)") for code in codes.tolist())
        return np.array([label or None for label in labels], object)

    def nearest_real(self, column: Column, codes: np.ndarray) -> np.ndarray:
        return codes.round().clip(np.nan_to_num(self.unseen), len(column.levels) - 1)


class CategoryKind(_TextKind):
    """Labels without an order. Every column that no other kind recognises is one."""

    name = "category"
    is_ordered = False
    unseen = -1.0

    def recognises(self, values: pd.Series) -> bool:
        return True  # it is asked last

    def learn(self, values: pd.Series, name: str | int, counts: np.ndarray) -> Column:
        sizes = _level_counts(values, counts)
        if not parsing.is_categorical(values):
            sizes = sizes.rename(spellings.merge_spellings(sizes.to_dict())).groupby(level=0).sum()
        identifier = len(sizes) > max(20, 0.9 * sizes.drop("", errors="ignore").sum())
        if identifier:
            sizes = sizes[sizes >= 5]
        flagged = sizes
        if len(sizes) > MAX_FLAGS:
            flagged = sizes[sizes >= MIN_ROWS_FOR_FLAG].nlargest(MAX_FLAGS).sort_index()
        levels = [*flagged.index, *sizes.index.difference(flagged.index)]
        shares = (flagged / sizes.sum()).tolist()
        return Column(name, self.name, levels=levels, shares=shares, identifier=bool(identifier))

    def fit_warnings(self, column: Column, values: pd.Series) -> list[str]:
        if column.identifier:
            return [
                f"Column {column.name!r} looks like an identifier: nearly all of its "
                f"{len(values):,} rows have different values. Values seen fewer than 5 times are "
                "ignored. Drop it."
            ]
        similar = [] if parsing.is_categorical(values) else spellings.similar_codes(column.levels)
        if not similar:
            return []
        return [
            f"Column {column.name!r} has codes that differ only in case or leading zeros, such as "
            f"{similar[0]!r} and {similar[1]!r}. They count as different levels. If they are the "
            'same, spell them one way. If not, .astype("category") ends this warning.'
        ]

    def typical(self, column: Column) -> float:
        return float(np.argmax(column.shares)) if column.shares else self.unseen

    def parts(self, column: Column, position: int) -> list[Part]:
        levels, num_flags = column.levels, len(column.shares)
        parts: list[Part] = [
            LevelFlag(position, k, levels[k], share, len(levels))
            for k, share in enumerate(column.shares)
        ]
        for k, effects in enumerate(np.transpose(column.effects)):
            parts.append(TargetEncodedPart(position, k, effects, num_flags, levels))
        return parts or [LevelFlag(position, 0, levels[0] if levels else "", 0.0, len(levels))]

    def transform_warnings(self, column: Column, values: pd.Series, codes: np.ndarray) -> list[str]:
        unseen = codes == self.unseen
        if column.identifier or not unseen.any():
            return []
        label = parsing.to_labels(values)[unseen].iloc[0]
        return [
            f"Column {column.name!r} has categories not seen in training, such as "
            f"{repr(label) if label else 'a blank'}, in {count_rows(int(unseen.sum()))}. "
            "They count as the average category."
        ]


class NumberKind(Kind):
    """Numbers and booleans, also where they come as text."""

    name = "number"

    def recognises(self, values: pd.Series) -> bool:
        return parsing.holds_numbers(values) and not parsing.holds_codes(values)

    def learn(self, values: pd.Series, name: str | int, counts: np.ndarray) -> Column:
        numbers, notation = parsing.read_numbers(values)
        column = Column(name, self.name, decimal=notation.decimal, symbol=notation.unit)
        return self.with_statistics(column, pd.Series(numbers, name=name), counts)

    def numbers(self, column: Column, values: pd.Series) -> np.ndarray:
        if column.binary or list(column.span) in ([0, 0], [1, 1]):
            values = spellings.yes_no_as_numbers(values)
        trained = parsing.Notation(column.decimal, column.symbol)
        return parsing.read_numbers(values, trained, column.span)[0]

    def transform_warnings(self, column: Column, values: pd.Series, codes: np.ndarray) -> list[str]:
        notes = super().transform_warnings(column, values, codes)
        if column.symbol == "%" and column.span:
            large = values[abs(codes + column.origin) > 2 * np.abs(column.span).max()]
            bare = large[~large.astype(str).str.contains("[%％]").to_numpy(bool)]
            if len(bare):
                notes.append(
                    f"Column {column.name!r} had percent signs in training, but has large values "
                    f"without one, such as {bare.iloc[0]}, in {count_rows(len(bare))}. They count "
                    "as fractions, so 12 is 1200%. Write 12% or 0.12."
                )
        return notes


class ExposureKind(NumberKind):
    """A factor on the prediction, which the network never sees. Only `exposure=` makes one."""

    name = "exposure"
    neutral_value = "1 for a rate"

    def recognises(self, values: pd.Series) -> bool:
        return False

    def encode(self, column: Column, values: pd.Series) -> np.ndarray:
        numbers = self.numbers(column, values)
        if (bad := ~(numbers >= 0)).any():
            raise ValueError(
                f"Column {column.name!r} is the exposure, so it needs a number of 0 or more. Row "
                f"{values.index[bad.argmax()]} has {numbers[bad][0]:g}. For a rate, give 1."
            )
        return numbers

    def transform_warnings(self, column: Column, values: pd.Series, codes: np.ndarray) -> list[str]:
        large = codes[codes > max(FAR_EXPOSURE * column.span[1], 1)]
        if not len(large):
            return []
        return [
            f"The exposure {column.name!r} was {column.span[1]:g} at most in training, but has "
            f"values such as {large[0]:g} in {count_rows(len(large))}. Check its unit."
        ]

    def parts(self, column: Column, position: int) -> list[Part]:
        return []

    def nearest_real(self, column: Column, codes: np.ndarray) -> np.ndarray:
        return np.maximum(codes, 0)


class _TimeKind(Kind):
    """A column whose code is a number of days."""

    def special_labels(self, column: Column) -> list[str]:
        times = pd.Series(self.decode(column, np.array(column.special)))
        return [format_cell(time) for time in times.dt.round("s")]

    def special_in_certificate(self, column: Column) -> list[Any]:
        if column.special_values:
            return self.special_labels(column)
        return super().special_in_certificate(column)  # as the older release gave them


class DurationKind(_TimeKind):
    """Lengths of time, counted in days."""

    name = "duration"
    unit = "days"

    def recognises(self, values: pd.Series) -> bool:
        return values.dtype.kind == "m" or parsing.holds_durations(values)

    def numbers(self, column: Column, values: pd.Series) -> np.ndarray:
        return parsing.to_days(values, "duration")

    def decode(self, column: Column, codes: np.ndarray) -> np.ndarray:
        return _as_timedeltas(column.as_numbers(codes))


class DateKind(_TimeKind):
    """Dates and times, counted in days since 1970 in UTC."""

    name = "date"

    def recognises(self, values: pd.Series) -> bool:
        declared = values.dtype.kind == "M" or isinstance(values.dtype, pd.PeriodDtype)
        return declared or parsing.holds_dates(values)

    def learn(self, values: pd.Series, name: str | int, counts: np.ndarray) -> Column:
        column = Column(name, self.name, date_order=parsing.read_dates(values)[1])
        return self.with_statistics(column, values, counts)

    def numbers(self, column: Column, values: pd.Series) -> np.ndarray:
        return parsing.read_dates(values, column.date_order)[0]

    def decode(self, column: Column, codes: np.ndarray) -> np.ndarray:
        return np.datetime64(0, "us") + _as_timedeltas(column.as_numbers(codes))

    def parts(self, column: Column, position: int) -> list[Part]:
        return super().parts(column, position) + [
            CalendarPart(position, k, period, column.origin, column.special_by_code)
            for k, period in enumerate(column.calendar)
        ]

    def on_axis(self, column: Column, codes: np.ndarray) -> np.ndarray:
        return self.decode(column, codes)


class OrderedKind(_TextKind):
    """An ordered categorical. A level's code is its rank."""

    name = "ordered"

    def recognises(self, values: pd.Series) -> bool:
        return parsing.is_categorical(values) and parsing.is_ordered(values)

    def learn(self, values: pd.Series, name: str | int, counts: np.ndarray) -> Column:
        column = Column(name, self.name, levels=parsing.declared_order(values))
        return self.with_statistics(column, values, counts)

    def transform_warnings(self, column: Column, values: pd.Series, codes: np.ndarray) -> list[str]:
        labels = parsing.to_labels(values)
        unknown = np.isnan(codes)
        unknown[unknown] = [fold_case(label) not in BLANKS for label in labels[unknown]]
        notes = super().transform_warnings(column, values[~unknown], codes[~unknown])
        if unknown.any():
            notes.append(
                f"Column {column.name!r} has the value {labels[unknown].iloc[0]!r}, or others with "
                f"no place in its order from training, in {count_rows(int(unknown.sum()))}. They "
                "count as missing, so no direction covers them. Declare all categories before "
                "fitting, or give the column as numbers."
            )
        return notes


class YesNoKind(_TextKind):
    """Text for yes and no. The levels are the most common spellings of "no" and "yes"."""

    name = "yes_no"

    def recognises(self, values: pd.Series) -> bool:
        return spellings.holds_yes_no(values)

    def learn(self, values: pd.Series, name: str | int, counts: np.ndarray) -> Column:
        sizes = _level_counts(values, counts)
        answers = [spellings.yes_no(label) for label in sizes.index]
        no, yes = (sizes[[yes_no is side for yes_no in answers]] for side in (False, True))
        levels = [
            side.idxmax() if len(side) else spellings.opposite(other.idxmax())
            for side, other in ((no, yes), (yes, no))
        ]
        column = Column(name, self.name, levels=levels)
        share = float(yes.sum() / (no.sum() + yes.sum()))
        return replace(self.with_statistics(column, values, counts), fill=share)

    def transform_warnings(self, column: Column, values: pd.Series, codes: np.ndarray) -> list[str]:
        others = parsing.to_labels(values[np.isnan(codes)]).tolist()
        if column.missing:
            others = [label for label in others if not is_placeholder(label)]
        if not others:
            return []
        return [
            f"Column {column.name!r} has values that are neither yes nor no, such as "
            f"{repr(others[0]) if others[0] else 'a blank'}, in {count_rows(len(others))}. They "
            f"count as {'missing' if column.missing else 'the training average'}."
        ]


def _level_counts(values: pd.Series, counts: np.ndarray) -> pd.Series:
    """How many rows each label stands for, sorted by label."""
    return pd.Series(counts).groupby(parsing.to_labels(values).to_numpy()).sum()


def _as_timedeltas(days: np.ndarray) -> np.ndarray:
    return np.round(days * 86_400e6).astype("timedelta64[us]")
