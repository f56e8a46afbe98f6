"""Matches column names: exactly if possible, and else in any case, spacing or Unicode form."""

import re
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from numbers import Integral
from typing import Any

import pandas as pd

from keras_monokan.tabular.parsing.cells import fold_case, normalise

Name = str | int


def plain_name(name: Hashable) -> Name:
    """A column's name in a type that JSON keeps."""
    return int(name) if isinstance(name, Integral) else str(name)


def plain_names(names: Iterable[Hashable]) -> list[Name]:
    return [plain_name(name) for name in names]


def match_columns(wanted: Sequence[Name], given: Sequence[Name]) -> dict[Name, int]:
    """The position in `given` of each wanted name that is there.

    An exact match wins. Another spelling counts only if it fits a single wanted name.

    Raises:
        ValueError: If two given columns fit one wanted name equally well.
    """
    exact = set(wanted)
    for name, count in Counter(given).items():
        if count > 1 and name in exact:
            raise ValueError(
                f"Column {name!r} appears more than once. Drop or rename the duplicate."
            )
    positions = {name: index for index, name in enumerate(given) if name in exact}
    for key_of in (normalise, fold_case, _without_spaces):
        if len(positions) == len(wanted):
            break
        uses = Counter(key_of(str(name)) for name in wanted)
        missing = {key_of(str(name)): name for name in wanted if name not in positions}
        taken = set(positions.values())
        for index, spelling in enumerate(given):
            key = key_of(str(spelling))
            if index in taken or key not in missing or uses[key] > 1:
                continue
            name = missing[key]
            if name in positions:
                raise ValueError(
                    f"Column {name!r} of the training table could be {given[positions[name]]!r} or "
                    f"{spelling!r} here. Drop one, or rename it to {name!r}."
                )
            positions[name] = index
    return positions


def select_columns(frame: pd.DataFrame, names: Iterable[Hashable], argument: str) -> pd.DataFrame:
    """The columns with these names, in this order. Errors name `argument`."""
    wanted = plain_names(names)
    positions = match_columns(wanted, plain_names(frame.columns))
    for name in wanted:
        if name not in positions:
            raise ValueError(f"Column {name!r} is missing from `{argument}`. Add it.")
    return frame.iloc[:, [positions[name] for name in wanted]]


def find_column(key: Hashable, names: Sequence[Name]) -> Name | None:
    """The one name that a key of an argument spells, or None.

    A key that is not text may be a position, so it matches only itself.
    """
    key = plain_name(key)
    if key in names:
        return key
    return next(iter(match_columns(names, [key])), None) if isinstance(key, str) else None


def with_column_keys(argument: object, names: Sequence[Name]) -> Any:
    """A dict with its keys spelled as the columns are. Any other argument is left as it is."""
    if not hasattr(argument, "items"):
        return argument
    renamed = {}
    for key, entry in argument.items():
        name = find_column(key, names)
        name = plain_name(key) if name is None else name
        if name in renamed:
            raise ValueError(f"Two keys of one argument name column {name!r}. Keep one.")
        renamed[name] = entry
    return renamed


def _without_spaces(name: str) -> str:
    """Underscores count as spaces. One between digits stays, so "x1_2" is not "x12"."""
    return re.sub(r"(?<!\d) | (?!\d)", "", fold_case(name.replace("_", " ")))
