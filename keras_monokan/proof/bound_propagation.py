"""Interval bound propagation of values, slopes and curvature through the steps of a graph.

Slopes follow the chain rule in interval arithmetic. Curvature follows the composition rules of
convex analysis: for example, an increasing convex function of a convex function is convex.

The derivatives are sparse. Every entry of an `Opaque` step may depend on every feature that reaches
the step, which would make them dense. So the step is given a *virtual feature* of its own, which
stands for all those features. They are unknown at each entry that the virtual feature reaches.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce, singledispatch
from typing import Any

import numpy as np

from keras_monokan.proof import intervals
from keras_monokan.proof.intervals import Interval
from keras_monokan.proof.jacobian import Derivatives, Jacobian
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


class FeatureTable:
    """The numbering of a graph's features. The virtual ones follow the `count` real ones."""

    def __init__(self, count: int) -> None:
        self.count, self.all = count, np.arange(count)
        self._members: list[np.ndarray] = []

    def add_virtual(self, members: np.ndarray) -> int:
        """The number of a new virtual feature that stands for the real features `members`."""
        self._members.append(members)
        return self.count + len(self._members) - 1

    def members(self, features: np.ndarray) -> np.ndarray:
        """The real features that `features` are or stand for, ascending."""
        features = np.unique(features)
        virtual = [self._members[k] for k in features[features >= self.count] - self.count]
        if any(len(members) == self.count for members in virtual):
            return self.all
        return np.unique(np.concatenate([features[features < self.count], *virtual]))


@dataclass(frozen=True)
class Facts:
    """The proved bounds and curvature of each entry of a tensor. They hold for all inputs.

    Attributes:
        jacobian: The entries' derivatives in real and virtual features.
        value: (entries,).
        positive: (entries,). Whether it is above zero, even where `value` starts at zero.
        features: The numbering of the features.
        is_summary: Whether `jacobian` has a single entry, which stands for every entry.
    """

    jacobian: Jacobian
    value: Interval
    positive: np.ndarray
    features: FeatureTable
    is_summary: bool = False

    @property
    def size(self) -> int:
        return len(self.value.low)

    @property
    def slope(self) -> Interval:
        """Each entry's slope in each feature, as dense (features, entries) arrays."""
        return self.in_features(self.features.all).slope

    def in_features(self, features: np.ndarray) -> Derivatives:
        """The derivatives in some real features, as dense (len(features), entries) arrays."""
        wanted, rows = np.unique(features, return_inverse=True)
        pairs = self.jacobian.pairs(np.isin(self.jacobian.feature, wanted))
        shape = len(wanted), 1 if self.is_summary else self.size
        dense = pairs.derivatives.scattered(
            shape, (np.searchsorted(wanted, pairs.feature), pairs.entry)
        )
        virtual = self.jacobian.pairs(self.jacobian.feature >= self.features.count)
        order = np.argsort(virtual.feature)
        numbers, starts = np.unique(virtual.feature[order], return_index=True)
        for number, entries in zip(
            numbers, np.split(virtual.entry[order], starts)[1:], strict=True
        ):
            cells = np.ix_(np.isin(wanted, self.features.members(number)), entries)
            for array, unknown in zip(dense.arrays, Derivatives.unknown(()).arrays, strict=True):
                array[cells] = unknown
        return dense.map(lambda array: np.broadcast_to(array[rows], (len(rows), self.size)))

    def sparse_by_feature(self) -> Jacobian:
        """For each real feature that reaches the tensor, derivatives that hold at every entry."""
        hull = self._jacobian_hull()
        is_virtual = hull.feature >= self.features.count
        if not is_virtual.any():
            return hull
        unknown = self.features.members(hull.feature[is_virtual])
        known = hull.pairs(~is_virtual & ~np.isin(hull.feature, unknown))
        rest = Jacobian(np.zeros_like(unknown), unknown, Derivatives.unknown(len(unknown)))
        return Jacobian.concatenate([known, rest], [0, 0])

    def by_feature(self) -> Derivatives:
        """The derivatives that hold at every entry, as (features,) arrays."""
        sparse = self.sparse_by_feature()
        return sparse.derivatives.scattered(self.features.count, sparse.feature)

    def take(self, entries: np.ndarray) -> "Facts":
        """The facts of the tensor that consists of `entries`."""
        jacobian = self.jacobian.take(0 * entries if self.is_summary else entries)
        value = self.value.map(lambda end: end[entries])
        return Facts(jacobian, value, self.positive[entries], self.features)

    def expanded(self) -> "Facts":
        """The same facts, with derivatives for each entry even if they are a summary."""
        return self.take(np.arange(self.size)) if self.is_summary else self

    def hull(self) -> "Facts":
        """The interval hull: facts for a single entry that are true of every entry."""
        entries = slice(1 if self.is_summary else None)
        value = _hull(self.value.map(lambda end: end[entries]))
        positive = np.array([self.positive[entries].all()])
        return Facts(self._jacobian_hull(), value, positive, self.features)

    def repeated(self, size: int) -> "Facts":
        """A single entry's facts, broadcast to `size` entries without a copy."""
        repeat = partial(np.broadcast_to, shape=size)
        value, positive = self.value.map(repeat), repeat(self.positive)
        return replace(self, value=value, positive=positive, is_summary=True)

    def _jacobian_hull(self) -> Jacobian:
        return self.jacobian if self.is_summary or self.size == 1 else self.jacobian.hull(self.size)


