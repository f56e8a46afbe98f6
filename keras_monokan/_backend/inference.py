"""Runs layers and models without changing their weights, seeds or compiled steps.

Keras's `predict` cannot be used for that. It updates the statistics of a layer that is called with
`training=True`, and on JAX it takes the weights out of the model while it runs, which is not
thread-safe.

`CompiledFunction` suits many calls on a float32 batch, as in predictions and explanations.
`ModelRunner` suits a few calls on any inputs, as in the checks of a proof or an export.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any

import keras
import numpy as np
from keras import ops, tree

from keras_monokan._backend.jit import jit_for_few_calls, jit_for_shapes
from keras_monokan._backend.models import nested_layers
from keras_monokan._backend.threads import TRACING, suppress_warnings
from keras_monokan._backend.variables import SettingsVariable
from keras_monokan.types import Rows, Tensor

TensorFunction = Callable[..., Tensor]


class CompiledFunction:
    """A compiled, thread-safe function of a float32 batch and the current weights of some layers.

    It is traced once for each shape of batch, and again when a `SettingsVariable` changes.

    Args:
        layers: The layers or models whose weights `function` reads.
        function: Maps a batch to a tensor, or to a list of tensors.
        force_xla: Whether TensorFlow uses XLA even where Keras would not. `function` must then
            return one tensor.
    """

    def __init__(
        self, layers: Iterable[keras.Layer], function: TensorFunction, force_xla: bool = False
    ) -> None:
        self.function, self.force_xla = function, force_xla
        self.layers = list(layers)
        self._settings = _split_variables(self.layers)[1]
        self._traces: tuple[list[bytes], dict[tuple[int, ...], TensorFunction]] = [], {}

    @classmethod
    def chain(cls, layers: Sequence[keras.Layer]) -> "CompiledFunction":
        """Compile a sequence of this package's layers, which XLA makes several times as fast."""
        return cls(layers, partial(apply_layers, layers), force_xla=True)

    def __call__(self, batch: np.ndarray) -> np.ndarray:
        batch = np.asarray(batch, "float32")
        settings, by_shape = self._traces
        if settings != (now := [variable.numpy().tobytes() for variable in self._settings]):
            self._traces = _, by_shape = now, {}
        run = by_shape.get(batch.shape)
        if run is None:
            with TRACING:
                run = by_shape[batch.shape] = by_shape.get(batch.shape) or self._trace(batch)
        return tree.map_structure(ops.convert_to_numpy, run(batch))

    def _trace(self, batch: np.ndarray) -> TensorFunction:
        backend = keras.backend.backend()
        if backend == "jax" or (backend == "tensorflow" and self.force_xla):
            return _with_weights_as_arguments(self.function, self.layers, batch)
        if backend == "tensorflow":
            return _tensorflow_graph(self.function, self.layers, batch)
        return partial(_call_stateless, self.function)


class ModelRunner:
    """Calls a model in inference mode, and returns its outputs as a flat list of arrays.

    State that a call changes, such as a seed, carries over to the next call in a copy.

    Attributes:
        returned_dict: Whether the model's outputs were a dict before they were flattened.
    """

    def __init__(self, model: keras.Model) -> None:
        self.model = model
        self.returned_dict = False
        self._variables = _split_variables([model])[0]
        self._updates: dict[int, Tensor] = {}  # new values, by position in `_variables`
        self._by_shapes: dict[str, Callable[..., Any]] = {}

    def __call__(self, inputs: Rows) -> list[np.ndarray]:
        shapes = str([np.shape(part) for part in tree.flatten(inputs)])
        with suppress_warnings():  # the user has already seen the model's warnings
            values = [self._updates.get(k, v.value) for k, v in enumerate(self._variables)]
            if shapes not in self._by_shapes:
                self._by_shapes[shapes] = jit_for_few_calls(self._forward, (values, inputs))
            outputs, updates = self._by_shapes[shapes](values, inputs)
        self._updates.update(updates)
        return [np.asarray(ops.convert_to_numpy(output)) for output in outputs]

    def _forward(
        self, values: list[Tensor], inputs: Rows
    ) -> tuple[list[Tensor], dict[int, Tensor]]:
        """Return the flat outputs, and the new value of each variable that the call assigned."""
        with _stateless_scope(self._variables, values) as scope:
            before = [scope.get_current_value(variable) for variable in self._variables]
            outputs = self.model(tree.map_structure(_as_tensor, inputs), training=False)
        self.returned_dict = isinstance(outputs, Mapping)
        after = [scope.get_current_value(variable) for variable in self._variables]
        updates = {k: new for k, new in enumerate(after) if new is not before[k]}
        return tree.flatten(outputs), updates


