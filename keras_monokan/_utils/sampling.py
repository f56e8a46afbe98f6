"""Draws a bounded sample of rows from arrays, DataFrames or a stream of batches."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import keras
import numpy as np
import pandas as pd

from keras_monokan.types import Data

MAX_ROWS, MIN_ROWS, MAX_VALUES = 65_536, 4_096, 4_000_000
CHUNK_ROWS = 8_192


def sample_rows(
    data: Data, *, steps: int | None = None, num_inputs: int = 1, targets: bool = False
) -> Any:
    """A uniform, repeatable sample of `data` as NumPy arrays, in the structure of one batch.

    Small data comes back whole. A sample of larger data also holds the rows with each column's
    least and greatest value.

    Args:
        data: What `adapt` takes.
        steps: How many batches of a stream to read.
        num_inputs: How many inputs the model has, which tells a list of inputs from a list of
            batches.
        targets: Whether to take the targets of batches that have them, and not the inputs.
    """
    if steps is not None and (not isinstance(steps, int) or steps < 1):
        raise ValueError(f"`steps` must be a positive integer or None. Received: {steps!r}.")
    reservoir = _Reservoir()
    structure: Any = None
    for batch in _batches(data, steps, num_inputs, targets):
        if targets and batch is not data:
            parts: list[Any] = []
            structure = _flatten_into(parts, batch)
        elif isinstance(batch, Mapping):
            structure, parts = dict.fromkeys(sorted(batch), 0), [batch[k] for k in sorted(batch)]
        elif isinstance(batch, list | tuple) and num_inputs > 1:
            structure, parts = [0] * len(batch), list(batch)
        else:
            structure, parts = 0, [batch]
        parts = [part if hasattr(part, "shape") else np.asarray(part) for part in parts]
        lengths = {int(part.shape[0]) if len(part.shape) else -1 for part in parts}
        if len(lengths) != 1 or -1 in lengths:
            raise ValueError(
                "`data` must hold the same number of rows for every input. "
                f"Received shapes {[tuple(part.shape) for part in parts]}."
            )
        for start in range(0, lengths.pop(), CHUNK_ROWS):
            rows = slice(start, start + CHUNK_ROWS)
            reservoir.add([to_array(getattr(part, "iloc", part)[rows]) for part in parts])
    if not reservoir.parts:
        raise ValueError("`data` is empty. `adapt` needs at least one row.")
    return keras.tree.pack_sequence_as(structure, reservoir.result())


def is_stream(data: Data, num_parts: int = 1) -> bool:
    """Whether `data` is read batch by batch. A list of arrays may be `num_parts` inputs instead."""
    if not isinstance(data, list | tuple):
        return not (hasattr(data, "shape") or isinstance(data, Mapping))
    of_parts = num_parts > 1 and not any(isinstance(part, tuple | Mapping) for part in data)
    return not of_parts and any(_is_batch(part) for part in data[:1])


def read_twice(data: Data) -> tuple[Data, Data]:
    """Two views of a stream of (inputs, targets): one to read first, and one for the targets.

    A generator can be read only once, so the first view keeps the targets that it passes.
    """
    if not isinstance(data, Iterator):
        return data, data
    kept: list[Any] = []

    def first() -> Iterator[Any]:
        for batch in data:
            paired = isinstance(batch, list | tuple) and len(batch) > 1
            kept.append((None, batch[1]) if paired else batch)
            yield batch

    return first(), iter(kept)


def _batches(data: Any, steps: int | None, num_inputs: int, targets: bool) -> Iterator[Any]:
    """Yield the inputs, or the targets, of each batch. Data in memory is one batch."""
    if not is_stream(data, num_inputs):
        yield data
        return
    if isinstance(data, tuple):
        raise ValueError("`data` is a tuple of arrays. Pass the inputs alone, without targets.")
    if isinstance(data, keras.utils.PyDataset):
        data = map(data.__getitem__, range(data.num_batches or steps or 0))
    if isinstance(data, str | bytes) or not hasattr(data, "__iter__"):
        raise TypeError(
            "`data` must be an array, a DataFrame or an iterable of batches. "
            f"Received: {type(data).__name__}."
        )
    for batch in itertools.islice(data, steps):
        # As in `fit`, a tuple is (inputs, targets, ...). PyTorch's loaders make it a list.
        paired = isinstance(batch, list | tuple) and (num_inputs == 1 or isinstance(batch, tuple))
        nested = isinstance(batch, list) and isinstance(batch[0], list | tuple | Mapping)
        yield batch[int(targets and len(batch) > 1)] if paired or nested else batch


def _flatten_into(parts: list[Any], nested: Any) -> Any:
    """Append the arrays in nested dicts and lists to `parts`, and return their structure."""
    if isinstance(nested, Mapping):
        return {key: _flatten_into(parts, nested[key]) for key in sorted(nested)}
    if isinstance(nested, list | tuple) and _holds_arrays(nested):
        return [_flatten_into(parts, item) for item in nested]
    parts.append(nested)
    return 0


def _holds_arrays(nested: list[Any] | tuple[Any, ...]) -> bool:
    """Whether the list holds arrays. A list of numbers is itself one array."""
    return all(len(getattr(leaf, "shape", ())) for leaf in keras.tree.flatten(nested))


def _is_batch(item: object) -> bool:
    if isinstance(item, tuple) and item:
        item = item[0]
        item = item[0] if isinstance(item, list | tuple) and item else item  # several inputs
    return isinstance(item, Mapping) or len(getattr(item, "shape", ())) >= 2


def to_array(part: Any) -> np.ndarray:
    """A DataFrame, tensor or array as a NumPy array. Raises if it holds an infinity."""
    if isinstance(part, pd.DataFrame):
        for name, column in part.items():
            try:
                column = column.astype("Float64")
            except (TypeError, ValueError):
                raise ValueError(
                    f"Column {name!r} of `data` has dtype {column.dtype}, not numbers. Encode it "
                    "first, or use MonoKANRegressor or MonoKANClassifier on the raw table."
                ) from None
            if np.isinf(column.to_numpy(float, na_value=np.nan)).any():
                raise ValueError(f"Column {name!r} of `data` holds an infinity. Remove it.")
        return part.astype("Float64").to_numpy(float, na_value=np.nan)
    array = np.asarray(keras.ops.convert_to_numpy(part) if keras.ops.is_tensor(part) else part)
    if array.dtype.kind == "f" and np.isinf(array).any():
        column = np.argwhere(np.isinf(array))[0][-1] if array.ndim > 1 else 0
        raise ValueError(f"Column {column} of `data` holds an infinity. Remove it.")
    return array


def as_model_inputs(data: Any, structure: Any, argument: str) -> list[np.ndarray]:
    """Rows as one array for each `keras.Input` in `structure`, in its dtype and shape."""
    paths, specs = zip(*keras.tree.flatten_with_path(structure), strict=True)
    names = [
        p[0] if p and isinstance(p[0], str) else s.name for p, s in zip(paths, specs, strict=True)
    ]
    if isinstance(data, Mapping | pd.DataFrame) and all(name in data for name in names):
        parts = [data[name] for name in names]
    else:
        parts = list(data) if len(specs) > 1 and isinstance(data, list | tuple) else [data]
    if len(parts) != len(specs) or isinstance(parts[0], Mapping):
        raise ValueError(f"`{argument}` must hold the model's inputs, {names}.")
    arrays = []
    for part, spec in zip(parts, specs, strict=True):
        array = to_array(part)
        array = array[:, None] if array.ndim == 1 and spec.shape[1:] == (1,) else array
        sizes = zip(spec.shape[1:], array.shape[1:], strict=False)
        if (
            array.ndim != len(spec.shape)
            or not len(array)
            or any(a not in (None, b) for a, b in sizes)
        ):
            raise ValueError(
                f"`{argument}` has shape {array.shape}, but the model takes {spec.shape}, with at "
                "least one row."
            )
        arrays.append(array.astype(object if spec.dtype == "string" else spec.dtype))
    if len(set(map(len, arrays))) > 1:
        counts = dict(zip(names, map(len, arrays), strict=True))
        raise ValueError(f"The inputs in `{argument}` need as many rows each. Received: {counts}.")
    return arrays


class _Reservoir:
    """A reservoir sample: the rows with the lowest random keys, and each column's extremes."""

    def __init__(self) -> None:
        self.parts: list[list[np.ndarray]] = []
        self.keys: list[np.ndarray] = []
        self.num_rows = 0
        self.generator = np.random.default_rng(0)

    def add(self, parts: list[np.ndarray]) -> None:
        if self.parts and [p.shape[1:] for p in parts] != [p.shape[1:] for p in self.parts[0]]:
            raise ValueError(
                f"The batches of `data` differ in shape: {[p.shape for p in self.parts[0]]}, "
                f"then {[p.shape for p in parts]}. Pad them to one shape."
            )
        self.parts.append(parts)
        self.keys.append(self.generator.random(len(parts[0])))
        self.num_rows += len(parts[0])
        if self.num_rows > 2 * self._capacity():
            self._shrink()

    def result(self) -> list[np.ndarray]:
        self._shrink()
        return self.parts[0]

    def _capacity(self) -> int:
        width = sum(int(np.prod(part.shape[1:])) for part in self.parts[0])
        return int(np.clip(MAX_VALUES // max(width, 1), MIN_ROWS, MAX_ROWS))

    def _shrink(self) -> None:
        parts = [np.concatenate(chunks) for chunks in zip(*self.parts, strict=True)]
        keys = np.concatenate(self.keys)
        keep = np.zeros(len(keys), bool)
        keep[np.argsort(keys)[: self._capacity()]] = True
        for part in parts:
            if part.dtype.kind in "fiub" and not keep.all():
                columns = part.reshape(len(part), -1, part.shape[-1] if part.ndim > 1 else 1)
                for reduce in (np.fmin.reduce, np.fmax.reduce):
                    per_row = reduce(columns, axis=1)
                    keep[(per_row == reduce(per_row, axis=0)).argmax(axis=0)] = True
        self.parts, self.keys = [[part[keep] for part in parts]], [keys[keep]]
        self.num_rows = min(int(keep.sum()), self._capacity())
