"""Finds out how a call without a rule behaves, by making it alone on synthetic rows.

The proof assumes one thing of such a call: each row's result is a fixed function of that row's
inputs. A trial looks for the ways in which that fails, and for what the call hands to later
layers beside its result.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np
from keras import KerasTensor, ops, tree

from keras_monokan._backend.threads import suppress_warnings
from keras_monokan.proof.keras_calls import Call
from keras_monokan.types import Tensor

FREE_LENGTH = 12
MIN_ROWS, MAX_ROWS, MAX_VALUES = 4, 64, 1 << 16
RANDOM = "it is random, or keeps a state between calls"
MIXES_ROWS = "its result depends on the other rows of the batch"


@dataclass(frozen=True)
class Behaviour:
    """
    Attributes:
        dtypes: The dtype in which each output really comes.
        impure: Why a row's result is no fixed function of the row, or None.
        starts_training: Whether it leaves `training=True` for the layers after it.
        makes_mask: Whether it puts a mask on an output.
    """

    dtypes: tuple[str, ...]
    impure: str | None = None
    starts_training: bool = False
    makes_mask: bool = False


def try_out(call: Call, dtypes: list[str], training: bool) -> Behaviour:
    """Make `call` a few times, on inputs of `dtypes`. No weight or seed is changed."""
    trial = _Trial(call, dtypes, training)
    try:
        with keras.StatelessScope() as scope, suppress_warnings(), np.errstate(all="ignore"):
            # Positive rows too, since a logarithm would turn the others into NaN.
            impure = trial.compare(positive=False) or trial.compare(positive=True)
            variables = getattr(call.op, "variables", [])
            if any(scope.get_current_value(variable) is not None for variable in variables):
                impure = RANDOM
    except Exception as error:
        reason = f"it could not be run on synthetic rows ({type(error).__name__})"
        declared = tuple(tensor.dtype for tensor in call.outputs)
        return Behaviour(declared, reason, starts_training=True, makes_mask=True)
    listener = trial.listener
    return Behaviour(trial.found_dtypes, impure, listener.heard_training, listener.heard_mask)


class _Listener(keras.Layer):
    """Stands where the next layer of the model would, and notes what Keras hands to it."""

    def __init__(self) -> None:
        super().__init__(autocast=False)
        self.supports_masking = True
        self.heard_training = self.heard_mask = False
        self.built = True

    def call(self, x: Tensor, training: bool | None = None, mask: Tensor | None = None) -> Any:
        self.heard_training |= training is not None and training is not False
        self.heard_mask |= mask is not None
        return x


class _Stage(keras.Layer):
    """Opens the call context that a model opens for its layers."""

    def __init__(self, action: Callable[[], Any]) -> None:
        super().__init__(autocast=False)
        self.action = action
        self.built = True

    def call(self, x: Tensor, training: bool | None = None) -> Any:
        return self.action()


class _Trial:
    def __init__(self, call: Call, dtypes: list[str], training: bool) -> None:
        self.call, self.dtypes, self.training = call, dtypes, training
        self.listener, self.found_dtypes = _Listener(), tuple[str, ...]()
        self.generator = np.random.default_rng(0)
        leading = [tensor.shape[0] for tensor in call.inputs if tensor.shape]
        self.batch = None if None in leading else max(leading, default=1)
        size = sum(int(np.prod(self._row_shape(tensor))) for tensor in call.inputs)
        self.rows = self.batch or int(np.clip(MAX_VALUES // max(size, 1), MIN_ROWS, MAX_ROWS))

    def compare(self, positive: bool) -> str | None:
        """Whether the same rows give the same results again, elsewhere and in other company."""
        inputs = self._draw(1.0, positive)
        first = self._run(inputs)
        if not all(map(_agree, first, self._run(inputs))):
            return RANDOM
        backwards = np.arange(self.rows)[::-1]
        half = self.rows // 2
        among_strangers = [
            np.concatenate([own[:half], other[half:]]) if self._is_batched(tensor) else own
            for tensor, own, other in zip(
                self.call.inputs, inputs, self._draw(30.0, positive), strict=True
            )
        ]
        others = [
            (backwards, self._run(self._pick(inputs, backwards))),
            (np.arange(half), self._run(among_strangers)),
        ]
        if self.batch is None:
            others.append((backwards[:2], self._run(self._pick(inputs, backwards[:2]))))
        for rows, results in others:
            for tensor, expected, found in zip(self.call.outputs, first, results, strict=True):
                if self._is_batched(tensor) and expected.shape[:1] == (self.rows,):
                    expected, found = expected[rows], found[: len(rows)]
                if not _agree(expected, found):
                    return MIXES_ROWS
        return None

    def _row_shape(self, tensor: KerasTensor) -> list[int]:
        """A free axis is as long as that axis of another input, since the two may be lined up."""
        alike = [other.shape for other in self.call.inputs if len(other.shape) == len(tensor.shape)]
        known = [max(size or 1 for size in sizes) for sizes in zip(*alike, strict=True)]
        return [
            size or (other if other > 1 else FREE_LENGTH)
            for size, other in zip(tensor.shape[1:], known[1:], strict=True)
        ]

    def _is_batched(self, tensor: KerasTensor) -> bool:
        return tuple(tensor.shape[:1]) == (self.batch,)

    def _pick(self, inputs: list[np.ndarray], rows: np.ndarray) -> list[np.ndarray]:
        pairs = zip(self.call.inputs, inputs, strict=True)
        return [part[rows] if self._is_batched(tensor) else part for tensor, part in pairs]

    def _draw(self, scale: float, positive: bool) -> list[np.ndarray]:
        arrays = []
        for tensor, dtype in zip(self.call.inputs, self.dtypes, strict=True):
            leading = (self.rows,) if self._is_batched(tensor) else tensor.shape[:1]
            values = np.asarray(self.generator.normal(size=(*leading, *self._row_shape(tensor))))
            if keras.backend.is_float_dtype(dtype):
                arrays.append(scale * (abs(values) if positive else values))
            else:  # it may be an index, and 0 and 1 are the safest
                bits = np.asarray(values > 0).astype(int)
                arrays.append(bits.astype(str if dtype == "string" else dtype))
        return arrays

    def _run(self, inputs: list[np.ndarray]) -> list[np.ndarray]:
        tensors = list(map(ops.convert_to_tensor, inputs, self.dtypes))
        args, kwargs = self.call.arguments_with(tensors)

        def action() -> list[Any]:
            outputs = [y for y in tree.flatten(self.call.op(*args, **kwargs)) if y is not None]
            for output in filter(ops.is_tensor, outputs):
                self.listener(output)
            return outputs

        outputs = _Stage(action)(ops.convert_to_tensor(0.0), training=self.training)
        self.found_dtypes = tuple(keras.backend.standardize_dtype(y.dtype) for y in outputs)
        return [np.asarray(ops.convert_to_numpy(y)) for y in outputs]


def _agree(expected: np.ndarray, found: np.ndarray) -> bool:
    """Equal, but for the rounding of a kernel that another batch may be given."""
    if expected.shape != found.shape or expected.dtype.kind in "OSUbiu":
        return np.array_equal(expected, found)
    of_spread, of_size = (3e-2, 1e-2) if expected.dtype.itemsize <= 2 else (1e-3, 2e-6)
    expected, found = expected.astype(float), found.astype(float)
    finite = expected[np.isfinite(expected)]
    spread = np.ptp(finite) if finite.size else 0.0
    return np.allclose(found, expected, of_size, of_spread * spread, equal_nan=True)
