"""The spline basis: one function for each control slope, its *ramp*, which rises from 0 to 1.

The ramps are integrated Bernstein polynomials, like I-splines. Let `t` be the position of x in an
interval of width `h`, clipped to [0, 1]. In that interval a cubic spline rises by `h / 3` times

    m_k (1 - (1 - t)^3)  +  c_k t^2 (3 - 2 t)  +  m_{k+1} t^3

The two terms on either side of a knot share a weight, so they form one ramp. Its derivative is
proportional to the square of the knot's tent (hat) function. The first and last ramps continue as
straight lines, the tails. A quadratic spline has squares in place of the cubes, and no middle ramp.

Rounding is monotone, and each ramp is computed so that it never falls. So if the weights have one
sign and the terms are added in a fixed order, the sum is monotone bit for bit.

LiteRT's converter stores constants in 16 or 8 bits, and can give each tensor one 8-bit scale. So
inference follows these rules:

- No `where` broadcasts constants. For a wide layer the converter would not fold it, and all that
  depends on it would run in 8 bits.
- The tails are apart from the ramps, so that 8 bits hold a ramp's 0 and 1 exactly. In a wide layer,
  the errors of all ramps would otherwise add up.
- No constant is infinite, and none has the units of an input (`rescale_for_litert`).
- A value that `where` selects from has no other use, unless it has the range of the result. The
  converter clips it to that range.
- A value that can be far outside [0, 1] goes straight into the `where` that discards those cases,
  so that all 8 bits describe [0, 1].
"""

from collections.abc import Sequence
from typing import NamedTuple

import keras
import numpy as np

from keras_monokan._backend.light_ops import ops
from keras_monokan.spline.grid import Grid
from keras_monokan.types import Tensor

# `quantize` rounds to multiples of 1 / STEPS. Between two of them, `middle_ramp` up to 1/2 and the
# exponential both rise by more than their rounding errors.
STEPS = {"float32": 2.0**20, "float64": 2.0**48}
FOR_LITERT = keras.backend.backend() == "tensorflow"  # the converter takes no other backend's graph
FLOAT16_POWERS = tuple(2.0**exponent for exponent in range(-24, 16))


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


def unit_factor(lengths: Tensor) -> Tensor:
    """Return the power of two that scales each length to about 1, within float16's range."""
    powers = ops.convert_to_tensor(FLOAT16_POWERS, lengths.dtype)
    fits = ops.stop_gradient(lengths)[..., None] <= 1 / powers
    return ops.maximum(ops.max(ops.cast(fits, powers.dtype) * powers, axis=-1), FLOAT16_POWERS[0])


def rescale_for_litert(x: Tensor, geometry: Geometry, axis: int) -> tuple[Tensor, Geometry]:
    """Change the units of `x` and of its knots, so that a central interval is 1 to 2 wide.

    The factors are powers of two, so no result changes. But the knots then fit in float16, and
    those of all inputs can share one 8-bit scale. `axis` is the knot axis, which `x` lacks.

    The infinite neighbours become the end knots. `columns` allows that, but `slopes` does not.
    """
    if not FOR_LITERT:
        return x, geometry
    knots = ops.unstack(geometry.knots, axis=axis)
    outer = len(knots) // 4
    factor = unit_factor((knots[-1 - outer] - knots[outer]) / (2 * (len(knots) - 1 - 2 * outer)))
    x, factor = x * factor, ops.expand_dims(factor, axis)
    return x, Geometry(
        knots=geometry.knots * factor,
        previous=ops.maximum(geometry.previous, ops.expand_dims(knots[0], axis)) * factor,
        following=ops.minimum(geometry.following, ops.expand_dims(knots[-1], axis)) * factor,
        right=geometry.right / factor,
        left=geometry.left / factor,
        share=geometry.share,
        below=geometry.below / factor,
        above=geometry.above / factor,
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

    Up to 1/2 it is `t * (9/8 - 2 * (3/4 - t)^2)`, in which every operation is monotone. The upper
    half is the mirror image of the lower half.
    """
    upper = ops.stop_gradient(t) >= 0.5
    end = ops.cast(upper, t.dtype)
    to_end = end - t
    gap = ops.where(upper, 0.75 - to_end, 0.75 + to_end)
    return end - to_end * (1.125 - 2 * (gap * gap))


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


def columns(
    x: Tensor, geometry: Geometry, degree: int, bit_monotone: bool, with_tails: bool = True
) -> list[Tensor]:
    """Evaluate the knots' ramps and any middle ramps. `x` is (..., 1, inputs, batch)."""
    offset, (started, passed, ended) = x - geometry.knots, _compare(x, geometry)
    zero = ops.zeros_like(offset)
    # From each knot to x, as a fraction of the interval between them, and at most 1.
    distance = ops.where(passed, offset * geometry.right, offset * -geometry.left)
    distance = ops.where(started & ~ended, distance, zero + 1)
    bend = 1 - power(1 - distance, degree)
    rise = (1 - geometry.share) * ops.sign(geometry.right)  # none beyond an end knot
    fall = geometry.share * -ops.sign(geometry.left)
    at_knots = geometry.share + ops.where(passed, rise * bend, fall * bend)
    if with_tails:
        at_knots = at_knots + ops.where(passed, geometry.above * offset, geometry.below * offset)
    if degree == 2:
        return [at_knots]
    t = ops.where(passed, distance, zero)[..., :-1, :, :]
    return [at_knots, (monotone_middle_ramp if bit_monotone else middle_ramp)(t)]


def tails(x: Tensor, geometry: Geometry) -> Tensor:
    """Return what the first and the last ramp add beyond the knots, (..., 2, inputs, batch)."""
    rows = [0, geometry.knots.shape[-3] - 1]
    ends = ops.take(geometry.knots, rows, axis=-3)
    rates = ops.take(geometry.below + geometry.above, rows, axis=-3)
    lines, passed = (x - ends) * rates, ops.stop_gradient(x) >= ends
    is_last = ops.reshape(ops.convert_to_tensor([False, True]), (2, 1, 1))
    return ops.where(ops.equal(passed, is_last), lines, ops.zeros_like(lines))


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
