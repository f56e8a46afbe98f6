"""The kinds of column. Each is one class, which says how to recognise, learn and read it."""

import datetime
from dataclasses import replace

import numpy as np
import pandas as pd

from keras_monokan._utils.user_warnings import count_rows
from keras_monokan.tabular import parsing as reading
from keras_monokan.tabular.features.column import KINDS, LARGEST, Column, Kind, Part, kind_of
from keras_monokan.tabular.parsing import labels as spelling
from keras_monokan.tabular.parsing.cells import BLANKS, fold, is_placeholder

__all__ = ["KINDS", "LARGEST", "Column", "Kind", "Part", "kind_of"]

# A column with more levels than this flags its commonest, and looks the others up.
MAX_FLAGS, MIN_ROWS_FOR_FLAG = 100, 50
FAR_EXPOSURE = 30  # times training's largest, as with days for years


class _Text(Kind):
    """A column whose float is a position in `Column.levels`."""

    is_text = True

    def numbers(self, column: Column, values: pd.Series) -> np.ndarray:
        rows, labels = spelling.distinct_labels(values)
        if not (rows < 0).any():
            labels.pop()  # the blank, which would start a search through every level
        codes = spelling.find_levels(labels, column.levels)[rows]
        return np.where(codes < 0, self.unseen, codes)

    def decode(self, column: Column, codes: np.ndarray) -> np.ndarray:
        known = dict(enumerate(column.levels))
        return np.array([known.get(code, "(unseen)") or None for code in codes.tolist()], object)

    def nearest_real(self, column: Column, codes: np.ndarray) -> np.ndarray:
        return codes.round().clip(np.nan_to_num(self.unseen), len(column.levels) - 1)


class Category(_Text):
    name = "category"
    is_ordered = False
    unseen = -1.0

    def recognises(self, values: pd.Series) -> bool:
        return True  # it is asked last

    def learn(self, values: pd.Series, name: str | int, counts: np.ndarray) -> Column:
        sizes = _sizes(values, counts)
        if not reading.is_categorical(values):
            sizes = sizes.rename(spelling.merge_spellings(sizes.to_dict())).groupby(level=0).sum()
        identifier = len(sizes) > max(20, 0.9 * sizes.drop("", errors="ignore").sum())
        if identifier:
            sizes = sizes[sizes >= 5]
        flagged = sizes
        if len(sizes) > MAX_FLAGS:
            flagged = sizes[sizes >= MIN_ROWS_FOR_FLAG].nlargest(MAX_FLAGS).sort_index()
        levels = [*flagged.index, *sizes.index.difference(flagged.index)]
        shares = (flagged / sizes.sum()).tolist()
        return Column(name, self.name, levels=levels, shares=shares, identifier=bool(identifier))

    def doubts(self, column: Column, values: pd.Series) -> list[str]:
        if column.identifier:
            return super().doubts(column, values)
        sizes = _sizes(values, np.ones(len(values))).drop(list(column.levels), errors="ignore")
        found = spelling.find_levels(list(sizes.index), column.levels)
        merged = {
            label: column.levels[code]
            for label, code in zip(sizes.index, found, strict=True)
            if code >= 0 and spelling.is_doubtful(label, column.levels[code])
        }
        if not merged:
            return []
        label, level = next(iter(merged.items()))
        return [
            f"Column {column.name!r} has codes that differ only in case or leading zeros, in "
            f"{count_rows(int(sizes[list(merged)].sum()))}. They count as one, so {label!r} is "
            f'{level!r}. To keep them apart, use .astype("category").'
        ]

    def typical(self, column: Column) -> float:
        return float(np.argmax(column.shares)) if column.shares else self.unseen

    def parts(self, column: Column, position: int) -> list[Part]:
        parts = [Part(position, "level", k, share) for k, share in enumerate(column.shares)]
        if column.effects:
            parts += [Part(position, "effect", k) for k in range(len(column.effects[0]))]
        return parts or [Part(position, "level")]

    def assumptions(self, column: Column, values: pd.Series, codes: np.ndarray) -> list[str]:
        unseen = codes == self.unseen
        if column.identifier or not unseen.any():
            return []
        label = reading.to_labels(values)[unseen].iloc[0]
        return [
            f"Column {column.name!r} has categories that training did not, such as "
            f"{repr(label) if label else 'a blank'}, in {count_rows(int(unseen.sum()))}. "
            "They count as the average category."
        ]


class Number(Kind):
    name = "number"

    def recognises(self, values: pd.Series) -> bool:
        return reading.holds_numbers(values) and not reading.holds_codes(values)

    def learn(self, values: pd.Series, name: str | int, counts: np.ndarray) -> Column:
        numbers, notation = reading.read_numbers(values)
        column = Column(name, self.name, decimal=notation.decimal, symbol=notation.unit)
        return self.with_statistics(column, pd.Series(numbers, name=name), counts)

    def numbers(self, column: Column, values: pd.Series) -> np.ndarray:
        if column.binary or list(column.span) in ([0, 0], [1, 1]):
            values = spelling.answers_as_numbers(values)
        trained = reading.Notation(column.decimal, column.symbol)
        return reading.read_numbers(values, trained, column.span)[0]

    def assumptions(self, column: Column, values: pd.Series, codes: np.ndarray) -> list[str]:
        notes = super().assumptions(column, values, codes)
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


