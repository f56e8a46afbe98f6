"""Kolmogorov-Arnold layers for Keras 3 that are provably monotone in the inputs you select."""

import importlib
from typing import TYPE_CHECKING, Any

import keras_monokan._utils.backend_check  # noqa: F401  (must come before any import of Keras)
from keras_monokan import _compat
from keras_monokan._utils.optional import require
from keras_monokan._utils.user_warnings import MonoKANWarning
from keras_monokan.adaptation import adapt
from keras_monokan.callbacks import MonotonicClamp
from keras_monokan.clamp.apply import constrain
from keras_monokan.constraints import MonotoneProjection
from keras_monokan.initializers import NearLinear
from keras_monokan.layers import MonoKANDense
from keras_monokan.proof.certificate import Certificate
from keras_monokan.proof.certify import certify
from keras_monokan.regularizers import CurvePenalty
from keras_monokan.tabular.model.proof_rules import register_table_rules

if TYPE_CHECKING:
    from keras_monokan.tabular.classifier import MonoKANClassifier
    from keras_monokan.tabular.regressor import MonoKANRegressor

__version__ = "0.3.0"

__all__ = [
    "Certificate",
    "CurvePenalty",
    "MonoKANClassifier",
    "MonoKANDense",
    "MonoKANRegressor",
    "MonoKANWarning",
    "MonotoneProjection",
    "MonotonicClamp",
    "NearLinear",
    "adapt",
    "certify",
    "constrain",
]

_compat.install()
register_table_rules()  # its import also lets Keras load the layers of saved estimators


def __getattr__(name: str) -> Any:
    """Import the parts that need an optional package on first use."""
    if name in ("MonoKANClassifier", "MonoKANRegressor"):
        require("sklearn", "sklearn")
        module = name.removeprefix("MonoKAN").lower()
        return getattr(importlib.import_module(f"{__name__}.tabular.{module}"), name)
    if name in ("explain", "export", "tuning"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
