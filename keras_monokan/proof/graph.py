"""Walks a Keras model through public API only, and writes it down as steps."""

import inspect
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import keras
import numpy as np
from keras import tree

from keras_monokan.compiled import nested_layers
from keras_monokan.directions import Features, hint
from keras_monokan.proof.builder import Builder, NoRuleError, Ref, row_shape
from keras_monokan.proof.rules import LAYER_RULES, find_rule
from keras_monokan.proof.steps import Gather, Opaque, Source, Step


@dataclass(frozen=True)
class Graph:
    """A model as steps, each after those it reads. The sources come first.

    Attributes:
        outputs: The step of each output that a claim covers, by name.
        positions: Where those outputs stand among all the model's.
        structure: The model's inputs, nested as it takes them.
    """

    steps: list[Step]
    outputs: dict[str, int]
    positions: list[int]
    features: Features
    structure: Any

    @property
    def sources(self) -> list[Source]:
        return [step for step in self.steps if isinstance(step, Source)]


def keras_model(model: Any) -> keras.Model:
    """The model itself, or the one inside a fitted estimator."""
    found = model if isinstance(model, keras.Model) else getattr(model, "model_", None)
    if not isinstance(found, keras.Model):
        raise TypeError(
            "`model` must be a Keras model or a fitted estimator. "
            f"Received: {type(model).__name__}. "
            "Fit an estimator first, and put a lone layer into keras.Sequential."
        )
    return found


def describe(op: Any) -> str:
    kind = "model" if isinstance(op, keras.Model) else "layer"
    return f"{kind if isinstance(op, keras.Layer) else 'op'} {op.name!r} ({type(op).__name__})"


def trace(model: keras.Model, outputs: Any = None) -> Graph:
    """Break `model` down into steps.

    Args:
        model: A built model.
        outputs: The names or positions of the outputs to keep. None keeps all.
    """
    structure = input_structure(model)
    specs = tree.flatten(structure)
    steps: list[Step] = []
    first = 0
    for spec in specs:
        if len(spec.shape) > 1 and spec.shape[-1] is None:
            raise ValueError(f"Input {spec.name!r} needs a known last axis. It is {spec.shape}.")
        source = Source(
            name=f"input {spec.name!r}",
            inputs=(),
            shape=row_shape(spec.shape),
            first=first,
            spec=spec,
        )
        steps.append(source)
        first += source.width
    refs = [Ref(index, tuple(spec.shape)) for index, spec in enumerate(specs)]
    with np.errstate(all="ignore"):
        if has_graph(model):
            results = _walk(model, refs, specs, steps)
        else:
            results = _lower(model, (refs,), {}, _output_specs(model, structure), steps)
    names = _output_names(model, len(results))
    chosen = {name: ref.step for name, ref in zip(names, results, strict=True)}
    if outputs is not None:
        wanted = outputs if isinstance(outputs, list | tuple) else [outputs]
        wanted = [names[w] if w in range(len(names)) else w for w in wanted]
        for name in wanted or [outputs]:
            if not isinstance(name, str) or name not in chosen:
                raise ValueError(
                    f"`outputs` names {name!r}, which is no output. {hint(name, names)}"
                )
        chosen = {name: chosen[name] for name in wanted}
    graph = Graph(steps, chosen, [names.index(name) for name in chosen], Features.of(0), structure)
    return replace(graph, features=_features(model, graph))


def has_graph(model: Any) -> bool:
    kind = type(model)
    plain = kind is keras.Sequential or (
        kind.__name__ == "Functional" and kind.__module__.split(".")[0] == "keras"
    )
    return plain and "call" not in vars(model) and bool(getattr(model, "inputs", None))


def input_structure(model: keras.Model) -> Any:
    if getattr(model, "inputs", None):
        if isinstance(model, keras.Sequential):
            return model.inputs[0]
        return model.input
    shapes = (model.get_build_config() or {}).get("input_shape") if model.built else None
    if shapes is None:
        raise ValueError(
            f"Model {model.name!r} is not built, so its inputs are unknown. "
            "Start it with keras.Input, or call it on data first."
        )
    return tree.map_shape_structure(lambda shape: keras.KerasTensor((None, *shape[1:])), shapes)


def _output_specs(model: keras.Model, structure: Any) -> list[Any]:
    try:
        return tree.flatten(model.compute_output_spec(structure))
    except Exception:  # it has no rule anyway, so a stand-in output loses nothing
        return [keras.KerasTensor((None, 1))]


def _output_names(model: keras.Model, count: int) -> list[str]:
    names = [str(name) for name in getattr(model, "output_names", None) or []]
    structure = None if isinstance(model, keras.Sequential) else getattr(model, "output", None)
    if isinstance(structure, Mapping):
        names = ["/".join(map(str, path)) for path, _ in tree.flatten_with_path(structure)]
    return names if len(set(names)) == count else [f"output_{i}" for i in range(count)]


def _features(model: keras.Model, graph: Graph) -> Features:
    sources = graph.sources
    if len(sources) == 1 and not isinstance(graph.structure, Mapping):
        (source,) = sources
        # A table's first layer knows the names of the columns.
        first = [layer for layer in model.layers if not isinstance(layer, keras.layers.InputLayer)]
        named = first and has_graph(model) and type(first[0]) in LAYER_RULES
        names = getattr(first[0], "feature_names", None) if named else None
        keys = tuple(names) if names and len(names) == source.width else tuple(range(source.width))
        return Features(keys, {} if names else {source.spec.name: range(source.width)})
    all_keys: list[Hashable] = []
    groups = {}
    for source, (path, spec) in zip(sources, tree.flatten_with_path(graph.structure), strict=True):
        name = "/".join(map(str, path)) if isinstance(path[0], str) else spec.name
        groups[name] = range(source.first, source.first + source.width)
        all_keys += [name] if source.width == 1 else [f"{name}[{i}]" for i in range(source.width)]
    return Features(tuple(all_keys), groups)


