"""Dates as people write them. This picks the format, and pandas parses it."""

import datetime
import re
from typing import Literal

import numpy as np
import pandas as pd

from keras_monokan.tabular.parsing import cells

_DAY = pd.Timedelta(days=1)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_NTH = r"\d\d?(?:st|nd|rd|th)?"
_GAP = r"[-/., ]+"
_DATE = re.compile(
    rf"""(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*{_GAP})?
    (?P<day>
        \d{{4}}[-/.]\d\d?[-/.]\d\d? | \d\d?[-/.]\ ?\d\d?[-/.]\ ?\d{{4}}
        | \d\d?/\d\d?/\d\d | \d\d[-.]\d\d[-.]\d\d
        | (?:19|20)\d\d[-/]\d\d | \d\d?[-/](?:19|20)\d\d
        | {_NTH}[-/., ]*{_MONTH}[-/., ]*\d\d(?:\d\d)?
        | {_MONTH}{_GAP}{_NTH}{_GAP}\d\d(?:\d\d)?
        | {_MONTH}{_GAP}\d{{4}} | \d{{4}}{_GAP}{_MONTH}{_GAP}\d\d?
    )
    (?:(?:t|,?\ (?:at\ )?)(?P<time>
        (?:\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?:\ ?[ap]m)? | \d\d?\ ?[ap]m)
        (?:\ ?(?:z|utc|gmt|[-+]\d\d(?::?\d\d)?))?
    ))?""",
    re.VERBOSE,
)
_DURATION = re.compile(r"-?\d+ days?(?: \+?\d\d:\d\d:\d\d(?:\.\d+)?)?")
_FIELD = re.compile(rf"\d+|{_MONTH}")
# The fields of a date, joined by spaces.
_CLEAR_FORMATS = (
    *("%Y %m %d", "%Y %m", "%m %Y"),
    *(f"%d {month} {year}" for month in ("%b", "%B") for year in ("%Y", "%y")),
    *(f"{month} %d {year}" for month in ("%b", "%B") for year in ("%Y", "%y")),
    *("%b %Y", "%B %Y", "%Y %b %d", "%Y %B %d"),
)
_FORMATS_BY_ORDER = {"day": ("%d %m %Y", "%d %m %y"), "month": ("%m %d %Y", "%m %d %y")}
# Two digits from 40 to 68 are as likely a birth in 19xx as a maturity in 20xx.
_UNCLEAR_CENTURY = re.compile(r"(?!\d{4})\w+ \w+ (?:[45]\d|6[0-8])")
_SHORT = re.compile(r"\d+ \d+ \d\d")


def holds_dates(column: pd.Series) -> bool:
    """Whether most of an untyped column is dates, as objects or as text."""
    values = cells.sample(column)
    dates = sum(isinstance(value, datetime.date | np.datetime64) for value in values)
    texts = [cells.fold_case(value) for value in values if isinstance(value, str)]
    days = [_fields(match["day"]) for match in map(_DATE.fullmatch, texts) if match]
    if not values or 2 * (dates + len(days)) < len(values):
        return False
    every_format = [*_CLEAR_FORMATS, *_FORMATS_BY_ORDER["day"], *_FORMATS_BY_ORDER["month"]]
    valid = ~np.isnan(_parse(np.array(days, object), every_format))
    # The season 2012-13 and the sort code 20-45-77 show that their likes are no dates either.
    if not valid.all() and all(len(day) <= 8 and day.replace(" ", "").isdigit() for day in days):
        return bool(valid.mean() >= 0.9 and all(_SHORT.fullmatch(day) for day in days))
    return bool(2 * (dates + valid.sum()) >= len(values))


def holds_durations(column: pd.Series) -> bool:
    """Whether an untyped column has only durations: objects, or the text that pandas writes."""

    def is_duration(value: object) -> bool:
        if isinstance(value, str):
            return bool(_DURATION.fullmatch(value.strip()))
        return isinstance(value, datetime.timedelta | np.timedelta64)

    examples = cells.sample(column)
    if not examples or not all(map(is_duration, examples)):
        return False
    return all(is_duration(v) or cells.is_placeholder(v) for v in cells.distinct(column)[1])


def to_days(column: pd.Series, kind: Literal["date", "duration"]) -> np.ndarray:
    """float64 with NaN for missing. Dates count from 1970 in UTC."""
    if kind == "date":
        return read_dates(column)[0]
    if column.isna().all():
        return np.full(len(column), np.nan)
    _refuse_numbers(column, kind)
    if column.dtype.kind != "m" or isinstance(column.dtype, pd.ArrowDtype):
        column = column.astype(object)
        column = column.where(column.notna() & ~column.map(cells.is_placeholder), None)
        # pandas would read a bare number as nanoseconds.
        numbers = column[[isinstance(v, int | float | str) for v in column]]
        if len(numbers := pd.to_numeric(numbers, errors="coerce").dropna()):
            raise ValueError(
                f"Column {column.name!r} should hold durations, but has the number "
                f'{numbers.iloc[0]:g}, whose unit is unknown. Write it as in "3 days".'
            )
    try:
        return (pd.to_timedelta(column) / _DAY).to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"Column {column.name!r} should hold durations, as it did in training, but "
            f"{str(error).splitlines()[0]}. Convert it with pd.to_timedelta."
        ) from None


