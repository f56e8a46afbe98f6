"""Places the knots of all layers of a model from data."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from typing import Any

import keras
import numpy as np
from keras import ops

from keras_monokan._backend.call_override import override_call
from keras_monokan._backend.models import nested_layers
from keras_monokan._backend.processes import ProcessGroup
from keras_monokan._utils.sampling import read_twice, sample_rows
from keras_monokan.clamp.statistics import claims_that_hold, recompute_limits
from keras_monokan.layer_state import shrink_steps_if_deep
from keras_monokan.layers import MonoKANDense
from keras_monokan.spline.edges import to_numpy
from keras_monokan.target_scaling import target_statistics
from keras_monokan.types import Data, Rows, Tensor

# Computes a layer's outputs from its inputs.
NumpyCall = Callable[[MonoKANDense, np.ndarray], np.ndarray]
MAX_WIDENING_PASSES = 8
# The attribute that sets how much noise a layer adds in training.
NOISE_LEVELS = {
    keras.layers.Dropout: "rate",
    keras.layers.AlphaDropout: "rate",
    keras.layers.GaussianDropout: "rate",
    keras.layers.GaussianNoise: "stddev",
}


def adapt(
    model: keras.Model, data: Data, y: Data | None = None, *, steps: int | None = None
) -> None:
    """Place the knots of every `MonoKANDense` in `model`, from first layer to last.

    A column that comes from the data gets knots at its quantiles. One that comes from another
    `MonoKANDense` gets even knots over its range. The curves stretch with their knots, so adapt
    before training. Frozen layers keep their knots. A layer that is called more than once, as at
    each time step, takes its knots from all calls.

    A `BatchNormalization` that `fit` would train normalizes the rows by their own mean and
    variance, and keeps those as its moving statistics. So `predict` also finds the knots in place.
    `Dropout` and Keras's other noise layers are off.

    At most 65,536 rows are kept in memory, besides the targets of a generator that is also `y`. If
    `adapt` raises an error, the model is unchanged. In distributed training, all processes get the
    knots and statistics of the first process.

    Args:
        model: Any Keras model.
        data: The model's inputs without targets, as arrays or DataFrames, or batches as `fit`
            takes them: a `tf.data.Dataset`, a PyTorch `DataLoader`, a `keras.utils.PyDataset`
            or any iterable. NaNs are skipped.
        y: The targets of a regression, as `fit` takes them. The layer that gives the output then
            takes their mean and scale, so that raw targets train at an ordinary learning rate.
            That layer must be a `MonoKANDense` without an activation. If `data` is a data set of
            (inputs, targets) pairs, pass the same data set as `y`. For several outputs, a dict
            is matched by name and a list by position. An output that the dict leaves out, or
            whose entry is None, is not scaled.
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
    if y is data:
        data, y = read_twice(data)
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
    with _unrolled(model):
        hidden, repeated = _trace_calls(model, layers, first_row)
        with processes.failing_together():
            targets = {} if y is None else target_statistics(model, layers, first_row, y, steps)

    def place(layer: MonoKANDense, x: np.ndarray) -> None:
        with processes.failing_together():
            knots = layer.knots_for(x, hidden.get(id(layer)))
        layer.set_knots(processes.broadcast(knots))
        if id(layer) in targets:
            target = processes.broadcast(targets[id(layer)])
            layer.set_scaling(layer.read_scaling().with_target(*target))

    def place_all() -> None:
        with _unrolled(model), _with_batch_statistics(model, processes) as run:
            _place_until_settled(partial(run, rows), layers, repeated, hidden, place)

    before = [layer.get_weights() for layer in layers]
    try:
        place_all()
    except BaseException:
        for layer, weights in zip(layers, before, strict=True):
            layer.set_weights(weights)
        raise
    # How a slope limit is divided among the layers depends on the target's scale.
    limited = [layer for layer in layers if id(layer) in targets and layer.rules.limited.any()]
    if claims := [claim for layer in limited for claim in claims_that_hold(layer)]:
        recompute_limits(claims, limited[0].name)
        place_all()  # the hidden ranges have changed
    shrink_steps_if_deep(layers)


def _place_until_settled(
    run: Callable[[], object],
    layers: list[MonoKANDense],
    repeated: list[MonoKANDense],
    hidden: dict[int, np.ndarray],
    place: Callable[[MonoKANDense, np.ndarray], None],
) -> None:
    """Run the model, and `place` each layer just before it computes.

    A `repeated` layer is placed after the run, when all its inputs are known. That changes the
    inputs of later layers, so the model runs again, at most once for each such layer. If knots
    still move then, a layer feeds itself, as a recurrent cell does. From then on its knots only
    widen, since they would otherwise swing back and forth.
    """
    calls: dict[int, list[np.ndarray]] = {id(layer): [] for layer in repeated}

    def place_then_evaluate(layer: MonoKANDense, x: np.ndarray) -> np.ndarray:
        if id(layer) in calls:
            calls[id(layer)].append(x.reshape(-1, x.shape[-1]))
            # On the tails beyond misplaced knots, a recurrent state could overflow.
            knots = to_numpy(layer.knots)
            x = np.where(hidden[id(layer)], np.clip(x, knots[:, 0], knots[:, -1]), x)
        elif layer.trainable:
            place(layer, x)
        return _evaluate(layer, x)

    for count in range(len(repeated) + MAX_WIDENING_PASSES):
        with _override_in_numpy(layers, place_then_evaluate):
            run()
        moved = False
        for layer in (layer for layer in repeated if calls[id(layer)]):
            x, before = np.concatenate(calls[id(layer)]), to_numpy(layer.knots)
            place(layer, x)
            shifts = abs(to_numpy(layer.knots) - before).max(axis=1)
            moved |= bool((shifts > 1e-3 * np.ptp(before, axis=1)).any())
            extremes = np.stack([np.nanmin(x, axis=0), np.nanmax(x, axis=0)])
            calls[id(layer)] = [extremes] if count >= len(repeated) else []
        if not moved:
            return


