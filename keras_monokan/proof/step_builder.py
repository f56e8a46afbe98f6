"""What a rule uses to write a layer down as steps."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import keras
import numpy as np
from numpy.typing import ArrayLike

from keras_monokan import types
from keras_monokan.proof.intervals import Interval
from keras_monokan.proof.steps import (
    LARGE,
    ConstantStep,
    Gather,
    Merge,
    Opaque,
    Pointwise,
    Scale,
    Source,
    Step,
)
from keras_monokan.shapes import activations
from keras_monokan.shapes.activations import MonotoneActivation
from keras_monokan.shapes.arguments import OPEN, Bounds
from keras_monokan.spline.edges import to_numpy

# Axes of unknown length are tried at these sizes to see what an op does along them.
PROBE_BATCH, PROBE_LENGTH = 3, 5
MAX_ENTRIES = 1 << 22  # in one step that a rule makes
TOO_LARGE = "it is too large to follow entry by entry"


Shape = tuple[int | None, ...]
Rule = Callable[..., "Ref | list[Ref]"]


class NoRuleError(Exception):
    """The op, as it is used here, is outside what its rule covers.

    Args:
        reason: Why, as the end of a sentence.
        erratic: Whether it is known to be random, or to mix the rows of a batch.
        bounds: What is known of its values all the same.
        total: False if this use of it may give NaN, though others never do.
    """

    def __init__(
        self, reason: str, *, erratic: bool = False, bounds: Bounds = OPEN, total: bool = True
    ) -> None:
        super().__init__(reason)
        self.erratic, self.bounds, self.total = erratic, bounds, total


def check_finite(*parts: ArrayLike) -> None:
    if not all(np.isfinite(part).all() for part in parts):
        raise NoRuleError("it holds a NaN or an infinity", total=False)


def read_constant(constant: ArrayLike) -> np.ndarray:
    if isinstance(constant, keras.Variable) or getattr(constant, "requires_grad", False):
        raise NoRuleError("it uses a weight that belongs to no layer")
    value = to_numpy(constant) if keras.ops.is_tensor(constant) else np.asarray(constant, float)
    check_finite(value)
    return value


@dataclass(frozen=True)
class Ref:
    """A tensor of the graph.

    Attributes:
        step: The step that makes it.
        shape: Its Keras shape, batch axis included.
        whole: The dtype that it really has, if that is not a float.
        mask: If it may carry a Keras mask, the steps which that depends on.
    """

    step: int
    shape: Shape
    whole: str | None = None
    mask: frozenset[int] | None = None

    @property
    def spec(self) -> keras.KerasTensor:
        return keras.KerasTensor(self.shape, self.whole or keras.config.floatx())

    def as_float(self) -> "Ref":
        """For a rule whose op turns whole numbers into floats before it computes."""
        return replace(self, whole=None)

    def with_mask(self, mask: frozenset[int] | None) -> "Ref":
        return replace(self, mask=join_masks([self.mask, mask]))


# What an op computes with: a tensor of the graph, or a constant.
Operand: TypeAlias = Ref | ArrayLike


def join_masks(masks: Iterable[frozenset[int] | None]) -> frozenset[int] | None:
    present = [mask for mask in masks if mask is not None]
    return frozenset().union(*present) if present else None


def whole_dtype(dtype: str) -> str | None:
    return None if keras.backend.is_float_dtype(dtype) else dtype


def row_shape(shape: Sequence[int | None]) -> tuple[int, ...]:
    return tuple(1 if size is None else size for size in shape[1:])


def _no_held_layers(layer: keras.Layer, x: Ref) -> Ref:
    raise NoRuleError("it holds another layer")


@dataclass(frozen=True)
class Builder:
    """Appends the steps of one call of one op.

    Attributes:
        steps: The graph so far.
        name: The op, as a user would look for it.
        shapes: Of the op's outputs.
        training: Whether the op may be given `training=True` even in `predict`.
        apply: Appends the steps of a layer that the op holds.
    """

    steps: list[Step]
    name: str
    shapes: list[Shape]
    training: bool = False
    apply: Callable[[keras.Layer, Ref], Ref] = _no_held_layers

    def add(
        self,
        form: type[Step],
        inputs: Sequence[Ref],
        shape: Sequence[int | None] | None = None,
        **parts: Any,
    ) -> Ref:
        """Append a step. Only moves take whole numbers: a rule must vouch with `Ref.as_float`."""
        dtypes = {ref.whole for ref in inputs}
        whole = None
        if form is Gather and len(dtypes) == 1:
            (whole,) = dtypes
        elif form is not Opaque and dtypes - {None} and not (form is Gather and None in dtypes):
            kinds = " and ".join(sorted(filter(None, dtypes)))
            raise NoRuleError(f"it computes in {kinds}, which can wrap. Cast to a float first")
        shape = self.shapes[0] if shape is None else tuple(shape)
        indices = tuple(ref.step for ref in inputs)
        parts["followed"] = form is not Opaque and self._follows(inputs, parts.get("index"))
        self.steps.append(form(name=self.name, inputs=indices, shape=row_shape(shape), **parts))
        return Ref(len(self.steps) - 1, shape, whole, join_masks(ref.mask for ref in inputs))

    def _follows(self, inputs: Sequence[Ref], index: np.ndarray | None = None) -> bool:
        """Whether a selected input reaches `inputs`, or the entries at `index` among them."""
        steps = [self.steps[ref.step] for ref in inputs]
        if index is not None and len(steps) == 1 and isinstance(source := steps[0], Source):
            return source.followed and bool(source.selected[index % source.width].any())
        return any(step.followed for step in steps)

    def is_too_large(self, inputs: Sequence[Ref], entries: int) -> bool:
        """Whether a step with this many entries would cost more than its facts are worth."""
        return entries > (MAX_ENTRIES if self._follows(inputs) else LARGE)

    def opaque(
        self,
        inputs: Sequence[Ref],
        reason: str,
        shape: Shape,
        bounds: Bounds = OPEN,
        **parts: Any,
    ) -> Ref:
        """A step that may depend in any way on `inputs`, and on their masks."""
        hidden = [Ref(step, ()) for step in sorted(join_masks(r.mask for r in inputs) or ())]
        return self.add(Opaque, [*inputs, *hidden], shape, reason=reason, bounds=bounds, **parts)

    def also_reading(self, x: Ref, inputs: Sequence[Ref], reason: str, total: bool = True) -> Ref:
        """`x`, whose bounds always hold, but whose slopes hold only while `inputs` stay fixed."""
        zero = self.opaque(inputs, reason, x.shape, (0.0, 0.0), total=total)
        return replace(self.add(Merge, [x.as_float(), zero], x.shape, kind="sum"), whole=x.whole)

    def refuse_training(self, effect: str) -> None:
        if self.training:
            raise NoRuleError(
                f"it {effect} under training=True, which Keras passes on to it from any call in "
                "the model that sets it",
                erratic=True,
            )

    def refuse_masks(self, inputs: Sequence[Ref]) -> None:
        if any(ref.mask is not None for ref in inputs):
            raise NoRuleError("a mask may make it skip some of its inputs")

    def spread(self, constant: ArrayLike, shape: Sequence[int | None] | None = None) -> np.ndarray:
        """A constant as Keras would broadcast it against one row, flat."""
        shape = self.shapes[0] if shape is None else shape
        value = read_constant(constant)
        try:
            return np.broadcast_to(value, (1, *row_shape(shape))).ravel()
        except ValueError:
            raise NoRuleError("its constant differs along the batch or a free axis") from None

    def operand(self, value: Operand) -> Ref:
        """A tensor or a constant, broadcast to the shape of the output."""
        shape = self.shapes[0]
        if not isinstance(value, Ref):
            return self.add(ConstantStep, [], value=self.spread(value))
        if len(value.shape) != len(shape) or (value.shape[0] == 1 and shape[0] != 1):
            raise NoRuleError("it broadcasts along the batch axis")
        pairs = zip(value.shape[1:], shape[1:], strict=True)
        if any(out is None and own not in (None, 1) for own, out in pairs):
            raise NoRuleError("it lines an axis of unknown length up with one of known length")
        if row_shape(value.shape) == row_shape(shape):
            return replace(value, shape=shape)
        index = np.arange(self.steps[value.step].size).reshape(row_shape(value.shape))
        return self.add(Gather, [value], index=np.broadcast_to(index, row_shape(shape)).ravel())

    def scale(
        self,
        x: Ref,
        factor: Interval | ArrayLike,
        shift: Interval | ArrayLike = 0.0,
        layer: keras.Layer | None = None,
    ) -> Ref:
        """`x * factor + shift`. Each is an exact constant or an `Interval`."""
        factor, shift = (
            part.map(lambda end: self.spread(end, x.shape))
            if isinstance(part, Interval)
            else Interval.point(self.spread(part, x.shape))
            for part in (factor, shift)
        )
        return self.add(Scale, [x], x.shape, factor=factor, shift=shift, layer=layer)

    def activate(self, x: Ref, function: MonotoneActivation | types.Activation) -> Ref:
        if isinstance(function, keras.Layer):
            return self.apply(function, x)
        if function is keras.activations.softmax or function is keras.ops.softmax:
            return self.softmax(x, -1)
        known = (
            function if isinstance(function, MonotoneActivation) else activations.identify(function)
        )
        if known is None:
            name = getattr(function, "__name__", function)
            raise NoRuleError(f"its activation {name!r} is not known to be monotone")
        if known is activations.LINEAR:
            return x
        return self.add(Pointwise, [x], x.shape, activation=known)

    def softmax(self, x: Ref, axis: int | Sequence[int] | None) -> Ref:
        if axis is None or (np.ravel(axis) % len(x.shape) == 0).any():
            raise NoRuleError("it mixes the rows of a batch", erratic=True, bounds=(0.0, 1.0))
        reason = "softmax lowers each probability when another logit rises"
        return self.opaque([x], reason, x.shape, (0.0, 1.0))

    def rearrange(self, inputs: Sequence[Ref], move: Callable[..., Any]) -> list[Ref]:
        """Steps for an op that only moves entries, given the same op in NumPy.

        The op is run on arrays of entry numbers and of row numbers, and must keep rows apart.
        """
        entries, rows, first = [], [], 0
        for ref in inputs:
            full = (ref.shape[0] or PROBE_BATCH, *(s or PROBE_LENGTH for s in ref.shape[1:]))
            size = self.steps[ref.step].size
            numbers = np.arange(first, first + size).reshape(row_shape(ref.shape))
            entries.append(np.broadcast_to(numbers, full))
            rows.append(np.broadcast_to(_row_numbers(len(full), full[0]), full))
            first += size
        try:
            moved = [keras.tree.flatten(move(*arrays)) for arrays in (entries, rows)]
        except (ValueError, IndexError, TypeError):
            reason = "its effect depends on an axis of unknown length, or it reads beyond an axis"
            raise NoRuleError(reason, total=False) from None
        results = []
        for index, row, shape in zip(*moved, self.shapes, strict=True):
            batch = len(rows[0])
            if row.ndim == 0 or len(row) != batch or (row != _row_numbers(row.ndim, batch)).any():
                raise NoRuleError("it mixes the rows of a batch", erratic=True)
            one = index[(0, *(slice(0, 1) if s is None else slice(None) for s in shape[1:]))]
            if one.shape != row_shape(shape) or (index != one).any():
                raise NoRuleError("it mixes entries along an axis of unknown length")
            results.append(self.add(Gather, inputs, shape, index=np.ravel(one)))
        return results


def _row_numbers(rank: int, batch: int) -> np.ndarray:
    return np.arange(batch).reshape(-1, *[1] * (rank - 1))
