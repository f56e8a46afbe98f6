"""A linear model with the claimed shapes, for tables that say too little to train a network."""

from dataclasses import dataclass

import numpy as np

from keras_monokan._utils.optional import require
from keras_monokan.shapes import activations
from keras_monokan.shapes.arguments import Shapes
from keras_monokan.tabular.features.encoder import ColumnEncoder
from keras_monokan.tabular.losses import Loss
from keras_monokan.tabular.training.sample import Rows

MAX_ROWS, MAX_VALUES, MAX_ITERATIONS = 50_000, 20_000_000, 60
RIDGE = 0.5  # on a slope per standard deviation: a standard normal prior
STEP = 1e-4


@dataclass(frozen=True)
class Lines:
    """Each member's scores are `parts @ slopes + intercepts`.

    Attributes:
        slopes: (parts, members * scores).
        intercepts: (members * scores,).
    """

    slopes: np.ndarray
    intercepts: np.ndarray

    def scores(self, encoder: ColumnEncoder, x: np.ndarray) -> np.ndarray:
        size = max(MAX_VALUES // len(self.slopes), 1)
        chunks = [_parts(encoder, x[start : start + size]) for start in range(0, len(x), size)]
        return np.concatenate([chunk @ self.slopes for chunk in chunks]) + self.intercepts


def fit_lines(
    encoder: ColumnEncoder, rows: Rows, loss: Loss, shapes: Shapes | None, prior: float
) -> Lines:
    """One line for each column of `rows.weights`. `prior` is what one nat is in mean deviance."""
    rows = rows.thinned(loss, min(MAX_ROWS, max(MAX_VALUES // len(encoder.parts), 1000)))
    weights = rows.weights / rows.weights.sum(axis=0)
    parts = _parts(encoder, rows.x)
    centres = weights.mean(axis=1) @ parts
    parts -= centres
    spreads = np.sqrt(weights.mean(axis=1) @ parts**2)
    spreads = np.where(np.ptp(parts, axis=0) > 0, spreads, np.inf)
    parts /= spreads
    # A flag's prior is on its whole effect, which shrinks a rare level more than a common one.
    is_flag = np.array([part.is_flag for part in encoder.parts])
    ridge = np.append(RIDGE * prior / np.where(is_flag, spreads**2, 1), 0)[:, None]
    # The search runs in units in which the curvature is about 1.
    curvature = np.average(derivatives(rows, loss, 0.0, 0.5)[1].mean(axis=2), weights=weights)
    unit = 1 / np.sqrt(max(curvature, 1e-12) + 2 * ridge)
    shape = (len(ridge), weights.shape[1] * loss.num_scores)
    start = rows.deviances(loss, np.zeros((len(parts), shape[1])))

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        own = flat.reshape(shape) * unit
        scores = parts @ own[:-1] + own[-1]
        value = np.sum((loss.deviances(scores, rows.y) - start) * weights)
        pull = (_slopes(rows, loss, scores) * weights[:, :, None]).reshape(len(parts), -1)
        gradient = np.vstack([parts.T @ pull, pull.sum(axis=0)]) + 2 * ridge * own
        return float(value + np.sum(ridge * own**2)), (gradient * unit).ravel()

    optimize = require("scipy.optimize", "sklearn")
    limits = _slope_limits(encoder, loss, shapes)
    scale = np.where(np.isfinite(spreads), spreads, 1)
    low, high = (
        np.broadcast_to(np.append(side * scale, end)[:, None] / unit, shape).ravel()
        for side, end in zip(limits, (-np.inf, np.inf), strict=True)
    )
    found = optimize.minimize(
        objective,
        np.clip(0.0, low, high),
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(low, high),
        options={"maxiter": MAX_ITERATIONS, "ftol": 1e-3 * prior, "gtol": 0},
    )
    own = found.x.reshape(shape) * unit
    slopes = own[:-1] / scale[:, None]
    return Lines(slopes, own[-1] - centres @ slopes)


def derivatives(
    rows: Rows, loss: Loss, scores: np.ndarray | float, step: float
) -> tuple[np.ndarray, np.ndarray]:
    """The slope and the curvature of each deviance, (rows, members, scores).

    They are differences, so that a loss need only give its deviance. A wide `step` smooths a kink.
    """
    shape = (len(rows.x), rows.weights.shape[1] * loss.num_scores)
    at = np.broadcast_to(scores, shape)
    below, above = _nudged(rows, loss, at, -step), _nudged(rows, loss, at, step)
    middle = loss.deviances(at, rows.y)[:, :, None]
    return _slopes(rows, loss, at), (above - 2 * middle + below) / step**2


def _slopes(rows: Rows, loss: Loss, scores: np.ndarray) -> np.ndarray:
    return (_nudged(rows, loss, scores, STEP) - _nudged(rows, loss, scores, -STEP)) / (2 * STEP)


def _nudged(rows: Rows, loss: Loss, scores: np.ndarray, step: float) -> np.ndarray:
    """The deviances with each of a member's scores moved in turn."""
    moves = np.tile(step * np.eye(loss.num_scores), rows.weights.shape[1])
    return np.stack([loss.deviances(scores + move, rows.y) for move in moves], axis=-1)


def _parts(encoder: ColumnEncoder, x: np.ndarray) -> np.ndarray:
    x = np.asfortranarray(x)
    return np.array([encoder.expand(x, index) for index in range(len(encoder.parts))]).T


def _slope_limits(
    encoder: ColumnEncoder, loss: Loss, shapes: Shapes | None
) -> tuple[np.ndarray, np.ndarray]:
    """The claim's limits on each part's slope, on the scale of the scores."""
    low, high = np.full(len(encoder.parts), -np.inf), np.full(len(encoder.parts), np.inf)
    steepest = activations.BY_NAME.get(loss.activation, activations.LINEAR).slopes[1]
    gain = loss.scale * (steepest if np.isfinite(steepest) else 1)
    for index, part in enumerate(encoder.parts):
        if shapes is not None and part.role == "value":
            low[index], high[index] = (
                shapes.low[part.column] / gain,
                shapes.high[part.column] / gain,
            )
    return low, high