def _hull(ends: Interval) -> Interval:
    return Interval(ends.low.min(-1, keepdims=True), ends.high.max(-1, keepdims=True))


def _facts(
    jacobian: Jacobian, value: Interval, features: FeatureTable, positive: Any = False
) -> Facts:
    return Facts(jacobian, value, positive | (value.low > 0), features)


def join(parts: Sequence[Facts]) -> Facts:
    """The facts of several tensors, concatenated."""
    if len(parts) == 1:
        return parts[0]
    sizes = [part.size for part in parts]
    return Facts(
        Jacobian.concatenate([part.expanded().jacobian for part in parts], sizes),
        Interval(*map(np.concatenate, zip(*(part.value for part in parts), strict=True))),
        np.concatenate([part.positive for part in parts]),
        parts[0].features,
    )


def propagate(steps: Sequence[Step], num_features: int) -> list[Facts]:
    """The facts of every step."""
    facts: list[Facts] = []
    features = FeatureTable(num_features)
    with np.errstate(all="ignore"):
        for step in steps:
            inputs = [facts[index] for index in step.inputs]
            if isinstance(step, Opaque):
                derived = _opaque(step, inputs, features)
            elif is_summarised(steps, step) and not _is_cheap(step, inputs, num_features):
                derived = _summarise(step, inputs, features).repeated(step.size)
            elif isinstance(step, Gather):
                derived = join(inputs).take(step.index)
            else:
                derived = _derive(step, [x.expanded() for x in inputs], features)
            facts.append(replace(derived, jacobian=derived.jacobian.without_zeros()))
    return facts


def _is_cheap(step: Step, inputs: list[Facts], num_features: int) -> bool:
    """Whether a step has no more entries than there are features, and each input is as sparse.

    A summary would save nothing there, and would tie every entry to every feature.
    """
    return step.size <= num_features and all(
        not x.is_summary and max(x.size, len(x.jacobian.entry)) <= num_features for x in inputs
    )


def _summarise(step: Step, inputs: list[Facts], features: FeatureTable) -> Facts:
    """Facts for a single entry that are true of all the step's entries, whatever their number."""
    hulls = [x.hull() for x in inputs]
    fields: dict[str, Any] = {"name": step.name, "inputs": step.inputs, "shape": (1,)}
    single = replace(step, **fields)
    if isinstance(step, Source):
        return _derive(replace(step, shape=(step.width,)), [], features).hull()
    if isinstance(step, ConstantStep):
        return _derive(step, [], features).hull()
    if isinstance(step, Gather):
        single = Merge(**fields, kind="mix")
    elif isinstance(step, Scale):
        single = Scale(**fields, factor=_hull(step.factor), shift=_hull(step.shift))
    elif isinstance(step, Leaky):
        single = Leaky(**fields, alpha=_hull(step.alpha))
    elif isinstance(step, EdgeSum):
        row = hulls[0].value.map(lambda end: np.full((1, len(step.convex)), end))
        low, high = step.values(row)
        return _opaque(Opaque(**fields, reason="", bounds=(low.min(), high.max())), hulls, features)
    return _derive(single, hulls, features)


def _opaque(step: Opaque, inputs: list[Facts], features: FeatureTable) -> Facts:
    reaching = np.concatenate([np.zeros(0, int), *(x.jacobian.feature for x in inputs)])
    members = features.all if step.impure else features.members(reaching)
    jacobian = Jacobian.empty()
    if len(members):
        virtual = np.array([features.add_virtual(members)])
        jacobian = Jacobian(np.zeros(1, int), virtual, Derivatives.unknown(1))
    value = Interval(*(np.full(1, end, float) for end in step.bounds))
    return _facts(jacobian, value, features).repeated(step.size)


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


