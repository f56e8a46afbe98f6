"""Synthetic rows for a model, placed where its knots say that values matter."""

from dataclasses import dataclass

import keras
import numpy as np

from keras_monokan._backend.inference import ModelRunner
from keras_monokan._backend.retracing import nested_layers
from keras_monokan.layers import MonoKANDense
from keras_monokan.proof.lookup_ids import valid_ids
from keras_monokan.proof.step_graph import Graph, table_layer
from keras_monokan.proof.steps import (
    EdgeSum,
    Gather,
    Merge,
    Opaque,
    Pointwise,
    Scale,
    Source,
    Step,
    is_summarised,
)

MARKS = 15  # points that outline where an entry's values matter
# For an axis of unknown length. Windows need a longer one, and each stride makes it shorter.
SHORT, LONG = 3, 64
LARGEST_WHOLE = 1e6
COSTLY = 1 << 15


def id_counts(graph: Graph) -> dict[int, int]:
    """By the position of each input that holds ids, how many are valid in all its entries.

    An input of floats counts only if it holds nothing else. `valid_ids` goes entry by entry.
    """
    pairs = enumerate(zip(graph.sources, valid_ids(graph.steps), strict=True))
    return {
        position: int(counts[counts > 0].min())
        for position, (source, counts) in pairs
        if counts.all() or (counts.any() and not keras.backend.is_float_dtype(source.spec.dtype))
    }


def synthetic_rows(model: keras.Model, graph: Graph, count: int = 64) -> list[np.ndarray]:
    """Rows for each input, drawn between the knots that it meets. Ids are valid."""
    generator, rows = np.random.default_rng(0), []
    for source, marks, ids in zip(
        graph.sources, input_ranges(graph), valid_ids(graph.steps), strict=True
    ):
        shape, entry = _entries(source, _free_length(model))
        at = generator.uniform(0, MARKS - 1, (len(entry), count))
        values = _between(marks[entry], at).T
        rows.append(_in_dtype(values, source, ids[entry], True).reshape(count, *shape))
    return _real(model, rows)


@dataclass(frozen=True)
class Sweeps:
    """Rows in groups. Within one, a single entry of one feature rises and all else is fixed.

    Attributes:
        rows: For each input, `lines * points` rows.
        features: The feature that moves, (lines,).
        x: Its values as the model gets them, ascending, (lines, points).
    """

    rows: list[np.ndarray]
    features: np.ndarray
    x: np.ndarray


