"""Keeps the clamps of Keras's own layers, which are not variables, up to date.

`load_weights` often fills a model that was just built from plain layers, as in KerasTuner. No other
code of this package runs then, so the Keras classes themselves must read the saved clamps.

A new clamp on such a layer must also reach the compiled steps of every model that holds it, and
slope limits must follow a `Normalization`. A layer has no reference to its models, so each new
model is remembered.
"""

from collections.abc import Callable
from typing import Any

import keras

import keras_monokan.clamp.statistics  # noqa: F401  (registers the clamped `Normalization`)
from keras_monokan._backend.models import remember_model
from keras_monokan._compat.wrapping import wrap
from keras_monokan.clamped_layers import clampable_classes, load_with_saved_clamp


def install() -> None:
    for keras_class in clampable_classes():
        wrap(keras_class, "load_own_variables", _load_layer)
    wrap(keras.Model, "__init__", _init_model)


def _load_layer(keras_load: Callable[..., None], layer: keras.Layer, store: Any) -> None:
    load_with_saved_clamp(layer, store, keras_load)


def _init_model(
    keras_init: Callable[..., None], model: keras.Model, *args: Any, **kwargs: Any
) -> None:
    keras_init(model, *args, **kwargs)
    remember_model(model)
