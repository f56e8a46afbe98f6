"""Keeps a new clamp from breaking a shape that a layer has in this model or in another."""

import gc

import keras
import numpy as np

from keras_monokan._backend.retracing import models_using, nested_layers
from keras_monokan.layers import MonoKANDense
from keras_monokan.shapes.arguments import Bounds


def shared_with_other_models(model: keras.Model, layers: list[MonoKANDense]) -> dict[int, str]:
    """For each of `layers` that another model also holds, by its id, that model's name."""

    def search() -> dict[int, str]:
        others = [other for other in models_using(layers) if not _is_same_model(model, other)]
        # Keras keeps a Functional inside each Sequential, whose name would mean nothing to a user.
        others.sort(key=lambda other: isinstance(other, keras.Sequential))
        held = {id(layer): other.name for other in others for layer in nested_layers(other)}
        return {id(layer): held[id(layer)] for layer in layers if id(layer) in held}

    if not layers or not search():
        return {}
    gc.collect()  # a model that the user has dropped lives on in reference cycles
    return search()


def _is_same_model(model: keras.Model, other: keras.Model) -> bool:
    """Whether `other` is `model`, a part of it, or a view of it that adds no spline layer.

    A view holds the model, as a training wrapper does, or starts from the same inputs, as a model
    of its hidden activations does.
    """
    inside = {id(layer): layer for layer in nested_layers(model)}
    if id(other) in inside:
        return True
    held = nested_layers(other)
    if any(isinstance(layer, MonoKANDense) and id(layer) not in inside for layer in held):
        return False
    inputs = {id(x) for part in inside.values() for x in _inputs(part)}
    same_inputs = bool(_inputs(other)) and all(id(x) in inputs for x in _inputs(other))
    return same_inputs or any(layer is model for layer in held)


def _inputs(layer: keras.Layer) -> list[keras.KerasTensor]:
    return list(getattr(layer, "inputs", None) or []) if isinstance(layer, keras.Model) else []


def follows_default(layer: MonoKANDense) -> bool:
    """Whether the layer increases only because its `monotonicity` is unset."""
    return layer.monotonicity is None and not (layer.clamp and layer.clamp.resolved)


def shape_lost_by_clipping(layer: MonoKANDense, bounds: Bounds) -> str | None:
    """Which of the layer's present shapes its output would lose within these new bounds."""
    rules = layer.rules
    floor, ceiling = np.not_equal(bounds, layer.bounds) & np.isfinite(bounds)
    if (floor or ceiling) and ((rules.low > 0) | (rules.high < 0)).any():
        return "slope_range"
    if (ceiling and rules.convex.any()) or (floor and rules.concave.any()):
        return "convexity"
    return None
