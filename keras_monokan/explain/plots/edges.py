"""Plots the edges of one layer, with one panel per input."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import keras
import numpy as np

from keras_monokan import types
from keras_monokan.explain.edge_importance import EdgeStatistics, edge_statistics
from keras_monokan.explain.model_copy import copy_model
from keras_monokan.explain.model_view import LayerInput, ModelView, subsample
from keras_monokan.explain.plots import drawing
from keras_monokan.layers import MonoKANDense
from keras_monokan.shapes.arguments import hint
from keras_monokan.spline.edges import Edges

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


MAX_PANELS, MAX_CURVES = 12, 6
TAIL = 0.12  # the longest tail to draw on each side, as a share of the knots' range

Inputs = str | int | Sequence[str | int]


def plot_edges(
    model: types.Model | MonoKANDense,
    x: types.Rows | None = None,
    *,
    layer: str | int | MonoKANDense = 0,
    inputs: Inputs | None = None,
    ax: "Axes | Sequence[Axes] | np.ndarray | None" = None,
) -> "Figure":
    """Draw the edges of one `MonoKANDense`: a panel per input, with its six strongest curves.

    Dots are knots and dashes are the straight tails. Each curve is shifted to a mean of zero.

    Args:
        model: A Keras model, a fitted estimator, or a built layer.
        x: Rows, as `predict` takes them. They add a histogram, and decide what is strongest.
            Without them, rows are made up from the knots.
        layer: Which `MonoKANDense`: its name, or its position among them.
        inputs: The names or positions of the layer's inputs to draw. The default is the 12
            strongest.
        ax: Axes to draw on, one for each input.

    Returns:
        The Matplotlib figure.
    """
    drawing.pyplot()
    if isinstance(model, MonoKANDense):
        # A second model would make `constrain` treat the user's layer as shared, so wrap a copy.
        model = keras.Sequential([keras.Input((len(model.edges().knots),)), copy_model(model)])
    view = ModelView(model)
    chosen = _find_layer(view, layer)
    matrix = view.read_rows(x)
    (measured,) = edge_statistics(view, subsample(matrix), [chosen])
    labels = view.layer_inputs(chosen)
    directions = drawing.edge_directions(chosen)
    axes = None if ax is None else np.asarray(ax).ravel()
    if inputs is None:
        picked = _strongest_inputs(measured, directions, MAX_PANELS if axes is None else len(axes))
    else:
        picked = _find_inputs(inputs, [label.name for label in labels])
    if axes is None:
        name = chosen.name
        if view.table is not None:
            target = drawing.shorten(view.table.target) or "the prediction"
            name = f"layer {view.table.layers.index(chosen) + 1} towards {target}"
        title = f"Edges of {name}: {len(picked)} of {len(labels)} inputs"
        if len(measured.inputs) < len(matrix):
            title += f", on a sample of {len(measured.inputs):,} rows"
        axes = _new_panels(len(picked), title)
    elif len(axes) < len(picked):
        raise ValueError(f"`ax` has {len(axes)} axes for {len(picked)} inputs. Give one each.")
    edges = chosen.edges()
    for panel, index in zip(axes, picked, strict=False):
        label = labels[index]
        layer_values = measured.inputs[:, index]
        units = [
            u for u in np.argsort(-measured.importance[index]) if directions[index, u] != "pruned"
        ]
        colours = {unit: drawing.COLOURS[directions[index, unit]] for unit in units[:MAX_CURVES]}
        if label.column and label.column.is_text:
            _draw_levels(panel, edges, index, label, layer_values, colours, x is not None)
        else:
            _draw_curves(panel, edges, index, label, layer_values, colours)
            drawing.label_axis(panel.xaxis, label.name, label.column)
            if x is not None:
                values = (layer_values - label.shift) / label.factor
                drawing.rescale_if_skewed(panel.xaxis, label.column, values)
                drawing.draw_histogram(panel, label.column, values)
        _label_panel(panel, directions[index, units])
    if ax is None and x is not None:  # the panels share their scale, and need one strip of room
        low, high = axes[0].get_ylim()
        axes[0].set_ylim(low - 0.25 * (high - low), high)
    return axes[0].figure


def _strongest_inputs(measured: EdgeStatistics, directions: np.ndarray, count: int) -> list[int]:
    """The positions of the `count` most important inputs that are not fully pruned."""
    strongest = np.argsort(-measured.importance.sum(axis=1), kind="stable")
    live = [i for i in strongest if (directions[i] != "pruned").any()]
    if not live:
        live = [0]
    return sorted(live[:count])


def _new_panels(count: int, title: str) -> np.ndarray:
    num_columns = min(count, 3 if count in (5, 6, 9) else 4)
    num_rows = math.ceil(count / num_columns)
    size = (max(3.1 * num_columns, 5), 2.5 * num_rows + 0.4)
    figure, grid = drawing.pyplot().subplots(
        num_rows, num_columns, figsize=size, squeeze=False, sharey=True, layout="constrained"
    )
    figure.get_layout_engine().set(hspace=0.1)
    for spare in grid.flat[count:]:
        spare.remove()
    figure.suptitle(title, **drawing.PLAIN_TEXT)
    return grid.ravel()


def _curve_segments(knots: np.ndarray) -> list[tuple[np.ndarray, dict[str, Any]]]:
    """The points and line style of a curve's body, its two tails and its knots."""
    left, right = np.minimum(TAIL * np.ptp(knots), 1.5 * np.diff(knots)[[0, -1]])
    dashed = {"ls": (0, (2, 1.5))}
    return [
        (np.interp(np.linspace(0, len(knots) - 1, 200), range(len(knots)), knots), {}),
        (np.linspace(knots[0] - left, knots[0], 8), dashed),
        (np.linspace(knots[-1], knots[-1] + right, 8), dashed),
        (knots, {"ls": "", "marker": "o", "ms": 3}),
    ]


