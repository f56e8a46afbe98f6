"""What the proof asks of a table's first layer, and of an estimator. It imports neither."""

from collections.abc import Sequence

import keras
import numpy as np

from keras_monokan.proof.certificate import Certificate
from keras_monokan.shapes.claim import Claim


class NamedInputs:
    """A first layer that knows the columns behind the model's one input."""

    def input_names(self) -> Sequence[str | int] | None:
        raise NotImplementedError

    def nearest_real_rows(self, matrix: np.ndarray) -> np.ndarray:
        """Round synthetic rows to what a table can give."""
        return matrix


class ClaimHolder:
    """An estimator that predicts what its Keras model does, and speaks of it in its own terms."""

    model_: keras.Model

    def claim_or_own(self, claim: Claim) -> Claim:
        """`claim`, with the shapes that the estimator was fitted with if it names none."""
        raise NotImplementedError

    def in_own_terms(self, certificate: Certificate) -> Certificate:
        raise NotImplementedError
