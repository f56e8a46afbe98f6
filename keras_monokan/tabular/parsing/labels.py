"""Categories as text, and which spellings are the same category."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeVar

import numpy as np
import pandas as pd

from keras_monokan.tabular.parsing import cells
from keras_monokan.tabular.parsing.cells import fold_case, normalise

T = TypeVar("T")

_YES_NO = {
    **dict.fromkeys(("yes", "y", "true", "t", "1", "1.0"), True),
    **dict.fromkeys(("no", "n", "false", "f", "0", "0.0"), False),
}
_WHOLE_NUMBER = re.compile(r"0*(\d+)(?:\.0)?")
# Case can carry meaning in a code of one or two characters, and in a rating: Aaa is not AAA.
_SHORT_CODE = re.compile(r"\S{1,2}|(?:a{1,3}|b{1,3}|c{1,3}|[bc]aa?)[-+\d]?")
_SPACE_BY_A_WORD = re.compile(r"(?<!\d) | (?!\d)")


def label(value: object) -> str:
    """A category as text, which is how it is matched, saved and served. Missing is ""."""
    if pd.isna(value) is True:
        return ""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))  # a missing value turns a column of 1 and 2 into 1.0 and 2.0
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return text if text.strip() else ""


def distinct_labels(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Each row's position among the labels, and the labels. The last is "", at position -1."""
    rows, values = cells.distinct(column)
    return rows, [*map(label, values), ""]


def to_labels(column: pd.Series) -> pd.Series:
    rows, labels = distinct_labels(column)
    return pd.Series(np.array(labels, dtype=object)[rows], dtype=object)


def declared_order(column: pd.Series) -> list[str]:
    """The categories of an ordered column, lowest first."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return [label(value) for value in column.cat.categories]
    return [
        label(v) for v in column.array.__arrow_array__().combine_chunks().dictionary.to_pylist()
    ]


def yes_no(text: str) -> bool | None:
    """True for a spelling of yes, False for one of no, and else None."""
    return _YES_NO.get(fold_case(text))


def holds_yes_no(column: pd.Series) -> bool:
    """Whether an untyped column has both yes and no, examples as words, and else only blanks."""
    examples = cells.sample(column)
    if not examples or any(yes_no(label(value)) is None for value in examples):
        return False
    values = [value for value in cells.distinct(column)[1] if not cells.is_placeholder(value)]
    has_words = any(isinstance(value, str) and normalise(value).isalpha() for value in values)
    return has_words and {yes_no(label(value)) for value in values} == {True, False}


def yes_no_as_numbers(column: pd.Series) -> pd.Series:
    """The column with 1 and 0 for its words for yes and no."""
    if column.dtype.kind != "O" and column.dtype.kind != "U":
        return column
    rows, values = cells.distinct(column)
    numbers = [_YES_NO.get(fold_case(v), v) if isinstance(v, str) else v for v in values]
    return pd.Series(np.array([*numbers, None], object)[rows], name=column.name, dtype=object)


def find_levels(labels: Sequence[str], levels: Sequence[str]) -> np.ndarray:
    """Each label's position in `levels`, or -1.

    An exact match wins. After it come ever looser ones, each only where one level alone fits.
    """
    positions = pd.Index(levels, dtype=object).get_indexer(pd.Index(labels, dtype=object))
    left = np.flatnonzero(positions < 0).tolist()
    if not left:
        return positions
    for key in _matching_keys(levels):
        groups = _group(range(len(levels)), [key(level) for level in levels])
        for index in left:
            fitting = groups.get(key(labels[index]), [])
            if len(fitting) == 1:
                positions[index] = fitting[0]
        left = [index for index in left if positions[index] < 0]
        if not left:
            return positions
    if "" in levels:
        blank = [k for k in left if fold_case(labels[k]) in cells.PLACEHOLDERS - {"none"}]
        positions[blank] = list(levels).index("")
    return positions


def merge_spellings(sizes: Mapping[str, float]) -> dict[str, str]:
    """For each label that respells a more common one, that one. `sizes` counts their rows."""
    has_yes_and_no = _has_yes_and_no(sizes)
    widths = {len(word) for word in map(normalise, sizes) if word.isdigit() and word[0] == "0"}
    width = widths.pop() if len(widths) == 1 else 0  # of the codes that kept their zeros

    def key(text: str) -> str:
        if has_yes_and_no and yes_no(text) is not None:
            return "yes" if yes_no(text) else "no"
        word = _fold_words(text)
        return word.zfill(width) if word.isdigit() else word

    merged = {}
    for group in _group(sizes, [key(text) for text in sizes]).values():
        if len(group) > 1:
            kept = min(
                group, key=lambda t: (_lost_zeros(t, width), -sizes[t], t != normalise(t), t)
            )
            merged.update({text: kept for text in group if text != kept})
    return merged


def is_doubtful(spelling: str, level: str) -> bool:
    """Whether two merged labels might be different codes, as "x7Gq" and "X7gq", or 7 and 07."""
    words = {normalise(spelling), normalise(level)}
    if len(words) == 1 or (yes_no(spelling) is not None and not "".join(words).isdigit()):
        return False
    has_digits = any(letter.isdigit() for letter in level)
    return has_digits and " " not in normalise(level)


def _lost_zeros(text: str, width: int) -> bool:
    return normalise(text).isdigit() and len(normalise(text)) < width


def _matching_keys(levels: Sequence[str]) -> Iterable[Callable[[str], str | None]]:
    """Keys under which a label and a level are the same, strictest first. None matches nothing."""
    yield normalise
    case_matters = len(set(map(fold_case, levels))) < len(set(map(normalise, levels)))
    without_case = _fold_words if case_matters else fold_case
    yield without_case
    yield lambda text: _SPACE_BY_A_WORD.sub("", without_case(text))
    yield _without_zeros
    if _has_yes_and_no(levels):
        yield lambda text: {True: "yes", False: "no", None: None}[yes_no(text)]
    yield lambda text: "" if fold_case(text) in cells.BLANKS else None


def _fold_words(text: str) -> str:
    """Without case, unless it is a short code."""
    folded = fold_case(text)
    return normalise(text) if _SHORT_CODE.fullmatch(folded) else folded


def _without_zeros(text: str) -> str | None:
    match = _WHOLE_NUMBER.fullmatch(normalise(text))
    return match[1] if match else None


def _has_yes_and_no(labels: Iterable[str]) -> bool:
    """Among other labels only whole words count: N may be north, and 1 a number."""
    words = set(map(fold_case, labels)) - cells.PLACEHOLDERS
    if not words <= _YES_NO.keys() or {"y", "n", "t", "f"} <= words:
        words &= {"yes", "no", "true", "false"}
    return {_YES_NO[word] for word in words} == {True, False}


def _group(items: Iterable[T], keys: Iterable[str | None]) -> dict[str | None, list[T]]:
    groups: dict[str | None, list[T]] = defaultdict(list)
    for item, key in zip(items, keys, strict=True):
        if key is not None:
            groups[key].append(item)
    return groups
