"""Evaluates a layer's splines with constant weights, for exports.

Serving runtimes fuse no ops, so each op on all ramps is a pass through memory. This module
therefore looks up the interval that contains each input, and computes only the sum of each family
of ramps (see `ramp_tables.py`). The family's ramp number `j` is then that sum minus `j`, clipped to
[0, 1]. Inside, the batch is the last axis, where a gather copies whole rows.

docs/guarantee.md explains why the result is monotone bit for bit.
"""

from collections.abc import Callable, Sequence

import keras
import numpy as np
from keras import ops

from keras_monokan.spline import ramps
from keras_monokan.spline.blocks import find_blocks
from keras_monokan.spline.edges import Edges
from keras_monokan.spline.evaluate import monotone_sigmoid
from keras_monokan.spline.ramp_tables import RELU6_MAX, Intervals
from keras_monokan.spline.ranges import is_straight
from keras_monokan.types import Tensor

EXACT = ("float32", "float64")  # the dtypes with which the sums of ramps are exact
EXACT_STEPS = 2.0**22  # in which a ramp then rises


def frozen_totals(edges: Edges, degree: int, dtypes: tuple[str, str]) -> Callable[[Tensor], Tensor]:
    """Return a function that adds the base term to the result of `FrozenSplines`."""
    splines, activation = FrozenSplines(edges, degree, dtypes), edges.base_activation
    if activation is None:
        return splines
    if activation is keras.activations.sigmoid:
        activation = monotone_sigmoid  # an export needs no gradient

    def totals(x: Tensor) -> Tensor:
        center, scale = (
            _constant(part, dtypes[0]) for part in (edges.base_center, edges.base_scale)
        )
        base = ops.cast(activation((x - center) / scale), x.dtype)
        return splines(x) + base @ ops.convert_to_tensor(edges.base_weight.astype(dtypes[0]))

    return totals


class FrozenSplines:
    """Maps (rows, inputs) to each unit's bias plus the sum of its splines.

    Args:
        dtypes: The dtype of the knots, and that of the matrix products. With float32 knots and
            float64 products, the ramps' sums are exact, so the order of addition cannot matter.
    """

    def __init__(self, edges: Edges, degree: int, dtypes: tuple[str, str]) -> None:
        self.dtype = dtypes[0]
        straight: np.ndarray = np.all(is_straight(edges), axis=1) & (self.dtype == "float32")
        self.tails = _Tails(edges, straight, dtypes)
        self.offset = (edges.values[:, 0].sum(axis=0) + edges.bias)[:, None]
        self.curves: _OneUnit | _ManyUnits | None = None
        if not straight.all():
            curved = np.flatnonzero(~straight).tolist()
            inputs = {index: Intervals.of(edges, index, degree, self.dtype) for index in curved}
            self.curves = (_OneUnit if len(edges.bias) == 1 else _ManyUnits)(inputs, dtypes)

    def __call__(self, inputs: Tensor) -> Tensor:
        x = ops.transpose(inputs)
        total = self.tails(x) if self.curves is None else self.curves(x) + self.tails(x)
        # Adding the offset last also keeps a converter from merging this cast with a later one.
        return ops.transpose(ops.cast(total, self.dtype) + _constant(self.offset, self.dtype))


