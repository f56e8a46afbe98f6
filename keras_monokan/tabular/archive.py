"""An estimator's file: a zip of its Keras model and its other state as JSON. No pickle."""

import datetime
import decimal
import json
import tempfile
import zipfile
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import keras
import numpy as np
import pandas as pd

from keras_monokan._utils.files import readable_file, replacing
from keras_monokan.types import FilePath

FORMAT_VERSION = 4
STATE, MODEL = "estimator.json", "model.keras"
STATE_TYPES: dict[str, type] = {"class": str, "parameters": dict, "fitted": dict}


def write(path: FilePath, state: dict[str, Any], model: keras.Model) -> None:
    text = json.dumps({"format_version": FORMAT_VERSION, "state": _pack(state)})
    with replacing(path) as draft, tempfile.TemporaryDirectory() as folder:
        model.save(Path(folder, MODEL))
        with zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(STATE, text)
            archive.write(Path(folder, MODEL), MODEL)


def read(path: FilePath | BinaryIO) -> tuple[dict[str, Any], keras.Model]:
    """The state and the model that `write` was given, from a path or an open file."""
    with ExitStack() as stack:
        file: Any = path
        if not hasattr(file, "read"):
            file = stack.enter_context(readable_file(file).open("rb"))
        with _reporting_damage(path):
            archive = stack.enter_context(zipfile.ZipFile(file))
            content = json.loads(archive.read(STATE))
            version = int(content["format_version"])
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{str(path)!r} has format {version}, and this release reads up to "
                f"{FORMAT_VERSION}. Upgrade keras-monokan."
            )
        with _reporting_damage(path):
            saved = _unpack(content["state"])
            state = {name: kind(saved[name]) for name, kind in STATE_TYPES.items()}
            model_bytes = archive.read(MODEL)
        model_file = Path(stack.enter_context(tempfile.TemporaryDirectory()), MODEL)
        model_file.write_bytes(model_bytes)
        with _reporting_damage(path):
            return state, keras.saving.load_model(model_file)


@contextmanager
def _reporting_damage(path: FilePath | BinaryIO) -> Iterator[None]:
    """zipfile, zlib, json, h5py and Keras each have errors of their own for bad bytes."""
    try:
        yield
    except (MemoryError, Warning):
        raise
    except Exception as error:
        raise ValueError(
            f"{str(path)!r} is not a whole estimator file ({type(error).__name__}: "
            f"{str(error)[:200]}). `load` reads what `save` wrote, with a Keras as new as the one "
            "that saved. Open a .keras model with keras.saving.load_model."
        ) from error


def plain_copy(value: Any) -> Any:
    """A copy of settings in the types that a file gives back."""
    return _unpack(_pack(value))


def _pack(value: Any) -> Any:
    """JSON that keeps types. Every object in it is one tag with its content."""
    if isinstance(value, np.ndarray):
        whole = value.astype("int64") if value.dtype.kind in "Mm" else value
        return {"array": [value.dtype.str, _pack(whole.tolist())]}
    if isinstance(value, np.datetime64 | np.timedelta64):
        return {"scalar": _pack(np.array([value]))}
    if isinstance(value, np.generic):
        return _pack(value.item())
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list):
        return [_pack(item) for item in value]
    if isinstance(value, tuple):
        return {"tuple": _pack(list(value))}
    if isinstance(value, pd.Series):
        return {"series": [_pack(value.tolist()), _pack(value.index.tolist())]}
    if hasattr(value, "items"):
        return {"dict": [_pack(list(pair)) for pair in value.items()]}
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    if isinstance(value, datetime.date):
        return {"time" if isinstance(value, datetime.datetime) else "date": value.isoformat()}
    if isinstance(value, pd.Interval):
        return {"interval": _pack([value.left, value.right, value.closed])}
    if isinstance(value, datetime.timedelta):
        return {"duration": pd.Timedelta(value).isoformat()}
    if isinstance(value, decimal.Decimal):
        return {"decimal": str(value)}
    if isinstance(value, Collection):  # such as a set, a range or an Index, which `fit` only lists
        return _pack(list(value))
    raise TypeError(
        f"`save` cannot write {value!r}, a {type(value).__name__}, without pickle. Use numbers, "
        "text or dates for labels and settings, or pickle the estimator."
    )


def _unpack(value: Any) -> Any:
    if isinstance(value, list):
        return [_unpack(item) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    readers: dict[str, Any] = {
        "array": lambda parts: np.array(parts[1], dtype=parts[0]),
        "scalar": lambda array: array[0],
        "series": lambda parts: pd.Series(*parts, dtype=object),
        "duration": pd.Timedelta,
        "decimal": decimal.Decimal,
        "tuple": tuple,
        "dict": dict,
        "bytes": bytes.fromhex,
        "time": pd.Timestamp,
        "date": datetime.date.fromisoformat,
        "interval": lambda parts: pd.Interval(*parts),
    }
    return readers[tag](_unpack(content))
