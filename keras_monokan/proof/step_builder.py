"""The `Builder`, with which a rule translates a layer or an op into steps."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import keras
import numpy as np
from numpy.typing import ArrayLike

from keras_monokan import types
from keras_monokan.proof.intervals import Interval
from keras_monokan.proof.steps import (
    MAX_SIDE_BRANCH_ENTRIES,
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


KerasShape = tuple[int | None, ...]
Rule = Callable[..., "Ref | list[Ref]"]


class NoRuleError(Exception):
    """Raised by a rule that does not cover this use of its op. The op becomes an `Opaque` step.

    Args:
        reason: Why, as the end of a sentence.
        impure: Whether it is known to be random, or to mix the rows of a batch.
        bounds: Bounds on its values that hold even without a rule.
        never_nan: False if this use of it may give NaN, though others never do.
    """

    def __init__(
        self, reason: str, *, impure: bool = False, bounds: Bounds = OPEN, never_nan: bool = True
    ) -> None:
        super().__init__(reason)
        self.impure, self.bounds, self.never_nan = impure, bounds, never_nan


def check_finite(*parts: ArrayLike) -> None:
    if not all(np.isfinite(part).all() for part in parts):
        raise NoRuleError("it holds a NaN or an infinity", never_nan=False)


def read_constant(constant: ArrayLike) -> np.ndarray:
    """A constant argument of an op, as a finite NumPy array."""
    if isinstance(constant, keras.Variable) or getattr(constant, "requires_grad", False):
        raise NoRuleError("it uses a weight that belongs to no layer")
    value = to_numpy(constant) if keras.ops.is_tensor(constant) else np.asarray(constant, float)
    check_finite(value)
    return value


@dataclass(frozen=True)
class Padding:
    """What is known of a tensor whose axis 1 is as long as the longest row in its batch.

    Attributes:
        origin: The layer or input that sets the length.
        remedy: What a user can do if a layer reads the padding.
        is_zero: Whether the tensor is zero, or false, at the padding.
        is_masked: Whether it is sure to carry a Keras mask that is false at the padding.
        is_ragged: Whether it is still a ragged tensor, to which no padding has been added.
    """

    origin: str
    remedy: str
    is_zero: bool = False
    is_masked: bool = False
    is_ragged: bool = False


@dataclass(frozen=True)
class Ref:
    """A reference to one tensor of the graph, which rules take and return.

    Attributes:
        step: The step that makes it.
        shape: Its Keras shape, batch axis included.
        discrete_dtype: Its dtype at run time if that is integer, boolean or string, or else None.
        mask: If it may carry a Keras mask, the steps which that depends on.
        padding: Set if its length depends on the batch. Rules need not pass it on.
    """

    step: int
    shape: KerasShape
    discrete_dtype: str | None = None
    mask: frozenset[int] | None = None
    padding: Padding | None = None

    @property
    def spec(self) -> keras.KerasTensor:
        return keras.KerasTensor(self.shape, self.discrete_dtype or keras.config.floatx())

    def as_float(self) -> "Ref":
        """The same tensor as floats. A rule calls this if its op casts integers first."""
        return replace(self, discrete_dtype=None)

    def with_mask(self, mask: frozenset[int] | None) -> "Ref":
        return replace(self, mask=join_masks([self.mask, mask]))


# What an op computes with: a tensor of the graph, or a constant.
Operand: TypeAlias = Ref | ArrayLike


def join_masks(masks: Iterable[frozenset[int] | None]) -> frozenset[int] | None:
    """The union of the masks' dependencies, or None if there is no mask."""
    present = [mask for mask in masks if mask is not None]
    return frozenset().union(*present) if present else None


def dtype_if_discrete(dtype: str) -> str | None:
    return None if keras.backend.is_float_dtype(dtype) else dtype


def row_shape(shape: Sequence[int | None]) -> tuple[int, ...]:
    """A Keras shape without the batch axis, and with 1 for each axis of unknown length."""
    return tuple(1 if size is None else size for size in shape[1:])


def _no_held_layers(layer: keras.Layer, x: Ref) -> Ref:
    raise NoRuleError("it holds another layer")


