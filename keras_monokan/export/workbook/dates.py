"""Spreadsheet dates, and the tables and formulas of a date's calendar effects."""

import math
from collections.abc import Sequence
from itertools import groupby

import numpy as np

from keras_monokan.export.workbook.policy_row import Working
from keras_monokan.export.workbook.scale import EffectScale
from keras_monokan.export.workbook.sheets import Cell, Sheet
from keras_monokan.tabular.features.calendar_index import FARTHEST, HOUR_SLACK, CalendarIndex
from keras_monokan.tabular.flat import NumberColumn

EPOCH = 25_569  # a spreadsheet's number for 1 January 1970
YEAR_10000 = 2_958_466
WEEKDAYS = ("Thursday", "Friday", "Saturday", "Sunday", "Monday", "Tuesday", "Wednesday")


def days_since_1970(cell: str) -> str:
    """Excel counts a 29 February 1900 and LibreOffice does not, so they differ before that day.

    A number such as 20230506 is no date.
    """
    return f"IF({cell}>={YEAR_10000},NA(),{cell}-{EPOCH}+IF({cell}<61,2-DATE(1900,1,1),0))"


def date_cell(days: float) -> Cell:
    return Cell(days + EPOCH, "time" if days % 1 else "date")


def calendar_effects(
    flat: NumberColumn, code: str, sheet: Sheet, scale: EffectScale, working: Working
) -> tuple[np.ndarray, list[list[str]]]:
    """Add the tables. Return their effect at the reference, and each one's formula by score."""
    name, count = flat.column.name, len(scale.suffixes)
    typical, total, formulas = np.float32(flat.column.fill), np.zeros(count), []
    for (period, index), group in groupby(flat.lookups, lambda part: (part.name, part.index)):
        assert index is not None
        lookups = list(group)
        size = max(int(index.cycle), *(len(lookup.values) for lookup in lookups))
        effects = np.zeros((size + 1, count))  # the last row is for dates outside the table
        for lookup in lookups:
            effects += lookup.spline.in_all_units(lookup.first_values(size + 1), count)
        entry = int(index.entry(np, typical))
        reference = entry if 0 <= entry < size else size
        labels = _labels(period, index, flat.origin, size)
        rows = [
            [label, *scale.cells(effect - effects[reference])]
            for label, effect in zip(labels, effects, strict=False)
        ]
        title = f"Calendar effect by {period}, on top of the trend."
        if index.cycle > len(WEEKDAYS) and not index.hourly:
            title += " It repeats every four years."
        table = sheet.table(title, ["Hour" if index.hourly else "Day", *scale.headers], rows)

        header = f"{name}: {period}"
        steps = _steps(index, code, typical, header, working)
        formula = f"IF(AND({steps}>=0,{steps}<{size}),{steps},{size})+1"
        if index.cycle:
            formula = f"MOD({steps},{int(index.cycle)})+1"
        row = working.add(f"{header}, entry", formula, reference + 1)
        total += effects[reference]
        formulas.append(
            [scale.from_table(f"INDEX({table.column(1 + k)},{row})") for k in range(count)]
        )
    return total, formulas


def _steps(
    index: CalendarIndex, code: str, typical: np.float32, header: str, working: Working
) -> str:
    """The days or hours from the table's first entry, rounded as `CalendarIndex.entry` does."""
    example = typical.clip(-FARTHEST, FARTHEST) + index.shift
    formula = f"MEDIAN({-FARTHEST:.0f},{code},{FARTHEST:.0f})+{float(index.shift)!r}"
    moment = working.add_float32(f"{header}, days", formula, example)
    if not index.hourly:
        return f"INT({moment})-({int(index.first)})"
    example = example - np.floor(example)
    moment = working.add_float32(f"{header}, time of day", f"{moment}-INT({moment})", example)
    moment = working.add_float32(f"{header}, hours", f"{moment}*24", example * 24)
    slack = float(np.float32(HOUR_SLACK))
    moment = working.add_float32(f"{header}, rounded", f"{moment}+{slack!r}", example * 24 + slack)
    return f"INT({moment})"


def _labels(period: str, index: CalendarIndex, origin: float, size: int) -> Sequence[Cell]:
    if index.hourly:
        return [Cell(f"{hour:02}:00", "label") for hour in range(size)]
    days = (int(index.first) + math.floor(origin) + entry for entry in range(size))
    if period == "weekday":
        return [Cell(WEEKDAYS[day % 7], "label") for day in days]
    return [*map(date_cell, days), *([] if index.cycle else [Cell("(any other)", "label")])]
