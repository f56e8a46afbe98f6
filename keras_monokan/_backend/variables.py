"""Reads a variable's value on the host where that costs nothing, and inside a constraint."""

import threading
import weakref
from collections.abc import Sequence

import keras
import numpy as np

from keras_monokan._backend.light_ops import ops
from keras_monokan.types import Tensor


class SettingsVariable(keras.Variable):
    """A variable that selects what a layer computes, and that seldom changes.

    A layer is quicker if its value is a constant. So the package's own compiled functions are
    traced for each value of such a variable.
    """


def is_plain(tensor: Tensor) -> bool:
    """Whether a PyTorch tensor is eager: not traced by a compiler, exporter or transformation."""
    import torch

    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    try:
        tensor.untyped_storage()
    except RuntimeError:  # the wrappers of `torch.func` have no storage
        return False
    return torch.autograd.forward_ad.unpack_dual(tensor).tangent is None


def known_value(tensor: Tensor) -> np.ndarray | None:
    """Return the value of a tensor as an array, or None if it is being traced.

    On PyTorch it is also None for a tensor on a GPU, where reading would make the host wait.
    """
    backend = keras.backend.backend()
    if backend == "jax":
        import jax

        return None if isinstance(tensor, jax.core.Tracer) else np.asarray(tensor)
    if backend == "tensorflow":
        import tensorflow as tf

        if isinstance(tensor, tf.Variable):
            return tensor.numpy() if tf.executing_eagerly() else None
        return None if tf.is_symbolic_tensor(tensor) else np.asarray(tensor)
    import torch

    is_traced = torch.compiler.is_compiling() or torch.jit.is_tracing()
    if is_traced or type(tensor) not in (torch.nn.Parameter, torch.Tensor):
        return None
    try:
        return tensor.detach().numpy()
    except (TypeError, RuntimeError):  # it is on another device, or traced by `torch.func`
        return None


class ForwardValues(threading.local):
    """Gives a constraint the values that some non-trainable variables have in the current step.

    On JAX, Keras passes those values to the forward pass only, and the variables are empty while it
    trains. So the forward pass leaves weak references to them here. They live as long as the step
    is being traced. A `jax.Ref` would work too, but a step that closes over one takes JAX's slow
    dispatch path, which adds most of a millisecond.
    """

    def __init__(self) -> None:
        self._references: list[weakref.ref] = []

    def remember(self, variables: Sequence[keras.Variable]) -> None:
        """Call this in the forward pass."""
        if keras.backend.backend() == "jax":
            self._references = [weakref.ref(variable.value) for variable in variables]

    def recall(self, variables: Sequence[keras.Variable]) -> list[Tensor] | None:
        """Return the values, or None in a step of JAX that has not run the forward pass."""
        if keras.backend.backend() != "jax":
            return [variable.value for variable in variables]
        import jax

        values = [reference() for reference in self._references]
        if values and all(value is not None for value in values):
            try:
                return [ops.copy(value) for value in values]
            except (jax.errors.UnexpectedTracerError, RuntimeError):  # that step is over
                pass
        try:
            return [variable.value for variable in variables]
        except (TypeError, AttributeError):  # Keras has emptied them
            return None