class _FamilySums:
    """Maps (inputs, rows) to the sums of the curved inputs' families, (families * curved, rows).

    Args:
        inputs: The intervals of each curved input, by its index.
        sums: For each of those inputs, its families' sums at its knots.
    """

    def __init__(
        self, inputs: dict[int, Intervals], sums: Sequence[np.ndarray], dtypes: tuple[str, str]
    ) -> None:
        self.dtype, self.exact = dtypes[0], dtypes == EXACT
        self.curved, self.degree = np.array(list(inputs)), len(sums[0])
        pairs = zip(inputs.values(), sums, strict=True)
        tables = [intervals.table(at_knots, self.dtype) for intervals, at_knots in pairs]
        counts = np.array([len(table) for table in tables])
        self.table = np.concatenate(tables).reshape(counts.sum(), -1)
        self.first_rows = np.cumsum(counts) - counts
        self.inner_knots = np.full((len(inputs), max(counts.max() - 1, 1), 1), np.inf)
        for position, intervals in enumerate(inputs.values()):
            self.inner_knots[position, : counts[position] - 1, 0] = intervals.knots[1:-1]

    def __call__(self, x: Tensor) -> Tensor:
        x = _take(x, self.curved[:, None])
        passed = ops.cast(x > _constant(self.inner_knots, self.dtype), "float32")
        count = ops.sum(passed, axis=1, keepdims=True)  # ONNX Runtime sums integers slowly
        row = ops.cast(count, "int32") + _constant(self.first_rows[:, None, None], "int32")
        entries = _look_up(_constant(self.table, self.dtype), row)
        anchor, scale, gain, level = ops.split(ops.transpose(entries, (3, 0, 1, 2)), 4)
        z = ops.relu6((x - anchor) * scale)
        if self.degree == 2:
            shapes = ramps.power(z, 2)
        else:  # the middle ramp, rounded and mirrored so that it is monotone bit for bit
            t = ramps.quantize(z[2:] / RELU6_MAX)
            middle = ops.abs(ops.floor(t + 0.5) - ramps.middle_ramp(ops.minimum(t, 1 - t)))
            shapes = ops.concatenate([ramps.power(z[:2], 3), middle])
        sums = level + gain * shapes
        if self.exact:
            sums = ops.cast(ops.floor(sums), "float64")
        return ops.reshape(sums, (self.degree * len(self.curved), -1))


class _OneUnit:
    """The curves between the knots, for a layer with one unit. The tables hold its weights."""

    def __init__(self, inputs: dict[int, Intervals], dtypes: tuple[str, str]) -> None:
        sums = [np.pad(each.rises[..., 0], [(0, 0), (1, 0)]).cumsum(1) for each in inputs.values()]
        largest = sum(abs(at_knots).max(axis=1).sum() for at_knots in sums)
        self.step = float(_exact_step(largest)) if dtypes == EXACT else 1.0
        self.family_sums = _FamilySums(inputs, [at_knots / self.step for at_knots in sums], dtypes)

    def __call__(self, x: Tensor) -> Tensor:
        return ops.sum(self.family_sums(x), axis=0, keepdims=True) * self.step


class _ManyUnits:
    """The curves between the knots, as a product of weights and ramps.

    An exact product needs no clip. `max(sum, j)` is `j` plus all the family's ramps from number `j`
    on, so the differences between successive weights give the same result.
    """

    def __init__(self, inputs: dict[int, Intervals], dtypes: tuple[str, str]) -> None:
        self.exact = dtypes == EXACT
        height = EXACT_STEPS if self.exact else RELU6_MAX
        sums, by_input = zip(*(each.ramps() for each in inputs.values()), strict=True)
        self.family_sums = _FamilySums(inputs, [height * at_knots for at_knots in sums], dtypes)
        families = [w / height for family in zip(*by_input, strict=True) for w in family]
        self.starts = height * np.concatenate([np.arange(len(w)) for w in families])
        if self.exact:
            largest = sum(height * len(w) * abs(_differences(w)).sum(axis=0) for w in families)
            step = _exact_step(largest)
            # Rounding the running totals keeps each weight's sign, and lets no errors add up.
            totals = [np.round(w.cumsum(axis=0) / step) * step for w in families]
            families = [_differences(_differences(total)) for total in totals]
        weights = np.concatenate(families)
        self.excess = self.starts @ weights
        self.sources = np.repeat(np.arange(len(families)), [len(w) for w in families])
        self.product = _Product(weights, dtypes)

    def __call__(self, x: Tensor) -> Tensor:
        order = self.product.order
        sums = _take(self.family_sums(x), self.sources[order])
        starts = _constant(self.starts[order, None], self.product.sum_dtype)
        if not self.exact:
            return self.product(ops.relu6(sums - starts))
        return self.product(ops.maximum(sums, starts)) - _constant(self.excess[:, None], "float64")


