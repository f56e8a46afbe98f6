"""Evaluates one spline for each input, value by value. The batch is the first axis.

The result has the shape of the input, so no columns of ramps are kept. The intervals are added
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
from keras_monokan.spline import ramps, torch_pointwise
from keras_monokan.spline.grid import Grid
from keras_monokan.spline.ramps import Geometry
from keras_monokan.spline.torch_paths import is_plain
from keras_monokan.types import Tensor

PARTS = 4


class PointwiseBasis(NamedTuple):
    """All that evaluation needs of the knots."""

    geometry: Geometry  # of parts (K, inputs)
    heights: Tensor  # (ramps, 1)
    means: Tensor  # (ramps, inputs)
    degree: int


def make_basis(grid: Grid, degree: int) -> PointwiseBasis:
    geometry = ramps.make_geometry(grid, degree)
    heights, means = ramps.heights_and_means(geometry, degree)
    geometry = Geometry(*ops.unstack(_computed_once(ops.stack(list(geometry), 0)[..., 0])))
    return PointwiseBasis(geometry, heights[..., 0], means[..., 0], degree)


def _computed_once(table: Tensor) -> Tensor:
    """The same values, as the result of a sum.

    XLA fuses cheap ops into the loop that reads them, where it would make the table anew for each
    row of the batch. It stores the result of a sum.
    """
    if keras.backend.backend() == "torch":
        return table
    first = ops.reshape(ops.arange(2) == 0, (2, *[1] * len(table.shape)))
    return ops.sum(ops.where(first, table[None], ops.zeros_like(table[None])), 0)


def evaluate(
    x: Tensor, basis: PointwiseBasis, controls: Tensor, level: Tensor, training: bool
) -> Tensor:
    """Each input's spline, in the shape of `x`.

    Args:
        x: (batch, inputs).
        basis: Of the knots.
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
        return _sum_with_tangent(degree)(x, weights, geometry) + offset
    if training and backend == "tensorflow":
        return _sum_with_gradient(x, weights, geometry, degree) + offset
    return _sum_ramps(x, weights, geometry, degree, not training) + offset


def _rises(weights: Tensor, geometry: Geometry) -> list[Tensor]:
    """The sum at the first knot, and then how much each kind of ramp adds in each interval."""
    count = geometry.knots.shape[0]
    shares = ops.stack([geometry.share, 1 - geometry.share], 0)
    left, right = ops.unstack(_computed_once(weights[:count] * shares))
    middle = [weights[count:]] if weights.shape[0] > count else []
    return [left[0], right[:-1], left[1:], *middle]


def _tails(weights: Tensor, geometry: Geometry) -> tuple[Tensor, Tensor]:
    """The slopes below and above the knots."""
    last = geometry.knots.shape[0] - 1
    return weights[0] * geometry.below[0], weights[last] * geometry.above[last]


def _sum_ramps(
    x: Tensor, weights: Tensor, geometry: Geometry, degree: int, bit_monotone: bool
) -> Tensor:
    """Unless `bit_monotone`, each interval is a polynomial in Horner's form."""
    total, *rises = _rises(weights, geometry)
    table = (
        rises if bit_monotone else ops.unstack(_computed_once(ops.stack(ramps.as_powers(rises), 0)))
    )
    knots, inverse, zero = ops.unstack(geometry.knots), geometry.right, ops.zeros_like(x)
    reached = [ops.stop_gradient(x) >= knot for knot in knots]
    below, above = _tails(weights, geometry)
    total = total + below * ops.where(reached[0], zero, x - knots[0])
    for k, own in enumerate(zip(*map(ops.unstack, table), strict=True)):
        t = ops.where(reached[k], (x - knots[k]) * inverse[k], zero)
        t = ops.where(reached[k + 1], zero + 1, t)
        if bit_monotone:
            total = sum(map(mul, own, ramps.of_interval(t, degree, True)), total)
        else:
            total = total + _horner(t, own)
    return total + above * ops.where(reached[-1], x - knots[-1], zero)


def _horner(t: Tensor, coefficients: Sequence[Tensor]) -> Tensor:
    first, *higher = coefficients
    return t * (first + _horner(t, higher) if higher else first)


