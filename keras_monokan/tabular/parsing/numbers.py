"""Numbers as people write them: 1,234.5 or 1.234,5 or ($12) or 12%."""

import contextlib
import decimal
import re
import unicodedata
from collections.abc import Sequence
from numbers import Real
from typing import NamedTuple, SupportsFloat

import numpy as np
import pandas as pd

from keras_monokan.tabular.parsing import cells

_SIGNS = {"USD": "$", "US$": "$", "EUR": "€", "GBP": "£", "JPY": "¥", "INR": "₹"}
_CODES = "USD EUR GBP JPY INR CHF CAD AUD NZD CNY HKD SGD SEK NOK DKK PLN CZK HUF BRL MXN ZAR KRW"
_UNIT = rf"%|(?:US|CA|AU|NZ|HK|[ACRS])?\$|[£¥\u20a0-\u20bf]|zł|Kč|kr\.?|{_CODES.replace(' ', '|')}"
# Any run of digits and marks, between signs and a unit. `_DIGITS` says if the run is well formed.
_NUMBER = re.compile(
    rf"(?P<before>[-+(]?) ?(?P<prefix>{_UNIT})? ?(?P<inside>[-+(]?) ?"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?\.?(?:[eE][-+]?\d+)?)"
    rf" ?(?P<close>\)?) ?(?P<suffix>{_UNIT})? ?(?P<after>[-)]?)"
)
_DIGITS = {
    mark: re.compile(
        rf"(?:\d*|[1-9]\d{{0,2}}([{group}' ])\d{{3}}(?:\1\d{{3}})*{lakhs})"
        rf"(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?"
    )
    for mark, group, lakhs in ((".", ",", r"|[1-9]\d?(?:,\d\d)+,\d{3}"), (",", ".", ""))
}
_TO_PLAIN = {".": str.maketrans("", "", ",' "), ",": str.maketrans(",", ".", ".' ")}
_AMBIGUOUS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}(?:[eE][-+]?\d+)?")  # valid with either decimal mark
_CODE = re.compile(r"0\d+")


class Notation(NamedTuple):
    """How a column writes its numbers. An empty field was not shown by any value.

    Attributes:
        decimal: The decimal mark, "." or ",".
        unit: "%" or a currency.
    """

    decimal: str = ""
    unit: str = ""


class _NumberText(NamedTuple):
    """A number as text, split into its sign, its digits with their marks, and its unit."""

    text: str
    sign: int
    digits: str
    unit: str


def holds_numbers(column: pd.Series) -> bool:
    """Numbers that came in as text count, so that they never pass as a category."""
    if not cells.is_untyped(column):
        return column.dtype.kind in "biufc"
    values = cells.sample(column)
    if not values:  # Blanks make an empty column. Words such as "none" and "unknown" are labels.
        words = {cells.fold_case(str(value)) for value in cells.distinct(column)[1]} - {""}
        return len(words) < 2 and not words & {"none", "unknown"}
    numbers = sum(
        isinstance(value, Real | decimal.Decimal | np.bool_) or bool(_split(str(value)))
        for value in values
    )
    return 2 * numbers >= len(values)  # `to_numbers` objects to any value that is not one


def holds_codes(column: pd.Series) -> bool:
    """Whether a column that looks like numbers has leading zeros, as postcodes do."""
    if not cells.is_untyped(column):
        return False
    words = [
        cells.normalise(value) for value in cells.distinct(column)[1] if isinstance(value, str)
    ]
    code = next(filter(_CODE.fullmatch, words), None)
    if code is None:
        return False
    for word in words:
        if not word.isdigit() and _split(word):
            raise ValueError(
                f"Column {column.name!r} has both the code {code!r} and the number {word!r}. Mark "
                'it with .astype("category") if its values are labels, or else drop the leading '
                'zeros with .str.replace(r"^0+(?=\\d)", "", regex=True).'
            )
    return True


def shows_decimal_comma(column: pd.Series) -> bool:
    """Whether a value of an untyped column can only be read with a decimal comma."""
    texts = (_split(value) for value in cells.sample(column) if isinstance(value, str))
    return any(
        _DIGITS[","].fullmatch(text.digits) and not _DIGITS["."].fullmatch(text.digits)
        for text in texts
        if text
    )


def to_numbers(column: pd.Series) -> np.ndarray:
    """float64 with NaN for missing."""
    return read_numbers(column)[0]


