"""Trains an ensemble, with seeded batches, a moving average of its weights and early stopping.

A *round* is the steps between two evaluations of the validation loss.
"""

import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from keras import ops, tree

from keras_monokan.tabular.training.compiled_step import AdamState, Batches
from keras_monokan.tabular.training.dataset import MemberRows
from keras_monokan.tabular.training.ensemble import Ensemble
from keras_monokan.tabular.training.validation_split import Split

EMA_MOMENTUM = 0.7  # per round
PATIENCE_ROUNDS, PATIENCE_STEPS = 4, 160  # a plateau is at least this long
MAX_RATE_CUTS = 2  # each divides the learning rate by 3
TOLERANCE = 2e-4  # a smaller gain, relative to a typical row's loss, does not count as progress
LARGE_TABLE = 50_000  # effective rows, beyond which the tolerance shrinks with the table's size
MIN_DISPERSION = 1e-4

# Takes the rounds done, the rounds that are probably left, and the validation loss.
ProgressCallback = Callable[[int, int, float], None]


class ProgressEstimate:
    """Writes the loss and the time left on a tqdm bar, for ensembles that train one after another.

    An ensemble's first round includes compiling, so it is left out of the rate.
    """

    def __init__(self, bar: Any, ensembles: int) -> None:
        self.bar, self.ensembles_left, self.start = bar, ensembles, 0.0

    def __call__(self, done: int, left: int, loss: float) -> None:
        text = f"round {done}, loss {loss:.4g}"
        if done == 1:
            self.ensembles_left, self.start = self.ensembles_left - 1, time.monotonic()
        else:
            rounds = left + self.ensembles_left * (done + left)
            seconds = rounds * (time.monotonic() - self.start) / (done - 1)
            text += f", roughly {math.ceil(seconds)} s left"
        self.bar.set_postfix_str(text, refresh=False)


def train(ensemble: Ensemble, split: Split, report: ProgressCallback) -> list[float]:
    """Fit the members, and return the validation loss of their averaged weights after each round.

    With early stopping, a plateau cuts the learning rate or ends training. The best weights stay.
    """
    parameters, steps = ensemble.parameters, ensemble.signature.steps
    stopping, design_effect = parameters.early_stopping, min(split.design_effect[1], 1.0)
    ensemble.dispersion = design_effect
    calls = parameters.steps_per_round // steps
    rounds = parameters.max_steps // (calls * steps)
    batches = _batches(ensemble, split.training)
    constants = tree.map_structure(ops.convert_to_tensor, ensemble.constants())
    zeros = np.zeros_like(ensemble.weights)
    state = AdamState(ensemble.weights, zeros, zeros, np.zeros((), "float32"))
    history: list[float] = []
    best_weights, best_loss = None, math.inf
    plateaus = _Plateaus(max(PATIENCE_ROUNDS, PATIENCE_STEPS // parameters.steps_per_round))
    for number in range(rounds):
        constants = constants._replace(
            dispersion=np.array(ensemble.dispersion, "float32"),
            learning_rate=np.array(parameters.learning_rate / 3**plateaus.count, "float32"),
        )
        for _ in range(calls):
            state = ensemble.step.train(state, constants, next(batches))
        momentum = min(EMA_MOMENTUM, number / (number + 3))
        current = ops.convert_to_numpy(state.weights)
        ensemble.weights = momentum * ensemble.weights + (1 - momentum) * current
        scores = ensemble.scores(split.validation.x)
        loss, typical = _losses(ensemble, split.validation, scores)
        history.append(loss)
        if math.isfinite(loss) and (loss < best_loss or not stopping):
            best_weights, best_loss = ensemble.weights, loss
            ensemble.dispersion, design_effect = _dispersion(ensemble, split, scores, typical)
        if stopping:
            precision = min(1, LARGE_TABLE * design_effect / parameters.size)
            plateaus.update(loss, TOLERANCE * (typical * precision))
        left = plateaus.guess_rounds_left(number + 1) if stopping else rounds
        report(number + 1, min(left, rounds - number - 1), loss)
        if plateaus.count > MAX_RATE_CUTS:
            break
    if best_weights is None:
        raise ValueError("Training gave no finite loss. Lower `learning_rate`.")
    ensemble.weights = best_weights
    return history


class _Plateaus:
    """Counts plateaus of the loss. The first takes `patience` rounds, and later ones half that."""

    def __init__(self, patience: int) -> None:
        self.patience = patience
        self.best, self.waited, self.count = math.inf, 0, 0

    def update(self, loss: float, min_gain: float) -> None:
        self.waited += 1
        if loss < self.best - min_gain:
            self.best, self.waited = loss, 0
        if self.waited >= self.patience:
            self.count, self.waited = self.count + 1, self.patience // 2

    def guess_rounds_left(self, done: int) -> int:
        """For each plateau to come, its length and a sixth of the rounds so far."""
        return (MAX_RATE_CUTS + 1 - self.count) * (self.patience // 2 + done // 6)


def _batches(ensemble: Ensemble, rows: MemberRows) -> Iterator[Batches]:
    """Endless batches of one size, as many at a time as one compiled call takes."""
    steps, size = ensemble.signature.steps, ensemble.signature.batch_size
    weights = (rows.weights / rows.weights.mean(axis=0)).astype("float32")
    generator, order = ensemble.generator.spawn(1)[0], np.empty(0, int)
    while True:
        while len(order) < steps * size:
            order = np.concatenate([order, generator.permutation(len(rows.x))])
        chosen, order = order[: steps * size], order[steps * size :]
        by_step = chosen.reshape(steps, size)
        yield Batches(*ensemble.inputs(rows.x[chosen], size), rows.y[by_step], weights[by_step])


def _dispersion(
    ensemble: Ensemble, split: Split, scores: np.ndarray, typical: float
) -> tuple[float, float]:
    """The dispersion of a quasi-likelihood, and the design effect that is part of it.

    The weights have a mean of 1, so this is how the fit learns how much evidence they stand for.
    `scores` and the `typical` loss are those of the validation rows.
    """
    rows, dispersion, (design_effect, highest) = split.dispersion_rows, 1.0, split.design_effect
    if rows is not split.validation:
        scores = ensemble.scores(rows.x)
        _, typical = _losses(ensemble, rows, scores)
    if factor := ensemble.loss.dispersion_factor:
        dispersion = max(factor * typical, MIN_DISPERSION)
    if design_effect < highest:
        with np.errstate(all="ignore"):
            design_effect = max(rows.design_effect(ensemble.trained_loss(), scores), design_effect)
    if not math.isfinite(dispersion * design_effect):
        return ensemble.dispersion, 1.0
    return dispersion * design_effect, design_effect


def _losses(ensemble: Ensemble, rows: MemberRows, scores: np.ndarray) -> tuple[float, float]:
    """The mean loss, and the loss of a typical row."""
    with np.errstate(all="ignore"):
        loss = ensemble.trained_loss()
        deviances = rows.deviances(loss, scores)
        mean = float(np.average(deviances, weights=rows.weights))
    if not math.isfinite(mean):
        return mean, mean
    counted = rows.weights > 0
    return mean, loss.typical(deviances[counted], rows.weights[counted])
