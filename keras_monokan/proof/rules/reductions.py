"""Rules for reductions and pooling.

Along an axis of unknown length, one entry stands for all. So a mean along it has that entry's
slopes and bounds, and so has a maximum, which keeps convexity alone. A sum is that mean times
the length.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import keras
import numpy as np

from keras_monokan.proof.intervals import Interval
from keras_monokan.proof.rules.arithmetic import divide
from keras_monokan.proof.rules.weighted_layers import linear
from keras_monokan.proof.step_builder import (
    MAX_ENTRIES,
    TOO_LARGE,
    Builder,
    NoRuleError,
    Ref,
    Rule,
    dtype_if_discrete,
    row_shape,
)
from keras_monokan.proof.steps import Gather, Merge, Scale

Reduction = Literal["sum", "mean", "max", "min", "mix"]
MAX_MERGED = 32  # a longer axis is reduced in stages, so that it makes few steps


def reduction(kind: Reduction) -> Rule:
    def rule(b: Builder, op: keras.Operation, x: Ref) -> Ref:
        if getattr(op, "initial", None) is not None:
            raise NoRuleError("it is called with the option `initial`")
        axes = range(len(x.shape)) if op.axis is None else np.ravel(op.axis).tolist()
        return reduce_axes(b, x, kind, sorted(axis % len(x.shape) for axis in axes))

    return rule


def global_pooling(kind: Reduction) -> Rule:
    def rule(b: Builder, layer: keras.Layer, x: Ref) -> Ref:
        if type(layer) is not keras.layers.GlobalAveragePooling1D or x.mask is None:
            return reduce_axes(b, x, kind, _spatial_axes(layer, x))
        mean = reduce_axes(b, replace(x, mask=None), "mix", _spatial_axes(layer, x))
        masks = [Ref(step, ()) for step in sorted(x.mask)]
        return b.also_depending_on(mean, masks, "a mask makes it skip some steps", never_nan=False)

    return rule


def _spatial_axes(layer: keras.Layer, x: Ref) -> range:
    rank = len(x.shape)
    return range(1, rank - 1) if layer.data_format == "channels_last" else range(2, rank)


def reduce_axes(b: Builder, x: Ref, kind: Reduction, axes: Sequence[int]) -> Ref:
    """Reduce `x` over `axes`, where axis 0 is the batch."""
    if 0 in axes:
        raise NoRuleError("it mixes the rows of a batch", impure=True)
    unknown_length = any(x.shape[axis] is None for axis in axes)
    entries = np.arange(b.steps[x.step].size).reshape(1, *row_shape(x.shape))
    count = int(np.prod([entries.shape[axis] for axis in axes]))
    groups = np.moveaxis(entries, axes, range(-len(axes), 0)).reshape(-1, count)
    if kind in ("max", "min", "mix"):
        if b.is_too_large([x], count):
            raise NoRuleError(TOO_LARGE)
        while groups.shape[1] > MAX_MERGED:
            # Repeating a group's last entry changes neither its extremes nor its mixes.
            padded = np.pad(groups, [(0, 0), (0, -groups.shape[1] % MAX_MERGED)], "edge")
            columns = padded.reshape(-1, MAX_MERGED).T
            shape = (x.shape[0], columns.shape[1])
            parts = [b.add(Gather, [x], shape, index=column) for column in columns]
            x = b.add(Merge, parts, shape, kind=kind)
            groups = np.arange(shape[1]).reshape(len(groups), -1)
        parts = [b.add(Gather, [x], index=column) for column in groups.T]
        return b.add(Merge, parts, kind=kind)
    arranged = b.add(Gather, [x], (None, *groups.shape), index=groups.ravel())
    summed = linear(b, arranged, np.ones((count, 1)), 0.0)
    total = b.add(Merge, [summed], kind="sum")  # the same entries, in the output's shape
    if kind == "mean":
        return divide(b, None, total, count)
    return _times_length(b, total) if unknown_length else total


def _times_length(b: Builder, x: Ref) -> Ref:
    """`x` times the unknown length of an axis, which is at least 1."""
    size = b.steps[x.step].size
    length = Interval(np.ones(size), np.full(size, np.inf))
    return b.add(Scale, [x], x.shape, factor=length, shift=Interval.point(np.zeros(size)))


def cumsum(b: Builder, op: keras.Operation, x: Ref) -> Ref:
    if op.axis is None or op.axis % len(x.shape) == 0:
        raise NoRuleError("it mixes the rows of a batch", impure=True)
    if op.dtype is not None and dtype_if_discrete(op.dtype):
        raise NoRuleError("it rounds to integers")
    length = x.shape[op.axis]
    if length is None:
        return _times_length(b, x)
    if length**2 > MAX_ENTRIES:
        raise NoRuleError(TOO_LARGE)
    entries = np.arange(b.steps[x.step].size).reshape(1, *row_shape(x.shape))
    order = np.moveaxis(entries, op.axis, -1).reshape(-1, length)
    arranged = b.add(Gather, [x], (None, *order.shape), index=order.ravel())
    sums = linear(b, arranged, np.triu(np.ones((length, length))), 0.0)
    return b.add(Gather, [sums], index=np.argsort(order.ravel()))


def window_pooling(kind: Literal["mean", "max"]) -> Rule:
    """The rule for a pooling layer with windows. It pools along one axis after another."""

    def rule(b: Builder, layer: keras.Layer, x: Ref) -> Ref:
        axes = _spatial_axes(layer, x)
        if kind == "mean" and len(axes) > 1 and layer.padding != "valid":
            raise NoRuleError("it averages over padded windows")
        for axis, size, stride in zip(axes, layer.pool_size, layer.strides, strict=True):
            shape = (*x.shape[:axis], b.shapes[0][axis], *x.shape[axis + 1 :])
            x = _pool_along(replace(b, shapes=[shape]), x, kind, axis, size, stride)
        return x

    return rule


def _pool_along(b: Builder, x: Ref, kind: Reduction, axis: int, size: int, stride: int) -> Ref:
    length, windows = x.shape[axis], b.shapes[0][axis]
    if length is None or windows is None:
        return b.add(Merge, [x], kind="max" if kind == "max" else "sum")
    padding = max((windows - 1) * stride + size - length, 0) // 2
    places = np.arange(size)[:, None] + np.arange(windows) * stride - padding
    entries = np.arange(b.steps[x.step].size).reshape(1, *row_shape(x.shape))
    parts = [
        b.add(Gather, [x], index=entries.take(place, axis, mode="clip").ravel()) for place in places
    ]
    if kind == "max":  # repeating an end, in place of padding, changes no maximum
        return b.add(Merge, parts, kind="max")
    inside = (places >= 0) & (places < length)
    shares = (inside / inside.sum(axis=0)).reshape(size, windows, *[1] * (len(x.shape) - 1 - axis))
    terms = [b.scale(part, Interval.around(s)) for part, s in zip(parts, shares, strict=True)]
    return b.add(Merge, terms, kind="sum")
