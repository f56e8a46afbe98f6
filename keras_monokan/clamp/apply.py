"""`constrain`, which clamps a model so that a claim holds whatever its weights become."""

from typing import TypeVar

import keras

from keras_monokan import types
from keras_monokan._backend.retracing import nested_layers, retrace_models_using
from keras_monokan._utils.user_warnings import warn_once
from keras_monokan.clamp.install import install
from keras_monokan.clamp.plan import Plan, make_plan
from keras_monokan.clamp.shared_layers import (
    follows_default,
    shape_lost_by_clipping,
    shared_with_other_models,
)
from keras_monokan.clamp.statistics import follow_statistics
from keras_monokan.layer_state import shrink_steps_if_deep
from keras_monokan.layers import MonoKANDense
from keras_monokan.proof.certify import read_claim
from keras_monokan.proof.step_graph import is_wrapper, keras_model
from keras_monokan.shapes.arguments import OPEN
from keras_monokan.shapes.claim import Claim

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

    It constrains `MonoKANDense` edges, the kernels of `Dense` and convolutions,
    `BatchNormalization` scales and `PReLU` slopes on the selected inputs' paths, and nothing else.
    Each clamped layer keeps its shapes for any stored weights, so with any optimizer. Clamps are
    cloned and saved with the model and with its weights, and a second call adds to the first.
    Frozen layers are left as they are, so call this again after you unfreeze one.

    A `MonoKANDense` with no `monotonicity` of its own becomes free wherever nothing needs it to
    increase, unless another model holds it too.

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


def apply_claim(model: types.Model, claim: Claim, *, new: bool = False) -> list[keras.Layer]:
    """Clamp `model`, and return the layers whose models must be retraced.

    Args:
        new: Whether the model's layers have just been made, so that no other model can hold them.
    """
    graph, shapes = read_claim(model, claim)
    network = keras_model(model)
    splines = [layer for layer in nested_layers(network) if isinstance(layer, MonoKANDense)]
    shared = {} if new else shared_with_other_models(network, splines)
    by_default = [layer for layer in splines if id(layer) in shared and follows_default(layer)]
    keep_default = {id(layer): shared[id(layer)] for layer in by_default}
    plan = make_plan(graph, shapes, keep_default)
    notes = _check_new_bounds(plan, shared)
    notes += [
        f"Layer {layer.name!r} stays increasing in all its inputs, because model "
        f"{shared[id(layer)]!r} holds it too. Give it a `monotonicity` of its own to free them."
        for layer in by_default
        if id(layer) in plan.partly_reached and shapes.selected.any()
    ]
    stale = install(plan, graph, shapes, keep_default)
    if stale:
        stale += shrink_steps_if_deep(splines)
    if shapes.limited.any() or shapes.output != OPEN:
        follow_statistics(network)
    warn_once(notes)
    return stale


def _check_new_bounds(plan: Plan, shared: dict[int, str]) -> list[str]:
    """Warnings about the shapes that new output bounds take from this model's layers.

    It raises an error if such a layer is shared with another model.
    """
    notes = []
    for key, bounds in plan.bounds.items():
        layer = plan.layers[key]
        if lost := shape_lost_by_clipping(layer, bounds):
            note = f"`output_range` clips layer {layer.name!r}, which ends its earlier `{lost}`"
            if key in shared:
                raise ValueError(f"{note} in model {shared[key]!r}. Give each model its own layer.")
            notes.append(f"{note}.")
    return notes
