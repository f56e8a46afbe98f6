"""The losses for regression."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from types import ModuleType
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from keras_monokan.shapes.arguments import Shapes
from keras_monokan.tabular.losses import base
from keras_monokan.tabular.losses.base import ROWS_PER_EVENT, Loss
from keras_monokan.tabular.losses.link import Link, logit
from keras_monokan.types import Tensor

MAX_SCALED_TARGET = 1e5  # beside a larger target, float32 would round the score away


class SquaredError(Loss):
    """The squared error, which estimates the mean.

    Link: identity, on the standardised target. Loss: `(y - prediction) ** 2`.
    """

    name = "squared_error"
    dispersion_factor = 2.0

    def expected_outputs(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.array([np.average(y, weights=weights)])

    def deviance(self, xp: ModuleType, scores: Tensor, y: Tensor, offsets: Tensor) -> Tensor:
        return xp.square(scores - y)


@dataclass(frozen=True)
class Quantile(Loss):
    """The pinball loss, which estimates the quantile `q`.

    Link: identity. Loss: `max(q * r, (q - 1) * r)`, where `r = y - prediction`.
    """

    name = "quantile"
    dispersion_factor = 1.0

    quantile: float = 0.5

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> "Quantile":
        levels = _read_levels(settings["quantile"])
        if isinstance(settings["quantile"], Real):
            return cls(quantile=levels[0])
        return Quantiles(quantile=levels[len(levels) // 2], all_levels=levels)

    @property
    def levels(self) -> tuple[float, ...]:
        return (self.quantile,)

    def fit_intercept(self, y: np.ndarray, weights: np.ndarray) -> Self:
        """Start at the targets' quantile. The scale is winsorised, so no outlier can set it."""
        levels = [min(0.1, self.levels[0] / 2), self.quantile, max(0.9, (1 + self.levels[-1]) / 2)]
        low, start, high = _quantile(y, levels, weights)
        loss = super().fit_intercept(y.clip(low, high), weights)
        if low == high and (others := y != start).any():  # nearly all targets are one value
            loss = replace(loss, scale=float(np.median(abs(y[others] - start))))
        return replace(loss, offsets=(start,) * self.num_scores)

    def targets(self, y: np.ndarray) -> np.ndarray:
        return super().targets(y).clip(-MAX_SCALED_TARGET, MAX_SCALED_TARGET)

    def typical(self, deviances: np.ndarray, weights: np.ndarray) -> float:
        cap = 3 * _quantile(deviances, max(0.9, self.levels[-1], 1 - self.levels[0]), weights)
        return super().typical(np.minimum(deviances, cap or np.inf), weights)

    def deviance(self, xp: ModuleType, scores: Tensor, y: Tensor, offsets: Tensor) -> Tensor:
        return (y - scores) * self.quantile + xp.maximum(scores - y, 0.0)


