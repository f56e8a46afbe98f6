"""Traces a Keras model into a graph of steps, and names its inputs and outputs."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import keras
import numpy as np
from keras import tree

from keras_monokan import types
from keras_monokan._backend.forking import require_usable_backend
from keras_monokan.proof.keras_calls import describe, has_graph, input_structure, why_no_graph
from keras_monokan.proof.layers_to_steps import Lowering
from keras_monokan.proof.overridden_methods import changed_prediction, library_class
from keras_monokan.proof.padding import input_padding
from keras_monokan.proof.step_builder import Builder, Ref, dtype_if_discrete, row_shape
from keras_monokan.proof.steps import MAX_SIDE_BRANCH_ENTRIES, Source, Step
from keras_monokan.proof.table_interfaces import ClaimHolder, NamedInputs
from keras_monokan.shapes.arguments import Features, hint


@dataclass(frozen=True)
class Graph:
    """A model as a list of steps in topological order. The sources come first.

    Attributes:
        outputs: The step of each output that a claim covers, by name.
        positions: The positions of those outputs among all the model's outputs.
        features: The names of the input features.
        structure: The model's inputs, nested as it takes them.
        other_outputs: The steps of the outputs that the claim leaves out.
    """

    steps: list[Step]
    outputs: dict[str, int]
    positions: list[int]
    features: Features
    structure: Any
    other_outputs: tuple[int, ...] = ()

    @property
    def special_values(self) -> dict[int, list[float]]:
        """For each feature, the values that no claim covers, such as a code for "unknown"."""
        values: dict[int, list[float]] = {}
        for source in self.sources:
            for entry, value in source.special_values:
                values.setdefault(source.first + entry, []).append(value)
        return values

    @property
    def sources(self) -> list[Source]:
        return [step for step in self.steps if isinstance(step, Source)]


def is_wrapper(model: object) -> bool:
    """Whether this is one of Keras's scikit-learn wrappers. A subclass may predict anything."""
    wrappers = keras.wrappers
    classes = (wrappers.SKLearnRegressor, wrappers.SKLearnClassifier, wrappers.SKLearnTransformer)
    return type(model) in classes


def keras_model(model: types.Model) -> keras.Model:
    """The model itself, or the one inside a fitted estimator."""
    require_usable_backend()
    if isinstance(model, keras.Model):
        return model
    inner = getattr(model, "model_", None)
    if isinstance(inner, keras.Model) and (is_wrapper(model) or isinstance(model, ClaimHolder)):
        base = library_class(model, "keras" if is_wrapper(model) else "keras_monokan")
        if name := changed_prediction(model, base):
            raise TypeError(
                f"This {type(model).__name__} has its own `{name}`, which may change what its "
                f"Keras model predicts. Use a plain {base.__name__}, or pass `model_` for that "
                "model alone."
            )
        return inner
    advice = "Fit an estimator first, and put a lone layer into keras.Sequential."
    if isinstance(inner, keras.Model):
        advice = "It may change what its Keras model predicts. Pass `model_` for that model alone."
    raise TypeError(
        "`model` must be a Keras model, or a fitted estimator from this package or from "
        f"keras.wrappers. Received: {type(model).__name__}. {advice}"
    )


def trace(
    model: keras.Model, outputs: types.Outputs = None, selected: np.ndarray | None = None
) -> Graph:
    """Break `model` down into steps.

    Args:
        model: A built model.
        outputs: The names or positions of the outputs to keep. None keeps all.
        selected: For each feature, whether a claim is about it. Steps that no selected feature
            reaches are side branches. If none is selected, all features count as selected,
            except those of large inputs.
    """
    structure = input_structure(model)
    specs = tree.flatten(structure)
    steps: list[Step] = list(_sources(specs, selected))
    refs = [
        Ref(i, tuple(spec.shape), dtype_if_discrete(spec.dtype), padding=input_padding(spec))
        for i, spec in enumerate(specs)
    ]
    with np.errstate(all="ignore"):
        results = _append_steps(model, structure, refs, steps)
    names = _output_names(model, len(results))
    chosen = {name: ref.step for name, ref in zip(names, results, strict=True)}
    if outputs is not None:
        chosen = {name: chosen[name] for name in _find_outputs(outputs, names)}
    positions = [names.index(name) for name in chosen]
    others = tuple(ref.step for i, ref in enumerate(results) if i not in positions)
    return Graph(steps, chosen, positions, input_features(model), structure, others)


