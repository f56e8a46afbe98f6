"""Thread safety: the lock for tracing, and a way to suppress one thread's warnings."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

# Hold this lock to trace a function, and to read, copy or extend a Keras graph, because each layer
# keeps a list of its calls. A function that is already traced runs without the lock.
TRACING = threading.RLock()

_FILTER_LOCK = threading.Lock()
_QUIET_THREADS: list[int] = []


class _MatchesInQuietThreads(type):
    """A metaclass for which `issubclass` is true exactly in threads that suppress warnings."""

    def __subclasscheck__(cls, subclass: type) -> bool:
        return threading.get_ident() in _QUIET_THREADS


class _SuppressedWarning(Warning, metaclass=_MatchesInQuietThreads):
    """A filter category that matches all warnings of a suppressing thread, and no others."""


@contextmanager
def suppress_warnings() -> Iterator[None]:
    """Ignore this thread's warnings. `catch_warnings` would replace the filters of all threads."""
    with _FILTER_LOCK:
        warnings.simplefilter("ignore", _SuppressedWarning)
        _QUIET_THREADS.append(threading.get_ident())
    try:
        yield
    finally:
        with _FILTER_LOCK:
            _QUIET_THREADS.remove(threading.get_ident())
            if not _QUIET_THREADS:
                with suppress(ValueError):  # other code has restored an older filter list
                    warnings.filters.remove(("ignore", None, _SuppressedWarning, None, 0))  # type: ignore[attr-defined]
