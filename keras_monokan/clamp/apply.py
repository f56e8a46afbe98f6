"""Puts a plan's rules on the layers."""

from typing import TypeVar

import keras

from keras_monokan import types
from keras_monokan._utils.retracing import nested_layers, retrace_models_using
from keras_monokan.clamp.plan import make_plan
from keras_monokan.clamped_layers import (
    clampable_weight,
    set_weight_clamp,
    weight_clamp,
    weight_in_use,
)
from keras_monokan.layers import MonoKANDense
from keras_monokan.proof.certify import read_claim
from keras_monokan.proof.graph import is_wrapper, keras_model
from keras_monokan.shapes.arguments import OPEN
from keras_monokan.shapes.claim import Claim
from keras_monokan.shapes.declaration import Clamp
from keras_monokan.shapes.edge_rules import EdgeRules

AnyModel = TypeVar("AnyModel", bound=types.Model)


def constrain(
    model: AnyModel,
    monotonicity: types.Monotonicity = None,
    *,
    convexity: types.Convexity = None,
    slope_range: types.SlopeRange = None,
    output_range: types.Range = None,
    outputs: types.Outputs = None,
) -> AnyModel:
    """Clamp every edge and weight downstream of the selected inputs, now and in all training.

    It constrains `MonoKANDense` edges, `Dense` kernel rows, `BatchNormalization` scales and
    `PReLU` slopes on the selected inputs' paths, and nothing else. A `MonoKANDense` with no
    `monotonicity` of its own becomes free wherever nothing needs it to increase. Clamps are saved
    with the model, and a second call adds to the first. Frozen layers are left as they are.

    Keras optimizers apply the clamps after each step. With any other optimizer, `MonoKANDense`
    keeps them by itself, but for the other layers run
    `w.assign(w.constraint(w))` on each constrained weight, or call this again at the end.

    Args:
        model: A built Sequential or Functional model, or a fitted `keras.wrappers` estimator.
            It is changed in place.
        monotonicity: The selected inputs' directions, as `certify` takes them.
        convexity: As in `certify`.
        slope_range: As in `certify`.
        output_range: As in `certify`.
        outputs: As in `certify`.

    Returns:
        `model`.

    Raises:
        ValueError: If no clamp can make the claim hold. It names the layer, and the model is
            unchanged.

    Example:
        >>> from keras_monokan import certify
        >>> model = keras.Sequential([keras.Input((3,)), MonoKANDense(4), keras.layers.Dense(1)])
        >>> certify(constrain(model, {2: "decreasing"}), {2: "decreasing"}).holds
        True
    """
    if not isinstance(model, keras.Model) and not is_wrapper(model):
        raise TypeError(f"`model` must be a Keras model. Received: {type(model).__name__}.")
    claim = Claim(monotonicity, convexity, slope_range, output_range, outputs)
    retrace_models_using(apply_claim(model, claim))
    return model


def apply_claim(model: types.Model, claim: Claim) -> list[keras.Layer]:
    """Clamp `model`. Returns the layers whose compiled steps are now stale, if they have any."""
    graph, shapes = read_claim(model, claim)
    plan = make_plan(graph, shapes)
    clamps = {}
    for key, layer in plan.layers.items():
        if isinstance(layer, MonoKANDense):
            old = layer.clamp
            resolved = bool(shapes.selected.any()) or bool(old and old.resolved)
            bounds = plan.bounds.get(key, old.output if old else OPEN)
            clamps[key] = Clamp(plan.rules[key], bounds, resolved)
            layer.check_clamp(clamps[key])  # before anything has changed
    stale = []
    for key, layer in plan.layers.items():
        if key in clamps:
            changed = layer.set_clamp(clamps[key])
        else:
            changed = _clamp_weight(layer, plan.rules[key])
        if changed:
            stale.append(layer)
    project_weights(keras_model(model))
    return stale


def _clamp_weight(layer: keras.Layer, rules: EdgeRules) -> bool:
    return not rules.free.all() and set_weight_clamp(layer, Clamp(rules))


def project_weights(model: keras.Model) -> None:
    """Store the weights that each clamped layer computes with."""
    for layer in nested_layers(model):
        if isinstance(layer, MonoKANDense) and layer.built and layer.trainable:
            layer.project_kernel()
        elif weight_clamp(layer) and layer.trainable:
            clampable_weight(layer).assign(weight_in_use(layer))