class Exposure(Number):
    """A factor on the prediction, which the network never sees. Only `exposure=` makes one."""

    name = "exposure"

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

    def assumptions(self, column: Column, values: pd.Series, codes: np.ndarray) -> list[str]:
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


class Duration(Kind):
    name = "duration"
    unit = "days"

    def recognises(self, values: pd.Series) -> bool:
        return values.dtype.kind == "m" or reading.holds(values, datetime.timedelta, np.timedelta64)

    def numbers(self, column: Column, values: pd.Series) -> np.ndarray:
        return reading.to_days(values, "duration")

    def decode(self, column: Column, codes: np.ndarray) -> np.ndarray:
        return _as_spans(codes.astype(float) + column.origin)


class Date(Kind):
    name = "date"

    def recognises(self, values: pd.Series) -> bool:
        declared = values.dtype.kind == "M" or isinstance(values.dtype, pd.PeriodDtype)
        return declared or reading.holds_dates(values)

    def learn(self, values: pd.Series, name: str | int, counts: np.ndarray) -> Column:
        column = Column(name, self.name, date_order=reading.read_dates(values)[1])
        return self.with_statistics(column, values, counts)

    def numbers(self, column: Column, values: pd.Series) -> np.ndarray:
        return reading.read_dates(values, column.date_order)[0]

    def decode(self, column: Column, codes: np.ndarray) -> np.ndarray:
        return np.datetime64(0, "us") + _as_spans(codes.astype(float) + column.origin)

    def parts(self, column: Column, position: int) -> list[Part]:
        calendar = [Part(position, "calendar", k) for k in range(len(column.calendar))]
        return super().parts(column, position) + calendar

    def on_axis(self, column: Column, codes: np.ndarray) -> np.ndarray:
        return self.decode(column, codes)


class Ordered(_Text):
    name = "ordered"

    def recognises(self, values: pd.Series) -> bool:
        return reading.is_categorical(values) and reading.is_ordered(values)

    def learn(self, values: pd.Series, name: str | int, counts: np.ndarray) -> Column:
        column = Column(name, self.name, levels=reading.declared_order(values))
        return self.with_statistics(column, values, counts)

    def assumptions(self, column: Column, values: pd.Series, codes: np.ndarray) -> list[str]:
        labels = reading.to_labels(values)
        unknown = np.isnan(codes)
        unknown[unknown] = [fold(label) not in BLANKS for label in labels[unknown]]
        notes = super().assumptions(column, values[~unknown], codes[~unknown])
        if unknown.any():
            notes.append(
                f"Column {column.name!r} has the value {labels[unknown].iloc[0]!r}, or others with "
                f"no place in its order from training, in {count_rows(int(unknown.sum()))}. They "
                "count as missing, so no direction covers them. Declare all categories before "
                "fitting, or give the column as numbers."
            )
        return notes


class YesNo(_Text):
    """Text for yes and no. Its levels are the commonest spelling of each, with no first."""

    name = "yes_no"

    def recognises(self, values: pd.Series) -> bool:
        return spelling.holds_answers(values)

    def learn(self, values: pd.Series, name: str | int, counts: np.ndarray) -> Column:
        sizes = _sizes(values, counts)
        answers = [spelling.answer(label) for label in sizes.index]
        no, yes = (sizes[[answer is side for answer in answers]] for side in (False, True))
        column = Column(name, self.name, levels=[no.idxmax(), yes.idxmax()])
        share = float(yes.sum() / (no.sum() + yes.sum()))
        return replace(self.with_statistics(column, values, counts), fill=share)

    def assumptions(self, column: Column, values: pd.Series, codes: np.ndarray) -> list[str]:
        others = reading.to_labels(values[np.isnan(codes)]).tolist()
        if column.missing:
            others = [label for label in others if not is_placeholder(label)]
        if not others:
            return []
        return [
            f"Column {column.name!r} has values that are neither yes nor no, such as "
            f"{repr(others[0]) if others[0] else 'a blank'}, in {count_rows(len(others))}. They "
            f"count as {'missing' if column.missing else 'the training average'}."
        ]


def _sizes(values: pd.Series, counts: np.ndarray) -> pd.Series:
    """How many rows each label stands for, sorted by label."""
    return pd.Series(counts).groupby(reading.to_labels(values).to_numpy()).sum()


def _as_spans(days: np.ndarray) -> np.ndarray:
    return np.round(days * 86_400e6).astype("timedelta64[us]")
