"""How much each edge matters to a model's outputs on given rows."""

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

MAX_ROWS = 2048


@dataclass(frozen=True)
class Survey:
    """One layer on the rows.

    Attributes:
        inputs: (rows, inputs).
        means: Of each edge, (inputs, units).
        importance: (inputs, units). To first order, the root mean square change in the outputs
            if the edge were replaced by its mean.
    """

    inputs: np.ndarray
    means: np.ndarray
    importance: np.ndarray


def thinned(matrix: np.ndarray, count: int = MAX_ROWS) -> np.ndarray:
    """At most `count` of the rows, chosen alike each time."""
    return matrix[np.sort(np.random.default_rng(0).permutation(len(matrix))[:count])]


def edge_curves(layer: keras.Layer) -> Callable[[int, np.ndarray], np.ndarray]:
    """A function from an input's position and values to its edges, (values, units)."""
    if isinstance(layer, MonoKANDense):
        return layer.edges().curves
    kernel = ops.convert_to_numpy(weight_in_use(layer))
    return lambda index, x: x[:, None] * kernel[index]


def survey(subject: ModelView, matrix: np.ndarray, layers: Sequence[keras.Layer]) -> list[Survey]:
    """Survey `MonoKANDense` or `Dense` layers. A shared layer is seen at its first use."""
    ends = np.cumsum([layer.units for layer in layers]).tolist()

    def run(x: Tensor, shift: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The outputs with `shift` added to the units' totals, and each layer's inputs."""
        seen: dict[int, Tensor] = {}

        def shifted(layer: keras.Layer, end: int, inputs: Tensor) -> Tensor:
            seen.setdefault(id(layer), inputs)
            shape = (-1, *[1] * (len(inputs.shape) - 2), layer.units)
            return _with_shift(layer, inputs, ops.reshape(shift[:, end - layer.units : end], shape))

        pairs = zip(layers, ends, strict=True)
        with override_call({id(layer): partial(shifted, layer, end) for layer, end in pairs}):
            outputs = watched.call(x)
        return outputs, [seen[id(layer)] for layer in layers]

    def measure(x: Tensor) -> list[Tensor]:
        no_shift = ops.zeros((len(matrix), ends[-1]), "float32")
        outputs, inputs = run(x, no_shift)
        # Random signs keep several outputs from cancelling, as a softmax's always would.
        signs = np.random.default_rng(0).choice([-1, 1], (len(matrix), outputs.shape[1]))
        signs = ops.convert_to_tensor(signs.astype("float32"))
        return [gradient_of_sum(lambda shift: run(x, shift)[0] * signs, no_shift), *inputs]

    dense = {id(each): _WatchedDense(each) for each in layers if not isinstance(each, MonoKANDense)}
    watched = subject.with_model(swap_layers(subject.model, dense)) if dense else subject
    pulls, *inputs = CompiledFunction([watched.model], measure)(matrix)
    surveys = []
    for layer, x, pull in zip(layers, inputs, np.split(pulls, ends[:-1], axis=1), strict=True):
        x = x.reshape(-1, x.shape[-1]).astype(float)
        pull, curves = np.repeat(pull, len(x) // len(pull), axis=0), edge_curves(layer)
        means, importance = np.zeros((2, x.shape[1], layer.units))
        for index, column in enumerate(x.T):
            values = curves(index, column)
            means[index] = values.mean(axis=0) * (layer.bias is not None)
            importance[index] = np.sqrt(np.mean(((values - means[index]) * pull) ** 2, axis=0))
        surveys.append(Survey(x, means, importance))
    if not all(np.isfinite(found.importance).all() for found in surveys):
        raise ValueError("The model gives NaN on some rows of `x`. Drop rows with missing values.")
    return surveys


def _with_shift(layer: keras.Layer, inputs: Tensor, shift: Tensor) -> Tensor:
    """A layer's outputs, with `shift` added before its activation."""
    if isinstance(layer, MonoKANDense):
        totals = layer.totals(inputs)
        return layer.activate(totals + ops.cast(shift, totals.dtype))
    totals = ops.matmul(inputs, weight_in_use(layer))
    if layer.bias is not None:
        totals = ops.add(totals, layer.bias)
    return layer.activation(totals + ops.cast(shift, totals.dtype))


class _WatchedDense(keras.Layer):
    """Takes the place of a `Dense` in a copy of the graph, and honours its stand-in."""

    def __init__(self, dense: keras.layers.Dense) -> None:
        super().__init__(name=dense.name, dtype=dense.dtype_policy)
        self.dense = dense
        self.built = True

    def call(self, inputs: Tensor) -> Tensor:
        return (call_override_for(self.dense) or self.dense)(inputs)

    def compute_output_shape(self, input_shape: tuple[int | None, ...]) -> tuple[int | None, ...]:
        return self.dense.compute_output_shape(input_shape)
