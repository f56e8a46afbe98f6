"""The layers around a table's `MonoKANDense` stack. Saved files name this module."""

import json
from collections.abc import Sequence
from functools import reduce
from types import ModuleType
from typing import Any

import keras
import numpy as np
from keras import ops

from keras_monokan.proof.table_interfaces import NamedInputs
from keras_monokan.shapes import activations
from keras_monokan.shapes.arguments import OPEN, parse_range, range_to_config
from keras_monokan.spline.clipping import round_inwards
from keras_monokan.spline.grid import Constant
from keras_monokan.tabular.features.encoder import ColumnEncoder
from keras_monokan.types import Range, Tensor

__all__ = ["ColumnEncoder", "ColumnNames", "Exposure", "Link"]

Shape = tuple[int | None, ...]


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

    def rivals(self) -> list[list[int]]:
        """Each list picks one score for every output. The output is the extreme of its picks."""
        pick, places = max if self.from_top else min, range(len(self.quantiles))
        return [[pick(own, other) for own in places] for other in places]

    def _in_order(self, xp: ModuleType, outputs: Tensor) -> Tensor:
        picks = [xp.take(outputs, index, axis=-1) for index in self.rivals()] or [outputs]
        return reduce(xp.minimum if self.from_top else xp.maximum, picks)

    def centred(self) -> "Link":
        """A linear link less its offset."""
        bounds = tuple(side - self.offsets[0] for side in self.bounds)
        return Link(
            self.scale, (0.0,), "linear", bounds, self.quantiles, self.from_top, dtype="float32"
        )

    def before_activation(self, scores: np.ndarray) -> np.ndarray:
        return self._in_order(np, scores.astype(float) * self.scale + np.array(self.offsets))

    def log_probabilities(self, scores: np.ndarray) -> np.ndarray:
        """Of each class, lowest first. They stay exact where a probability rounds to 0 or 1."""
        logits = self.before_activation(scores)
        if self.activation == "softmax":
            return logits - np.logaddexp.reduce(logits, axis=1, keepdims=True)
        with np.errstate(divide="ignore"):
            ends = np.clip(self.bounds, 0, 1)
            logits = logits.clip(*(np.log(ends) - np.log1p(-ends)))  # of each P(y >= k)
            logits = np.pad(logits, [(0, 0), (1, 1)], constant_values=(np.inf, -np.inf))
            gaps = np.log(-np.expm1(np.diff(logits)).clip(max=-1e-300))
        return gaps - np.logaddexp(0, -logits[:, :-1]) - np.logaddexp(0, logits[:, 1:])

    def in_float64(self, scores: np.ndarray) -> np.ndarray:
        """`call` without its rounding, which a large target with a small spread cannot afford."""
        outputs = self.before_activation(scores)
        if self.activation == "softmax":
            outputs = np.exp(outputs - outputs.max(axis=1, keepdims=True))
            return outputs / outputs.sum(axis=1, keepdims=True)
        return np.clip(activations.BY_NAME[self.activation](outputs), *self.bounds)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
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


@keras.saving.register_keras_serializable(package="keras_monokan")
class Exposure(keras.layers.Layer):
    """From `[rate, table]`, the rate times the column at `position`, which counts as 0 or more."""

    def __init__(self, position: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.position = position

    def call(self, inputs: Sequence[Tensor]) -> Tensor:
        rate, table = inputs
        return rate * ops.maximum(table[:, self.position : self.position + 1], 0.0)

    def compute_output_shape(self, shapes: Sequence[Shape]) -> Shape:
        return shapes[0]

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "position": self.position}


@keras.saving.register_keras_serializable(package="keras_monokan")
class ColumnNames(keras.layers.Layer, NamedInputs):
    """Passes its input on, and keeps the columns' names, in a weights file too."""

    def __init__(self, feature_names: Sequence[str | int] | None = None, **kwargs: Any) -> None:
        super().__init__(autocast=False, **kwargs)
        self.feature_names = feature_names

    def input_names(self) -> Sequence[str | int] | None:
        return self.feature_names

    def call(self, inputs: Tensor) -> Tensor:
        return inputs

    def save_own_variables(self, store: Any) -> None:
        store["names"] = np.frombuffer(json.dumps(list(self.feature_names or [])).encode(), "uint8")

    def load_own_variables(self, store: Any) -> None:
        self.feature_names = json.loads(np.asarray(store["names"][...], "uint8").tobytes())

    def get_config(self) -> dict[str, Any]:
        config = {**super().get_config(), "feature_names": list(self.feature_names or [])}
        config.pop("autocast", None)
        return config
