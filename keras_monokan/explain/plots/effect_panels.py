"""Plots every column's effect in one figure, with one panel per column."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from keras_monokan import types
from keras_monokan.explain.effects import ColumnEffect, EffectCalculator, format_values
from keras_monokan.explain.model_view import ModelView
from keras_monokan.explain.plots import drawing
from keras_monokan.explain.plots.partial_dependence import label_column
from keras_monokan.tabular.features.column_options import ordinary_values

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PANELS_PER_ROW, LEVELS_PER_PANEL = 3, 20


def plot_effects(
    model: types.Model,
    x: types.Rows,
    *,
    inputs: Sequence[types.InputKey] | None = None,
    output: int | None = None,
) -> "Figure":
    """Draw `effect_table`, with one panel per column and one vertical scale for all.

    A grey histogram in each panel shows where the rows lie.

    Args:
        model: A Keras model or a fitted estimator.
        x: Rows, as `predict` takes them.
        inputs: The names or positions of the columns to draw. The default is all.
        output: Which output, if there are several.

    Returns:
        The Matplotlib figure.
    """
    drawing.pyplot()
    view = ModelView(model)
    effects = EffectCalculator(view, view.read_rows(x), output)
    keys = [inputs] if isinstance(inputs, str | int) else inputs
    chosen = view.predictors if not keys else [view.position(key, "inputs") for key in keys]
    results = effects.for_columns(chosen)
    places, taken = [], 0
    for result in results:
        width = panel_width(view, result)
        taken += -taken % PANELS_PER_ROW if taken % PANELS_PER_ROW + width > PANELS_PER_ROW else 0
        places.append(
            (taken // PANELS_PER_ROW, slice(taken % PANELS_PER_ROW, taken % PANELS_PER_ROW + width))
        )
        taken += width
    num_rows, num_columns = math.ceil(taken / PANELS_PER_ROW), min(taken, PANELS_PER_ROW)
    figure = drawing.pyplot().figure(
        figsize=(3.6 * num_columns + 0.6, 2.8 * num_rows + 0.4), layout="constrained"
    )
    grid, limits = figure.add_gridspec(num_rows, num_columns), shared_range(results)
    for result, place in zip(results, places, strict=True):
        draw_effect(figure.add_subplot(grid[place]), effects, result, limits)
    figure.suptitle(drawing.shorten(effects.label, 80), **drawing.PLAIN_TEXT)
    return figure


def panel_width(view: ModelView, result: ColumnEffect) -> int:
    """How many grid cells a column's panel spans. A category with many levels needs several."""
    levels = min(len(result.codes), drawing.MAX_LEVELS) * view.columns[result.position].is_text
    return max(math.ceil(levels / LEVELS_PER_PANEL), 1)


def shared_range(results: Sequence[ColumnEffect]) -> tuple[float, float]:
    """Vertical limits that hold all the effects, with a margin."""
    values = np.concatenate([result.effects for result in results])
    margin = 0.06 * np.ptp(values) or 0.1
    return values.min() - margin, values.max() + margin


def draw_effect(
    ax: "Axes", effects: EffectCalculator, result: ColumnEffect, limits: tuple[float, float]
) -> None:
    """Draw one column's panel. In a curve's panel, special and missing values are dashed lines."""
    view, index = effects.view, result.position
    column, values = view.columns[index], effects.matrix[:, index]
    ax.axhline(float(effects.scale == "relativity"), color="0.6", lw=0.6, zorder=1)
    ax.set_ylim(limits)
    count = len(ordinary_values(column, result.codes))
    if column.is_text or count <= 2:
        kept = drawing.most_frequent(result.counts)
        labels = format_values(column, result.codes[kept])
        ax.plot(result.effects[kept], "o", color=drawing.BLUE, ms=5)
        drawing.label_levels(ax.xaxis, view.names[index], labels, len(result.codes))
        drawing.draw_counts(ax, result.counts[kept])
    else:
        at = drawing.axis_values(column, result.codes[:count])
        style: dict[str, Any] = {"ls": "", "marker": ".", "ms": 2} if column.calendar else {"lw": 2}
        ax.plot(at, result.effects[:count], color=drawing.BLUE, **style)
        others = zip(
            format_values(column, result.codes[count:]),
            result.effects[count:],
            result.counts[count:],
            strict=True,
        )
        for rank, (value, effect, rows) in enumerate(others):
            label = f"{value}: {rows:,.0f} rows"
            ax.axhline(effect, color=f"C{rank + 1}", ls="--", lw=1, label=label)
        if count < len(result.codes):
            ax.legend(fontsize=7, frameon=False)
        label_column(ax.xaxis, view, index, result.codes, values)
        drawing.draw_histogram(ax, column, ordinary_values(column, values))
        ax.set_ylim(limits[0] - 0.3 * (limits[1] - limits[0]), limits[1])
    if effects.scale == "relativity":
        ax.set_yticks(
            [
                tick
                for tick in ax.get_yticks()
                if 0 <= tick <= limits[1] and tick >= ax.get_ylim()[0]
            ]
        )
