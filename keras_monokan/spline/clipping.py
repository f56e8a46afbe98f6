"""Keeps an output within its bounds."""

import ml_dtypes
import numpy as np

from keras_monokan._backend.light_ops import ops
from keras_monokan.shapes.arguments import Bounds
from keras_monokan.spline.grid import straight_through
from keras_monokan.types import Tensor

CLIP_LEAK = 0.05


def leaky_clip(x: Tensor, bounds: Bounds) -> Tensor:
    """The clipped value, with a little of its gradient, so that training can bring it back."""
    clipped = ops.clip(x, *bounds)
    return straight_through(clipped + CLIP_LEAK * (x - clipped), clipped)


def round_inwards(bounds: Bounds, dtype: str) -> Bounds:
    """The widest range inside `bounds` whose ends `dtype` holds exactly."""
    kind = ml_dtypes.bfloat16 if dtype == "bfloat16" else np.dtype(dtype).type
    with np.errstate(over="ignore"):
        low, high = kind(bounds[0]), kind(bounds[1])
    if float(low) < bounds[0]:
        low = np.nextafter(low, kind(np.inf))
    if float(high) > bounds[1]:
        high = np.nextafter(high, kind(-np.inf))
    if low > high:
        raise ValueError(f"`output_range` {bounds} holds no {dtype} number. Widen it.")
    return float(low), float(high)
