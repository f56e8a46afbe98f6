"""Evaluates one spline for each input, value by value. The batch is the first axis.

The result has the shape of the input, so no columns of ramps are kept. The intervals are added
one by one, which a compiler fuses into a single pass. No term falls unless its slope is negative,
so the sum is monotone bit for bit, as `ramps.py` explains.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from operator import mul
from typing import Any, NamedTuple

import keras

from keras_monokan.spline import ramps, torch_pointwise
from keras_monokan.spline.grid import Grid
from keras_monokan.spline.light_ops import ops
from keras_monokan.spline.ramps import Geometry
from keras_monokan.spline.torch_paths import is_plain
from keras_monokan.types import Tensor


class Basis(NamedTuple):
    """All that evaluation needs of the knots."""

    geometry: Geometry  # of parts (K, inputs)
    heights: Tensor  # (ramps, 1)
    means: Tensor  # (ramps, inputs)
    degree: int


def make_basis(grid: Grid, degree: int) -> Basis:
    geometry = ramps.make_geometry(grid, degree)
    heights, means = ramps.heights_and_means(geometry, degree)
    geometry = Geometry(*ops.unstack(_computed_once(ops.stack(list(geometry), 0)[..., 0])))
    return Basis(geometry, heights[..., 0], means[..., 0], degree)


def _computed_once(table: Tensor) -> Tensor:
    """The same values, as the result of a sum.

    XLA fuses cheap ops into the loop that reads them, where it would make the table anew for each
    row of the batch. It stores the result of a sum.
    """
    if keras.backend.backend() == "torch":
        return table
    first = ops.reshape(ops.arange(2) == 0, (2, *[1] * len(table.shape)))
    return ops.sum(ops.where(first, table[None], ops.zeros_like(table[None])), 0)


def evaluate(x: Tensor, basis: Basis, controls: Tensor, level: Tensor, training: bool) -> Tensor:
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


def _sum_ramps(x: Tensor, weights: Tensor, geometry: Geometry, degree: int, steady: bool) -> Tensor:
    """Unless `steady`, each interval is a polynomial in Horner's form: monotone to rounding."""
    total, *rises = _rises(weights, geometry)
    table = rises if steady else ops.unstack(_computed_once(ops.stack(ramps.as_powers(rises), 0)))
    knots, inverse, zero = ops.unstack(geometry.knots), geometry.right, ops.zeros_like(x)
    reached = [ops.stop_gradient(x) >= knot for knot in knots]
    below, above = _tails(weights, geometry)
    total = total + below * ops.where(reached[0], zero, x - knots[0])
    for k, own in enumerate(zip(*map(ops.unstack, table), strict=True)):
        t = ops.where(reached[k], (x - knots[k]) * inverse[k], zero)
        t = ops.where(reached[k + 1], zero + 1, t)
        if steady:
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


def _each_ramp(x: Tensor, geometry: Geometry, degree: int) -> Iterator[tuple[Tensor, Tensor]]:
    """For each weight: where its ramp has started, and the ramp's values there.

    One at a time, and masked last, XLA makes each in a single pass and sums it from the cache.
    Stacked as `ramps.columns`, they take several times as long.
    """
    fixed, zero = ops.stop_gradient(x), ops.zeros_like(x)
    knots = [Geometry(*parts) for parts in zip(*map(ops.unstack, geometry), strict=True)]
    for knot in knots:
        offset, started, passed = x - knot.knots, fixed >= knot.previous, fixed >= knot.knots
        before = ops.where(started, 1 + offset * knot.left, zero)
        after = ops.where(fixed >= knot.following, zero, 1 - offset * knot.right)
        tent = ramps.power(ops.where(passed, after, before), degree)
        left, right = knot.share * tent, 1 - (1 - knot.share) * tent
        if knot is knots[0]:
            left = left + offset * knot.below
        if knot is knots[-1]:
            right = right + offset * knot.above
        yield started, ops.where(passed, right, left)
    for knot in knots[:-1] if degree == 3 else []:
        started = fixed >= knot.knots
        t = ops.where(started, (x - knot.knots) * knot.right, zero)
        yield started, ramps.middle_ramp(ops.where(fixed >= knot.following, zero + 1, t))


@cache
def _sum_with_tangent(degree: int) -> Callable[[Tensor, Tensor, Geometry], Tensor]:
    """`_sum_ramps` for JAX, with a forward-mode rule whose transpose is TensorFlow's gradient."""
    import jax

    function: Any = jax.custom_jvp(partial(_sum_ramps, degree=degree, steady=False))

    def rule(primals: tuple[Tensor, ...], tangents: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
        (x, weights, geometry), (of_x, of_weights, _) = primals, tangents
        ones, zero, terms = ops.ones_like(x[:, :1]), ops.zeros_like(x), []
        if not isinstance(of_x, jax.custom_derivatives.SymbolicZero):
            terms.append(of_x * _slope(x, weights, geometry, degree))
        if not isinstance(of_weights, jax.custom_derivatives.SymbolicZero):
            pairs = zip(ops.unstack(of_weights), _each_ramp(x, geometry, degree), strict=True)
            # A product with ones transposes to the quickest sum over the batch.
            terms += [ops.where(on, ones @ row[None], zero) * ramp for row, (on, ramp) in pairs]
        return function(*primals), sum(terms, zero)

    function.defjvp(rule, symbolic_zeros=True)
    return function


def _sum_with_gradient(x: Tensor, weights: Tensor, geometry: Geometry, degree: int) -> Tensor:
    """`_sum_ramps` for TensorFlow, which derives its forward mode from the gradient."""

    @ops.custom_gradient
    def function(x: Tensor, weights: Tensor, *parts: Tensor) -> tuple[Tensor, Callable[..., Any]]:
        geometry = Geometry(*parts)

        def gradient(upstream: Tensor) -> tuple[Tensor, ...]:
            ones, zero = ops.transpose(ops.ones_like(x[:, :1])), ops.zeros_like(x)
            each = _each_ramp(x, geometry, degree)
            rows = [ones @ ops.where(started, upstream * ramp, zero) for started, ramp in each]
            for_x = upstream * _slope(x, weights, geometry, degree)
            return for_x, ops.concatenate(rows, 0), *map(ops.zeros_like, parts)

        return _sum_ramps(x, weights, geometry, degree, False), gradient

    return function(x, weights, *geometry)
