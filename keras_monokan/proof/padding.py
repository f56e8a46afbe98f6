"""Follows an axis whose length is set by the batch, and refuses any call that may read its padding.

`TextVectorization` pads each text to the longest in its batch. A row's result is still a fixed
function of that row if every call either treats each position alone, or skips the padding. The
padded axis is always axis 1, and the padding is at its end.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import keras
import numpy as np
from keras import layers, tree

from keras_monokan._backend.models import nested_layers
from keras_monokan.clamped_layers import keras_type
from keras_monokan.layers import MonoKANDense
from keras_monokan.proof.keras_calls import Call, describe
from keras_monokan.proof.op_properties import runs_users_code
from keras_monokan.proof.step_builder import NoRuleError, Padding, Ref

_MERGE_LAYERS = (
    *(layers.Add, layers.Subtract, layers.Multiply, layers.Average),
    *(layers.Maximum, layers.Minimum, layers.Concatenate),
)
# These act on the last axis, and pass a mask on.
_POSITIONWISE_LAYERS = (
    *(layers.Dense, MonoKANDense, layers.LayerNormalization, layers.BatchNormalization),
    *(layers.Activation, layers.ReLU, layers.LeakyReLU, layers.ELU, layers.Identity),
    *(layers.Dropout, layers.SpatialDropout1D, layers.GaussianNoise, *_MERGE_LAYERS),
)
_RECURRENT_LAYERS = (layers.LSTM, layers.GRU, layers.SimpleRNN)
_ELEMENTWISE_OPS = {
    *("Add", "Subtract", "Multiply", "Divide", "TrueDivide", "Maximum", "Minimum", "Where"),
    *("Equal", "NotEqual", "Greater", "Less", "LogicalAnd", "LogicalOr", "LogicalNot", "Cast"),
    *("Negative", "Absolute", "Square", "Exp", "Tanh", "Sigmoid", "Relu", "Clip"),
}
_REDUCTIONS = {"Sum", "Mean", "Max", "Min", "GlobalAveragePooling1D", "GlobalMaxPooling1D"}


def input_padding(spec: keras.KerasTensor) -> Padding | None:
    """The padding of a model input. A dense input has none, since its length is part of the row."""
    if None not in spec.shape[1:] or not (spec.ragged or spec.sparse):
        return None
    remedy = "Give the model a dense input of fixed length"
    return Padding(f"input {spec.name!r}", remedy, is_zero=True, is_ragged=spec.ragged)


def apply_given_mask(call: Call, refs: Sequence[Ref]) -> list[Ref]:
    """A call's tensors. A mask that the call is given replaces the one that they carry."""
    masks = _given_masks(call, refs)
    if all(mask is not None and mask.is_zero for mask in masks):
        return list(refs)
    return [replace(r, padding=r.padding and replace(r.padding, is_masked=False)) for r in refs]


def padding_after(call: Call, refs: Sequence[Ref]) -> Padding | None:
    """The padding of those outputs of `call` whose axis 1 has an unknown length.

    Raises:
        NoRuleError: If the call's result may depend on the amount of padding.
    """
    paddings = [ref.padding for ref in refs if ref.padding]
    if not paddings:
        return _new_padding(call)
    first = paddings[0]
    # Two texts have different lengths, so their positions cannot be matched.
    comparable = len({(each.origin, each.is_ragged) for each in paddings}) == 1
    if comparable and not runs_users_code(call.op) and all(map(_has_one_free_axis, refs)):
        if _skips_padding(call, refs):
            # In some Keras releases a recurrent layer reads a mask, but does not pass it on.
            passes_mask = isinstance(call.op, keras.Layer) and call.op.supports_masking
            return replace(first, is_zero=False, is_masked=first.is_masked and passes_mask)
        if _is_positionwise(call, refs):
            return replace(first, is_zero=_gives_zero(call, refs), is_masked=_masks(call, refs))
    raise NoRuleError(
        f"the length that it gets from {first.origin} is that of the longest row in the batch, so "
        f"its result may depend on the other rows. {first.remedy}",
        impure=True,
    )


def _new_padding(call: Call) -> Padding | None:
    op = call.op
    if type(op) is not layers.TextVectorization or None not in call.outputs[0].shape[1:]:
        return None
    config = op.get_config()
    if config["split"] is None and not any(None in x.shape[1:] for x in call.inputs):
        return None
    remedy = (
        "Give that layer an `output_sequence_length`. Or set `mask_zero=True` on the Embedding, "
        "and keep its mask up to a GlobalAveragePooling1D or a recurrent layer"
    )
    return Padding(describe(op), remedy, is_zero=True, is_ragged=config["ragged"])


def _has_one_free_axis(ref: Ref) -> bool:
    """Whether the padded axis, if the tensor has one, is its only axis of unknown length."""
    return None not in ref.shape[2 if ref.padding else 1 :]


def _given_masks(call: Call, refs: Sequence[Ref]) -> list[Padding | None]:
    """The padding of each mask among the call's arguments."""
    args, kwargs = call.arguments_with(refs)
    given = tree.flatten([kwargs.get("mask"), args[1:] if isinstance(call.op, keras.Layer) else []])
    return [getattr(mask, "padding", None) for mask in given if mask is not None]


