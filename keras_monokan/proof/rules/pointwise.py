"""Rules for activations, casts and the layers that do nothing in inference."""

from dataclasses import replace

import keras
import numpy as np

from keras_monokan.proof.step_builder import Builder, NoRuleError, Ref, Rule, read_constant
from keras_monokan.shapes import activations
from keras_monokan.shapes.activations import MonotoneActivation


def identity(b: Builder, op: keras.Operation, x: Ref) -> Ref:
    return x


def noise(b: Builder, layer: keras.Layer, x: Ref) -> Ref:
    """The rule for dropout and noise layers, which are the identity in inference."""
    b.refuse_training("is random")
    return x


def masking(b: Builder, layer: keras.layers.Masking, x: Ref) -> Ref:
    """`Masking` writes 0 over masked time steps, so it is the identity if `mask_value` is 0."""
    if read_constant(layer.mask_value).any():
        raise NoRuleError("it jumps to 0 at its `mask_value`")
    return x.with_mask(frozenset([x.step]))


def cast(b: Builder, op: keras.Operation, x: Ref) -> Ref:
    if op.dtype is None or op.dtype == x.discrete_dtype:
        return x
    if not keras.backend.is_float_dtype(op.dtype):
        raise NoRuleError("it rounds to integers")
    return x.as_float()


def activation(b: Builder, layer: keras.layers.Activation, x: Ref) -> Ref:
    return b.activate(x, layer.activation)


def named(name: str) -> Rule:
    """The rule for the op that computes Keras's activation `name`."""
    return lambda b, op, x: b.activate(x, activations.BY_NAME[name])


def in_floats(curve: MonotoneActivation) -> Rule:
    """The rule for an op that casts integers to floats and then applies `curve`."""
    return lambda b, op, x: b.activate(x.as_float(), curve)


def never_negative(b: Builder, op: keras.Operation, x: Ref) -> Ref:
    """The rule for a square or an absolute value: not monotone, but known to be at least 0."""
    raise NoRuleError("it falls and then rises", bounds=(0.0, np.inf))


def celu(b: Builder, op: keras.Operation, x: Ref) -> Ref:
    if op.alpha != 1:
        raise NoRuleError("its alpha is not 1")
    return b.activate(x, activations.BY_NAME["celu"])


def relu(b: Builder, op: keras.Operation, x: Ref) -> Ref:
    max_value = getattr(op, "max_value", None)
    if getattr(op, "threshold", 0) != 0 or op.negative_slope < 0 or (max_value or 0) < 0:
        raise NoRuleError("with these settings it jumps or falls")
    if x.discrete_dtype and max_value is None and not op.negative_slope:  # exact in integers too
        return replace(
            b.activate(x.as_float(), activations.BY_NAME["relu"]), discrete_dtype=x.discrete_dtype
        )
    x = b.activate(x, activations.leaky_relu(float(op.negative_slope)))
    return x if max_value is None else b.activate(x, activations.clip(-np.inf, float(max_value)))


def elu(b: Builder, op: keras.Operation, x: Ref) -> Ref:
    if op.alpha <= 0:
        raise NoRuleError("its alpha is not positive")
    return b.activate(x, activations.elu(float(op.alpha)))


def clip(b: Builder, op: keras.Operation, x: Ref) -> Ref:
    ends = (op.x_min, op.x_max)
    if not all(isinstance(end, int | float | np.number) for end in ends) or not ends[0] <= ends[1]:
        raise NoRuleError("its limits are not two numbers in order")
    return b.activate(x, activations.clip(*map(float, ends)))


def softmax(b: Builder, op: keras.Operation, x: Ref) -> Ref:
    return b.softmax(x, op.axis)
