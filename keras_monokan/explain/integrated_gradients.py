"""Integrated gradients of any model, by adaptive Simpson quadrature along each path."""

from collections.abc import Callable
from functools import partial

import numpy as np
from keras import ops

from keras_monokan._backend.batches import predict_in_batches
from keras_monokan._backend.gradients import gradient_of_sum
from keras_monokan._backend.inference import CompiledFunction, apply_layers
from keras_monokan.explain.id_columns import IntegerColumn
from keras_monokan.explain.model_view import ModelView
from keras_monokan.types import Tensor

FIRST_SEGMENTS, MAX_HALVINGS = 8, 16
TOLERANCE = 2e-5  # for one segment's error, relative to the row's absolute contributions

# Takes the start and end of each path, both (rows, inputs). Returns each input's contribution.
PathAttribution = Callable[[np.ndarray, np.ndarray], np.ndarray]


def by_gradients(view: ModelView, output: int) -> PathAttribution:
    """Attribution by automatic differentiation.

    The paths run through the model's inputs, or for an estimator through the encoder's features.
    """
    layers, table = [view.model], view.table
    forward: Callable[[Tensor], Tensor] = view.call
    if table is not None:
        # A large offset would round away the differences that the error estimate needs.
        head = table.link.centred() if table.link.activation == "linear" else table.link
        layers = [*table.layers, head]
        forward = partial(apply_layers, layers)

    def value_and_gradient(points: Tensor) -> Tensor:
        slopes = gradient_of_sum(lambda z: forward(z)[:, output], points)
        return ops.concatenate([forward(points)[:, output, None], slopes], axis=1)

    compiled = CompiledFunction(layers, value_and_gradient)
    integrate = partial(_integrate, partial(predict_in_batches, compiled))
    integers = [k for k, column in enumerate(view.columns) if isinstance(column, IntegerColumn)]
    if not integers:
        return integrate
    return partial(_with_jumps, lambda rows: view.predict(rows)[:, output], integrate, integers)


def _with_jumps(
    predict: Callable[[np.ndarray], np.ndarray],
    integrate: PathAttribution,
    integers: list[int],
    start: np.ndarray,
    end: np.ndarray,
) -> np.ndarray:
    """Integrated gradients where some inputs are ids or integers, which cannot be interpolated.

    Each such input switches to its end value in one step, and is credited with the change. The
    result is the mean over two paths. On the first, these inputs switch one by one before the
    floats move. On the second, they switch afterwards, in reverse order. Two inputs therefore share
    their interaction evenly.
    """
    total = np.zeros(start.shape)
    for first, last, sign in ((start, end, 0.5), (end, start, -0.5)):
        point, before = first.astype(float), predict(first)
        for index in integers:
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
    evaluate: Callable[[np.ndarray], np.ndarray], start: np.ndarray, end: np.ndarray
) -> np.ndarray:
    """Simpson's rule along each row's path, halving the segments whose error is too large.

    The rule's weights are positive, so a monotone input's contribution keeps its sign.
    """
    step = end - start
    total = np.zeros(start.shape)
    row = np.repeat(np.arange(len(start)), FIRST_SEGMENTS)
    width = 1 / FIRST_SEGMENTS
    left = np.tile(np.arange(FIRST_SEGMENTS) * width, len(start))
    size = None
    for halving in range(MAX_HALVINGS + 1):
        at = left + width * np.array([0, 0.5, 1])[:, None]
        points = (start[row] + at[:, :, None] * step[row]).astype("float32")
        evaluated = (
            evaluate(points.reshape(-1, start.shape[1])).reshape(3, len(row), -1).astype(float)
        )
        values, slopes = evaluated[:, :, 0], evaluated[:, :, 1:]
        parts = (slopes[0] + 4 * slopes[1] + slopes[2]) * step[row] * (width / 6)
        if size is None:
            size = np.bincount(row, abs(parts).sum(axis=1))
        error = abs(parts.sum(axis=1) - (values[2] - values[0]))
        # Rounding in the output, and in the points themselves, cannot be reduced by halving.
        noise = 1e-6 * (abs(values).max(axis=0) + abs(slopes[1] * points[1]).sum(axis=1))
        inexact = (error > TOLERANCE * size[row] + noise) & (halving < MAX_HALVINGS)
        inexact &= np.bincount(row, inexact)[row] <= 128
        np.add.at(total, row[~inexact], parts[~inexact])
        if not inexact.any():
            break
        width /= 2
        row, left = np.tile(row[inexact], 2), np.concatenate([left[inexact], left[inexact] + width])
    return total