def _axes(op: keras.Operation, rank: int) -> set[int]:
    """The axes that an op acts along. Without an `axis`, a layer acts along the last."""
    axis = getattr(op, "axis", -1)
    return set(range(rank)) if axis is None else set((np.ravel(axis) % rank).tolist())


def _skips_padding(call: Call, refs: Sequence[Ref]) -> bool:
    """Whether the call combines positions, but only those that are no padding."""
    op, x, name = call.op, refs[0], type(call.op).__name__
    if x.padding is None or getattr(op, "data_format", "channels_last") != "channels_last":
        return False
    reduces = name in _REDUCTIONS and (
        isinstance(op, keras.Layer) or 0 not in _axes(op, len(x.shape))
    )
    keeps_axis = None in call.outputs[0].shape[1:]
    if x.padding.is_ragged:
        counts = getattr(op, "output_mode", "") in ("multi_hot", "count", "tf_idf")
        return (reduces or counts) and not keeps_axis
    if name == "Sum":
        return reduces and x.padding.is_zero and not keeps_axis
    masks = _given_masks(call, refs)
    if not (all(mask and mask.is_zero for mask in masks) if masks else x.padding.is_masked):
        return False
    if type(op) is layers.Bidirectional:
        return _skips_masked_steps(op.forward_layer) and _skips_masked_steps(op.backward_layer)
    # Going backwards would put the padding at the start of the output.
    recurrent = _skips_masked_steps(op) and not (op.go_backwards and op.return_sequences)
    return recurrent or type(op) is layers.GlobalAveragePooling1D


def _skips_masked_steps(op: keras.Operation) -> bool:
    return type(op) in _RECURRENT_LAYERS and (op.return_sequences or not op.zero_output_for_mask)


def _is_positionwise(call: Call, refs: Sequence[Ref]) -> bool:
    """Whether each position of the output is a function of that position of the inputs."""
    op, shape, name = call.op, call.outputs[0].shape, type(call.op).__name__
    rank = len(shape)
    if len(call.outputs) > 1 or shape[1:2] != (None,) or None in shape[2:]:
        return False
    if type(op) is layers.Embedding:
        return True
    if type(op) in (layers.IntegerLookup, layers.StringLookup, layers.Hashing):
        return bool(op.output_mode == "int")
    if isinstance(op, keras.Layer):
        operands = tree.flatten(call.arguments_with(refs)[0][:1])
        return (
            bool(operands)
            and _broadcast_alike(operands, rank)
            and all(
                keras_type(layer) in _POSITIONWISE_LAYERS and min(_axes(layer, rank)) > 1
                for layer in nested_layers(op)
            )
        )
    if name == "GetItem":  # as in x[:, :, None] or x[..., None]
        key = _operands(call, refs)[1]
        whole = slice(None)
        return isinstance(key, tuple | list) and [*key] in ([..., None], [whole, whole, None])
    if name == "ExpandDims":
        return min(_axes(op, rank)) > 1
    return name in _ELEMENTWISE_OPS and _broadcast_alike(_operands(call, refs), rank)


def _operands(call: Call, refs: Sequence[Ref]) -> list[Any]:
    args, kwargs = call.arguments_with(refs)
    return [*args, *kwargs.values()]


def _broadcast_alike(operands: Sequence[Any], rank: int) -> bool:
    """Whether each operand either has the padded axis at axis 1, or is constant along it."""
    return all(
        len(x.shape) == rank and (x.padding is not None or x.shape[1] == 1)
        if isinstance(x, Ref)
        else len(x.shape if hasattr(x, "shape") else np.shape(x)) < rank - 1
        for x in operands
    )


def _gives_zero(call: Call, refs: Sequence[Ref]) -> bool:
    """Whether a positionwise call gives zero, or false, at the padding."""
    if isinstance(call.op, keras.Layer):
        return False
    name, operands = type(call.op).__name__, _operands(call, refs)
    zero = [isinstance(x, Ref) and x.padding is not None and x.padding.is_zero for x in operands]
    if name in ("NotEqual", "Greater"):
        return zero[0] and isinstance(operands[1], int | float) and operands[1] == 0
    if name == "LogicalOr":
        return all(zero)
    return name in ("Cast", "ExpandDims", "GetItem", "Multiply", "LogicalAnd") and any(zero)


def _masks(call: Call, refs: Sequence[Ref]) -> bool:
    """Whether the output of a positionwise call carries a mask that covers the padding."""
    op, first = call.op, refs[0].padding
    if type(op) is layers.Embedding:
        return bool(op.mask_zero and first and first.is_zero)
    if keras_type(op) not in _POSITIONWISE_LAYERS or not op.supports_masking:
        return False  # an op from `keras.ops` drops the mask
    operands = tree.flatten(call.arguments_with(refs)[0][:1])
    return all(isinstance(x, Ref) and x.padding and x.padding.is_masked for x in operands)
