"""Every column's effect, on one sheet."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from keras_monokan import types
from keras_monokan._utils.formatting import format_cell
from keras_monokan.explain.effects import Effect, Effects, values_of
from keras_monokan.explain.model_view import ModelView
from keras_monokan.explain.plots import drawing
from keras_monokan.explain.plots.partial_dependence import label_column
from keras_monokan.tabular.features.column_options import ordinary_values

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

ACROSS, LEVELS_PER_PANEL = 3, 20


def plot_effects(
    model: types.Model,
    x: types.Rows,
    *,
    inputs: Sequence[types.InputKey] | None = None,
    output: int | None = None,
) -> "Figure":
    """Draw `effect_table`: a panel for each column, all on one scale, over its rows in grey.

    Args:
        model: A Keras model or a fitted estimator.
        x: Rows, as `predict` takes them.
        inputs: The names or positions of the columns to draw. The default is all.
        output: Which output, if there are several.

    Returns:
        The Matplotlib figure.
    """
    drawing.pyplot()
    subject = ModelView(model)
    effects = Effects(subject, subject.matrix(x), output)
    keys = [inputs] if isinstance(inputs, str | int) else inputs
    chosen = subject.factors if not keys else [subject.position(key, "inputs") for key in keys]
    found = effects.of(chosen)
    places, taken = [], 0
    for own in found:
        width = panel_width(subject, own)
        taken += -taken % ACROSS if taken % ACROSS + width > ACROSS else 0
        places.append((taken // ACROSS, slice(taken % ACROSS, taken % ACROSS + width)))
        taken += width
    down, across = math.ceil(taken / ACROSS), min(taken, ACROSS)
    figure = drawing.pyplot().figure(
        figsize=(3.6 * across + 0.6, 2.8 * down + 0.4), layout="constrained"
    )
    grid, limits = figure.add_gridspec(down, across), shared_range(found)
    for own, place in zip(found, places, strict=True):
        draw_effect(figure.add_subplot(grid[place]), effects, own, limits)
    figure.suptitle(drawing.short(effects.label, 80), **drawing.LITERAL)
    return figure


def panel_width(subject: ModelView, own: Effect) -> int:
    levels = min(len(own.codes), drawing.MAX_LEVELS) * subject.columns[own.position].is_text
    return max(math.ceil(levels / LEVELS_PER_PANEL), 1)


def shared_range(found: Sequence[Effect]) -> tuple[float, float]:
    values = np.concatenate([own.effects for own in found])
    margin = 0.06 * np.ptp(values) or 0.1
    return values.min() - margin, values.max() + margin


def draw_effect(ax: "Axes", effects: Effects, own: Effect, limits: tuple[float, float]) -> None:
    subject, index = effects.subject, own.position
    column, values = subject.columns[index], effects.matrix[:, index]
    ax.axhline(float(effects.scale == "relativity"), color="0.6", lw=0.6, zorder=1)
    ax.set_ylim(limits)
    count = len(ordinary_values(column, own.codes))
    if column.is_text or count <= 2:
        kept = drawing.commonest(own.rows)
        labels = [format_cell(value) for value in values_of(column, own.codes[kept])]
        ax.plot(own.effects[kept], "o", color=drawing.BLUE, ms=5)
        drawing.label_levels(ax.xaxis, subject.names[index], labels, len(own.codes))
        drawing.draw_counts(ax, own.rows[kept])
    else:
        at = drawing.shown(column, own.codes[:count])
        style: dict[str, Any] = {"ls": "", "marker": ".", "ms": 2} if column.calendar else {"lw": 2}
        ax.plot(at, own.effects[:count], color=drawing.BLUE, **style)
        others = zip(
            values_of(column, own.codes[count:]), own.effects[count:], own.rows[count:], strict=True
        )
        for rank, (value, effect, rows) in enumerate(others):
            words = f"{format_cell(value)}: {rows:,.0f} rows"
            ax.axhline(effect, color=f"C{rank + 1}", ls="--", lw=1, label=words)
        if count < len(own.codes):
            ax.legend(fontsize=7, frameon=False)
        label_column(ax.xaxis, subject, index, own.codes, values)
        drawing.draw_spread(ax, column, ordinary_values(column, values))
        ax.set_ylim(limits[0] - 0.3 * (limits[1] - limits[0]), limits[1])
    if effects.scale == "relativity":
        ax.set_yticks(
            [
                tick
                for tick in ax.get_yticks()
                if 0 <= tick <= limits[1] and tick >= ax.get_ylim()[0]
            ]
        )
