"""A ridge-penalised linear model with the claimed shapes: the baseline for the networks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from keras_monokan._utils.optional import require
from keras_monokan.shapes import activations
from keras_monokan.shapes.arguments import Shapes
from keras_monokan.tabular.features.parts import Part, ValuePart
from keras_monokan.tabular.losses import Loss
from keras_monokan.tabular.training.dataset import MemberRows
from keras_monokan.tabular.training.encoded_rows import EncodedRows

MAX_ROWS, MAX_VALUES, MAX_ITERATIONS = 50_000, 20_000_000, 60
RIDGE = 0.5  # on a slope per standard deviation, which is a standard normal prior


@dataclass(frozen=True)
class LinearModel:
    """One linear model for each member: `scores = inputs @ slopes + intercepts`.

    Attributes:
        parts: The inputs.
        slopes: (parts, members * scores).
        intercepts: (members * scores,).
    """

    parts: Sequence[Part]
    slopes: np.ndarray
    intercepts: np.ndarray

    def scores(self, x: EncodedRows) -> np.ndarray:
        size = max(MAX_VALUES // len(self.slopes), 1)
        chunks = (x[start : start + size].expand(self.parts) for start in range(0, len(x), size))
        return np.concatenate([chunk.T @ self.slopes for chunk in chunks]) + self.intercepts


def fit_linear_model(
    parts: Sequence[Part], rows: MemberRows, loss: Loss, shapes: Shapes | None, nat: float
) -> LinearModel:
    """Fit by L-BFGS-B. `nat` is the mean deviance that one nat of log-likelihood is worth."""
    width = max(len(parts), 4 * rows.weights.shape[1] * loss.num_scores)  # values held per row
    rows = rows.subsample(loss, min(MAX_ROWS, max(MAX_VALUES // width, 1000)))
    weights = rows.weights / rows.weights.sum(axis=0)
    inputs = rows.x.expand(parts).T
    means = weights.mean(axis=1) @ inputs
    inputs -= means
    deviations = np.sqrt(weights.mean(axis=1) @ inputs**2)
    deviations = np.where(np.ptp(inputs, axis=0) > 0, deviations, np.inf)
    inputs /= deviations
    # A flag's prior is on its whole effect, which shrinks a rare level more than a common one.
    is_flag = np.array([part.is_flag for part in parts])
    ridge = np.append(RIDGE * nat / np.where(is_flag, deviations**2, 1), 0)[:, None]
    # A diagonal preconditioner, under which the curvature of the objective is about 1.
    shape = (len(ridge), weights.shape[1] * loss.num_scores)
    zeros = np.zeros((len(inputs), shape[1]))
    curvature = np.average(loss.hessians(zeros, rows.y).mean(axis=2), weights=weights)
    unit = 1 / np.sqrt(max(curvature, 1e-12) + 2 * ridge)
    null_deviances = rows.deviances(loss, zeros)

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        coefficients = flat.reshape(shape) * unit
        scores = inputs @ coefficients[:-1] + coefficients[-1]
        value = np.sum((loss.deviances(scores, rows.y) - null_deviances) * weights)
        by_row = (loss.gradients(scores, rows.y) * weights[:, :, None]).reshape(len(inputs), -1)
        gradient = np.vstack([inputs.T @ by_row, by_row.sum(axis=0)]) + 2 * ridge * coefficients
        return float(value + np.sum(ridge * coefficients**2)), (gradient * unit).ravel()

    optimize = require("scipy.optimize", "sklearn")
    scale = np.where(np.isfinite(deviations), deviations, 1)
    low, high = (
        np.broadcast_to(np.append(side * scale, end)[:, None] / unit, shape).ravel()
        for side, end in zip(_slope_limits(parts, loss, shapes), (-np.inf, np.inf), strict=True)
    )
    result = optimize.minimize(
        objective,
        np.clip(0.0, low, high),
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(low, high),
        options={"maxiter": MAX_ITERATIONS, "ftol": 1e-3 * nat, "gtol": 0},
    )
    coefficients = result.x.reshape(shape) * unit
    slopes = coefficients[:-1] / scale[:, None]
    return LinearModel(parts, slopes, coefficients[-1] - means @ slopes)


def _slope_limits(
    parts: Sequence[Part], loss: Loss, shapes: Shapes | None
) -> tuple[np.ndarray, np.ndarray]:
    """The claim's limits on each part's slope, on the scale of the scores."""
    low, high = np.full(len(parts), -np.inf), np.full(len(parts), np.inf)
    steepest = activations.BY_NAME.get(loss.activation, activations.LINEAR).slopes[1]
    gain = loss.scale * (steepest if np.isfinite(steepest) else 1)
    for index, part in enumerate(parts):
        if shapes is not None and isinstance(part, ValuePart):
            low[index], high[index] = shapes.low[part.column], shapes.high[part.column]
    return low / gain, high / gain
