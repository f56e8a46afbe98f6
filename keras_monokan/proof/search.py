"""Looks for input rows on which the real model breaks a claim that was not proved."""

from collections.abc import Iterator
from typing import Any

import keras
import numpy as np

from keras_monokan.directions import Shapes
from keras_monokan.layers import MonoKANDense
from keras_monokan.proof.graph import Graph
from keras_monokan.proof.steps import EdgeSum, Gather, Merge, Opaque, Scale, Source
from keras_monokan.proof.verdict import Failure

MARKS = 15  # points that outline where an entry's values matter
SWEEP = 8 * (MARKS - 1) + 1
STRETCHES = (1.0, 1.0, 4.0, 100.0, 1.0, 1e4)  # one round each: how far past the marks it looks
MAX_FAILURES = 6
UNKNOWN_LENGTH = 3


def find_counterexample(
    model: keras.Model, graph: Graph, shapes: Shapes, failures: list[Failure]
) -> tuple[Any, str] | None:
    """Rows that break the claim by more than rounding could, and a sentence about them."""
    search = _Search(model, graph, shapes)
    try:
        with np.errstate(all="ignore"):
            for stretch in STRETCHES:
                for failure in failures[:MAX_FAILURES]:
                    found = search.attempt(failure, stretch)
                    if found is not None:
                        return found
    except _RejectedError:
        pass
    return None


def made_up_rows(model: keras.Model, graph: Graph, count: int = 64) -> list[np.ndarray]:
    """Rows for each input, drawn between the knots that it meets."""
    generator, rows = np.random.default_rng(0), []
    with np.errstate(all="ignore"):
        outlines = _marks(graph)
    for source, marks in zip(graph.sources, outlines, strict=True):
        shape, entry = _entries(source)
        at = generator.uniform(0, MARKS - 1, (len(entry), count))
        values = np.transpose(
            [np.interp(a, range(MARKS), m) for a, m in zip(at, marks[entry], strict=True)]
        )
        rows.append(_in_dtype(values, source, at.T > MARKS / 2).reshape(count, *shape))
    return _real(model, rows)


def _real(model: keras.Model, rows: list[np.ndarray]) -> list[np.ndarray]:
    """A table's first layer knows which columns hold codes, and rounds them."""
    snap = getattr(next(iter(model.layers), None), "nearest_real_rows", None)
    return [snap(rows[0])] if snap else rows


def _entries(source: Source) -> tuple[tuple[int, ...], np.ndarray]:
    """The shape of a made-up row, and which of the source's entries each of its values is."""
    shape = tuple(size or UNKNOWN_LENGTH for size in source.spec.shape[1:])
    return shape, np.broadcast_to(np.arange(source.size).reshape(source.shape), shape).ravel()


class _RejectedError(Exception):
    """The model does not run on made-up rows, so there is nothing to search."""


def _marks(graph: Graph) -> list[np.ndarray]:
    """For each source, (entries, MARKS): the knots it meets, traced back to its own units."""
    marks = [np.full((step.size, MARKS), np.nan) for step in graph.steps]
    for index, step in reversed(list(enumerate(graph.steps))):
        passed = marks[index]
        if isinstance(step, Opaque) and step.codes:
            passed = np.linspace(-0.49, step.size - 0.51, MARKS)[None]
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
        elif not isinstance(step, Merge):
            continue
        for earlier in step.inputs:
            part = passed[: len(marks[earlier])]
            marks[earlier] = np.where(np.isfinite(part), part, marks[earlier])
            passed = passed[len(part) :] if isinstance(step, Gather) else passed
    default = np.linspace(-3, 3, MARKS)
    return [np.where(np.isfinite(m), m, default) for m in marks[: len(graph.sources)]]