def read_numbers(
    column: pd.Series, trained: Notation | None = None, span: Sequence[float] = ()
) -> tuple[np.ndarray, Notation]:
    """float64 with NaN for missing, and how the column wrote them. 12% is 0.12.

    Args:
        column: The values.
        trained: The notation of training, which settles what the values leave open.
        span: The lowest and highest value of training, which settles whether 12% is 12 in a
            column that had no percent signs.
    """
    if column.isna().all():
        return np.full(len(column), np.nan), Notation()
    if column.dtype.kind in "Mmc":
        raise ValueError(
            f"Column {column.name!r} should hold real numbers, but has dtype {column.dtype}. "
            + ("Complex data not supported." if column.dtype.kind == "c" else "Convert it.")
        )
    if column.dtype.kind in "biuf":
        numbers, notation = column.astype("Float64").to_numpy(float, na_value=np.nan), Notation()
    else:
        rows, values = cells.distinct(column)
        numbers, notation = _read_values(column, values, trained, span)
        numbers = np.append(numbers, np.nan)[rows]
    if np.isinf(numbers).any():
        raise ValueError(
            f"Column {column.name!r} holds an infinity, in row {np.isinf(numbers).argmax()}. "
            "Replace it with a number, or with NaN for missing."
        )
    return numbers, notation


def _read_values(
    column: pd.Series, values: np.ndarray, trained: Notation | None, span: Sequence[float]
) -> tuple[np.ndarray, Notation]:
    if trained is None or trained.decimal != ",":
        with contextlib.suppress(TypeError, ValueError):  # plain numbers need no closer look
            numbers = np.array([float(value) for value in values])
            suspects = values[_only_thousands_fit(numbers, span)]
            if (trained and trained.decimal) or not any(isinstance(v, str) for v in suspects):
                return numbers, Notation()
    numbers = np.full(len(values), np.nan)
    written: dict[int, _NumberText] = {}
    for index, value in enumerate(values):
        parts = _split(value) if isinstance(value, str) else None
        if parts:
            written[index] = parts
        elif not cells.is_placeholder(value):
            numbers[index] = _to_float(column, value)
    texts = list(written.values())
    unit = _unit(column, texts, trained.unit if trained else "")
    shown = _decimal_mark(column, texts, trained, span)
    plain = _TO_PLAIN[shown or "."]
    numbers[list(written)] = [text.sign * float(text.digits.translate(plain)) for text in texts]
    if unit == "%":
        percent = [index for index, text in written.items() if text.unit]
        example = written[percent[0]].text
        if trained is None and np.nan_to_num(np.delete(numbers, percent)).any():
            raise _unclear_percent(column, example, "beside numbers without a percent sign")
        if (
            trained is None
            or trained.unit
            or _are_fractions(column, example, numbers[percent], span)
        ):
            # In decimal, since 0.7 / 100 is not the float that 0.007 is.
            numbers[percent] = [float(decimal.Decimal(str(n)) / 100) for n in numbers[percent]]
    return numbers, Notation(shown, unit)


def _split(text: str) -> _NumberText | None:
    """The sign, digits and unit of a number, or None if the text is not one."""
    if not text.isascii() and any(unicodedata.category(letter) == "No" for letter in text):
        return None  # NFKC would turn 10² into 102
    match = _NUMBER.fullmatch(cells.normalise(text))
    if not match:
        return None
    before, prefix, inside, digits, close, suffix, after = match.groups()
    signs = before + inside + close + after
    if signs not in ("", "+", "-", "()") or (prefix and suffix):
        return None
    unit = prefix or suffix or ""
    return _NumberText(text, -1 if signs in ("-", "()") else 1, digits, _SIGNS.get(unit, unit))


def _to_float(column: pd.Series, value: SupportsFloat | str) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        raise _not_a_number(column, value) from None


def _unit(column: pd.Series, texts: list[_NumberText], trained: str) -> str:
    examples = {text.unit: text.text for text in reversed(texts) if text.unit}
    if len(examples) > 1:
        first, second, *_ = examples.values()
        raise ValueError(
            f"Column {column.name!r} mixes currencies or units, as in {first!r} and {second!r}. "
            "Convert its values to one."
        )
    unit = next(iter(examples), "")
    if unit and trained and unit != trained:
        raise ValueError(
            f"Column {column.name!r} was in {trained} in training, but has the value "
            f"{examples[unit]!r}. Convert its values to {trained}."
        )
    return unit


def _decimal_mark(
    column: pd.Series, texts: list[_NumberText], trained: Notation | None, span: Sequence[float]
) -> str:
    """The one mark that reads every value, or "" if none needs a choice.

    After training, a value that can be read alone must be read in the same way in every batch. So
    other values may settle it if it is unclear, but it is an error if they contradict it.
    """
    shown = _shown_mark(column, texts)
    if trained is None and shown:
        return shown
    ambiguous = [text for text in texts if _AMBIGUOUS.fullmatch(text.digits)]
    alone = [(trained.decimal if trained else "") or _mark_alone(text, span) for text in ambiguous]
    mark = shown or _usual_mark(column, texts, ambiguous, alone)
    for text, own_mark in zip(ambiguous, alone, strict=True):
        if trained is not None and own_mark not in ("", mark):
            raise ValueError(
                f"Column {column.name!r} has the value {text.text!r}, which alone is read with the "
                f'decimal mark "{own_mark}". Other values here have the decimal mark "{mark}". '
                f'Write them all with "{own_mark}", or convert the column to numbers.'
            )
    # Plain numbers, as Python reads them, are no evidence of a notation.
    return "" if not shown and mark == "." and all(map(_is_plain, ambiguous)) else mark


