"""Rules for elementwise arithmetic on tensors and constants."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any, Literal, cast

import keras
import numpy as np

from keras_monokan.proof.intervals import Interval
from keras_monokan.proof.step_builder import (
    Builder,
    NoRuleError,
    Operand,
    Ref,
    Rule,
    dtype_if_discrete,
    row_shape,
)
from keras_monokan.proof.steps import ConstantStep, Gather, Merge, Product


def _operands(op: keras.Operation, given: tuple[Any, ...]) -> list[Any]:
    """The tensors and constants that an op or a merge layer combines, from left to right."""
    operands = list(given)
    if isinstance(op, keras.Layer):
        rank = max(len(ref.shape) for ref in given[0])
        # A merge layer makes up for a lower rank with axes just after the batch.
        operands = [
            replace(ref, shape=(ref.shape[0], *[1] * (rank - len(ref.shape)), *ref.shape[1:]))
            for ref in given[0]
        ]
    return promote_to_float(operands)


def promote_to_float(operands: Sequence[Operand]) -> list[Any]:
    """The operands, marked as floats if one of the first two is a float.

    They are combined from left to right, so every partial result is then a float.
    """
    if any(map(_is_float, operands[:2])):
        return [part.as_float() if isinstance(part, Ref) else part for part in operands]
    return list(operands)


def _is_float(operand: Operand) -> bool:
    if isinstance(operand, Ref):
        return operand.discrete_dtype is None
    dtype = operand.dtype if hasattr(operand, "dtype") else np.asarray(operand).dtype
    return keras.backend.is_float_dtype(dtype)


def merge(kind: Literal["sum", "max", "min"]) -> Rule:
    def rule(b: Builder, op: keras.Operation, *given: Operand | list[Ref]) -> Ref:
        operands = _operands(op, given)
        if kind != "sum" and isinstance(op, keras.Layer):
            b.refuse_masks(operands)
        return b.add(Merge, [b.operand(operand) for operand in operands], kind=kind)

    return rule


def subtract(b: Builder, op: keras.Operation, *given: Operand | list[Ref]) -> Ref:
    first, second = _operands(op, given)
    return b.add(Merge, [b.operand(first), b.scale(b.operand(second), -1.0)], kind="sum")


def average(b: Builder, layer: keras.layers.Average, operands: list[Ref]) -> Ref:
    total = cast(Ref, merge("sum")(b, layer, operands))
    return divide(b, None, total, len(operands))


def negative(b: Builder, op: keras.Operation, x: Ref) -> Ref:
    return b.scale(x, -1.0)


def multiply(b: Builder, op: keras.Operation, *given: Operand | list[Ref]) -> Ref:
    operands = _operands(op, given)
    if isinstance(op, keras.Layer):
        b.refuse_masks(operands)
    return reduce(partial(times, b), operands)


def times(b: Builder, first: Operand, second: Operand) -> Ref:
    """The product of two operands, of which at least one is a tensor."""
    x, factor = (first, second) if isinstance(first, Ref) else (second, first)
    if isinstance(factor, Ref):
        return b.add(Product, [b.operand(x), b.operand(factor)])
    return b.scale(b.operand(x), factor)


def divide(b: Builder, op: keras.Operation | None, x: Operand, divisor: Operand) -> Ref:
    x = b.operand(x).as_float()
    if isinstance(divisor, Ref):
        return b.add(Product, [x, b.operand(divisor).as_float()], divides=True)
    flat = b.spread(divisor, x.shape).reshape(row_shape(x.shape))
    if not flat.all():
        raise NoRuleError("it divides by zero")
    exact = (abs(np.frexp(flat)[0]) == 0.5).all()  # powers of two
    return b.scale(x, 1 / flat if exact else Interval.around(1 / flat))


def where(b: Builder, op: keras.Operation, condition: Operand, *choices: Operand) -> Ref:
    """`ops.where`. Its result is a mix of the choices that jumps where the condition changes."""
    if any(choice is None for choice in choices) or not any(map(_is_float, choices)):
        raise NoRuleError("it gives integers, which can wrap. Cast to a float first")
    first, second = (b.operand(choice) for choice in promote_to_float(choices))
    if not isinstance(condition, Ref):
        chosen = b.spread(condition) == 0
        return b.add(Gather, [first, second], index=np.arange(len(chosen)) + len(chosen) * chosen)
    either = b.add(Merge, [first, second], kind="mix")
    return b.also_depending_on(
        either, [b.operand(condition)], "it jumps where its condition changes"
    )


def filled_with(value: float) -> Rule:
    """The rule for `zeros_like` or `ones_like`."""

    def rule(b: Builder, op: keras.Operation, x: Ref) -> Ref:
        discrete_dtype = x.discrete_dtype if op.dtype is None else dtype_if_discrete(op.dtype)
        return replace(
            b.add(ConstantStep, [], value=b.spread(value)), discrete_dtype=discrete_dtype
        )

    return rule
