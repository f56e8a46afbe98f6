"""Numbers the kinds of rule that an edge can have, so that a tensor can hold a layer's rules.

An edge's *code* is the sum of its sign class and of the flags below. The code says whether the edge
has a slope limit, but not the limit's size.
"""

import numpy as np

from keras_monokan._backend.light_ops import ops
from keras_monokan.shapes.arguments import is_limit
from keras_monokan.shapes.edge_rules import EdgeRules
from keras_monokan.types import Tensor

# The sign classes. In this order, one comparison finds those that share a bound.
FREE, INCREASING, PRUNED, DECREASING = range(4)
NUM_SIGNS = 4
CONVEX, CONCAVE, LOWER_LIMIT, UPPER_LIMIT = 4, 8, 16, 32
NUM_CODES = 64


def to_codes(rules: EdgeRules) -> np.ndarray:
    never_falls, never_rises = rules.low >= 0, rules.high <= 0
    signs = np.select([rules.pruned, never_falls, never_rises], [PRUNED, INCREASING, DECREASING])
    curvature = CONVEX * rules.convex + CONCAVE * rules.concave
    limits = LOWER_LIMIT * is_limit(rules.low) + UPPER_LIMIT * is_limit(rules.high)
    return signs + curvature + limits


def from_codes(codes: np.ndarray, low: np.ndarray | float, high: np.ndarray | float) -> EdgeRules:
    """Invert `to_codes`. `low` and `high` are read only where a code has that limit."""
    signs = codes % NUM_SIGNS
    sign_low = np.where(np.isin(signs, (INCREASING, PRUNED)), 0, -np.inf)
    sign_high = np.where(np.isin(signs, (DECREASING, PRUNED)), 0, np.inf)
    return EdgeRules.of(
        np.where(codes & LOWER_LIMIT, low, sign_low),
        np.where(codes & UPPER_LIMIT, high, sign_high),
        codes & CONVEX,
        codes & CONCAVE,
    )


def example_of_each_code() -> EdgeRules:
    """Return rules with a row for each code. Whatever depends only on a code can be read there."""
    codes = np.arange(NUM_CODES)[:, None]
    signs = codes % NUM_SIGNS
    low = np.select([signs == INCREASING, signs == DECREASING], [1, -2], -1)
    high = np.select([signs == INCREASING, signs == DECREASING], [2, -1], 1)
    return from_codes(codes, low, high)


def sign_bounds(signs: Tensor) -> tuple[Tensor, Tensor]:
    """Return the lower and upper bounds for a tensor of sign classes. Each is zero or `far_for`."""
    zero, middle, far = ops.zeros_like(signs), (INCREASING + PRUNED) / 2, far_for(signs)
    never_falls, never_rises = ops.abs(signs - middle) < 1, signs > middle
    return ops.where(never_falls, zero, zero - far), ops.where(never_rises, zero, zero + far)


def far_for(tensor: Tensor) -> float:
    """Return the number that stands for an open bound.

    It is finite, since tf2onnx turns `where` into products, in which an infinity would give NaN.
    """
    return float(np.finfo("float64" if "float64" in str(tensor.dtype) else "float32").max) / 4
