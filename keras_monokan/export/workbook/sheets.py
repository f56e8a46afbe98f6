"""Sheets as plain data, which are checked against Excel's limits before any file is written."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from io import BytesIO
from typing import Any, NamedTuple

from keras_monokan._utils.optional import require

MAX_ROWS, MAX_COLUMNS, MAX_TEXT, MAX_FORMULA, MAX_NAME = 2**20, 2**14, 32_767, 8192, 31
_HEADER = {"bold": True, "text_wrap": True, "valign": "top", "bottom": 1, "bg_color": "#E7E6E6"}
_INPUT = {"font_color": "#0000FF"}
STYLES: dict[str, dict[str, Any]] = {
    "plain": {},
    "title": {"bold": True, "font_size": 14},
    "heading": {"bold": True},
    "header": _HEADER,
    "number header": _HEADER | {"align": "right"},
    "input header": _HEADER | {"bg_color": "#DDEBF7", "align": "center"},
    "result header": _HEADER | {"bg_color": "#FFE699", "align": "center"},
    "label": {"align": "left"},
    "date": {"align": "left", "num_format": "yyyy-mm-dd"},
    "time": {"align": "left", "num_format": "yyyy-mm-dd hh:mm"},
    "remark": {"font_color": "#595959", "indent": 1},
    "working": {"font_color": "#595959"},
    "fixed width": {"font_name": "Courier New", "font_size": 9},
    "effect": {"num_format": "0.0000"},
    "result": {"bold": True},
    "number input": _INPUT,
    "text input": _INPUT | {"num_format": "@", "align": "center"},  # so "007" stays as typed
    "date input": _INPUT | {"num_format": "yyyy-mm-dd hh:mm"},
}


class Cell(NamedTuple):
    """With a `formula`, the `value` is its result, for viewers that do not recalculate."""

    value: str | float | None
    style: str = "plain"
    formula: str = ""


class Area(NamedTuple):
    """A rectangle of cells, counted from 0. It prints as an absolute reference."""

    sheet: str
    top: int
    left: int
    height: int = 1
    width: int = 1

    def __str__(self) -> str:
        first = f"${letters(self.left)}${self.top + 1}"
        last = f"${letters(self.left + self.width - 1)}${self.top + self.height}"
        return f"'{self.sheet}'!{first}" + (f":{last}" if last != first else "")

    def column(self, index: int, width: int = 1) -> "Area":
        return self._replace(left=self.left + index, width=width)

    def rows(self, index: int, height: int = 1) -> "Area":
        return self._replace(top=self.top + index, height=height)

    def from_top(self) -> "Area":
        """Extended to the sheet's first row, so that `INDEX` takes the sheet's row numbers."""
        return self._replace(top=0, height=self.top + self.height)


@dataclass
class Sheet:
    """A sheet's cells.

    Attributes:
        widths: Of the first columns, in characters. The last one goes on to the right.
        is_list: Whether it has one header row, and a record in each row that users add.
        folded: The first of the columns that are hidden until a user unfolds them.
    """

    name: str
    widths: Sequence[float] = (24, 21)
    is_list: bool = False
    folded: int | None = None
    rows: list[Sequence[Cell]] = field(default_factory=list)

    def say(self, *lines: str, style: str = "plain") -> None:
        self.rows += [[Cell(line, style)] for line in lines]

    def table(self, title: str, header: Sequence[str], rows: Sequence[Sequence[Cell]]) -> Area:
        """Add a table below what is there, and return the area of its body."""
        self.say("", title, style="heading")
        is_number = [cell.style in ("plain", "effect", "result") for cell in rows[0]]
        styles = ["number header" if right else "header" for right in is_number]
        self.rows += [list(map(Cell, header, styles)), *rows]
        return Area(self.name, len(self.rows) - len(rows), 0, len(rows), len(header))

    @property
    def width(self) -> int:
        return max(map(len, self.rows))


def letters(column: int) -> str:
    """A, B ... Z, AA ... for the columns from 0."""
    return (letters(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)


def sheet_names(wanted: Iterable[object], reserved: Iterable[str]) -> list[str]:
    """Legal names near the wanted ones, which differ in more than case and need no escapes."""
    taken, names = {name.casefold() for name in (*reserved, "History")}, []
    for text in wanted:
        words = re.sub(r"[^\w.%()-]|[^\0-\uffff]|_(?=x[0-9A-Fa-f]{4})", " ", str(text)).split()
        stem = " ".join(words) or "Factor"
        name, count = stem[:MAX_NAME].strip(), 1
        while name.casefold() in taken:
            count += 1
            name = f"{stem[: MAX_NAME - len(str(count)) - 1]} {count}"
        taken.add(name.casefold())
        names.append(name)
    return names


def as_xlsx(sheets: Sequence[Sheet]) -> bytes:
    for sheet in sheets:
        _check_limits(sheet)
    file = BytesIO()
    with require("xlsxwriter", "excel").Workbook(file, {"in_memory": True}) as book:
        formats = {name: book.add_format(style) for name, style in STYLES.items()}
        for sheet in sheets:
            page = book.add_worksheet(sheet.name)
            _lay_out(page, sheet, formats)
            for row, cells in enumerate(sheet.rows):
                for column, cell in enumerate(cells):
                    _write(page, row, column, cell, formats[cell.style])
    return file.getvalue()


def _check_limits(sheet: Sheet) -> None:
    cells = [cell for row in sheet.rows for cell in row]
    texts = [cell.value for cell in cells if isinstance(cell.value, str)]
    longest = max(len(text.encode("utf-16-le")) // 2 for text in texts)
    for what, count, limit in (
        ("rows", len(sheet.rows), MAX_ROWS),
        ("columns", sheet.width, MAX_COLUMNS),
        ("characters in a cell", longest, MAX_TEXT),
        ("characters in a formula", max(len(cell.formula) + 1 for cell in cells), MAX_FORMULA),
    ):
        if count > limit:
            raise ValueError(
                f"Nothing was exported, since the sheet {sheet.name!r} needs {count:,} {what}, "
                f"and Excel allows {limit:,}. Use `to_sql` or `to_c` for this model."
            )


def _lay_out(page: Any, sheet: Sheet, formats: dict[str, Any]) -> None:
    for column in range(sheet.width):
        width = sheet.widths[min(column, len(sheet.widths) - 1)]
        style = formats[sheet.rows[-1][column].style] if sheet.is_list else None
        is_folded = sheet.folded is not None and column >= sheet.folded
        page.set_column(column, column, width, style, {"level": +is_folded, "hidden": is_folded})
    page.set_footer("&L&A&RPage &P of &N")
    page.ignore_errors({"number_stored_as_text": "A1:XFD1048576"})
    if sheet.is_list:
        page.set_landscape()
        page.set_row(0, 48)  # three lines
        page.freeze_panes(1, 0)
        page.repeat_rows(0)
    else:
        page.hide_gridlines(2)
        page.fit_to_pages(1, 0)


def _write(page: Any, row: int, column: int, cell: Cell, style: Any) -> None:
    """Never `page.write`, which makes formulas and links of text."""
    if cell.formula:
        page.write_formula(row, column, f"={cell.formula}", style, cell.value)
    elif cell.value is None or cell.value == "":
        page.write_blank(row, column, None, style)
    elif not isinstance(cell.value, str):
        page.write_number(row, column, cell.value, style)
    elif cell.value.startswith("<r>"):  # XlsxWriter would take it for its own markup
        page.write_rich_string(row, column, *cell.value[:2], cell.value[2:], style)
    else:
        page.write_string(row, column, cell.value, style)
