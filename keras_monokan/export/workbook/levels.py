"""The sheet and the formulas of a column that holds categories."""

import re
from collections.abc import Sequence

import numpy as np

from keras_monokan.export.workbook.factor import Factor
from keras_monokan.export.workbook.policy_row import Working, in_row
from keras_monokan.export.workbook.scale import EffectScale
from keras_monokan.export.workbook.sheets import Area, Cell, Sheet
from keras_monokan.tabular.flat import TextColumn
from keras_monokan.tabular.parsing.cells import PLACEHOLDERS
from keras_monokan.tabular.parsing.labels import find_levels

YES_NO = ("yes", "y", "true", "t", "1", "no", "n", "false", "f", "0")
BLANK, OTHER = "(blank)", "(any other)"
# Text that a spreadsheet may turn into another number when it is pasted, such as 7% or 1-2.
CONVERTIBLE = re.compile(r"(?!-?\d+(\.\d*[1-9])?$)\W*\d[\d\W]*(e\d+)?$", re.IGNORECASE)


def level_factor(
    flat: TextColumn, position: int, sheet: Sheet, scale: EffectScale, working: Working
) -> Factor:
    column, levels, cell = flat.column, list(flat.levels), in_row(position)
    effects, spellings = _effects(flat), _other_spellings(levels)
    # The table has the named levels, then the blank, then all others, whose code is -1.
    named = [code for code, level in enumerate(levels) if level]
    codes = [*named, levels.index("") if "" in levels else -1, -1]
    labels = [*(levels[code] for code in named), BLANK, OTHER]
    typical = int(column.reader.typical(column))
    reference = codes.index(typical) if typical >= 0 else len(codes) - 1
    rows = [
        [
            Cell(label, "label"),
            *scale.cells(effects[code] - effects[typical]),
            Cell("reference" if row == reference else None, "remark"),
            *(Cell(spelling, "working") for spelling in spellings.get(code, ())),
        ]
        for row, (label, code) in enumerate(zip(labels, codes, strict=True))
    ]
    table = sheet.table("The calculator reads this table.", ["Level", *scale.headers, ""], rows)
    sheet.widths = (min(max(24, *map(len, labels)), 60), 16)

    blank, other = (f"ROW({table.rows(len(named) + k).column(0)})" for k in (0, 1))
    found = other
    if any(CONVERTIBLE.match(level) for level in levels):
        found = f"IF(ISNUMBER({cell}),NA(),{other})"
    example = "" if labels[reference] == BLANK and reference == len(named) else labels[reference]
    number = table.top + reference + 1
    if spellings:
        sheet.folded = table.width
        area = table.column(table.width, max(map(len, spellings.values())))
        matched = number if example.lower() in spellings.get(typical, ()) else 0
        search = f'IF(TRIM({cell})="",0,{_search(area, f"LOWER(TRIM({cell}))")})'
        loose = working.add(f"{column.name}: row of another spelling", search, matched)
        found = f"IF({loose}>0,{loose},{found})"
    if named:
        search = _search(table.rows(0, len(named)).column(0), f'{cell}&""')
        matched = number if reference < len(named) else 0
        exact = working.add(f"{column.name}: row of this spelling", search, matched)
        found = f"IF({exact}>0,{exact},{found})"
    row = working.add(f"{column.name}: row", f'IF(TRIM({cell})="",{blank},{found})', number)

    cases = [(f"{row}={other}", "is not a known level")] if typical >= 0 else []
    if not (column.missing or "" in levels):
        cases.append((f"{row}={blank}", "was never blank in training"))
    working.note(position, cases or [(f"{row}=0", "has no row")], "needs a level, as text")
    formulas = [
        scale.from_table(f"INDEX({table.column(1 + score).from_top()},{row})")
        for score in range(len(scale.suffixes))
    ]
    shown = Cell(labels[reference], "label")
    return Factor(sheet, shown, Cell(example, "text input"), effects[typical], formulas)


def _search(area: Area, text: str) -> str:
    """The sheet's row that has `text`, or 0. `MATCH` would ignore case and read wildcards."""
    return f"SUMPRODUCT(EXACT({area},{text})*ROW({area}))"


def _effects(flat: TextColumn) -> np.ndarray:
    """A row for each level, and a last one for unseen levels."""
    count = len(flat.levels)
    effects = flat.effects[np.minimum(np.arange(count), len(flat.effects) - 1)]
    for lookup in flat.lookups:
        values = lookup.first_values(count)
        effects = effects + lookup.spline.in_all_units(values, len(flat.unseen))
    return np.vstack([effects, flat.unseen])


def _other_spellings(levels: Sequence[str]) -> dict[int, list[str]]:
    """By code, texts in lower case that `predict` reads as that level whatever their case."""
    lowered = {" ".join(level.lower().split()) for level in levels}
    unpadded = {text.lstrip("0") or "0" for text in lowered if text.isdecimal()}
    texts = sorted({*lowered, *unpadded, *YES_NO, *PLACEHOLDERS} - {""})
    cases = (str.lower, str.upper, str.title)
    codes = np.array([find_levels(list(map(case, texts)), levels) for case in cases])
    spellings: dict[int, list[str]] = {}
    for text, (code, *others) in zip(texts, codes.T.tolist(), strict=True):
        if code >= 0 and set(others) == {code}:
            spellings.setdefault(code, []).append(text)
    return spellings