def read_dates(column: pd.Series, trained: str = "") -> tuple[np.ndarray, str]:
    """Days since 1970 in UTC with NaN for missing, and what comes first in 03/04/2021.

    That is "day", "month", or "" if no value shows it. `trained` settles what the values leave
    open, and other values may not overrule it.
    """
    if column.isna().all():
        return np.full(len(column), np.nan), ""
    _refuse_numbers(column, "date")
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind == "M" and not isinstance(column.dtype, pd.ArrowDtype):
        return _days(column, "ISO8601"), ""
    rows, values = cells.distinct(column)
    days, first = _days(values, "ISO8601"), ""
    left = [k for k in np.flatnonzero(np.isnan(days)) if not cells.is_placeholder(values[k])]
    if left:
        days[left], first = _read_text(column, values[left], trained)
    return np.append(days, np.nan)[rows], first


def _read_text(column: pd.Series, values: np.ndarray, trained: str) -> tuple[np.ndarray, str]:
    """Days and times of day are parsed apart, since each has few distinct values."""
    dates, times = [], []
    for value in values:
        match = _DATE.fullmatch(cells.fold_case(value)) if isinstance(value, str) else None
        if not match:
            raise _not_a_date(column, value)
        dates.append(match["day"])
        times.append(match["time"] or "00:00")
    by_date, distinct_dates = pd.factorize(np.array(dates, object))
    by_time, distinct_times = pd.factorize(np.array(times, object))
    examples = values[np.unique(by_date, return_index=True)[1]]
    fields = np.array([_fields(date) for date in distinct_dates], object)
    days, first = _read_days(column, fields, examples, trained)
    clock = _days(np.array([f"1970-01-01 {t.upper()}" for t in distinct_times], object), "mixed")
    total = days[by_date] + clock[by_time]
    if np.isnan(total).any():
        raise _not_a_date(column, values[np.isnan(total)][0])
    return total, first


def _read_days(
    column: pd.Series, fields: np.ndarray, examples: np.ndarray, trained: str
) -> tuple[np.ndarray, str]:
    for date, example in zip(fields, examples, strict=True):
        if _UNCLEAR_CENTURY.fullmatch(date):
            raise _unclear_year(column, example, "century")
    days = _parse(fields, _CLEAR_FORMATS)
    left = np.isnan(days)
    if not left.any():
        return days, ""
    fields, examples = fields[left], examples[left]
    readings = {first: _parse(fields, formats) for first, formats in _FORMATS_BY_ORDER.items()}
    not_day, not_month = np.isnan(readings["day"]), np.isnan(readings["month"])
    if (not_day & not_month).any():
        raise _not_a_date(column, examples[not_day & not_month][0])
    if not_day.any() and not_month.any():
        raise ValueError(
            f"Column {column.name!r} has the day first in {examples[not_month][0]!r} and the month "
            f"first in {examples[not_day][0]!r}. Write all its dates one way."
        )
    first = "month" if not_day.any() else "day" if not_month.any() else trained
    differ = readings["day"] != readings["month"]
    if trained and first != trained and differ.any():
        raise ValueError(
            f"Column {column.name!r} had the {trained} first in training, but has the {first} "
            f"first in {examples[not_day | not_month][0]!r}. That leaves {examples[differ][0]!r} "
            "unclear. Correct the first, or convert the column with pd.to_datetime(values, "
            "format=...)."
        )
    if not first and differ.any():
        raise ValueError(
            f"Column {column.name!r} has the date {examples[differ][0]!r}, and no other shows "
            "whether the day or the month comes first. Convert it with "
            'pd.to_datetime(values, format="mixed", dayfirst=True), or with dayfirst=False.'
        )
    days[left] = readings[first or "day"]
    # 24/08/18 may have its year first. The dates then lie closer together when read that way.
    if first != trained and np.ptp(_parse(fields, ["%y %m %d"])) < np.ptp(days[left]):
        raise _unclear_year(column, examples[0], "place")
    return days, first


def _fields(date: str) -> str:
    return " ".join("sep" if field == "sept" else field for field in _FIELD.findall(date))


def _parse(fields: np.ndarray, formats: tuple[str, ...] | list[str]) -> np.ndarray:
    """Days by the first of `formats` that fits each value, or NaN."""
    days = np.full(len(fields), np.nan)
    for format_ in formats:
        left = np.isnan(days)
        if left.any():
            days[left] = _days(fields[left], format_)
    return days


def _days(values: np.ndarray | pd.Series, format_: str) -> np.ndarray:
    moments = pd.to_datetime(pd.Series(values), utc=True, format=format_, errors="coerce")
    spans = moments - pd.Timestamp(0, unit="s", tz="UTC")
    return (spans / _DAY).to_numpy(float, na_value=np.nan, copy=True)


def _refuse_numbers(column: pd.Series, kind: str) -> None:
    if column.dtype.kind in "biuf":
        raise ValueError(
            f"Column {column.name!r} should hold {kind}s, as it did in training, but its dtype is "
            f"{column.dtype}. Convert it with pd.to_datetime or pd.to_timedelta."
        )


def _not_a_date(column: pd.Series, value: object) -> ValueError:
    return ValueError(
        f"Column {column.name!r} should hold dates, but has the value {value!r}. Correct it, make "
        f"it missing with .replace({{{value!r}: None}}), or convert the column with "
        'pd.to_datetime(values, format=...). Use .astype("category") before fitting if the values '
        "are labels."
    )


def _unclear_year(column: pd.Series, value: str, what: str) -> ValueError:
    return ValueError(
        f"Column {column.name!r} has the date {value!r}, whose year has two digits and an unclear "
        f"{what}. Write years with four digits, or convert the column with pd.to_datetime(values, "
        "format=...), where %y reads 00 to 68 as 2000 to 2068."
    )
