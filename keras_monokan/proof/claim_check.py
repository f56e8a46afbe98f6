"""Compares the proved facts with the claim, and finds the layer at which the proof fails."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import starmap
from typing import Literal, NamedTuple

import numpy as np

from keras_monokan._utils.formatting import format_range
from keras_monokan.proof.bound_propagation import Facts, is_defined, join
from keras_monokan.proof.jacobian import Jacobian
from keras_monokan.proof.step_graph import Graph
from keras_monokan.proof.steps import (
    EdgeSum,
    Gather,
    Opaque,
    Pointwise,
    Product,
    Scale,
    Source,
    Step,
)
from keras_monokan.shapes.arguments import OPEN, Shapes


@dataclass(frozen=True)
class Failure:
    """One part of a claim that is not proved."""

    part: Literal["slope", "curvature", "output"]
    feature: int | None
    claim: str
    step: Step
    reason: str

    def __str__(self) -> str:
        return f"{self.claim} is not proved at {self.step.name}: {self.reason}."


def output_facts(graph: Graph, facts: list[Facts]) -> Facts:
    return join([facts[index] for index in graph.outputs.values()])


def find_failures(graph: Graph, facts: list[Facts], shapes: Shapes) -> list[Failure]:
    """Every part of `shapes` that does not follow from `facts`."""
    out = output_facts(graph, facts)
    slope, convex, concave = out.by_feature()
    directions, paths, failures = shapes.direction, _Paths(graph, facts), []
    for feature in map(int, np.flatnonzero(shapes.selected)):
        key, low, high = shapes.keys[feature], shapes.low[feature], shapes.high[feature]
        proved = slope.low[feature], slope.high[feature]
        direction = directions[feature]
        locator = _FailureLocator(paths, feature)
        if direction and not (proved[0] >= 0 if direction > 0 else proved[1] <= 0):
            claim = f"{'Increasing' if direction > 0 else 'Decreasing'} in input {key!r}"
            failures.append(Failure("slope", feature, claim, *locator.sign_lost(direction)))
        elif not (low <= proved[0] and proved[1] <= high):
            claim = f"A slope within {format_range(low, high)} in input {key!r}"
            location = locator.last_layer(
                f"the slope is only known to lie in {format_range(*proved)}"
            )
            failures.append(Failure("slope", feature, claim, *location))
        word = {1: "convex", -1: "concave"}.get(shapes.curvature[feature])
        if word and not (convex if word == "convex" else concave)[feature]:
            claim = f"{word.capitalize()} in input {key!r}"
            failures.append(Failure("curvature", feature, claim, *locator.curvature_lost(word)))
    proved = out.value.low.min(), out.value.high.max()
    claim = f"An output within {format_range(*shapes.output)}"
    if not (shapes.output[0] <= proved[0] and proved[1] <= shapes.output[1]):
        step = graph.steps[max(graph.outputs.values())]
        reason = f"the output is only known to lie in {format_range(*proved)}"
        failures.append(Failure("output", None, claim, step, reason))
    elif shapes.output != OPEN:  # a NaN lies within no bounds, and passes through every clip
        undefined = source_of_nan(graph, facts)
        failures += [Failure("output", None, claim, *undefined)] if undefined else []
    return failures


def source_of_nan(graph: Graph, facts: list[Facts]) -> tuple[Step, str] | None:
    """A step before the outputs that may have no value for some input, and why."""
    steps = _upstream(graph)
    for step in steps:
        if isinstance(step, Opaque) and not step.never_nan:
            return step, "it is not known to give a number for every input, and NaN has no bounds"
    for step, count in _unchecked_lookups(steps, facts):
        return step, (
            f"an id outside 0 to {count - 1} gives NaN on JAX, and NaN has no bounds. Put "
            f"`keras.ops.clip(ids, 0, {count - 1})` or a lookup layer before it"
        )
    return _first_undefined(steps, facts)


def assumptions(graph: Graph, facts: list[Facts]) -> list[str]:
    """What the inputs must meet for the model to give a number, one sentence each."""
    sentences = [
        f"Every id that reaches {step.name} is from 0 to {count - 1}."
        for step, count in _unchecked_lookups(_upstream(graph), facts)
    ]
    if any(None in source.spec.shape[1:] for source in graph.sources):
        sentences.append("No axis of unknown length is empty, in an input or after a layer.")
    return list(dict.fromkeys(sentences))


def _unchecked_lookups(steps: list[Step], facts: list[Facts]) -> list[tuple[Step, int]]:
    """The lookups whose ids are not proved valid, each with its number of valid ids."""
    return [
        (step, int(count))
        for step in steps
        if isinstance(step, Opaque) and step.needs_valid_ids
        for ids, count in zip((facts[i].value for i in step.inputs), step.id_counts, strict=False)
        if np.isfinite(count) and not (ids.low.min() >= 0 and ids.high.max() < count)
    ]


def _upstream(graph: Graph) -> list[Step]:
    """The steps that the outputs need."""
    needed = set(graph.outputs.values())
    for index in reversed(range(len(graph.steps))):
        if index in needed:
            needed.update(graph.steps[index].inputs)
    return [graph.steps[index] for index in sorted(needed)]


def _first_undefined(steps: list[Step], facts: list[Facts]) -> tuple[Step, str] | None:
    """The first step whose input may leave its domain, and why."""
    for step in steps:
        if is_defined(step, [facts[index] for index in step.inputs]).all():
            continue
        if isinstance(step, Pointwise):
            floor = step.activation.domain_start
            return step, f"its input is not proved to stay above {floor:g}, so give it a floor"
        return step, "its divisor is not proved to keep away from zero"
    return None


class _Shape(NamedTuple):
    """What is proved of all the entries of one step, in one feature."""

    increasing: bool
    decreasing: bool
    convex: bool
    concave: bool


class _Paths:
    """An index of the steps that each feature reaches, which all the failures of a claim share."""

    def __init__(self, graph: Graph, facts: list[Facts]) -> None:
        self.steps, self.outputs, self._facts = graph.steps, list(graph.outputs.values()), facts
        self.undefined = cache(lambda index: _first_undefined([graph.steps[index]], facts))
        self.is_unbounded = cache(lambda scale: np.isinf(scale.factor).any())
        self.has_signed_inputs = cache(
            lambda index: all(facts[i].value.sign.all() for i in graph.steps[index].inputs)
        )

    @cached_property
    def consumers(self) -> dict[int, dict[int, int]]:
        """For each step, the steps that read it, and its first position among their inputs."""
        consumers: dict[int, dict[int, int]] = defaultdict(dict)
        for index, step in enumerate(self.steps):
            for position, earlier in enumerate(step.inputs):
                consumers[earlier].setdefault(index, position)
        return consumers

    @cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Features in ascending order, each with a step that it reaches and its `_Shape` there."""
        hulls = [each.sparse_by_feature() for each in self._facts]
        table = Jacobian.concatenate(hulls, [1] * len(hulls))
        table = table.pairs(np.argsort(table.feature, kind="stable"))
        (low, high), convex, concave = table.derivatives
        return table.feature, table.entry, np.stack([low >= 0, high <= 0, convex, concave], axis=1)

    def shapes_in(self, feature: int) -> dict[int, _Shape]:
        """The shape of each step that `feature` reaches, in the order of the steps."""
        features, steps, shapes = self._table
        rows = slice(*np.searchsorted(features, [feature, feature + 1]))
        return dict(zip(steps[rows].tolist(), starmap(_Shape, shapes[rows].tolist()), strict=True))


