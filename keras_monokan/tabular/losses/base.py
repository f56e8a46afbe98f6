"""The base class of the losses."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, ClassVar, Self

import numpy as np

from keras_monokan._utils.optional import require
from keras_monokan.shapes import activations
from keras_monokan.shapes.arguments import OPEN, Bounds, Shapes
from keras_monokan.tabular.losses.link import Link
from keras_monokan.types import Tensor

REGRESSION_LOSSES: dict[str, type["Loss"]] = {}
DIFFERENCE_STEP, HESSIAN_STEP = 1e-4, 0.5
ROWS_PER_EVENT = 10  # one rare event holds about as much information as this many ordinary rows


@dataclass(frozen=True)
class Loss:
    """A loss and its inverse link: `prediction = clip(activation(score * scale + offsets))`.

    A *score* is what the network computes. A subclass with a `name` becomes a value of
    `MonoKANRegressor`'s `loss` argument.

    Attributes:
        activation: "linear", "exponential", "sigmoid" or "softmax".
        dispersion_factor: The mean loss times this factor estimates the dispersion, and the loss
            divided by the dispersion is a negative log-likelihood. It is 2 for a squared error or
            a deviance, and 1 for an absolute error. None fixes the dispersion at 1.
        offsets: The intercept of each output.
        scale: The size of one unit of score.
        bounds: The range to which predictions are clipped.
    """

    name: ClassVar[str]
    activation: ClassVar[str] = "linear"
    dispersion_factor: ClassVar[float | None] = None

    offsets: tuple[float, ...] = (0.0,)
    scale: float = 1.0
    bounds: Bounds = OPEN

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            REGRESSION_LOSSES[cls.name] = cls

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Self:
        """The loss for a regressor's arguments."""
        return cls()

    def check_targets(self, y: np.ndarray) -> None:
        """Refuse targets that the loss cannot take."""

    def check_shapes(self, shapes: Shapes) -> None:
        """Refuse shapes that the link cannot have."""

    def for_shapes(self, shapes: Shapes) -> Self:
        """A copy whose link keeps the claimed shapes."""
        return replace(self, bounds=shapes.output)

    def fit_intercept(self, y: np.ndarray, weights: np.ndarray) -> Self:
        """A copy for which a score of zero gives the best constant prediction."""
        mean = np.average(y, weights=weights)
        spread = np.sqrt(np.average((y - mean) ** 2, weights=weights))
        return replace(self, offsets=(mean,), scale=spread or abs(mean) * 1e-7 or 1e-7)

    def targets(self, y: np.ndarray) -> np.ndarray:
        """The targets on the scale that `deviance` takes."""
        return (y - self.offsets[0]) / self.scale

    def deviance(self, xp: ModuleType, scores: Tensor, y: Tensor, offsets: Tensor) -> Tensor:
        """Each member's loss on each row.

        Args:
            xp: `keras.ops` or `numpy`. Use only what both have.
            scores: (rows, members * num_scores).
            y: (rows, 1), from `targets`.
            offsets: The link's. Fits share their compiled steps, so this method may not read
                `self.offsets`, `self.scale` or `self.bounds`.

        Returns:
            (rows, members).
        """
        raise NotImplementedError

    def typical(self, deviances: np.ndarray, weights: np.ndarray) -> float:
        """The loss of a typical row. It sets the dispersion and early stopping's tolerance."""
        return float(np.average(deviances, weights=weights))

    def information(self, y: np.ndarray, weights: np.ndarray) -> float:
        """The information in one row, from 0 to 1. It is below 1 where events are rare."""
        return 1.0

    def expected_outputs(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
        """What each output must average over the training rows. None if no mean is estimated."""
        return None

    def calibrated(self, scores: np.ndarray, y: np.ndarray, weights: np.ndarray) -> Self:
        """A copy whose offsets make the outputs average `expected_outputs`, if the bounds allow."""
        wanted = self.expected_outputs(y, weights)
        if wanted is None:
            return self
        offsets = list(self.offsets)
        for index, mean in enumerate(wanted):
            shift = _shift_for(mean, self, scores[:, 0] * self.scale + offsets[index], weights)
            if shift is None and self.bounds != OPEN:
                return self  # moving the others alone could squeeze a class out
            offsets[index] += shift or 0.0
        return replace(self, offsets=tuple(np.minimum.accumulate(offsets)))

    def before_activation(self, outputs: np.ndarray) -> np.ndarray:
        """The inverse of the link's activation."""
        return outputs

    @property
    def num_scores(self) -> int:
        """How many scores the network gives for each row."""
        return 1

    @property
    def num_thresholds(self) -> int:
        """How many threshold parameters train with the network. They start at zero."""
        return 0

    def trained_offsets(self, xp: ModuleType, offsets: Tensor, thresholds: Tensor) -> Tensor:
        """The link's offsets, given the initial ones and the trained threshold parameters."""
        return offsets

    def deviances(self, scores: np.ndarray, y: np.ndarray) -> np.ndarray:
        """`deviance` in NumPy, with this loss's offsets."""
        return self.deviance(np, scores, y, np.array(self.offsets))

    def gradients(self, scores: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The derivative of `deviances` in each score, (rows, members, scores).

        The default is a finite difference, so a loss need only give its deviance.
        """
        above, below = (self._shifted(scores, y, side * DIFFERENCE_STEP) for side in (1, -1))
        return (above - below) / (2 * DIFFERENCE_STEP)

    def hessians(self, scores: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The second derivative in each score. A wide step smooths the pinball loss's kink."""
        above, below = (self._shifted(scores, y, side * HESSIAN_STEP) for side in (1, -1))
        return (above - 2 * self.deviances(scores, y)[:, :, None] + below) / HESSIAN_STEP**2

    def _shifted(self, scores: np.ndarray, y: np.ndarray, step: float) -> np.ndarray:
        """The deviances with each of a member's scores shifted in turn."""
        shifts = np.tile(step * np.eye(self.num_scores), scores.shape[1] // self.num_scores)
        return np.stack([self.deviances(scores + shift, y) for shift in shifts], axis=-1)

    def without_data(self) -> Self:
        """A copy with NaN for all that was fitted, so that it can be a key of compiled steps."""
        return replace(self, offsets=(np.nan,) * len(self.offsets), scale=np.nan, bounds=OPEN)

    def link(self, name: str | None = None) -> Link:
        return Link(
            self.scale, self.offsets, self.activation, self.bounds, dtype="float32", name=name
        )

    def score_bounds(self) -> Bounds:
        """The scores beyond which every output is clipped."""
        with np.errstate(divide="ignore"):
            low, high = self.before_activation(np.array(self.bounds))
        low, high = low - max(self.offsets), high - min(self.offsets)
        return float(low / self.scale), float(high / self.scale)


def softplus(xp: ModuleType, x: Tensor) -> Tensor:
    """`log(1 + exp(x))`, without overflow."""
    return xp.maximum(x, 0.0) + xp.log1p(xp.exp(-xp.abs(x)))


def check_probability_shapes(shapes: Shapes) -> None:
    """Refuse shapes that no function with values from 0 to 1 can have."""
    if shapes.curvature.any() or (shapes.low > 0).any() or (shapes.high < 0).any():
        raise ValueError(
            "A probability is bounded, so on the whole real line it cannot be convex or "
            "concave, or keep its slope away from zero. Drop `convexity`, and let "
            "`slope_range` include 0."
        )
    if shapes.output[0] >= 1 or shapes.output[1] <= 0:
        raise ValueError(f"`output_range` bounds a probability. Received: {shapes.output}.")


def _shift_for(mean: float, loss: Loss, linear: np.ndarray, weights: np.ndarray) -> float | None:
    """The shift of the linear predictor that makes the outputs average `mean`, or None."""
    curve = activations.BY_NAME[loss.activation]

    def excess(shift: float) -> float:
        outputs = np.clip(curve(linear + shift), *loss.bounds)
        return float(np.average(outputs - mean, weights=weights))

    reach = 30 * loss.scale
    with np.errstate(over="ignore", invalid="ignore"):
        if not excess(-reach) < 0 < excess(reach):
            return None
        return require("scipy.optimize", "sklearn").brentq(
            excess, -reach, reach, xtol=reach * 1e-12
        )
