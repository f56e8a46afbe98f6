"""Interval bound propagation of values, slopes and curvature through the steps of a graph.

Slopes follow the chain rule in interval arithmetic. Curvature follows the composition rules of
convex analysis: for example, an increasing convex function of a convex function is convex.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce, singledispatch
from typing import Any

import numpy as np

from keras_monokan.proof import intervals
from keras_monokan.proof.intervals import Interval
from keras_monokan.proof.steps import (
    ConstantStep,
    EdgeSum,
    Gather,
    Leaky,
    Merge,
    Opaque,
    Pointwise,
    Product,
    Scale,
    Source,
    Step,
    dtype_range,
    is_summarised,
)


@dataclass(frozen=True)
class Facts:
    """The proved bounds and curvature of each entry of a tensor. They hold for all inputs.

    Attributes:
        slope: (features, entries). The entry's slope in one feature, the others held fixed.
        convex: (features, entries). Whether it is convex in that feature.
        concave: (features, entries).
        value: (entries,).
        positive: (entries,). Whether it is above zero, even where `value` starts at zero.
    """

    slope: Interval
    convex: np.ndarray
    concave: np.ndarray
    value: Interval
    positive: np.ndarray = field(default_factory=lambda: np.array(False))

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Facts":
        return Facts(
            self.slope.map(function),
            function(self.convex),
            function(self.concave),
            self.value.map(function),
            function(self.positive),
        )

    def hull(self) -> "Facts":
        """The interval hull: facts for a single entry that are true of every entry."""
        distinct = self.map(_without_repeats)
        convex, concave, positive = (
            np.all(array, axis=-1, keepdims=True)
            for array in (distinct.convex, distinct.concave, distinct.positive)
        )
        return Facts(_hull(distinct.slope), convex, concave, _hull(distinct.value), positive)

    def repeated(self, size: int) -> "Facts":
        """A single entry's facts, broadcast to `size` entries without a copy."""
        return self.map(lambda array: np.broadcast_to(array, (*array.shape[:-1], size)))


def _without_repeats(array: np.ndarray) -> np.ndarray:
    """Undo `Facts.repeated`: a broadcast axis has stride 0."""
    return array if array.strides[-1] else array[..., :1]


def _hull(ends: Interval) -> Interval:
    return Interval(ends.low.min(-1, keepdims=True), ends.high.max(-1, keepdims=True))


def join(parts: Sequence[Facts]) -> Facts:
    """The facts of several tensors, concatenated."""
    if len(parts) == 1:
        return parts[0]

    def ends(pairs: list[Interval]) -> Interval:
        return Interval(*(np.concatenate(side, axis=-1) for side in zip(*pairs, strict=True)))

    return Facts(
        ends([part.slope for part in parts]),
        np.concatenate([part.convex for part in parts], axis=-1),
        np.concatenate([part.concave for part in parts], axis=-1),
        ends([part.value for part in parts]),
        np.concatenate([part.positive for part in parts], axis=-1),
    )


def propagate(steps: Sequence[Step], num_features: int) -> list[Facts]:
    """The facts of every step."""
    facts: list[Facts] = []
    with np.errstate(all="ignore"):
        for step in steps:
            inputs = [facts[index] for index in step.inputs]
            summarised = isinstance(step, Opaque) or is_summarised(steps, step)
            derived = (_summarise if summarised else _derive)(step, inputs, num_features)
            flat, positive = derived.slope.zero, derived.positive | (derived.value.low > 0)
            convex, concave = derived.convex | flat, derived.concave | flat
            derived = Facts(derived.slope, convex, concave, derived.value, positive)
            facts.append(derived.repeated(step.size) if summarised else derived)
    return facts


def _summarise(step: Step, inputs: list[Facts], num_features: int) -> Facts:
    """Facts for a single entry that are true of all the step's entries, whatever their number."""
    hulls = [x.hull() for x in inputs]
    fields: dict[str, Any] = {"name": step.name, "inputs": step.inputs, "shape": (1,)}
    single = replace(step, **fields)
    if isinstance(step, Source):
        reached = np.isin(np.arange(num_features), step.feature)[:, None].astype(float)
        value = Interval(*(np.full(1, end) for end in dtype_range(step.spec.dtype)))
        return Facts(Interval(0 * reached, reached), reached >= 0, reached >= 0, value)
    if isinstance(step, ConstantStep):
        return replace(_derive(single, [], num_features), value=_hull(Interval.point(step.value)))
    if isinstance(step, Gather):
        single = Merge(**fields, kind="mix")
    elif isinstance(step, Scale):
        single = Scale(**fields, factor=_hull(step.factor), shift=_hull(step.shift))
    elif isinstance(step, Leaky):
        single = Leaky(**fields, alpha=_hull(step.alpha))
    elif isinstance(step, EdgeSum):
        row = hulls[0].value.map(lambda end: np.full((1, len(step.convex)), end))
        low, high = step.values(row)
        single = Opaque(**fields, reason="", bounds=(low.min(), high.max()))
    return _derive(single, hulls, num_features)