class _Search:
    """Sweeps one feature of many random rows at a time, always in a batch of one size."""

    def __init__(self, model: keras.Model, graph: Graph, shapes: Shapes) -> None:
        self.model, self.graph, self.shapes = model, graph, shapes
        self.generator = np.random.default_rng(0)
        with np.errstate(all="ignore"):
            self.marks = _marks(graph)
        entries = sum(source.size for source in graph.sources)
        self.count = int(np.clip(4096 // entries, 1, 48))
        half = any("16" in str(getattr(layer, "compute_dtype", "")) for layer in model.layers)
        self.noise = 3e-2 if half else 1e-5

    def attempt(self, failure: Failure, stretch: float) -> tuple[Any, str] | None:
        feature = failure.feature
        if feature is None:
            feature = int(self.generator.integers(len(self.shapes.keys)))
        rows, x = self._sweeps(feature, stretch)
        if (real := _real(self.model, rows)) is not rows:
            rows, x = real, real[0][:, feature].reshape(x.shape).astype(float)
        y = self._predict(rows).reshape(self.count, SWEEP, -1)
        best: tuple[float, Any, Any, Any] = (0.0, None, None, None)
        for picks, excess in self._breaches(failure, x[:, :, None], y):
            size = np.max([abs(np.take_along_axis(y, pick, axis=1)) for pick in picks], axis=0)
            size = size + np.median(abs(y), axis=1, keepdims=True)
            score = np.where(np.isfinite(excess) & (excess > self.noise * size), excess, 0)
            sweep, at, output = np.unravel_index(score.argmax(), score.shape)
            if score[sweep, at, output] > best[0]:
                best = (score.max(), sweep, [pick[sweep, at, output] for pick in picks], output)
        _, sweep, points, output = best
        if sweep is None:
            return None
        chosen = [part[sweep * SWEEP + np.array(points)] for part in rows]
        found = y[sweep, points, output]
        # A layer without a rule might be random, or look at other rows of the batch.
        if any(isinstance(step, Opaque) for step in self.graph.steps):
            again = self._predict(chosen)[:, output]
            if not np.allclose(again, found, rtol=0, atol=best[0] / 4):
                return None
        story = (
            f"with input {self.shapes.keys[feature]!r} at {_listed(x[sweep, points])} and all "
            f"else equal, the output is {_listed(found)}"
        )
        return self._as_rows(chosen), story

    def _breaches(self, failure: Failure, x: np.ndarray, y: np.ndarray) -> Iterator[Any]:
        """Yields the points of each sweep to compare, and by how much they break the claim."""
        index = np.broadcast_to(np.arange(SWEEP)[None, :, None], y.shape)
        if failure.feature is None:
            low, high = self.shapes.output
            yield [index, (index + SWEEP // 2) % SWEEP], np.maximum(low - y, y - high)
        elif failure.kind == "slope":
            for sign, limit in ((1, self.shapes.low), (-1, self.shapes.high)):
                if np.isfinite(limit[failure.feature]):
                    rising = sign * (y - limit[failure.feature] * x)
                    peak = np.maximum.accumulate(rising, axis=1)
                    start = np.maximum.accumulate(np.where(rising == peak, index, 0), axis=1)
                    yield [start, index], peak - rising
        else:
            for gap in (1, 4, 16, 48):
                parts = (slice(0, -2 * gap), slice(gap, -gap), slice(2 * gap, None))
                (x0, x1, x2), (y0, y1, y2) = ([a[:, part] for part in parts] for a in (x, y))
                above_chord = y1 - y0 - (y2 - y0) * (x1 - x0) / (x2 - x0)
                sign = self.shapes.curvature[failure.feature]
                yield [index[:, part] for part in parts], sign * above_chord

    def _sweeps(self, feature: int, stretch: float) -> tuple[list[np.ndarray], np.ndarray]:
        """`count * SWEEP` rows for each source, and the swept values, (count, SWEEP)."""
        rows, swept = [], np.zeros((self.count, SWEEP))
        for source, marks in zip(self.graph.sources, self.marks, strict=True):
            shape, entry = _entries(source)
            centre = marks[entry, MARKS // 2, None]
            marks = centre + stretch * (marks[entry] - centre)
            drawn = self.generator.integers(MARKS, size=(self.count, len(entry)))
            base = _in_dtype(marks[np.arange(len(entry)), drawn], source, drawn % 2)
            block = np.repeat(base[:, None], SWEEP, axis=1)
            own = np.flatnonzero(source.feature[entry] == feature)
            if len(own) and source.spec.dtype != "string":
                for sweep, moved in enumerate(self.generator.choice(own, self.count)):
                    at = np.sort(self.generator.uniform(0, MARKS - 1, SWEEP))
                    line = np.interp(at if sweep % 2 else at.round(1), range(MARKS), marks[moved])
                    block[sweep, :, moved] = _in_dtype(line, source, np.abs(line).round())
                    swept[sweep] = np.sort(block[sweep, :, moved])
                    block[sweep, :, moved] = swept[sweep]
            rows.append(block.reshape(self.count * SWEEP, *shape))
        return rows, swept

    def _predict(self, rows: list[np.ndarray]) -> np.ndarray:
        """The outputs under the claim, (rows, entries)."""
        try:
            results = self.model.predict_on_batch(
                keras.tree.pack_sequence_as(self.graph.structure, rows)
            )
            flat = keras.tree.flatten(results)
            chosen = [flat[position] for position in self.graph.positions]
            return np.concatenate([p.reshape(len(rows[0]), -1) for p in chosen], 1).astype(float)
        except Exception as error:
            raise _RejectedError from error

    def _as_rows(self, rows: list[np.ndarray]) -> Any:
        if isinstance(self.graph.structure, keras.KerasTensor):
            return rows[0]
        return tuple(
            keras.tree.pack_sequence_as(self.graph.structure, [part[i] for part in rows])
            for i in range(len(rows[0]))
        )


def _in_dtype(values: np.ndarray, source: Source, whole: np.ndarray) -> np.ndarray:
    """`values` for a float input. Any other input is likely an index, and gets `whole`."""
    dtype = source.spec.dtype
    if dtype == "string":
        return np.full(values.shape, "", dtype=object)
    if keras.backend.is_float_dtype(dtype):
        return values.astype("float64" if dtype == "float64" else "float32")
    return whole.astype(dtype)


def _listed(values: np.ndarray) -> str:
    return " then ".join(f"{value:.7g}" for value in values)
