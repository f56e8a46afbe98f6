"""Saves and loads the weights of a `MonoKANDense`, in the formats of all releases."""

from typing import Any

import numpy as np

from keras_monokan._backend.models import retrace_models_holding
from keras_monokan._utils.user_warnings import warn_once
from keras_monokan.layer_state import SplineLayerState
from keras_monokan.shapes.declaration import Clamp, declared_rules
from keras_monokan.shapes.edge_rules import EdgeRules
from keras_monokan.spline.grid import Curves
from keras_monokan.spline.reloading import OLD_FILE_SHARE, changed_curves_warnings
from keras_monokan.spline.scaling import Scaling

OPTIONAL_KEYS = ("clamp", "declared", "unit_scaling")


def save(layer: SplineLayerState, store: Any) -> None:
    """Write the layer's weights, its clamp and its declared rules to a weights file's store."""
    if layer.clamp is not None:
        store["clamp"] = layer.clamp.to_bytes()
    if not layer.built:
        return
    for name, variable in _plain_variables(layer).items():
        store[name] = variable
    scaling, dtype = layer.read_scaling(), layer.scaling.dtype
    store["base_scaling"] = scaling.base.astype(dtype)
    store["unit_scaling"] = np.stack(scaling[2:]).astype(dtype)
    resolved = layer.clamp is not None and layer.clamp.resolved
    rules = declared_rules(layer, layer.num_inputs, with_default=not resolved)
    store["declared"] = Clamp(rules).to_bytes()


def load(layer: SplineLayerState, store: Any) -> None:
    """Read a weights file's store, and warn if the layer's rules change the saved curves."""
    keys, variables = list(store.keys()), _plain_variables(layer)
    saved = {name: tuple(store[name].shape) for name in keys if name not in OPTIONAL_KEYS}
    expected = {name: tuple(variable.shape) for name, variable in variables.items()}
    if layer.built:
        expected["base_scaling"] = (2, layer.num_inputs)
    if saved != expected:
        raise ValueError(
            f"Layer {layer.name!r} has weights {expected}, but the file has {saved}. "
            "Build the layer as it was when saved."
        )
    if not layer.built:
        return
    clamp = Clamp.from_bytes(store["clamp"][...]) if "clamp" in keys else None
    saved_rules = None
    if "declared" in keys:
        saved_rules = Clamp.from_bytes(store["declared"][...]).rules
        saved_rules = saved_rules if clamp is None else saved_rules & clamp.rules
    state, notes = layer.rule_store.state_after_loading(clamp)
    if not np.array_equal(state.vector, layer.stored_rules.numpy()):
        retrace_models_holding([layer])  # which only makes their steps faster
    layer.rule_store.write(state)
    for name, variable in variables.items():
        variable.assign(store[name])
    scaling = Scaling.of_base(np.asarray(store["base_scaling"]), layer.units)
    if "unit_scaling" in keys:
        scaling = Scaling(*scaling[:2], *np.asarray(store["unit_scaling"]))
    layer.scaling.assign(scaling.pack())
    # A layer that was made from the config saved with these weights has their rules.
    from_config = np.array_equal(np.asarray(layer.config_knots), np.asarray(store["knots"]))
    if saved_rules is not None or not from_config:
        notes += changed_curves_notes(layer, saved_rules)
    warn_once(notes)


def _plain_variables(layer: SplineLayerState) -> dict[str, Any]:
    """Return the variables that a file stores without conversion, by name."""
    names = ("kernel", "knots", "bias", "edge_weights") if layer.built else ()
    return {name: getattr(layer, name) for name in names if getattr(layer, name) is not None}


def changed_curves_notes(
    layer: SplineLayerState, saved_rules: EdgeRules | None, unknown_share: float = OLD_FILE_SHARE
) -> list[str]:
    """Say if the layer's rules change the loaded curves. Old files do not record their rules."""
    weights, grid = layer.read_weights(), layer.grid()

    def curves_under(rules: EdgeRules, projected: bool) -> Curves:
        splines = layer.rule_store.splines_for(rules)
        curves = splines.edge_curves(splines.project(weights, grid) if projected else weights, grid)
        return curves._replace(base=curves.base * (layer.base_activation is not None))

    return changed_curves_warnings(
        layer.name, curves_under, grid, layer.rules, saved_rules, unknown_share
    )
