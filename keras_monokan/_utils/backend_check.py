"""Imports Keras before the rest of the package does, to explain a missing backend."""

import importlib
import importlib.util
import os

BACKENDS = ("jax", "tensorflow", "torch")


def _import_keras() -> None:
    try:
        importlib.import_module("keras")
    except ModuleNotFoundError as error:
        missing, chosen = error.name, os.environ.get("KERAS_BACKEND")
        if missing not in BACKENDS or (chosen and chosen != missing):
            raise
        raise ModuleNotFoundError(_advice(missing, bool(chosen)), name=missing) from None


def _advice(missing: str, from_variable: bool) -> str:
    """The error message for a missing backend, with the commands that would fix it."""
    if from_variable:
        cause = f"KERAS_BACKEND is {missing!r}, which is not installed."
    else:
        cause = (
            f"KERAS_BACKEND is not set, so Keras looks for {missing!r} (its default, or the "
            "choice in keras.json), which is not installed."
        )
    installed = [name for name in BACKENDS if name != missing and importlib.util.find_spec(name)]
    if not installed:
        commands = [f'pip install "keras-monokan[{name}]"' for name in BACKENDS]
        return (
            f"{cause} Nor is any other backend. Run one of these, and set KERAS_BACKEND to the "
            "name in brackets:\n    " + "\n    ".join(commands)
        )
    settings = " or ".join(f"KERAS_BACKEND={name}" for name in installed)
    return (
        f"{cause} To use what is installed, set {settings} in the environment, or run "
        f'os.environ["KERAS_BACKEND"] = "{installed[0]}" before the first import of Keras (in a '
        f'notebook, restart first). To use {missing}: pip install "keras-monokan[{missing}]"'
    )


_import_keras()
