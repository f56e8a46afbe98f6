"""The activations known to be continuous and non-decreasing, and what else is known of them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import keras
import numpy as np

INF = math.inf
_SELU_ALPHA, _SELU_SCALE = 1.6732632423543772, 1.0507009873554805


@dataclass(frozen=True)
class Activation:
    """A continuous non-decreasing function of one number.

    Attributes:
        name: Keras's name for it, or "clip".
        function: The function in NumPy, defined at both infinities.
        slopes: Bounds on its derivative.
        parameters: The numbers that pick it from its family.
        exact: Whether `function` involves no rounding.
    """

    name: str
    function: Callable[[np.ndarray], np.ndarray]
    slopes: tuple[float, float] = (0.0, 1.0)
    convex: bool = False
    concave: bool = False
    parameters: tuple[float, ...] = ()
    exact: bool = False

    def __call__(self, x: Any) -> np.ndarray:
        with np.errstate(over="ignore"):
            return self.function(np.asarray(x, dtype=float))


def clip(low: float, high: float) -> Activation:
    return Activation(
        "clip",
        partial(np.clip, a_min=low, a_max=high),
        (float(low == -INF and high == INF), 1.0),
        convex=high == INF,
        concave=low == -INF,
        parameters=(low, high),
        exact=True,
    )


def leaky_relu(slope: float) -> Activation:
    if slope == 0:
        return clip(0.0, INF)
    return Activation(
        "leaky_relu",
        lambda x: np.where(x > 0, x, slope * x),
        (min(slope, 1.0), max(slope, 1.0)),
        convex=slope <= 1,
        concave=slope >= 1,
        parameters=(slope,),
    )


def elu(alpha: float, scale: float = 1.0) -> Activation:
    return Activation(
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
    "sigmoid": Activation("sigmoid", lambda x: 1 / (1 + np.exp(-x)), (0.0, 0.25)),
    "hard_sigmoid": Activation(
        "hard_sigmoid", lambda x: np.clip((x + 3) / 6, 0, 1), (0.0, math.nextafter(1 / 6, 1))
    ),
    "tanh": Activation("tanh", np.tanh),
    "softsign": Activation(
        "softsign", lambda x: np.clip(x, -1e99, 1e99) / (1 + abs(x)).clip(1, 1e99)
    ),
    "softplus": Activation("softplus", lambda x: np.logaddexp(x, 0), convex=True),
    "log_sigmoid": Activation("log_sigmoid", lambda x: -np.logaddexp(-x, 0), concave=True),
    "exponential": Activation("exponential", np.exp, (0.0, INF), convex=True),
}


def identify(function: Any) -> Activation | None:
    """What is known of a Keras activation, or None.

    Functions are matched by identity: a user's own function called `relu` is not Keras's.
    """
    for name, known in BY_NAME.items():
        if function is getattr(keras.activations, name) or function is getattr(keras.ops, name, 0):
            return known
    return None
