"""The gradient of a function on any backend. Keras 3.13 has no `ops.grad`."""

from collections.abc import Callable

import keras

from keras_monokan.types import Tensor


def gradient_of_sum(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """The gradient of `sum(function(x))` at `x`. It is zero where `x` has no effect."""
    backend = keras.backend.backend()
    if backend == "jax":
        import jax

        return jax.grad(lambda point: function(point).sum())(x)
    if backend == "tensorflow":
        import tensorflow as tf

        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(x)
            values = function(x)
        return tape.gradient(values, x, unconnected_gradients="zero")
    import torch

    with torch.enable_grad():  # `predict` switches gradients off
        point = x.detach().requires_grad_()
        total = function(point).sum()
    if not total.requires_grad:
        return torch.zeros_like(x)
    return torch.autograd.grad(total, point, materialize_grads=True)[0]
