"""Observes a call that has no rule, by running it alone on synthetic rows.

The proof assumes that such a call is pure: each row's result is a fixed function of that row's
inputs. This module tests that. It also records what the call passes to later layers besides its
result: a mask, or `training=True`.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np
from keras import KerasTensor, ops, tree

from keras_monokan._backend.threads import suppress_warnings
from keras_monokan.proof.keras_calls import Call
from keras_monokan.types import Tensor

UNKNOWN_AXIS_LENGTH = 12
MIN_ROWS, MAX_ROWS, MAX_VALUES = 4, 64, 1 << 16
RANDOM = "it is random, or keeps a state between calls"
MIXES_ROWS = "its result depends on the other rows of the batch"
PADS_ROWS = f"{MIXES_ROWS}. If it pads or trims to the longest row, give it a fixed length"


@dataclass(frozen=True)
class Behaviour:
    """What was observed of a call that has no rule.

    Attributes:
        dtypes: The dtype of each output at run time.
        impure: Why a row's result is no fixed function of the row, or None.
        starts_training: Whether it leaves `training=True` for the layers after it.
        makes_mask: Whether it puts a mask on an output.
    """

    dtypes: tuple[str, ...]
    impure: str | None = None
    starts_training: bool = False
    makes_mask: bool = False


def observe_call(call: Call, dtypes: list[str], training: bool) -> Behaviour:
    """Run `call` a few times, on inputs of `dtypes`. No weight or seed is changed."""
    check = _PurityCheck(call, dtypes, training)
    try:
        with keras.StatelessScope() as scope, suppress_warnings(), np.errstate(all="ignore"):
            # Positive rows too, since a logarithm would turn the others into NaN.
            impure = check.compare(positive=False) or check.compare(positive=True)
            impure = impure or check.compare_short_rows()
            variables = getattr(call.op, "variables", [])
            if any(scope.get_current_value(variable) is not None for variable in variables):
                impure = RANDOM
    except Exception as error:
        reason = f"it could not be run on synthetic rows ({type(error).__name__})"
        declared = tuple(tensor.dtype for tensor in call.outputs)
        return Behaviour(declared, reason, starts_training=True, makes_mask=True)
    recorder = check.recorder
    return Behaviour(check.output_dtypes, impure, recorder.got_training, recorder.got_mask)


class _Recorder(keras.Layer):
    """A layer that follows the call, and records whether Keras gives it a mask or a flag."""

    def __init__(self) -> None:
        super().__init__(autocast=False)
        self.supports_masking = True
        self.got_training = self.got_mask = False
        self.built = True

    def call(self, x: Tensor, training: bool | None = None, mask: Tensor | None = None) -> Any:
        self.got_training |= training is not None and training is not False
        self.got_mask |= mask is not None
        return x


class _CallContext(keras.Layer):
    """A layer that runs `action` in a Keras call context, as a model runs its layers."""

    def __init__(self, action: Callable[[], Any]) -> None:
        super().__init__(autocast=False)
        self.action = action
        self.built = True

    def call(self, x: Tensor, training: bool | None = None) -> Any:
        return self.action()


class _PurityCheck:
    """Runs of one call on repeated, reordered and partly replaced batches."""

    def __init__(self, call: Call, dtypes: list[str], training: bool) -> None:
        self.call, self.dtypes, self.training = call, dtypes, training
        self.recorder, self.output_dtypes = _Recorder(), tuple[str, ...]()
        self.generator = np.random.default_rng(0)
        leading = [tensor.shape[0] for tensor in call.inputs if tensor.shape]
        self.batch = None if None in leading else max(leading, default=1)
        size = sum(int(np.prod(self._row_shape(tensor))) for tensor in call.inputs)
        self.rows = self.batch or int(np.clip(MAX_VALUES // max(size, 1), MIN_ROWS, MAX_ROWS))

    def compare(self, positive: bool) -> str | None:
        """Why the call is impure, or None if each row gave the same result in every batch."""
        inputs = self._draw(1.0, positive)
        first = self._run(inputs)
        if not all(map(_agree, first, self._run(inputs))):
            return RANDOM
        backwards = np.arange(self.rows)[::-1]
        half = self.rows // 2
        with_other_rows = self._splice(inputs, self._draw(30.0, positive))
        others = [
            (backwards, self._run(self._pick(inputs, backwards))),
            (np.arange(half), self._run(with_other_rows)),
        ]
        if self.batch is None:
            others.append((backwards[:2], self._run(self._pick(inputs, backwards[:2]))))
        agree = all(self._rows_agree(first, rows, results) for rows, results in others)
        return None if agree else MIXES_ROWS

    def compare_short_rows(self) -> str | None:
        """Why the call is impure, if short or empty rows give other results beside long ones.

        Random rows all fill their axis, so they would not show a layer that pads or trims to the
        longest. A call that refuses these rows passes.
        """
        rows = self._draw(1.0, positive=True)
        long = [np.char.add(x, " 0 1 0") if x.dtype.kind == "U" else x for x in rows]
        for share in (0.5, 0.0):
            short = [_shortened(x, share) for x in rows]
            with suppress(Exception):
                alone, mixed = self._run(short), self._run(self._splice(short, long))
                if not self._rows_agree(alone, np.arange(self.rows // 2), mixed):
                    return PADS_ROWS
        return None

    def _splice(self, first: list[np.ndarray], second: list[np.ndarray]) -> list[np.ndarray]:
        """A batch with the first half of the rows of `first`, and the second half of `second`."""
        half = self.rows // 2
        return [
            np.concatenate([a[:half], b[half:]]) if self._is_batched(tensor) else a
            for tensor, a, b in zip(self.call.inputs, first, second, strict=True)
        ]

    def _rows_agree(
        self, first: list[np.ndarray], rows: np.ndarray, results: list[np.ndarray]
    ) -> bool:
        """Whether `results` starts with those `rows` of `first`."""
        for tensor, expected, actual in zip(self.call.outputs, first, results, strict=True):
            if self._is_batched(tensor) and expected.shape[:1] == (self.rows,):
                expected, actual = expected[rows], actual[: len(rows)]
            if not _agree(expected, actual):
                return False
        return True

    def _row_shape(self, tensor: KerasTensor) -> list[int]:
        """The shape of a row. An axis of unknown length matches that axis of the other inputs."""
        alike = [other.shape for other in self.call.inputs if len(other.shape) == len(tensor.shape)]
        known = [max(size or 1 for size in sizes) for sizes in zip(*alike, strict=True)]
        return [
            size or (other if other > 1 else UNKNOWN_AXIS_LENGTH)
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
                self.recorder(output)
            return outputs

        outputs = _CallContext(action)(ops.convert_to_tensor(0.0), training=self.training)
        self.output_dtypes = tuple(keras.backend.standardize_dtype(y.dtype) for y in outputs)
        return [np.asarray(ops.convert_to_numpy(y)) for y in outputs]


def _shortened(rows: np.ndarray, share: float) -> np.ndarray:
    """Rows that are zero after that share of axis 1. Texts, which have one word, stay."""
    if rows.dtype.kind == "U":
        return rows
    short = rows.copy()
    short[(slice(None), slice(int(share * rows.shape[1]), None)) if rows.ndim > 1 else ...] = 0
    return short


def _agree(expected: np.ndarray, actual: np.ndarray) -> bool:
    """Whether two results are equal up to rounding, which can differ between batches."""
    if expected.shape != actual.shape or expected.dtype.kind in "OSUbiu":
        return np.array_equal(expected, actual)
    spread_tolerance, relative_tolerance = (
        (3e-2, 1e-2) if expected.dtype.itemsize <= 2 else (1e-3, 2e-6)
    )
    expected, actual = expected.astype(float), actual.astype(float)
    finite = expected[np.isfinite(expected)]
    spread = np.ptp(finite) if finite.size else 0.0
    return np.allclose(
        actual, expected, relative_tolerance, spread_tolerance * spread, equal_nan=True
    )
