"""SQL that turns one row of the table into the first layer's inputs, as rows of (term, x).

A *slot* is one reading of a column: a date has one for its value and one for each calendar part.
Each slot gives an *entry*, such as a level's code, and a table maps the entries to their terms.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from keras_monokan.export import sql_cells
from keras_monokan.export.sql_cells import Steps
from keras_monokan.export.sql_layers import FAR, Term
from keras_monokan.export.sql_text import (
    Cell,
    as_float32,
    choose,
    double,
    index_hint,
    is_numeral,
    literal,
    require_writable,
    values_table,
)
from keras_monokan.shapes.arguments import Bounds
from keras_monokan.tabular.features import Column
from keras_monokan.tabular.features.calendar_index import FARTHEST, HOUR_SLACK
from keras_monokan.tabular.features.column import LARGEST_AT_PREDICT
from keras_monokan.tabular.flat import FlatModel, Lookup, NumberColumn, TextColumn

# Entries. Special values count down from FIRST_SPECIAL.
ORDINARY, MISSING, UNSEEN, UNREADABLE, FIRST_SPECIAL = 0, -1, -1, -2, -3
VOID, BIAS = -1, 0  # terms. The first makes the prediction NULL.
LARGEST_VALUE = literal(LARGEST_AT_PREDICT)
TIME_TOLERANCE = 1e-9  # days, for a special date or duration whose last bit is rounded otherwise


class Inputs:
    """The tables of constants, the steps for each row, and the terms that the last step refers to.

    Args:
        flat: The model.
        cells: SQL for the cell of each column that has an effect, by position.
        prefix: Of the tables' names.
        duration_unit: Of a duration that is stored as a number.
    """

    def __init__(
        self, flat: FlatModel, cells: Mapping[int, str], prefix: str, duration_unit: str | None
    ) -> None:
        self.terms: dict[int, Term] = {VOID: np.zeros_like(flat.bias), BIAS: flat.bias}
        self.tables: list[str] = []
        self.steps: Steps = {}
        self._prefix = prefix
        self._readers: dict[str, Callable[[str], Steps]] = {
            "number": sql_cells.read_numbers,
            "boolean": sql_cells.read_booleans,
            "date": sql_cells.read_dates,
            "duration": partial(sql_cells.read_durations, unit=duration_unit),
        }
        self._texts: dict[str, dict[int, str]] = defaultdict(dict)  # by reader and slot
        self._numbers: dict[int, str] = {}
        self._slots = 1  # the first is the bias's
        self._ranges: list[list[Cell]] = []
        self._entries: list[list[Cell]] = [[0, ORDINARY, BIAS, 0, 0.0]]
        self._spellings: list[list[Cell]] = []
        self._special: list[str] = []
        self._calendar: list[str] = []
        for position, cell in cells.items():
            column = flat.columns[position]
            if isinstance(column, TextColumn):
                self._add_text(column, cell)
            else:
                self._add_number(column, cell)
        self._finish()

    def _term(self, term: Term) -> int:
        index = len(self.terms) - 1
        self.terms[index] = term
        return index

    def _slot(self, reader: str, text: str) -> int:
        slot, self._slots = self._slots, self._slots + 1
        self._texts[reader][slot] = text
        return slot

    def _add_constant(self, slot: int, entry: int, effect: np.ndarray) -> None:
        if effect.any():
            self._entries.append([slot, entry, self._term(effect), 0, 0.0])

    def _add_text(self, column: TextColumn, cell: str) -> None:
        levels, text = column.levels, f"CAST({cell} AS TEXT)"
        for level in levels:
            require_writable(level, f"A level of column {column.column.name!r}")
        is_trimmed = all(level == level.strip(" ") for level in levels)
        slot = self._slot("level", f"TRIM({text})" if is_trimmed else text)
        loose = sql_cells.loose_spellings(levels)
        self._spellings += [[slot, level, code] for code, level in enumerate(levels)]
        self._spellings += [[-slot, key, code] for key, code in loose.items()]
        self._add_constant(slot, UNSEEN, column.unseen)
        terms = [self._term(effect) if effect.any() else None for effect in column.effects]
        for code in range(len(levels)):
            if (term := terms[min(code, len(terms) - 1)]) is not None:
                self._entries.append([slot, code, term, 0, 0.0])
        for lookup in column.lookups:
            self._add_lookup(slot, lookup, len(levels))

    def _add_lookup(self, slot: int, lookup: Lookup, count: int) -> None:
        term = self._term(lookup.spline)
        values = lookup.first_values(count).tolist()
        self._entries += [[slot, entry, term, 0, value] for entry, value in enumerate(values)]

    def _add_number(self, column: NumberColumn, cell: str) -> None:
        slot = self._number_slot(column, cell, column.limits)
        self._entries.append([slot, UNREADABLE, VOID, 0, 0.0])
        if column.spline:
            self._entries.append([slot, ORDINARY, self._term(column.spline), 1, 0.0])
        self._add_constant(slot, MISSING, column.missing)
        for index, special in enumerate(column.special):
            self._add_constant(slot, FIRST_SPECIAL - index, special.effect)
        for lookup in column.lookups:
            slot = self._number_slot(column, cell, (-FARTHEST, FARTHEST))
            self._calendar.append(f"WHEN slot = {slot} THEN {_calendar_entry(lookup)}")
            self._add_lookup(slot, lookup, len(lookup.values) + 1)

    def _number_slot(self, column: NumberColumn, cell: str, limits: Bounds) -> int:
        record = column.column
        reader = record.kind
        if reader == "number" and (record.binary or list(record.span) in ([0, 0], [1, 1])):
            reader = "boolean"
        slot = self._slot(reader, f"CAST({cell} AS TEXT)")
        if reader == "number":
            self._numbers[slot] = _as_number(record, cell)
        ends = np.array(limits, "float32").astype(float).clip(-FAR, FAR).tolist()
        self._ranges.append([slot, float(column.origin), *ends])
        slack = TIME_TOLERANCE if reader in ("date", "duration") else 0.0
        for index, special in enumerate(column.special):
            self._special += [
                f"WHEN slot = {slot} AND val BETWEEN {literal(low - slack)} "
                f"AND {literal(high + slack)} THEN {FIRST_SPECIAL - index}"
                for low, high in special.ranges
            ]
        return slot

    def _table(self, name: str, columns: list[str], rows: list[list[Cell]]) -> str:
        self.tables.append(values_table(self._prefix + name, columns, rows))
        return self._prefix + name

    def _cells(self, reader: str) -> str:
        """Add the step that has a row for each of this reader's slots, and return its name."""
        texts = self._texts[reader]
        slots = self._table(f"{reader}_slots", ["slot"], [[slot] for slot in texts])
        text = choose("s.slot", texts)
        text = f"COALESCE({text}, '')" if reader == "level" else sql_cells.plain_text(text)
        number = f",\n    {choose('s.slot', self._numbers)} AS num" if reader == "number" else ""
        name = f"{reader}_cells"
        self.steps[name] = f"SELECT DISTINCT s.slot, {text} AS txt{number}\n    FROM {slots} AS s"
        return name

    def _finish(self) -> None:
        found = [f"SELECT 0 AS slot, {ORDINARY} AS entry, {double('0')} AS x"]
        if self._ranges:
            found.append(self._number_entries())
        if self._spellings:
            found.append(self._level_entries())
        entries = self._table("entries", ["slot", "entry", "term", "own", "val"], self._entries)
        self.steps["entries"] = "\n    UNION ".join(found) + index_hint("slot, entry, val", entries)
        self.steps["inputs"] = f"""SELECT DISTINCT term, CASE own WHEN 1 THEN x ELSE val END AS x
    FROM entries AS f CROSS JOIN {entries} AS e WHERE e.slot = f.slot AND e.entry = f.entry"""

    def _number_entries(self) -> str:
        readings = []
        for reader, read in self._readers.items():
            if reader in self._texts:
                self.steps |= read(self._cells(reader))
                readings.append(f"SELECT * FROM {list(self.steps)[-1]}")
        ranges = self._table("ranges", ["slot", "origin", "lo", "hi"], self._ranges)
        self.steps["readings"] = " UNION ALL ".join(readings)
        self.steps["clipped"] = f"""SELECT DISTINCT v.slot, blank, val,
    CASE WHEN ABS(val) > {LARGEST_VALUE} THEN NULL WHEN val - origin < lo THEN lo
    WHEN val - origin > hi THEN hi WHEN ABS(val - origin) < 1e-45 THEN 0 ELSE val - origin END AS x
    FROM readings AS v CROSS JOIN {ranges} AS r WHERE r.slot = v.slot"""
        self.steps["codes"] = f"SELECT slot, blank, val, {as_float32('x')} AS x FROM clipped"
        branches = [
            f"WHEN blank THEN {MISSING}",
            *self._special,
            f"WHEN x IS NULL THEN {UNREADABLE}",
            *self._calendar,
        ]
        listed = "\n    ".join(branches)
        return f"SELECT slot, CASE {listed}\n    ELSE {ORDINARY} END, x FROM codes"

    def _level_entries(self) -> str:
        """An exact match wins. The loose spellings are listed under the negative of the slot."""
        cells = self._cells("level")
        spellings = self._table("spellings", ["slot", "txt", "entry"], self._spellings)
        self.steps["level_keys"] = f"""SELECT DISTINCT slot, txt, -slot AS loose_slot,
    {sql_cells.loose_key("txt")} AS loose FROM {cells}"""
        self.steps["level_keys"] += index_hint("slot, txt, slot, txt", spellings)
        return f"""SELECT k.slot, COALESCE(a.entry, b.entry, {UNSEEN}), 0 FROM level_keys AS k
    LEFT JOIN {spellings} AS a ON a.slot = k.slot AND a.txt = k.txt
    LEFT JOIN {spellings} AS b ON b.slot = k.loose_slot AND b.txt = k.loose"""


