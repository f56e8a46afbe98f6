"""`constrain`, which clamps a model so that a claim holds whatever its weights become."""

from typing import TypeVar

import keras

from keras_monokan import types
from keras_monokan._backend.models import nested_layers, remember_model
from keras_monokan._utils.user_warnings import warn_once
from keras_monokan.clamp.install import install
from keras_monokan.clamp.plan import Plan, make_plan
from keras_monokan.clamp.shared_layers import (
    follows_default,
    shared_with_other_models,
)
from keras_monokan.clamp.statistics import follow_statistics
from keras_monokan.layer_state import shrink_steps_if_deep
from keras_monokan.layers import MonoKANDense
from keras_monokan.proof.certify import read_claim
from keras_monokan.proof.step_graph import is_wrapper, keras_model
from keras_monokan.shapes.arguments import OPEN
from keras_monokan.shapes.claim import Claim
from keras_monokan.shapes.declaration import shape_lost_by_clipping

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
    A `MonoKANDense` keeps its clamp in a variable, so any copy of the variables has it too.
    Frozen layers are left as they are, so call this again after you unfreeze one.

    A `MonoKANDense` with no `monotonicity` of its own becomes free wherever nothing needs it to
    increase, unless it has also been called on the inputs of another model.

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
    apply_claim(model, claim)
    return model


def apply_claim(model: types.Model, claim: Claim) -> None:
    """Clamp `model` for `claim`."""
    graph, shapes = read_claim(model, claim)
    network = keras_model(model)
    splines = [layer for layer in nested_layers(network) if isinstance(layer, MonoKANDense)]
    shared = shared_with_other_models(network, splines)
    by_default = [layer for layer in splines if id(layer) in shared and follows_default(layer)]
    keep_default = set(map(id, by_default))
    plan = make_plan(graph, shapes, keep_default)
    notes = _check_new_bounds(plan, shared)
    notes += [
        f"Layer {layer.name!r} stays increasing in all its inputs, because another model "
        "uses it too. Give it a `monotonicity` of its own to free them."
        for layer in by_default
        if id(layer) in plan.partly_reached and shapes.selected.any()
    ]
    remember_model(network)  # it may be older than the import of this package
    if install(plan, graph, shapes, keep_default):
        shrink_steps_if_deep(splines)
    if shapes.limited.any() or shapes.output != OPEN:
        follow_statistics(network)
    warn_once(notes)


def _check_new_bounds(plan: Plan, shared: set[int]) -> list[str]:
    """Warnings about the shapes that new output bounds take from this model's layers.

    It raises an error if such a layer is shared with another model.
    """
    notes = []
    for key, bounds in plan.bounds.items():
        layer = plan.layers[key]
        if lost := shape_lost_by_clipping(layer.rules, layer.bounds, bounds):
            note = f"`output_range` clips layer {layer.name!r}, which ends its earlier `{lost}`"
            if key in shared:
                raise ValueError(f"{note} in another model. Give each model its own layer.")
            notes.append(f"{note}.")
    return notes
