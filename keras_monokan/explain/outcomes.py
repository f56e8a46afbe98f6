"""Pairs each row's outcome with what the model expects of it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from keras_monokan._utils.user_warnings import count_rows
from keras_monokan.explain.model_view import ModelView
from keras_monokan.tabular.parsing.tables import as_vector
from keras_monokan.tabular.parsing.weights import check_length, read_weights

VARIANCE_POWERS = {"squared_error": 0.0, "poisson": 1.0, "gamma": 2.0}


@dataclass(frozen=True)
class Outcomes:
    """One output's outcomes and predictions, row by row.

    Attributes:
        actual: The target. For a class it is 1 or 0, and for a quantile it is 1 where the target
            is at or below the predicted quantile.
        expected: The mean of `actual`, according to the model.
        weights: The sample weights, of which the largest is 1.
        exposures: Each row's exposure, or 1 if the model has none.
        power: The variance grows as the mean to this power. None for shares and probabilities.
        name: What a mean of `actual` measures.
    """

    actual: np.ndarray
    expected: np.ndarray
    weights: np.ndarray
    exposures: np.ndarray
    power: float | None
    name: str

    @property
    def sizes(self) -> np.ndarray:
        """How much each row counts in a mean."""
        return self.weights * self.exposures

    def take(self, rows: np.ndarray) -> "Outcomes":
        names = ("actual", "expected", "weights", "exposures")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})


def read_outcomes(
    view: ModelView, matrix: np.ndarray, y: ArrayLike, sample_weight: ArrayLike | None, output: int
) -> Outcomes:
    """Check the user's targets and weights, and predict their rows."""
    if not len(matrix):
        raise ValueError("`x` has no rows, so there is nothing to compare.")
    table, actual = view.table, _read_targets(view, y, len(matrix), output)
    weights = read_weights(sample_weight, len(matrix), "sample_weight")
    exposures = view.exposures(matrix)
    if not (weights * exposures).any():
        raise ValueError("No row of `x` has both an exposure and a `sample_weight` above zero.")
    if impossible := int(np.count_nonzero((exposures == 0) & (actual != 0) & (weights > 0))):
        raise ValueError(
            f"The exposure is 0 where `y` is not, in {count_rows(impossible)}. No rate can explain "
            "that. Correct or drop them."
        )
    expected = view.predict(matrix)[:, output]
    if not np.isfinite(expected).all():
        row = np.isfinite(expected).argmin()
        raise ValueError(
            f"The model predicts {expected[row]} for row {row} of `x`, which must lie far outside "
            "the training range. Check the units of its columns: `predict` warns of the far ones."
        )
    name, power = view.output_name(output).removeprefix("predicted "), None
    if table is not None and table.order is not None:
        actual = actual == output if table.link.activation == "softmax" else actual > output
    elif levels := quantile_levels(view):
        actual, expected = actual <= expected, np.full(len(matrix), levels[output])
        name = f"share at or below the {levels[output]:g} quantile"
    else:
        power = _variance_power(view, actual, expected)
        name = "y" if name == "prediction" else name
        name += " per unit of exposure" * view.has_exposure
    return Outcomes(actual.astype(float), expected, weights / weights.max(), exposures, power, name)


def quantile_levels(view: ModelView) -> tuple[float, ...]:
    """The quantiles that the model predicts, or () if it predicts means."""
    estimator: Any = view.estimator
    if view.table is not None and view.table.link.quantiles:
        return view.table.link.quantiles
    return (estimator.quantile,) if getattr(estimator, "loss", None) == "quantile" else ()


def mismatch_notes(view: ModelView, x: object, y: object) -> list[str]:
    """Signs that `y` does not belong to these rows, or to this model."""
    if not isinstance(y, pd.Series):
        return []
    notes, target = [], view.table.target if view.table else ""
    if target and isinstance(y.name, str) and y.name != target:
        notes.append(f"`y` is named {y.name!r}, but the model was fitted to {target!r}.")
    if isinstance(x, pd.DataFrame) and not x.index.equals(y.index) and x.index.isin(y.index).all():
        notes.append("`y` has the index of `x` in another order. They are matched by position.")
    return notes


def _read_targets(view: ModelView, y: ArrayLike, rows: int, output: int) -> np.ndarray:
    estimator: Any = view.estimator
    if hasattr(estimator, "read_targets"):
        return estimator.read_targets(y, rows)
    values = np.asarray(as_vector(y, "y"))
    if view.table is not None and view.table.order is not None:
        ranks = pd.Index(view.table.order).get_indexer(values.ravel())
        values = np.where(ranks < 0, np.nan, ranks)
    elif view.table is None and view.num_outputs > 1:
        if values.shape != (rows, view.num_outputs):
            raise ValueError(
                f"`y` has shape {values.shape}. Give one column for each output, in shape "
                f"{(rows, view.num_outputs)}. One-hot encode class labels."
            )
        values = values[:, output]
    values = values[:, 0] if values.shape == (rows, 1) else values
    check_length(values, rows, "y")
    numbers = pd.to_numeric(pd.Series(values), errors="coerce").to_numpy(float)
    if not np.isfinite(numbers).all():
        raise ValueError(
            f"`y` is not a finite number or a known class in row {np.isfinite(numbers).argmin()}."
        )
    return numbers


def _variance_power(view: ModelView, actual: np.ndarray, expected: np.ndarray) -> float | None:
    """An estimator's loss decides. For another model, its targets and its compiled loss do."""
    estimator: Any = view.estimator
    if hasattr(estimator, "read_targets"):
        return (VARIANCE_POWERS | {"tweedie": estimator.tweedie_power}).get(estimator.loss)
    loss = getattr(view.model, "loss", None)
    loss_name = str(getattr(loss, "name", getattr(loss, "__name__", loss))).lower()
    has_log_link = view.table is not None and view.table.link.activation == "exponential"
    if (has_log_link or loss_name == "poisson") and min(actual.min(), expected.min()) >= 0:
        return 1.0
    if not np.isin(actual, (0, 1)).all():
        return 0.0
    if expected.min() < 0 or expected.max() > 1:
        raise ValueError(
            f"`y` holds only 0 and 1, but the model's output runs from {expected.min():.3g} to "
            f"{expected.max():.3g}, so it is not a probability. If it is a logit, add a sigmoid."
        )
    return None