def is_defined(step: Step, inputs: Sequence[Facts]) -> np.ndarray:
    """Which entries of a step are proved to have a value: a logarithm or a quotient may not."""
    if isinstance(step, Product) and step.divides:
        return inputs[1].positive | (inputs[1].value.high < 0)
    if not isinstance(step, Pointwise) or step.activation.domain_start == -np.inf:
        return np.ones(step.size, bool)
    (x,), floor = inputs, step.activation.domain_start
    if np.isfinite(step.activation(floor)):
        return x.value.low >= floor
    return x.positive if floor == 0 else x.value.low > floor


def _restrict_to_domain(defined: np.ndarray, facts: Facts, inputs: Sequence[Facts]) -> Facts:
    """`facts` where `defined`. Elsewhere only the zero slopes of unrelated features remain."""
    reached = np.any([~x.slope.zero for x in inputs], axis=0)
    steepest = np.where(reached, np.inf, 0.0)
    low, high = facts.slope
    return Facts(
        Interval(np.where(defined, low, -steepest), np.where(defined, high, steepest)),
        facts.convex & defined,
        facts.concave & defined,
        Interval(
            np.where(defined, facts.value.low, -np.inf), np.where(defined, facts.value.high, np.inf)
        ),
        facts.positive & defined,
    )


@singledispatch
def _derive(step: Step, inputs: list[Facts], num_features: int) -> Facts:
    """The facts of a step, from those of its inputs. Each step type registers its function."""
    raise TypeError(f"No facts follow from a {type(step).__name__}.")


@_derive.register
def _source(step: Source, inputs: list[Facts], num_features: int) -> Facts:
    in_feature = (np.arange(num_features)[:, None] == step.feature).astype(float)
    # Where a feature has many entries, as in a sequence, any one of them may be the one moved.
    single_entry = (
        all(size == 1 for size in step.spec.shape[1:-1]) and None not in step.spec.shape[1:]
    )
    straight = np.ones(in_feature.shape, bool)
    value = Interval(*(np.full(step.size, end) for end in dtype_range(step.spec.dtype)))
    return Facts(Interval(in_feature * single_entry, in_feature), straight, straight, value)


@_derive.register
def _constant(step: ConstantStep, inputs: list[Facts], num_features: int) -> Facts:
    straight = np.ones((num_features, step.size), bool)
    return Facts(Interval.point(~straight), straight, straight, Interval.point(step.value))


@_derive.register
def _opaque(step: Opaque, inputs: list[Facts], num_features: int) -> Facts:
    reached = np.full((num_features, 1), step.impure)
    for x in inputs:
        reached |= ~x.slope.zero.all(axis=1, keepdims=True)
    steepest = np.where(reached, np.inf, 0.0).repeat(step.size, axis=1)
    unknown = np.zeros(steepest.shape, bool)
    value = Interval(*(np.full(step.size, end) for end in step.bounds))
    return Facts(Interval(-steepest, steepest), unknown, unknown, value)


@_derive.register
def _gather(step: Gather, inputs: list[Facts], num_features: int) -> Facts:
    return join(inputs).map(lambda array: array[..., step.index])


def _curvature_violations(
    x: Facts, slope: Interval, bend: np.ndarray | bool, same: np.ndarray, other: np.ndarray
) -> list[Any]:
    """The three ways in which curve(x) can fail to be convex, or likewise concave.

    Each is a pair of conditions, one on `x` and one on the curve, that must both hold. For
    convexity, `bend` says where the curve is convex, `same` where `x` is convex, and `other` where
    `x` is concave.
    """
    return [
        (~x.slope.zero, ~np.asarray(bend)),
        (~same, slope.high > 0),  # a rising curve needs x to bend the same way
        (~other, slope.low < 0),  # a falling one needs it to bend the other way
    ]


def _compose(
    x: Facts,
    slope: Interval,
    convex: np.ndarray | bool,
    concave: np.ndarray | bool,
    value: Interval,
) -> Facts:
    """The facts of curve(x), entry by entry, from the curve's slope, curvature and values."""
    bends = [
        ~reduce(np.logical_or, [a & b for a, b in _curvature_violations(x, slope, *way)])
        for way in ((convex, x.convex, x.concave), (concave, x.concave, x.convex))
    ]
    return Facts(intervals.multiply(x.slope, slope), bends[0], bends[1], value)


@_derive.register
def _scale(step: Scale, inputs: list[Facts], num_features: int) -> Facts:
    (x,) = inputs
    value = intervals.add(intervals.multiply(x.value, step.factor), step.shift)
    positive = x.positive & (step.factor.low > 0) & (step.shift.low >= 0)
    return replace(_compose(x, step.factor, True, True, value), positive=positive)


