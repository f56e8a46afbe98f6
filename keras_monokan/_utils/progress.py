"""Progress bars that appear only in interactive sessions."""

import inspect
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

DELAY, TICK = 2.0, 0.5  # seconds before a bar appears, and between refreshes
SEARCH_MODULES = ("sklearn.model_selection.", "joblib.", "keras_tuner.", "optuna.")
FORMAT_WITH_TOTAL = (
    "{desc}: {percentage:3.0f}%|{bar:20}| {elapsed}, about {remaining} left{postfix}"
)
_INSIDE_BAR = ContextVar("inside_bar", default=False)


@contextmanager
def progress(description: str, total: int | None = None, show: object = "auto") -> Iterator[Any]:
    """Yield a tqdm bar, which shows only the elapsed time if there is no `total`.

    With `show="auto"`, the bar appears after `DELAY` seconds, and only in a terminal or a notebook.
    It stays hidden inside another bar, and inside a hyperparameter search.
    """
    automatic = show == "auto"
    if not (_is_interactive() if automatic else show):
        yield tqdm(total=total, disable=True)
        return
    bar = tqdm(
        desc=description,
        total=total,
        file=sys.stderr if automatic else sys.stdout,
        delay=DELAY if automatic else 0,
        leave=not automatic,
        miniters=0,
        smoothing=0,
        bar_format=FORMAT_WITH_TOTAL if total else "{desc}: {elapsed}{postfix}",
    )
    done, token = threading.Event(), _INSIDE_BAR.set(True)

    def tick() -> None:
        while not done.wait(TICK):
            bar.update(0)

    clock = threading.Thread(target=tick, daemon=True)
    clock.start()
    try:
        yield bar
    finally:
        done.set()
        clock.join()
        bar.close()
        _INSIDE_BAR.reset(token)


def _is_interactive() -> bool:
    """Whether a person is likely watching, and no outer bar or search is running."""
    if _INSIDE_BAR.get() or threading.current_thread() is not threading.main_thread():
        return False
    frame = inspect.currentframe()
    while frame is not None:
        if str(frame.f_globals.get("__name__")).startswith(SEARCH_MODULES):
            return False
        frame = frame.f_back
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or bool(getattr(sys.stderr, "isatty", bool)())
