"""Searches for a counterexample: rows on which the real model breaks an unproved claim."""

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

SWEEP_POINTS = 113
STRETCHES = (1.0, 1.0, 4.0, 100.0, 1.0, 1e4)  # how far each round widens the input ranges
MAX_FAILURES = 6


def find_counterexample(
    model: keras.Model, graph: Graph, shapes: Shapes, failures: list[Failure]
) -> tuple[Any, str] | None:
    """Rows that break the claim by more than rounding could, and a sentence about them."""
    search = _Search(model, graph, shapes)
    rounds = list(product(STRETCHES, failures[:MAX_FAILURES]))
    for binary_integers in (False, True):
        search.sampler.binary_integers = binary_integers
        with suppress(_RejectedError), np.errstate(all="ignore"):
            for stretch, failure in rounds[:1] if has_costly_rows(graph) else rounds:
                counterexample = search.attempt(failure, stretch)
                if counterexample is not None:
                    return counterexample
            break
    return None


class _RejectedError(Exception):
    """The model does not run on these synthetic rows."""


class _Search:
    """A random search that sweeps one feature of many rows at once, in batches of one size."""

    def __init__(self, model: keras.Model, graph: Graph, shapes: Shapes) -> None:
        self.graph, self.shapes = graph, shapes
        self.sampler, self.outputs = SweepSampler(model, graph), OutputRunner(model, graph)
        self.count = int(
            np.clip(4096 // self.sampler.row_size, 1, 1 if has_costly_rows(graph) else 48)
        )
        self.noise = 3e-2 if computes_in_16_bits(model, graph) else 1e-5

    def attempt(self, failure: Failure, stretch: float) -> tuple[Any, str] | None:
        """Run one batch of sweeps, and return its largest violation of the claim, if any."""
        feature = failure.feature
        if feature is None:
            feature = int(self.sampler.generator.integers(len(self.shapes.keys)))
        sweeps = self.sampler.draw(np.full(self.count, feature), SWEEP_POINTS, stretch)
        rows, x = sweeps.rows, sweeps.x
        y = self._predict(rows).reshape(self.count, SWEEP_POINTS, -1)
        best: tuple[float, Any, Any, Any] = (0.0, None, None, None)
        for picks, excess in self._violations(failure, x[:, :, None], y):
            size = np.max([abs(np.take_along_axis(y, pick, axis=1)) for pick in picks], axis=0)
            size = size + np.median(abs(y), axis=1, keepdims=True)
            score = np.where(np.isfinite(excess) & (excess > self.noise * size), excess, 0)
            sweep, at, output = np.unravel_index(score.argmax(), score.shape)
            if score[sweep, at, output] > best[0]:
                best = (score.max(), sweep, [pick[sweep, at, output] for pick in picks], output)
        _, sweep, points, output = best
        if sweep is None:
            return None
        chosen = [part[sweep * SWEEP_POINTS + np.array(points)] for part in rows]
        values = y[sweep, points, output]
        # A layer without a rule might be random, or look at other rows of the batch.
        if any(isinstance(step, Opaque) for step in self.graph.steps):
            again = self._predict(chosen)[:, output]
            if not np.allclose(again, values, rtol=0, atol=best[0] / 4):
                return None
        xs, ys = (format_numbers(part, " then ", digits=7) for part in (x[sweep, points], values))
        description = (
            f"with input {self.shapes.keys[feature]!r} at {xs} and all "
            f"else equal, the output is {ys}"
        )
        return self._as_rows(chosen), description

    def _violations(self, failure: Failure, x: np.ndarray, y: np.ndarray) -> Iterator[Any]:
        """Yield the points of each sweep to compare, and by how much they break the claim."""
        index = np.broadcast_to(np.arange(SWEEP_POINTS)[None, :, None], y.shape)
        if failure.feature is None:
            low, high = self.shapes.output
            yield [index, (index + SWEEP_POINTS // 2) % SWEEP_POINTS], np.maximum(low - y, y - high)
        elif failure.part == "slope":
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