def _split_variables(layers: Sequence[keras.Layer]) -> tuple[list[Any], list[SettingsVariable]]:
    """Return the variables that a compiled function takes as arguments, and its constants."""
    variables = [variable for layer in layers for variable in layer.variables]
    settings = [variable for variable in variables if isinstance(variable, SettingsVariable)]
    return [v for v in variables if not isinstance(v, SettingsVariable)], settings


def _copies(variables: Sequence[keras.Variable]) -> list[Tensor]:
    return [ops.array(variable.numpy()) for variable in variables]


def apply_layers(layers: Sequence[keras.Layer], x: Tensor) -> Tensor:
    """Call `layers` in order. Building a `Sequential` would add a graph node to each layer."""
    for layer in layers:
        x = layer(x)
    return x


@contextmanager
def _stateless_scope(
    variables: Sequence[keras.Variable], values: Sequence[Tensor]
) -> Iterator[keras.StatelessScope]:
    """Inside the block, `variables` read as `values`, and assignments stay in the scope."""
    with keras.StatelessScope(list(zip(variables, values, strict=True))) as scope, _no_grad():
        yield scope


def _no_grad() -> AbstractContextManager[object]:
    if keras.backend.backend() != "torch":
        return nullcontext()
    import torch

    return torch.no_grad()


def _call_stateless(function: TensorFunction, batch: Tensor) -> Tensor:
    with _stateless_scope([], []):
        return function(ops.convert_to_tensor(batch))


def _with_weights_as_arguments(
    function: TensorFunction, layers: list[keras.Layer], batch: np.ndarray
) -> TensorFunction:
    """Compile `function` so that each call passes in the layers' current weights."""
    variables, settings = _split_variables(layers)
    constants = _copies(settings)

    def forward(*tensors: Tensor) -> Tensor:
        with _stateless_scope([*variables, *settings], [*tensors[:-1], *constants]):
            return function(tensors[-1])

    def arguments(x: np.ndarray) -> list[Tensor]:
        return [*(variable.value for variable in variables), x]

    compiled = jit_for_shapes(forward, arguments(batch))
    return lambda x: compiled(*arguments(x))


def _tensorflow_graph(
    function: TensorFunction, layers: list[keras.Layer], batch: np.ndarray
) -> TensorFunction:
    """Trace `function` as a TensorFlow graph, with XLA only where Keras would use it."""
    import tensorflow as tf

    inner = (layer for owner in layers for layer in nested_layers(owner))
    xla = keras.Model().jit_compile and all(layer.supports_jit for layer in inner)
    graph = tf.function(partial(_call_stateless, function), autograph=False, jit_compile=xla)
    concrete = graph.get_concrete_function(tf.TensorSpec(batch.shape, tf.float32))
    return lambda x: concrete(tf.constant(x))


def _as_tensor(array: Any) -> Any:
    """Convert an array to a tensor. Text stays an array, unless the backend is TensorFlow."""
    is_text = isinstance(array, np.ndarray) and array.dtype.kind in "OU"
    if is_text and keras.backend.backend() != "tensorflow":
        return array
    return ops.convert_to_tensor(array, "string" if is_text else array.dtype.name)