@dataclass(frozen=True)
class Quantiles(Quantile):
    """The mean pinball loss of several quantiles, each with its own score.

    Link: identity, followed by a running maximum, so that the quantiles never cross.
    """

    all_levels: tuple[float, ...] = ()
    from_top: bool = False

    @property
    def levels(self) -> tuple[float, ...]:
        return self.all_levels

    @property
    def num_scores(self) -> int:
        return len(self.all_levels)

    def check_shapes(self, shapes: Shapes) -> None:
        if (shapes.curvature > 0).any() and (shapes.curvature < 0).any():
            raise ValueError(
                "Quantiles that never cross can be convex or concave, but not both in one model. "
                "Drop one of the two from `convexity`, or give `quantile` one number."
            )

    def for_shapes(self, shapes: Shapes) -> Self:
        return replace(super().for_shapes(shapes), from_top=bool((shapes.curvature < 0).any()))

    def deviance(self, xp: ModuleType, scores: Tensor, y: Tensor, offsets: Tensor) -> Tensor:
        count = self.num_scores
        above = xp.reshape(scores - y, (-1, scores.shape[1] // count, count))
        tilt = sum(above[:, :, k] * level for k, level in enumerate(self.levels))
        return xp.mean(xp.maximum(above, 0.0), axis=-1) - tilt / count

    def link(self, name: str | None = None) -> Link:
        order = self.levels, self.from_top
        return Link(
            self.scale, self.offsets, "linear", self.bounds, *order, dtype="float32", name=name
        )


@dataclass(frozen=True)
class LogLink(Loss):
    """A loss with a log link: it predicts `exp(score)` times the training mean.

    `targets` divides `y` by that mean.

    Attributes:
        power: The variance of `y` grows with its mean to this power.
    """

    activation = "exponential"
    dispersion_factor = 2.0

    power: float = 1.0

    def check_targets(self, y: np.ndarray) -> None:
        if (y < 0).any():
            raise ValueError(f'loss="{self.name}" needs `y` of 0 or more. Received: {y.min()}.')

    def check_shapes(self, shapes: Shapes) -> None:
        if shapes.output[1] <= 0:
            raise ValueError(
                f'loss="{self.name}" predicts above 0, so `output_range` must reach there.'
            )
        if shapes.limited.any() or (shapes.curvature < 0).any():
            raise ValueError(
                f'loss="{self.name}" predicts exp(score), which is not concave and has no slope '
                'limit. Drop "concave" and `slope_range`, or use loss="squared_error".'
            )

    def fit_intercept(self, y: np.ndarray, weights: np.ndarray) -> Self:
        if not y.any():
            raise ValueError(f'loss="{self.name}" predicts above 0, so some `y` must reach there.')
        return replace(self, offsets=(np.log(np.average(y, weights=weights)),))

    def targets(self, y: np.ndarray) -> np.ndarray:
        return y / np.exp(self.offsets[0])

    def information(self, y: np.ndarray, weights: np.ndarray) -> float:
        return min(1.0, ROWS_PER_EVENT * float(np.average(y > 0, weights=weights)))

    def expected_outputs(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.array([np.average(y, weights=weights)])

    def before_activation(self, outputs: np.ndarray) -> np.ndarray:
        return np.log(outputs.clip(0))

    @staticmethod
    def exp(xp: ModuleType, scores: Tensor) -> Tensor:
        """`exp`, continued as a straight line from 15 on, so that it cannot overflow."""
        capped = xp.minimum(scores, 15.0)
        return xp.exp(capped) * (1 + scores - capped)


class Poisson(LogLink):
    """The Poisson deviance, for counts and rates.

    Link: logarithm. Loss: `2 * (y * log(y / mu) - y + mu)`, where `mu` is the prediction.
    """

    name = "poisson"

    def deviance(self, xp: ModuleType, scores: Tensor, y: Tensor, offsets: Tensor) -> Tensor:
        return 2 * (self.exp(xp, scores) - y + y * (xp.log(xp.maximum(y, 1e-30)) - scores))


@dataclass(frozen=True)
class Gamma(LogLink):
    """The gamma deviance, for amounts above zero.

    Link: logarithm. Loss: `2 * (log(mu / y) + y / mu - 1)`, where `mu` is the prediction.
    """

    name = "gamma"

    power: float = 2.0

    def check_targets(self, y: np.ndarray) -> None:
        if (y <= 0).any():
            raise ValueError(
                f'loss="gamma" needs `y` above 0. Received: {y.min()}. Use only the rows with a '
                'claim, or use loss="tweedie", which takes zeros.'
            )

    def deviance(self, xp: ModuleType, scores: Tensor, y: Tensor, offsets: Tensor) -> Tensor:
        return 2 * (y * self.exp(xp, -scores) - 1 + scores - xp.log(xp.maximum(y, 1e-30)))


class Tweedie(LogLink):
    """The Tweedie deviance with a power `p` between 1 and 2, for amounts that are often zero.

    Link: logarithm. Loss, where `mu` is the prediction:
    `2 * (y**(2-p) / ((1-p) * (2-p)) - y * mu**(1-p) / (1-p) + mu**(2-p) / (2-p))`.
    """

    name = "tweedie"

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Self:
        power = settings["tweedie_power"]
        if not isinstance(power, Real) or not 1 < float(power) < 2:
            raise ValueError(
                f"`tweedie_power` must lie between 1 and 2. Received: {power!r}. "
                'For 1 use loss="poisson", and for 2 loss="gamma".'
            )
        return cls(power=float(power))

    def deviance(self, xp: ModuleType, scores: Tensor, y: Tensor, offsets: Tensor) -> Tensor:
        low, high = self.power - 1, 2 - self.power
        fitted = y * self.exp(xp, -low * scores) / low + self.exp(xp, high * scores) / high
        return 2 * (fitted - y**high / (low * high))


class Binomial(Loss):
    """The binomial deviance, for shares from 0 to 1, such as a loss given default.

    Link: logit. Loss: `2 * (y * log(y / mu) + (1 - y) * log((1 - y) / (1 - mu)))`, where `mu` is
    the prediction. The dispersion is estimated, so `y` need not be a share of whole trials.
    """

    name = "binomial"
    activation = "sigmoid"
    dispersion_factor = 2.0

    def check_targets(self, y: np.ndarray) -> None:
        if len(outside := y[(y < 0) | (y > 1)]):
            raise ValueError(
                f'loss="binomial" needs `y` from 0 to 1. Received: {outside[0]:g}. Divide counts '
                "by the number of trials, and give that number as `sample_weight`."
            )

    def check_shapes(self, shapes: Shapes) -> None:
        base.check_probability_shapes(shapes)

    def fit_intercept(self, y: np.ndarray, weights: np.ndarray) -> Self:
        mean = self.expected_outputs(y, weights).clip(1e-12, 1 - 1e-12)
        return replace(self, offsets=tuple(logit(mean)))

    def targets(self, y: np.ndarray) -> np.ndarray:
        return y

    def information(self, y: np.ndarray, weights: np.ndarray) -> float:
        events = np.average([y > 0, y < 1], axis=1, weights=weights).min()
        return min(1.0, ROWS_PER_EVENT * float(events))

    def expected_outputs(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.array([np.average(y, weights=weights)])

    def before_activation(self, outputs: np.ndarray) -> np.ndarray:
        return logit(outputs)

    def deviance(self, xp: ModuleType, scores: Tensor, y: Tensor, offsets: Tensor) -> Tensor:
        logits = scores + offsets
        saturated = y * xp.log(xp.maximum(y, 1e-30)) + (1 - y) * xp.log(xp.maximum(1 - y, 1e-30))
        return 2 * (base.softplus(xp, logits) - y * logits + saturated)


def _quantile(values: np.ndarray, levels: ArrayLike, weights: np.ndarray) -> np.ndarray:
    return np.quantile(values, np.asarray(levels), weights=weights, method="inverted_cdf")


def _read_levels(given: Any) -> tuple[float, ...]:
    levels = list(given) if pd.api.types.is_list_like(given, allow_sets=False) else [given]
    if not levels or not all(isinstance(k, Real) and 0 < float(k) < 1 for k in levels):
        raise ValueError(f"`quantile` must lie between 0 and 1. Received: {given!r}.")
    if (np.diff(levels) <= 0).any():
        raise ValueError(f"`quantile` must rise from first to last. Received: {given!r}.")
    return tuple(map(float, levels))


def regression_loss(settings: Mapping[str, Any]) -> Loss:
    """The loss that a regressor's arguments ask for."""
    name, quantile = settings["loss"], settings["quantile"]
    known = base.REGRESSION_LOSSES
    if not isinstance(name, str) or name not in known:
        raise ValueError(f"`loss` must be one of {tuple(known)}. Received: {name!r}.")
    loss = known[name].from_settings(settings)
    if _read_levels(quantile) != (0.5,) and not hasattr(loss, "quantile"):
        raise ValueError(f'`quantile` is {quantile}, which needs loss="quantile".')
    if settings["tweedie_power"] != 1.5 and not isinstance(loss, Tweedie):
        power = settings["tweedie_power"]
        raise ValueError(f'`tweedie_power` is {power!r}, which needs loss="tweedie".')
    if settings["exposure"] is not None and not isinstance(loss, LogLink):
        raise ValueError(f'`exposure` needs loss="poisson", "gamma" or "tweedie", not {name!r}.')
    return loss
