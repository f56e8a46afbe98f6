"""Finds the calendar effects of a date: hour, weekday, season, holiday, week and day."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from keras_monokan.tabular.features import Column
from keras_monokan.tabular.features.calendar_index import LEAP_CYCLE, CalendarIndex, Period
from keras_monokan.tabular.losses import Loss
from keras_monokan.tabular.training.dataset import Dataset
from keras_monokan.tabular.training.encoded_rows import EncodedRows
from keras_monokan.tabular.training.folds import Partition, pair_ids
from keras_monokan.tabular.training.shrinkage import FOLDS, Residuals

MIN_Z_SCORE = 3.0  # for a calendar part to be kept
MIN_ROWS = 100
MAX_DAYS = 20_000  # dates that span more get no effects for single weeks and days
FIRST_MONDAY = 4  # of 1970


class _Candidate(NamedTuple):
    """A calendar part that may be kept.

    Attributes:
        name: Its name in a `Period`.
        first: The day of the first entry of its table.
        groups: The group of each entry of its table.
        by_days: Whether a day counts as one observation. Many rows from one unusual Monday are no
            evidence about Mondays.
        positions: Fixed values for its table, on which the network learns a curve. With None, the
            table holds each group's effect.
    """

    name: str
    first: int
    groups: np.ndarray
    by_days: bool
    positions: np.ndarray | None = None


def add_calendar_effects(
    columns: Sequence[Column],
    x: EncodedRows,
    data: Dataset,
    partition: Partition,
    loss: Loss,
    has_shape: np.ndarray,
) -> tuple[list[Column], EncodedRows]:
    """The columns with each date's `calendar`, and the rows with their out-of-fold effects.

    A date with a shape or with flat extrapolation gets none, since they would break it.
    """
    columns = list(columns)
    dates = [
        k for k, c in enumerate(columns) if c.kind == "date" and not (has_shape[k] or c.limits)
    ]
    if not dates:
        return columns, x
    residuals = Residuals.of_linear_model(columns, x, data.y, data.weights, loss)
    out_of_fold = dict(x.out_of_fold)
    for k in dates:
        columns[k], out_of_fold[k] = learn_calendar(
            columns[k], x.matrix[:, k], residuals, partition.groups
        )
    return columns, EncodedRows(x.matrix, out_of_fold)


def learn_calendar(
    column: Column, codes: np.ndarray, residuals: Residuals, row_groups: np.ndarray
) -> tuple[Column, np.ndarray]:
    """The column with its `calendar`, and each row's out-of-fold values, (rows, parts).

    Each part is fitted to the residuals of the parts before it. The periodic parts come first, so
    that they take all that can be foreseen of a future date. No fold splits one of `row_groups`.
    """
    rows = np.flatnonzero(~np.isnan(codes) & ~np.isin(codes, column.special))
    if len(rows) < MIN_ROWS:
        return column, np.empty((len(codes), 0), "float32")
    x, (neg_gradient, hessian) = codes[rows], residuals.take(rows)
    days = CalendarIndex.of("day", 0, column.origin).entry(np, x).astype(int)
    # The residuals of a fit without each fold, and last those of the fit to all rows.
    remaining, fold = [neg_gradient] * (FOLDS + 1), row_groups[rows] % FOLDS
    periods, parts = [], []
    for candidate in _candidates(int(days.min()), int(days.max())):
        index = CalendarIndex.of(candidate.name, candidate.first, column.origin)
        entry = index.entry(np, x).astype(int)
        groups, count = candidate.groups[entry], candidate.groups.max() + 1
        observations = days if candidate.by_days else pair_ids(row_groups[rows], groups)
        prior = _prior_if_significant(
            Residuals(remaining[-1], hessian), observations, groups, count
        )
        if prior is None:
            continue
        effects = []
        for left_out in range(FOLDS + 1):
            used = fold != left_out
            totals = Residuals(remaining[left_out], hessian).take(used).summed(groups[used], count)
            effects.append(totals.newton_step(prior))
            remaining[left_out] = remaining[left_out] - hessian * effects[-1][groups]
        tables, by_row = effects[-1][candidate.groups], np.array(effects)[fold, groups]
        if candidate.positions is not None:
            tables, by_row = candidate.positions[:, None], candidate.positions[entry, None]
        for values in tables.astype("float32").T.tolist():
            periods.append(Period(name=candidate.name, first=candidate.first, values=values))
        parts += list(by_row.T)
    out_of_fold = np.zeros((len(codes), len(parts)), "float32")
    out_of_fold[rows] = np.reshape(parts, (len(parts), len(rows))).T
    return replace(column, calendar=periods), out_of_fold


def _candidates(first_day: int, last_day: int) -> Iterator[_Candidate]:
    hours = np.arange(24)
    yield _Candidate("hour", 0, hours, False, (hours - 11.5) / 24)
    yield _Candidate("weekday", FIRST_MONDAY, np.arange(7), True)
    if last_day - first_day > 366:
        dates = pd.date_range("1970-01-01", periods=LEAP_CYCLE)
        months = dates.month.to_numpy()
        day = months * 31 + dates.day.to_numpy()
        yield _Candidate("season", 0, months, True, (day - day.mean()) / 372)
        yield _Candidate("day of the year", 0, day, True)
    if last_day - first_day < MAX_DAYS:
        days = np.arange(last_day - first_day + 1)
        yield _Candidate("week", first_day, (days + (first_day - FIRST_MONDAY) % 7) // 7, True)
        yield _Candidate("day", first_day, days, False)


def _prior_if_significant(
    residuals: Residuals, observations: np.ndarray, groups: np.ndarray, count: int
) -> np.ndarray | None:
    """The prior, or None unless the groups clearly differ. Rows may share an observation."""
    merged, groups = residuals.merged(observations, groups)
    return merged.prior(groups, count) if merged.z_score(groups, count) > MIN_Z_SCORE else None
