"""Loads a PyTorch `state_dict` or a TensorFlow checkpoint of any release.

Both write to the backend's variables directly, so a layer cannot see what is loaded. Without these
hooks, old ones would lack variables, and new ones would replace a model's own clamps.
"""

import os
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import keras
import numpy as np

from keras_monokan._compat.old_weights import warn_if_flattened, with_gains
from keras_monokan._compat.wrapping import wrap
from keras_monokan.clamp.statistics import use_loaded_statistics
from keras_monokan.layers import MonoKANDense
from keras_monokan.rule_store import store_of_parameter
from keras_monokan.spline.edges import to_numpy

KNOTS_KEY = "/knots/.ATTRIBUTES/VARIABLE_VALUE"


def install() -> None:
    if keras.backend.backend() == "torch":
        import torch

        torch.nn.modules.module.register_module_parameter_registration_hook(_add_load_hooks)
    elif keras.backend.backend() == "tensorflow":
        import tensorflow as tf

        wrap(tf.train.Checkpoint, "read", _read_checkpoint)  # `restore` calls it


def _read_checkpoint(
    tf_read: Callable[..., Any], checkpoint: Any, save_path: Any, *args: Any, **kwargs: Any
) -> Any:
    import tensorflow as tf

    status = tf_read(checkpoint, save_path, *args, **kwargs)
    if save_path is None or not tf.executing_eagerly():
        return status
    reader = tf.compat.v1.train.NewCheckpointReader(os.fspath(save_path))
    keys = reader.get_variable_to_shape_map()
    if not any(key.endswith(KNOTS_KEY) for key in keys):
        return status
    parts = tf.train.TrackableView(checkpoint).descendants()
    layers = [part for part in parts if isinstance(part, MonoKANDense) and part.built]
    has_rules = any("/stored_rules/" in key for key in keys)
    for layer in layers:  # `assign` reconciles the loaded rules with the model's own
        layer.stored_rules.assign(layer.stored_rules.numpy())
    use_loaded_statistics(parts)
    if has_rules:
        return status
    # In version 0.1.0, the base scaling followed from the knots, so the knots identify it.
    for key in (key for key in keys if key.endswith(KNOTS_KEY)):
        if (base_key := key.replace(KNOTS_KEY, KNOTS_KEY.replace("knots", "base_scaling"))) in keys:
            for layer in layers:
                if np.array_equal(to_numpy(layer.knots), reader.get_tensor(key)):
                    layer.scaling.assign(with_gains(reader.get_tensor(base_key), layer.units))
    warn_if_flattened(layers)
    return status


def _add_load_hooks(module: Any, name: str, parameter: Any) -> None:
    """Hook each `ParameterDict` that gets a layer's rules.

    Keras keeps all of a model's parameters in such a dict, so a hook on the layer would never run.
    """
    if name.endswith("/rules") and (store := store_of_parameter(parameter)) is not None:
        layer = cast(MonoKANDense, store.layer)
        without_rules: list[MonoKANDense] = []
        module.register_load_state_dict_pre_hook(partial(_before_load, layer, without_rules))
        module.register_load_state_dict_post_hook(partial(_after_load, without_rules))


def _before_load(
    layer: MonoKANDense,
    without_rules: list[MonoKANDense],
    module: Any,
    state: dict[str, Any],
    prefix: str,
    *_: Any,
) -> None:
    """Edit PyTorch's own copy of the `state_dict`, before it copies the values."""
    import torch

    key, current = prefix + layer.stored_rules.path, layer.stored_rules.value.detach()
    start = key.removesuffix("rules")
    if f"{start}base_scaling" in state:
        scaling = with_gains(state.pop(f"{start}base_scaling"), layer.units)
        state[f"{start}scaling"] = torch.as_tensor(scaling).to(current)
    if key in state and state[key].shape == current.shape:
        loaded = state[key].detach().cpu().double().numpy()
        state[key] = torch.tensor(np.array(layer.stored_rules.on_load(loaded))).to(current)
    elif key not in state and f"{start}kernel" in state:
        state[key] = current.clone()
        without_rules.append(layer)


def _after_load(without_rules: list[MonoKANDense], *_: Any) -> None:
    layers, without_rules[:] = list(without_rules), []
    warn_if_flattened(layers)
