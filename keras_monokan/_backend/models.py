"""Finds the layers inside a model, and the models that hold a layer."""

from collections.abc import Iterable, Iterator
from weakref import WeakSet

import keras

from keras_monokan._backend.threads import TRACING

# Only the clamps of Keras's own layers rely on this. `_compat/keras_layer_clamps.py` says why.
_KNOWN_MODELS: WeakSet[keras.Model] = WeakSet()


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
    pending, seen = [*vars(layer).values(), *getattr(layer, "children", tuple)()], set()
    while pending:
        value = pending.pop()
        if isinstance(value, keras.Layer):
            yield value
        elif isinstance(value, list | tuple | dict) and id(value) not in seen:
            seen.add(id(value))
            pending.extend(value.values() if isinstance(value, dict) else value)


def remember_model(model: keras.Model) -> None:
    """Keep a weak reference to `model`."""
    with TRACING:
        _KNOWN_MODELS.add(model)


def known_models_holding(
    layers: Iterable[keras.Layer], compiled: bool = False
) -> list[keras.Model]:
    """Return the remembered models that hold one of `layers`, or only those with compiled steps."""
    wanted = {id(layer) for layer in layers}
    with TRACING:
        models = list(_KNOWN_MODELS) if wanted else []
    # A model that is still under construction has no graph yet.
    models = [m for m in models if vars(m).get("built") and (_steps(m) or not compiled)]
    return [model for model in models if not wanted.isdisjoint(map(id, nested_layers(model)))]


def retrace_models_holding(layers: Iterable[keras.Layer]) -> None:
    """Rebuild Keras's compiled steps, which have the layers' old clamps as constants."""
    with TRACING:
        for model in known_models_holding(layers, compiled=True):
            for step in _steps(model):
                getattr(model, f"make_{step}_function")(force=True)


def _steps(model: keras.Model) -> list[str]:
    return [step for step in ("train", "test", "predict") if vars(model).get(f"{step}_function")]