def _find_outputs(outputs: types.Outputs, names: list[str]) -> list[str]:
    """The names of the outputs that `outputs` selects by name or by position."""
    keys = list(outputs) if isinstance(outputs, list | tuple) and outputs else [outputs]
    selected = []
    for key in keys:
        name = names[int(key)] if isinstance(key, Integral) and key in range(len(names)) else key
        if not isinstance(name, str) or name not in names:
            raise ValueError(f"`outputs` names {name!r}, which is no output. {hint(name, names)}")
        selected.append(name)
    return selected


def _sources(specs: list[keras.KerasTensor], selected: np.ndarray | None = None) -> list[Source]:
    """One step for each model input. `selected` is as in `trace`."""
    sources, first = [], 0
    for spec in specs:
        name, shape = f"input {spec.name!r}", row_shape(spec.shape)
        is_selected = np.full(shape[-1:] or 1, np.prod(shape) <= MAX_SIDE_BRANCH_ENTRIES)
        if selected is not None and selected.any():
            is_selected = selected[first : first + len(is_selected)]
        fields = {
            "first": first,
            "spec": spec,
            "selected": is_selected,
            "on_claimed_path": bool(is_selected.any()),
        }
        sources.append(Source(name=name, inputs=(), shape=shape, **fields))
        first += len(is_selected)
    return sources


def _append_steps(
    model: keras.Model, structure: Any, refs: list[Ref], steps: list[Step]
) -> list[Ref]:
    """Append the model's steps. A model without a readable graph becomes opaque as a whole."""
    reason = why_no_graph(model)
    if reason is None:
        try:
            return Lowering(steps).whole_model(model, refs)
        except Exception as error:  # a layer's own shape inference may raise anything
            del steps[len(refs) :]
            reason = f"Keras could not replay its graph ({type(error).__name__}: {error})"
    try:
        shapes = [tuple(spec.shape) for spec in tree.flatten(model.compute_output_spec(structure))]
    except Exception:  # nothing is proved of these outputs, so any shape will do
        shapes = [(None, 1)]
    builder = Builder(steps, describe(model), shapes)
    return [builder.opaque(refs, reason, shape, never_nan=False) for shape in shapes]


def _output_names(model: keras.Model, count: int) -> list[str]:
    names = [str(name) for name in getattr(model, "output_names", None) or []]
    structure = None if isinstance(model, keras.Sequential) else getattr(model, "output", None)
    if isinstance(structure, Mapping):
        names = ["/".join(map(str, path)) for path, _ in tree.flatten_with_path(structure)]
    return names if len(set(names)) == count else [f"output_{i}" for i in range(count)]


def table_layer(model: keras.Model) -> NamedInputs | None:
    """The model's first layer, if that knows a table's columns."""
    layers = [layer for layer in model.layers if not isinstance(layer, keras.layers.InputLayer)]
    if layers and has_graph(model) and isinstance(layers[0], NamedInputs):
        return layers[0]
    return None


def input_features(model: keras.Model) -> Features:
    """The names of the model's features, and the features that each named input holds."""
    structure = input_structure(model)
    sources = _sources(tree.flatten(structure))
    if len(sources) == 1 and not isinstance(structure, Mapping):
        (source,) = sources
        first = table_layer(model)
        names = None if first is None else first.input_names()
        keys = tuple(names) if names and len(names) == source.width else tuple(range(source.width))
        return Features(keys, {} if names else {source.spec.name: range(source.width)})
    all_keys: list[Hashable] = []
    groups = {}
    for source, (path, spec) in zip(sources, tree.flatten_with_path(structure), strict=True):
        name = "/".join(map(str, path)) if isinstance(path[0], str) else spec.name
        groups[name] = range(source.first, source.first + source.width)
        all_keys += [name] if source.width == 1 else [f"{name}[{i}]" for i in range(source.width)]
    return Features(tuple(all_keys), groups)
