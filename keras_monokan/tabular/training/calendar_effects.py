"""Finds the calendar parts of a date that the target follows, and their tables."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from keras_monokan.tabular.features import Column
from keras_monokan.tabular.features.calendar_index import LEAP_CYCLE, CalendarIndex, Period
from keras_monokan.tabular.features.encoder import ColumnEncoder
from keras_monokan.tabular.training.shrinkage import FOLDS, Residuals

EVIDENCE = 3.0  # standard errors
MIN_ROWS, MAX_DAYS = 100, 20_000  # no table of single days is longer
FIRST_MONDAY = 4  # of 1970


class _Grouping(NamedTuple):
    """A candidate part. Its values are the `positions`, or else each group's effect.

    Attributes:
        groups: The group of each entry of its table.
        by_days: Whether whole days must agree. The rows of one odd day say nothing of its weekday.
    """

    name: str
    first: int
    groups: np.ndarray
    by_days: bool
    positions: np.ndarray | None = None


class HeldOutEncoder(ColumnEncoder):
    """For training rows, whose calendar parts stand in further columns of the matrix."""

    def expand(self, matrix: np.ndarray, index: int) -> np.ndarray:
        if matrix.shape[1] > len(self.columns) and index in self.calendar_parts:
            return matrix[:, len(self.columns) + self.calendar_parts.index(index)].astype(float)
        return super().expand(matrix, index)


def free_dates(columns: Sequence[Column], selected: np.ndarray) -> list[int]:
    """The calendar would break a date's shape, and move a date that is to be held flat."""
    return [k for k, c in enumerate(columns) if c.kind == "date" and not (selected[k] or c.limits)]


def with_calendar(
    column: Column, codes: np.ndarray, residuals: Residuals
) -> tuple[Column, np.ndarray]:
    """The column with its parts, and each row's parts from other folds' targets, (rows, parts).

    Each part explains what those before it left. The repeating ones come first, so that a future
    date, of which the tables of weeks and days know nothing, gets all that can be foreseen.
    """
    rows = np.flatnonzero(~np.isnan(codes) & ~np.isin(codes, column.special))
    if len(rows) < MIN_ROWS:
        return column, np.empty((len(codes), 0), "float32")
    x, (pull, mass) = codes[rows], residuals.take(rows)
    days = CalendarIndex.of("day", 0, column.origin).entry(np, x).astype(int)
    # What is left to explain, as seen without each fold, and last with all rows.
    left, fold = [pull] * (FOLDS + 1), rows % FOLDS
    periods, parts = [], []
    for grouping in _groupings(int(days.min()), int(days.max())):
        entry = (
            CalendarIndex.of(grouping.name, grouping.first, column.origin).entry(np, x).astype(int)
        )
        groups, count = grouping.groups[entry], grouping.groups.max() + 1
        units = days if grouping.by_days else rows
        prior = _prior_if_real(Residuals(left[-1], mass), units, groups, count)
        if prior is None:
            continue
        effects = []
        for number in range(FOLDS + 1):
            seen = fold != number
            sums = Residuals(left[number], mass).take(seen).summed(groups[seen], count)
            effects.append(sums.pull / (sums.mass + prior))
            left[number] = left[number] - mass * effects[-1][groups]
        tables, own = effects[-1][grouping.groups], np.array(effects)[fold, groups]
        if grouping.positions is not None:
            tables, own = grouping.positions[:, None], grouping.positions[entry, None]
        for values in tables.astype("float32").T.tolist():
            periods.append(Period(name=grouping.name, first=grouping.first, values=values))
        parts += list(own.T)
    held_out = np.zeros((len(codes), len(parts)), "float32")
    held_out[rows] = np.reshape(parts, (len(parts), len(rows))).T
    return replace(column, calendar=periods), held_out


def _groupings(first: int, last: int) -> Iterator[_Grouping]:
    hours = np.arange(24)
    yield _Grouping("hour", 0, hours, False, (hours - 11.5) / 24)
    yield _Grouping("weekday", FIRST_MONDAY, np.arange(7), True)
    if last - first > 366:
        dates = pd.date_range("1970-01-01", periods=LEAP_CYCLE)
        months = dates.month.to_numpy()
        day = months * 31 + dates.day.to_numpy()
        yield _Grouping("season", 0, months, True, (day - day.mean()) / 372)
        yield _Grouping("day of the year", 0, day, True)
    if last - first < MAX_DAYS:
        days = np.arange(last - first + 1)
        yield _Grouping("week", first, (days + (first - FIRST_MONDAY) % 7) // 7, True)
        yield _Grouping("day", first, days, False)


def _prior_if_real(
    residuals: Residuals, units: np.ndarray, groups: np.ndarray, count: int
) -> np.ndarray | None:
    """None unless the groups differ. The rows of one unit count as one observation."""
    _, leader, unit = np.unique(units, return_index=True, return_inverse=True)
    merged, groups = residuals.summed(unit, len(leader)), groups[leader]
    return merged.prior_mass(groups, count) if merged.evidence(groups, count) > EVIDENCE else None
