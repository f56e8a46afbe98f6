"""Bar charts: the columns ranked by importance, and a waterfall of one row's contributions."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from keras_monokan import types
from keras_monokan._utils.checks import check_count
from keras_monokan._utils.formatting import format_number
from keras_monokan.explain.attribution import (
    Attributor,
    as_rows,
    column_importances,
    read_rows_and_baseline,
)
from keras_monokan.explain.effects import format_values
from keras_monokan.explain.model_view import ModelView, display_name
from keras_monokan.explain.plots import drawing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_bar_label = partial(format_number, digits=3, whole_from=100)


def plot_importance(
    model: types.Model,
    x: types.Rows,
    *,
    max_columns: int = 25,
    output: int | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw `feature_importance` as ranked bars.

    Args:
        model: A Keras model or a fitted estimator.
        x: Rows, as `predict` takes them.
        max_columns: How many columns to draw, starting with the most important.
        output: Which output. The default is the mean over all.
        ax: Axes to draw on.

    Returns:
        The Matplotlib figure.
    """
    drawing.pyplot()
    check_count(max_columns, "max_columns", 1)
    view = ModelView(model)
    importance = column_importances(view, view.read_rows(x), output)
    return draw_importance(view, importance, max_columns, output, ax)


def draw_importance(
    view: ModelView, importance: pd.Series, max_columns: int, output: int | None, ax: "Axes | None"
) -> "Figure":
    """Draw the first `max_columns` entries of a sorted `importance`."""
    top = importance.iloc[:max_columns]
    ax = drawing.axes_or_new(ax, (6.5, 1 + 0.28 * len(top)))
    ax.bar_label(
        ax.barh(range(len(top)), top, color=drawing.BLUE), fmt=_bar_label, padding=3, fontsize=8
    )
    name = view.output_name(output or 0)
    if output is None and view.num_outputs > 1:
        name = "the outputs"
    unit = " per unit of exposure" if view.has_exposure else ""
    part = (
        f"\nthe first {max_columns} of {len(importance)} columns"
        if len(importance) > max_columns
        else ""
    )
    _label_axes(ax, [display_name(key) for key in top.index], f"mean effect on {name}{unit}{part}")
    return drawing.figure_of(ax)


def plot_reasons(
    model: types.Model,
    x: types.Rows | pd.Series,
    baseline: types.Rows | pd.Series | None = None,
    *,
    max_columns: int = 10,
    output: int | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw one row's `attribute` as a waterfall, from the baseline's prediction to the row's.

    Args:
        model: A Keras model or a fitted estimator.
        x: One row.
        baseline: As in `attribute`.
        max_columns: How many of the largest contributions get a separate bar.
        output: Which output, if there are several.
        ax: Axes to draw on.

    Returns:
        The Matplotlib figure.
    """
    drawing.pyplot()
    check_count(max_columns, "max_columns", 1)
    view = ModelView(model)
    output = view.choose_output(output)
    row, start = read_rows_and_baseline(view, as_rows(x, view), baseline)
    if len(row) != 1:
        raise ValueError(f"`x` has {len(row)} rows, and a waterfall shows one. Give x.iloc[[0]].")
    (contributions,) = Attributor(view, output).from_group(start, row)
    order = np.argsort(-abs(contributions), kind="stable")[: np.count_nonzero(contributions)]
    top, rest = np.split(order, [max_columns + (len(order) == max_columns + 1)])
    values = [format_values(view.columns[k], row[:, k])[0] for k in top]
    labels = [
        f"{drawing.shorten(view.names[k], 24)} = {v}" for k, v in zip(top, values, strict=True)
    ]
    steps = list(contributions[top])
    if len(rest):
        labels.append(f"{len(rest)} more")
        steps.append(contributions[rest].sum())
    ends = np.cumsum([view.predict(start)[:, output].mean(), *steps])
    ax = drawing.axes_or_new(ax, (7, 1.5 + 0.32 * len(steps)))
    ax.use_sticky_edges = False
    colours = [drawing.BLUE if step > 0 else drawing.VERMILION for step in steps]
    bars = ax.barh(np.arange(len(steps)) + 1, steps, left=ends[:-1], color=colours)
    ax.bar_label(bars, [_bar_label(step, signed=True) for step in steps], padding=3, fontsize=8)
    ax.vlines(ends, np.arange(len(ends)), np.arange(len(ends)) + 1, color="0.5", lw=0.7)
    ax.plot(ends[[0, -1]], [0, len(ends)], "o", color="black")
    first = "typical row" if baseline is None else "baseline"
    labels = [f"{first}: {_bar_label(ends[0])}", *labels, f"this row: {_bar_label(ends[-1])}"]
    _label_axes(ax, labels, view.output_name(output))
    return drawing.figure_of(ax)


def _label_axes(ax: "Axes", labels: list[str], x_label: str) -> None:
    ax.set_yticks(
        range(len(labels)), [drawing.shorten(label, 46) for label in labels], **drawing.PLAIN_TEXT
    )
    ax.set_ylim(len(labels) - 0.4, -0.6)
    ax.set_xlabel(x_label, **drawing.PLAIN_TEXT)
    ax.margins(x=0.16)
    ax.spines[["top", "right"]].set_visible(False)
