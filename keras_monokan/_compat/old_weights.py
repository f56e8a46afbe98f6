"""Loads the weight lists, state trees and legacy `.h5` files of earlier releases.

Keras checks the number and the shapes of these weights without calling a method of the layer. Up to
version 0.2.0 a layer had no variable `rules`, so it keeps its own. Version 0.1.0 had the variable
`base_scaling` in place of `scaling`, which adds the gains.

Beside a `MonoKANDense`, the wrappers also put a `Normalization`'s loaded statistics to use.
"""

import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import keras
import numpy as np

from keras_monokan._backend.models import nested_layers, retrace_models_holding
from keras_monokan._compat.wrapping import wrap
from keras_monokan._utils.user_warnings import warn_once
from keras_monokan.clamp.statistics import use_loaded_statistics
from keras_monokan.layer_files import changed_curves_notes
from keras_monokan.layers import MonoKANDense
from keras_monokan.rule_store import RuleVariable
from keras_monokan.rule_vector import RuleLayout
from keras_monokan.spline.edges import to_numpy
from keras_monokan.spline.reloading import OLD_CHECKPOINT_SHARE
from keras_monokan.spline.scaling import Scaling


def install() -> None:
    wrap(keras.Layer, "set_weights", _set_weights)
    wrap(keras.Model, "set_state_tree", _set_state_tree)
    for owner in (keras.Model, keras.saving):
        wrap(owner, "load_weights", _load_weights)
    for owner in (keras.models, keras.saving):
        wrap(owner, "load_model", _load_model)


def with_gains(base_scaling: Any, units: int) -> np.ndarray:
    """Convert the `base_scaling` of version 0.1.0 to `scaling`."""
    return Scaling.of_base(to_numpy(base_scaling), units).pack()


def warn_if_flattened(layers: Iterable[MonoKANDense]) -> None:
    """Warn if weights that came without their rules seem to have had other ones."""
    notes = (changed_curves_notes(layer, None, OLD_CHECKPOINT_SHARE) for layer in layers)
    warn_once([note for layer_notes in notes for note in layer_notes])


def _spline_layers(model: keras.Layer) -> list[MonoKANDense]:
    if not any(isinstance(variable, RuleVariable) for variable in model.weights):
        return []
    return [x for x in nested_layers(model) if isinstance(x, MonoKANDense) and x.built]


def _set_weights(
    keras_set: Callable[..., None], model: keras.Layer, weights: Sequence[Any]
) -> None:
    layers = _spline_layers(model)
    is_old = bool(layers) and len(weights) == len(model.weights) - len(layers)
    keras_set(model, _completed(model, layers, weights) if is_old else weights)
    if layers:
        use_loaded_statistics(nested_layers(model))
    if is_old:
        warn_if_flattened(layers)


def _completed(model: keras.Layer, layers: list[MonoKANDense], weights: Sequence[Any]) -> list[Any]:
    """Add the model's own rules to an old weight list, and gains of 1 if it has none."""
    units = {id(layer.scaling): layer.units for layer in layers}
    old, complete = iter(weights), []
    for variable in model.weights:
        value = variable.numpy() if isinstance(variable, RuleVariable) else next(old)
        is_base_scaling = id(variable) in units and len(value.shape) == 2 and value.shape[0] == 2
        complete.append(with_gains(value, units[id(variable)]) if is_base_scaling else value)
    return complete


def _set_state_tree(
    keras_set: Callable[..., None], model: keras.Model, state_tree: Mapping[str, Any]
) -> None:
    keras_set(model, state_tree)
    layers, without_rules = _spline_layers(model), []
    if layers:
        use_loaded_statistics(nested_layers(model))
    for layer in layers:
        saved = state_tree.get("non_trainable_variables", {})
        for name in layer.knots.path.split("/")[:-1]:
            saved = saved.get(name, {})
        if "base_scaling" in saved:
            layer.scaling.assign(with_gains(saved["base_scaling"], layer.units))
        if "knots" in saved and "rules" not in saved:
            without_rules.append(layer)
    warn_if_flattened(without_rules)


def _load_weights(
    keras_load: Callable[..., None], model: keras.Model, filepath: Any, *args: Any, **kwargs: Any
) -> None:
    with _upgraded(filepath) as path:
        keras_load(model, path, *args, **kwargs)
    if layers := _spline_layers(model):  # compiled steps have the old statistics as constants
        nested = nested_layers(model)
        retrace_models_holding(x for x in nested if isinstance(x, keras.layers.Normalization))
    if path is not filepath:
        warn_if_flattened(layers)


def _load_model(keras_load: Callable[..., Any], filepath: Any, *args: Any, **kwargs: Any) -> Any:
    with _upgraded(filepath) as path:
        return keras_load(path, *args, **kwargs)


@contextmanager
def _upgraded(filepath: Any) -> Iterator[Any]:
    """Yield `filepath`, or for a legacy `.h5` file of an earlier release an upgraded copy."""
    name = str(filepath)
    is_legacy = name.endswith((".h5", ".hdf5")) and not name.endswith(".weights.h5")
    if is_legacy and h5py.is_hdf5(name):
        with h5py.File(name) as file:
            is_legacy = any(_old_scalings(file, group) for group in _layer_groups(file))
    else:
        is_legacy = False
    if not is_legacy:
        yield filepath
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copyfile(name, Path(folder, "upgraded.h5"))
        with h5py.File(copy, "r+") as file:
            for group in _layer_groups(file):
                _upgrade(file, group)
        yield str(copy)


def _layer_groups(file: h5py.File) -> list[h5py.Group]:
    groups = file.get("model_weights", file).values()
    return [group for group in groups if group is not None and "weight_names" in group.attrs]


def _names(group: h5py.Group) -> list[str]:
    return [n.decode() if isinstance(n, bytes) else n for n in group.attrs["weight_names"]]


def _old_scalings(file: h5py.File, group: h5py.Group) -> list[str]:
    """Return the paths of the scalings that belong to a `MonoKANDense` without rules."""
    names, found = _names(group), []
    for name in names:
        layer, _, last = name.rpartition("/")
        is_spline = {f"{layer}/knots", f"{layer}/kernel"} <= set(names)
        is_old = last in ("scaling", "base_scaling") and f"{layer}/rules" not in names
        if is_spline and is_old and group[layer].file == file:  # never follow a link to write
            found.append(name)
    return found


def _upgrade(file: h5py.File, group: h5py.Group) -> None:
    names = _names(group)
    for name in _old_scalings(file, group):
        layer = name.rpartition("/")[0]
        shared = f"{layer}/edge_weights" in names
        inputs, units = group[f"{layer}/{'edge_weights' if shared else 'kernel'}"].shape[-2:]
        if name.endswith("base_scaling"):
            group[name] = with_gains(group.pop(name)[...], units)
        group[f"{layer}/rules"] = np.zeros(RuleLayout(inputs, units, shared).size, "float32")
        names.insert(names.index(name) + 1, f"{layer}/rules")
        group.attrs["weight_names"] = names
