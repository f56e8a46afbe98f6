"""Plots partial dependence on one or two inputs, with individual rows' (ICE) curves for one."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from keras_monokan import types
from keras_monokan.explain.id_columns import IntegerColumn
from keras_monokan.explain.model_view import ModelView, subsample
from keras_monokan.explain.plots import drawing
from keras_monokan.tabular.features import Column
from keras_monokan.tabular.features.column_options import ordinary_values

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


ICE_ROWS, AVERAGED_ROWS, CONTOUR_ROWS = 30, 200, 40


def plot_effect(
    model: types.Model,
    x: types.Rows | None,
    inputs: types.InputKey | Sequence[types.InputKey],
    *,
    output: int | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw the partial dependence: the output as one or two inputs vary and the others stay fixed.

    For one input, the plot shows the curves of 30 single rows (ICE curves) and the mean over up to
    200 rows. For two inputs, it shows contours of the mean over up to 40 rows. A category is drawn
    as dots or tiles, for its 60 most frequent levels at most.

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
    view = ModelView(model)
    output = view.choose_output(output)
    matrix = view.read_rows(x)
    keys = inputs if isinstance(inputs, list | tuple) else [inputs]
    chosen = [view.position(key, "inputs") for key in keys]
    if len(set(chosen)) != len(chosen) or len(chosen) not in (1, 2):
        raise ValueError(f"`inputs` takes one input, or two different ones. Received: {inputs!r}.")
    columns = [view.columns[index] for index in chosen]
    grids = [_grid(view, matrix, index, 120 if len(chosen) == 1 else 36) for index in chosen]
    rows = subsample(matrix, AVERAGED_ROWS if len(chosen) == 1 else CONTOUR_ROWS)
    points = np.stack(np.meshgrid(*grids), axis=-1)
    moved = np.repeat(rows[:, None], points[..., 0].size, axis=1)
    moved[:, :, chosen] = points.reshape(-1, len(chosen))
    y = view.predict(moved.reshape(-1, rows.shape[1]))[:, output].reshape(-1, *points.shape[:-1])
    levels = max((len(g) for c, g in zip(columns, grids, strict=True) if c.is_text), default=0)
    height = 0.14 * len(grids[-1]) if len(chosen) == 2 and columns[-1].is_text else 0
    ax = drawing.axes_or_new(ax, (max(6, 1.5 + 0.16 * levels), max(4.2, height)))
    at = [
        np.arange(len(grid)) if column.is_text else drawing.axis_values(column, grid)
        for column, grid in zip(columns, grids, strict=True)
    ]
    name = drawing.shorten(view.output_name(output), 40)
    if len(chosen) == 1:
        _draw_ice_curves(ax, at[0], y, columns[0])
        ax.set_ylabel(name, **drawing.PLAIN_TEXT)
    else:
        if levels or any(column.calendar for column in columns):
            filled: Any = ax.pcolormesh(*at, np.nanmean(y, axis=0), cmap="cividis")
        else:
            filled = ax.contourf(*at, np.nanmean(y, axis=0), levels=10, cmap="cividis")
        ax.figure.colorbar(filled, ax=ax).set_label(name, **drawing.PLAIN_TEXT)
        if x is not None and not levels:
            sample = subsample(matrix[:, chosen], 400)
            spots = [
                drawing.axis_values(c, part) for c, part in zip(columns, sample.T, strict=True)
            ]
            ax.plot(
                *spots, "o", ms=2.5, mfc="white", mec="black", mew=0.3, scalex=False, scaley=False
            )
    for axis, index, grid in zip((ax.xaxis, ax.yaxis), chosen, grids, strict=False):
        label_column(axis, view, index, grid, matrix[:, index])
    if x is not None and len(chosen) == 1:
        values, sizes = matrix[:, chosen[0]], view.exposures(matrix)
        if levels:
            drawing.draw_counts(ax, np.array([sizes[values == code].sum() for code in grids[0]]))
        else:
            drawing.draw_histogram(ax, columns[0], values, sizes)
    return drawing.figure_of(ax)


def _draw_ice_curves(ax: "Axes", at: np.ndarray, y: np.ndarray, column: Column) -> None:
    thin: dict[str, Any] = {"lw": 0.6}
    thick: dict[str, Any] = {"lw": 2.5}
    if column.is_text:
        thin, thick = {"ls": "", "marker": "_"}, {"ls": "", "marker": "o"}
    elif column.calendar:
        thin, thick = {"ls": "", "marker": ","}, {"ls": "", "marker": ".", "ms": 3}
    curves = ax.plot(at, subsample(y, ICE_ROWS).T, color=drawing.GREY, alpha=0.45, **thin)
    (mean,) = ax.plot(at, np.nanmean(y, axis=0), color=drawing.BLUE, **thick)
    place: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": 2}
    ax.legend([curves[0], mean], ["single rows", "mean"], fontsize=9, frameon=False, **place)


def label_column(
    axis: Any, view: ModelView, index: int, grid: np.ndarray, values: np.ndarray
) -> None:
    """Label the axis of column `index`, which is drawn at `grid` and has `values` in the data."""
    column, name = view.columns[index], view.names[index]
    if column.is_text:
        drawing.label_levels(axis, name, list(column.decode(grid)), len(column.levels))
    else:
        drawing.label_axis(axis, f"{name}, with its calendar" if column.calendar else name, column)
        drawing.rescale_if_skewed(axis, column, ordinary_values(column, values))


def _grid(view: ModelView, matrix: np.ndarray, index: int, count: int) -> np.ndarray:
    """Points over a column's range, and closer together where its rows are."""
    column = view.columns[index]
    values = ordinary_values(column, matrix[:, index])
    if column.is_text and len(column.levels) > 1:
        counts = np.bincount(values[values >= 0].astype(int), minlength=len(column.levels))
        return drawing.most_frequent(counts).astype(float)
    if column.is_text or not len(values) or not np.ptp(values):
        raise ValueError(f"Input {view.names[index]!r} does not vary in `x`. Give more rows.")
    if column.calendar or isinstance(column, IntegerColumn):  # use observed values only
        return subsample(np.unique(values), count * (8 if column.calendar else 1))
    even, scale = np.linspace(0, 1, count // 2), drawing.AsinhScale.fit(values)
    spaced = (
        scale.evenly_spaced(values, count // 2) if scale else values.min() + np.ptp(values) * even
    )
    return np.unique([*np.quantile(values, even), *spaced])
