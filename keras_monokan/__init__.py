"""Kolmogorov-Arnold layers for Keras 3 that are provably monotone in the inputs you select."""

from keras_monokan.adaptation import adapt
from keras_monokan.callbacks import MonotonicClamp
from keras_monokan.clamp.apply import constrain
from keras_monokan.constraints import MonotoneProjection
from keras_monokan.initializers import NearLinear
from keras_monokan.layers import MonoKANDense
from keras_monokan.proof.certificate import Certificate
from keras_monokan.proof.certify import certify
from keras_monokan.regularizers import CurvePenalty

__version__ = "0.1.0"

__all__ = [
    "Certificate",
    "CurvePenalty",
    "MonoKANDense",
    "MonotoneProjection",
    "MonotonicClamp",
    "NearLinear",
    "adapt",
    "certify",
    "constrain",
]
