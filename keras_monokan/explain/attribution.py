"""Attributes a change in the prediction to the columns, by integrated gradients."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from keras_monokan import types
from keras_monokan._utils.progress import progress
from keras_monokan._utils.user_warnings import warn_once
from keras_monokan.explain.id_columns import IdColumn
from keras_monokan.explain.integrated_gradients import by_gradients
from keras_monokan.explain.model_view import ModelView, subsample
from keras_monokan.explain.secants import by_secants
from keras_monokan.proof.bound_propagation import propagate
from keras_monokan.proof.claim_check import output_facts
from keras_monokan.tabular.parsing.tables import try_table

CHUNK_VALUES = 32_768
MAX_PATHS = 8  # with more baseline rows than this, every path goes through their typical row


def attribute(
    model: types.Model,
    x: types.Rows,
    baseline: types.Rows | pd.Series | None = None,
    *,
    output: int | None = None,
) -> pd.DataFrame | np.ndarray:
    """Split each row's change in prediction from `baseline` among the inputs.

    The contributions are integrated gradients along the straight path from the baseline. A row's
    contributions sum to its change, and an input that is proved monotone never gets the wrong
    sign. A category or a missing value is interpolated in its one-hot encoding. An id, integer or
    text input of a Keras model cannot be interpolated, so it switches from the baseline's value to
    the row's in one step, and is credited with the resulting change.

    Args:
        model: A Keras model or a fitted estimator. A classifier's probability is explained.
        x: Rows, as `predict` takes them.
        baseline: One row to compare with, or one for each row of `x`. Any other number of rows
            is a group, and each row is compared with the group's mean prediction. For an estimator
            the default is the typical training row: each column's median or most frequent level.
        output: Which output, if there are several.

    Returns:
        (rows, inputs): a DataFrame if `x` is one, and otherwise an array. If all rows share
        one baseline or group, the frame's `attrs["base"]` is the baseline's prediction.

    Example:
        >>> import keras
        >>> from keras_monokan import MonoKANDense
        >>> model = keras.Sequential([keras.Input((2,)), MonoKANDense(1, [1, -1])])
        >>> np.sign(attribute(model, [[1.0, 1.0]], [0.0, 0.0])).tolist()
        [[1.0, -1.0]]
    """
    view = ModelView(model)
    output = view.choose_output(output)
    if isinstance(x, pd.Series) and view.estimator is not None:
        x = as_rows(x, view)
    rows, start = read_rows_and_baseline(view, x, baseline)
    paired = len(start) == len(rows) > 1
    attributor = Attributor(view, output)
    if paired:
        contributions = attributor.between(start, rows)
    else:
        contributions = attributor.from_group(start, rows)
    if not isinstance(x, pd.DataFrame):
        return contributions
    frame = pd.DataFrame(contributions, index=x.index, columns=view.keys)
    if not paired:
        frame.attrs["base"] = float(view.predict(start)[:, output].mean())
    return frame


def feature_importance(
    model: types.Model, x: types.Rows, *, output: int | None = None
) -> pd.Series:
    """Rank the columns by how far they move the prediction on average, in the prediction's units.

    A column's importance is its mean absolute contribution over up to 2,048 rows, relative to the
    mean prediction of those rows. An exposure only scales the rate, so it is set to 1 and left out.

    Args:
        model: A Keras model or a fitted estimator. A classifier's probability is explained.
        x: Rows, as `predict` takes them.
        output: Which output. The default is the mean over all.
    """
    view = ModelView(model)
    return column_importances(view, view.read_rows(x), output)


def column_importances(view: ModelView, matrix: np.ndarray, output: int | None) -> pd.Series:
    """`feature_importance` for a matrix from `ModelView.read_rows`."""
    if len(matrix) < 2:
        raise ValueError("Importance compares rows, but `x` has one. For that, use `attribute`.")
    rows, per_output = view.at_unit_exposure(subsample(matrix)), []
    for index in range(view.num_outputs) if output is None else [view.choose_output(output)]:
        contributions = Attributor(view, index).between(view.typical_row(rows), rows)
        per_output.append(abs(contributions - contributions.mean(axis=0)).mean(axis=0))
    series = pd.Series(np.mean(per_output, axis=0), view.keys, name="importance")
    return series.iloc[view.predictors].sort_values(ascending=False, kind="stable")


def read_rows_and_baseline(
    view: ModelView, x: types.Rows, baseline: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Convert the rows and the baseline to matrices, with at most one warning for both."""
    if baseline is None and view.table is None:
        raise ValueError(
            "A Keras model keeps nothing of its training rows, so give a `baseline`: one row, or "
            "many."
        )
    notes: list[str] = []
    rows = view.read_rows(x, "x", notes)
    if baseline is None:
        start = view.typical_row(None)
    else:
        start = view.read_rows(as_rows(baseline, view), "baseline", notes)
    warn_once(notes)
    return rows, start


