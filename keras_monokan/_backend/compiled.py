"""Compiled inference that any number of threads can share.

`predict_on_batch` would not do: on JAX it takes the weights out of the model while it runs.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

import keras
import numpy as np
from keras import ops, tree

from keras_monokan._backend.inference import without_gradients
from keras_monokan._backend.retracing import Traced, nested_layers
from keras_monokan._backend.threads import TRACING
from keras_monokan.types import Tensor

Function = Callable[..., Tensor]


class Compiled(Traced):
    """A function of a float32 batch and of the present weights of `layers`. It changes no state.

    Each new shape of batch is traced once. The function may give a list of tensors.
    """

    def __init__(
        self, layers: Iterable[keras.Layer], function: Function, fused: bool = False
    ) -> None:
        self.function, self.fused = function, fused
        self._by_shape: dict[tuple[int, ...], Function] = {}
        super().__init__(layers)

    @classmethod
    def chain(cls, layers: Sequence[keras.Layer]) -> "Compiled":
        """For this package's own layers, which are several times as fast under XLA."""
        return cls(layers, partial(in_turn, layers), fused=True)

    def __call__(self, batch: np.ndarray) -> np.ndarray:
        batch = np.asarray(batch, "float32")
        run = self._by_shape.get(batch.shape)
        if run is None:
            with TRACING:
                run = self._by_shape.get(batch.shape) or self._trace(batch)
                self._by_shape[batch.shape] = run
        return tree.map_structure(ops.convert_to_numpy, run(batch))

    def forget_traces(self) -> None:
        self._by_shape = {}

    def _trace(self, batch: np.ndarray) -> Function:
        backend = keras.backend.backend()
        if backend == "jax":
            return _with_weights_as_arguments(self.function, self.layers, batch, _jax_program)
        if backend == "tensorflow" and self.fused:
            from keras_monokan._backend.xla_programs import shared_program

            return _with_weights_as_arguments(self.function, self.layers, batch, shared_program)
        if backend == "tensorflow":
            return _tensorflow_graph(self.function, self.layers, batch)
        return partial(_stateless, self.function)


def in_turn(layers: Sequence[keras.Layer], x: Tensor) -> Tensor:
    """What a `Sequential` of `layers` gives. Building one would leave a node on each layer."""
    for layer in layers:
        x = layer(x)
    return x


def _stateless(function: Function, batch: Tensor) -> Tensor:
    with keras.StatelessScope(), without_gradients():
        return function(ops.convert_to_tensor(batch))


def _with_weights_as_arguments(
    function: Function,
    layers: list[keras.Layer],
    batch: np.ndarray,
    compile_for: Callable[[Function, list[Tensor]], Function],
) -> Function:
    variables = [variable for layer in layers for variable in layer.variables]

    def forward(*tensors: Tensor) -> Tensor:
        with keras.StatelessScope(list(zip(variables, tensors[:-1], strict=True))):
            return function(tensors[-1])

    def arguments(x: np.ndarray) -> list[Tensor]:
        return [*(variable.value for variable in variables), x]

    compiled = compile_for(forward, arguments(batch))
    return lambda x: compiled(*arguments(x))


def _jax_program(function: Function, examples: list[Tensor]) -> Function:
    import jax

    compiled = jax.jit(function)
    compiled(*examples)  # JAX traces at the first call
    return compiled


def _tensorflow_graph(function: Function, layers: list[keras.Layer], batch: np.ndarray) -> Function:
    """XLA is used where Keras would use it."""
    import tensorflow as tf

    inner = (layer for owner in layers for layer in nested_layers(owner))
    xla = keras.Model().jit_compile and all(layer.supports_jit for layer in inner)
    graph = tf.function(partial(_stateless, function), autograph=False, jit_compile=xla)
    concrete = graph.get_concrete_function(tf.TensorSpec(batch.shape, tf.float32))
    return lambda x: concrete(tf.constant(x))
