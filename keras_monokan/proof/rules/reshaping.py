"""Rules for the ops that only rearrange entries. Each rule names the same op in NumPy."""

from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np

from keras_monokan.clamped_layers import keras_type
from keras_monokan.layers import MonoKANDense
from keras_monokan.proof.step_builder import TOO_LARGE, Builder, NoRuleError, Operand, Ref, Rule
from keras_monokan.proof.steps import Gather
from keras_monokan.shapes import activations


def _rearranging(move: Callable[..., Any]) -> Rule:
    def rule(b: Builder, op: keras.Operation, x: Ref | Sequence[Ref], *extra: object) -> list[Ref]:
        if any(isinstance(part, Ref) for part in keras.tree.flatten(extra)):
            raise NoRuleError("it takes its positions from a tensor")
        if isinstance(x, Ref):
            return b.rearrange([x], lambda array: move(op, array, *extra))
        if not all(isinstance(part, Ref) for part in x):
            raise NoRuleError("it joins a tensor to a constant")
        return b.rearrange(x, lambda *arrays: move(op, arrays, *extra))

    return rule


def _get_item(op: keras.Operation, array: np.ndarray, key: Any) -> np.ndarray:
    key = tuple(key) if isinstance(key, list) else key  # a saved model gives a list back
    first = key[0] if isinstance(key, tuple) else key
    if first is not Ellipsis and not (isinstance(first, slice) and first == slice(None)):
        raise NoRuleError("it slices the batch axis", impure=True)
    return array[key]


def _flatten(layer: keras.layers.Flatten, array: np.ndarray) -> np.ndarray:
    if layer.data_format == "channels_first" and array.ndim > 1:
        array = np.moveaxis(array, 1, -1)
    return array.reshape(len(array), -1)


def _axis(op: keras.Operation) -> Any:
    return tuple(op.axis) if isinstance(op.axis, list) else op.axis


concatenate = _rearranging(lambda op, arrays: np.concatenate(arrays, op.axis))
stack = _rearranging(lambda op, arrays: np.stack(arrays, op.axis))
split = _rearranging(lambda op, a: np.split(a, op.indices_or_sections, op.axis))
get_item = _rearranging(_get_item)
_take = _rearranging(lambda op, a, indices: np.take(a, indices, op.axis))
flatten = _rearranging(_flatten)
reshape = _rearranging(lambda op, a: a.reshape(op.newshape))
reshape_rows = _rearranging(lambda layer, a: a.reshape(len(a), *layer.target_shape))
transpose = _rearranging(lambda op, a: a.transpose(op.axes))
permute = _rearranging(lambda layer, a: a.transpose(0, *layer.dims))
repeat_vector = _rearranging(lambda layer, a: np.repeat(a[:, None], layer.n, axis=1))
expand_dims = _rearranging(lambda op, a: np.expand_dims(a, _axis(op)))
squeeze = _rearranging(lambda op, a: np.squeeze(a, _axis(op)))
flip = _rearranging(lambda op, a: np.flip(a, _axis(op)))


def take(b: Builder, op: keras.Operation, x: Operand, indices: Operand) -> Ref | list[Ref]:
    if isinstance(x, Ref) and not isinstance(indices, Ref) and x.shape[op.axis or 0] is None:
        results = keras.tree.flatten(_take(b, op, x, indices))
        reason = "it may read beyond the end of an axis of unknown length"
        return [b.also_depending_on(result, [], reason, never_nan=False) for result in results]
    return _take(b, op, x, indices)


def time_distributed(b: Builder, wrapper: keras.layers.TimeDistributed, x: Ref) -> Ref:
    inner = wrapper.layer
    is_dense = keras_type(inner) in (keras.layers.Dense, MonoKANDense)
    if is_dense and activations.identify(inner.activation):
        return b.apply(inner, x)  # it acts on the last axis, so all steps can go at once
    if b.is_too_large([x], b.steps[x.step].size):
        raise NoRuleError(TOO_LARGE)
    entries = np.arange(b.steps[x.step].size).reshape(x.shape[1] or 1, -1)
    one_step = (x.shape[0], *x.shape[2:])
    results = [b.apply(inner, b.add(Gather, [x], one_step, index=index)) for index in entries]
    size = sum(b.steps[result.step].size for result in results)
    return b.add(Gather, results, index=np.arange(size))
