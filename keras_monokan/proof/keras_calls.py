"""Reads a Keras graph as a list of calls, through public API only."""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import keras
from keras import KerasTensor, tree

from keras_monokan._backend.threads import TRACING, suppress_warnings
from keras_monokan.proof.overridden_methods import changed_method, library_class


@dataclass(frozen=True, eq=False)
class Call:
    """One use of a layer, a nested model or a bare op, on symbolic tensors."""

    op: keras.Operation
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    outputs: list[KerasTensor]

    @property
    def inputs(self) -> list[KerasTensor]:
        """Every symbolic tensor among the call's positional and keyword arguments."""
        return [value for value in tree.flatten((self.args, self.kwargs)) if is_symbolic(value)]

    def arguments_with(self, values: Sequence[object]) -> tuple[Any, Any]:
        """`args` and `kwargs`, with `values` in the places of `inputs`."""
        # By identity, since `map_structure` need not visit a dict in the order of `flatten`.
        by_id = dict(zip(map(id, self.inputs), values, strict=True))
        return tree.map_structure(
            lambda value: by_id[id(value)] if is_symbolic(value) else value,
            (self.args, self.kwargs),
        )

    @property
    def training(self) -> object:
        """The `training` flag among the call's arguments, or None."""
        if "training" in self.kwargs or not isinstance(self.op, keras.Layer):
            return self.kwargs.get("training")
        names = inspect.signature(self.op.call).parameters
        return dict(zip(names, self.args, strict=False)).get("training")

    @property
    def asks_for_training(self) -> bool:
        return self.training is not None and self.training is not False


@dataclass(frozen=True)
class CallGraph:
    """A model's calls, in the order in which Keras makes them."""

    inputs: list[KerasTensor]
    calls: list[Call]
    outputs: list[KerasTensor]

    def upstream_of(self, call: Call) -> set[Call]:
        """The calls whose results `call` needs, directly or through others."""
        needed, upstream = {id(tensor) for tensor in call.inputs}, set()
        for earlier in reversed(self.calls):
            if any(id(tensor) in needed for tensor in earlier.outputs):
                upstream.add(earlier)
                needed.update(id(tensor) for tensor in earlier.inputs)
        return upstream


def is_symbolic(value: object) -> bool:
    return isinstance(value, KerasTensor)


def is_from_keras(definition: object) -> bool:
    """Whether Keras itself defines this class or function."""
    return str(getattr(definition, "__module__", "")).split(".")[0] == "keras"


def describe(op: keras.Operation) -> str:
    """The op as messages name it, such as "layer 'dense' (Dense)"."""
    noun = "model" if isinstance(op, keras.Model) else "layer"
    return f"{noun if isinstance(op, keras.Layer) else 'op'} {op.name!r} ({type(op).__name__})"


def has_graph(model: object) -> bool:
    """Whether this is a Sequential or Functional model that does nothing but run its graph."""
    return isinstance(model, keras.Model) and why_no_graph(model) is None


def why_no_graph(model: keras.Model) -> str | None:
    """Why the proof cannot follow a model, as the end of a sentence, or None if it can."""
    base = library_class(model)
    if base is not keras.Sequential and base.__name__ != "Functional":
        return (
            "a subclassed model may compute anything. If its `call` only uses layers and "
            "keras.ops, take `keras.Model(i, model.call(i))` in its place, where `i` is a "
            "keras.Input. The two share their weights"
        )
    if name := changed_method(model, base):
        return (
            f"it has its own `{name}` or a hook on it, which may change what it predicts. Take "
            "`keras.Model(i, model.call(i))` in its place, where `i` is a keras.Input, and "
            "predict with that. The two share their weights"
        )
    if not getattr(model, "inputs", None):
        return "it was built without keras.Input, and has no graph to follow"
    return None


def input_structure(model: keras.Model) -> Any:
    """The model's symbolic inputs, nested as it takes them."""
    if getattr(model, "inputs", None):
        return model.inputs[0] if isinstance(model, keras.Sequential) else model.input
    config = (model.get_build_config() or {}) if model.built else {}
    shapes = config.get("input_shape")
    if shapes is None:
        raise ValueError(
            f"The inputs of model {model.name!r} are unknown: it is not built, or was built "
            "without keras.Input. Start it with keras.Input, or call it on an array first."
        )
    return tree.map_shape_structure(lambda shape: KerasTensor((None, *shape[1:])), shapes)


def call_on(layer: keras.Layer, x: KerasTensor) -> Call:
    """The call that a wrapper makes of the layer that it holds."""
    return Call(layer, (x,), {}, tree.flatten(layer.compute_output_spec(x)))


def read_call_graph(model: keras.Model, specs: list[KerasTensor]) -> CallGraph:
    """The calls of a model with a graph, fed with tensors like `specs`."""
    inputs = [keras.Input(batch_shape=spec.shape, dtype=spec.dtype) for spec in specs]
    calls = []

    def record(op: keras.Operation, *args: Any, **kwargs: Any) -> Any:
        tensors = [value for value in tree.flatten((args, kwargs)) if is_symbolic(value)]
        options = dict(kwargs)
        if "training" not in inspect.signature(op.call).parameters:
            options.pop("training", None)  # any layer takes the flag, if only to pass it on
        result = _Placeholder(op.compute_output_spec(*args, **options))(*tensors)
        outputs = [tensor for tensor in tree.flatten(result) if tensor is not None]
        calls.append(Call(op, args, kwargs, outputs))
        return result

    # A fresh wrapper is never compiled, and turns a Sequential into a graph that can be cloned.
    with TRACING:
        wrapper = keras.Model(list(model.inputs), list(model.outputs))
        copy = keras.models.clone_model(
            wrapper,
            input_tensors=tree.pack_sequence_as(wrapper.input, inputs),
            clone_function=lambda op: op,
            call_function=record,
        )
    return CallGraph(inputs, calls, list(copy.outputs))


def match_inputs(model: keras.Model, given: Any) -> list[Any]:
    """The leaves of `given` that a nested model takes, in the order of the model's inputs.

    Keras matches by key, by name or by position, and its releases differ. So this function calls an
    identity model with the same inputs on numbered markers, and sees where each arrives.
    """
    if not tree.is_nested(given) and len(model.inputs) == 1:
        return [given]
    leaves = tree.flatten(given)
    markers = [keras.ops.convert_to_tensor([[float(k)]], "float32") for k in range(len(leaves))]
    inputs = [keras.Input((1,), dtype="float32", name=tensor.name) for tensor in model.inputs]
    with suppress_warnings():  # the real model has given its warnings already
        identity = keras.Model(tree.pack_sequence_as(input_structure(model), inputs), inputs)
        arrived = identity(tree.pack_sequence_as(given, markers))
    return [leaves[int(keras.ops.convert_to_numpy(each).item())] for each in tree.flatten(arrived)]


class _Placeholder(keras.Operation):
    """An op's replacement in a temporary copy of the graph, so the real op gains no node."""

    def __init__(self, result: Any) -> None:
        super().__init__()
        self.result = result

    def compute_output_spec(self, *inputs: KerasTensor) -> Any:
        return tree.map_structure(
            lambda t: None if t is None else KerasTensor(t.shape, t.dtype), self.result
        )
