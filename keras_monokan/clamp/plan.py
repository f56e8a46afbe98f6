"""Turns the units' directions into rules for each layer, and has the proof check them."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from keras_monokan._utils.user_warnings import warn_once
from keras_monokan.clamp.signs import (
    CONCAVE,
    CONVEX,
    LIMIT,
    NEW_LIMIT,
    LayerUse,
    SignSolver,
    channels,
)
from keras_monokan.clamped_layers import weight_clamp
from keras_monokan.layers import MonoKANDense
from keras_monokan.proof.bound_propagation import Facts, propagate
from keras_monokan.proof.claim_check import Failure, find_failures, output_facts
from keras_monokan.proof.intervals import Interval
from keras_monokan.proof.step_graph import Graph
from keras_monokan.proof.steps import EdgeSum, Gather, Leaky, Opaque, Pointwise, Scale, Step
from keras_monokan.shapes import activations
from keras_monokan.shapes.arguments import OPEN, Bounds, Shapes, check_attainable, is_limit
from keras_monokan.shapes.edge_rules import EdgeRules
from keras_monokan.spline.kernel import LIMIT_MARGIN, inner_limits


@dataclass
class Plan:
    """The rules and output bounds that each layer is to have, by the layer's id.

    Attributes:
        partly_reached: The layers with an input that no selected input reaches.
    """

    layers: dict[int, Any] = field(default_factory=dict)
    rules: dict[int, EdgeRules] = field(default_factory=dict)
    bounds: dict[int, Bounds] = field(default_factory=dict)
    partly_reached: set[int] = field(default_factory=set)

    def restrict(self, step: Step, rules: EdgeRules) -> None:
        """Add `rules` to those of the step's layer, or raise if the two contradict each other."""
        key = id(step.layer)
        self.layers[key] = step.layer
        before = self.rules.get(key, rules)
        if before.contradicts(rules):
            raise ValueError(
                f"No clamp can help: some edges of {step.name} would have to obey rules that "
                "contradict each other. If it is shared, give each use its own layer."
            )
        self.rules[key] = before & rules


def make_plan(graph: Graph, shapes: Shapes, shared: Collection[int]) -> Plan:
    """A plan under which the claim holds for all permitted weights. It raises if there is none.

    Args:
        shared: The ids of the layers whose default direction another model may rely on.
    """
    check_attainable(shapes)
    plan = Plan()
    signs = SignSolver(
        graph, shapes, propagate(_steps_for_any_weights(graph, plan), len(shapes.keys)), shared
    )
    depth = sum(bool((use.flags & LIMIT).any()) for use in signs.uses)
    low, high = _hidden_gain(shapes, depth)
    scales = [_target_scale(graph.steps[use.index], use.units != 0) for use in signs.uses]
    # A layer that scales to its target needs slopes of that size. The claimed outputs share one
    # factor, because the first edges must suit them all.
    factor = max(filter(None, scales), default=1.0)
    for use, scale in zip(signs.uses, scales, strict=True):
        step = graph.steps[use.index]
        gain = (low * factor, high * factor) if scale else (low, high)
        plan.restrict(step, use.existing_rules)
        plan.restrict(step, _rules_for_use(step, use, gain))
        if not use.sources.all():
            plan.partly_reached.add(id(step.layer))
    if shapes.limited.any():
        _limit_first_edges(graph, shapes, signs.uses, plan)
    notes = _bound_outputs(graph, shapes, signs, plan) if shapes.output != OPEN else []
    if failures := _failures(graph, shapes, plan):
        failure = failures[0]
        step, reason = failure.step, failure.reason
        if signs.conflict and failure.part == "slope" and not isinstance(step, Opaque):
            step = signs.conflict
            reason = "it combines paths that run opposite ways, or has fixed weights that do"
        frozen = " It is frozen." if step.layer is not None and not step.layer.trainable else ""
        if getattr(step.layer, "lora_enabled", False):
            frozen = " It uses LoRA, whose factors cannot be clamped."
        raise ValueError(
            f"No clamp can help. {failure.claim} cannot be kept at {step.name}: {reason}.{frozen} "
            "Change that layer, or route the selected inputs around it."
        )
    warn_once(notes)
    return plan


def holds_for_any_weights(graph: Graph, shapes: Shapes) -> bool:
    """Whether the layers' present rules keep the claim."""
    plan = Plan()
    for step in graph.steps:
        if isinstance(step.layer, MonoKANDense):
            plan.rules[id(step.layer)] = step.layer.rules
        elif step.layer is not None and (clamp := weight_clamp(step.layer)):
            plan.rules[id(step.layer)] = clamp.rules
    return not _failures(graph, shapes, plan)


def _failures(graph: Graph, shapes: Shapes, plan: Plan) -> list[Failure]:
    permitted = replace(graph, steps=_steps_for_any_weights(graph, plan))
    return find_failures(permitted, propagate(permitted.steps, len(shapes.keys)), shapes)


