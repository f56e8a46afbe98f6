"""The losses for classification."""

from dataclasses import dataclass, replace
from types import ModuleType
from typing import ClassVar, Self

import numpy as np

from keras_monokan.shapes.arguments import Shapes
from keras_monokan.tabular.losses.base import (
    ROWS_PER_EVENT,
    Loss,
    check_probability_shapes,
    softplus,
)
from keras_monokan.tabular.losses.link import logit, softmax
from keras_monokan.types import Tensor


@dataclass(frozen=True)
class _ClassificationLoss(Loss):
    """A loss whose targets are class indices."""

    max_classes: ClassVar[int]

    num_classes: int = 2

    def check_targets(self, y: np.ndarray) -> None:
        if self.num_classes > self.max_classes:
            raise ValueError(
                f"`y` has {self.num_classes:,} classes, and a fit takes {self.max_classes:,} at "
                "most. Merge the rare classes, or use MonoKANRegressor if `y` is a quantity."
            )

    def check_shapes(self, shapes: Shapes) -> None:
        check_probability_shapes(shapes)

    def targets(self, y: np.ndarray) -> np.ndarray:
        return y

    def information(self, y: np.ndarray, weights: np.ndarray) -> float:
        totals = self._class_totals(y, weights)
        return min(1.0, ROWS_PER_EVENT * float(1 - totals.max() / totals.sum()))

    def _class_totals(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.bincount(y, weights, self.num_classes) + 1e-3


class Ordinal(_ClassificationLoss):
    """The all-threshold logistic loss for ordered classes. With two classes it is the log loss.

    Link: `P(y > k) = sigmoid(score + offsets[k])`, the proportional odds model.
    Loss: the mean over `k` of the binary cross-entropy of the event `y > k`.

    Each threshold parameter is the logarithm of a factor on one gap between the offsets, so the
    offsets stay in order.
    """

    activation = "sigmoid"
    max_classes = 1000

    def fit_intercept(self, y: np.ndarray, weights: np.ndarray) -> Self:
        totals = self._class_totals(y, weights)
        above = np.cumsum(totals[::-1])[::-1][1:]
        return replace(self, offsets=tuple(np.log(above / (totals.sum() - above))))

    def deviance(self, xp: ModuleType, scores: Tensor, y: Tensor, offsets: Tensor) -> Tensor:
        logits = scores[:, :, None] + offsets  # of P(y > k)
        above = xp.clip(y - xp.arange(len(self.offsets), dtype="float32"), 0.0, 1.0)[:, None]
        return xp.mean(softplus(xp, logits) - above * logits, axis=-1)

    def before_activation(self, outputs: np.ndarray) -> np.ndarray:
        return logit(outputs)

    def expected_outputs(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.average(y[:, None] > np.arange(len(self.offsets)), axis=0, weights=weights)

    @property
    def num_thresholds(self) -> int:
        return self.num_classes - 2

    def trained_offsets(self, xp: ModuleType, offsets: Tensor, thresholds: Tensor) -> Tensor:
        gaps = (offsets[:-1] - offsets[1:]) * xp.exp(thresholds)
        return xp.concatenate([offsets[:1], offsets[:1] - xp.cumsum(gaps)])


class Softmax(_ClassificationLoss):
    """The cross-entropy for classes without an order.

    Link: `p = softmax(scores + offsets)`. Loss: `-log(p[y])`.
    """

    activation = "softmax"
    max_classes = 256

    def fit_intercept(self, y: np.ndarray, weights: np.ndarray) -> Self:
        totals = self._class_totals(y, weights)
        return replace(self, offsets=tuple(np.log(totals / totals.sum())))

    def deviance(self, xp: ModuleType, scores: Tensor, y: Tensor, offsets: Tensor) -> Tensor:
        by_member = (-1, scores.shape[1] // self.num_classes, self.num_classes)
        logits = xp.reshape(scores, by_member) + offsets
        classes = xp.arange(self.num_classes, dtype="float32")
        chosen = xp.maximum(1 - xp.abs(y - classes), 0.0)[:, None]
        logits = logits - xp.max(logits, axis=-1, keepdims=True)
        return xp.log(xp.sum(xp.exp(logits), axis=-1)) - xp.sum(chosen * logits, axis=-1)

    def gradients(self, scores: np.ndarray, y: np.ndarray) -> np.ndarray:
        """In closed form, since finite differences would take time quadratic in the classes."""
        return self._probabilities(scores) - (y == np.arange(self.num_classes))[:, None]

    def hessians(self, scores: np.ndarray, y: np.ndarray) -> np.ndarray:
        probabilities = self._probabilities(scores)
        return probabilities * (1 - probabilities)

    def _probabilities(self, scores: np.ndarray) -> np.ndarray:
        logits = scores.reshape(len(scores), -1, self.num_classes) + np.array(self.offsets)
        return softmax(logits)

    def expected_outputs(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.bincount(y, weights, self.num_classes) / weights.sum()

    def calibrated(self, scores: np.ndarray, y: np.ndarray, weights: np.ndarray) -> Self:
        """Calibrate by iterative proportional fitting, since each offset moves every output."""
        loss, wanted = self, self.expected_outputs(y, weights) + 1e-12
        for _ in range(200):
            predicted = weights @ loss._probabilities(scores)[:, 0] / weights.sum() + 1e-12
            loss = replace(loss, offsets=tuple(loss.offsets + np.log(wanted / predicted)))
            if abs(predicted / wanted - 1)[wanted > 1e-11].max() < 1e-6:
                break
        return loss

    @property
    def num_scores(self) -> int:
        return self.num_classes
