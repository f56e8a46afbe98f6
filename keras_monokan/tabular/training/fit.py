"""From encoded rows to a finished model: effects, members, a linear model, and the total."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from keras_monokan.shapes.arguments import Shapes
from keras_monokan.shapes.claim import Claim
from keras_monokan.tabular.features import Column
from keras_monokan.tabular.features.encoder import ColumnEncoder
from keras_monokan.tabular.losses import Loss
from keras_monokan.tabular.model.table_model import TableModel
from keras_monokan.tabular.training.blending import Mix, choose_mix
from keras_monokan.tabular.training.calendar_effects import (
    HeldOutEncoder,
    free_dates,
    with_calendar,
)
from keras_monokan.tabular.training.ensemble import Ensemble
from keras_monokan.tabular.training.hyperparameters import choose_recipes
from keras_monokan.tabular.training.loop import Forecast, train
from keras_monokan.tabular.training.rates import as_rates
from keras_monokan.tabular.training.sample import Sample
from keras_monokan.tabular.training.shrinkage import Residuals
from keras_monokan.tabular.training.target_encoding import HeldOut, with_effects

WATCHED_ROWS = 32_768  # or as many as a round trains on


def fit_model(
    columns: Sequence[Column],
    sample: Sample,
    validation: Sample | None,
    loss: Loss,
    claim: Claim,
    shapes: Shapes,
    settings: Mapping[str, Any],
    generator: np.random.Generator,
    bar: Any,
) -> tuple[TableModel, list[float]]:
    """The model, and the watched loss of the best kind of member, round by round.

    Without `validation`, each member holds out a different fold. So every row trains some
    members and validates another, and each kind's stopping point is chosen from all of them.
    """
    sample, in_total = as_rates(sample, columns, loss)
    if validation is not None:
        validation, _ = as_rates(validation, columns, loss)
    loss = loss.for_shapes(shapes).fit_intercept(sample.y, sample.weights)
    information = loss.information(sample.y, sample.weights)
    recipes = choose_recipes(sample.x.shape, sample.size, information, settings)
    recipe = recipes[0]
    columns, held_out = with_effects(columns, sample.x, sample.y, sample.weights, loss)
    if sample.grouped:  # a level's one row may be all that is known of it
        held_out = held_out._replace(columns=columns, matrix=sample.x)
    columns, held_out = _with_calendars(columns, held_out, sample, loss, shapes.selected)
    rows = sample.with_matrix(held_out.matrix).rows(loss, recipe.n_members)
    stopping = recipe.early_stopping and (validation is not None or sample.can_hold_out)
    watched, watched_size = rows, sample.size
    if validation is not None:
        watched, watched_size = validation.rows(loss, recipe.n_members), validation.size
    elif stopping:
        held = sample.held_out(recipe.n_members)
        watched = rows._replace(weights=rows.weights * held)
        watched_size *= float(watched.weights.sum() / len(held))
        rows = rows._replace(weights=rows.weights * (1 - held))
    watched = watched.thinned(loss, max(WATCHED_ROWS, recipe.batch_size * recipe.steps_per_round))

    encoder = HeldOutEncoder(held_out.columns, dtype="float32")
    recipes = recipes if stopping else recipes[:1]
    kinds, histories, forecast = [], [], Forecast(bar, len(recipes))
    for own in recipes:
        kinds.append(Ensemble(encoder, rows.x, loss, own, claim, shapes.selected, generator))
        histories.append(train(kinds[-1], rows, watched, stopping, forecast))
    best, history = min(zip(kinds, histories, strict=True), key=lambda pair: np.nanmin(pair[1]))
    mix = Mix([(best, 1.0)], None, best)
    if stopping:
        mix = choose_mix(kinds, best, rows, watched, watched_size, shapes)
    loss = best.trained_loss()
    if loss.expected_outputs(sample.y, sample.weights) is not None:
        loss = loss.calibrated(mix.scores(sample.x), sample.y, in_total)
    return mix.network().to_model(columns, loss.link("link"), best.claim), history


def _with_calendars(
    columns: list[Column], held_out: HeldOut, sample: Sample, loss: Loss, selected: np.ndarray
) -> tuple[list[Column], HeldOut]:
    dates = free_dates(columns, selected)
    if not dates:
        return columns, held_out
    encoder = ColumnEncoder(held_out.columns, dtype="float32")
    residuals = Residuals.of_lines(encoder, held_out.matrix, sample.y, sample.weights, loss)
    final, training, matrices = list(columns), list(held_out.columns), [held_out.matrix]
    for position in dates:
        column, parts = with_calendar(columns[position], sample.x[:, position], residuals)
        final[position] = training[position] = column
        matrices.append(parts)
    return final, HeldOut(training, np.hstack(matrices))
