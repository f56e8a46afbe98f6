"""The activations known to be continuous and non-decreasing, with their slopes and curvature."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import keras
import numpy as np
from numpy.typing import ArrayLike

INF = math.inf
_SELU_ALPHA, _SELU_SCALE = 1.6732632423543772, 1.0507009873554805


@dataclass(frozen=True)
class MonotoneActivation:
    """A continuous non-decreasing function of one number.

    Attributes:
        name: Keras's name for it, or "clip".
        function: The function in NumPy, defined at both infinities.
        slopes: Bounds on its derivative.
        parameters: Its parameters, such as the limits of a clip.
        exact: Whether `function` involves no rounding.
        positive: Whether it is strictly positive, even if its infimum is zero.
        domain_start: The lower end of its domain. Below that it is undefined.
        derivative: The derivative in NumPy, for a concave function whose slope is unbounded.
    """

    name: str
    function: Callable[[np.ndarray], np.ndarray]
    slopes: tuple[float, float] = (0.0, 1.0)
    convex: bool = False
    concave: bool = False
    parameters: tuple[float, ...] = ()
    exact: bool = False
    positive: bool = False
    domain_start: float = -INF
    derivative: Callable[[np.ndarray], np.ndarray] | None = None

    def __call__(self, x: ArrayLike) -> np.ndarray:
        with np.errstate(over="ignore", divide="ignore"):
            return self.function(np.asarray(x, dtype=float))


def clip(low: float, high: float) -> MonotoneActivation:
    return MonotoneActivation(
        "clip",
        partial(np.clip, a_min=low, a_max=high),
        (float(low == -INF and high == INF), 1.0),
        convex=high == INF,
        concave=low == -INF,
        parameters=(low, high),
        exact=True,
    )


def leaky_relu(slope: float) -> MonotoneActivation:
    if slope == 0:
        return clip(0.0, INF)
    return MonotoneActivation(
        "leaky_relu",
        lambda x: np.where(x > 0, x, slope * x),
        (min(slope, 1.0), max(slope, 1.0)),
        convex=slope <= 1,
        concave=slope >= 1,
        parameters=(slope,),
    )


def elu(alpha: float, scale: float = 1.0) -> MonotoneActivation:
    return MonotoneActivation(
        "elu",
        lambda x: scale * np.where(x > 0, x, alpha * np.expm1(np.minimum(x, 0))),
        (0.0, max(alpha, 1.0) if scale == 1 else 1.000001 * scale * max(alpha, 1.0)),
        convex=alpha <= 1,
        parameters=(alpha, scale),
    )


LINEAR = clip(-INF, INF)

BY_NAME = {
    "linear": LINEAR,
    "relu": clip(0.0, INF),
    "relu6": clip(0.0, 6.0),
    "hard_tanh": clip(-1.0, 1.0),
    "leaky_relu": leaky_relu(0.2),
    "elu": elu(1.0),
    "celu": elu(1.0),
    "selu": elu(_SELU_ALPHA, _SELU_SCALE),
    "sigmoid": MonotoneActivation(
        "sigmoid", lambda x: 1 / (1 + np.exp(-x)), (0.0, 0.25), positive=True
    ),
    "hard_sigmoid": MonotoneActivation(
        "hard_sigmoid", lambda x: np.clip((x + 3) / 6, 0, 1), (0.0, math.nextafter(1 / 6, 1))
    ),
    "tanh": MonotoneActivation("tanh", np.tanh),
    "softsign": MonotoneActivation(
        "softsign", lambda x: np.clip(x, -1e99, 1e99) / (1 + abs(x)).clip(1, 1e99)
    ),
    "softplus": MonotoneActivation(
        "softplus", lambda x: np.logaddexp(x, 0), convex=True, positive=True
    ),
    "log_sigmoid": MonotoneActivation("log_sigmoid", lambda x: -np.logaddexp(-x, 0), concave=True),
    "exponential": MonotoneActivation(
        "exponential", np.exp, (0.0, INF), convex=True, positive=True
    ),
}

# These are ops, not layer activations. The proof must show that their input is in their domain.
LOG = MonotoneActivation(
    "log", np.log, (0.0, INF), concave=True, domain_start=0.0, derivative=np.reciprocal
)
LOG1P = MonotoneActivation(
    "log1p", np.log1p, (0.0, INF), concave=True, domain_start=-1.0, derivative=lambda x: 1 / (1 + x)
)
SQRT = MonotoneActivation(
    "sqrt",
    np.sqrt,
    (0.0, INF),
    concave=True,
    domain_start=0.0,
    derivative=lambda x: 0.5 / np.sqrt(x),
)


def identify(function: object) -> MonotoneActivation | None:
    """The description of a Keras activation, or None if it is not known to be monotone.

    Functions are matched by identity: a user's own function called `relu` is not Keras's.
    """
    if isinstance(function, keras.Layer):
        return _identify_layer(function)
    for name, known in BY_NAME.items():
        if function is getattr(keras.activations, name) or function is getattr(keras.ops, name, 0):
            return known
    return None


def never_gives_nan(function: object) -> bool:
    """Whether this is one of Keras's activations, which all give a number for every input."""
    return any(function is known for known in vars(keras.activations).values())


def _identify_layer(layer: keras.Layer) -> MonotoneActivation | None:
    """`identify` for the activation layers that have no weights."""
    layer_type, layers = type(layer), keras.layers
    if "call" in vars(layer):
        return None
    if layer_type is layers.Activation:
        return identify(layer.activation)
    if layer_type is layers.ELU and layer.alpha > 0:
        return elu(float(layer.alpha))
    if layer_type in (layers.ReLU, layers.LeakyReLU) and not getattr(layer, "threshold", 0):
        max_value = getattr(layer, "max_value", None)
        if max_value is None and layer.negative_slope >= 0:
            return leaky_relu(float(layer.negative_slope))
        if max_value is not None and max_value > 0 and not layer.negative_slope:
            return clip(0.0, float(max_value))
    return None
