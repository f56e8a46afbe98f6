"""Chooses names for inputs and outputs where a format cannot take the user's names."""

import keyword
from collections.abc import Collection, Sequence


def _unused_name(name: str, taken: Collection[str]) -> str:
    """`name`, with as many trailing underscores as keep it out of `taken`."""
    while name in taken:
        name += "_"
    return name


def make_unique(names: Sequence[str]) -> list[str]:
    """`names`, with trailing underscores on those that repeat an earlier one."""
    result: list[str] = []
    for name in names:
        result.append(_unused_name(name, [*names, *result]) if name in result else name)
    return result


def aliases(names: Sequence[str]) -> dict[str, str]:
    """A name that TensorFlow can trace with, for each input.

    TensorFlow makes a Python parameter of each name, and then a graph node, whose case it ignores.
    """
    taken = {name.lower() for name in names}
    kept: set[str] = set()
    chosen = {}
    for index, name in enumerate(names):
        if _is_parameter(name) and name.lower() not in kept:
            kept.add(name.lower())
            chosen[name] = name
        else:
            chosen[name] = _unused_name(f"input_{index}", taken)
    spelled = {name: as_keyword(name) for name in names}
    if sorted(spelled.values()) == sorted(chosen.values()):
        # Such as "input 1" before "input 0". A call by the real names would swap them.
        return spelled
    return chosen


def can_be_keywords(names: Sequence[str]) -> bool:
    """Whether Python can pass each of `names` as a keyword to a loaded signature."""
    return "self" not in names and len({as_keyword(name) for name in names}) == len(names)


def _is_parameter(name: str) -> bool:
    reserved = keyword.iskeyword(name) or name == "self" or name.startswith("_")
    return name.isascii() and name.isidentifier() and not reserved


def as_keyword(name: str) -> str:
    """How a loaded signature reads a keyword argument: `km driven` is `km_driven` to it."""
    spelled = "".join(letter if letter.isalnum() else "_" for letter in name)
    return spelled if spelled[0].isalpha() else f"arg_{spelled}"