def _slope(x: Tensor, weights: Tensor, geometry: Geometry, degree: int) -> Tensor:
    """The derivative of `_sum_ramps`, from x's own interval alone."""
    parts = [geometry.knots[:-1], geometry.right[:-1], *_rises(weights, geometry)[1:]]
    own, *later = zip(*map(ops.unstack, parts), strict=True)
    fixed, zero = ops.stop_gradient(x), ops.zeros_like(x)
    for other in later:
        own = tuple(ops.where(fixed >= other[0], *pair) for pair in zip(other, own, strict=True))
    start, inverse, *rises = own
    t = ops.where(fixed >= geometry.knots[0], (x - start) * inverse, zero)
    t = ops.where(fixed >= geometry.knots[-1], zero + 1, t)
    return ramps.slope_in_interval(t, rises) * inverse


def _ramps(x: Tensor, geometry: Geometry, degree: int) -> list[Tensor]:
    """`ramps.columns` in fewer steps, to rounding. Each family is (batch, ramps, inputs)."""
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


def _in_parts(x: Tensor) -> list[Tensor]:
    """Equal parts of the batch. XLA stores what it must sum, so their terms are added first."""
    rows = x.shape[0]
    return ops.split(x, math.gcd(rows, PARTS), 0) if isinstance(rows, int) and rows else [x]


def _unfused(terms: Tensor, geometry: Geometry) -> Tensor:
    """The same (batch, ramps, inputs), through a `where` that changes nothing.

    XLA would hand the arithmetic before a sum to a library, which stores each operand in full.
    """
    always = (geometry.knots >= geometry.previous)[: terms.shape[1]]
    return ops.where(always, terms, ops.zeros_like(terms))


@cache
def _sum_with_tangent(degree: int) -> Callable[[Tensor, Tensor, Geometry], Tensor]:
    """`_sum_ramps` for JAX, with a forward-mode rule whose transpose is TensorFlow's gradient."""
    import jax

    function: Any = jax.custom_jvp(partial(_sum_ramps, degree=degree, bit_monotone=False))

    def rule(primals: tuple[Tensor, ...], tangents: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
        (x, weights, geometry), (of_x, of_weights, _) = primals, tangents
        terms = []
        if not isinstance(of_x, jax.custom_derivatives.SymbolicZero):
            terms.append(of_x * _slope(x, weights, geometry, degree))
        if not isinstance(of_weights, jax.custom_derivatives.SymbolicZero):
            parts = _in_parts(x)
            by_part = [_ramps(part, geometry, degree) for part in parts]
            families = ops.split(of_weights, [geometry.knots.shape[0]], 0)
            for own, columns in zip(families, zip(*by_part, strict=True), strict=False):
                own = _unfused(ops.broadcast_to(own, columns[0].shape), geometry)
                terms.append(ops.concatenate([ops.sum(own * part, 1) for part in columns], 0))
        return function(*primals), sum(terms, ops.zeros_like(x))

    function.defjvp(rule, symbolic_zeros=True)
    return function


def _sum_with_gradient(x: Tensor, weights: Tensor, geometry: Geometry, degree: int) -> Tensor:
    """`_sum_ramps` for TensorFlow, which derives its forward mode from the gradient."""

    @ops.custom_gradient
    def function(x: Tensor, weights: Tensor, *parts: Tensor) -> tuple[Tensor, Callable[..., Any]]:
        geometry = Geometry(*parts)

        def gradient(upstream: Tensor) -> tuple[Tensor, ...]:
            by_part = [
                [ops.expand_dims(pull, 1) * family for family in _ramps(part, geometry, degree)]
                for part, pull in zip(
                    _in_parts(x), _in_parts(ops.reshape(upstream, ops.shape(x))), strict=True
                )
            ]
            families = (_unfused(sum(terms), geometry) for terms in zip(*by_part, strict=True))
            for_weights = ops.concatenate([ops.sum(family, 0) for family in families], 0)
            for_x = upstream * _slope(x, weights, geometry, degree)
            return for_x, for_weights, *map(ops.zeros_like, parts)

        return _sum_ramps(x, weights, geometry, degree, False), gradient

    return function(x, weights, *geometry)
