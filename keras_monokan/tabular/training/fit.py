"""The whole of training: target encoding, ensembles, a linear model, their blend, calibration."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from keras_monokan.shapes.arguments import Shapes
from keras_monokan.shapes.claim import Claim
from keras_monokan.tabular.features import Column
from keras_monokan.tabular.losses import Loss
from keras_monokan.tabular.training.blending import Blend, choose_blend
from keras_monokan.tabular.training.calendar_effects import add_calendar_effects
from keras_monokan.tabular.training.dataset import Dataset, MemberRows
from keras_monokan.tabular.training.encoded_rows import EncodedRows
from keras_monokan.tabular.training.ensemble import Ensemble
from keras_monokan.tabular.training.exposure import as_rates
from keras_monokan.tabular.training.hyperparameters import Hyperparameters, choose_hyperparameters
from keras_monokan.tabular.training.network import Network
from keras_monokan.tabular.training.target_encoding import add_target_encoding
from keras_monokan.tabular.training.training_loop import ProgressEstimate, train

MAX_VALIDATION_ROWS = 32_768  # or as many as one round trains on, if that is more


class TrainingResult(NamedTuple):
    """All that is needed to assemble the Keras model.

    Attributes:
        columns: The columns, now with their target encodings and calendar effects.
        network: The trained weights.
        loss: The loss, with the calibrated offsets of its link.
        layer_claim: The shapes that the layers must keep, if any. The link keeps `output_range`.
        history: The best ensemble's validation loss after each round.
    """

    columns: list[Column]
    network: Network
    loss: Loss
    layer_claim: Claim | None
    history: list[float]


def train_network(
    columns: Sequence[Column],
    data: Dataset,
    validation_data: Dataset | None,
    loss: Loss,
    claim: Claim,
    shapes: Shapes,
    settings: Mapping[str, Any],
    generator: np.random.Generator,
    bar: Any,
) -> TrainingResult:
    """Train on `data` with an estimator's `settings`, and report progress on a tqdm `bar`."""
    data, calibration_weights = as_rates(data, columns, loss)
    if validation_data is not None:
        validation_data, _ = as_rates(validation_data, columns, loss)
    loss = loss.for_shapes(shapes).fit_intercept(data.y, data.weights)
    information = loss.information(data.y, data.weights)
    candidates = choose_hyperparameters(data.x.matrix.shape, data.size, information, settings)
    columns, x = add_target_encoding(columns, data.x.matrix, data.y, data.weights, loss)
    if data.grouped:  # a level's one row may be all that is known of it
        x = data.x
    columns, x = add_calendar_effects(columns, x, data.y, data.weights, loss, shapes.selected)
    stopping = candidates[0].early_stopping and (validation_data is not None or data.can_hold_out)
    training, validation, validation_size = _split(
        data.with_rows(x), validation_data, loss, candidates[0], stopping
    )

    candidates = candidates if stopping else candidates[:1]
    ensembles, histories, progress = [], [], ProgressEstimate(bar, len(candidates))
    for parameters in candidates:
        ensemble = Ensemble(columns, x, loss, parameters, claim, shapes.selected, generator)
        histories.append(train(ensemble, training, validation, stopping, progress))
        ensembles.append(ensemble)
    best, history = min(zip(ensembles, histories, strict=True), key=lambda pair: np.nanmin(pair[1]))
    blend = Blend([(best, 1.0)], None, best)
    if stopping:
        blend = choose_blend(ensembles, best, training, validation, validation_size, shapes)

    loss = best.trained_loss()
    if loss.expected_outputs(data.y, data.weights) is not None:
        # The finished model looks up effects from all rows, so calibration uses those.
        scores = blend.scores(EncodedRows(x.matrix))
        loss = loss.calibrated(scores, data.y, calibration_weights)
    return TrainingResult(columns, blend.network(), loss, best.claim, history)


def _split(
    data: Dataset,
    validation_data: Dataset | None,
    loss: Loss,
    parameters: Hyperparameters,
    stopping: bool,
) -> tuple[MemberRows, MemberRows, float]:
    """The training rows, the validation rows, and how many observations the latter stand for.

    Without `validation_data`, each member validates on a different fold, so every row still trains
    most members. Without early stopping, the loss is tracked on the training rows.
    """
    training = data.for_members(loss, parameters.n_members)
    validation, size = training, data.size
    if validation_data is not None:
        validation = validation_data.for_members(loss, parameters.n_members)
        size = validation_data.size
    elif stopping:
        shares = data.validation_shares(parameters.n_members)
        validation = training._replace(weights=training.weights * shares)
        size *= float(validation.weights.sum() / len(shares))
        training = training._replace(weights=training.weights * (1 - shares))
    limit = max(MAX_VALIDATION_ROWS, parameters.batch_size * parameters.steps_per_round)
    return training, validation.subsample(loss, limit), size
