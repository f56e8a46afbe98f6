"""Plots every column's effect in one figure, with one panel per column."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from keras_monokan import types
from keras_monokan._utils.user_warnings import warn_once
from keras_monokan.explain.effects import ColumnEffect, EffectCalculator, format_values
from keras_monokan.explain.model_view import ModelView
from keras_monokan.explain.outcomes import Outcomes, mismatch_notes, quantile_levels, read_outcomes
from keras_monokan.explain.plots import drawing
from keras_monokan.explain.plots.actual_points import actual_points, draw_points, values_to_show
from keras_monokan.explain.plots.partial_dependence import label_column
from keras_monokan.tabular.features.column_options import ordinary_values

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PANELS_PER_ROW, LEVELS_PER_PANEL = 3, 20


class Panel(NamedTuple):
    """One column's effect, its actual outcomes if there are any, and the shared vertical limits."""

    result: ColumnEffect
    points: pd.DataFrame | None
    limits: tuple[float, float]


def plot_effects(
    model: types.Model,
    x: types.Rows,
    y: ArrayLike | None = None,
    *,
    sample_weight: ArrayLike | None = None,
    inputs: Sequence[types.InputKey] | None = None,
    output: int | None = None,
) -> "Figure":
    """Draw `effect_table`, with one panel per column and one vertical scale for all.

    A grey histogram in each panel shows where the rows lie, or their exposure if the model has
    one. Relativities are drawn on a logarithmic axis.

    Args:
        model: A Keras model or a fitted estimator.
        x: Rows, as `predict` takes them.
        y: Their targets. Each level or bin of `actual_vs_expected` then gets a dot and a 95%
            interval, as far from the effect as its outcomes are from its predictions.
        sample_weight: The rows' weights in those dots and intervals.
        inputs: The names or positions of the columns to draw. The default is all.
        output: Which output, if there are several.

    Returns:
        The Matplotlib figure.
    """
    drawing.pyplot()
    view = ModelView(model)
    if y is None and sample_weight is not None:
        raise ValueError("`sample_weight` weighs the targets, so give `y` too.")
    if y is not None and quantile_levels(view):
        raise ValueError(
            "A quantile is judged by the share of rows below it, which has no place on the scale "
            "of its effects. Leave `y` out, and use `actual_vs_expected`."
        )
    notes = mismatch_notes(view, x, y)
    effects, outcomes = EffectCalculator(view, view.read_rows(x, "x", notes), output), None
    if y is not None:
        outcomes = read_outcomes(view, effects.matrix, y, sample_weight, effects.output)
    warn_once(notes)
    keys = [inputs] if isinstance(inputs, str | int) else inputs
    chosen = view.predictors if not keys else [view.position(key, "inputs") for key in keys]
    panels = make_panels(effects, chosen, outcomes)
    places, taken = [], 0
    for panel in panels:
        width = panel_width(view, panel.result)
        taken += -taken % PANELS_PER_ROW if taken % PANELS_PER_ROW + width > PANELS_PER_ROW else 0
        places.append(
            (taken // PANELS_PER_ROW, slice(taken % PANELS_PER_ROW, taken % PANELS_PER_ROW + width))
        )
        taken += width
    num_rows, num_columns = math.ceil(taken / PANELS_PER_ROW), min(taken, PANELS_PER_ROW)
    figure = drawing.pyplot().figure(
        figsize=(3.6 * num_columns + 0.6, 2.8 * num_rows + 0.7), layout="constrained"
    )
    grid = figure.add_gridspec(num_rows, num_columns)
    for panel, place in zip(panels, places, strict=True):
        draw_effect(figure.add_subplot(grid[place]), effects, panel)
    figure.suptitle(drawing.shorten(effects.label, 80), **drawing.PLAIN_TEXT)
    key = ["blue: the model", "orange: actual, with 95% intervals"] * (y is not None)
    key.append(f"grey: {size_name(view)}")
    figure.supxlabel(";  ".join(key), fontsize=8, color=drawing.GREY)
    return figure


def panel_width(view: ModelView, result: ColumnEffect) -> int:
    """How many grid cells a column's panel spans. A category with many levels needs several."""
    levels = min(len(result.codes), drawing.MAX_LEVELS) * view.columns[result.position].is_text
    return max(math.ceil(levels / LEVELS_PER_PANEL), 1)


def size_name(view: ModelView) -> str:
    """What the grey bars count."""
    return "exposure" if view.has_exposure else "rows"


def make_panels(
    effects: EffectCalculator, positions: list[int], outcomes: Outcomes | None
) -> list[Panel]:
    """The panels of these columns, with vertical limits that hold all the effects."""
    results, is_log = effects.for_columns(positions), effects.scale == "relativity"
    shown = [result.effects for result in results]
    points: list[Any] = [None] * len(results)
    if outcomes is not None:
        points = [actual_points(effects, result, outcomes) for result in results]
        shown.append(values_to_show(points, is_log))
    values = np.concatenate(shown)
    values = np.log(values.clip(1e-30, 1e30)) if is_log else values
    margin = 0.06 * np.ptp(values) or 0.1
    ends = np.array([values.min() - margin, values.max() + margin])
    low, high = np.exp(ends) if is_log else ends
    return [Panel(*pair, (low, high)) for pair in zip(results, points, strict=True)]


def draw_effect(ax: "Axes", effects: EffectCalculator, panel: Panel) -> None:
    """Draw one column's panel."""
    column = effects.view.columns[panel.result.position]
    ax.axhline(float(effects.scale == "relativity"), color="0.6", lw=0.6, zorder=1)
    if effects.scale == "relativity":
        drawing.use_log_axis(ax, *panel.limits)
    low, high = panel.limits
    ax.set_ylim(low, high)
    # A triangle at the very top would be cut in half.
    top = ax.transData.inverted().transform(ax.transAxes.transform((0, 0.975)))[1]
    panel = panel._replace(limits=(low, top))
    if column.is_text or len(ordinary_values(column, panel.result.codes)) <= 2:
        _draw_levels(ax, effects.view, panel)
    else:
        _draw_curve(ax, effects, panel)


def _draw_levels(ax: "Axes", view: ModelView, panel: Panel) -> None:
    result, points, limits = panel
    kept = drawing.most_frequent(result.sizes)
    labels = format_values(view.columns[result.position], result.codes[kept])
    ax.plot(result.effects[kept], "o", color=drawing.BLUE, ms=5)
    drawing.label_levels(ax.xaxis, view.names[result.position], labels, len(result.codes))
    drawing.draw_counts(ax, result.sizes[kept])
    if points is not None:
        at = np.arange(len(kept)) + min(0.03 * len(kept), 0.25)
        draw_points(ax, at, points.reindex(result.codes[kept]), limits, color=drawing.VERMILION)


def _draw_curve(ax: "Axes", effects: EffectCalculator, panel: Panel) -> None:
    """Special and missing values are dashed lines, with their intervals beside the right edge."""
    view, (result, points, limits) = effects.view, panel
    column, values = view.columns[result.position], effects.matrix[:, result.position]
    count = len(ordinary_values(column, result.codes))
    at = drawing.axis_values(column, result.codes[:count])
    style: dict[str, Any] = {"ls": "", "marker": ".", "ms": 2} if column.calendar else {"lw": 2}
    ax.plot(at, result.effects[:count], color=drawing.BLUE, **style)
    drawing.add_strip(ax)
    if points is not None:
        codes = ordinary_values(column, points.index.to_numpy())
        at = drawing.axis_values(column, codes)
        draw_points(ax, at, points.loc[codes], limits, color=drawing.VERMILION)
    beside: dict[str, Any] = {"transform": ax.get_yaxis_transform(), "clip_on": False}
    for rank, value in enumerate(format_values(column, result.codes[count:])):
        place, colour = count + rank, f"C{rank % 8 + 2}"
        label = f"{value} ({size_name(view)}: {drawing.format_size(result.sizes[place])})"
        ax.axhline(result.effects[place], color=colour, ls="--", lw=1, label=label)
        if points is not None:
            own = points.reindex(result.codes[[place]])
            draw_points(ax, [1.025 + 0.03 * rank], own, limits, color=colour, **beside)
    if count < len(result.codes):
        ax.legend(fontsize=7, frameon=False)
    label_column(ax.xaxis, view, result.position, result.codes, values)
    drawing.draw_histogram(ax, column, values, view.exposures(effects.matrix))
