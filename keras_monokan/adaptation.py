"""Places the knots of all layers of a model from data."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial

import keras
import numpy as np
from keras import ops

from keras_monokan._backend.call_override import override_call
from keras_monokan._backend.processes import ProcessGroup
from keras_monokan._backend.retracing import nested_layers, retrace_models_using
from keras_monokan._utils.sampling import sample_rows
from keras_monokan.clamp.statistics import claims_that_hold, recompute_limits
from keras_monokan.layer_state import shrink_steps_if_deep
from keras_monokan.layers import MonoKANDense
from keras_monokan.spline.edges import to_numpy
from keras_monokan.target_scaling import target_statistics
from keras_monokan.types import Data, Rows, Tensor

# Computes a layer's outputs from its inputs.
NumpyCall = Callable[[MonoKANDense, np.ndarray], np.ndarray]


def adapt(
    model: keras.Model, data: Data, y: Data | None = None, *, steps: int | None = None
) -> None:
    """Place the knots of every `MonoKANDense` in `model`, from first layer to last.

    A column that comes from the data gets knots at its quantiles. One that comes from another
    `MonoKANDense` gets even knots over its range. The curves stretch with their knots, so adapt
    before training. Frozen layers keep their knots. A layer that is called more than once takes
    its knots from the first call. At most 65,536 rows are kept in memory. If `adapt` raises an
    error, the model is unchanged. In distributed training, all processes get the knots of the
    first process.

    Args:
        model: Any Keras model.
        data: The model's inputs without targets, as arrays or DataFrames, or batches as `fit`
            takes them: a `tf.data.Dataset`, a PyTorch `DataLoader`, a `keras.utils.PyDataset`
            or any iterable. NaNs are skipped.
        y: The targets of a regression, as `fit` takes them. The layer that gives the output then
            takes their mean and scale, so that raw targets train at an ordinary learning rate.
            That layer must be a `MonoKANDense` without an activation. If `data` is a data set of
            (inputs, targets) pairs, pass the same data set as `y`.
        steps: How many batches to read. It is required for an endless stream.

    Example:
        >>> model = keras.Sequential([keras.Input((1,)), MonoKANDense(1, num_knots=3)])
        >>> adapt(model, np.array([[10.0], [20.0], [90.0]]))
        >>> model.layers[0].edges().knots.tolist()
        [[10.0, 20.0, 90.0]]
    """
    if not isinstance(model, keras.Layer):
        raise TypeError(f"`model` must be a Keras model. Received: {type(model).__name__}.")
    layers = [layer for layer in nested_layers(model) if isinstance(layer, MonoKANDense)]
    if not layers:
        raise ValueError(f"Model {model.name!r} has no MonoKANDense layer to adapt.")
    processes = ProcessGroup(model)
    inputs = getattr(model, "inputs", None) or [None]
    with processes.failing_together():
        rows = sample_rows(data, steps=steps, num_inputs=len(inputs))
        _check_shape(inputs, rows)
        _check_lengths(data, y)
    first_row = keras.tree.map_structure(lambda part: part[:1], rows)
    if not model.built:
        model(first_row)
    layers = [layer for layer in layers if layer.built]
    hidden = _hidden_columns(model, layers, first_row)
    pending = {id(layer) for layer in layers if layer.trainable}
    stale: list[keras.Layer] = []
    with processes.failing_together():
        targets = {} if y is None else target_statistics(model, layers, first_row, y, steps)

    def place_then_evaluate(layer: MonoKANDense, x: np.ndarray) -> np.ndarray:
        if id(layer) in pending:
            pending.remove(id(layer))
            with processes.failing_together():
                knots = layer.knots_for(x, hidden[id(layer)])
            if layer.set_knots(processes.broadcast(knots)):
                stale.append(layer)
            if id(layer) in targets:
                scaling = layer.read_scaling().with_target(*processes.broadcast(targets[id(layer)]))
                if layer.set_scaling(scaling):
                    stale.append(layer)
        edges, flat = layer.edges(), x.reshape(-1, x.shape[-1])
        total = sum((edges.curves(i, column) for i, column in enumerate(flat.T)), edges.bias)
        total = total.reshape(*x.shape[:-1], layer.units)
        if layer.activation is not keras.activations.linear:
            total = to_numpy(layer.activation(ops.convert_to_tensor(total, layer.compute_dtype)))
        return np.clip(total, *layer.bounds)

    before = [layer.get_weights() for layer in layers]
    try:
        with _override_in_numpy(layers, place_then_evaluate):
            model(rows)
    except BaseException:
        for layer, weights in zip(layers, before, strict=True):
            layer.set_weights(weights)
        raise
    # How a slope limit is divided among the layers depends on the target's scale.
    limited = [layer for layer in layers if id(layer) in targets and layer.rules.limited.any()]
    if claims := [claim for layer in limited for claim in claims_that_hold(layer)]:
        stale += recompute_limits(claims, limited[0].name)
        pending.update(id(layer) for layer in layers if layer.trainable)
        with _override_in_numpy(layers, place_then_evaluate):  # the hidden ranges have changed
            model(rows)
    retrace_models_using([*stale, *shrink_steps_if_deep(layers)])


def _check_shape(inputs: list[keras.KerasTensor], rows: Rows) -> None:
    if len(inputs) > 1 or inputs[0] is None or not isinstance(rows, np.ndarray):
        return
    expected = tuple(inputs[0].shape[1:])
    actual = (1,) if rows.ndim == 1 and expected == (1,) else rows.shape[1:]
    sizes = zip(expected, actual, strict=False)
    if len(actual) != len(expected) or any(size not in (None, other) for size, other in sizes):
        raise ValueError(
            f"`data` has rows of shape {rows.shape[1:]}, but the model takes {expected}. "
            "Pass the inputs as `fit` gets them, without targets. A data set must be batched."
        )


def _check_lengths(data: Data, y: Data | None) -> None:
    """Check that arrays have equal lengths. A stream's length is unknown until it is read."""
    shapes = [getattr(part, "shape", None) for part in (data, y)]
    if all(shapes) and shapes[0][0] != shapes[1][0]:  # type: ignore[index]
        raise ValueError(
            f"`data` and `y` need the same number of rows. Received shapes {shapes[0]} and "
            f"{shapes[1]}."
        )


def _hidden_columns(
    model: keras.Model, layers: list[MonoKANDense], row: Rows
) -> dict[int, np.ndarray]:
    """Find the inputs of each layer that depend on an earlier layer's outputs, by layer id."""
    generator = np.random.default_rng(0)
    seen: list[dict[int, np.ndarray]] = []

    def record(layer: MonoKANDense, x: np.ndarray) -> np.ndarray:
        seen[-1].setdefault(id(layer), np.nan_to_num(x).reshape(-1, x.shape[-1]))
        return generator.normal(size=(*x.shape[:-1], layer.units))

    with _override_in_numpy(layers, record):
        for _ in range(6):
            seen.append({})
            model(row)
    return {key: np.ptp([run[key] for run in seen], axis=0).any(axis=0) for key in seen[0]}


def _override_in_numpy(
    layers: list[MonoKANDense], numpy_call: NumpyCall
) -> AbstractContextManager[None]:
    """Inside the block, `numpy_call` computes the outputs of each layer."""

    def on_tensors(layer: MonoKANDense, inputs: Tensor) -> Tensor:
        return ops.convert_to_tensor(numpy_call(layer, to_numpy(inputs)), layer.compute_dtype)

    return override_call({id(layer): partial(on_tensors, layer) for layer in layers})
