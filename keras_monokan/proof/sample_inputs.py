"""Draws synthetic input rows for a model, in the ranges that its knots cover."""

from dataclasses import dataclass

import keras
import numpy as np

from keras_monokan._backend.inference import ModelRunner
from keras_monokan._backend.models import nested_layers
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

RANGE_POINTS = 15  # ascending points that describe the range of one entry
# The length given to an axis of unknown length. Convolutions and pooling need the longer one.
SHORT_AXIS, LONG_AXIS = 3, 64
LARGEST_INTEGER = 1e6
COSTLY_ENTRIES = 1 << 15


def synthetic_rows(model: keras.Model, graph: Graph, count: int = 64) -> list[np.ndarray]:
    """Random rows for each input, drawn within `input_ranges`. All ids are valid."""
    generator, rows, length = np.random.default_rng(0), [], _unknown_axis_length(model)
    for source, ranges, ids in zip(
        graph.sources, input_ranges(graph), valid_ids(graph.steps), strict=True
    ):
        shape, entry = _entries(source, length)
        at = generator.uniform(0, RANGE_POINTS - 1, (len(entry), count))
        values = _interpolate(ranges[entry], at).T
        rows.append(_in_dtype(values, source, ids[entry], True).reshape(count, *shape))
    return _round_to_table_rows(model, rows)


@dataclass(frozen=True)
class Sweeps:
    """Groups of rows. Within a sweep, one entry of one feature rises and all else is fixed.

    Attributes:
        rows: For each input, `sweeps * points` rows.
        features: The feature that moves, (sweeps,).
        x: Its values as the model gets them, ascending, (sweeps, points).
    """

    rows: list[np.ndarray]
    features: np.ndarray
    x: np.ndarray


