"""Finds the inputs that a model uses as ids, as for an `Embedding`, and how many ids are valid."""

import keras
import numpy as np
from keras import layers

from keras_monokan._backend.models import nested_layers
from keras_monokan.proof.keras_calls import Call, is_from_keras
from keras_monokan.proof.steps import Gather, Opaque, Source, Step


def ids_taken_by(call: Call) -> tuple[float, ...]:
    """For each of the call's tensors, how many ids are valid. Infinity if it holds no ids."""
    op, tensors = call.op, call.inputs
    if isinstance(op, keras.Layer):
        count = min(map(_table_size, nested_layers(op)))
        is_table = np.isfinite(_table_size(getattr(op, "layer", op)))
        # A layer that holds tables may pass its integer inputs to any of them.
        return tuple(count if is_table or "int" in t.dtype else np.inf for t in tensors)
    op_name, ids, count = type(op).__name__ if is_from_keras(type(op)) else "", None, 0
    if op_name in ("Take", "TakeAlongAxis"):
        table, ids = (*call.args, *call.kwargs.values())[:2]
        shape = tuple(table.shape) if hasattr(table, "shape") else np.shape(table)
        count = shape[-1 if op.axis is None else op.axis] or 1
    elif op_name in ("OneHot", "MultiHot"):
        ids, count = tensors[0], op.num_classes
    return tuple(count if count and tensor is ids else np.inf for tensor in tensors)


def _table_size(layer: keras.Layer) -> float:
    if isinstance(layer, layers.Embedding):
        return layer.input_dim
    return layer.num_tokens if isinstance(layer, layers.CategoryEncoding) else np.inf


def is_lookup(op: keras.Operation) -> bool:
    """Whether the op picks rows of a table. JAX gives NaN for an id beyond it, with no error."""
    return is_from_keras(type(op)) and type(op).__name__ in ("Embedding", "Take", "TakeAlongAxis")


def is_cast(op: keras.Operation) -> bool:
    return is_from_keras(type(op)) and type(op).__name__ in ("Cast", "ConvertToTensor")


def valid_ids(steps: list[Step]) -> list[np.ndarray]:
    """For each entry of each source, how many ids are valid, or 0 if it is no id.

    Ids are traced back through reshapes and casts. An id that is looked up in several tables must
    be valid in the smallest.
    """
    counts: dict[int, np.ndarray] = {}

    def limit(index: int, count: np.ndarray | float) -> None:
        if np.isfinite(count).any():
            counts[index] = np.minimum(counts.get(index, np.full(steps[index].size, np.inf)), count)

    for index, step in reversed(list(enumerate(steps))):
        if isinstance(step, Opaque):
            for earlier, count in zip(step.inputs, step.id_counts, strict=False):
                limit(earlier, count)
            if step.is_cast and index in counts:
                limit(step.inputs[0], counts[index])
        elif isinstance(step, Gather) and index in counts:
            ends = np.cumsum([steps[earlier].size for earlier in step.inputs])
            joined = np.full(ends[-1], np.inf)
            np.minimum.at(joined, step.index, counts[index])
            for earlier, part in zip(step.inputs, np.split(joined, ends[:-1]), strict=True):
                limit(earlier, part)
    return [
        np.nan_to_num(counts.get(index, np.zeros(step.size)), posinf=0).astype(int)
        for index, step in enumerate(steps)
        if isinstance(step, Source)
    ]