def _shown_mark(column: pd.Series, texts: list[_NumberText]) -> str:
    """The decimal mark, if some value can be read with only one of the two."""
    marked = [text for text in texts if not text.digits.isdigit()]
    misfits = {
        mark: next((text for text in marked if not pattern.fullmatch(text.digits)), None)
        for mark, pattern in _DIGITS.items()
    }
    point, comma = misfits["."], misfits[","]
    if point and comma:
        for text in (point, comma):
            if not any(pattern.fullmatch(text.digits) for pattern in _DIGITS.values()):
                raise _not_a_number(column, text.text)
        raise ValueError(
            f"Column {column.name!r} has a decimal comma in {point.text!r} and a decimal point in "
            f"{comma.text!r}. Write all its values one way."
        )
    return "," if point else "." if comma else ""


def _is_plain(text: _NumberText) -> bool:
    return "." in text.digits and text.text.strip("+- ") == text.digits


def _widened(span: Sequence[float]) -> tuple[float, float]:
    """A range with a margin of a factor of 2 at each end."""
    return min(span[0] / 2, span[0] * 2), max(span[1] / 2, span[1] * 2)


def _only_thousands_fit(numbers: np.ndarray, span: Sequence[float]) -> np.ndarray:
    """Whether a number lies well outside the training range, and a thousand times it inside."""
    low, high = _widened(span or (0, 0))
    with np.errstate(over="ignore"):
        fits, fits_as_thousands = ((low <= x) & (x <= high) for x in (numbers, 1000 * numbers))
    return fits_as_thousands & ~fits


def _mark_alone(text: _NumberText, span: Sequence[float]) -> str:
    """The decimal mark of a value such as 1.234 or 1,234 with no others to go by, or ""."""
    if _is_plain(text):
        return "" if _only_thousands_fit(np.array(text.sign * float(text.digits)), span) else "."
    is_rate = "." in text.digits and text.unit == "%"  # such as 4.125%
    is_money = "," in text.digits and text.unit in ("$", "£")
    return "." if is_rate or is_money else ""


def _usual_mark(
    column: pd.Series, texts: list[_NumberText], ambiguous: list[_NumberText], alone: list[str]
) -> str:
    """The decimal mark of a column in which every value with a mark is like 1,234 or 1.234."""
    marks = {"," if "," in text.digits else "." for text in ambiguous}
    if all(alone) or (marks == {","} and any(alone)):
        return max(alone, default=".")
    # As decimals, 12,500 keeps its trailing zeros, so 950 would have been written 950,000.
    has_whole = any(text.digits.isdigit() and int(text.digits) for text in texts)
    if len(marks) == 1 and has_whole and any(text.digits.endswith("0") for text in ambiguous):
        return "." if marks == {","} else ","
    raise _unclear_mark(column, ambiguous[alone.index("")])


def _are_fractions(
    column: pd.Series, example: str, percents: np.ndarray, span: Sequence[float]
) -> bool:
    """Whether a column that was trained on plain numbers wrote 12% as 0.12, and not as 12.

    Each value that fits the training range in just one way decides, and they must all agree.
    """
    percents = percents[percents != 0]
    if not len(percents):
        return True
    if span and 10 <= span[1] <= 100:
        return False
    if span:
        low, high = _widened(span)
        as_points, as_fractions = ((low <= x) & (x <= high) for x in (percents, percents / 100))
        only_points, only_fractions = as_points & ~as_fractions, as_fractions & ~as_points
        if only_points.any() != only_fractions.any():
            return bool(only_fractions.any())
    raise _unclear_percent(column, example, "but training had no percent signs")


def _not_a_number(column: pd.Series, value: object) -> ValueError:
    return ValueError(
        f"Column {column.name!r} should hold numbers, but has the value {value!r}. Correct it, or "
        f'make it missing with .replace({{{value!r}: None}}). Use .astype("category") before '
        "fitting if the values are labels."
    )


def _unclear_mark(column: pd.Series, text: _NumberText) -> ValueError:
    mark = "," if "," in text.digits else "."
    as_decimals = '.str.replace(",", ".")'
    if text.unit or mark == ".":  # a fourth decimal cannot be taken for thousands
        as_decimals = f'.str.replace(r"([{mark}]\\d+)", r"\\g<1>0", regex=True)'
    return ValueError(
        f"Column {column.name!r} has the value {text.text!r}, and no other shows what its "
        f'"{mark}" means. If it separates thousands, use .str.replace("{mark}", ""). If it is the '
        f"decimal mark, use {as_decimals}."
    )


def _unclear_percent(column: pd.Series, example: str, reason: str) -> ValueError:
    return ValueError(
        f"Column {column.name!r} has the value {example!r} {reason}, so its scale is unclear. If "
        'the column writes 12% as 12, use .str.replace("%", ""). If it writes 0.12, use '
        '.str.replace(r"\\s*%", "e-2", regex=True).'
    )
