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
from keras_monokan.tabular.training.category_shrinkage import (
    apply_level_factors,
    choose_level_factors,
)
from keras_monokan.tabular.training.compact_network import compact_network, network_scores
from keras_monokan.tabular.training.dataset import Dataset
from keras_monokan.tabular.training.direction_check import contradicted_directions
from keras_monokan.tabular.training.ensemble import Ensemble
from keras_monokan.tabular.training.exposure import as_rates
from keras_monokan.tabular.training.fine_detail import gains_from_detail, neighbours_share_errors
from keras_monokan.tabular.training.folds import partition_rows
from keras_monokan.tabular.training.hyperparameters import Hyperparameters, choose_hyperparameters
from keras_monokan.tabular.training.network import Network
from keras_monokan.tabular.training.target_encoding import add_target_encoding
from keras_monokan.tabular.training.training_loop import ProgressEstimate, train
from keras_monokan.tabular.training.validation_split import split_rows


class TrainingResult(NamedTuple):
    """All that is needed to assemble the Keras model.

    Attributes:
        columns: The columns, now with their target encodings and calendar effects.
        network: The trained weights.
        loss: The loss, with the calibrated offsets of its link.
        layer_claim: The shapes that the layers must keep, if any. The link keeps `output_range`.
        history: The best ensemble's validation loss after each round.
        contradicted: The positions of the columns whose direction the data clearly contradicts.
    """

    columns: list[Column]
    network: Network
    loss: Loss
    layer_claim: Claim | None
    history: list[float]
    contradicted: list[int]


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
    partition = partition_rows(columns, data.matrix, data.y, data.weights, data.groups)
    candidates = choose_hyperparameters(data.matrix.shape, information, settings)
    columns, x = add_target_encoding(columns, data, partition, loss)
    columns, x = add_calendar_effects(columns, x, data, partition, loss, shapes.selected)
    split = split_rows(columns, x, data, partition, validation_data, loss, candidates[0])

    ensembles: list[Ensemble] = []
    histories: list[list[float]] = []

    def train_each(chosen: Sequence[Hyperparameters]) -> None:
        estimate = ProgressEstimate(bar, len(chosen))
        for parameters in chosen:
            ensembles.append(
                Ensemble(columns, x, loss, parameters, claim, shapes.selected, generator)
            )
            histories.append(train(ensembles[-1], split, estimate))

    candidates = candidates if split.holds_out else candidates[:1]
    train_each(candidates[:2])
    if deep := candidates[2:]:
        fine, (smooth_loss, fine_loss) = ensembles[1], map(np.nanmin, histories)
        gains = gains_from_detail(smooth_loss, fine_loss, fine.dispersion / split.validation_size)
        if gains or neighbours_share_errors(fine, x, data, partition.groups):
            train_each(deep)
    best, history = min(zip(ensembles, histories, strict=True), key=lambda pair: np.nanmin(pair[1]))
    blend = Blend([(best, 1.0)], None, best)
    if split.holds_out:
        blend = choose_blend(ensembles, best, split, shapes)

    loss, contradicted = best.trained_loss(), []
    factors = choose_level_factors(blend, columns, x, data, partition, split)
    network = apply_level_factors(blend.network(), best.parts, factors)
    network = compact_network(network, best.parts, data, loss, best.dispersion, shapes)
    if shapes.direction.any() or loss.expected_outputs(data.y, data.weights) is not None:
        # The finished model looks up effects from all rows, so calibration uses those.
        scores = network_scores(network, best.parts, x.matrix)
        if shapes.direction.any():
            contradicted = contradicted_directions(
                columns, x, data, partition, loss, shapes, scores
            )
        loss = loss.calibrated(scores, data.y, calibration_weights)
    return TrainingResult(columns, network, loss, best.claim, history, contradicted)
