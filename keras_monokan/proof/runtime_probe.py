"""Holds what the proof has found against the real model, on a few seeded rows.

The probe can only veto. It is there for what no rule foresaw: a fault in a rule, a Keras release
that changes a layer, or a hook that a user has put on one.
"""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import keras
import numpy as np

from keras_monokan._utils.formatting import format_numbers, format_range
from keras_monokan.proof.bound_propagation import Facts
from keras_monokan.proof.sample_inputs import (
    OutputRunner,
    Sweeps,
    SweepSampler,
    computes_in_16_bits,
    has_costly_rows,
)
from keras_monokan.proof.step_graph import Graph
from keras_monokan.shapes.arguments import OPEN, Shapes
from keras_monokan.spline.edges import to_numpy

POINTS = 6  # on each line
MIN_LINES, MAX_LINES, MAX_VALUES = 8, 128, 30_000
LINES_OF_COSTLY_ROWS = 2
STRETCHES = (1.0, 1.0, 1.0, 1.0, 1.0, 3.0, 30.0)
# What rounding may do, as shares of the outputs' spread and of their size.
SLACK, SLACK_IN_16_BITS = (5e-3, 1e-4), (1e-1, 4e-2)
TF32_STEP, TF32_DRAWS = 2.0**-10, 8

Run = Callable[[list[np.ndarray]], list[np.ndarray]]


class NotRunError(Exception):
    """The model does not run on synthetic rows."""


