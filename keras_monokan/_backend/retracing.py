"""Reaches the layers inside a model: to find them, and to retrace what uses them."""

import gc
from collections.abc import Iterable, Iterator
from weakref import WeakSet

import keras

from keras_monokan._backend.threads import TRACING


class TracedFunction:
    """A function of some layers, other than a model's step, that must hear when they change."""

    def __init__(self, layers: Iterable[keras.Layer]) -> None:
        self.layers = list(layers)
        with TRACING:
            _TRACED.add(self)

    def forget_traces(self) -> None:
        raise NotImplementedError


_TRACED: WeakSet[TracedFunction] = WeakSet()


def nested_layers(layer: keras.Layer) -> list[keras.Layer]:
    """`layer` and every layer inside it, each once."""
    found: dict[int, keras.Layer] = {}
    pending = [layer]
    while pending:
        current = pending.pop()
        if id(current) not in found:
            found[id(current)] = current
            pending.extend(_children(current))
    return list(found.values())


def _children(layer: keras.Layer) -> Iterator[keras.Layer]:
    if isinstance(layer, keras.Model):
        yield from layer.layers
        return
    # Only models list their layers publicly. PyTorch keeps sublayers in `children()`.
    held = [*vars(layer).values(), *getattr(layer, "children", tuple)()]
    while held:
        value = held.pop()
        if isinstance(value, keras.Layer):
            yield value
        elif isinstance(value, list | tuple):
            held.extend(value)
        elif isinstance(value, dict):
            held.extend(value.values())


def retrace_models_using(layers: Iterable[keras.Layer]) -> None:
    """Rebuild the compiled steps of every model that holds one of `layers`.

    A step traced earlier has a layer's old directions baked in, so `predict` would compute
    another function than the one `certify` reads. Keras keeps no link from a layer to its
    models, which leaves the garbage collector's list as the only way to find them all.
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
    """Every model in this process that holds one of `layers`."""
    wanted = {id(layer) for layer in layers}
    with TRACING:
        models = _live_models()
    # A model that is still being made has no graph yet.
    made = [model for model in models if vars(model).get("built")]
    return [model for model in made if wanted & set(map(id, nested_layers(model)))]


def _live_models() -> list[keras.Model]:
    """Each instance refers to its class.

    `gc.get_objects` would also hold the tuples that other threads are still filling, and those
    threads would fail with a `SystemError`.
    """
    classes, pending = set(), [keras.Model]
    while pending:
        kind = pending.pop()
        classes.add(kind)
        pending.extend(type.__subclasses__(kind))
    return [item for item in gc.get_referrers(*classes) if type(item) in classes]
