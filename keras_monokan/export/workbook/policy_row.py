"""The calculator's one row of formulas, which users fill down."""

from dataclasses import dataclass, field

import numpy as np

from keras_monokan.export.workbook.sheets import Cell, letters

SPLITTER = "(2^29+1)"  # float64 has 29 more bits than float32


@dataclass
class Working:
    """The calculator's columns of intermediate results.

    Attributes:
        start: The position of the first.
        notes: The cell that holds the notes on all inputs so far.
    """

    start: int
    notes: str = '""'
    headers: list[str] = field(default_factory=list)
    cells: list[Cell] = field(default_factory=list)

    def add(self, header: str, formula: str, example: str | float) -> str:
        """Add a column, and return its cell. `example` is the result in the example row."""
        self.headers.append(header)
        self.cells.append(Cell(example, "working", formula))
        return in_row(self.start + len(self.cells) - 1)

    def add_float32(self, header: str, formula: str, example: float) -> str:
        """Add a column that is rounded to float32, by Veltkamp's splitting."""
        scaled = f"({formula})*{SPLITTER}"
        return self.add(header, f"{scaled}-({scaled}-({formula}))", float(np.float32(example)))

    def note(self, position: int, cases: list[tuple[str, str]], on_error: str) -> None:
        """Add to the notes the words of the first condition that holds for this input."""
        name, formula = f"{letters(position)}$1", '""'
        for condition, words in reversed(cases):
            formula = f'IF({condition},{name}&" {words}. ",{formula})'
        formula = f'{self.notes}&IFERROR({formula},{name}&" {on_error}. ")'
        self.notes = self.add(f"notes up to column {letters(position)}", formula, "")


def in_row(column: int) -> str:
    """The example row's cell, as a reference that moves when the row is filled down."""
    return f"{letters(column)}2"
