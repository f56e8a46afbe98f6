"""Checks the proved facts against the running model, on a few seeded rows.

The probe can withdraw a certificate, but never grant one. It catches what no rule foresaw: a bug in
a rule, a Keras release that changes a layer, or a hook that a user has put on a layer.
"""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import keras
import numpy as np

from keras_monokan._utils.formatting import format_numbers, format_range
from keras_monokan.proof.bound_propagation import Facts
from keras_monokan.proof.intervals import Interval
from keras_monokan.proof.jacobian import Derivatives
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

POINTS = 6  # in each sweep
MIN_SWEEPS, MAX_SWEEPS, MAX_VALUES = 8, 128, 30_000
SWEEPS_OF_COSTLY_ROWS = 2
STRETCHES = (1.0, 1.0, 1.0, 1.0, 1.0, 3.0, 30.0)
# The rounding error that is allowed, as fractions of the outputs' spread and of their magnitude.
TOLERANCE, TOLERANCE_IN_16_BITS = (5e-3, 1e-4), (1e-1, 4e-2)
TF32_STEP, TF32_DRAWS = 2.0**-10, 8

Run = Callable[[list[np.ndarray]], list[np.ndarray]]


class NotRunError(Exception):
    """The model does not run on synthetic rows."""


@dataclass(frozen=True)
class Probe:
    """Test rows, and the facts that are proved of the outputs. It holds no model.

    Attributes:
        sweeps: The rows.
        keys: The name of each feature.
        proved: The facts of each output under the claim.
        shapes: The shape of one row of each output, with 1 for an axis of unknown length.
        bounded: Whether the claim bounds the output, which a NaN would break.
        tolerance: The rounding error that is allowed, as in `TOLERANCE`.
    """

    sweeps: Sweeps
    keys: Sequence[Hashable]
    proved: Sequence[Facts]
    shapes: Sequence[tuple[int, ...]]
    bounded: bool
    tolerance: tuple[float, float]

    @np.errstate(all="ignore")
    def find_contradiction(self, run: Run, rounded: Sequence[Run] = ()) -> str | None:
        """A sentence on how a model contradicts the proof, or None.

        Args:
            run: Maps input rows to the model's outputs.
            rounded: Versions of `run` with simulated rounding errors. A difference that these
                can cause is no contradiction.
        """
        count = self.sweeps.x.size
        batch = list(
            map(np.concatenate, zip(self.sweeps.rows, self._perturbed_rows(), strict=True))
        )
        first, others = run(batch), [each(batch) for each in rounded]
        # The second batch has the same shape. Its first quarter repeats the same rows in the same
        # places, which detects randomness. The rest are shuffled copies of that quarter's rows,
        # which detects a layer that reads other rows of the batch.
        kept = count // 2
        picks = np.random.default_rng(0).permutation(2 * count) // 4
        picks[:kept] = np.arange(kept)
        second = run([part[picks] for part in batch])
        for index, (facts, shape) in enumerate(zip(self.proved, self.shapes, strict=True)):
            if not _is_informative(facts):
                continue
            try:
                entry = _entry_of_each_output(shape, first[index])
                y, perturbed = first[index].astype(float).reshape(2, *self.sweeps.x.shape, -1)
            except ValueError:
                return f"an output has shape {first[index].shape[1:]}, where the proof has {shape}"
            tf32_error = np.zeros((len(y), 1, y.shape[2]))
            for other in others:
                errors = abs(other[index][:count].reshape(y.shape) - y)
                errors = np.where(np.isfinite(errors), errors, 0)
                tf32_error = np.maximum(tf32_error, errors.max(axis=1, keepdims=True))
            noise = self._rounding_error(y, perturbed) + tf32_error
            proved = facts.in_features(self.sweeps.features).at((slice(None), entry))
            if contradiction := (
                self._out_of_bounds(y, Interval(*np.array(facts.value)[:, entry]), noise)
                or self._wrong_slope(y, proved.slope, noise)
                or self._wrong_curvature(y, proved, noise)
            ):
                return contradiction
            deterministic = _is_known(proved).any(axis=0)  # other entries may be random
            change = abs(second[index].reshape(2 * count, -1) - y.reshape(count, -1)[picks])
            # Randomness would inflate the error estimated from perturbed rows, so leave those out.
            min_error = self._rounding_error(y, y, 0.02).repeat(POINTS, axis=0)[:, 0]
            if (deterministic & (change[:kept] > min_error[:kept])).any():
                again = run(batch)[index][:count].reshape(count, -1)
                if (deterministic & (abs(again - y.reshape(count, -1)) > min_error)).any():
                    return "the same rows gave other outputs a second time"
            if (
                deterministic
                & (
                    change
                    > (self._rounding_error(y, perturbed, 0.02) + tf32_error)[picks // POINTS, 0]
                )
            ).any():
                return "a row's output changed with the other rows of its batch"
        return None

    def _perturbed_rows(self) -> list[np.ndarray]:
        """The rows, moved by a few units in the last place, to measure the effect of rounding."""
        generator, perturbed = np.random.default_rng(0), []
        for part in self.sweeps.rows:
            if part.dtype.kind == "f":
                steps = generator.integers(-2, 3, part.shape) * (part != part.round())
                part = (part + steps * np.spacing(part)).astype(part.dtype)
            perturbed.append(part)
        return perturbed

    def _rounding_error(
        self, y: np.ndarray, perturbed: np.ndarray, share: float = 1.0
    ) -> np.ndarray:
        """How far rounding may have moved the outputs of each sweep, (sweeps, 1, entries)."""
        y, perturbed = (np.where(np.isfinite(part), part, 0) for part in (y, perturbed))
        spread = np.ptp(y, axis=1, keepdims=True) + np.median(abs(y - np.median(y, axis=(0, 1))))
        sensitivity = abs(y - perturbed).max(axis=1, keepdims=True)
        size = abs(y).max(axis=1, keepdims=True)
        tolerance = self.tolerance[0] * spread + self.tolerance[1] * size
        return share * tolerance + 8 * (sensitivity + sensitivity.mean()) + 1e-7

    def _out_of_bounds(self, y: np.ndarray, bounds: Interval, noise: np.ndarray) -> str | None:
        low, high = bounds
        if self.bounded and np.isnan(y).any():
            return "an output is NaN, which lies within no bounds"
        outside = np.argwhere(np.isfinite(y) & ((y < low - noise) | (y > high + noise)))
        if not len(outside):
            return None
        sweep, point, entry = outside[0]
        return (
            f"an output is {y[sweep, point, entry]:.6g}, where the proof has "
            f"{format_range(low[entry], high[entry])}"
        )

    def _wrong_slope(self, y: np.ndarray, slope: Interval, noise: np.ndarray) -> str | None:
        x = self.sweeps.x
        left, right = np.triu_indices(POINTS, 1)
        run, rise = (x[:, right] - x[:, left])[:, :, None], y[:, right] - y[:, left]
        low, high = (end[:, None] for end in slope)
        broken = (rise < low * run - 2 * noise) | (rise > high * run + 2 * noise)
        wrong = np.argwhere(broken & np.isfinite(rise))
        if not len(wrong):
            return None
        sweep, pair, entry = wrong[0]
        ends = [left[pair], right[pair]]
        return (
            f"{self._describe_sweep(y, sweep, ends, entry)}, where the proof has a slope in "
            f"{format_range(low[sweep, 0, entry], high[sweep, 0, entry])}"
        )

    def _wrong_curvature(self, y: np.ndarray, bends: Derivatives, noise: np.ndarray) -> str | None:
        x = self.sweeps.x[:, :, None]
        chord = y[:, :1] + (y[:, -1:] - y[:, :1]) * (x - x[:, :1]) / (x[:, -1:] - x[:, :1])
        for word, proved, sign in (("convex", bends.convex, 1), ("concave", bends.concave, -1)):
            beyond = (sign * (y - chord) > 2 * noise) & np.isfinite(y - chord)
            wrong = np.argwhere(beyond & proved[:, None])
            if len(wrong):
                sweep, point, entry = wrong[0]
                return (
                    f"{self._describe_sweep(y, sweep, [0, point, -1], entry)}, which is not {word}"
                )
        return None

    def _describe_sweep(self, y: np.ndarray, sweep: int, points: list[int], entry: int) -> str:
        key = self.keys[self.sweeps.features[sweep]]
        xs, ys = (
            format_numbers(values, " then ")
            for values in (self.sweeps.x[sweep, points], y[sweep, points, entry])
        )
        return f"with input {key!r} at {xs}, an output is {ys}"


def make_probe(model: keras.Model, graph: Graph, shapes: Shapes, facts: list[Facts]) -> Probe:
    """A probe that the model can run.

    Raises:
        NotRunError: If the model rejects synthetic rows, as a lookup without a fallback does.
    """
    if all(keras.backend.is_float_dtype(source.spec.dtype) for source in graph.sources):
        return _draw(model, graph, shapes, facts, binary_integers=False)
    for binary_integers in (False, True):
        probe = _draw(model, graph, shapes, facts, binary_integers)
        with suppress(NotRunError):
            _run(OutputRunner(model, graph), probe.sweeps.rows)
            return probe
    raise NotRunError("it refuses their integers or their text")


def _run(outputs: OutputRunner, rows: list[np.ndarray]) -> list[np.ndarray]:
    try:
        return outputs(rows)
    except Exception as error:
        raise NotRunError(f"it raises {type(error).__name__}") from error


def _draw(
    model: keras.Model, graph: Graph, shapes: Shapes, facts: list[Facts], binary_integers: bool
) -> Probe:
    """Draw a probe in which three sweeps in four move a claimed input."""
    sampler = SweepSampler(model, graph)
    sampler.binary_integers = binary_integers
    count = int(np.clip(MAX_VALUES // (POINTS * sampler.row_size), MIN_SWEEPS, MAX_SWEEPS))
    count = SWEEPS_OF_COSTLY_ROWS if has_costly_rows(graph) else count
    features = np.resize(sampler.generator.permutation(len(shapes.keys)), count)
    if shapes.selected.any():
        claimed = sampler.generator.permutation(np.flatnonzero(shapes.selected))
        features[count // 4 :] = np.resize(claimed, count - count // 4)
    is_16_bit = computes_in_16_bits(model, graph)
    # Far from the knots float16 overflows, which would say nothing about the proof.
    sweeps = sampler.draw(features, POINTS, 1.0 if is_16_bit else np.resize(STRETCHES, count))
    return Probe(
        sweeps,
        shapes.keys,
        [facts[index] for index in graph.outputs.values()],
        [graph.steps[index].shape for index in graph.outputs.values()],
        bounded=shapes.output != OPEN,
        tolerance=TOLERANCE_IN_16_BITS if is_16_bit else TOLERANCE,
    )


def find_contradiction(
    model: keras.Model, graph: Graph, shapes: Shapes, facts: list[Facts]
) -> str | None:
    """A sentence on how the real model contradicts the proof, or None.

    It raises `NotRunError` if the model rejects synthetic rows.
    """
    if not any(_is_informative(facts[index]) for index in graph.outputs.values()):
        return None
    probe = make_probe(model, graph, shapes, facts)
    run = partial(_run, OutputRunner(model, graph))
    rounded = [partial(_run_with_tf32_noise, model, run, seed) for seed in range(TF32_DRAWS)]
    return probe.find_contradiction(run) and probe.find_contradiction(run, rounded)


def _run_with_tf32_noise(
    model: keras.Model, run: Run, seed: int, rows: list[np.ndarray]
) -> list[np.ndarray]:
    """Run the model with each kernel entry off by as much as TF32 rounds a factor.

    Each term of a matrix product is then off by that fraction. Where large terms cancel, as after
    raw inputs, this moves an output far more than its own size or spread would suggest.
    """
    generator, changed = np.random.default_rng(seed), []
    for weight in model.weights:
        if weight.name.endswith("kernel") and keras.backend.is_float_dtype(weight.dtype):
            factors = 1 + TF32_STEP * generator.normal(size=weight.shape)
            changed.append((weight, to_numpy(weight) * factors))
    with keras.StatelessScope(changed):
        return run(rows)


def _is_known(derivatives: Derivatives) -> np.ndarray:
    """Where anything is proved of the slope or the curvature."""
    return np.isfinite(derivatives.slope).any(axis=0) | derivatives.convex | derivatives.concave


def _is_informative(facts: Facts) -> bool:
    """Whether anything is proved of any entry."""
    pairs, features = facts.jacobian, facts.features
    if np.isfinite(facts.value).any() or _is_known(facts.by_feature()).any():
        return True
    if facts.is_summary:
        return False
    # Each feature is unknown at some entry. Look for an entry at which not all of them are.
    unknown = pairs.pairs(~_is_known(pairs.derivatives))
    by_entry = np.split(unknown.feature, np.searchsorted(unknown.entry, range(1, facts.size)))
    distinct = {each.tobytes(): each for each in by_entry}
    return any(len(features.members(each)) < features.count for each in distinct.values())


def _entry_of_each_output(shape: tuple[int, ...], output: np.ndarray) -> np.ndarray:
    """The proof's entry for each value in a row of a real output, whose axes may be longer."""
    entries = np.arange(int(np.prod(shape))).reshape(shape)
    return np.broadcast_to(entries, output.shape[1:]).ravel()
