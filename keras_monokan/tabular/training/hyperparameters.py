"""The hyperparameters of an ensemble, and their defaults by the size of the table."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from keras_monokan._utils.checks import check_amount, check_count

# In rows times their information. A table that is not large gets one small ensemble.
LARGE_FROM_ROWS, DEEP_FROM_ROWS = 500, 100_000
# Beyond these numbers of columns, more knots and a second ensemble are not worth their time.
MANY_COLUMNS, VERY_MANY_COLUMNS = 32, 128
BATCHES_PER_EPOCH, MAX_BATCH_SIZE = 128, 2048  # on a large table
# Smoothness and sparsity. No one pair suits both noisy tables and those with sharp detail.
PLAIN, SMOOTH, FINE = (0.003, 1.0), (0.03, 1.0), (3e-5, 1.5)


@dataclass(frozen=True)
class Hyperparameters:
    """The settings of one ensemble. Most are the estimator's arguments, with "auto" resolved."""

    size: float  # the number of rows, against which the penalties count
    hidden_units: tuple[int, ...]
    num_knots: int
    n_members: int
    smoothness: float
    sparsity: float
    learning_rate: float
    batch_size: int
    max_steps: int
    early_stopping: bool
    steps_per_round: int  # between two evaluations of the validation loss


def choose_hyperparameters(
    shape: tuple[int, ...], information: float, settings: Mapping[str, Any]
) -> list[Hyperparameters]:
    """Check an estimator's settings and resolve "auto", once for each ensemble to train.

    The ensembles differ only in their penalties, so they share their knots and their compiled step.

    Args:
        shape: The table's rows and columns.
        information: The information in one row, from `Loss.information`.
        settings: The estimator's arguments.
    """

    def given(name: str, default: Any) -> Any:
        value = settings[name]
        return default if isinstance(value, str) and value == "auto" else value

    rows, columns = shape
    is_large = rows * information >= LARGE_FROM_ROWS
    hidden = (16, 8) if rows * information >= DEEP_FROM_ROWS else (16,) if is_large else (8,)
    hidden = given("hidden_units", hidden)
    hidden = hidden if isinstance(hidden, list | tuple) else (hidden,)
    num_knots = given("num_knots", 32 if is_large and columns <= MANY_COLUMNS else 16)
    batch_size = given("batch_size", _batch_size(rows))
    batch_size = min(check_count(batch_size, "batch_size", 1), rows)
    max_steps = 10_000 if settings["early_stopping"] else 1500
    steps_per_round = min(100, max(20, rows // batch_size))
    if given("max_epochs", None) is not None:
        epochs = check_count(settings["max_epochs"], "max_epochs", 1)
        max_steps = epochs * rows // batch_size
        if max_steps % steps_per_round > max_steps / 10:  # training stops after a whole round
            steps_per_round = max_steps // math.ceil(max_steps / steps_per_round)
    penalties = [SMOOTH, FINE] if is_large and settings["early_stopping"] else [PLAIN]
    if given("smoothness", None) is not None or columns > VERY_MANY_COLUMNS:
        penalties = [PLAIN]
    return [
        Hyperparameters(
            size=rows,
            hidden_units=tuple(check_count(units, "hidden_units", 1) for units in hidden),
            num_knots=check_count(num_knots, "num_knots", 2),
            n_members=check_count(settings["n_members"], "n_members", 1),
            smoothness=check_amount(given("smoothness", smoothness), "smoothness"),
            sparsity=check_amount(given("sparsity", sparsity), "sparsity"),
            learning_rate=check_amount(settings["learning_rate"], "learning_rate"),
            batch_size=batch_size,
            max_steps=max_steps,
            early_stopping=bool(settings["early_stopping"]),
            steps_per_round=steps_per_round,
        )
        for smoothness, sparsity in penalties
    ]


def _batch_size(rows: int) -> int:
    """A power of two, so that the folds of a search agree on it."""
    size = max(min(rows / 16, 256), rows / BATCHES_PER_EPOCH)
    return min(max(2 ** round(math.log2(size)), 64), MAX_BATCH_SIZE)
