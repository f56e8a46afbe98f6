"""Plots a stack of layers as a graph, with a small curve on each of its strongest edges."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import keras
import numpy as np

from keras_monokan import types
from keras_monokan._utils.checks import check_count
from keras_monokan.clamped_layers import keras_type
from keras_monokan.explain.edge_importance import EdgeStatistics, edge_curves, edge_statistics
from keras_monokan.explain.model_view import LayerInput, ModelView, subsample
from keras_monokan.explain.plots import drawing
from keras_monokan.layers import MonoKANDense
from keras_monokan.proof.steps import EdgeSum, Leaky, Pointwise, Scale
from keras_monokan.tabular.features.column_options import ordinary_values
from keras_monokan.tabular.model.table_model import TableModel

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


MAX_UNITS = 5
BOX_WIDTH = 0.2  # the width of an edge's thumbnail, where layers are 1 apart

Edge = tuple[int, int]  # (input, unit)
Heights = dict[int, float]  # the height of each node at one depth
# Takes an input's position. Returns its edges, (points, units), and whether the points are levels.
Thumbnail = Callable[[int], tuple[np.ndarray, bool]]


def plot_network(
    model: types.Model,
    x: types.Rows | None = None,
    *,
    max_edges: int = 14,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw the network from left to right. An edge's thickness is its importance in its layer.

    A table's column is one input, and a category's box has a dot for each level.

    Args:
        model: A fitted estimator, or a Keras model whose `MonoKANDense` and `Dense` layers form
            one chain.
        x: Rows, as `predict` takes them, which decide what is strongest. Without them, rows are
            made up from the knots.
        max_edges: How many edges to draw in each layer. They lead to its 5 strongest units.
        ax: Axes to draw on.

    Returns:
        The Matplotlib figure.
    """
    drawing.pyplot()
    check_count(max_edges, "max_edges", 1)
    view = ModelView(model)
    layers = _chain(view)
    matrix = view.read_rows(x)
    statistics = edge_statistics(view, subsample(matrix), layers)
    directions = [drawing.edge_directions(layer) for layer in layers]
    thumbnails: list[Thumbnail] = [
        partial(_input_thumbnail, edge_curves(layer), measured, view.layer_inputs(layer))
        for layer, measured in zip(layers, statistics, strict=True)
    ]
    names = [label.name for label in view.layer_inputs(layers[0])]
    strengths = [measured.importance for measured in statistics]
    if view.table is not None:
        names, thumbnails[0] = view.names, partial(_column_thumbnail, view.table, matrix)
        strengths[0], directions[0] = _by_column(view.table, strengths[0], directions[0])
    drawn = _strongest(strengths, directions, max_edges)
    tallest = max(map(len, drawn))
    ax = drawing.axes_or_new(ax, (3.2 * len(layers) + 3.4, max(0.5 * tallest, 2.5) + 1))
    heights = [_even_heights(sorted({i for i, _ in edges})) for edges in drawn]
    heights.append(_even_heights(sorted({j for _, j in drawn[-1]})))
    box_height = min(0.8 / max(tallest, 1), 0.16)
    for depth, parts in enumerate(zip(thumbnails, strengths, directions, drawn, strict=True)):
        _draw_layer(ax, *parts, depth, heights, box_height)
    for depth, nodes in enumerate(heights):
        ax.plot([depth] * len(nodes), list(nodes.values()), "o", color="black", ms=8, zorder=4)
    _label_ends(ax, view, names, layers, heights)
    _add_legend_and_title(ax, directions, drawn)
    ax.set(xlim=(-0.65, len(layers) + 0.62), ylim=(0, 1))
    ax.set_axis_off()
    return drawing.figure_of(ax)


def _draw_layer(
    ax: "Axes",
    thumbnail: Thumbnail,
    strength: np.ndarray,
    directions: np.ndarray,
    edges: list[Edge],
    depth: int,
    heights: list[Heights],
    box_height: float,
) -> None:
    """Each edge as a line from node to node, through a box that holds its curve."""
    plt = drawing.pyplot()
    left = depth + 0.5 - BOX_WIDTH / 2
    for (i, j), y in _even_heights(sorted(edges)).items():
        weight = strength[i, j] / max(strength.max(), 1e-300)
        colour = drawing.COLOURS[directions[i, j]]
        line = {"color": colour, "lw": 0.5 + 3.5 * weight, "alpha": 0.35 + 0.5 * weight}
        ax.plot([depth, left], [heights[depth][i], y], zorder=1, **line)
        ax.plot([left + BOX_WIDTH, depth + 1], [y, heights[depth + 1][j]], zorder=1, **line)
        corner = (left, y - box_height / 2)
        ax.add_patch(plt.Rectangle(corner, BOX_WIDTH, box_height, fc="white", ec="0.7", zorder=2))
        values, is_discrete = thumbnail(i)
        values = values[:, j] - (values[:, j].max() + values[:, j].min()) / 2
        ys = y + 0.75 * box_height * values / (np.ptp(values) or 1)
        xs = left + BOX_WIDTH * np.linspace(0.1, 0.9, len(values))
        style: dict[str, Any] = {"ls": "", "marker": "o", "ms": 2.5} if is_discrete else {"lw": 1.5}
        ax.plot(xs, ys, color=colour, zorder=3, **style)


def _span(values: np.ndarray) -> np.ndarray:
    """Points over the central 99% of the values, or over all of them if that part is constant."""
    low, high = np.quantile(values, [0.005, 0.995])
    return np.linspace(low, high, 60) if low < high else np.linspace(values.min(), values.max(), 60)


