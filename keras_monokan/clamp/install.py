"""Puts a plan's rules on the layers, and records the claim that they keep."""

import json
from collections.abc import Collection, Iterable

import keras
import numpy as np

from keras_monokan._backend.models import retrace_models_holding
from keras_monokan.clamp.plan import Plan
from keras_monokan.clamped_layers import (
    clampable_weight,
    set_weight_clamp,
    weight_clamp,
    weight_in_use,
)
from keras_monokan.layers import MonoKANDense
from keras_monokan.proof.step_graph import Graph
from keras_monokan.shapes.arguments import OPEN, Shapes, range_to_config, restore_positions
from keras_monokan.shapes.claim import Claim
from keras_monokan.shapes.declaration import UNRECORDED, Clamp


def install(plan: Plan, graph: Graph, shapes: Shapes, shared: Collection[int]) -> bool:
    """Clamp all the plan's layers or none, and return whether any layer's rules have changed.

    Args:
        shared: The ids of the layers that keep their default direction for another model.
    """
    record = _serialize_claim(graph, shapes)
    keras_layers = (
        key for key, layer in plan.layers.items() if not isinstance(layer, MonoKANDense)
    )
    is_mixed = any(not plan.rules[key].free.all() for key in keras_layers)
    clamps = []
    for key, layer in plan.layers.items():
        old = clamp_of(layer)
        claims = (old.claims or ((UNRECORDED,) if old.has_limits else ())) if old else ()
        bounds = plan.bounds.get(key, old.output if old else OPEN)
        resolved = bool(old and old.resolved)
        if isinstance(layer, MonoKANDense) and key not in shared:
            resolved |= bool(shapes.selected.any())
        claims, mixed = tuple(dict.fromkeys(claims + record)), bool(old and old.with_keras_layers)
        clamp = Clamp(plan.rules[key], bounds, resolved, claims, is_mixed or mixed)
        if isinstance(layer, MonoKANDense):
            layer.check_clamp(clamp)
        elif clamp.rules.free.all():
            continue
        clamps.append((layer, clamp))
    return set_clamps(clamps)


def clamp_of(layer: keras.Layer) -> Clamp | None:
    return layer.clamp if isinstance(layer, MonoKANDense) else weight_clamp(layer)


def set_clamps(clamps: Iterable[tuple[keras.Layer, Clamp]]) -> bool:
    """Clamp layers and project their weights. Return whether any layer's rules have changed."""
    changed = []
    for layer, clamp in clamps:
        is_spline = isinstance(layer, MonoKANDense)
        if layer.set_clamp(clamp) if is_spline else set_weight_clamp(layer, clamp):
            changed.append(layer)
        store_weights_in_use(layer)
    retrace_models_holding(changed)  # for a `MonoKANDense`, that only makes the steps faster
    return bool(changed)


def store_weights_in_use(layer: keras.Layer) -> None:
    """Overwrite the stored weights with their projection, which the layer computes with."""
    if isinstance(layer, MonoKANDense):
        layer.project_kernel()
    elif (weight := clampable_weight(layer)) is not None:
        weight.assign(weight_in_use(layer))


def recorded_claim(record: str) -> Claim:
    """The claim that one entry of `Clamp.claims` stands for."""
    return Claim(**{name: restore_positions(value) for name, value in json.loads(record).items()})


def _serialize_claim(graph: Graph, shapes: Shapes) -> tuple[str, ...]:
    """The claim as one JSON string, or as none if it has no slope limits or bounds.

    Inputs are given by position, because a rebuilt model has other names.
    """
    if not shapes.limited.any() and shapes.output == OPEN:
        return ()
    selected = np.flatnonzero(shapes.selected).tolist()
    arguments = {
        "convexity": {i: int(shapes.curvature[i]) for i in selected},
        "slope_range": {i: range_to_config((shapes.low[i], shapes.high[i])) for i in selected},
        "output_range": range_to_config(shapes.output),
        "outputs": graph.positions,
    }
    return (json.dumps(arguments),)
