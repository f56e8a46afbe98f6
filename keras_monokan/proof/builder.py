"""What a rule uses to write a layer down as steps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np

from keras_monokan import activations
from keras_monokan.activations import Activation
from keras_monokan.proof.intervals import Interval
from keras_monokan.proof.steps import Constant, Gather, Pointwise, Scale, Step
from keras_monokan.spline.edges import to_numpy

# Axes of unknown length are tried at these sizes to see what an op does along them.
PROBE_BATCH, PROBE_LENGTH = 3, 5


class NoRuleError(Exception):
    """The op, as it is used here, is outside what its rule covers. The message says why."""


@dataclass(frozen=True)
class Ref:
    """A tensor of the graph: the step that makes it, and its Keras shape, batch axis included."""

    step: int
    shape: tuple[int | None, ...]
    masked: bool = False  # whether it may carry a Keras mask


def row_shape(shape: Sequence[int | None]) -> tuple[int, ...]:
    return tuple(1 if size is None else size for size in shape[1:])


@dataclass(frozen=True)
class Builder:
    """Appends the steps of one call of one op."""

    steps: list[Step]
    name: str
    shapes: list[tuple[int | None, ...]]  # of the op's outputs

    def add(self, form: type[Step], inputs: Sequence[Ref], shape: Any = None, **parts: Any) -> Ref:
        shape = self.shapes[0] if shape is None else tuple(shape)
        indices = tuple(ref.step for ref in inputs)
        self.steps.append(form(name=self.name, inputs=indices, shape=row_shape(shape), **parts))
        return Ref(len(self.steps) - 1, shape)

    def spread(self, constant: Any, shape: Any = None) -> np.ndarray:
        """A constant as Keras would broadcast it against one row, flat."""
        shape = self.shapes[0] if shape is None else shape
        if isinstance(constant, keras.Variable) or getattr(constant, "requires_grad", False):
            raise NoRuleError("it uses a weight that belongs to no layer")
        value = to_numpy(constant) if keras.ops.is_tensor(constant) else np.asarray(constant, float)
        if not np.isfinite(value).all():
            raise NoRuleError("it holds a NaN or an infinity")
        try:
            return np.broadcast_to(value, (1, *row_shape(shape))).ravel()
        except ValueError:
            raise NoRuleError("its constant differs along the batch or a free axis") from None

    def operand(self, value: Any) -> Ref:
        """A tensor or a constant, broadcast to the shape of the output."""
        shape = self.shapes[0]
        if not isinstance(value, Ref):
            return self.add(Constant, [], value=self.spread(value))
        if len(value.shape) != len(shape) or (value.shape[0] == 1 and shape[0] != 1):
            raise NoRuleError("it broadcasts along the batch axis")
        if row_shape(value.shape) == row_shape(shape):
            return value
        index = np.arange(self.steps[value.step].size).reshape(row_shape(value.shape))
        return self.add(Gather, [value], index=np.broadcast_to(index, row_shape(shape)).ravel())

    def scale(self, x: Ref, factor: Any, shift: Any = 0.0, layer: Any = None) -> Ref:
        """`x * factor + shift`. Each is an exact constant or an `Interval`."""
        factor, shift = (
            part.map(lambda end: self.spread(end, x.shape))
            if isinstance(part, Interval)
            else Interval.point(self.spread(part, x.shape))
            for part in (factor, shift)
        )
        return self.add(Scale, [x], x.shape, factor=factor, shift=shift, layer=layer)

    def activate(self, x: Ref, function: Any) -> Ref:
        known = function if isinstance(function, Activation) else activations.identify(function)
        if known is None:
            name = getattr(function, "__name__", function)
            raise NoRuleError(f"its activation {name!r} is not known to be monotone")
        if known is activations.LINEAR:
            return x
        return self.add(Pointwise, [x], x.shape, activation=known)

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
            raise NoRuleError("its effect depends on an axis of unknown length") from None
        results = []
        for index, row, shape in zip(*moved, self.shapes, strict=True):
            batch = len(rows[0])
            if row.ndim == 0 or len(row) != batch or (row != _row_numbers(row.ndim, batch)).any():
                raise NoRuleError("it mixes the rows of a batch")
            one = index[(0, *(slice(0, 1) if s is None else slice(None) for s in shape[1:]))]
            if one.shape != row_shape(shape) or (index != one).any():
                raise NoRuleError("it mixes entries along an axis of unknown length")
            results.append(self.add(Gather, inputs, shape, index=np.ravel(one)))
        return results


def _row_numbers(rank: int, batch: int) -> np.ndarray:
    return np.arange(batch).reshape(-1, *[1] * (rank - 1))