class _Tails:
    """The straight lines beyond the knots. A straight input, such as a flag, is one whole line."""

    def __init__(self, edges: Edges, straight: np.ndarray, dtypes: tuple[str, str]) -> None:
        self.dtype, knots = dtypes[0], edges.knots
        # Distances are measured outwards, in widths of the end interval.
        widths = (np.diff(knots).clip(1e-30)[:, [0, -1]] * [-1, 1]).astype(self.dtype)
        widths[straight] = 1
        weights = edges.slopes[:, [0, -1]] * widths[:, :, None]
        weights[straight, 1] = 0
        used = weights.any(axis=2)
        used[0, 0] |= not used.any()
        self.product = _Product(weights[used], dtypes, rows_first=True)
        self.sources, side = (index[self.product.order] for index in np.nonzero(used))
        self.ends, self.scales = knots[self.sources, -side], 1 / widths[self.sources, side]
        self.floors = np.where(straight[self.sources], -np.inf, 0)

    def __call__(self, x: Tensor) -> Tensor:
        ends, scales, floors = (
            _constant(array[..., None], self.dtype)
            for array in (self.ends, self.scales, self.floors)
        )
        return self.product(ops.maximum((_take(x, self.sources) - ends) * scales, floors))


class _Product:
    """Multiplies by constant weights, (terms, units). If they form blocks, it skips the rest.

    Args:
        rows_first: Whether to transpose the factors. ONNX Runtime then adds the terms in the same
            order for any number of rows.

    Attributes:
        order: The terms that a call takes, (terms,) or (blocks, terms), before the axis of rows.
    """

    def __init__(
        self, weights: np.ndarray, dtypes: tuple[str, str], rows_first: bool = False
    ) -> None:
        self.dtype, self.rows_first = dtypes[1], rows_first
        self.sum_dtype = "float64" if dtypes == EXACT else dtypes[0]
        self.order, self.weights = np.arange(len(weights)), weights
        self.blocks = find_blocks(weights == 0) if weights.shape[1] > 1 else None
        if self.blocks is not None:
            self.order = self.blocks.inputs
            in_blocks = weights.ravel()[self.blocks.edges] * self.blocks.mask
            self.weights = in_blocks.reshape(*self.order.shape, -1)

    def __call__(self, terms: Tensor) -> Tensor:
        """Return (units, rows)."""
        weights = self.weights if self.rows_first else self.weights.swapaxes(-1, -2)
        matrix = ops.cast(_constant(weights, self.sum_dtype), self.dtype)
        if self.rows_first:
            total = ops.swapaxes(ops.cast(ops.swapaxes(terms, -1, -2), self.dtype) @ matrix, -1, -2)
        else:
            total = matrix @ ops.cast(terms, self.dtype)
        if self.blocks is not None:
            total = ops.reshape(total, (len(weights) * self.weights.shape[-1], -1))
            total = _take(total, self.blocks.units)
        return ops.cast(total, self.sum_dtype)


def _exact_step(largest: np.ndarray | float) -> np.ndarray:
    """Return a power of two whose multiples float64 holds exactly up to twice `largest`."""
    return 2.0 ** (np.ceil(np.log2(np.maximum(largest, 1e-200))) - 52)


def _differences(array: np.ndarray) -> np.ndarray:
    return np.diff(array, axis=0, prepend=0)


def _take(x: Tensor, index: np.ndarray) -> Tensor:
    if np.array_equal(index, np.arange(x.shape[0])):
        return x
    return _look_up(x, _constant(index, "int32"))


def _look_up(table: Tensor, index: Tensor) -> Tensor:
    """`ops.take` along the first axis, without the ops that it adds for negative indices."""
    if keras.backend.backend() == "tensorflow":
        import tensorflow as tf

        return tf.gather(table, index)
    return ops.take(table, index, axis=0)


def _constant(array: np.ndarray, dtype: str) -> Tensor:
    return ops.convert_to_tensor(np.ascontiguousarray(array, dtype), dtype)
