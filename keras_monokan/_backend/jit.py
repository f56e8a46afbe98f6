"""Compiles a pure function of tensors on the backend in use. Keras has no public way to."""

from collections.abc import Callable
from typing import Any, TypeVar

import keras
from keras import ops, tree

from keras_monokan.types import Tensor

T = TypeVar("T")


def jit(function: Callable[..., T]) -> Callable[..., T]:
    """The result takes arrays too, in any nesting. PyTorch stays eager: it compiles for minutes."""
    backend = keras.backend.backend()
    if backend == "jax":
        import jax

        return jax.jit(function)
    if backend == "tensorflow":
        import tensorflow as tf

        function = tf.function(function, autograph=False, jit_compile=True)

    def run(*arguments: Any) -> T:
        return function(*tree.map_structure(ops.convert_to_tensor, arguments))

    return run


def repeat(count: int, step: Callable[[Tensor, T], T], state: T) -> T:
    """`state = step(index, state)` for each index, as one loop under a compiler."""
    if keras.backend.backend() != "torch":
        return ops.fori_loop(0, count, step, state)
    for index in range(count):
        state = step(index, state)
    return state
