"""Finds the layers inside a model, and retraces the compiled functions that use a layer."""

import gc
from collections.abc import Iterable, Iterator
from weakref import WeakSet

import keras

from keras_monokan._backend.threads import TRACING


class TracedFunction:
    """Base class of compiled functions that `retrace_models_using` resets when a layer changes."""

    def __init__(self, layers: Iterable[keras.Layer]) -> None:
        self.layers = list(layers)
        with TRACING:
            _TRACED.add(self)

    def forget_traces(self) -> None:
        raise NotImplementedError


_TRACED: WeakSet[TracedFunction] = WeakSet()


def nested_layers(layer: keras.Layer) -> list[keras.Layer]:
    """Return `layer` and every layer inside it, each once."""
    visited: dict[int, keras.Layer] = {}
    pending = [layer]
    while pending:
        current = pending.pop()
        if id(current) not in visited:
            visited[id(current)] = current
            pending.extend(_children(current))
    return list(visited.values())


def _children(layer: keras.Layer) -> Iterator[keras.Layer]:
    if isinstance(layer, keras.Model):
        yield from layer.layers
        return
    # Only models list their layers publicly. PyTorch keeps sublayers in `children()`.
    pending = [*vars(layer).values(), *getattr(layer, "children", tuple)()]
    while pending:
        value = pending.pop()
        if isinstance(value, keras.Layer):
            yield value
        elif isinstance(value, list | tuple):
            pending.extend(value)
        elif isinstance(value, dict):
            pending.extend(value.values())


def retrace_models_using(layers: Iterable[keras.Layer]) -> None:
    """Rebuild the compiled steps of every model that holds one of `layers`.

    A step that was traced earlier holds a layer's old rules as constants, so `predict` would
    compute a different function from the one that `certify` reads. Keras keeps no reference from a
    layer to its models, so they are found through the garbage collector.
    """
    changed = {id(layer) for layer in layers}
    if not changed:
        return

    def holds_changed(owner: keras.Layer) -> bool:
        return any(id(layer) in changed for layer in nested_layers(owner))

    with TRACING:
        for traced in list(_TRACED):
            if any(map(holds_changed, traced.layers)):
                traced.forget_traces()
        for model in _live_models():
            steps = [s for s in ("train", "test", "predict") if vars(model).get(f"{s}_function")]
            if steps and holds_changed(model):
                for step in steps:
                    getattr(model, f"make_{step}_function")(force=True)


def models_using(layers: Iterable[keras.Layer]) -> list[keras.Model]:
    """Return every built model in this process that holds one of `layers`."""
    wanted = {id(layer) for layer in layers}
    with TRACING:
        models = _live_models()
    # A model that is still under construction has no graph yet.
    built = [model for model in models if vars(model).get("built")]
    return [model for model in built if wanted & set(map(id, nested_layers(model)))]


def _live_models() -> list[keras.Model]:
    """Return every model in this process, by finding the objects that refer to a model class.

    `gc.get_objects` would also hold references to tuples that other threads are still filling, and
    those threads would fail with a `SystemError`.
    """
    classes, pending = set(), [keras.Model]
    while pending:
        model_class = pending.pop()
        classes.add(model_class)
        pending.extend(type.__subclasses__(model_class))
    return [item for item in gc.get_referrers(*classes) if type(item) in classes]
