"""Looks for input rows on which the real model breaks a claim that was not proved."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from typing import Any

import keras
import numpy as np

from keras_monokan._utils.formatting import format_numbers
from keras_monokan.proof.claim_check import Failure
from keras_monokan.proof.sample_inputs import (
    OutputRunner,
    SweepSampler,
    computes_in_16_bits,
    has_costly_rows,
)
from keras_monokan.proof.step_graph import Graph
from keras_monokan.proof.steps import Opaque
from keras_monokan.shapes.arguments import Shapes

SWEEP = 113
STRETCHES = (1.0, 1.0, 4.0, 100.0, 1.0, 1e4)  # one round each: how far past the marks it looks
MAX_FAILURES = 6


def find_counterexample(
    model: keras.Model, graph: Graph, shapes: Shapes, failures: list[Failure]
) -> tuple[Any, str] | None:
    """Rows that break the claim by more than rounding could, and a sentence about them."""
    search = _Search(model, graph, shapes)
    rounds = list(product(STRETCHES, failures[:MAX_FAILURES]))
    for indices in (False, True):
        search.maker.indices = indices
        with suppress(_RejectedError), np.errstate(all="ignore"):
            for stretch, failure in rounds[:1] if has_costly_rows(graph) else rounds:
                found = search.attempt(failure, stretch)
                if found is not None:
                    return found
            break
    return None


class _RejectedError(Exception):
    """The model does not run on these synthetic rows."""


class _Search:
    """Sweeps one feature of many random rows at a time, always in a batch of one size."""

    def __init__(self, model: keras.Model, graph: Graph, shapes: Shapes) -> None:
        self.graph, self.shapes = graph, shapes
        self.maker, self.outputs = SweepSampler(model, graph), OutputRunner(model, graph)
        self.count = int(
            np.clip(4096 // self.maker.row_size, 1, 1 if has_costly_rows(graph) else 48)
        )
        self.noise = 3e-2 if computes_in_16_bits(model, graph) else 1e-5

    def attempt(self, failure: Failure, stretch: float) -> tuple[Any, str] | None:
        feature = failure.feature
        if feature is None:
            feature = int(self.maker.generator.integers(len(self.shapes.keys)))
        lines = self.maker.draw(np.full(self.count, feature), SWEEP, stretch)
        rows, x = lines.rows, lines.x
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
        xs, ys = (format_numbers(part, " then ", digits=7) for part in (x[sweep, points], found))
        story = (
            f"with input {self.shapes.keys[feature]!r} at {xs} and all "
            f"else equal, the output is {ys}"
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

    def _predict(self, rows: list[np.ndarray]) -> np.ndarray:
        """The outputs under the claim, (rows, entries)."""
        try:
            return np.concatenate([y.reshape(len(rows[0]), -1) for y in self.outputs(rows)], 1)
        except Exception as error:
            raise _RejectedError from error

    def _as_rows(self, rows: list[np.ndarray]) -> Any:
        if isinstance(self.graph.structure, keras.KerasTensor):
            return rows[0]
        return tuple(
            keras.tree.pack_sequence_as(self.graph.structure, [part[i] for part in rows])
            for i in range(len(rows[0]))
        )
