"""Rules for tensor contractions: `matmul`, `einsum`, `dot` and the `Dot` layer.

Each rule labels the axes of its operands and of its result, as `einsum` does.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import cast

import keras
import numpy as np

from keras_monokan.proof.rules.arithmetic import promote_to_float, times
from keras_monokan.proof.rules.reductions import reduce_axes
from keras_monokan.proof.rules.weighted_layers import linear
from keras_monokan.proof.step_builder import (
    TOO_LARGE,
    Builder,
    NoRuleError,
    Operand,
    Ref,
    read_constant,
    row_shape,
)
from keras_monokan.proof.steps import Gather

Labels = Sequence[Hashable]


def matmul(b: Builder, op: keras.Operation, first: Operand, second: Operand) -> Ref:
    ranks = _rank(first), _rank(second)
    rows, columns = "m" * (ranks[0] > 1), "n" * (ranks[1] > 1)
    return _by_subscripts(b, f"...{rows}k,...k{columns}->...{rows}{columns}", [first, second])


def einsum(b: Builder, op: keras.Operation, *operands: Operand) -> Ref:
    return _by_subscripts(b, op.subscripts.replace(" ", ""), operands)


def dot(b: Builder, op: keras.Operation, first: Operand, second: Operand) -> Ref:
    if _rank(second) > 2:
        raise NoRuleError("its second operand has more than two axes")
    return _by_axes(b, [first, second], [-1, 0], shared=0)


def dot_layer(b: Builder, layer: keras.layers.Dot, operands: list[Ref]) -> Ref:
    if layer.normalize:
        raise NoRuleError("it divides its inputs by their lengths")
    return _by_axes(b, operands, np.broadcast_to(layer.axes, 2).tolist(), shared=1)


def _rank(operand: Operand) -> int:
    return len(operand.shape) if hasattr(operand, "shape") else np.ndim(operand)


def _by_axes(b: Builder, operands: Sequence[Operand], axes: Sequence[int], shared: int) -> Ref:
    """Sum over one axis of each operand. The first `shared` axes are common. Others are kept."""
    labels, result = [], list[Hashable](range(shared))
    for number, (operand, summed) in enumerate(zip(operands, axes, strict=True)):
        axis_labels: list[Hashable] = [
            k if k < shared else (number, k) for k in range(_rank(operand))
        ]
        axis_labels[summed] = "summed"
        labels.append(axis_labels)
        result += [label for label in axis_labels if isinstance(label, tuple)]
    return _contract(b, operands, labels, result)


def _by_subscripts(b: Builder, subscripts: str, operands: Sequence[Operand]) -> Ref:
    def spelled_out(term: str, count: int) -> list[Hashable]:
        """Axes under the dots are counted from the right, as broadcasting lines them up."""
        before, _, after = term.partition("...")
        return [*before, *range(-count, 0), *after]

    left, arrow, right = subscripts.partition("->")
    terms = left.split(",")
    counts = [_rank(x) - len(t.replace(".", "")) for x, t in zip(operands, terms, strict=True)]
    if not arrow:
        right = "..." + "".join(sorted(c for c in left if c.isalpha() and left.count(c) == 1))
    labels = list(map(spelled_out, terms, counts))
    return _contract(b, operands, labels, spelled_out(right, max(counts) * ("..." in right)))


@dataclass(frozen=True)
class _Axes:
    """The length of each labelled axis."""

    lengths: dict[Hashable, int | None]

    def shape(self, labels: Labels) -> tuple[int | None, ...]:
        return tuple(self.lengths[label] for label in labels)

    def lay_out(self, array: np.ndarray, axis_labels: Labels, wanted: Labels) -> np.ndarray:
        """One row of an array with the axes `axis_labels`, transposed and broadcast to `wanted`."""
        missing = [label for label in wanted if label not in axis_labels]
        array = array.reshape(*array.shape, *[1] * len(missing))
        array = array.transpose([[*axis_labels, *missing].index(label) for label in wanted])
        return np.broadcast_to(array, (1, *row_shape(self.shape(wanted))))

    def gather(self, b: Builder, x: Ref, axis_labels: Labels, wanted: Labels) -> Ref:
        entries = np.arange(b.steps[x.step].size).reshape(1, *row_shape(x.shape))
        return b.add(
            Gather,
            [x],
            self.shape(wanted),
            index=self.lay_out(entries, axis_labels, wanted).ravel(),
        )


def _axis_lengths(
    operands: Sequence[Ref | np.ndarray], labels: Sequence[Labels], batch: Hashable
) -> _Axes:
    """The length of each label's axis. It refuses diagonals and contractions across rows."""
    lengths: dict[Hashable, set[int | None]] = {}
    for operand, axis_labels in zip(operands, labels, strict=True):
        if len(set(axis_labels)) < len(axis_labels):
            raise NoRuleError("it takes a diagonal")
        for label, length in zip(axis_labels, operand.shape, strict=True):
            lengths.setdefault(label, set()).add(length)
        if axis_labels[0] != batch if isinstance(operand, Ref) else batch in axis_labels:
            raise NoRuleError("it does not keep the rows of a batch apart")
    if len(lengths[batch]) > 1 or any(len(each - {1}) > 1 for each in lengths.values()):
        raise NoRuleError("it matches an axis of unknown length with one of known length")
    return _Axes({label: next(iter(each - {1}), 1) for label, each in lengths.items()})


