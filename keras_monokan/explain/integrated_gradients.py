"""Integrated gradients of any model, with the path refined wherever it changes quickly."""

from collections.abc import Callable
from functools import partial

import numpy as np
from keras import ops

from keras_monokan._backend.batches import predict_in_batches
from keras_monokan._backend.gradients import gradient_of_sum
from keras_monokan._backend.inference import CompiledFunction, apply_layers
from keras_monokan.explain.id_columns import WholeColumn
from keras_monokan.explain.model_view import ModelView
from keras_monokan.types import Tensor

FIRST_SEGMENTS, MAX_HALVINGS = 8, 16
TOLERANCE = 2e-5  # on one segment's error, against the row's summed contributions

# From the two ends of each path, (rows, inputs), to each input's share of the change.
Splitter = Callable[[np.ndarray, np.ndarray], np.ndarray]


def by_gradients(subject: ModelView, output: int) -> Splitter:
    """The inputs are the model's own, or for a table the encoder's parts."""
    layers, table = [subject.model], subject.table
    forward: Callable[[Tensor], Tensor] = subject.call
    if table is not None:
        # Without its offset, a large target keeps the digits that the path is refined by.
        head = table.link.centred() if table.link.activation == "linear" else table.link
        layers = [*table.layers, head]
        forward = partial(apply_layers, layers)

    def value_and_gradient(points: Tensor) -> Tensor:
        slopes = gradient_of_sum(lambda z: forward(z)[:, output], points)
        return ops.concatenate([forward(points)[:, output, None], slopes], axis=1)

    compiled = CompiledFunction(layers, value_and_gradient)
    integrate = partial(_integrate, partial(predict_in_batches, compiled))
    whole = [k for k, column in enumerate(subject.columns) if isinstance(column, WholeColumn)]
    if not whole:
        return integrate
    return partial(_with_jumps, lambda rows: subject.predict(rows)[:, output], integrate, whole)


def _with_jumps(
    predict: Callable[[np.ndarray], np.ndarray],
    integrate: Splitter,
    whole: list[int],
    start: np.ndarray,
    end: np.ndarray,
) -> np.ndarray:
    """Nothing lies between two ids or whole numbers, so each jumps, and gets the change it makes.

    The result is the mean of two paths. On one they jump in turn before the floats move. On the
    other they jump afterwards, in the opposite order. So two inputs share their interaction evenly.
    """
    total = np.zeros(start.shape)
    for first, last, sign in ((start, end, 0.5), (end, start, -0.5)):
        point, before = first.astype(float), predict(first)
        for index in whole:
            moves = point[:, index] != last[:, index]
            if moves.any():
                point[:, index] = last[:, index]
                after = predict(point)
                total[:, index] += sign * (after - before) * moves
                before = after
        if (point != last).any():
            total += sign * integrate(point, last)
    return total


def _integrate(
    probe: Callable[[np.ndarray], np.ndarray], start: np.ndarray, end: np.ndarray
) -> np.ndarray:
    """Simpson's rule on segments of each row's path. Its weights are positive, so signs keep."""
    step = end - start
    total = np.zeros(start.shape)
    row = np.repeat(np.arange(len(start)), FIRST_SEGMENTS)
    width = 1 / FIRST_SEGMENTS
    left = np.tile(np.arange(FIRST_SEGMENTS) * width, len(start))
    size = None
    for halving in range(MAX_HALVINGS + 1):
        at = left + width * np.array([0, 0.5, 1])[:, None]
        points = (start[row] + at[:, :, None] * step[row]).astype("float32")
        probed = probe(points.reshape(-1, start.shape[1])).reshape(3, len(row), -1).astype(float)
        values, slopes = probed[:, :, 0], probed[:, :, 1:]
        parts = (slopes[0] + 4 * slopes[1] + slopes[2]) * step[row] * (width / 6)
        if size is None:
            size = np.bincount(row, abs(parts).sum(axis=1))
        error = abs(parts.sum(axis=1) - (values[2] - values[0]))
        # Rounding in the output, and in the points themselves, is no reason to go on.
        noise = 1e-6 * (abs(values).max(axis=0) + abs(slopes[1] * points[1]).sum(axis=1))
        rough = (error > TOLERANCE * size[row] + noise) & (halving < MAX_HALVINGS)
        rough &= np.bincount(row, rough)[row] <= 128
        np.add.at(total, row[~rough], parts[~rough])
        if not rough.any():
            break
        width /= 2
        row, left = np.tile(row[rough], 2), np.concatenate([left[rough], left[rough] + width])
    return total
