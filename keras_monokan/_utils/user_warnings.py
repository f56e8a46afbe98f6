"""The package's warning class, and a helper that merges a call's notes into one warning."""

import inspect
import warnings
from collections.abc import Sequence

MAX_NOTES = 12


class MonoKANWarning(UserWarning):
    """A warning that the package made an assumption about your data. The message says which."""


def warn_once(notes: Sequence[str]) -> None:
    """If there are notes, give one warning with a line for each, at the user's call site."""
    if not notes:
        return
    lines = list(notes[:MAX_NOTES])
    if len(notes) > MAX_NOTES:
        lines.append(f"({len(notes) - MAX_NOTES} more such notes are left out.)")
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("keras_monokan."):
        frame, level = frame.f_back, level + 1
    warnings.warn("\n".join(lines), MonoKANWarning, stacklevel=level)


def count_rows(count: int) -> str:
    """A number of rows in words, such as "1 row" or "2,000 rows"."""
    return "1 row" if count == 1 else f"{count:,} rows"