def _hidden_gain(shapes: Shapes, depth: int) -> Bounds:
    """Bounds on the factor by which each layer after the first may scale a limited slope.

    Half of the room between the limits, on a log scale, goes to the first layer.
    """
    near = np.minimum(abs(shapes.low), abs(shapes.high))
    far = np.maximum(abs(shapes.low), abs(shapes.high))
    excludes_zero = (shapes.low > 0) | (shapes.high < 0)
    ratio = np.maximum(near[excludes_zero] / far[excludes_zero], 0.01).max(initial=0)
    capped = (shapes.limited & ~(excludes_zero & np.isinf(far))).any()
    return float(ratio ** (0.5 / max(depth, 1))), 1.0 if capped else np.inf


def _target_scale(step: Step, units: np.ndarray) -> float | None:
    """The largest scale that `adapt` has given these units, if it has given any."""
    if not isinstance(step.layer, MonoKANDense) or not units.any():
        return None
    scaling = step.layer.read_scaling()
    return float((scaling.bias_gain * units).max()) if scaling.has_target else None


def _signed(
    sign: np.ndarray, low: np.ndarray | float, high: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """`[low, high]` where the sign is 1, mirrored where it is -1, and open where it is 0."""
    return (
        np.select([sign > 0, sign < 0], [low, -np.asarray(high)], -np.inf) + 0.0,
        np.select([sign > 0, sign < 0], [high, -np.asarray(low)], np.inf) + 0.0,
    )


def _rules_for_use(step: Step, use: LayerUse, gain: Bounds) -> EdgeRules:
    """The rules that give one use of a layer the directions and curvature that it needs."""
    if isinstance(step, Scale):
        return EdgeRules.from_signs((use.sources * use.units)[:, None])
    flags = use.flags[:, None]
    if isinstance(step, Leaky):
        # Its slope below zero is at most 1 in a convex curve, and at least 1 in a concave one.
        limited = flags & (LIMIT | NEW_LIMIT) != 0
        low = np.where(flags & CONCAVE != 0, 1.0, np.where(limited, gain[0], 0.0))
        high = np.where(flags & CONVEX != 0, 1.0, np.where(limited, gain[1], np.inf))
        return EdgeRules.of(np.where(use.units[:, None] != 0, low, -np.inf), high)
    carries_limit = (flags & LIMIT != 0) & ~use.existing_rules.pruned
    fan_in = np.maximum(carries_limit.sum(axis=0), 1)
    low, high = _signed(
        use.sources[:, None] * use.units,
        np.where(carries_limit, gain[0] / fan_in, 0.0),
        np.where(carries_limit, gain[1] / fan_in, np.inf),
    )
    if not isinstance(step.layer, MonoKANDense):
        return EdgeRules.of(low, high)
    needs_convex, needs_concave = flags & CONVEX != 0, flags & CONCAVE != 0
    rising, falling = use.units > 0, use.units < 0
    convex = (needs_convex & rising) | (needs_concave & falling)
    concave = (needs_concave & rising) | (needs_convex & falling)
    return EdgeRules.of(low, high, convex, concave)


def _any_values(units: int, x: Interval) -> Interval:
    return Interval.everything((len(x.low), units))


def _steps_for_any_weights(
    graph: Graph, plan: Plan, slopes: dict[int, Interval] | None = None
) -> list[Step]:
    """The steps, with each trainable weight widened to the interval that the plan permits.

    `slopes` overrides the edges' slopes in some steps, by step index.
    """
    steps = list(graph.steps)
    for index, step in enumerate(steps):
        key = id(step.layer)
        rules = plan.rules.get(key)
        if isinstance(step, Pointwise) and key in plan.bounds:
            steps[index] = replace(step, activation=activations.clip(*plan.bounds[key]))
        elif isinstance(step, Scale) and step.layer is not None and step.layer.trainable:
            # The moving variance rescales it as training goes on, so only the sign is known.
            sign = step.factor.sign if rules is None else rules.direction[channels(step), 0]
            factor = Interval(*_signed(sign, 0.0, np.inf))
            steps[index] = replace(step, factor=factor, shift=Interval.everything(step.size))
        elif isinstance(step, Leaky) and step.layer.trainable:
            alpha = Interval.everything(step.size)
            if rules is not None:
                alpha = Interval(rules.low[channels(step), 0], rules.high[channels(step), 0])
            steps[index] = replace(step, alpha=alpha)
        elif isinstance(step, EdgeSum) and step.layer is not None and step.layer.trainable:
            shape = step.convex.shape
            if rules is None:
                rules = EdgeRules.from_signs(np.zeros(shape))
            straight = np.full(shape, not isinstance(step.layer, MonoKANDense)) | rules.pruned
            slope = Interval(*(np.broadcast_to(end, shape) for end in inner_limits(rules)))
            steps[index] = replace(
                step,
                slope=(slopes or {}).get(index, slope),
                convex=rules.convex | straight,
                concave=rules.concave | straight,
                values=partial(_any_values, shape[1]),
            )
    return steps


def _limit_first_edges(graph: Graph, shapes: Shapes, uses: list[LayerUse], plan: Plan) -> None:
    """Limit the slopes of the first edges on each limited input's paths.

    They get the range that the later layers leave. The end-to-end slope is linear in these edges'
    slopes. So two passes of the proof, with the slopes at 0 and at 1, measure what the rest of the
    model can do to it.
    """
    count = len(shapes.keys)
    steps = _steps_for_any_weights(graph, plan)
    facts = propagate(steps, count)
    first_edges: dict[int, np.ndarray] = {}  # signs by step, (features, inputs, units)
    for use in uses:
        step = steps[use.index]
        if isinstance(step, EdgeSum) and (use.flags & NEW_LIMIT).any():
            arriving = facts[step.inputs[0]].slope.sign.reshape(count, -1, len(use.flags))
            arriving = np.sign(arriving[shapes.limited].sum(axis=1)) * (use.flags & NEW_LIMIT != 0)
            first_edges[use.index] = arriving[:, :, None] * use.units * ~use.existing_rules.pruned
    limited = np.flatnonzero(shapes.limited)

    def end_to_end(level: float) -> Interval:
        slopes = {}
        for index, sign in first_edges.items():
            net = np.sign(sign.sum(axis=0))
            permitted = steps[index].slope  # type: ignore[attr-defined]
            slopes[index] = Interval(*(np.where(net != 0, level * net, end) for end in permitted))
        out = output_facts(graph, propagate(_steps_for_any_weights(graph, plan, slopes), count))
        return out.slope.map(lambda end: end[limited])

    bypass, full = end_to_end(0.0), end_to_end(1.0)
    with np.errstate(all="ignore"):
        least, most = full.low - bypass.low, full.high - bypass.high
        low = shapes.low[limited, None] - bypass.low
        high = shapes.high[limited, None] - bypass.high
        low = np.where(is_limit(low), low / np.where(low > 0, least, most), low)
        high = np.where(is_limit(high), high / np.where(high < 0, least, most), high)
        # NaN marks an output that the input never reaches, which asks nothing of these edges.
        low = np.fmax.reduce(low, 1, initial=-np.inf)
        high = np.fmin.reduce(high, 1, initial=np.inf)
        low = low * (1 + 4 * LIMIT_MARGIN * np.sign(low))
        high = high * (1 - 4 * LIMIT_MARGIN * np.sign(high))
    for row in np.flatnonzero(low < high):  # where there is no room, the final check fails
        for index, sign in first_edges.items():
            plan.restrict(steps[index], EdgeRules.of(*_signed(sign[row], low[row], high[row])))


def _bound_outputs(graph: Graph, shapes: Shapes, signs: SignSolver, plan: Plan) -> list[str]:
    """Clip the last `MonoKANDense` before each output that may leave `output_range`.

    A layer has one range for all its units. The result is a warning for each layer in which that
    clips another output's units too.
    """
    notes = []
    facts: list[Facts] = propagate(_steps_for_any_weights(graph, plan), len(shapes.keys))
    pending = [(index, shapes.output) for index in graph.outputs.values()]
    while pending:
        index, (low, high) = pending.pop()
        step = graph.steps[index]
        value, claimed = facts[index].value, signs.claimed[index]
        if (low <= value.low[claimed]).all() and (value.high[claimed] <= high).all():
            continue
        if isinstance(step, Pointwise) and step.layer is not None and step.layer.trainable:
            current = plan.bounds.get(id(step.layer), step.activation.parameters)
            if max(low, current[0]) < min(high, current[1]):
                plan.bounds[id(step.layer)] = (max(low, current[0]), min(high, current[1]))
                if (signs.unclaimed[index] & ~claimed).any():
                    notes.append(
                        f"`output_range` clips all the units of layer {step.layer.name!r}, also "
                        "those of the other outputs. Give each output its own last layer."
                    )
                continue
        elif isinstance(step, Gather):
            pending += [(earlier, (low, high)) for earlier in step.inputs]
            continue
        elif isinstance(step, Scale) and step.layer is None and step.factor.sign.all():
            factor, shift = step.factor.low, step.shift.low
            ends = np.array([[low], [high]])
            margin = LIMIT_MARGIN * np.where(np.isfinite(ends), abs(ends) + abs(shift), 0)
            ends = np.sort((ends + margin * [[1], [-1]] - shift) / factor, axis=0)
            pending.append((step.inputs[0], (float(ends[0].max()), float(ends[1].min()))))
            continue
        raise ValueError(
            f"No clamp can help. `output_range` cannot be kept at {step.name}. End the model with "
            "a trainable MonoKANDense, or with an activation that stays within the bounds."
        )
    return notes