@_derive.register
def _pointwise(step: Pointwise, inputs: list[Facts], num_features: int) -> Facts:
    (x,), curve = inputs, step.activation
    inside = x.value.map(lambda end: np.maximum(end, curve.domain_start) + 0.0)
    value = inside.map(curve)
    if not curve.exact:
        floor, ceiling = curve([curve.domain_start, np.inf])
        # The absolute term covers a result that underflows to zero.
        value = intervals.add(value.widened(1e-14), Interval(np.array(-1e-300), np.array(1e-300)))
        value = value.map(lambda end: np.clip(end, floor, ceiling))
        if curve.domain_start <= 0 and curve(0.0) == 0:  # then it keeps the sign, however it rounds
            low = np.where(inside.low >= 0, np.maximum(value.low, 0), value.low)
            value = Interval(low, np.where(inside.high <= 0, np.minimum(value.high, 0), value.high))
    slope = Interval(*map(np.array, curve.slopes))
    if curve.derivative is not None:  # it is concave, so its slope falls
        slope = Interval(curve.derivative(inside.high), curve.derivative(inside.low)).widened(1e-14)
    positive = curve.positive | (x.positive & (curve(np.finfo(float).tiny) > 0))
    facts = replace(_compose(x, slope, curve.convex, curve.concave, value), positive=positive)
    return (
        facts
        if curve.domain_start == -np.inf
        else _restrict_to_domain(is_defined(step, inputs), facts, inputs)
    )


@_derive.register
def _leaky(step: Leaky, inputs: list[Facts], num_features: int) -> Facts:
    (x,), alpha = inputs, step.alpha
    below = intervals.multiply(x.value.map(lambda end: np.minimum(end, 0)), alpha)
    value = intervals.add(x.value.map(lambda end: np.maximum(end, 0)), below)
    slope = Interval(np.minimum(alpha.low, 1), np.maximum(alpha.high, 1))
    return replace(_compose(x, slope, alpha.high <= 1, alpha.low >= 1, value), positive=x.positive)


@_derive.register
def _product(step: Product, inputs: list[Facts], num_features: int) -> Facts:
    a, b = inputs
    b = _reciprocal(b) if step.divides else b
    value = intervals.multiply(a.value, b.value)
    # Where a feature reaches one factor alone, the other only scales it.
    by_a, by_b = _compose(a, b.value, True, True, value), _compose(b, a.value, True, True, value)
    facts = Facts(
        intervals.add(by_a.slope, by_b.slope),
        (by_a.convex & b.slope.zero) | (by_b.convex & a.slope.zero),
        (by_a.concave & b.slope.zero) | (by_b.concave & a.slope.zero),
        value,
        a.positive & b.positive,
    )
    return _restrict_to_domain(is_defined(step, inputs), facts, inputs)


def _reciprocal(x: Facts) -> Facts:
    """The facts of 1 / x, for entries that keep to one side of zero."""
    value = Interval(1 / x.value.high, 1 / (x.value.low + 0.0)).widened(1e-15)
    square = intervals.multiply(value, value)
    facts = _compose(x, Interval(-square.high, -square.low), x.positive, ~x.positive, value)
    return replace(facts, positive=x.positive)


@_derive.register
def _edge_sum(step: EdgeSum, inputs: list[Facts], num_features: int) -> Facts:
    x = inputs[0].map(lambda array: array.reshape(-1, len(step.convex)))

    def by_feature(array: Any) -> np.ndarray:
        return array.reshape(num_features, step.size)

    convex, concave = (
        by_feature(
            sum(a.astype("float32") @ b for a, b in _curvature_violations(x, step.slope, *way)) == 0
        )
        for way in ((step.convex, x.convex, x.concave), (step.concave, x.concave, x.convex))
    )
    slope = _by_distinct_row(lambda rows: intervals.matmul(rows, step.slope), x.slope)
    value = _by_distinct_row(step.values, x.value)
    return Facts(slope.map(by_feature), convex, concave, value.map(np.ravel))


def _by_distinct_row(function: Callable[[Interval], Interval], rows: Interval) -> Interval:
    """Apply `function` once per distinct row. Rows often repeat, as along a sequence."""
    seen: dict[bytes, int] = {}
    first = [seen.setdefault(row.tobytes(), k) for k, row in enumerate(np.hstack(rows))]
    distinct, places = np.unique(first, return_inverse=True)
    return function(rows.map(lambda end: end[distinct])).map(lambda end: end[places])


@_derive.register
def _merge(step: Merge, inputs: list[Facts], num_features: int) -> Facts:
    slopes, values = [x.slope for x in inputs], [x.value for x in inputs]
    convex = np.all([x.convex for x in inputs], axis=0)
    concave = np.all([x.concave for x in inputs], axis=0)
    positives = np.array([x.positive for x in inputs])
    if step.kind == "sum":
        positive = positives.any(axis=0) & np.all([v.low >= 0 for v in values], axis=0)
        slope, value = reduce(intervals.add, slopes), reduce(intervals.add, values)
        return Facts(slope, convex, concave, value, positive)
    # How the lower and the upper bound follow from those of the inputs.
    low, high = {"max": (np.max, np.max), "min": (np.min, np.min), "mix": (np.min, np.max)}[
        step.kind
    ]
    return Facts(
        Interval(np.min([s.low for s in slopes], axis=0), np.max([s.high for s in slopes], axis=0)),
        convex & (step.kind != "min"),
        concave & (step.kind != "max"),
        Interval(low([v.low for v in values], axis=0), high([v.high for v in values], axis=0)),
        low(positives, axis=0),
    )
