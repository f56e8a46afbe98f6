"""The spline basis: one function for each control slope, its *ramp*, which rises from 0 to 1.

The ramps are integrated Bernstein polynomials, like I-splines. Let `t` be the position of x in an
interval of width `h`, clipped to [0, 1]. In that interval a cubic spline rises by `h / 3` times

    m_k (1 - (1 - t)^3)  +  c_k t^2 (3 - 2 t)  +  m_{k+1} t^3

The two terms on either side of a knot share a weight, so they form one ramp. Its derivative is
proportional to the square of the knot's tent (hat) function. The first and last ramps continue as
straight lines, the tails. A quadratic spline has squares in place of the cubes, and no middle ramp.

Rounding is monotone, and each ramp is computed so that it never falls. So if the weights have one
sign and the terms are added in a fixed order, the sum is monotone bit for bit.
"""

from collections.abc import Sequence
from typing import NamedTuple

import keras
import numpy as np

from keras_monokan._backend.light_ops import ops
from keras_monokan.spline.grid import Grid, straight_through
from keras_monokan.types import Tensor

# Positions are rounded to multiples of 1 / STEPS. Between two such positions, the middle ramp
# rises by more than its rounding error.
STEPS = {"float32": 2.0**20, "float64": 2.0**48}


class Geometry(NamedTuple):
    """The quantities of the knots that the ramps are computed from. Each is (..., K, inputs, 1)."""

    knots: Tensor
    previous: Tensor  # each knot's neighbours, or infinities
    following: Tensor
    right: Tensor  # one over the width to the right of each knot, or zero
    left: Tensor
    share: Tensor  # how much of a knot's ramp lies to its left
    below: Tensor  # the slope of a ramp to the left of all knots
    above: Tensor


def make_geometry(grid: Grid, degree: int) -> Geometry:
    # Rounded down, so that a position within an interval needs no clip to stay in [0, 1].
    eps = float(np.finfo(keras.backend.standardize_dtype(grid.widths.dtype)).eps)
    inverse, zero = (1 - eps) / grid.widths, ops.zeros_like(grid.widths[:1])
    none, tail = ops.zeros_like(inverse), degree / 2 / grid.widths
    return Geometry(
        knots=grid.knots,
        previous=ops.concatenate([zero - np.inf, grid.knots[:-1]], axis=0),
        following=ops.concatenate([grid.knots[1:], zero + np.inf], axis=0),
        right=ops.concatenate([inverse, zero], axis=0),
        left=ops.concatenate([zero, inverse], axis=0),
        share=ops.concatenate([grid.widths[:1], grid.widths], axis=0) / (2 * grid.spans),
        below=ops.concatenate([tail[:1], none], axis=0),
        above=ops.concatenate([none, tail[-1:]], axis=0),
    )


def heights_and_means(geometry: Geometry, degree: int) -> tuple[Tensor, Tensor]:
    """Return each ramp's rise per unit of its stored control slope, and its mean over the knots."""
    share, count = geometry.share, geometry.share.shape[0]
    ones, dtype = ops.zeros_like(share[:, :1]) + 1, keras.backend.standardize_dtype(share.dtype)
    later = ops.reshape(ops.arange(count - 1, -1, -1, dtype=dtype), (-1, 1, 1)) / count
    heights, means = ones * (2 / degree), share / count + later
    if degree == 2:
        return heights, means
    heights = ops.concatenate([heights, ones[1:] / 3], axis=0)
    return heights, ops.concatenate([means, ops.zeros_like(share[1:]) + later[:-1]], axis=0)


def power(t: Tensor, degree: int) -> Tensor:
    """Return `t ** degree` by multiplication, since `pow` need not be monotone."""
    return t * t if degree == 2 else t * t * t


def middle_ramp(t: Tensor) -> Tensor:
    """The smoothstep function. It is monotone up to rounding, which is enough for training."""
    return t * t * (3 - 2 * t)