def _input_thumbnail(
    curves: Callable[..., np.ndarray],
    measured: EdgeStatistics,
    labels: list[LayerInput],
    index: int,
) -> tuple[np.ndarray, bool]:
    """The `Thumbnail` of the edges from one input of a layer."""
    if (column := labels[index].column) and column.is_text:
        return curves(index, subsample(labels[index].level_values(), drawing.MAX_LEVELS)), True
    return curves(index, _span(measured.inputs[:, index])), False


def _column_thumbnail(table: TableModel, matrix: np.ndarray, index: int) -> tuple[np.ndarray, bool]:
    """The sum of the edges from all of a column's parts."""
    column, edges = table.columns[index], table.layers[0].edges()
    values = ordinary_values(column, matrix[:, index])
    codes = (
        np.arange(len(column.levels) or 1)
        if column.is_text
        else _span(np.append(values, column.fill))
    )
    codes, parts = codes.astype(float), table.encoder.parts
    inputs = [k for k, part in enumerate(parts) if part.column == index]
    return np.sum([edges.curves(k, parts[k].in_numpy(codes)) for k in inputs], 0), column.is_text


def _by_column(
    table: TableModel, strength: np.ndarray, directions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Merge the edges from all features of a column into one edge per unit.

    The merged edge has the direction of the first one that is not pruned.
    """
    squares = np.zeros((len(table.columns), strength.shape[1]))
    merged = np.full(squares.shape, "pruned", object)
    for part, feature_strength, direction in zip(
        table.encoder.parts, strength, directions, strict=True
    ):
        squares[part.column] += feature_strength**2
        merged[part.column] = np.where(
            merged[part.column] == "pruned", direction, merged[part.column]
        )
    return np.sqrt(squares), merged


def _label_ends(
    ax: "Axes",
    view: ModelView,
    names: list[str],
    layers: list[keras.Layer],
    heights: list[Heights],
) -> None:
    """Name the inputs on the left and the outputs on the right."""
    style: dict[str, Any] = {"va": "center", "fontsize": 9, **drawing.PLAIN_TEXT}
    for i, y in heights[0].items():
        ax.text(-0.06, y, drawing.shorten(names[i], 24), ha="right", **style)
    unit_per_output = view.table is None or layers[-1].units == len(view.table.link.offsets)
    for j, y in heights[-1].items():
        name = view.output_name(j) if unit_per_output else "score"
        ax.text(len(layers) + 0.06, y, drawing.shorten(name, 24), **style)


def _add_legend_and_title(
    ax: "Axes", directions: list[np.ndarray], drawn: list[list[Edge]]
) -> None:
    plt = drawing.pyplot()
    used = sorted({str(directions[d][i, j]) for d, edges in enumerate(drawn) for i, j in edges})
    handles = [plt.Line2D([], [], color=drawing.COLOURS[direction], lw=2.5) for direction in used]
    ax.legend(handles, used, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3, frameon=False)
    total = sum(int((part != "pruned").sum()) for part in directions)
    ax.set_title(f"The {sum(map(len, drawn))} strongest of {total:,} edges", fontsize=11)


def _chain(view: ModelView) -> list[keras.Layer]:
    """The `MonoKANDense` and `Dense` layers in order. Raises unless they form a single chain."""
    view.kan_layers()
    steps = view.graph.steps
    previous = None
    layers: list[keras.Layer] = []
    for index, step in enumerate(steps):
        if isinstance(step, EdgeSum) and _has_edges(step.layer):
            source = step.inputs[0]
            while isinstance(steps[source], Leaky | Pointwise | Scale):
                source = steps[source].inputs[0]
            if previous not in (None, source) or step.layer in layers:
                layers = []
                break
            layers.append(step.layer)
            previous = index
    if not layers:
        raise ValueError(
            "`plot_network` draws one chain of layers, and this model branches, shares a layer or "
            "is subclassed. Use `plot_edges` on each layer."
        )
    return layers


def _has_edges(layer: object) -> bool:
    return isinstance(layer, MonoKANDense) or keras_type(layer) is keras.layers.Dense


def _strongest(
    strengths: list[np.ndarray], directions: list[np.ndarray], count: int
) -> list[list[Edge]]:
    """The (input, unit) edges to draw, chosen from the outputs back so that all lead somewhere."""
    drawn: list[list[Edge]] = []
    units = np.argsort(-strengths[-1].sum(axis=0))[:MAX_UNITS].tolist()
    for depth in reversed(range(len(strengths))):
        importance = np.where(directions[depth] == "pruned", -1, strengths[depth])
        inputs = np.argsort(-importance[:, units].clip(0).sum(axis=1))
        inputs = inputs[: MAX_UNITS if depth else count].tolist()
        edges = [(i, j) for i in inputs for j in units if importance[i, j] >= 0]
        edges.sort(key=partial(_priority, importance, inputs, units))
        drawn.insert(0, edges[:count])
        units = sorted({i for i, _ in drawn[0]})
    return drawn


def _priority(
    importance: np.ndarray, inputs: list[int], units: list[int], edge: Edge
) -> tuple[bool, bool, float]:
    """Each unit's best edge sorts first, then each input's unless it is weak, then the rest."""
    i, j = edge
    strength = importance[i, j]
    beaten_at_unit = strength < importance[inputs, j].max()
    beaten_at_input = strength < importance[i, units].max()
    weak = strength < 0.1 * importance.max()
    return beaten_at_unit, beaten_at_input or weak, -strength


def _even_heights(items: list[Any]) -> dict[Any, float]:
    """Evenly spaced heights for the items, from 1 down to 0."""
    return {item: 1 - (rank + 0.5) / len(items) for rank, item in enumerate(items)}
