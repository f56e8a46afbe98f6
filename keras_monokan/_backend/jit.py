"""Compiles pure functions of tensors on the backend in use. Keras has no public API for that.

To run layers or models, which have weights, use `inference.py`.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import keras
from keras import ops, tree

from keras_monokan._backend.threads import TRACING
from keras_monokan.types import Tensor

T = TypeVar("T")
_FEW_OPTIMIZATIONS = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


def jit(function: Callable[..., T]) -> Callable[..., T]:
    """Compile `function` with XLA, at the first call for each shape of its arguments.

    The result takes nested NumPy arrays as well as tensors. On PyTorch it runs eagerly, because
    `torch.compile` would take minutes.
    """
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


def jit_for_shapes(function: Callable[..., T], examples: Sequence[Tensor]) -> Callable[..., T]:
    """Like `jit`, but trace now, for arguments with the shapes and dtypes of `examples`.

    On TensorFlow the function must return one tensor, and it shares its XLA program with all
    functions that have the same graph.
    """
    if keras.backend.backend() == "tensorflow":
        from keras_monokan._backend.xla_programs import shared_program

        return shared_program(function, examples)
    compiled = jit(function)
    compiled(*examples)  # JAX traces at the first call
    return compiled


def jit_for_few_calls(function: Callable[..., T], examples: Sequence[Any]) -> Callable[..., T]:
    """Return a form of `function` that is quickest for a few calls with arguments like `examples`.

    TensorFlow and PyTorch run it eagerly. Eager JAX would compile each op separately, which takes
    far longer than compiling the whole function with few optimizations.
    """
    if keras.backend.backend() != "jax":
        return function
    import jax

    try:
        with TRACING:
            lowered = jax.jit(function).lower(*examples)
    except Exception:  # text inputs, and layers that cannot be traced
        return function
    try:
        return lowered.compile(_FEW_OPTIMIZATIONS)
    except jax.errors.JaxRuntimeError:  # this version of XLA lacks one of the options
        return lowered.compile()


def repeat(count: int, step: Callable[[Tensor, T], T], state: T) -> T:
    """Run `state = step(index, state)` for each index. Under `jit` it compiles to one loop."""
    if keras.backend.backend() != "torch":
        return ops.fori_loop(0, count, step, state)
    for index in range(count):
        state = step(index, state)
    return state
