"""Lets a tool compute a layer's output in its place, in one thread and for a while.

That reaches layers inside subclassed models, and changes no layer. Other threads see nothing.
"""

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

from keras_monokan.types import Tensor

CallOverride = Callable[[Tensor], Tensor]


class _StandIns(threading.local):
    def __init__(self) -> None:
        self.by_layer: Mapping[int, CallOverride] = {}


_ACTIVE = _StandIns()


@contextmanager
def override_call(stand_ins: Mapping[int, CallOverride]) -> Iterator[None]:
    """Within the block, a `MonoKANDense` whose `id` is a key gives that function's result.

    A clamped Keras layer passes its stored weight to the function, and computes with the result.
    """
    before = _ACTIVE.by_layer
    _ACTIVE.by_layer = stand_ins
    try:
        yield
    finally:
        _ACTIVE.by_layer = before


def call_override_for(layer: object) -> CallOverride | None:
    return _ACTIVE.by_layer.get(id(layer)) if _ACTIVE.by_layer else None