@dataclass(frozen=True)
class _FailureLocator:
    """Traces one feature back from the outputs to word a failure. It decides nothing."""

    paths: _Paths
    feature: int

    def sign_lost(self, direction: int) -> tuple[Step, str]:
        """The step at which the slope stops having the claimed sign, and why."""

        def has(sign: int) -> Callable[[_Shape], bool]:
            return lambda shape: shape.increasing if sign > 0 else shape.decreasing

        if not self._lacking(has(-direction)).intersection(self.paths.outputs):
            return self._where_lost(has(direction), "it runs the opposite way")
        return self._where_lost(
            lambda shape: shape.increasing or shape.decreasing,
            "from here on the slope can have either sign",
            has(direction),
        )

    def curvature_lost(self, word: str) -> tuple[Step, str]:
        reason = f"from here on the curve need not be {word}"
        return self._where_lost(lambda shape: getattr(shape, word), reason)

    def last_layer(self, reason: str) -> tuple[Step, str]:
        """The step to name for a slope limit: the last one that can make the slope steep."""
        reached = [self.paths.steps[index] for index in self._reached()]
        steep: list[Step] = [
            s for s in reached if isinstance(s, Pointwise) and s.activation.slopes[1] == np.inf
        ]
        steep += [s for s in reached if isinstance(s, Scale) and self.paths.is_unbounded(s)]
        weighted = [step for step in reached if isinstance(step, EdgeSum)]
        return self._opaque() or ((steep or weighted or reached or self.paths.steps)[-1], reason)

    @cached_property
    def _shapes(self) -> dict[int, _Shape]:
        return self.paths.shapes_in(self.feature)

    def _lacking(self, has_property: Callable[[_Shape], bool]) -> set[int]:
        """The steps without a property. One that the feature does not reach has them all."""
        return {index for index, shape in self._shapes.items() if not has_property(shape)}

    def _reached(self) -> list[int]:
        """The steps on a path from the feature to an output."""
        reached: dict[int, None] = {}
        for index in reversed(self._shapes):
            if index in self.paths.outputs or reached.keys() & self.paths.consumers[index].keys():
                reached[index] = None
        return list(reversed(reached))

    def _opaque(self) -> tuple[Step, str] | None:
        reached = self._reached()
        steps = (self.paths.steps[index] for index in reached)
        opaque = next(((s, s.reason) for s in steps if isinstance(s, Opaque)), None)
        return opaque or next(filter(None, map(self.paths.undefined, reached)), None)

    def _where_lost(
        self,
        has_property: Callable[[_Shape], bool],
        reason: str,
        claimed: Callable[[_Shape], bool] | None = None,
    ) -> tuple[Step, str]:
        """The last step whose inputs have the property and whose output does not, and why."""
        steps, outputs = self.paths.steps, self.paths.outputs
        reached = self._shapes.keys()
        blamed: dict[int, tuple[int, int]] = {}  # each step's first failing input: position, step
        for index in sorted(self._lacking(has_property)):
            # A step that only moves entries passes the blame on, or has none.
            if index in blamed or not isinstance(steps[index], Gather | Source):
                consumers = self.paths.consumers[index]
                for later in consumers.keys() & reached:
                    candidate = consumers[later], index
                    blamed[later] = min(blamed.get(later, candidate), candidate)
        failing = self._lacking(claimed or has_property)
        index = next((i for i in outputs if i in failing), outputs[-1])
        while index in blamed:
            _, index = blamed[index]
        if isinstance(steps[index], Product) and not self.paths.has_signed_inputs(index):
            reason = f"{reason}, as a factor's sign is not proved"
        return self._opaque() or (steps[index], reason)