@dataclass(frozen=True)
class Builder:
    """The object through which a rule appends the steps of one call of one op.

    Attributes:
        steps: The graph so far.
        name: The op, as a user would look for it.
        shapes: The shapes of the op's outputs.
        training: Whether the op may be given `training=True` even in `predict`.
        apply: Appends the steps of a layer that the op holds.
    """

    steps: list[Step]
    name: str
    shapes: list[KerasShape]
    training: bool = False
    apply: Callable[[keras.Layer, Ref], Ref] = _no_held_layers

    def add(
        self,
        step_type: type[Step],
        inputs: Sequence[Ref],
        shape: Sequence[int | None] | None = None,
        **fields: Any,
    ) -> Ref:
        """Append a step and return its output.

        Integer arithmetic can overflow, so only `Gather` and `Opaque` accept integers. For any
        other step the rule must first call `Ref.as_float`.
        """
        dtypes = {ref.discrete_dtype for ref in inputs}
        discrete_dtype = None
        if step_type is Gather and len(dtypes) == 1:
            (discrete_dtype,) = dtypes
        elif (
            step_type is not Opaque
            and dtypes - {None}
            and not (step_type is Gather and None in dtypes)
        ):
            names = " and ".join(sorted(filter(None, dtypes)))
            raise NoRuleError(f"it computes in {names}, which can wrap. Cast to a float first")
        shape = self.shapes[0] if shape is None else tuple(shape)
        indices = tuple(ref.step for ref in inputs)
        fields["on_claimed_path"] = step_type is not Opaque and self._is_on_claimed_path(
            inputs, fields.get("index")
        )
        self.steps.append(
            step_type(name=self.name, inputs=indices, shape=row_shape(shape), **fields)
        )
        return Ref(
            len(self.steps) - 1, shape, discrete_dtype, join_masks(ref.mask for ref in inputs)
        )

    def _is_on_claimed_path(self, inputs: Sequence[Ref], index: np.ndarray | None = None) -> bool:
        """Whether a selected input reaches `inputs`, or the entries at `index` among them."""
        steps = [self.steps[ref.step] for ref in inputs]
        if index is not None and len(steps) == 1 and isinstance(source := steps[0], Source):
            return source.on_claimed_path and bool(source.selected[index % source.width].any())
        return any(step.on_claimed_path for step in steps)

    def is_too_large(self, inputs: Sequence[Ref], entries: int) -> bool:
        """Whether a step with this many entries is too expensive to track entry by entry."""
        return entries > (
            MAX_ENTRIES if self._is_on_claimed_path(inputs) else MAX_SIDE_BRANCH_ENTRIES
        )

    def opaque(
        self,
        inputs: Sequence[Ref],
        reason: str,
        shape: KerasShape,
        bounds: Bounds = OPEN,
        **fields: Any,
    ) -> Ref:
        """A step that may depend in any way on `inputs`, and on their masks."""
        mask_steps = [Ref(step, ()) for step in sorted(join_masks(r.mask for r in inputs) or ())]
        return self.add(
            Opaque, [*inputs, *mask_steps], shape, reason=reason, bounds=bounds, **fields
        )

    def also_depending_on(
        self, x: Ref, inputs: Sequence[Ref], reason: str, never_nan: bool = True
    ) -> Ref:
        """`x` with the same bounds, but unknown slopes in each feature that reaches `inputs`."""
        zero = self.opaque(inputs, reason, x.shape, (0.0, 0.0), never_nan=never_nan)
        return replace(
            self.add(Merge, [x.as_float(), zero], x.shape, kind="sum"),
            discrete_dtype=x.discrete_dtype,
        )

    def refuse_training(self, effect: str) -> None:
        """Raise if the op may run in training mode. `effect` says what it does in that mode."""
        if self.training:
            raise NoRuleError(
                f"it {effect} under training=True, which Keras passes on to it from any call in "
                "the model that sets it",
                impure=True,
            )

    def refuse_masks(self, inputs: Sequence[Ref]) -> None:
        if any(ref.mask is not None for ref in inputs):
            raise NoRuleError("a mask may make it skip some of its inputs")

    def spread(self, constant: ArrayLike, shape: Sequence[int | None] | None = None) -> np.ndarray:
        """A constant, broadcast against one row as Keras would do it, and flattened."""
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
        if any(out is None and given not in (None, 1) for given, out in pairs):
            raise NoRuleError("it matches an axis of unknown length with one of known length")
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
        """Apply an activation. It must be a layer, softmax, or a function known to be monotone."""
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
            raise NoRuleError("it mixes the rows of a batch", impure=True, bounds=(0.0, 1.0))
        reason = "softmax lowers each probability when another logit rises"
        return self.opaque([x], reason, x.shape, (0.0, 1.0))

    def rearrange(self, inputs: Sequence[Ref], move: Callable[..., Any]) -> list[Ref]:
        """Append the steps of an op that only moves entries, given the same op in NumPy.

        `move` runs on an array of entry numbers, which shows where each entry goes. It also runs on
        an array of row numbers, which shows whether it mixes the rows of a batch.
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
            raise NoRuleError(reason, never_nan=False) from None
        results = []
        for index, row, shape in zip(*moved, self.shapes, strict=True):
            batch = len(rows[0])
            if row.ndim == 0 or len(row) != batch or (row != _row_numbers(row.ndim, batch)).any():
                raise NoRuleError("it mixes the rows of a batch", impure=True)
            first_row = index[(0, *(slice(0, 1) if s is None else slice(None) for s in shape[1:]))]
            if first_row.shape != row_shape(shape) or (index != first_row).any():
                raise NoRuleError("it mixes entries along an axis of unknown length")
            results.append(self.add(Gather, inputs, shape, index=np.ravel(first_row)))
        return results


def _row_numbers(rank: int, batch: int) -> np.ndarray:
    return np.arange(batch).reshape(-1, *[1] * (rank - 1))
