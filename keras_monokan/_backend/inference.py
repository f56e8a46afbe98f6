"""Runs a model in inference mode, and leaves its weights, seeds and compiled steps alone.

`predict` would not do. It updates the statistics of a layer that is called with `training=True`,
and on JAX it gives the weights' buffers away, which is not safe in threads.
"""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import keras
import numpy as np
from keras import ops, tree

from keras_monokan._backend.threads import TRACING, quietly
from keras_monokan.types import Rows

# Compiling is most of the wait for a function that runs a few times, so it is kept short.
_HASTY = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


class Inference:
    """A function from a batch to the model's outputs, as a flat list of arrays.

    Seeds and other state go on from call to call, in a copy. On JAX, each new shape compiles.
    """

    def __init__(self, model: keras.Model) -> None:
        self.model = model
        self.gave_dict = False  # whether the model's own outputs were a dict
        self._variables = list(model.variables)
        self._changed: dict[int, Any] = {}
        self._compiled: dict[str, Callable[..., Any]] = {}

    def __call__(self, inputs: Rows) -> list[np.ndarray]:
        with quietly():  # its user has seen the model's own warnings
            values = [self._changed.get(k, v.value) for k, v in enumerate(self._variables)]
            outputs, changed = self._function_for(values, inputs)(values, inputs)
        self._changed.update(changed)
        return [np.asarray(ops.convert_to_numpy(output)) for output in outputs]

    def _forward(self, values: list[Any], inputs: Rows) -> tuple[list[Any], dict[int, Any]]:
        scope = keras.StatelessScope(list(zip(self._variables, values, strict=True)))
        before = [scope.get_current_value(variable) for variable in self._variables]
        with scope, without_gradients():
            outputs = self.model(tree.map_structure(_as_tensor, inputs), training=False)
        self.gave_dict = isinstance(outputs, Mapping)
        after = [scope.get_current_value(variable) for variable in self._variables]
        changed = {k: new for k, new in enumerate(after) if new is not before[k]}
        return tree.flatten(outputs), changed

    def _function_for(self, values: list[Any], inputs: Rows) -> Callable[..., Any]:
        if keras.backend.backend() != "jax":
            return self._forward
        key = str([part.shape for part in tree.flatten(inputs)])
        if key not in self._compiled:
            self._compiled[key] = self._compile(values, inputs)
        return self._compiled[key]

    def _compile(self, values: list[Any], inputs: Rows) -> Callable[..., Any]:
        """Eager JAX compiles each op by itself, which takes far longer than all at once."""
        import jax

        try:
            with TRACING:
                lowered = jax.jit(self._forward).lower(values, inputs)
        except Exception:  # text inputs, and layers that cannot be traced
            return self._forward
        try:
            return lowered.compile(_HASTY)
        except jax.errors.JaxRuntimeError:  # this XLA lacks an option
            return lowered.compile()


def _as_tensor(array: Any) -> Any:
    is_text = isinstance(array, np.ndarray) and array.dtype.kind in "OU"
    if is_text and keras.backend.backend() != "tensorflow":
        return array
    return ops.convert_to_tensor(array, "string" if is_text else array.dtype.name)


def without_gradients() -> AbstractContextManager[object]:
    if keras.backend.backend() != "torch":
        return nullcontext()
    import torch

    return torch.no_grad()