class _StandIn(keras.Operation):
    """Takes an op's place in a throwaway copy of the graph, so the real op gains no node."""

    def __init__(self, result: Any) -> None:
        super().__init__()
        self.result = result

    def compute_output_spec(self, *inputs: Any) -> Any:
        return tree.map_structure(
            lambda t: None if t is None else keras.KerasTensor(t.shape, t.dtype), self.result
        )


def _is_symbolic(value: Any) -> bool:
    return isinstance(value, keras.KerasTensor)


def _walk(model: keras.Model, refs: list[Ref], specs: list[Any], steps: list[Step]) -> list[Ref]:
    """Append the steps of a model with a graph, fed with `refs`. Returns its outputs."""
    inputs = [keras.Input(batch_shape=spec.shape, dtype=spec.dtype) for spec in specs]
    known = {id(tensor): (tensor, ref) for tensor, ref in zip(inputs, refs, strict=True)}

    def visit(op: Any, *args: Any, **kwargs: Any) -> Any:
        tensors = [value for value in tree.flatten((args, kwargs)) if _is_symbolic(value)]
        result = _StandIn(op.compute_output_spec(*args, **kwargs))(*tensors)
        made = [tensor for tensor in tree.flatten(result) if tensor is not None]
        fed = _nested_inputs(op, args, kwargs)
        if fed is not None:
            lowered = _walk(op, [known[id(tensor)][1] for tensor in fed], fed, steps)
        else:
            ref_args, ref_kwargs = tree.map_structure(
                lambda value: known[id(value)][1] if _is_symbolic(value) else value, (args, kwargs)
            )
            lowered = _lower(op, ref_args, ref_kwargs, made, steps)
        known.update({id(t): (t, ref) for t, ref in zip(made, lowered, strict=True)})
        return result

    # A fresh wrapper is never compiled, and turns a Sequential into a graph that can be cloned.
    wrapper = keras.Model(list(model.inputs), list(model.outputs))
    copy = keras.models.clone_model(
        wrapper,
        input_tensors=tree.pack_sequence_as(wrapper.input, inputs),
        clone_function=lambda op: op,
        call_function=visit,
    )
    return [known[id(tensor)][1] for tensor in copy.outputs]


def _nested_inputs(op: Any, args: Any, kwargs: dict[str, Any]) -> list[Any] | None:
    """The tensors fed to a nested model, in its own order, or None if it cannot be entered."""
    if not has_graph(op) or len(args) != 1 or any(v not in (None, False) for v in _plain(kwargs)):
        return None
    given, own = args[0], input_structure(op)
    if isinstance(given, Mapping) and not isinstance(own, Mapping):
        given = [given.get(tensor.name) for tensor in op.inputs]
    elif isinstance(given, Mapping) and set(given) != set(own):
        return None
    elif isinstance(given, Mapping):
        given = type(own)((key, given[key]) for key in own)
    fed = tree.flatten(given)
    if len(fed) != len(op.inputs) or not all(map(_is_symbolic, fed)):
        return None
    for tensor, expected in zip(fed, op.inputs, strict=True):
        rounds = tensor.dtype != expected.dtype and not keras.backend.is_float_dtype(expected.dtype)
        if rounds or len(tensor.shape) != len(expected.shape):
            return None
    return fed


def _plain(kwargs: dict[str, Any]) -> list[Any]:
    """The keyword arguments that could change what a layer computes. A mask only skips rows."""
    return [
        True if _is_symbolic(value) or isinstance(value, Ref) else value
        for key, value in kwargs.items()
        if key != "mask"
    ]


def _lower(op: Any, args: Any, kwargs: Any, specs: list[Any], steps: list[Step]) -> list[Ref]:
    """Append the steps of one call: by the op's rule, or else as opaque."""
    refs = [value for value in tree.flatten((args, kwargs)) if isinstance(value, Ref)]
    builder = Builder(steps, describe(op), [tuple(spec.shape) for spec in specs])
    start = len(steps)
    try:
        rule = find_rule(op)
        if isinstance(op, keras.Layer):
            args = _layer_input(op, args, kwargs)
        elif kwargs:
            args = inspect.signature(op.call).bind(*args, **kwargs).args
        results = tree.flatten(rule(builder, op, *args))
        whole = any(not keras.backend.is_float_dtype(spec.dtype) for spec in specs)
        if whole and any(not isinstance(step, Gather) for step in steps[start:]):
            raise NoRuleError("it computes in whole numbers")
    except NoRuleError as reason:
        del steps[start:]
        results = [builder.add(Opaque, refs, shape, reason=str(reason)) for shape in builder.shapes]
    masked = any(ref.masked for ref in refs) or _may_make_mask(op)
    return [replace(ref, masked=masked) for ref in results]


def _layer_input(layer: keras.Layer, args: Any, kwargs: Any) -> tuple[Any]:
    first, *others = inspect.signature(layer.call).bind(*args, **kwargs).arguments.items()
    options = dict(others)
    options.update(options.pop("kwargs", {}))
    if any(value not in (None, False) for value in _plain(options)):
        raise NoRuleError("it is called with training=True, or with another option")
    if not keras.backend.is_float_dtype(layer.compute_dtype):
        raise NoRuleError("it computes in whole numbers")
    return (first[1],)


def _may_make_mask(op: Any) -> bool:
    return isinstance(op, keras.Layer) and any(
        type(layer) not in LAYER_RULES
        and type(layer).compute_mask is not keras.Layer.compute_mask
        and getattr(layer, "mask_zero", True)
        for layer in nested_layers(op)
    )
