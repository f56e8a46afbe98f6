"""Trains an ensemble: seeded batches, averaged weights and early stopping."""

import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from keras import ops, tree

from keras_monokan.tabular.training.compiled_step import Batches, State
from keras_monokan.tabular.training.ensemble import Ensemble
from keras_monokan.tabular.training.sample import Rows

AVERAGING = 0.7  # how much of the average of the weights each round keeps
PATIENT_ROUNDS, PATIENT_STEPS = 4, 160  # a stall is at least this long
SLOWDOWNS = 2  # cuts of the learning rate
TOLERANCE = 2e-4  # a smaller gain, against a typical row's loss, does not count as progress
LARGE = 50_000  # observations. Beyond this, ever smaller gains are real.
LEAST_DISPERSION = 1e-4

Teller = Callable[[int, int, float], None]  # takes the rounds done and expected, and the loss


class Forecast:
    """Words on a bar, for kinds of member that train in turn. Compiling is kept out of the rate."""

    def __init__(self, bar: Any, kinds: int) -> None:
        self.bar, self.later_kinds, self.start = bar, kinds, 0.0

    def __call__(self, done: int, left: int, loss: float) -> None:
        words = f"round {done}, loss {loss:.4g}"
        if done == 1:
            self.later_kinds, self.start = self.later_kinds - 1, time.monotonic()
        else:
            rounds = left + self.later_kinds * (done + left)
            seconds = rounds * (time.monotonic() - self.start) / (done - 1)
            words += f", roughly {math.ceil(seconds)} s left"
        self.bar.set_postfix_str(words, refresh=False)


def train(
    ensemble: Ensemble, rows: Rows, watched: Rows, stopping: bool, tell: Teller
) -> list[float]:
    """Fit the members to shuffled rows. Returns the loss on `watched`, round by round.

    After each round the weights are averaged, the average is scored, and training slows or stops.
    """
    recipe, steps = ensemble.recipe, ensemble.design.steps
    calls = max(min(recipe.steps_per_round, recipe.max_steps) // steps, 1)
    rounds = math.ceil(recipe.max_steps / (calls * steps))
    batches = _batches(ensemble, rows)
    settings = tree.map_structure(ops.convert_to_tensor, ensemble.settings())
    zeros = np.zeros_like(ensemble.weights)
    state = State(ensemble.weights, zeros, zeros, np.zeros((), "float32"))
    history: list[float] = []
    best, least = None, math.inf
    patience = _Patience(max(PATIENT_ROUNDS, PATIENT_STEPS // recipe.steps_per_round))
    for number in range(rounds):
        settings = settings._replace(
            dispersion=np.array(ensemble.dispersion, "float32"),
            learning_rate=np.array(recipe.learning_rate / 3**patience.slowdowns, "float32"),
        )
        for _ in range(calls):
            state = ensemble.members.train(state, settings, next(batches))
        kept = min(AVERAGING, number / (number + 3))
        current = ops.convert_to_numpy(state.weights)
        ensemble.weights = kept * ensemble.weights + (1 - kept) * current
        loss, typical = _watched_loss(ensemble, watched)
        history.append(loss)
        if math.isfinite(loss) and (loss < least or not stopping):
            best, least = ensemble.weights, loss
            if factor := ensemble.loss.dispersion_factor:
                ensemble.dispersion = max(factor * typical, LEAST_DISPERSION)
        done = stopping and patience.is_spent(loss, typical * min(1, LARGE / recipe.size))
        left = patience.guess_rounds_left(number + 1) if stopping else rounds
        tell(number + 1, min(left, rounds - number - 1), loss)
        if done:
            break
    if best is None:
        raise ValueError("Training gave no finite loss. Lower `learning_rate`.")
    ensemble.weights = best
    return history


class _Patience:
    """Counts rounds without progress. Each stall slows training down, and the last one ends it."""

    def __init__(self, rounds: int) -> None:
        self.rounds = rounds
        self.mark, self.waited, self.slowdowns = math.inf, 0, 0

    def guess_rounds_left(self, done: int) -> int:
        """The stalls to come, and a share of the rounds so far for each, as progress may go on."""
        stalls = SLOWDOWNS + 1 - self.slowdowns
        return stalls * (self.rounds // 2 + done // 6)

    def is_spent(self, loss: float, typical: float) -> bool:
        self.waited += 1
        if loss < self.mark - TOLERANCE * typical:
            self.mark, self.waited = loss, 0
        if self.waited >= self.rounds:
            self.slowdowns, self.waited = self.slowdowns + 1, self.rounds // 2
        return self.slowdowns > SLOWDOWNS


def _batches(ensemble: Ensemble, rows: Rows) -> Iterator[Batches]:
    """Endless batches of one size, as many at a time as one call takes."""
    steps, size = ensemble.design.steps, ensemble.design.batch_size
    weights = (rows.weights / rows.weights.mean(axis=0)).astype("float32")
    generator, order = ensemble.generator.spawn(1)[0], np.empty(0, int)
    while True:
        while len(order) < steps * size:
            order = np.concatenate([order, generator.permutation(len(rows.x))])
        chosen, order = order[: steps * size], order[steps * size :]
        by_step = chosen.reshape(steps, size)
        yield Batches(*ensemble.inputs(rows.x[chosen], size), rows.y[by_step], weights[by_step])


def _watched_loss(ensemble: Ensemble, rows: Rows) -> tuple[float, float]:
    """The mean loss, and a typical row's."""
    with np.errstate(all="ignore"):
        loss = ensemble.trained_loss()
        deviances = rows.deviances(loss, ensemble.scores(rows.x))
        mean = float(np.average(deviances, weights=rows.weights))
    if not math.isfinite(mean):
        return mean, mean
    counted = rows.weights > 0
    return mean, loss.typical(deviances[counted], rows.weights[counted])
