"""Clips an output to its bounds."""

import ml_dtypes
import numpy as np

from keras_monokan._backend.light_ops import ops
from keras_monokan.shapes.arguments import Bounds
from keras_monokan.types import Tensor

CLIP_LEAK = 0.05


def leaky_clip(x: Tensor, bounds: Bounds) -> Tensor:
    """Clip `x`, but keep a small gradient outside the bounds so that training can move it back."""
    return leak_gradient(x, ops.clip(x, *bounds))


def leak_gradient(x: Tensor, clipped: Tensor) -> Tensor:
    """Return `clipped`, with the gradient of `x`, times `CLIP_LEAK` where the two differ."""
    fixed, clipped = ops.stop_gradient(x), ops.stop_gradient(clipped)
    change = x - fixed
    return clipped + ops.where(clipped == fixed, change, CLIP_LEAK * change)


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
