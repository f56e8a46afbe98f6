"""Finds the inputs of a Keras model that are ids, integers or text. Ids and text are categories.

A matrix stores an id as its position among the ids read so far, as it does for a table's category.
So float32 holds it exactly, and the model only receives ids from the user's rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import keras
import numpy as np
import pandas as pd
from keras import layers, ops

from keras_monokan._backend.models import nested_layers
from keras_monokan.proof.lookup_ids import valid_ids
from keras_monokan.proof.step_graph import Graph
from keras_monokan.proof.steps import EdgeSum, Gather, Opaque, Source
from keras_monokan.tabular.features import Column
from keras_monokan.types import Tensor

LARGEST_FLOAT64_INTEGER = 2**53 - 1
_LOOKUPS = (layers.Embedding, layers.CategoryEncoding, layers.IntegerLookup, layers.Hashing)


@dataclass(frozen=True)
class IntegerColumn(Column):
    """An input that takes whole numbers from `low` to `high`.

    If `guess` is true, that was only inferred from the data, and fractions are accepted too.
    """

    low: int = -LARGEST_FLOAT64_INTEGER
    high: int = LARGEST_FLOAT64_INTEGER
    guess: bool = False

    def check(self, values: np.ndarray, name: str, argument: str) -> None:
        """Raise if a value is out of range, or is not a whole number."""
        valid = (self.low <= values) & (values <= self.high)
        valid &= self.guess | (values == values.round())
        if not valid.all():
            row = int(valid.argmin())
            raise ValueError(
                f"Input {name!r} takes {'ids' if self.is_text else 'whole numbers'} from "
                f"{self.low} to {self.high}, but row {row} of `{argument}` has {values[row]:.16g}. "
                "Give real rows, and not their mean."
            )


@dataclass(frozen=True)
class IdColumn(IntegerColumn):
    """An input that takes ids. Its `levels` are its `ids` as text."""

    ids: Sequence[Any] = ()

    def including(self, values: np.ndarray) -> "IdColumn":
        """A copy with the new ids in `values` appended. Known ids keep their positions."""
        new = np.setdiff1d(values, self.ids).tolist()
        ids = (*self.ids, *(int(value) if value % 1 == 0 else value for value in new))
        return replace(self, ids=ids, levels=tuple(map(str, ids)))

    def positions(self, values: np.ndarray) -> np.ndarray:
        return pd.Index(self.ids, float).get_indexer(values)

    def decode(self, codes: np.ndarray) -> np.ndarray:
        return np.array(self.ids, object)[codes.astype(int)]


@dataclass(frozen=True)
class StringColumn(IdColumn):
    """An input that takes strings. Each distinct string is one id."""

    def check(self, values: np.ndarray, name: str, argument: str) -> None:
        for row, value in enumerate(values):
            if not isinstance(value, str):
                raise ValueError(
                    f"Input {name!r} takes text, but row {row} of `{argument}` has {value!r}. "
                    'Give strings, with "" for a missing value.'
                )

    def including(self, values: np.ndarray) -> "StringColumn":
        ids = (*self.ids, *sorted(set(map(str, values)) - set(self.ids)))
        return replace(self, ids=ids, levels=ids)

    def positions(self, values: np.ndarray) -> np.ndarray:
        return pd.Index(self.ids, object).get_indexer(values)


def column_values(part: np.ndarray) -> list[np.ndarray]:
    """Each column of one model input, as floats or as strings."""
    columns = part.reshape(len(part), -1).T
    if part.dtype != object:
        return list(columns.astype(float))
    return list(np.frompyfunc(lambda v: v.decode() if isinstance(v, bytes) else v, 1, 1)(columns))


def input_columns(graph: Graph) -> list[Column]:
    """One `Column` for each feature of a Keras model.

    A feature is an id if it indexes a table, such as an `Embedding`. An integer that reaches a
    layer without a proof rule counts as an id too, since that layer may be a lookup.
    """
    columns: list[Column] = []
    unknown = _reaches_unknown_layer(graph)
    for source, counts, hidden in zip(graph.sources, valid_ids(graph.steps), unknown, strict=False):
        dtype = _on_backend(source.spec.dtype)
        for entry in range(source.width):
            key = cast("str | int", graph.features.keys[source.first + entry])
            low, high = _limits(dtype)
            if counts[entry]:
                low, high = 0, min(int(counts[entry]) - 1, high)
            if dtype == "string":
                columns.append(StringColumn(key, "category"))
            elif dtype == "bool":
                columns.append(IdColumn(key, "category", low=0, high=1).including(np.arange(2)))
            elif counts[entry] or ("int" in dtype and hidden[entry]):
                columns.append(IdColumn(key, "category", low=low, high=high))
            elif "int" in dtype:
                columns.append(IntegerColumn(key, "number", low=low, high=high))
            else:
                columns.append(Column(key, "number"))
    return columns


def with_guessed_ids(
    columns: list[Column], model: keras.Model, graph: Graph, values: list[np.ndarray]
) -> list[Column]:
    """Guess the id columns of a model whose lookups cannot be traced, such as a subclassed one.

    A column counts as ids if it may reach a lookup and has only whole numbers in `values`.
    """
    has_lookup = any(isinstance(layer, _LOOKUPS) for layer in nested_layers(model))
    if not has_lookup or any(isinstance(column, IdColumn) for column in columns):
        return columns
    hidden = np.concatenate(_reaches_unknown_layer(graph)[: len(graph.sources)])
    likely = hidden & [(column == column.round()).all() for column in values]
    return [
        IdColumn(column.name, "category", guess=True) if is_id else column
        for column, is_id in zip(columns, likely, strict=True)
    ]


def to_model_input(part: Tensor, columns: Sequence[Column], source: Source) -> Tensor:
    """Convert some columns of a matrix to one Keras input, turning positions back into ids."""
    dtype = _on_backend(source.spec.dtype)
    tables = [column.ids if isinstance(column, IdColumn) else (0,) for column in columns]
    is_id = np.array([isinstance(column, IdColumn) for column in columns])
    values: Tensor = None if is_id.all() else ops.cast(part, dtype)
    if is_id.any():
        starts = np.cumsum([0, *map(len, tables[:-1])], dtype="int32")
        places = ops.add(ops.cast(ops.where(is_id, part, 0.0), "int32"), starts)
        table = np.concatenate(
            [np.array(t, object if dtype == "string" else dtype) for t in tables]
        )
        ids = ops.take(ops.convert_to_tensor(table, dtype), places, axis=0)
        values = ids if values is None else ops.where(is_id, ids, values)
    return values if source.shape else values[:, 0]


def _on_backend(dtype: str) -> str:
    """The dtype that the backend really uses. JAX narrows 64 bits to 32 by default."""
    if keras.backend.backend() != "jax" or not dtype.endswith("64"):
        return dtype
    import jax

    return jax.dtypes.canonicalize_dtype(dtype).name


def _limits(dtype: str) -> tuple[int, int]:
    """The range of whole numbers to accept for `dtype`, capped at what float64 holds exactly."""
    if "int" not in dtype:
        return -LARGEST_FLOAT64_INTEGER, LARGEST_FLOAT64_INTEGER
    return max(np.iinfo(dtype).min, -LARGEST_FLOAT64_INTEGER), min(
        np.iinfo(dtype).max, LARGEST_FLOAT64_INTEGER
    )


def _reaches_unknown_layer(graph: Graph) -> list[np.ndarray]:
    """For each entry of each step, whether a layer without a rule reads it before any weights."""
    reaches = [np.zeros(step.size, bool) for step in graph.steps]
    for step, mask in reversed(list(zip(graph.steps, reaches, strict=True))):
        if isinstance(step, Gather):
            ends = np.cumsum([len(reaches[earlier]) for earlier in step.inputs])
            picked = np.split(np.isin(np.arange(ends[-1]), step.index[mask]), ends[:-1])
            for earlier, part in zip(step.inputs, picked, strict=True):
                reaches[earlier] |= part
        elif not isinstance(step, EdgeSum):
            for earlier in step.inputs:
                elementwise = len(reaches[earlier]) == len(mask)
                reaches[earlier] |= isinstance(step, Opaque) or (
                    mask if elementwise else mask.any()
                )
    return reaches
