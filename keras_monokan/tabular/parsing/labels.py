"""Categories as text, and which spellings are the same category."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeVar

import numpy as np
import pandas as pd

from keras_monokan.tabular.parsing import cells
from keras_monokan.tabular.parsing.cells import fold, tidy

T = TypeVar("T")

_ANSWERS = {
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


def answer(text: str) -> bool | None:
    """True for a spelling of yes, False for one of no, and else None."""
    return _ANSWERS.get(fold(text))


def holds_answers(column: pd.Series) -> bool:
    """Whether a loose column has both yes and no, some as words, and else only blanks."""
    some = cells.sample(column)
    if not some or any(answer(label(value)) is None for value in some):
        return False
    values = [value for value in cells.distinct(column)[1] if not cells.is_placeholder(value)]
    has_words = any(isinstance(value, str) and tidy(value).isalpha() for value in values)
    return has_words and {answer(label(value)) for value in values} == {True, False}


def answers_as_numbers(column: pd.Series) -> pd.Series:
    """The column with 1 and 0 for its words for yes and no."""
    if column.dtype.kind != "O" and column.dtype.kind != "U":
        return column
    rows, values = cells.distinct(column)
    numbers = [_ANSWERS.get(fold(v), v) if isinstance(v, str) else v for v in values]
    return pd.Series(np.array([*numbers, None], object)[rows], name=column.name, dtype=object)


def find_levels(labels: Sequence[str], levels: Sequence[str]) -> np.ndarray:
    """Each label's position in `levels`, or -1.

    An exact match wins. After it come ever looser ones, each only where one level alone fits.
    """
    found = pd.Index(levels, dtype=object).get_indexer(pd.Index(labels, dtype=object))
    left = np.flatnonzero(found < 0).tolist()
    if not left:
        return found
    for key in _loosenings(levels):
        groups = _group(range(len(levels)), [key(level) for level in levels])
        for index in left:
            fitting = groups.get(key(labels[index]), [])
            if len(fitting) == 1:
                found[index] = fitting[0]
        left = [index for index in left if found[index] < 0]
        if not left:
            return found
    if "" in levels:
        blank = [k for k in left if fold(labels[k]) in cells.PLACEHOLDERS - {"none"}]
        found[blank] = list(levels).index("")
    return found


def merge_spellings(sizes: Mapping[str, float]) -> dict[str, str]:
    """For each label that respells a commoner one, that one. `sizes` counts their rows."""
    both_answers = _has_both_answers(sizes)
    widths = {len(word) for word in map(tidy, sizes) if word.isdigit() and word[0] == "0"}
    width = widths.pop() if len(widths) == 1 else 0  # of the codes that kept their zeros

    def key(text: str) -> str:
        if both_answers and answer(text) is not None:
            return "yes" if answer(text) else "no"
        word = _fold_words(text)
        return word.zfill(width) if word.isdigit() else word

    merged = {}
    for group in _group(sizes, [key(text) for text in sizes]).values():
        if len(group) > 1:
            kept = min(group, key=lambda t: (_lost_zeros(t, width), -sizes[t], t != tidy(t), t))
            merged.update({text: kept for text in group if text != kept})
    return merged


def is_doubtful(spelling: str, level: str) -> bool:
    """Whether two merged labels might be different codes, as "x7Gq" and "X7gq", or 7 and 07."""
    words = {tidy(spelling), tidy(level)}
    if len(words) == 1 or (answer(spelling) is not None and not "".join(words).isdigit()):
        return False
    has_digits = any(letter.isdigit() for letter in level)
    return has_digits and " " not in tidy(level)


def _lost_zeros(text: str, width: int) -> bool:
    return tidy(text).isdigit() and len(tidy(text)) < width


def _loosenings(levels: Sequence[str]) -> Iterable[Callable[[str], str | None]]:
    """Keys under which a label and a level are the same, strictest first. None matches nothing."""
    yield tidy
    case_matters = len(set(map(fold, levels))) < len(set(map(tidy, levels)))
    without_case = _fold_words if case_matters else fold
    yield without_case
    yield lambda text: _SPACE_BY_A_WORD.sub("", without_case(text))
    yield _without_zeros
    if _has_both_answers(levels):
        yield lambda text: {True: "yes", False: "no", None: None}[answer(text)]
    yield lambda text: "" if fold(text) in cells.BLANKS else None


def _fold_words(text: str) -> str:
    """Without case, unless it is a short code."""
    folded = fold(text)
    return tidy(text) if _SHORT_CODE.fullmatch(folded) else folded


def _without_zeros(text: str) -> str | None:
    match = _WHOLE_NUMBER.fullmatch(tidy(text))
    return match[1] if match else None


def _has_both_answers(labels: Iterable[str]) -> bool:
    """Among other labels only whole words count: N may be north, and 1 a number."""
    words = set(map(fold, labels)) - cells.PLACEHOLDERS
    if not words <= _ANSWERS.keys() or {"y", "n", "t", "f"} <= words:
        words &= {"yes", "no", "true", "false"}
    return {_ANSWERS[word] for word in words} == {True, False}


def _group(items: Iterable[T], keys: Iterable[str | None]) -> dict[str | None, list[T]]:
    groups: dict[str | None, list[T]] = defaultdict(list)
    for item, key in zip(items, keys, strict=True):
        if key is not None:
            groups[key].append(item)
    return groups