@dataclass(frozen=True)
class Probe:
    """Rows, and what is proved of the outputs on them. It holds arrays alone.

    Attributes:
        lines: The rows.
        keys: The name of each feature.
        proved: The facts of each output under the claim.
        shapes: The shape of one row of each, with 1 for an axis of unknown length.
        bounded: Whether the claim bounds the output, which a NaN would break.
        slack: What rounding may do.
    """

    lines: Sweeps
    keys: Sequence[Hashable]
    proved: Sequence[Facts]
    shapes: Sequence[tuple[int, ...]]
    bounded: bool
    slack: tuple[float, float]

    @np.errstate(all="ignore")
    def find_contradiction(self, run: Run, rounded: Sequence[Run] = ()) -> str | None:
        """How a model contradicts the proof, if it does.

        Args:
            run: Takes the model's rows to its outputs.
            rounded: The same with synthetic rounding errors. What those can do is no objection.
        """
        count = self.lines.x.size
        batch = list(map(np.concatenate, zip(self.lines.rows, self._nudged_rows(), strict=True)))
        first, others = run(batch), [each(batch) for each in rounded]
        # The second batch has the same shape. A quarter stays put, and the rest changes company.
        kept = count // 2
        picks = np.random.default_rng(0).permutation(2 * count) // 4
        picks[:kept] = np.arange(kept)
        second = run([part[picks] for part in batch])
        for index, (facts, shape) in enumerate(zip(self.proved, self.shapes, strict=True)):
            if not _says_anything(facts):
                continue
            try:
                facts = _lined_up(facts, shape, first[index])
                y, nudged = first[index].astype(float).reshape(2, *self.lines.x.shape, -1)
            except ValueError:
                return f"an output has shape {first[index].shape[1:]}, where the proof has {shape}"
            coarse = np.zeros((len(y), 1, y.shape[2]))
            for other in others:
                errors = abs(other[index][:count].reshape(y.shape) - y)
                errors = np.where(np.isfinite(errors), errors, 0)
                coarse = np.maximum(coarse, errors.max(axis=1, keepdims=True))
            noise = self._noise(y, nudged) + coarse
            for check in (self._out_of_bounds, self._wrong_slope, self._wrong_bend):
                if found := check(y, facts, noise):
                    return found
            fixed = np.isfinite(facts.slope).any(axis=(0, 1))  # or else it may well be random
            moved = abs(second[index].reshape(2 * count, -1) - y.reshape(count, -1)[picks])
            # Randomness would pass for the rounding that nudged rows show, so it is judged alone.
            least = self._noise(y, y, 0.02).repeat(POINTS, axis=0)[:, 0]
            if (fixed & (moved[:kept] > least[:kept])).any():
                again = run(batch)[index][:count].reshape(count, -1)
                if (fixed & (abs(again - y.reshape(count, -1)) > least)).any():
                    return "the same rows gave other outputs a second time"
            if (
                fixed & (moved > (self._noise(y, nudged, 0.02) + coarse)[picks // POINTS, 0])
            ).any():
                return "a row's output changed with the other rows of its batch"
        return None

    def _nudged_rows(self) -> list[np.ndarray]:
        """The rows, moved by a few units in the last place. That shows how much rounding counts."""
        generator, nudged = np.random.default_rng(0), []
        for part in self.lines.rows:
            if part.dtype.kind == "f":
                steps = generator.integers(-2, 3, part.shape) * (part != part.round())
                part = (part + steps * np.spacing(part)).astype(part.dtype)
            nudged.append(part)
        return nudged

    def _noise(self, y: np.ndarray, nudged: np.ndarray, share: float = 1.0) -> np.ndarray:
        """How far rounding may have moved the outputs of each line, (lines, 1, entries)."""
        y, nudged = (np.where(np.isfinite(part), part, 0) for part in (y, nudged))
        spread = np.ptp(y, axis=1, keepdims=True) + np.median(abs(y - np.median(y, axis=(0, 1))))
        shaken = abs(y - nudged).max(axis=1, keepdims=True)
        size = abs(y).max(axis=1, keepdims=True)
        slack = self.slack[0] * spread + self.slack[1] * size
        return share * slack + 8 * (shaken + shaken.mean()) + 1e-7

    def _out_of_bounds(self, y: np.ndarray, facts: Facts, noise: np.ndarray) -> str | None:
        low, high = facts.value
        if self.bounded and np.isnan(y).any():
            return "an output is NaN, which lies within no bounds"
        outside = np.argwhere(np.isfinite(y) & ((y < low - noise) | (y > high + noise)))
        if not len(outside):
            return None
        line, point, entry = outside[0]
        return (
            f"an output is {y[line, point, entry]:.6g}, where the proof has "
            f"{format_range(low[entry], high[entry])}"
        )

    def _wrong_slope(self, y: np.ndarray, facts: Facts, noise: np.ndarray) -> str | None:
        x, features = self.lines.x, self.lines.features
        left, right = np.triu_indices(POINTS, 1)
        run, rise = (x[:, right] - x[:, left])[:, :, None], y[:, right] - y[:, left]
        low, high = (end[features, None] for end in facts.slope)
        broken = (rise < low * run - 2 * noise) | (rise > high * run + 2 * noise)
        wrong = np.argwhere(broken & np.isfinite(rise))
        if not len(wrong):
            return None
        line, pair, entry = wrong[0]
        ends = [left[pair], right[pair]]
        return (
            f"{self._story(y, line, ends, entry)}, where the proof has a slope in "
            f"{format_range(low[line, 0, entry], high[line, 0, entry])}"
        )

    def _wrong_bend(self, y: np.ndarray, facts: Facts, noise: np.ndarray) -> str | None:
        x = self.lines.x[:, :, None]
        chord = y[:, :1] + (y[:, -1:] - y[:, :1]) * (x - x[:, :1]) / (x[:, -1:] - x[:, :1])
        for word, proved, sign in (("convex", facts.convex, 1), ("concave", facts.concave, -1)):
            beyond = (sign * (y - chord) > 2 * noise) & np.isfinite(y - chord)
            wrong = np.argwhere(beyond & proved[self.lines.features, None])
            if len(wrong):
                line, point, entry = wrong[0]
                return f"{self._story(y, line, [0, point, -1], entry)}, which is not {word}"
        return None

    def _story(self, y: np.ndarray, line: int, points: list[int], entry: int) -> str:
        key = self.keys[self.lines.features[line]]
        xs, ys = (
            format_numbers(values, " then ")
            for values in (self.lines.x[line, points], y[line, points, entry])
        )
        return f"with input {key!r} at {xs}, an output is {ys}"


def make_probe(model: keras.Model, graph: Graph, shapes: Shapes, facts: list[Facts]) -> Probe:
    """A probe that the model can run.

    Raises:
        NotRunError: If it takes no synthetic rows, as a lookup without a fallback does not.
    """
    if all(keras.backend.is_float_dtype(source.spec.dtype) for source in graph.sources):
        return _draw(model, graph, shapes, facts, indices=False)
    for indices in (False, True):
        probe = _draw(model, graph, shapes, facts, indices)
        with suppress(NotRunError):
            _run(OutputRunner(model, graph), probe.lines.rows)
            return probe
    raise NotRunError("it refuses their integers or their text")


def _run(outputs: OutputRunner, rows: list[np.ndarray]) -> list[np.ndarray]:
    try:
        return outputs(rows)
    except Exception as error:
        raise NotRunError(f"it raises {type(error).__name__}") from error


def _draw(
    model: keras.Model, graph: Graph, shapes: Shapes, facts: list[Facts], indices: bool
) -> Probe:
    """Three lines in four move a claimed input. `indices` is `SweepSampler`'s."""
    maker = SweepSampler(model, graph)
    maker.indices = indices
    count = int(np.clip(MAX_VALUES // (POINTS * maker.row_size), MIN_LINES, MAX_LINES))
    count = LINES_OF_COSTLY_ROWS if has_costly_rows(graph) else count
    features = np.resize(maker.generator.permutation(len(shapes.keys)), count)
    if shapes.selected.any():
        claimed = maker.generator.permutation(np.flatnonzero(shapes.selected))
        features[count // 4 :] = np.resize(claimed, count - count // 4)
    half = computes_in_16_bits(model, graph)
    # Far rows would only show float16 overflowing.
    lines = maker.draw(features, POINTS, 1.0 if half else np.resize(STRETCHES, count))
    return Probe(
        lines,
        shapes.keys,
        [facts[index] for index in graph.outputs.values()],
        [graph.steps[index].shape for index in graph.outputs.values()],
        bounded=shapes.output != OPEN,
        slack=SLACK_IN_16_BITS if half else SLACK,
    )


def find_contradiction(
    model: keras.Model, graph: Graph, shapes: Shapes, facts: list[Facts]
) -> str | None:
    """How the real model contradicts the proof, or None. It raises what `make_probe` does."""
    if not any(_says_anything(facts[index]) for index in graph.outputs.values()):
        return None
    probe = make_probe(model, graph, shapes, facts)
    run = partial(_run, OutputRunner(model, graph))
    rounded = [partial(_run_as_if_rounded, model, run, seed) for seed in range(TF32_DRAWS)]
    return probe.find_contradiction(run) and probe.find_contradiction(run, rounded)


def _run_as_if_rounded(
    model: keras.Model, run: Run, seed: int, rows: list[np.ndarray]
) -> list[np.ndarray]:
    """Run the model with each kernel entry off by as much as TF32 rounds a factor.

    Each term of a matrix product is then off by that share. Where large terms cancel, as after
    raw inputs, this moves an output far more than its own size or spread would suggest.
    """
    generator, changed = np.random.default_rng(seed), []
    for weight in model.weights:
        if weight.name.endswith("kernel") and keras.backend.is_float_dtype(weight.dtype):
            factors = 1 + TF32_STEP * generator.normal(size=weight.shape)
            changed.append((weight, to_numpy(weight) * factors))
    with keras.StatelessScope(changed):
        return run(rows)


def _says_anything(facts: Facts) -> bool:
    return bool(
        np.isfinite(facts.slope).any()
        or np.isfinite(facts.value).any()
        or facts.convex.any()
        or facts.concave.any()
    )


def _lined_up(facts: Facts, shape: tuple[int, ...], output: np.ndarray) -> Facts:
    """The facts of each real entry. Along a free axis, one of the proof's stands for all."""
    entries = np.arange(int(np.prod(shape))).reshape(shape)
    entry = np.broadcast_to(entries, output.shape[1:]).ravel()
    return facts.map(lambda array: array[..., entry])
