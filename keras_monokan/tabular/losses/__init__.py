"""What an estimator minimises. Each loss is one class, and the fit never asks for its name."""

from keras_monokan.tabular.losses.base import Loss
from keras_monokan.tabular.losses.classes import Ordinal, Softmax
from keras_monokan.tabular.losses.link import Link
from keras_monokan.tabular.losses.regression import (
    Binomial,
    Gamma,
    LogLink,
    Poisson,
    Quantile,
    SquaredError,
    Tweedie,
    regression_loss,
)

__all__ = [
    "Binomial",
    "Gamma",
    "Link",
    "LogLink",
    "Loss",
    "Ordinal",
    "Poisson",
    "Quantile",
    "Softmax",
    "SquaredError",
    "Tweedie",
    "regression_loss",
]