def monotone_middle_ramp(t: Tensor) -> Tensor:
    """`middle_ramp` in a form that is monotone bit for bit.

    Near 1 the polynomial rises by less than its rounding error, so the upper half is computed as
    the mirror image of the lower half.
    """
    snapped = quantize(ops.stop_gradient(t))
    t, lower = straight_through(t, snapped), snapped < 0.5
    half = middle_ramp(ops.where(lower, t, 1 - t))
    return ops.where(lower, half, 1 - half)


def of_interval(t: Tensor, degree: int, bit_monotone: bool) -> list[Tensor]:
    """Return an interval's ramps: for its left slope, its right slope, and any mid slope."""
    ends = [1 - power(1 - t, degree), power(t, degree)]
    return (
        ends if degree == 2 else [*ends, (monotone_middle_ramp if bit_monotone else middle_ramp)(t)]
    )


def as_powers(rises: Sequence[Tensor]) -> list[Tensor]:
    """Convert the rises of an interval's ramps to the coefficients of `t`, `t^2` and any `t^3`."""
    if len(rises) == 2:
        return [2 * rises[0], rises[1] - rises[0]]
    start, end, middle = rises
    return [3 * start, 3 * (middle - start), start + end - 2 * middle]


def slope_in_interval(t: Tensor, rises: Sequence[Tensor]) -> Tensor:
    """Return the derivative by `t` of an interval's ramps, weighted by their rises."""
    rest = 1 - t
    if len(rises) == 2:
        return 2 * (rises[0] * rest + rises[1] * t)
    return 3 * ((rises[0] * rest + 2 * rises[2] * t) * rest + rises[1] * t * t)


def quantize(x: Tensor) -> Tensor:
    """Round `x` to a multiple of 1 / STEPS."""
    steps = steps_for(x)
    snap = ops.floor if steps == STEPS["float32"] else ops.round  # Keras 3.13 floors in float32
    return snap(x * steps) * (1 / steps)


def steps_for(tensor: Tensor) -> float:
    return STEPS["float64" if "float64" in str(tensor.dtype) else "float32"]


def columns(x: Tensor, geometry: Geometry, degree: int, bit_monotone: bool) -> list[Tensor]:
    """Evaluate the knots' ramps and any middle ramps. `x` is (..., 1, inputs, batch)."""
    offset, (started, passed, ended) = x - geometry.knots, _compare(x, geometry)
    zero = ops.zeros_like(offset)
    after = ops.where(passed, offset, zero)
    before = offset - after
    t = ops.where(ended, zero + 1, after * geometry.right)
    rising = power(ops.where(started, 1 + before * geometry.left, zero), degree)
    levelling = 1 - power(1 - t, degree)
    tails = before * geometry.below + after * geometry.above
    at_knots = geometry.share * rising + (1 - geometry.share) * levelling + tails
    if degree == 2:
        return [at_knots]
    return [at_knots, (monotone_middle_ramp if bit_monotone else middle_ramp)(t[..., :-1, :, :])]


def slopes(x: Tensor, geometry: Geometry, degree: int) -> list[Tensor]:
    """Return the derivatives of `columns`. The middle ramps get a last row of zeros."""
    offset, (started, passed, ended) = x - geometry.knots, _compare(x, geometry)
    zero = ops.zeros_like(offset)
    t = ops.where(ended, zero + 1, ops.where(passed, offset * geometry.right, zero))
    tent = ops.where(passed, 1 - t, ops.where(started, 1 + offset * geometry.left, zero))
    at_knot = geometry.share * geometry.left * degree + geometry.below
    if degree == 2:
        return [at_knot * tent]
    return [at_knot * (tent * tent), (6 * geometry.right) * t * (1 - t)]


def _compare(x: Tensor, geometry: Geometry) -> list[Tensor]:
    """Return whether x has reached the previous knot, each knot itself, and the following one.

    That assigns x to exactly one interval, and a knot to the interval on its right. All derivatives
    are then those of that interval. A clip would not work, because the backends disagree on its
    derivative at the corners.
    """
    x = ops.stop_gradient(x)  # TensorFlow cannot trace a comparison in nested forward mode
    return [x >= at for at in (geometry.previous, geometry.knots, geometry.following)]
