"""Lazy imports of optional packages."""

import importlib.util
from typing import Any


def require(module: str, extra: str) -> Any:
    """Import `module`, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This feature needs `{module}`, which could not be imported ({error}). "
            f'Install the `{extra}` extra: pip install "keras-monokan[{extra}]"'
        ) from error


def require_installed(module: str, extra: str) -> None:
    """Like `require`, but without importing a module that only a child process may need."""
    if importlib.util.find_spec(module) is None:
        require(module, extra)