def exposure_factor(column: Column, cell: str) -> str:
    """The exposure, or NULL where `predict` would refuse it."""
    text, number = sql_cells.plain_text(f"CAST({cell} AS TEXT)"), _as_number(column, cell)
    return f"""CASE WHEN {is_numeral(text)}
  AND {number} BETWEEN 0 AND {LARGEST_VALUE} THEN {number} END"""


def _as_number(column: Column, cell: str) -> str:
    if column.decimal == ",":  # then `predict` reads the text 1.234 as 1234, and the number as is
        return f"CASE WHEN TRIM(CAST({cell} AS TEXT)) NOT LIKE '%.___' THEN {double(cell)} END"
    return double(cell)


def _calendar_entry(lookup: Lookup) -> str:
    """`CalendarIndex.entry` of the code `x`. Dates outside the table get the entry after it."""
    assert lookup.index is not None
    shift, hourly, first, cycle, _ = map(float, lookup.index)
    moment = as_float32(f"x + {literal(shift)}") if shift else "x"
    count = f"FLOOR({moment})"
    if hourly:
        count = f"FLOOR(({moment} - {count}) * 24 + {literal(HOUR_SLACK)})"
    count, size = f"({count} - ({int(first)}))", len(lookup.values)
    if cycle:
        count = f"({count} - {int(cycle)} * FLOOR(({count} + 5e-1) / {int(cycle)}))"
    inside = f"{count} BETWEEN 0 AND {size - 1}"
    return f"CASE WHEN {inside} THEN CAST({count} AS INTEGER) ELSE {size} END"
