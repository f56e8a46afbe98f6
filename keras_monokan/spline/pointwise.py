"""Evaluates one spline per input, elementwise, for shared layers. The batch is the first axis.

The result has the shape of the input, so no columns of ramps are stored. The intervals are added
one by one, which a compiler fuses into a single pass. No term falls unless its slope is negative,
so the sum is monotone bit for bit, as `ramps.py` explains.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from operator import mul
from typing import Any, NamedTuple

import keras

from keras_monokan._backend.light_ops import ops
from keras_monokan._backend.variables import is_plain
from keras_monokan.spline import ramps, torch_pointwise
from keras_monokan.spline.grid import Grid
from keras_monokan.spline.ramps import Geometry
from keras_monokan.types import Tensor

BATCH_PARTS = 4


class PointwiseBasis(NamedTuple):
    """Everything that `evaluate` needs and that depends only on the knots."""

    geometry: Geometry  # each field is (K, inputs)
    heights: Tensor  # (ramps, 1)
    means: Tensor  # (ramps, inputs)
    degree: int


def make_basis(grid: Grid, degree: int) -> PointwiseBasis:
    geometry = ramps.make_geometry(grid, degree)
    heights, means = ramps.heights_and_means(geometry, degree)
    geometry = Geometry(*ops.unstack(_materialized(ops.stack(list(geometry), 0)[..., 0])))
    return PointwiseBasis(geometry, heights[..., 0], means[..., 0], degree)


def _materialized(table: Tensor) -> Tensor:
    """Return `table` unchanged, but make XLA store it.

    XLA fuses cheap ops into the loop that reads them, so it would recompute the table for each row
    of the batch. It does store the result of a sum, so this adds zeros to the table.
    """
    if keras.backend.backend() == "torch":
        return table
    first = ops.reshape(ops.arange(2) == 0, (2, *[1] * len(table.shape)))
    return ops.sum(ops.where(first, table[None], ops.zeros_like(table[None])), 0)


def evaluate(
    x: Tensor, basis: PointwiseBasis, controls: Tensor, level: Tensor, training: bool
) -> Tensor:
    """Evaluate each input's spline. The result has the shape of `x`.

    Args:
        x: (batch, inputs).
        basis: The result of `make_basis`.
        controls: The control slopes times their widths, (ramps, inputs).
        level: The mean of each spline's values at its knots.
        training: As in `evaluate.evaluate`.
    """
    geometry, degree, backend = basis.geometry, basis.degree, keras.backend.backend()
    weights = controls * basis.heights
    offset = level - ops.sum(weights * basis.means, 0)
    if backend == "torch" and all(map(is_plain, (x, weights, offset))):
        start, *rises = _rises(weights, geometry)
        tails = _tails(weights, geometry)
        return torch_pointwise.look_up(x, geometry, offset + start, tails, rises, training)
    if training and backend == "jax":
        return _sum_with_jvp(degree)(x, weights, geometry) + offset
    if training and backend == "tensorflow":
        return _sum_with_gradient(x, weights, geometry, degree) + offset
    x, geometry = ramps.rescale_for_litert(x, geometry, axis=0)
    return _sum_ramps(x, weights, geometry, degree, not training) + offset


def _rises(weights: Tensor, geometry: Geometry) -> list[Tensor]:
    """Return the sum at the first knot, then what each kind of ramp adds in each interval."""
    count = geometry.knots.shape[0]
    shares = ops.stack([geometry.share, 1 - geometry.share], 0)
    left, right = ops.unstack(_materialized(weights[:count] * shares))
    middle = [weights[count:]] if weights.shape[0] > count else []
    return [left[0], right[:-1], left[1:], *middle]


def _tails(weights: Tensor, geometry: Geometry) -> tuple[Tensor, Tensor]:
    """Return the slopes below the first knot and above the last."""
    last = geometry.knots.shape[0] - 1
    return weights[0] * geometry.below[0], weights[last] * geometry.above[last]


def _sum_ramps(
    x: Tensor, weights: Tensor, geometry: Geometry, degree: int, bit_monotone: bool
) -> Tensor:
    """Add up the tails and all intervals.

    Unless `bit_monotone`, each interval is a polynomial in Horner's form, which is faster but
    monotone only up to rounding.
    """
    total, *rises = _rises(weights, geometry)
    table = (
        rises if bit_monotone else ops.unstack(_materialized(ops.stack(ramps.as_powers(rises), 0)))
    )
    knots, inverse, zero = ops.unstack(geometry.knots), geometry.right, ops.zeros_like(x)
    reached = [ops.stop_gradient(x) >= knot for knot in knots]
    below, above = _tails(weights, geometry)
    total = total + ops.where(reached[0], zero, below * (x - knots[0]))
    for k, coefficients in enumerate(zip(*map(ops.unstack, table), strict=True)):
        t = ops.where(reached[k], (x - knots[k]) * inverse[k], zero)
        t = ops.where(reached[k + 1], zero + 1, t)
        if bit_monotone:
            first, *others = map(mul, coefficients, ramps.of_interval(t, degree, True))
            total = total + sum(others, first)
        else:
            total = total + _horner(t, coefficients)
    return total + above * ops.where(reached[-1], x - knots[-1], zero)


def _horner(t: Tensor, coefficients: Sequence[Tensor]) -> Tensor:
    first, *higher = coefficients
    return t * (first + _horner(t, higher) if higher else first)


def _slope(x: Tensor, weights: Tensor, geometry: Geometry, degree: int) -> Tensor:
    """Return the derivative of `_sum_ramps`, using only the interval that contains `x`."""
    parts = [geometry.knots[:-1], geometry.right[:-1], *_rises(weights, geometry)[1:]]
    selected, *later = zip(*map(ops.unstack, parts), strict=True)
    fixed, zero = ops.stop_gradient(x), ops.zeros_like(x)
    for interval in later:
        selected = tuple(
            ops.where(fixed >= interval[0], *pair) for pair in zip(interval, selected, strict=True)
        )
    start, inverse, *rises = selected
    t = ops.where(fixed >= geometry.knots[0], (x - start) * inverse, zero)
    t = ops.where(fixed >= geometry.knots[-1], zero + 1, t)
    return ramps.slope_in_interval(t, rises) * inverse


def _ramps(x: Tensor, geometry: Geometry, degree: int) -> list[Tensor]:
    """Compute `ramps.columns` in fewer ops, up to rounding, each as (batch, ramps, inputs)."""
    x, share = ops.expand_dims(x, 1), geometry.share
    offset, passed = x - geometry.knots, ops.stop_gradient(x) >= geometry.knots
    tent, zero = 1 + offset * ops.where(passed, -geometry.right, geometry.left), ops.zeros_like(x)
    tent = ops.where(ops.stop_gradient(tent) > 0, tent, zero)
    bend = ramps.power(tent, degree)
    left, right = share * bend, 1 + (share - 1) * bend
    at_knots = ops.where(passed, right + offset * geometry.above, left + offset * geometry.below)
    if degree == 2:
        return [at_knots]
    return [at_knots, ramps.middle_ramp(ops.where(passed, 1 - tent, zero))[:, :-1]]


def _split_batch(x: Tensor) -> list[Tensor]:
    """Split the batch into equal parts.

    XLA stores every term of a reduction. Adding the parts elementwise first leaves fewer to store.
    """
    rows = x.shape[0]
    return ops.split(x, math.gcd(rows, BATCH_PARTS), 0) if isinstance(rows, int) and rows else [x]


def _unfused(terms: Tensor, geometry: Geometry) -> Tensor:
    """Return `terms`, (batch, ramps, inputs), through a `where` that changes nothing.

    Without it, XLA would hand the arithmetic before a sum to a library that stores each operand in
    full.
    """
    always = (geometry.knots >= geometry.previous)[: terms.shape[1]]
    return ops.where(always, terms, ops.zeros_like(terms))


@cache
def _sum_with_jvp(degree: int) -> Callable[[Tensor, Tensor, Geometry], Tensor]:
    """Return `_sum_ramps` with a custom JVP for JAX. Its transpose is the gradient below."""
    import jax

    function: Any = jax.custom_jvp(partial(_sum_ramps, degree=degree, bit_monotone=False))

    def rule(primals: tuple[Tensor, ...], tangents: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
        (x, weights, geometry), (x_tangent, weights_tangent, _) = primals, tangents
        terms = []
        if not isinstance(x_tangent, jax.custom_derivatives.SymbolicZero):
            terms.append(x_tangent * _slope(x, weights, geometry, degree))
        if not isinstance(weights_tangent, jax.custom_derivatives.SymbolicZero):
            parts = _split_batch(x)
            by_part = [_ramps(part, geometry, degree) for part in parts]
            families = ops.split(weights_tangent, [geometry.knots.shape[0]], 0)
            for tangent, columns in zip(families, zip(*by_part, strict=True), strict=False):
                tangent = _unfused(ops.broadcast_to(tangent, columns[0].shape), geometry)
                terms.append(ops.concatenate([ops.sum(tangent * part, 1) for part in columns], 0))
        return function(*primals), sum(terms, ops.zeros_like(x))

    function.defjvp(rule, symbolic_zeros=True)
    return function


def _sum_with_gradient(x: Tensor, weights: Tensor, geometry: Geometry, degree: int) -> Tensor:
    """Run `_sum_ramps` with a custom gradient for TensorFlow, whose forward mode also uses it."""

    @ops.custom_gradient
    def function(x: Tensor, weights: Tensor, *parts: Tensor) -> tuple[Tensor, Callable[..., Any]]:
        geometry = Geometry(*parts)

        def gradient(upstream: Tensor) -> tuple[Tensor, ...]:
            by_part = [
                [
                    ops.expand_dims(part_upstream, 1) * family
                    for family in _ramps(part, geometry, degree)
                ]
                for part, part_upstream in zip(
                    _split_batch(x), _split_batch(ops.reshape(upstream, ops.shape(x))), strict=True
                )
            ]
            families = (_unfused(sum(terms), geometry) for terms in zip(*by_part, strict=True))
            weights_gradient = ops.concatenate([ops.sum(family, 0) for family in families], 0)
            x_gradient = upstream * _slope(x, weights, geometry, degree)
            return x_gradient, weights_gradient, *map(ops.zeros_like, parts)

        return _sum_ramps(x, weights, geometry, degree, False), gradient

    return function(x, weights, *geometry)