def _restrict_to_domain(defined: np.ndarray, facts: Facts) -> Facts:
    """`facts` where `defined`. Elsewhere the derivatives of all its pairs are unknown."""

    def restricted(ends: Interval, keep: np.ndarray) -> Interval:
        return Interval(np.where(keep, ends.low, -np.inf), np.where(keep, ends.high, np.inf))

    (slope, convex, concave), keep = facts.jacobian.derivatives, defined[facts.jacobian.entry]
    derivatives = Derivatives(restricted(slope, keep), convex & keep, concave & keep)
    jacobian = replace(facts.jacobian, derivatives=derivatives)
    return Facts(
        jacobian, restricted(facts.value, defined), facts.positive & defined, facts.features
    )


@singledispatch
def _derive(step: Step, inputs: list[Facts], features: FeatureTable) -> Facts:
    """The facts of a step, from those of its inputs. Each step type registers its function."""
    raise TypeError(f"No facts follow from a {type(step).__name__}.")


@_derive.register
def _source(step: Source, inputs: list[Facts], features: FeatureTable) -> Facts:
    # Where a feature has many entries, as in a sequence, any one of them may be the one moved.
    single_entry = (
        all(size == 1 for size in step.spec.shape[1:-1]) and None not in step.spec.shape[1:]
    )
    slope = Interval(np.full(step.size, float(single_entry)), np.ones(step.size))
    straight = np.ones(step.size, bool)
    jacobian = Jacobian(np.arange(step.size), step.feature, Derivatives(slope, straight, straight))
    value = Interval(*(np.full(step.size, end) for end in dtype_range(step.spec.dtype)))
    return _facts(jacobian, value, features)


@_derive.register
def _constant(step: ConstantStep, inputs: list[Facts], features: FeatureTable) -> Facts:
    return _facts(Jacobian.empty(), Interval.point(step.value), features)


def _curvature_violations(
    x: Derivatives, slope: Interval, bend: np.ndarray | bool, same: np.ndarray, other: np.ndarray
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
    inner: Jacobian, slope: Interval, convex: np.ndarray | bool, concave: np.ndarray | bool
) -> Jacobian:
    """The Jacobian of curve(x), from the curve's slope and curvature, which may vary by entry."""

    def by_pair(array: Any) -> np.ndarray:
        return array[inner.entry] if np.ndim(array) else array

    x, slope = inner.derivatives, slope.map(by_pair)
    bends = [
        ~reduce(np.logical_or, [a & b for a, b in _curvature_violations(x, slope, *way)])
        for way in ((by_pair(convex), x.convex, x.concave), (by_pair(concave), x.concave, x.convex))
    ]
    return replace(inner, derivatives=Derivatives(intervals.multiply(x.slope, slope), *bends))


@_derive.register
def _scale(step: Scale, inputs: list[Facts], features: FeatureTable) -> Facts:
    (x,) = inputs
    value = intervals.add(intervals.multiply(x.value, step.factor), step.shift)
    positive = x.positive & (step.factor.low > 0) & (step.shift.low >= 0)
    return _facts(_compose(x.jacobian, step.factor, True, True), value, features, positive)


@_derive.register
def _pointwise(step: Pointwise, inputs: list[Facts], features: FeatureTable) -> Facts:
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
    jacobian = _compose(x.jacobian, slope, curve.convex, curve.concave)
    facts = _facts(jacobian, value, features, positive)
    if curve.domain_start == -np.inf:
        return facts
    return _restrict_to_domain(is_defined(step, inputs), facts)


@_derive.register
def _leaky(step: Leaky, inputs: list[Facts], features: FeatureTable) -> Facts:
    (x,), alpha = inputs, step.alpha
    below = intervals.multiply(x.value.map(lambda end: np.minimum(end, 0)), alpha)
    value = intervals.add(x.value.map(lambda end: np.maximum(end, 0)), below)
    slope = Interval(np.minimum(alpha.low, 1), np.maximum(alpha.high, 1))
    jacobian = _compose(x.jacobian, slope, alpha.high <= 1, alpha.low >= 1)
    return _facts(jacobian, value, features, x.positive)


