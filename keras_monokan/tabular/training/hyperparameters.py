"""The hyperparameters of an ensemble, and their defaults by the size of the table."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from keras_monokan._utils.checks import check_amount, check_count

# In rows times their information. A small table gets one small ensemble.
SMALL_BELOW_ROWS, LARGE_FROM_ROWS = 500, 100_000
# Beyond these numbers of columns, more knots and a second ensemble are not worth their time.
MANY_COLUMNS, VERY_MANY_COLUMNS = 32, 128
BATCHES_PER_EPOCH, USUAL_BATCH_SIZE, MAX_BATCH_SIZE = 128, 256, 2048


class _Defaults(NamedTuple):
    """What "auto" stands for in one ensemble."""

    hidden_units: tuple[int, ...]
    smoothness: float
    sparsity: float
    step_size: float = 1.0  # a factor on the learning rate, and on a large batch size


# No one ensemble suits both noisy tables and those with fine detail.
SMALL = _Defaults((8,), 0.003, 1.0)
PLAIN = _Defaults((16,), 0.003, 1.0)
SMOOTH = _Defaults((16,), 0.03, 1.0)
FINE = _Defaults((16,), 3e-5, 1.5)
DEEP = _Defaults((32, 16), 3e-5, 0.1, step_size=0.5)
LARGE_TABLE_UNITS = (16, 8)  # for the plain or the fine ensemble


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
    """Check an estimator's settings and resolve "auto", once for each ensemble that may be trained.

    The list has one ensemble, or a smooth and a fine one, or those two and a deep one. They all
    have the same knots in their first layer, so that they can be merged.

    Args:
        shape: The table's rows and columns.
        information: The information in one row, from `Loss.information`.
        settings: The estimator's arguments.
    """
    rows, columns = shape
    is_small = rows * information < SMALL_BELOW_ROWS
    plain, fine = PLAIN, FINE
    if rows * information >= LARGE_FROM_ROWS:
        plain, fine = (each._replace(hidden_units=LARGE_TABLE_UNITS) for each in (PLAIN, FINE))
    ensembles = [SMOOTH, fine, DEEP] if _is_auto(settings["hidden_units"]) else [SMOOTH, fine]
    if (
        is_small
        or columns > VERY_MANY_COLUMNS
        or not settings["early_stopping"]
        or not _is_auto(settings["smoothness"])
    ):
        ensembles = [SMALL if is_small else plain]
    num_knots = 16 if is_small or columns > MANY_COLUMNS else 32
    return [_resolve(settings, defaults, rows, num_knots) for defaults in ensembles]


def _resolve(
    settings: Mapping[str, Any], defaults: _Defaults, rows: int, num_knots: int
) -> Hyperparameters:
    def given(name: str, default: Any) -> Any:
        return default if _is_auto(settings[name]) else settings[name]

    hidden = given("hidden_units", defaults.hidden_units)
    hidden = hidden if isinstance(hidden, list | tuple) else (hidden,)
    batch_size = given("batch_size", _batch_size(rows, defaults.step_size))
    batch_size = min(check_count(batch_size, "batch_size", 1), rows)
    max_steps = 10_000 if settings["early_stopping"] else 1500
    steps_per_round = min(100, max(20, rows // batch_size))
    if given("max_epochs", None) is not None:
        epochs = check_count(settings["max_epochs"], "max_epochs", 1)
        max_steps = epochs * rows // batch_size
        if max_steps % steps_per_round > max_steps / 10:  # training stops after a whole round
            steps_per_round = max_steps // math.ceil(max_steps / steps_per_round)
    return Hyperparameters(
        size=rows,
        hidden_units=tuple(check_count(units, "hidden_units", 1) for units in hidden),
        num_knots=check_count(given("num_knots", num_knots), "num_knots", 2),
        n_members=check_count(settings["n_members"], "n_members", 1),
        smoothness=check_amount(given("smoothness", defaults.smoothness), "smoothness"),
        sparsity=check_amount(given("sparsity", defaults.sparsity), "sparsity"),
        learning_rate=check_amount(settings["learning_rate"], "learning_rate") * defaults.step_size,
        batch_size=batch_size,
        max_steps=max_steps,
        early_stopping=bool(settings["early_stopping"]),
        steps_per_round=steps_per_round,
    )


def _is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"


def _batch_size(rows: int, factor: float) -> int:
    """A power of two, so that the folds of a search agree on it."""
    large = factor * min(rows / BATCHES_PER_EPOCH, MAX_BATCH_SIZE)
    return max(2 ** round(math.log2(max(min(rows / 16, USUAL_BATCH_SIZE), large))), 64)
