"""What lets several threads use one model."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

# Held to trace a function, and to read, copy or extend a Keras graph, whose layers keep a list of
# their uses. A function that is already traced runs without it.
TRACING = threading.RLock()

_FILTER_LOCK = threading.Lock()
_QUIET_THREADS: list[int] = []


class _WhileQuiet(type):
    def __subclasscheck__(cls, subclass: type) -> bool:
        return threading.get_ident() in _QUIET_THREADS


class _Muted(Warning, metaclass=_WhileQuiet):
    """As a filter's category, it matches every warning of a quiet thread, and no other."""


@contextmanager
def suppress_warnings() -> Iterator[None]:
    """Ignore this thread's warnings. `catch_warnings` would swap the filters of all threads."""
    with _FILTER_LOCK:
        warnings.simplefilter("ignore", _Muted)
        _QUIET_THREADS.append(threading.get_ident())
    try:
        yield
    finally:
        with _FILTER_LOCK:
            _QUIET_THREADS.remove(threading.get_ident())
            if not _QUIET_THREADS:
                with suppress(ValueError):  # other code has put back an older list
                    warnings.filters.remove(("ignore", None, _Muted, None, 0))  # type: ignore[attr-defined]
