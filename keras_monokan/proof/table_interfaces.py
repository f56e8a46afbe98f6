"""The interfaces through which the proof works with `tabular/` without importing it."""

from collections.abc import Sequence

import keras
import numpy as np

from keras_monokan.proof.certificate import Certificate
from keras_monokan.shapes.claim import Claim


class NamedInputs:
    """A model's first layer that knows the table columns behind the model's single input."""

    def input_names(self) -> Sequence[str | int] | None:
        """The name of each column, or None if they have no names."""
        raise NotImplementedError

    def nearest_real_rows(self, matrix: np.ndarray) -> np.ndarray:
        """Round synthetic rows to what a table can give."""
        return matrix


class ClaimHolder:
    """An estimator that wraps a Keras model and remembers the claim that it was fitted with."""

    model_: keras.Model

    def claim_or_own(self, claim: Claim) -> Claim:
        """`claim`, with the shapes that the estimator was fitted with if it names none."""
        raise NotImplementedError

    def in_own_terms(self, certificate: Certificate) -> Certificate:
        """`certificate`, reworded for the estimator's columns and its kind of prediction."""
        raise NotImplementedError