@_derive.register
def _product(step: Product, inputs: list[Facts], features: FeatureTable) -> Facts:
    a, b = inputs
    b = _reciprocal(b) if step.divides else b
    # Zero slopes stay as explicit pairs, since they are unknown where the quotient is undefined.
    of_a, of_b = a.jacobian.align(b.jacobian)
    # Where a feature reaches one factor alone, the other only scales it.
    by_a = _compose(of_a, b.value, True, True).derivatives
    by_b = _compose(of_b, a.value, True, True).derivatives
    only_a, only_b = of_b.derivatives.slope.zero, of_a.derivatives.slope.zero
    derivatives = Derivatives(
        intervals.add(by_a.slope, by_b.slope),
        (by_a.convex & only_a) | (by_b.convex & only_b),
        (by_a.concave & only_a) | (by_b.concave & only_b),
    )
    value = intervals.multiply(a.value, b.value)
    facts = _facts(replace(of_a, derivatives=derivatives), value, features, a.positive & b.positive)
    return _restrict_to_domain(is_defined(step, inputs), facts)


def _reciprocal(x: Facts) -> Facts:
    """The facts of 1 / x, for entries that keep to one side of zero."""
    value = Interval(1 / x.value.high, 1 / (x.value.low + 0.0)).widened(1e-15)
    square = intervals.multiply(value, value)
    jacobian = _compose(x.jacobian, Interval(-square.high, -square.low), x.positive, ~x.positive)
    return replace(x, jacobian=jacobian, value=value)


@_derive.register
def _edge_sum(step: EdgeSum, inputs: list[Facts], features: FeatureTable) -> Facts:
    (x,), (width, units) = inputs, step.convex.shape
    jacobian = x.jacobian.through_matrix(width, units, partial(_through_edges, step))
    value = _by_distinct_row(step.values, x.value.map(lambda end: end.reshape(-1, width)))
    return _facts(jacobian, value.map(np.ravel), features)


def _through_edges(step: EdgeSum, x: Derivatives, inputs: np.ndarray) -> Derivatives:
    """The units' derivatives, (rows, units), from those of some inputs, (rows, len(inputs))."""
    edges = Derivatives(step.slope, step.convex, step.concave).at(inputs)
    convex, concave = (
        sum(a.astype("float32") @ b for a, b in _curvature_violations(x, edges.slope, *way)) == 0
        for way in ((edges.convex, x.convex, x.concave), (edges.concave, x.concave, x.convex))
    )
    slope = _by_distinct_row(lambda rows: intervals.matmul(rows, edges.slope), x.slope)
    return Derivatives(slope, np.asarray(convex), np.asarray(concave))


def _by_distinct_row(function: Callable[[Interval], Interval], rows: Interval) -> Interval:
    """Apply `function` once per distinct row. Rows often repeat, as along a sequence."""
    seen: dict[bytes, int] = {}
    first = [seen.setdefault(row.tobytes(), k) for k, row in enumerate(np.hstack(rows))]
    distinct, places = np.unique(first, return_inverse=True)
    return function(rows.map(lambda end: end[distinct])).map(lambda end: end[places])


@_derive.register
def _merge(step: Merge, inputs: list[Facts], features: FeatureTable) -> Facts:
    jacobian = _merge_jacobians(step.kind, [x.jacobian for x in inputs])
    values, positives = [x.value for x in inputs], np.array([x.positive for x in inputs])
    if step.kind == "sum":
        positive = positives.any(axis=0) & np.all([v.low >= 0 for v in values], axis=0)
        return _facts(jacobian, reduce(intervals.add, values), features, positive)
    # How the lower and the upper bound follow from those of the inputs.
    low, high = {"max": (np.max, np.max), "min": (np.min, np.min), "mix": (np.min, np.max)}[
        step.kind
    ]
    value = Interval(low([v.low for v in values], axis=0), high([v.high for v in values], axis=0))
    return _facts(jacobian, value, features, low(positives, axis=0))


def _merge_jacobians(kind: str, parts: list[Jacobian]) -> Jacobian:
    """Merge by halves, so that many inputs with few features each cost little."""
    if len(parts) == 1:  # it may stand for a whole axis, whose maximum keeps convexity alone
        (jacobian,) = parts
        slope, convex, concave = jacobian.derivatives
    else:
        middle = (len(parts) + 1) // 2
        left, right = (_merge_jacobians(kind, half) for half in (parts[:middle], parts[middle:]))
        jacobian, other = left.align(right)
        a, b = jacobian.derivatives, other.derivatives
        convex, concave = a.convex & b.convex, a.concave & b.concave
        if kind == "sum":
            slope = intervals.add(a.slope, b.slope)
        else:
            low, high = np.minimum(a.slope.low, b.slope.low), np.maximum(a.slope.high, b.slope.high)
            slope = Interval(low, high)
    derivatives = Derivatives(slope, convex & (kind != "min"), concave & (kind != "max"))
    return replace(jacobian, derivatives=derivatives)
