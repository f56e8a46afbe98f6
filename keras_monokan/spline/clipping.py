"""Clips an output to its bounds."""

import ml_dtypes
import numpy as np

from keras_monokan._backend.light_ops import ops
from keras_monokan.shapes.arguments import Bounds
from keras_monokan.spline.grid import straight_through
from keras_monokan.types import Tensor

CLIP_LEAK = 0.05


def leaky_clip(x: Tensor, bounds: Bounds) -> Tensor:
    """Clip `x`, but keep a small gradient outside the bounds so that training can move it back."""
    clipped = ops.clip(x, *bounds)
    return straight_through(clipped + CLIP_LEAK * (x - clipped), clipped)


def leak_gradient(x: Tensor, clipped: Tensor, is_outside: Tensor) -> Tensor:
    """Return `clipped` with the gradient that `leaky_clip` would give it."""
    return straight_through(x * (1 - (1 - CLIP_LEAK) * ops.cast(is_outside, x.dtype)), clipped)


def round_inwards(bounds: Bounds, dtype: str) -> Bounds:
    """Return the widest range inside `bounds` whose ends are exact numbers of `dtype`."""
    scalar_type = ml_dtypes.bfloat16 if dtype == "bfloat16" else np.dtype(dtype).type
    with np.errstate(over="ignore"):
        low, high = scalar_type(bounds[0]), scalar_type(bounds[1])
    if float(low) < bounds[0]:
        low = np.nextafter(low, scalar_type(np.inf))
    if float(high) > bounds[1]:
        high = np.nextafter(high, scalar_type(-np.inf))
    if low > high:
        raise ValueError(f"`output_range` {bounds} holds no {dtype} number. Widen it.")
    return float(low), float(high)