def _draw_curves(
    panel: "Axes",
    edges: Edges,
    index: int,
    label: LayerInput,
    layer_values: np.ndarray,
    colours: dict[int, str],
) -> None:
    """The curves from one input to the units in `colours`, each fainter than the last."""
    segments = _curve_segments(edges.knots[index])
    for rank, (unit, colour) in enumerate(colours.items()):
        mean = edges.curves(index, layer_values)[:, unit].mean()
        for at, style in segments:
            positions = drawing.axis_values(label.column, (at - label.shift) / label.factor)
            values = edges.curves(index, at)[:, unit] - mean
            panel.plot(positions, values, color=colour, alpha=1 - 0.12 * rank, lw=1.3, **style)


def _draw_levels(
    panel: "Axes",
    edges: Edges,
    index: int,
    label: LayerInput,
    layer_values: np.ndarray,
    colours: dict[int, str],
    show_counts: bool,
) -> None:
    """Draw a category's edges as dots, since no values lie between its levels."""
    assert label.column is not None
    levels, at = label.column.levels, label.level_values()
    counts = np.bincount(np.searchsorted((at[1:] + at[:-1]) / 2, layer_values), minlength=len(at))
    codes = drawing.most_frequent(counts)
    values = edges.curves(index, at[codes]) - edges.curves(index, layer_values).mean(axis=0)
    for rank, (unit, colour) in enumerate(colours.items()):
        panel.plot(values[:, unit], "o", color=colour, alpha=1 - 0.12 * rank, ms=5)
    drawing.label_levels(panel.xaxis, label.name, [levels[k] for k in codes], len(levels))
    panel.set_xlim(-0.7, len(codes) - 0.3)
    if show_counts:
        drawing.draw_counts(panel, counts[codes], make_room=False)


def _label_panel(panel: "Axes", directions: np.ndarray) -> None:
    panel.set_title(" or ".join(sorted(set(directions))) or "pruned", fontsize=10)
    place = panel.get_subplotspec()
    if place is None or place.is_first_col():
        panel.set_ylabel("edge value")


def _find_layer(view: ModelView, wanted: str | int | MonoKANDense) -> MonoKANDense:
    layers = view.kan_layers()
    for position, layer in enumerate(layers):
        if wanted is layer or wanted in (layer.name, position, position - len(layers)):
            return layer
    raise ValueError(
        f"`layer` must name a MonoKANDense, or be a position below {len(layers)}. "
        f"Received: {wanted!r}. {hint(wanted, [layer.name for layer in layers])}"
    )


def _find_inputs(inputs: Inputs, names: list[str]) -> list[int]:
    picked = []
    keys = inputs if isinstance(inputs, list | tuple) and inputs else [inputs]
    for key in keys:
        parts = f"{key} = ", f"{key}, dimension "
        matches = [i for i, name in enumerate(names) if key in (i, name) or name.startswith(parts)]
        if not matches:
            raise ValueError(f"`inputs` names {key!r}, which the layer lacks. {hint(key, names)}")
        picked += matches
    return picked
