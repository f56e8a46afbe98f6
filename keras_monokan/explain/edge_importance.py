"""Measures how much each edge of a layer affects the model's outputs on given rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import keras
import numpy as np
from keras import ops

from keras_monokan._backend.call_override import call_override_for, override_call
from keras_monokan._backend.gradients import gradient_of_sum
from keras_monokan._backend.inference import CompiledFunction
from keras_monokan.clamped_layers import weight_in_use
from keras_monokan.explain.model_copy import swap_layers
from keras_monokan.explain.model_view import ModelView
from keras_monokan.layers import MonoKANDense
from keras_monokan.types import Tensor


@dataclass(frozen=True)
class EdgeStatistics:
    """The inputs and edges of one layer, measured on some rows.

    Attributes:
        inputs: The layer's inputs, (rows, inputs).
        means: Each edge's mean, (inputs, units). It is 0 if the layer has no bias to absorb it.
        importance: The root mean square change in the model's outputs if the edge were replaced
            by its mean, to first order, (inputs, units).
    """

    inputs: np.ndarray
    means: np.ndarray
    importance: np.ndarray


def edge_curves(layer: keras.Layer) -> Callable[[int, np.ndarray], np.ndarray]:
    """A function that evaluates the edges from one input: (position, values) -> (values, units)."""
    if isinstance(layer, MonoKANDense):
        return layer.edges().curves
    kernel = ops.convert_to_numpy(weight_in_use(layer))
    return lambda index, x: x[:, None] * kernel[index]


def edge_statistics(
    view: ModelView, matrix: np.ndarray, layers: Sequence[keras.Layer]
) -> list[EdgeStatistics]:
    """Measure `MonoKANDense` or `Dense` layers. A reused layer reports its first call's inputs."""
    ends = np.cumsum([layer.units for layer in layers]).tolist()

    def run(x: Tensor, shift: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The outputs with `shift` added to the units' totals, and each layer's inputs."""
        layer_inputs: dict[int, Tensor] = {}

        def shifted(layer: keras.Layer, end: int, inputs: Tensor) -> Tensor:
            layer_inputs.setdefault(id(layer), inputs)
            shape = (-1, *[1] * (len(inputs.shape) - 2), layer.units)
            return _with_shift(layer, inputs, ops.reshape(shift[:, end - layer.units : end], shape))

        pairs = zip(layers, ends, strict=True)
        with override_call({id(layer): partial(shifted, layer, end) for layer, end in pairs}):
            outputs = instrumented.call(x)
        return outputs, [layer_inputs[id(layer)] for layer in layers]

    def measure(x: Tensor) -> list[Tensor]:
        no_shift = ops.zeros((len(matrix), ends[-1]), "float32")
        outputs, inputs = run(x, no_shift)
        # Random signs keep several outputs from cancelling, as a softmax's always would.
        signs = np.random.default_rng(0).choice([-1, 1], (len(matrix), outputs.shape[1]))
        signs = ops.convert_to_tensor(signs.astype("float32"))
        return [gradient_of_sum(lambda shift: run(x, shift)[0] * signs, no_shift), *inputs]

    dense = {
        id(each): _OverridableDense(each) for each in layers if not isinstance(each, MonoKANDense)
    }
    instrumented = (
        view.with_model(swap_layers(view.model, dense, temporary=True)) if dense else view
    )
    gradients, *inputs = CompiledFunction([instrumented.model], measure)(matrix)
    statistics = []
    for layer, x, gradient in zip(
        layers, inputs, np.split(gradients, ends[:-1], axis=1), strict=True
    ):
        x = x.reshape(-1, x.shape[-1]).astype(float)
        gradient, curves = np.repeat(gradient, len(x) // len(gradient), axis=0), edge_curves(layer)
        means, importance = np.zeros((2, x.shape[1], layer.units))
        for index, column in enumerate(x.T):
            values = curves(index, column)
            means[index] = values.mean(axis=0) * (layer.bias is not None)
            importance[index] = np.sqrt(np.mean(((values - means[index]) * gradient) ** 2, axis=0))
        statistics.append(EdgeStatistics(x, means, importance))
    if not all(np.isfinite(measured.importance).all() for measured in statistics):
        raise ValueError("The model gives NaN on some rows of `x`. Drop rows with missing values.")
    return statistics


def _with_shift(layer: keras.Layer, inputs: Tensor, shift: Tensor) -> Tensor:
    """A layer's outputs, with `shift` added before its activation."""
    if isinstance(layer, MonoKANDense):
        totals = layer.totals(inputs)
        return layer.activate(totals + ops.cast(shift, totals.dtype))
    totals = ops.matmul(inputs, weight_in_use(layer))
    if layer.bias is not None:
        totals = ops.add(totals, layer.bias)
    return layer.activation(totals + ops.cast(shift, totals.dtype))


class _OverridableDense(keras.Layer):
    """Wraps a `Dense` in a copy of the graph, so that `override_call` applies to it."""

    def __init__(self, dense: keras.layers.Dense) -> None:
        super().__init__(name=dense.name, dtype=dense.dtype_policy)
        self.dense = dense
        self.built = True

    def call(self, inputs: Tensor) -> Tensor:
        return (call_override_for(self.dense) or self.dense)(inputs)

    def compute_output_shape(self, input_shape: tuple[int | None, ...]) -> tuple[int | None, ...]:
        return self.dense.compute_output_shape(input_shape)
