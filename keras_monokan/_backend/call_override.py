"""Lets a tool temporarily replace a layer's `call`, in the current thread only.

An override reaches layers inside subclassed models, and does not modify any layer.
"""

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

from keras_monokan.types import Tensor

CallOverride = Callable[[Tensor], Tensor]


class _ThreadOverrides(threading.local):
    """The overrides that are active in the current thread, by the `id` of their layer."""

    def __init__(self) -> None:
        self.by_layer: Mapping[int, CallOverride] = {}


_ACTIVE = _ThreadOverrides()


@contextmanager
def override_call(overrides: Mapping[int, CallOverride]) -> Iterator[None]:
    """Inside the block, each layer whose `id` is a key of `overrides` uses that function.

    A `MonoKANDense` passes its inputs to the function, and returns the result. A clamped Keras
    layer passes its stored weight to the function, and computes with the result as its weight.
    """
    previous = _ACTIVE.by_layer
    _ACTIVE.by_layer = overrides
    try:
        yield
    finally:
        _ACTIVE.by_layer = previous


def call_override_for(layer: object) -> CallOverride | None:
    """Return the override that is active for `layer` in this thread, if there is one."""
    return _ACTIVE.by_layer.get(id(layer)) if _ACTIVE.by_layer else None
