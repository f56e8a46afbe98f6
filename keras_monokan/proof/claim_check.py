"""Compares the proved facts with the claim, and finds the layer at which the proof fails."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from keras_monokan._utils.formatting import format_range
from keras_monokan.proof.bound_propagation import Facts, is_defined, join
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
    failures = []
    for feature in map(int, np.flatnonzero(shapes.selected)):
        key, low, high = shapes.keys[feature], shapes.low[feature], shapes.high[feature]
        proved = out.slope.low[feature].min(), out.slope.high[feature].max()
        direction = shapes.direction[feature]
        locator = _FailureLocator(graph, facts, feature)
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
        if word and not getattr(out, word)[feature].all():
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


@dataclass(frozen=True)
class _FailureLocator:
    """Traces one feature back from the outputs to word a failure. It decides nothing."""

    graph: Graph
    facts: list[Facts]
    feature: int

    def sign_lost(self, direction: int) -> tuple[Step, str]:
        """The step at which the slope stops having the claimed sign, and why."""

        def has(sign: int) -> Callable[[Facts], bool]:
            return lambda f: all(f.slope[int(sign < 0)][self.feature] * sign >= 0)

        if has(-direction)(output_facts(self.graph, self.facts)):
            return self._where_lost(has(direction), "it runs the opposite way")
        return self._where_lost(
            lambda f: has(1)(f) or has(-1)(f),
            "from here on the slope can have either sign",
            has(direction),
        )

    def curvature_lost(self, word: str) -> tuple[Step, str]:
        def has(curvature: str) -> Callable[[Facts], bool]:
            return lambda f: bool(getattr(f, curvature)[self.feature].all())

        return self._where_lost(has(word), f"from here on the curve need not be {word}")

    def last_layer(self, reason: str) -> tuple[Step, str]:
        """The step to name for a slope limit: the last one that can make the slope steep."""
        reached = self._reached()
        steep: list[Step] = [
            s for s in reached if isinstance(s, Pointwise) and s.activation.slopes[1] == np.inf
        ]
        steep += [s for s in reached if isinstance(s, Scale) and np.isinf(s.factor).any()]
        weighted = [step for step in reached if isinstance(step, EdgeSum)]
        return self._opaque() or ((steep or weighted or reached or self.graph.steps)[-1], reason)

    def _reached(self) -> list[Step]:
        """The steps on a path from the feature to an output."""
        needed, steps = set(self.graph.outputs.values()), []
        for index in reversed(range(len(self.graph.steps))):
            if index in needed and any(end[self.feature].any() for end in self.facts[index].slope):
                needed.update(self.graph.steps[index].inputs)
                steps.append(self.graph.steps[index])
        return steps[::-1]

    def _opaque(self) -> tuple[Step, str] | None:
        reached = self._reached()
        opaque = next(((s, s.reason) for s in reached if isinstance(s, Opaque)), None)
        return opaque or _first_undefined(reached, self.facts)

    def _where_lost(
        self,
        has_property: Callable[[Facts], bool],
        reason: str,
        claimed: Callable[[Facts], bool] | None = None,
    ) -> tuple[Step, str]:
        """The last step whose inputs have the property and whose output does not, and why."""
        steps = self.graph.steps

        def keeps_property(index: int) -> bool:
            moved = isinstance(steps[index], Gather) and all(
                map(keeps_property, steps[index].inputs)
            )
            return moved or isinstance(steps[index], Source) or has_property(self.facts[index])

        outputs = list(self.graph.outputs.values())
        index = next(
            (i for i in outputs if not (claimed or has_property)(self.facts[i])), outputs[-1]
        )
        while failing := [i for i in steps[index].inputs if not keeps_property(i)]:
            index = failing[0]
        signed = all(self.facts[i].value.sign.all() for i in steps[index].inputs)
        if isinstance(steps[index], Product) and not signed:
            reason = f"{reason}, as a factor's sign is not proved"
        return self._opaque() or (steps[index], reason)
