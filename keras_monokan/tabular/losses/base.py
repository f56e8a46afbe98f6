"""What every loss has in common."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, ClassVar, Self

import numpy as np

from keras_monokan._utils.optional import require
from keras_monokan.shapes import activations
from keras_monokan.shapes.arguments import OPEN, Bounds, Shapes
from keras_monokan.tabular.model.layers import Link
from keras_monokan.types import Tensor

REGRESSION_LOSSES: dict[str, type["Loss"]] = {}
EVENT_ROWS = 10  # a rare event tells about as much as this many rows of an ordinary table


@dataclass(frozen=True)
class Loss:
    """A loss, with its link: `prediction = clip(activation(score * scale + offsets))`.

    A subclass with a `name` is a value of `MonoKANRegressor`'s `loss`.

    Attributes:
        activation: The link's: "linear", "exponential", "sigmoid" or "softmax".
        dispersion_factor: The loss over (its mean times this) is a negative log-likelihood: 2 for
            a squared error or a deviance, and 1 for an absolute error. None says it is one already.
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
        """A copy whose link keeps them."""
        return replace(self, bounds=shapes.output)

    def started(self, y: np.ndarray, weights: np.ndarray) -> Self:
        """A copy at whose link a score of zero is the best constant prediction."""
        mean = np.average(y, weights=weights)
        spread = np.sqrt(np.average((y - mean) ** 2, weights=weights))
        return replace(self, offsets=(mean,), scale=spread or abs(mean) * 1e-7 or 1e-7)

    def targets(self, y: np.ndarray) -> np.ndarray:
        """`y` as `deviance` takes it."""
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
        """The size of a row's loss, which sets the dispersion and what counts as progress."""
        return float(np.average(deviances, weights=weights))

    def information(self, y: np.ndarray, weights: np.ndarray) -> float:
        """What a row tells, up to 1. It is less where the events that matter are rare."""
        return 1.0

    def expected_outputs(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
        """What each output must average over the training rows. None if no mean is estimated."""
        return None

    def calibrated(self, scores: np.ndarray, y: np.ndarray, weights: np.ndarray) -> Self:
        """A copy whose offsets make the outputs average that, where the bounds allow it."""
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
        return 1

    @property
    def num_own(self) -> int:
        """How many numbers of its own train with the network. They start at zero."""
        return 0

    def trained_offsets(self, xp: ModuleType, offsets: Tensor, own: Tensor) -> Tensor:
        """The link's offsets, from those at the start and those numbers."""
        return offsets

    def deviances(self, scores: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.deviance(np, scores, y, np.array(self.offsets))

    def without_data(self) -> Self:
        """A copy that is equal for all tables. Reading what it lacks gives NaN."""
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


def _shift_for(mean: float, loss: Loss, inner: np.ndarray, weights: np.ndarray) -> float | None:
    """What to add to `inner` for its activated, clipped values to average `mean`. If any does."""
    curve = activations.BY_NAME[loss.activation]

    def excess(shift: float) -> float:
        outputs = np.clip(curve(inner + shift), *loss.bounds)
        return float(np.average(outputs - mean, weights=weights))

    reach = 30 * loss.scale
    with np.errstate(over="ignore", invalid="ignore"):
        if not excess(-reach) < 0 < excess(reach):
            return None
        return require("scipy.optimize", "sklearn").brentq(
            excess, -reach, reach, xtol=reach * 1e-12
        )
