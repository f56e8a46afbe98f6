"""Compares actual outcomes with the model's predictions, for each level or bin of each column."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from keras_monokan import types
from keras_monokan._utils.user_warnings import warn_once
from keras_monokan.explain.confidence_intervals import compare_groups
from keras_monokan.explain.effects import decode_values
from keras_monokan.explain.model_view import ModelView
from keras_monokan.explain.outcomes import Outcomes, mismatch_notes, read_outcomes
from keras_monokan.tabular.features import Column
from keras_monokan.tabular.features.bins import bin_edges, bin_numbers

FIGURES = ["rows", "actual", "expected", "low", "high"]


def actual_vs_expected(
    model: types.Model,
    x: types.Rows,
    y: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
    output: int | None = None,
) -> pd.DataFrame:
    """Compare the mean outcome with the mean prediction, for each level or bin of each column.

    Where `expected` lies outside `low` to `high`, the gap is more than noise would usually give.
    That happens by chance in one row of 20. The intervals assume independent rows.

    With an exposure, the means are per unit of exposure. For a classifier, they are the share of
    the class that the output stands for. For a quantile, they are the share of rows at or below it.

    Args:
        model: A fitted estimator, or a Keras model that predicts the mean of `y`.
        x: Rows, as `predict` takes them. Use rows that the model was not fitted on.
        y: Their targets. For a Keras model with several outputs, one column for each.
        sample_weight: Their weights. Only their ratios matter. Rows without weight or exposure
            are left out.
        output: Which output, if there are several.

    Returns:
        A DataFrame of `column`, `value`, `rows`, `actual`, `expected`, and `low` and `high`, a 95%
        confidence interval for `actual`. A number with more than 12 values is cut at its deciles,
        and `value` is then a `pandas.Interval` from a bin's least value to its greatest. Blanks,
        each special value and unseen levels have rows of their own. The header names the outcome.
    """
    view = ModelView(model)
    output, notes = view.choose_output(output), mismatch_notes(view, x, y)
    matrix = view.read_rows(x, "x", notes)
    outcomes = read_outcomes(view, matrix, y, sample_weight, output)
    warn_once(notes)
    records = []
    for position in view.predictors:
        column = view.columns[position]
        groups = compare_column(column, matrix[:, position], outcomes)
        ends = (decode_values(column, groups[end].to_numpy()) for end in ("first", "last"))
        for first, last, figures in zip(*ends, groups[FIGURES].to_numpy(), strict=True):
            value = first if pd.isna(first) or first == last else pd.Interval(first, last, "both")
            records.append((view.keys[position], value, *figures))
    table = pd.DataFrame(records, columns=["column", "value", *FIGURES], dtype=object)
    table = table.astype(dict.fromkeys(FIGURES, float) | {"rows": int})
    return table.rename_axis(columns=outcomes.name)


def compare_column(column: Column, codes: np.ndarray, outcomes: Outcomes) -> pd.DataFrame:
    """`compare_groups` for a column, with each group's `first`, `middle` and `last` code."""
    counted = outcomes.sizes > 0
    codes, outcomes = codes[counted], outcomes.take(counted)
    groups = bin_numbers(column, codes, bin_edges(column, codes, outcomes.sizes))
    spans = pd.Series(codes).groupby(groups).agg(first="min", middle="median", last="max")
    return compare_groups(outcomes, groups).join(spans)
