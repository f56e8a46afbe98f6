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
    """Whether an untyped column has only spellings of yes and no, some of them words, and blanks.

    One of the two is enough, as in a fold that happens to be all "no".
    """
    examples = cells.sample(column)
    if not examples or any(yes_no(label(value)) is None for value in examples):
        return False
    values = [value for value in cells.distinct(column)[1] if not cells.is_placeholder(value)]
    words = {fold_case(label(value)) for value in values}
    has_text = any(isinstance(value, str) and normalise(value).isalpha() for value in values)
    is_constant = len({word[0] for word in words}) == 1
    return has_text and (is_constant or words <= _yes_no_spellings(words).keys())


def opposite(text: str) -> str:
    """The spelling of yes that goes with a spelling of no, or the other way round."""
    words = list(_YES_NO)
    return words[words.index(fold_case(text)) - len(words) // 2]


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
    """For each label that certainly respells a more common one, that one. `sizes` counts rows."""
    spellings = _yes_no_spellings(sizes)
    only_yes_no = set(map(fold_case, sizes)) - cells.PLACEHOLDERS <= spellings.keys()

    def key(text: str) -> str:
        meaning = spellings.get(fold_case(text))
        if meaning is not None and (only_yes_no or normalise(text).isalpha()):  # 1 may be a number
            return "yes" if meaning else "no"
        return normalise(text) if _is_code(text) else _fold_words(text)

    merged = {}
    for group in _group(sizes, [key(text) for text in sizes]).values():
        kept = min(group, key=lambda text: (-sizes[text], text != normalise(text), text))
        merged.update({text: kept for text in group if text != kept})
    return merged


def similar_codes(levels: Sequence[str]) -> list[str]:
    """Codes that differ only in case or in leading zeros, such as "x7Gq" and "X7gq", if any do."""
    codes = [level for level in levels if _is_code(level)]
    groups = _group(codes, [_without_zeros(code) or _fold_words(code) for code in codes])
    return next((group for group in groups.values() if len(group) > 1), [])


def _is_code(text: str) -> bool:
    """Whether it is one word with a digit, in which case and leading zeros may carry meaning."""
    return any(map(str.isdigit, text)) and " " not in normalise(text)


def _matching_keys(levels: Sequence[str]) -> Iterable[Callable[[str], str | None]]:
    """Keys under which a label and a level are the same, strictest first. None matches nothing."""
    yield normalise
    case_matters = len(set(map(fold_case, levels))) < len(set(map(normalise, levels)))
    without_case = _fold_words if case_matters else fold_case
    yield without_case
    yield lambda text: _SPACE_BY_A_WORD.sub("", without_case(text))
    yield _without_zeros
    spellings = _yes_no_spellings(levels)
    yield lambda text: {True: "yes", False: "no", None: None}[spellings.get(fold_case(text))]
    yield lambda text: "" if fold_case(text) in cells.BLANKS else None


def _fold_words(text: str) -> str:
    """Without case, unless it is a short code."""
    folded = fold_case(text)
    return normalise(text) if _SHORT_CODE.fullmatch(folded) else folded


def _without_zeros(text: str) -> str | None:
    match = _WHOLE_NUMBER.fullmatch(normalise(text))
    return match[1] if match else None


def _yes_no_spellings(labels: Iterable[str]) -> dict[str, bool]:
    """The case-folded spellings that certainly mean yes or no in a column with these labels.

    Letters count only as the pair Y and N, or as the pair T and F. So the codes F, T and N are
    three levels. Among other labels, both whole words must be there too, since N may be north.
    """
    words = set(map(fold_case, labels)) - cells.PLACEHOLDERS
    whole_words = words & {"yes", "no", "true", "false"}
    if not words <= _YES_NO.keys() and len({_YES_NO[word] for word in whole_words}) < 2:
        return {}
    letters = words & {"y", "n", "t", "f"}
    if not letters:
        return _YES_NO if len({_YES_NO[word] for word in words & _YES_NO.keys()}) == 2 else {}
    initials = {word[0] for word in letters | whole_words}
    pair = next((p for p in ({"y", "n"}, {"t", "f"}) if letters <= p <= initials), set())
    if not pair and len({_YES_NO[word] for word in whole_words}) < 2:
        return {}
    return {w: value for w, value in _YES_NO.items() if w in pair or not w.isalpha() or len(w) > 1}


def _group(items: Iterable[T], keys: Iterable[str | None]) -> dict[str | None, list[T]]:
    groups: dict[str | None, list[T]] = defaultdict(list)
    for item, key in zip(items, keys, strict=True):
        if key is not None:
            groups[key].append(item)
    return groups
