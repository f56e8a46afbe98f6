"""Finds the layers whose default direction another model may rely on."""

from collections import Counter

import keras

from keras_monokan._backend.models import nested_layers
from keras_monokan.layers import MonoKANDense
from keras_monokan.proof.keras_calls import has_graph, read_call_graph


def shared_with_other_models(model: keras.Model, layers: list[MonoKANDense]) -> set[int]:
    """The ids of those `layers` that have also been called on tensors from outside `model`.

    A layer records its symbolic calls. Extra calls that start from this model's inputs do not
    count: a `Sequential` makes them each time that a layer is added.
    """
    called_again = [layer for layer in layers if len(layer.symbolic_inputs) > 1]
    if not called_again:
        return set()
    graphs = [part for part in nested_layers(model) if has_graph(part)]
    calls = (call for part in graphs for call in read_call_graph(part, part.inputs).calls)
    uses = Counter(id(call.op) for call in calls)

    def is_shared(layer: MonoKANDense) -> bool:
        inside = (any(_comes_from(part, x) for part in graphs) for x in layer.symbolic_inputs)
        return len(layer.symbolic_inputs) > uses[id(layer)] and not all(inside)

    return {id(layer) for layer in called_again if is_shared(layer)}


def _comes_from(model: keras.Model, tensor: keras.KerasTensor) -> bool:
    """Whether `tensor` is computed from the inputs of `model` alone."""
    try:
        function = keras.Function(list(model.inputs), [tensor])
    except ValueError:
        return False
    own = set(map(id, model.inputs))
    return all(id(op.output) in own for op in function.operations if _is_input(op))


def _is_input(op: keras.Operation) -> bool:
    return isinstance(op, keras.layers.InputLayer)


def follows_default(layer: MonoKANDense) -> bool:
    """Whether the layer increases only because its `monotonicity` is unset."""
    return layer.monotonicity is None and not (layer.clamp and layer.clamp.resolved)