class SweepSampler:
    """Draws `Sweeps` for one model, alike each time.

    Attributes:
        indices: Whether to give only 0 and 1 to integers that are not known as ids, as any
            index may be.
    """

    def __init__(self, model: keras.Model, graph: Graph) -> None:
        self.model, self.graph, self.marks = model, graph, input_ranges(graph)
        self.generator = np.random.default_rng(0)
        self.ids, self.indices = valid_ids(graph.steps), False
        self.entries = [_entries(source, _free_length(model)) for source in graph.sources]
        self.row_size = sum(len(entry) for _, entry in self.entries)

    def draw(self, features: np.ndarray, points: int, stretch: float | np.ndarray = 1.0) -> Sweeps:
        """One line for each of `features`. `stretch` says how far past the marks each looks."""
        count, generator = len(features), self.generator
        stretch = np.broadcast_to(stretch, count)[:, None]
        blocks, moved = [], np.zeros((count, 2), int)  # which input moves, and which entry
        for number, source in enumerate(self.graph.sources):
            shape, entry = self.entries[number]
            marks = self.marks[number][entry]
            centre = marks[:, MARKS // 2]
            drawn = _between(marks, generator.uniform(0, MARKS - 1, (len(entry), count))).T
            block = np.repeat((centre + stretch * (drawn - centre))[:, None], points, axis=1)
            for line in np.flatnonzero(np.isin(features, source.feature)).tolist():
                own = generator.choice(np.flatnonzero(source.feature[entry] == features[line]))
                at = np.sort(generator.uniform(0, MARKS - 1, points))
                values = _between(marks[own, None], (at if line % 2 else at.round(1))[None])[0]
                block[line, :, own] = centre[own] + stretch[line] * (values - centre[own])
                moved[line] = number, own
            block = _in_dtype(block, source, self.ids[number][entry], self.indices)
            blocks.append(block.reshape(count * points, *shape))
        rows = _real(self.model, blocks)
        x = np.zeros((count, points))
        for line, (number, own) in enumerate(moved):
            if rows[number].dtype != object:
                x[line] = rows[number].reshape(count, points, -1)[line, :, own]
        return Sweeps(rows, features, x)


class OutputRunner:
    """Takes rows for each input to the outputs that a claim covers, one array each."""

    def __init__(self, model: keras.Model, graph: Graph) -> None:
        self.graph, self.inference = graph, ModelRunner(model)

    def __call__(self, rows: list[np.ndarray]) -> list[np.ndarray]:
        results = self.inference(keras.tree.pack_sequence_as(self.graph.structure, rows))
        return [results[position].astype(float) for position in self.graph.positions]


def has_costly_rows(graph: Graph) -> bool:
    """Whether one row fills a tensor as large as an image's, so that few rows should be run."""
    return max(step.size for step in graph.steps) > COSTLY


def computes_in_16_bits(model: keras.Model, graph: Graph) -> bool:
    dtypes = [layer.compute_dtype for layer in nested_layers(model)]
    dtypes += [source.spec.dtype for source in graph.sources]
    dtypes += [getattr(op, "dtype", "") for op in getattr(model, "operations", [])]  # casts
    return any("float16" in str(dtype) for dtype in dtypes)


def _between(marks: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Interpolate each row of `marks` at that row of `at`."""
    left = np.minimum(at.astype(int), MARKS - 2)
    low, high = (np.take_along_axis(marks, left + side, axis=1) for side in (0, 1))
    return low + (at - left) * (high - low)


def _in_dtype(values: np.ndarray, source: Source, ids: np.ndarray, indices: bool) -> np.ndarray:
    """`values` as an input takes them. A larger value never becomes a smaller one."""
    dtype = source.spec.dtype
    if dtype == "string":
        return np.full(values.shape, "", dtype=object)
    if dtype == "bool":
        return values > 0
    as_ids = values.round().clip(0, ids - 1)
    if keras.backend.is_float_dtype(dtype):
        return np.where(ids > 0, as_ids, values).astype(dtype)
    others = values > 0 if indices else values.round().clip(-LARGEST_WHOLE, LARGEST_WHOLE)
    limits = np.iinfo(dtype)
    return np.where(ids > 0, as_ids, others).clip(limits.min, limits.max).astype(dtype)


def _real(model: keras.Model, rows: list[np.ndarray]) -> list[np.ndarray]:
    """A table's first layer knows which columns hold codes, and rounds them."""
    first = table_layer(model)
    if first is None or len(rows) > 1 or rows[0].shape[1:] != (len(first.input_names() or ()),):
        return rows
    return [first.nearest_real_rows(rows[0])]


def _free_length(model: keras.Model) -> int:
    names = {name for layer in nested_layers(model) for name in vars(layer)}
    return LONG if names & {"kernel_size", "pool_size"} else SHORT


def _entries(source: Source, length: int) -> tuple[tuple[int, ...], np.ndarray]:
    """The shape of a synthetic row, and which of the source's entries each of its values is."""
    shape = tuple(size or length for size in source.spec.shape[1:])
    return shape, np.broadcast_to(np.arange(source.size).reshape(source.shape), shape).ravel()


def _is_clip(step: Step) -> bool:
    return isinstance(step, Pointwise) and step.activation.name == "clip" and step.layer is None


@np.errstate(all="ignore")
def input_ranges(graph: Graph) -> list[np.ndarray]:
    """For each source, (entries, MARKS): the knots it meets, traced back to its own units."""
    marks = [np.broadcast_to(np.nan, (step.size, MARKS)) for step in graph.steps]
    for index, step in reversed(list(enumerate(graph.steps))):
        if is_summarised(graph.steps, step):
            continue
        passed = marks[index]
        if isinstance(step, Opaque) and step.num_categories:
            passed = np.linspace(-0.49, step.num_categories - 0.51, MARKS)[None]
        elif isinstance(step, EdgeSum) and isinstance(step.layer, MonoKANDense):
            knots = step.layer.edges().knots
            at = np.linspace(0, knots.shape[1] - 1, MARKS)
            per_input = [np.interp(at, np.arange(len(row)), row) for row in knots]
            passed = np.tile(per_input, (graph.steps[step.inputs[0]].size // len(knots), 1))
        elif isinstance(step, Scale):
            passed = np.where(np.isnan(passed), np.linspace(-3, 3, MARKS), passed)
            passed = np.sort((passed - step.shift.low[:, None]) / step.factor.low[:, None])
        elif isinstance(step, Gather):
            passed = np.full((sum(graph.steps[i].size for i in step.inputs), MARKS), np.nan)
            known = np.isfinite(marks[index]).all(axis=1)
            passed[step.index[known]] = marks[index][known]
        elif not isinstance(step, Merge) and not _is_clip(step):
            continue
        for earlier in step.inputs:
            part = passed[: len(marks[earlier])]
            marks[earlier] = np.where(np.isfinite(part), part, marks[earlier])
            passed = passed[len(part) :] if isinstance(step, Gather) else passed
    for index, ids in enumerate(valid_ids(graph.steps)):
        among_ids = np.linspace(-0.49, ids - 0.51, MARKS, axis=1)
        marks[index] = np.where(ids[:, None] > 0, among_ids, marks[index])
    default = np.linspace(-3, 3, MARKS)
    return [np.where(np.isfinite(m), m, default) for m in marks[: len(graph.sources)]]