def _contract(
    b: Builder, given: Sequence[Operand], labels: Sequence[Labels], result: Labels
) -> Ref:
    if not result:
        raise NoRuleError("it mixes the rows of a batch", impure=True)
    if len(given) == 2:  # of more, any two may be multiplied first
        given = promote_to_float(given)
    operands = [x if isinstance(x, Ref) else read_constant(x) for x in given]
    axes = _axis_lengths(operands, labels, result[0])
    expected = row_shape(axes.shape(result))
    if expected != row_shape(b.shapes[0]) and (expected, row_shape(b.shapes[0])) != ((), (1,)):
        raise NoRuleError("its outputs are not those that its rule expects")
    total, order = _by_matrix(b, axes, operands, labels, result) or _by_products(
        b, axes, operands, labels, result
    )
    ordered = axes.gather(b, total, order, result)
    return b.add(Gather, [ordered], index=np.arange(math.prod(expected)))


def _by_matrix(
    b: Builder,
    axes: _Axes,
    operands: Sequence[Ref | np.ndarray],
    labels: Sequence[Labels],
    result: Labels,
) -> tuple[Ref, Labels] | None:
    """Contract a tensor with a constant matrix as a frozen `Dense` would, or return None."""
    if len(operands) != 2:
        return None
    order = 1 if isinstance(operands[0], Ref) else -1
    (x, matrix), (axis_labels, other) = operands[::order], labels[::order]
    if not isinstance(x, Ref) or isinstance(matrix, Ref):
        return None
    kept, summed = (
        [a for a in axis_labels if a in result],
        [a for a in axis_labels if a not in result],
    )
    units = [label for label in other if label in result]
    if {*other} != {*summed, *units} or {*kept} & {*units} or matrix.shape != axes.shape(other):
        return None
    kernel = matrix.transpose([other.index(label) for label in (*summed, *units)])
    kernel = kernel.reshape(math.prod(kernel.shape[: len(summed)]), -1)
    arranged = axes.gather(b, x, axis_labels, [*kept, *summed])
    flat = (*axes.shape(kept), len(kernel))
    arranged = b.add(Gather, [arranged], flat, index=np.arange(b.steps[arranged.step].size))
    total = linear(b, arranged, kernel, 0.0)
    return replace(total, shape=axes.shape([*kept, *units])), [*kept, *units]


def _by_products(
    b: Builder,
    axes: _Axes,
    operands: Sequence[Ref | np.ndarray],
    labels: Sequence[Labels],
    result: Labels,
) -> tuple[Ref, Labels]:
    """Contract any operands: broadcast them to all axes, multiply, and sum."""
    every = [*result, *(label for label in axes.lengths if label not in result)]
    tensors = [x for x in operands if isinstance(x, Ref)]
    if b.is_too_large(tensors, math.prod(row_shape(axes.shape(every)))):
        raise NoRuleError(TOO_LARGE)
    factors = [
        axes.gather(b, x, axis_labels, every)
        if isinstance(x, Ref)
        else axes.lay_out(x, axis_labels, every)
        for x, axis_labels in sorted(
            zip(operands, labels, strict=True), key=lambda p: not isinstance(p[0], Ref)
        )
    ]
    terms = cast(Ref, reduce(partial(times, replace(b, shapes=[axes.shape(every)])), factors))
    summed = range(len(result), len(every))
    return reduce_axes(replace(b, shapes=[axes.shape(result)]), terms, "sum", summed), result
