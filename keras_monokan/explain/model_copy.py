"""Copies a model, and swaps layers in the copy."""

import copy
from collections.abc import Mapping
from typing import Any

import keras
import numpy as np

from keras_monokan import types
from keras_monokan._backend.models import nested_layers
from keras_monokan._backend.threads import TRACING
from keras_monokan.explain.model_view import ModelView
from keras_monokan.layers import MonoKANDense
from keras_monokan.proof.keras_calls import has_graph
from keras_monokan.spline.scaling import Scaling


def copy_model(model: keras.Model) -> keras.Model:
    """A copy with separate weights. Keras copies through its file format, which keeps all state."""
    classes = {type(layer).__name__: type(layer) for layer in nested_layers(model)}
    custom = {name: cls for name, cls in classes.items() if not cls.__module__.startswith("keras")}
    with TRACING, keras.saving.custom_object_scope(custom):
        return copy.deepcopy(model)


def swap_layers(
    model: keras.Model, swaps: Mapping[int, keras.Layer], temporary: bool = False
) -> keras.Model:
    """A new model over the same layers, except that `swaps[id(layer)]` replaces `layer`.

    Only one of the two models is kept: `model` if the new one is `temporary`, and otherwise the new
    one. The layers forget their calls in the other, so that `constrain` does not find them shared.
    """
    pending = dict(swaps)

    def choose(layer: keras.Layer) -> keras.Layer:
        if type(layer) is keras.layers.TimeDistributed and id(layer.layer) in swaps:
            return keras.layers.TimeDistributed(choose(layer.layer), name=layer.name)
        pending.pop(id(layer), None)
        return swaps.get(id(layer), layer)

    swapped = model
    if has_graph(model):
        with TRACING:
            records = [
                x.symbolic_inputs for x in nested_layers(model) if isinstance(x, MonoKANDense)
            ]
            counts = list(map(len, records))
            swapped = keras.models.clone_model(model, clone_function=choose, recursive=True)
            for record, count in zip(records, counts, strict=True):
                kept = list(record)[:count] if temporary else list(record)[count:]
                record.clear()
                record.extend(kept)
    if pending:
        layer = next(iter(pending.values()))
        raise ValueError(
            f"Layer {layer.name!r} is inside a subclassed model or layer, where it cannot be "
            "replaced. Build the model with keras.Sequential or the functional API."
        )
    return swapped


def rebuild_layer(
    layer: MonoKANDense, knots: np.ndarray, scaling: Scaling, **changes: Any
) -> MonoKANDense:
    """A built layer like `layer`, on other knots and with `changes` to its config."""
    config = layer.get_config() | changes
    config |= {"num_knots": knots.shape[1], "knots": knots, "base_scaling": scaling.base}
    config.pop("target_scaling", None)
    # The weights are about to be overwritten, and a user's initializer may not fit the new shape.
    new = type(layer).from_config(config)
    kept = new.kernel_initializer, new.bias_initializer
    new.kernel_initializer = new.bias_initializer = keras.initializers.Zeros()
    new.build((None, len(knots)))
    new.kernel_initializer, new.bias_initializer = kept
    new.set_scaling(scaling)
    return new


def wrap_like_original(view: ModelView, model: keras.Model) -> types.Model:
    """`model` inside a copy of the view's estimator, or `model` itself if the view has none."""
    if view.estimator is None:
        return model
    estimator = copy.copy(view.estimator)
    state = {name: value for name, value in vars(estimator).items() if name != "model_"}
    vars(estimator).update(copy.deepcopy(state), model_=model)
    if summary := vars(estimator).get("training_summary_"):
        summary["predictions"] = None  # they were those of the original
    return estimator