def as_rows(given: Any, view: ModelView) -> types.Rows:
    """Turn a single row, given as a Series, a dict or a flat list, into a table of one row."""
    if view.estimator is not None and (table := try_table(given)) is not None:
        return table
    single = len(view.graph.sources) == 1
    of_scalars = isinstance(given, Mapping) and not any(map(np.ndim, given.values()))
    of_columns = single and not isinstance(view.graph.structure, Mapping)
    if isinstance(given, pd.Series) or of_scalars or (of_columns and isinstance(given, Mapping)):
        return pd.DataFrame([dict(given)])
    if single and not hasattr(given, "columns") and np.ndim(given) == 1:
        return [list(given)]
    return given


class Attributor:
    """Computes each column's contribution to one output. Every result is (rows, columns)."""

    def __init__(self, view: ModelView, output: int) -> None:
        self.view, self.output = view, output
        graph, table = view.graph, view.table
        fast_path = table and view.estimator is not None and by_secants(table, output)
        self.attribute_path = fast_path or by_gradients(view, output)
        facts = output_facts(graph, propagate(graph.steps, len(view.columns)))
        self.direction = facts.slope.sign[:, output].copy()
        for index, column in enumerate(view.columns):
            if isinstance(column, IdColumn) and list(column.ids) != sorted(column.ids):
                self.direction[index] = 0  # the matrix holds positions, whose order is not the ids'

    def from_group(self, group: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The contributions to the change from the mean prediction of a group of rows."""
        if len(group) <= MAX_PATHS:
            return np.mean([self.between(start[None], rows) for start in group], axis=0)
        contributions = self.between(
            self.view.typical_row(group), np.vstack([rows, subsample(group)])
        )
        contributions = contributions[: len(rows)] - contributions[len(rows) :].mean(axis=0)
        ordered = self._mask_special(group)
        side = (rows >= ordered.max(axis=0)) * 1.0 - (rows <= ordered.min(axis=0))
        return self._reconcile(
            contributions, side, rows, self._predict(rows) - self._predict(group).mean()
        )

    def between(self, start: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The contributions to the change from `start`, which has one row or one per row."""
        change = self._predict(rows) - self._predict(start)
        table, ends = self.view.table, [start, rows]
        column_of = np.arange(rows.shape[1])
        if table is not None:
            column_of = np.array([part.column for part in table.encoder.parts])
            ends = [
                np.stack([part.in_numpy(m[:, part.column]) for part in table.encoder.parts], axis=1)
                for m in ends
            ]
        ends[0] = np.broadcast_to(ends[0], ends[1].shape)
        contributions, size = np.zeros(rows.shape), max(CHUNK_VALUES // len(column_of), 1)
        with progress("Finding reasons", len(rows)) as bar:
            for first in range(0, len(rows), size):
                chunk = slice(first, first + size)
                np.add.at(
                    contributions[chunk].T,
                    column_of,
                    self.attribute_path(ends[0][chunk], ends[1][chunk]).T,
                )
                bar.update(len(contributions[chunk]))
        if table is not None and table.exposure is not None:  # split the change of rate * exposure
            exposures = [table.exposures(m) for m in (start, rows)]
            rates = [self._predict(self.view.at_unit_exposure(m)) for m in (start, rows)]
            contributions *= (exposures[0] + exposures[1])[:, None] / 2
            contributions[:, table.exposure.position] = (
                (exposures[1] - exposures[0]) * (rates[0] + rates[1]) / 2
            )
        return self._reconcile(
            contributions, np.sign(rows - self._mask_special(start)), rows, change
        )

    def _predict(self, rows: np.ndarray) -> np.ndarray:
        return self.view.predict(rows)[:, self.output]

    def _mask_special(self, rows: np.ndarray) -> np.ndarray:
        """The rows with NaN for each special value, since those are outside a column's order."""
        pairs = zip(rows.T, self.view.columns, strict=True)
        return np.transpose([np.where(np.isin(x, c.special), np.nan, x) for x, c in pairs])

    def _reconcile(
        self, contributions: np.ndarray, side: np.ndarray, rows: np.ndarray, change: np.ndarray
    ) -> np.ndarray:
        """Correct numerical error, so that signs follow the proof and each row sums to `change`.

        Rounding on a flat curve can give a monotone column the wrong sign. Such a contribution
        becomes 0. The remaining error is shared in proportion to the contributions' magnitudes.
        `side` is the sign of each value's difference from the baseline.
        """
        contributions[
            (contributions * self.direction * side < 0) & ~np.isnan(self._mask_special(rows))
        ] = 0
        share = (change - contributions.sum(axis=1)) / np.maximum(
            abs(contributions).sum(axis=1), 1e-300
        )
        return contributions + abs(contributions) * share.clip(-1, 1)[:, None]
