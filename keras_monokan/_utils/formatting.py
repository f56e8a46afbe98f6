"""Formats numbers and table cells for people: in certificates, messages, plots and reports."""

import math
from collections.abc import Iterable


def format_number(
    value: float,
    digits: int = 6,
    *,
    whole_from: float = math.inf,
    whole_below: float = 1e15,
    signed: bool = False,
) -> str:
    """`value` with `digits` significant digits.

    Args:
        value: The number.
        digits: How many significant digits to keep.
        whole_from: From this magnitude on, write a whole number with thousands separators.
        whole_below: From this magnitude on, go back to significant digits and an exponent.
        signed: Whether a positive number gets a plus sign.

    Example:
        >>> format_number(12345.678, 3), format_number(12345.678, 3, whole_from=100, signed=True)
        ('1.23e+04', '+12,346')
    """
    sign = "+" if signed else ""
    if whole_from <= abs(value) < whole_below:
        return f"{value:{sign},.0f}"
    return f"{value:{sign}.{digits}g}"


def format_exactly(value: object) -> str:
    """A number with all its digits, or any other value as text.

    Example:
        >>> [format_exactly(value) for value in (999999998.0, -99999.99, 10**18 - 1)]
        ['999999998', '-99999.99', '999999999999999999']
    """
    return str(value).removesuffix(".0")


def format_numbers(values: Iterable[float], separator: str, digits: int = 6) -> str:
    """Several numbers with `digits` significant digits each, joined by `separator`."""
    return separator.join(format_number(value, digits) for value in values)


def format_range(low: float, high: float) -> str:
    """A closed interval. Adding 0 turns a negative zero into a plain one.

    Example:
        >>> format_range(-0.0, 2 / 3)
        '[0, 0.6667]'
    """
    return f"[{format_numbers((low + 0, high + 0), ', ', digits=4)}]"


def format_cell(value: object) -> str:
    """A value from a table: a number, a label, a date or a missing value.

    Example:
        >>> [format_cell(value) for value in (250_000.0, 0.1234567, "north", math.nan)]
        ['250,000', '0.123457', 'north', '(missing)']
    """
    if value is None or value != value:
        return "(missing)"
    if isinstance(value, float):
        return format_number(value, whole_from=1e5)
    return value if isinstance(value, str) else str(value).removesuffix(" 00:00:00")