class SweepSampler:
    """A seeded sampler of `Sweeps` for one model.

    Attributes:
        binary_integers: Whether integer inputs that are not known to be ids get only 0 and 1,
            which are valid as an index into almost anything.
    """

    def __init__(self, model: keras.Model, graph: Graph) -> None:
        self.model, self.graph, self.ranges = model, graph, input_ranges(graph)
        self.generator = np.random.default_rng(0)
        self.ids, self.binary_integers = valid_ids(graph.steps), False
        length = _unknown_axis_length(model)
        self.entries = [_entries(source, length) for source in graph.sources]
        self.splits_text = keras.layers.TextVectorization in map(type, nested_layers(model))
        self.row_size = sum(len(entry) for _, entry in self.entries)

    def draw(self, features: np.ndarray, points: int, stretch: float | np.ndarray = 1.0) -> Sweeps:
        """One sweep for each of `features`. `stretch` widens the input ranges by that factor."""
        count, generator = len(features), self.generator
        stretch = np.broadcast_to(stretch, count)[:, None]
        blocks, moved = [], np.zeros((count, 2), int)  # which input moves, and which entry
        for number, source in enumerate(self.graph.sources):
            shape, entry = self.entries[number]
            ranges = self.ranges[number][entry]
            centre = ranges[:, RANGE_POINTS // 2]
            drawn = _interpolate(
                ranges, generator.uniform(0, RANGE_POINTS - 1, (len(entry), count))
            ).T
            block = np.repeat((centre + stretch * (drawn - centre))[:, None], points, axis=1)
            for sweep in np.flatnonzero(np.isin(features, source.feature)).tolist():
                swept = generator.choice(np.flatnonzero(source.feature[entry] == features[sweep]))
                at = np.sort(generator.uniform(0, RANGE_POINTS - 1, points))
                values = _interpolate(
                    ranges[swept, None], (at if sweep % 2 else at.round(1))[None]
                )[0]
                block[sweep, :, swept] = centre[swept] + stretch[sweep] * (values - centre[swept])
                moved[sweep] = number, swept
            block = _in_dtype(block, source, self.ids[number][entry], self.binary_integers)
            if block.dtype == object and self.splits_text:
                # Later sweeps get longer texts, so that a batch without them has less padding.
                texts = ["a " * (1 + 4 * sweep // count) for sweep in range(count)]
                block[:] = np.array(texts, object)[:, None, None]
            blocks.append(block.reshape(count * points, *shape))
        rows = _round_to_table_rows(self.model, blocks)
        x = np.zeros((count, points))
        for sweep, (number, swept) in enumerate(moved):
            if rows[number].dtype != object:
                x[sweep] = rows[number].reshape(count, points, -1)[sweep, :, swept]
        return Sweeps(rows, features, x)


class OutputRunner:
    """A callable that maps input rows to the outputs under the claim, one array each."""

    def __init__(self, model: keras.Model, graph: Graph) -> None:
        self.graph, self.inference = graph, ModelRunner(model)

    def __call__(self, rows: list[np.ndarray]) -> list[np.ndarray]:
        results = self.inference(keras.tree.pack_sequence_as(self.graph.structure, rows))
        return [results[position].astype(float) for position in self.graph.positions]


def has_costly_rows(graph: Graph) -> bool:
    """Whether one row fills a tensor as large as an image's, so that few rows should be run."""
    return max(step.size for step in graph.steps) > COSTLY_ENTRIES


def computes_in_16_bits(model: keras.Model, graph: Graph) -> bool:
    dtypes = [layer.compute_dtype for layer in nested_layers(model)]
    dtypes += [source.spec.dtype for source in graph.sources]
    dtypes += [getattr(op, "dtype", "") for op in getattr(model, "operations", [])]  # casts
    return any("float16" in str(dtype) for dtype in dtypes)


def _interpolate(ranges: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Interpolate each row of `ranges` at that row of `at`."""
    left = np.minimum(at.astype(int), RANGE_POINTS - 2)
    low, high = (np.take_along_axis(ranges, left + side, axis=1) for side in (0, 1))
    return low + (at - left) * (high - low)


def _in_dtype(
    values: np.ndarray, source: Source, ids: np.ndarray, binary_integers: bool
) -> np.ndarray:
    """`values` in the input's dtype. The conversion keeps their order."""
    dtype = source.spec.dtype
    if dtype == "string":
        return np.full(values.shape, "", dtype=object)
    if dtype == "bool":
        return values > 0
    as_ids = values.round().clip(0, ids - 1)
    if keras.backend.is_float_dtype(dtype):
        return np.where(ids > 0, as_ids, values).astype(dtype)
    others = (
        values > 0 if binary_integers else values.round().clip(-LARGEST_INTEGER, LARGEST_INTEGER)
    )
    limits = np.iinfo(dtype)
    return np.where(ids > 0, as_ids, others).clip(limits.min, limits.max).astype(dtype)


def _round_to_table_rows(model: keras.Model, rows: list[np.ndarray]) -> list[np.ndarray]:
    """For a table's model, round the columns that hold category codes."""
    first = table_layer(model)
    if first is None or len(rows) > 1 or rows[0].shape[1:] != (len(first.input_names() or ()),):
        return rows
    return [first.nearest_real_rows(rows[0])]


def _unknown_axis_length(model: keras.Model) -> int:
    names = {name for layer in nested_layers(model) for name in vars(layer)}
    return LONG_AXIS if names & {"kernel_size", "pool_size"} else SHORT_AXIS


def _entries(source: Source, length: int) -> tuple[tuple[int, ...], np.ndarray]:
    """The shape of a synthetic row, and which of the source's entries each of its values is."""
    shape = tuple(size or length for size in source.spec.shape[1:])
    return shape, np.broadcast_to(np.arange(source.size).reshape(source.shape), shape).ravel()


def _is_clip(step: Step) -> bool:
    return isinstance(step, Pointwise) and step.activation.name == "clip" and step.layer is None


@np.errstate(all="ignore")
def input_ranges(graph: Graph) -> list[np.ndarray]:
    """For each source, the range in which its values matter, (entries, RANGE_POINTS).

    The range is that of the knots which an entry reaches, mapped back to the input's units. An id
    ranges over the valid ids, and any other entry over [-3, 3].
    """
    ranges = [np.broadcast_to(np.nan, (step.size, RANGE_POINTS)) for step in graph.steps]

    def record(index: int, entries: np.ndarray | slice, points: np.ndarray) -> None:
        if np.isfinite(points).any():
            if not ranges[index].flags.writeable:
                ranges[index] = ranges[index].copy()
            ranges[index][entries] = np.where(np.isfinite(points), points, ranges[index][entries])

    for index, step in reversed(list(enumerate(graph.steps))):
        if is_summarised(graph.steps, step):
            continue
        points = ranges[index]
        if isinstance(step, Opaque) and step.num_categories:
            points = np.linspace(-0.49, step.num_categories - 0.51, RANGE_POINTS)[None]
        elif isinstance(step, EdgeSum) and isinstance(step.layer, MonoKANDense):
            knots = step.layer.edges().knots
            at = np.linspace(0, knots.shape[1] - 1, RANGE_POINTS)
            per_input = [np.interp(at, np.arange(len(row)), row) for row in knots]
            points = np.tile(per_input, (graph.steps[step.inputs[0]].size // len(knots), 1))
        elif isinstance(step, Scale):
            points = np.where(np.isnan(points), np.linspace(-3, 3, RANGE_POINTS), points)
            points = np.sort((points - step.shift.low[:, None]) / step.factor.low[:, None])
        elif isinstance(step, Gather):
            known = np.flatnonzero(np.isfinite(points).all(axis=1))
            known = known[np.argsort(step.index[known], kind="stable")]
            starts = np.cumsum([0, *(graph.steps[earlier].size for earlier in step.inputs)])
            parts = np.split(known, np.searchsorted(step.index[known], starts[1:-1]))
            for earlier, start, part in zip(step.inputs, starts, parts, strict=False):
                record(earlier, step.index[part] - start, points[part])
            continue
        elif not isinstance(step, Merge) and not _is_clip(step):
            continue
        for earlier in step.inputs:
            record(earlier, slice(None), points[: len(ranges[earlier])])
    for index, ids in enumerate(valid_ids(graph.steps)):
        among_ids = np.linspace(-0.49, ids - 0.51, RANGE_POINTS, axis=1)
        ranges[index] = np.where(ids[:, None] > 0, among_ids, ranges[index])
    default = np.linspace(-3, 3, RANGE_POINTS)
    return [
        np.where(np.isfinite(points), points, default) for points in ranges[: len(graph.sources)]
    ]
