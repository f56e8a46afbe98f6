"""Pieces of SQL that SQLite, DuckDB and PostgreSQL all read in the same way."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence

from keras_monokan.shapes.arguments import Bounds

DIGITS = "0123456789"
LONGEST_CASE = 8  # a choice among more is a tree of CASEs
UNWRITABLE = re.compile("[\0\ud800-\udfff]")

Cell = str | int | float


def require_writable(text: str, what: str) -> None:
    if UNWRITABLE.search(text):
        raise ValueError(
            f"{what} is {text!r}, but SQL text cannot hold a NUL or a lone surrogate. Rename it."
        )


def identifier(name: str, what: str) -> str:
    require_writable(name, what)
    if not name:
        raise ValueError(f"{what} is empty, which SQL does not allow. Rename it.")
    return '"' + name.replace('"', '""') + '"'


def literal(value: Cell) -> str:
    """A float gets an exponent, without which DuckDB would read it as a DECIMAL."""
    if isinstance(value, str):
        return "'" + value.replace("'", "''") + "'"
    if isinstance(value, int) or value == 0:
        return str(int(value))
    if not math.isfinite(value):
        raise ValueError(f"The model holds the number {value}, which SQL cannot. Fit it again.")
    text = repr(float(value))
    return text if "e" in text else text + "e0"


def literals(values: Iterable[Cell]) -> str:
    return ", ".join(map(literal, values))


def double(expression: str) -> str:
    return f"CAST({expression} AS DOUBLE PRECISION)"


def values_table(name: str, columns: Sequence[str], rows: Sequence[Sequence[Cell]]) -> str:
    """A table of constants for a WITH clause. The first row sets the columns' types."""
    first = [double(literal(v)) if isinstance(v, float) else literal(v) for v in rows[0]]
    lines = [",".join(first), *(",".join(map(literal, row)) for row in rows[1:])]
    return f"{name}({', '.join(columns)}) AS MATERIALIZED (VALUES\n(" + "),\n(".join(lines) + "))"


def index_hint(columns: str, table: str) -> str:
    """A UNION that adds no rows to a step, which is then joined to the constants in `table`.

    SQLite indexes a table only if it expects many lookups, and does not count the user's rows.
    This raises its estimate. Without it, SQLite may scan all the constants for each lookup.
    """
    return f"\n    UNION SELECT {columns} FROM {table} WHERE 1 = 0"


def choose(key: str, options: Mapping[int, str]) -> str:
    """The option for the integer `key`, which must be one of theirs. They are in rising order."""
    items = list(options.items())
    if len(items) <= LONGEST_CASE:
        return f"CASE {key} " + " ".join(f"WHEN {k} THEN {value}" for k, value in items) + " END"
    size = max(LONGEST_CASE, math.ceil(len(items) / LONGEST_CASE))
    groups = [dict(items[start : start + size]) for start in range(0, len(items), size)]
    branches = (f"\n    WHEN {key} <= {max(group)} THEN {choose(key, group)}" for group in groups)
    return f"CASE{''.join(branches)} END"


def clip(expression: str, bounds: Bounds) -> str:
    """A NULL stays NULL. SQLite has no LEAST or GREATEST."""
    branches = [
        f"WHEN {expression} {beyond} {literal(float(end))} THEN {double(literal(float(end)))}"
        for beyond, end in zip("<>", bounds, strict=True)
        if math.isfinite(end)
    ]
    return f"CASE {' '.join(branches)} ELSE {expression} END" if branches else expression


def as_float32(expression: str) -> str:
    """Round a double to the nearest float32, by Veltkamp's splitting."""
    scaled = f"({expression}) * {2**29 + 1}"
    return f"({scaled} - ({scaled} - ({expression})))"


def has_only(text: str, characters: str = DIGITS) -> str:
    return f"LTRIM({text}, '{characters}') = ''"


def is_numeral(text: str) -> str:
    """Whether lower-case text is a plain number. SQLite would cast any other to a wrong one."""
    return (
        f"RTRIM(LTRIM(LTRIM({text}, '+-'), '.{DIGITS}'), '{DIGITS}') IN ('', 'e', 'e+', 'e-') "
        f"AND LTRIM({text}, '+-.') <> '' AND {text} NOT LIKE 'e%' AND {text} NOT LIKE '%.%.%'"
    )
