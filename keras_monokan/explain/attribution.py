"""Splits a change in the prediction among the columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from keras_monokan import types
from keras_monokan._utils.progress import progress
from keras_monokan._utils.user_warnings import warn_once
from keras_monokan.explain.edge_importance import thinned
from keras_monokan.explain.id_columns import IdColumn
from keras_monokan.explain.integrated_gradients import by_gradients
from keras_monokan.explain.model_view import ModelView
from keras_monokan.explain.secants import by_secants
from keras_monokan.proof.bound_propagation import propagate
from keras_monokan.proof.claim_check import output_facts

CHUNK_VALUES = 32_768
MAX_PATHS = 8  # from more baseline rows than this, all paths lead through their typical row


def attribute(
    model: types.Model,
    x: types.Rows,
    baseline: types.Rows | pd.Series | None = None,
    *,
    output: int | None = None,
) -> pd.DataFrame | np.ndarray:
    """Split each row's change in prediction from `baseline` among the inputs.

    These are integrated gradients along the straight path from the baseline. A row's
    contributions sum to its change, and an input that is proved monotone never gets the wrong
    sign. A category or a missing value is blended in as one-hot. A Keras model's id or integer
    jumps from one end of the path to the other, and gets the change that this makes.

    Args:
        model: A Keras model or a fitted estimator. A classifier's probability is explained.
        x: Rows, as `predict` takes them.
        baseline: One row to compare with, or one for each row of `x`. Any other number of rows
            is a group, whose mean prediction is compared with. For an estimator the default is
            the typical training row: each column's median, or its commonest level.
        output: Which output, if there are several.

    Returns:
        (rows, inputs): a DataFrame if `x` is one, and otherwise an array. Unless the rows have
        a baseline each, the frame's `attrs["base"]` is the prediction that they start from.

    Example:
        >>> import keras
        >>> from keras_monokan import MonoKANDense
        >>> model = keras.Sequential([keras.Input((2,)), MonoKANDense(1, [1, -1])])
        >>> np.sign(attribute(model, [[1.0, 1.0]], [0.0, 0.0])).tolist()
        [[1.0, -1.0]]
    """
    subject = ModelView(model)
    output = subject.choose_output(output)
    if isinstance(x, pd.Series) and subject.estimator is not None:
        x = as_rows(x, subject)
    rows, start = read_ends(subject, x, baseline)
    paired = len(start) == len(rows) > 1
    reasons = Reasons(subject, output)
    found = reasons.between(start, rows) if paired else reasons.against(start, rows)
    if not isinstance(x, pd.DataFrame):
        return found
    frame = pd.DataFrame(found, index=x.index, columns=subject.keys)
    if not paired:
        frame.attrs["base"] = float(subject.predict(start)[:, output].mean())
    return frame


def feature_importance(
    model: types.Model, x: types.Rows, *, output: int | None = None
) -> pd.Series:
    """How far each column moves the prediction on average, in its units. The largest is first.

    It is the mean absolute contribution of up to 2,048 rows, against those rows' mean prediction.
    An exposure is no factor of the rate, so it is held at 1 and left out.

    Args:
        model: A Keras model or a fitted estimator. A classifier's probability is explained.
        x: Rows, as `predict` takes them.
        output: Which output. The default is the mean over all.
    """
    subject = ModelView(model)
    return importances(subject, subject.matrix(x), output)


def importances(subject: ModelView, matrix: np.ndarray, output: int | None) -> pd.Series:
    """`feature_importance` of rows that have been read."""
    if len(matrix) < 2:
        raise ValueError("Importance compares rows, but `x` has one. For that, use `attribute`.")
    rows, sizes = subject.per_unit(thinned(matrix)), []
    for own in range(subject.num_outputs) if output is None else [subject.choose_output(output)]:
        found = Reasons(subject, own).between(subject.typical(rows), rows)
        sizes.append(abs(found - found.mean(axis=0)).mean(axis=0))
    series = pd.Series(np.mean(sizes, axis=0), subject.keys, name="importance")
    return series.iloc[subject.factors].sort_values(ascending=False, kind="stable")


def read_ends(subject: ModelView, x: types.Rows, baseline: Any) -> tuple[np.ndarray, np.ndarray]:
    """The matrices of the rows and of the baseline, under one warning."""
    if baseline is None and subject.table is None:
        raise ValueError(
            "A Keras model keeps nothing of its training rows, so give a `baseline`: one row, or "
            "many."
        )
    notes: list[str] = []
    rows = subject.matrix(x, "x", notes)
    if baseline is None:
        start = subject.typical(None)
    else:
        start = subject.matrix(as_rows(baseline, subject), "baseline", notes)
    warn_once(notes)
    return rows, start


def as_rows(given: Any, subject: ModelView) -> types.Rows:
    """One row may come as a Series, a dict or a flat list."""
    single = len(subject.graph.sources) == 1
    of_scalars = isinstance(given, Mapping) and not any(map(np.ndim, given.values()))
    of_columns = single and not isinstance(subject.graph.structure, Mapping)
    if isinstance(given, pd.Series) or of_scalars or (of_columns and isinstance(given, Mapping)):
        return pd.DataFrame([dict(given)])
    if single and not hasattr(given, "columns") and np.ndim(given) == 1:
        return [list(given)]
    return given


class Reasons:
    """The contributions of the columns to one output. Each result is (rows, columns)."""

    def __init__(self, subject: ModelView, output: int) -> None:
        self.subject, self.output = subject, output
        graph, table = subject.graph, subject.table
        quick = table and subject.estimator is not None and by_secants(table, output)
        self.split = quick or by_gradients(subject, output)
        facts = output_facts(graph, propagate(graph.steps, len(subject.columns)))
        self.direction = facts.slope.sign[:, output].copy()
        for index, column in enumerate(subject.columns):
            if isinstance(column, IdColumn) and (np.diff(column.ids) < 0).any():
                self.direction[index] = 0  # the matrix has their positions, in another order

    def against(self, group: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """From the mean prediction of a group of rows."""
        if len(group) <= MAX_PATHS:
            return np.mean([self.between(start[None], rows) for start in group], axis=0)
        found = self.between(self.subject.typical(group), np.vstack([rows, thinned(group)]))
        found = found[: len(rows)] - found[len(rows) :].mean(axis=0)
        ordered = self._in_order(group)
        side = (rows >= ordered.max(axis=0)) * 1.0 - (rows <= ordered.min(axis=0))
        return self._settled(found, side, rows, self._predict(rows) - self._predict(group).mean())

    def between(self, start: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """From one row, or from one for each."""
        change = self._predict(rows) - self._predict(start)
        table, ends = self.subject.table, [start, rows]
        owner = np.arange(rows.shape[1])
        if table is not None:
            owner = np.array([part.column for part in table.encoder.parts])
            expand = table.encoder.expand
            ends = [np.stack([expand(m, i) for i in range(len(owner))], axis=1) for m in ends]
        ends[0] = np.broadcast_to(ends[0], ends[1].shape)
        found, size = np.zeros(rows.shape), max(CHUNK_VALUES // len(owner), 1)
        with progress("Finding reasons", len(rows)) as bar:
            for first in range(0, len(rows), size):
                chunk = slice(first, first + size)
                np.add.at(found[chunk].T, owner, self.split(ends[0][chunk], ends[1][chunk]).T)
                bar.update(len(found[chunk]))
        if table is not None and table.exposure is not None:  # a product's change, split evenly
            sizes = [table.exposures(m) for m in (start, rows)]
            rates = [self._predict(self.subject.per_unit(m)) for m in (start, rows)]
            found *= (sizes[0] + sizes[1])[:, None] / 2
            found[:, table.exposure.position] = (sizes[1] - sizes[0]) * (rates[0] + rates[1]) / 2
        return self._settled(found, np.sign(rows - self._in_order(start)), rows, change)

    def _predict(self, rows: np.ndarray) -> np.ndarray:
        return self.subject.predict(rows)[:, self.output]

    def _in_order(self, rows: np.ndarray) -> np.ndarray:
        """With NaN for each special value, which has no place in the order."""
        pairs = zip(rows.T, self.subject.columns, strict=True)
        return np.transpose([np.where(np.isin(x, c.special), np.nan, x) for x, c in pairs])

    def _settled(
        self, found: np.ndarray, side: np.ndarray, rows: np.ndarray, change: np.ndarray
    ) -> np.ndarray:
        """Without wrong signs, as rounding leaves on a flat curve. The rest is shared by size."""
        found[(found * self.direction * side < 0) & ~np.isnan(self._in_order(rows))] = 0
        share = (change - found.sum(axis=1)) / np.maximum(abs(found).sum(axis=1), 1e-300)
        return found + abs(found) * share.clip(-1, 1)[:, None]