def _evaluate(layer: MonoKANDense, x: np.ndarray) -> np.ndarray:
    edges, flat = layer.edges(), x.reshape(-1, x.shape[-1])
    total = sum((edges.curves(i, column) for i, column in enumerate(flat.T)), edges.bias)
    total = total.reshape(*x.shape[:-1], layer.units)
    if layer.activation is not keras.activations.linear:
        total = to_numpy(layer.activation(ops.convert_to_tensor(total, layer.compute_dtype)))
    return np.clip(total, *layer.bounds)


@contextmanager
def _with_batch_statistics(
    model: keras.Model, processes: ProcessGroup
) -> Iterator[Callable[[Rows], object]]:
    """Yield a function that runs `model` with each `BatchNormalization` in the mode of `fit`.

    Those that train keep the statistics of the last run, unless the block raises. Whatever else
    training mode changes, such as a random seed, is restored.
    """
    nested = nested_layers(model)
    norms = [n for n in nested if isinstance(n, keras.layers.BatchNormalization) and n.trainable]
    # `fit` asks for training mode only if `call` takes the argument.
    if not norms or "training" not in inspect.signature(model.call).parameters:
        yield model
        return
    of_splines = {id(v) for n in nested if isinstance(n, MonoKANDense) for v in n.variables}
    values = {id(v): (v, ops.copy(v)) for v in model.variables if id(v) not in of_splines}

    def run(rows: Rows) -> None:
        try:
            model(rows, training=True)
        finally:
            _check_statistics(norms)

    try:
        with ExitStack() as stack:
            for layer in norms:
                stack.enter_context(_with_attribute(layer, "momentum", 0.0))
            for layer in nested:
                for kind, level in NOISE_LEVELS.items():
                    if isinstance(layer, kind):
                        stack.enter_context(_with_attribute(layer, level, 0.0))
            yield run
        statistics = [v for layer in norms for v in layer.non_trainable_weights]
        values |= {id(v): (v, processes.broadcast(v.numpy())) for v in statistics}
    finally:
        for variable, value in values.values():
            variable.assign(value)


def _check_statistics(norms: list[keras.layers.BatchNormalization]) -> None:
    for layer in norms:
        if layer.built and not np.isfinite(to_numpy(layer.moving_variance)).all():
            raise ValueError(
                f"`data` gives layer {layer.name!r} a variance that is not finite, as it would in "
                "training. A BatchNormalization cannot skip NaNs, so fill them first."
            )


@contextmanager
def _unrolled(model: keras.Model) -> Iterator[None]:
    """Run recurrent cells in a Python loop. Inside JAX's `scan`, their inputs have no values.

    A stateful layer starts from zero, so it takes any number of rows and keeps its own state.
    """
    with ExitStack() as stack:
        for layer in (n for n in nested_layers(model) if isinstance(n, keras.layers.RNN)):
            stack.enter_context(_with_attribute(layer, "stateful", False))
            if any(isinstance(inner, MonoKANDense) for inner in nested_layers(layer)):
                stack.enter_context(_with_attribute(layer, "unroll", True))
        yield


@contextmanager
def _with_attribute(layer: keras.Layer, name: str, value: float) -> Iterator[None]:
    before = getattr(layer, name)
    setattr(layer, name, value)
    try:
        yield
    finally:
        setattr(layer, name, before)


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
    parts: list[Any] = [
        p
        for given in (data, y)
        for p in (given.values() if isinstance(given, Mapping) else [given])
    ]
    shapes = [tuple(part.shape) for part in parts if len(getattr(part, "shape", ()))]
    if y is not None and len({shape[0] for shape in shapes}) > 1:
        raise ValueError(f"`data` and `y` need the same number of rows. Received shapes {shapes}.")


def _trace_calls(
    model: keras.Model, layers: list[MonoKANDense], row: Rows
) -> tuple[dict[int, np.ndarray], list[MonoKANDense]]:
    """Run `row` with random numbers for each layer's outputs, to see how the layers are connected.

    Returns:
        By layer id, the inputs that depend on a layer's outputs in any call. Then the trainable
        layers that are called more than once.
    """
    generator = np.random.default_rng(0)
    runs: list[dict[int, list[np.ndarray]]] = []

    def record(layer: MonoKANDense, x: np.ndarray) -> np.ndarray:
        runs[-1].setdefault(id(layer), []).append(np.nan_to_num(x).reshape(-1, x.shape[-1]))
        return generator.normal(size=(*x.shape[:-1], layer.units))

    with _override_in_numpy(layers, record):
        for _ in range(6):
            runs.append({})
            model(row)
    hidden: dict[int, Any] = {}
    for key in runs[0]:
        # A loop may end sooner in some runs, so compare the calls that all runs made.
        calls = zip(*(run[key] for run in runs if key in run), strict=False)
        hidden[key] = np.concatenate([np.ptp(call, axis=0) for call in calls]).any(axis=0)
    repeated = [x for x in layers if x.trainable and len(runs[0].get(id(x), ())) > 1]
    return hidden, repeated


def _override_in_numpy(
    layers: list[MonoKANDense], numpy_call: NumpyCall
) -> AbstractContextManager[None]:
    """Inside the block, `numpy_call` computes the outputs of each layer."""

    def on_tensors(layer: MonoKANDense, inputs: Tensor) -> Tensor:
        return ops.convert_to_tensor(numpy_call(layer, to_numpy(inputs)), layer.compute_dtype)

    return override_call({id(layer): partial(on_tensors, layer) for layer in layers})
