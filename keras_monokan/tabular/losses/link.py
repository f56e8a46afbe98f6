"""The inverse link function of a loss, as the last layer of a table's model."""

from collections.abc import Sequence
from functools import reduce
from types import ModuleType
from typing import Any

import keras
import numpy as np
from keras import ops

from keras_monokan.shapes import activations
from keras_monokan.shapes.arguments import OPEN, parse_range, range_to_config
from keras_monokan.spline.clipping import round_inwards
from keras_monokan.spline.grid import Constant
from keras_monokan.types import Range, Tensor


def logit(probabilities: np.ndarray) -> np.ndarray:
    return np.log(probabilities.clip(0, 1)) - np.log1p(-probabilities.clip(0, 1))


def softmax(logits: np.ndarray) -> np.ndarray:
    """Over the last axis."""
    powers = np.exp(logits - logits.max(axis=-1, keepdims=True))
    return powers / powers.sum(axis=-1, keepdims=True)


@keras.saving.register_keras_serializable(package="keras_monokan")
class Link(keras.layers.Layer):
    """Turns scores into the user's units: `clip(activation(score * scale + offsets))`.

    One score and several offsets give several outputs, as ordered classes need.

    Args:
        quantiles: The level of each output, if they are quantiles. Before the clip, each is
            raised to the largest of those below it, so that no two cross.
        from_top: Lower each to the smallest of those above it instead, which keeps it concave.
    """

    def __init__(
        self,
        scale: float = 1.0,
        offsets: Sequence[float] = (0.0,),
        activation: str = "linear",
        bounds: Range = None,
        quantiles: Sequence[float] = (),
        from_top: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.scale, self.offsets = float(scale), tuple(map(float, offsets))
        self.activation, self.bounds = activation, parse_range(bounds, "output_range")
        self.quantiles, self.from_top = tuple(map(float, quantiles)), from_top
        self._offsets = Constant(self.offsets)
        self._rounded_bounds = round_inwards(self.bounds, self.compute_dtype)

    def call(self, scores: Tensor) -> Tensor:
        outputs = self._in_order(ops, scores * self.scale + self._offsets.like(scores))
        outputs = keras.activations.get(self.activation)(outputs)
        return outputs if self.bounds == OPEN else ops.clip(outputs, *self._rounded_bounds)

    def quantile_indices(self) -> list[list[int]]:
        """Index lists whose elementwise maximum, or minimum if `from_top`, orders the quantiles.

        For three quantiles they are [0, 0, 0], [0, 1, 1] and [0, 1, 2]: a running maximum.
        """
        choose, indices = max if self.from_top else min, range(len(self.quantiles))
        return [[choose(output, limit) for output in indices] for limit in indices]

    def _in_order(self, xp: ModuleType, outputs: Tensor) -> Tensor:
        picks = [xp.take(outputs, index, axis=-1) for index in self.quantile_indices()] or [outputs]
        return reduce(xp.minimum if self.from_top else xp.maximum, picks)

    def centred(self) -> "Link":
        """A copy of a linear link that leaves out the offset."""
        bounds = tuple(side - self.offsets[0] for side in self.bounds)
        return Link(
            self.scale, (0.0,), "linear", bounds, self.quantiles, self.from_top, dtype="float32"
        )

    def before_activation(self, scores: np.ndarray) -> np.ndarray:
        """The linear predictor, in float64: logits, log-means or the outputs before the clip."""
        return self._in_order(np, scores.astype(float) * self.scale + np.array(self.offsets))

    def log_probabilities(self, scores: np.ndarray) -> np.ndarray:
        """Each class's log-probability, lowest class first. It is exact near 0 and 1 too."""
        logits = self.before_activation(scores)
        if self.activation == "softmax":
            return logits - np.logaddexp.reduce(logits, axis=1, keepdims=True)
        with np.errstate(divide="ignore"):
            logits = logits.clip(*logit(np.array(self.bounds)))  # of each P(y >= k)
            logits = np.pad(logits, [(0, 0), (1, 1)], constant_values=(np.inf, -np.inf))
            gaps = np.log(-np.expm1(np.diff(logits)).clip(max=-1e-300))
        return gaps - np.logaddexp(0, -logits[:, :-1]) - np.logaddexp(0, logits[:, 1:])

    def in_float64(self, scores: np.ndarray) -> np.ndarray:
        """`call` in float64, which keeps the digits of a large target with a small spread."""
        outputs = self.before_activation(scores)
        if self.activation == "softmax":
            return softmax(outputs)
        return np.clip(activations.BY_NAME[self.activation](outputs), *self.bounds)

    def compute_output_shape(self, input_shape: tuple[int | None, ...]) -> tuple[int | None, ...]:
        return (*input_shape[:-1], max(input_shape[-1] or 1, len(self.offsets)))

    def get_config(self) -> dict[str, Any]:
        return {
            **super().get_config(),
            "scale": self.scale,
            "offsets": list(self.offsets),
            "activation": self.activation,
            "bounds": range_to_config(self.bounds),
            "quantiles": list(self.quantiles),
            "from_top": self.from_top,
        }
