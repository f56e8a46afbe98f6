"""The layers around a table's `MonoKANDense` stack. Older saved files find them all here."""

import json
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
from keras import ops

from keras_monokan.proof.table_interfaces import NamedInputs
from keras_monokan.tabular.features.encoder import ColumnEncoder
from keras_monokan.tabular.losses.link import Link
from keras_monokan.types import Tensor

__all__ = ["ColumnEncoder", "ColumnNames", "Exposure", "Link"]

Shape = tuple[int | None, ...]


@keras.saving.register_keras_serializable(package="keras_monokan")
class Exposure(keras.layers.Layer):
    """Multiplies a rate by the exposure column: `rate * max(table[:, position], 0)`.

    It is called on `[rate, table]`.
    """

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
    """An identity layer that stores the columns' names, in its config and in a weights file."""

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
