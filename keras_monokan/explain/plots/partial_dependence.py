"""The whole model against one input, or two."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from keras_monokan import types
from keras_monokan.explain.edge_importance import thinned
from keras_monokan.explain.id_columns import WholeColumn
from keras_monokan.explain.model_view import ModelView
from keras_monokan.explain.plots import drawing
from keras_monokan.tabular.features import Column
from keras_monokan.tabular.features.column_options import ordinary_values

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


SLICES, AVERAGED_ROWS, CONTOUR_ROWS = 30, 200, 40


def plot_effect(
    model: types.Model,
    x: types.Rows | None,
    inputs: types.InputKey | Sequence[types.InputKey],
    *,
    output: int | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw the model's output as one input, or two, move and the rest of each row stays.

    One input gives 30 rows' slices and the mean of up to 200. Two give contours of the mean of
    up to 40 rows. A category gets dots or tiles, for its 60 commonest levels at most.

    Args:
        model: A Keras model or a fitted estimator.
        x: Rows, as `predict` takes them. With None, rows are made up from the knots.
        inputs: One name or position, or a pair of them.
        output: Which output, if there are several.
        ax: Axes to draw on.

    Returns:
        The Matplotlib figure.
    """
    drawing.pyplot()
    subject = ModelView(model)
    output = subject.choose_output(output)
    matrix = subject.matrix(x)
    keys = inputs if isinstance(inputs, list | tuple) else [inputs]
    chosen = [subject.position(key, "inputs") for key in keys]
    if len(set(chosen)) != len(chosen) or len(chosen) not in (1, 2):
        raise ValueError(f"`inputs` takes one input, or two different ones. Received: {inputs!r}.")
    columns = [subject.columns[index] for index in chosen]
    grids = [_grid(subject, matrix, index, 120 if len(chosen) == 1 else 36) for index in chosen]
    rows = thinned(matrix, AVERAGED_ROWS if len(chosen) == 1 else CONTOUR_ROWS)
    points = np.stack(np.meshgrid(*grids), axis=-1)
    moved = np.repeat(rows[:, None], points[..., 0].size, axis=1)
    moved[:, :, chosen] = points.reshape(-1, len(chosen))
    y = subject.predict(moved.reshape(-1, rows.shape[1]))[:, output].reshape(-1, *points.shape[:-1])
    levels = max((len(g) for c, g in zip(columns, grids, strict=True) if c.is_text), default=0)
    tall = 0.14 * len(grids[-1]) if len(chosen) == 2 and columns[-1].is_text else 0
    ax = drawing.axes_or_new(ax, (max(6, 1.5 + 0.16 * levels), max(4.2, tall)))
    at = [
        np.arange(len(grid)) if column.is_text else drawing.shown(column, grid)
        for column, grid in zip(columns, grids, strict=True)
    ]
    name = drawing.short(subject.output_name(output), 40)
    if len(chosen) == 1:
        _draw_slices(ax, at[0], y, columns[0])
        ax.set_ylabel(name, **drawing.LITERAL)
    else:
        if levels or any(column.calendar for column in columns):
            filled: Any = ax.pcolormesh(*at, np.nanmean(y, axis=0), cmap="cividis")
        else:
            filled = ax.contourf(*at, np.nanmean(y, axis=0), levels=10, cmap="cividis")
        ax.figure.colorbar(filled, ax=ax).set_label(name, **drawing.LITERAL)
        if x is not None and not levels:
            seen = thinned(matrix[:, chosen], 400)
            spots = [drawing.shown(c, part) for c, part in zip(columns, seen.T, strict=True)]
            ax.plot(
                *spots, "o", ms=2.5, mfc="white", mec="black", mew=0.3, scalex=False, scaley=False
            )
    for axis, index, grid in zip((ax.xaxis, ax.yaxis), chosen, grids, strict=False):
        label_column(axis, subject, index, grid, matrix[:, index])
    if x is not None and len(chosen) == 1:
        values = matrix[:, chosen[0]]
        if levels:
            drawing.draw_counts(ax, np.array([np.sum(values == code) for code in grids[0]]))
        else:
            drawing.draw_spread(ax, columns[0], ordinary_values(columns[0], values))
    return drawing.figure_of(ax)


def _draw_slices(ax: "Axes", at: np.ndarray, y: np.ndarray, column: Column) -> None:
    thin: dict[str, Any] = {"lw": 0.6}
    thick: dict[str, Any] = {"lw": 2.5}
    if column.is_text:
        thin, thick = {"ls": "", "marker": "_"}, {"ls": "", "marker": "o"}
    elif column.calendar:
        thin, thick = {"ls": "", "marker": ","}, {"ls": "", "marker": ".", "ms": 3}
    slices = ax.plot(at, thinned(y, SLICES).T, color=drawing.GREY, alpha=0.45, **thin)
    (mean,) = ax.plot(at, np.nanmean(y, axis=0), color=drawing.BLUE, **thick)
    place: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": 2}
    ax.legend([slices[0], mean], ["single rows", "mean"], fontsize=9, frameon=False, **place)


def label_column(
    axis: Any, subject: ModelView, index: int, grid: np.ndarray, values: np.ndarray
) -> None:
    """For a column that is drawn at `grid`, and has these values."""
    column, name = subject.columns[index], subject.names[index]
    if column.is_text:
        drawing.label_levels(axis, name, list(column.decode(grid)), len(column.levels))
    else:
        drawing.label_axis(axis, f"{name}, with its calendar" if column.calendar else name, column)
        drawing.stretch_axis(axis, column, ordinary_values(column, values))


def _grid(subject: ModelView, matrix: np.ndarray, index: int, count: int) -> np.ndarray:
    """Points over a column's range, and closer together where its rows are."""
    column = subject.columns[index]
    values = ordinary_values(column, matrix[:, index])
    if column.is_text and len(column.levels) > 1:
        counts = np.bincount(values[values >= 0].astype(int), minlength=len(column.levels))
        return drawing.commonest(counts).astype(float)
    if column.is_text or not len(values) or not np.ptp(values):
        raise ValueError(f"Input {subject.names[index]!r} does not vary in `x`. Give more rows.")
    if column.calendar or isinstance(column, WholeColumn):  # only real values will do
        return thinned(np.unique(values), count * (8 if column.calendar else 1))
    even, stretch = np.linspace(0, 1, count // 2), drawing.Stretch.of(values)
    spaced = stretch.even(values, count // 2) if stretch else values.min() + np.ptp(values) * even
    return np.unique([*np.quantile(values, even), *spaced])
