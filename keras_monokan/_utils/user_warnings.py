"""The package's warning, and how a call gives one for all that it had to assume."""

import inspect
import warnings
from collections.abc import Sequence

MAX_NOTES = 12


class MonoKANWarning(UserWarning):
    """The package had to assume something about your data, and says what."""


def warn_once(notes: Sequence[str]) -> None:
    """One warning with a line for each note, at the user's own call. None if there are none."""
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
    return "1 row" if count == 1 else f"{count:,} rows"
