"""Decides whether each unit between the selected inputs and the claimed outputs rises or falls.

Each entry of each tensor gets a label. The label is 0 if the entry is on no path from a selected
input to a claimed output. Otherwise it is plus or minus a boolean variable, which says whether the
entry rises or falls as the outputs rise. A layer that can be clamped introduces new variables for
its units. Every other step makes variables equal or opposite, and a union-find solves these
equations. A variable that stays undetermined means "rises".
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

import keras
import numpy as np

from keras_monokan.clamped_layers import weight_clamp
from keras_monokan.layers import MonoKANDense
from keras_monokan.proof.bound_propagation import Facts
from keras_monokan.proof.step_graph import Graph
from keras_monokan.proof.steps import (
    EdgeSum,
    Gather,
    Leaky,
    Merge,
    Pointwise,
    Product,
    Scale,
    Source,
    Step,
)
from keras_monokan.shapes.arguments import Shapes
from keras_monokan.shapes.declaration import declared_rules, declared_shapes
from keras_monokan.shapes.edge_rules import EdgeRules

RISES = 1  # the variable that is known to be true

# Bit flags for the parts of the claim that reach an entry. A slope limit is a NEW_LIMIT until it
# has passed a layer that can be clamped. DECLARED marks a shape from a layer's own arguments.
SELECTED, CONVEX, CONCAVE, NEW_LIMIT, LIMIT, DECLARED = (1 << bit for bit in range(6))


def can_clamp(step: Step) -> bool:
    """Whether the step reads a trainable weight that `constrain` can restrict."""
    layer = step.layer
    if layer is None or not layer.trainable or isinstance(step, Pointwise):
        return False
    if isinstance(layer, keras.layers.BatchNormalization):
        return bool(layer.scale)
    return not getattr(layer, "lora_enabled", False)


def entries_feeding(graph: Graph, outputs: Iterable[int]) -> list[np.ndarray]:
    """For each step, a flat mask of the entries that have a path to the steps `outputs`."""
    feeding = [np.zeros(step.size, bool) for step in graph.steps]
    for index in outputs:
        feeding[index][:] = True
    for index, step in reversed(list(enumerate(graph.steps))):
        if step.inputs and feeding[index].any():
            ends = np.cumsum([graph.steps[i].size for i in step.inputs])
            read = _entries_read(step, feeding[index], ends[-1])
            for i, part in zip(step.inputs, np.split(read, ends[:-1]), strict=True):
                feeding[i] |= part
    return feeding


def _entries_read(step: Step, wanted: np.ndarray, size: int) -> np.ndarray:
    """Which of the `size` entries of a step's inputs its `wanted` entries are computed from."""
    if isinstance(step, Gather):
        read = np.zeros(size, bool)
        read[step.index[wanted]] = True
        return read
    if isinstance(step, EdgeSum):
        live = _live_edges(step)
        return (wanted.reshape(-1, live.shape[1]).astype("float32") @ live.T > 0).ravel()
    if isinstance(step, Merge | Pointwise | Scale | Product | Leaky):
        return np.tile(wanted, len(step.inputs))
    return np.full(size, wanted.any())


def _live_edges(step: EdgeSum) -> np.ndarray:
    """The edges that are not zero for good, (inputs, units)."""
    if not can_clamp(step):
        return ~step.slope.zero
    rules = _existing_rules(step, np.zeros(len(step.convex), int))
    return np.broadcast_to(~rules.pruned, step.convex.shape)


@dataclass
class LayerUse:
    """One use of a layer that can be clamped.

    Attributes:
        index: The index of its step.
        flags: The bit flags of each input.
        sources: The label of each input, and after solving its sign.
        units: Likewise for each unit.
        existing_rules: The rules that the layer has, and keeps.
    """

    index: int
    flags: np.ndarray
    sources: np.ndarray
    units: np.ndarray
    existing_rules: EdgeRules


@dataclass
class _SignedUnionFind:
    """A union-find with parity: each variable is equal or opposite to its parent."""

    parent: list[int] = field(default_factory=lambda: [0, RISES])

    def new_variables(self, count: int) -> np.ndarray:
        labels = np.arange(len(self.parent), len(self.parent) + count)
        self.parent.extend(labels.tolist())
        return labels

    def root(self, label: int) -> int:
        while self.parent[abs(label)] != abs(label):
            label = self.parent[label] if label > 0 else -self.parent[-label]
        return label

    def union(self, first: np.ndarray, second: np.ndarray) -> bool:
        """Make labels equal where both are set. Returns False if some pair is opposite."""
        pairs = np.stack([part.ravel() for part in np.broadcast_arrays(first, second)], axis=1)
        agreed = True
        for a, b in np.unique(pairs[pairs.all(axis=1)], axis=0).tolist():
            a, b = sorted((self.root(a), self.root(b)), key=abs)
            if abs(a) != abs(b):
                self.parent[abs(b)] = a if b > 0 else -a
            agreed &= a != -b
        return agreed

    def roots(self, labels: np.ndarray) -> np.ndarray:
        return np.array([self.root(label) for label in labels.tolist()], dtype=int)

    def parity(self, first: np.ndarray, second: np.ndarray) -> int:
        """1 if some pair of labels is known to be equal, -1 if opposite, and otherwise 0."""
        first, second = self.roots(first), self.roots(second)
        tied = np.flatnonzero((abs(first) == abs(second)) & (first != 0))
        return int(first[tied[0]] // second[tied[0]]) if len(tied) else 0


class SignSolver:
    """The solver that gives a sign to each input and unit of every layer that can be clamped.

    Args:
        facts: What holds of each step whatever training does to the weights.
        shared: The ids of the layers whose default direction another model may rely on.

    Attributes:
        uses: Every use of a layer that can be clamped, with signs.
        conflict: The first step that needed an entry to rise and to fall, if any.
        claimed: For each step, the entries that feed a claimed output.
        unclaimed: Likewise for the model's other outputs. An entry can feed both kinds.
    """

    def __init__(
        self, graph: Graph, shapes: Shapes, facts: list[Facts], shared: Collection[int]
    ) -> None:
        self._facts, self._shared = facts, shared
        self.uses: list[LayerUse] = []
        self.conflict: Step | None = None
        self._graph, self._shapes, self._variables = graph, shapes, _SignedUnionFind()
        self._visited: list[tuple[np.ndarray, np.ndarray]] = []
        self.claimed = entries_feeding(graph, graph.outputs.values())
        self.unclaimed = entries_feeding(graph, graph.other_outputs)
        for step, claimed in zip(graph.steps, self.claimed, strict=True):
            self._visited.append(_only_at(claimed, *self._visit(step, claimed)))
        for index in graph.outputs.values():
            self._union(graph.steps[index], self._visited[index][0], np.array(RISES))
        self._match_existing_rules()
        self._match_uses_of_one_layer()
        for use in self.uses:
            if isinstance(graph.steps[use.index], Scale):  # keep scales positive where possible
                self._variables.union(use.sources, use.units)
        for use in self.uses:
            use.sources = np.sign(self._variables.roots(use.sources))
            use.units = np.sign(self._variables.roots(use.units))

    def _union(self, step: Step, first: np.ndarray, second: np.ndarray) -> None:
        if not self._variables.union(first, second):
            self.conflict = self.conflict or step

    def _merge_entries(
        self, step: Step, labels: np.ndarray, flags: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Give the entries along the first axis one label, and combine their flags."""
        one = np.take_along_axis(labels, (labels != 0).argmax(axis=0)[None], axis=0)
        self._union(step, labels, one)
        return one[0], np.bitwise_or.reduce(flags, axis=0)

    def _visit(self, step: Step, claimed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The label and the flags of each entry of a step. Only the `claimed` entries count."""
        if isinstance(step, Source):
            shapes = self._shapes
            flags = SELECTED * shapes.selected + NEW_LIMIT * shapes.limited
            flags += CONVEX * (shapes.curvature > 0) + CONCAVE * (shapes.curvature < 0)
            return RISES * shapes.direction[step.feature], flags[step.feature]
        if not isinstance(step, Gather | Merge | Pointwise | Scale | EdgeSum | Product | Leaky):
            # If a selected input reaches an opaque step, the plan's final check reports it.
            return np.zeros(step.size, int), np.zeros(step.size, int)
        labels, flags = (np.concatenate([self._visited[i][k] for i in step.inputs]) for k in (0, 1))
        labels, flags = _only_at(_entries_read(step, claimed, len(labels)), labels, flags)
        if isinstance(step, Gather):
            return labels[step.index], flags[step.index]
        if isinstance(step, Product):
            labels = labels * self._other_factor_signs(step)
        if isinstance(step, Merge | Product):
            labels, flags = self._merge_entries(
                step, *(a.reshape(-1, step.size) for a in (labels, flags))
            )
        elif isinstance(step, EdgeSum):
            return self._edge_sum(step, labels, flags, claimed)
        elif isinstance(step, Scale) and can_clamp(step):
            return self._batch_normalization(step, labels, flags)
        elif isinstance(step, Scale):
            return labels * step.factor.sign, flags * ~step.factor.zero
        elif isinstance(step, Leaky) and can_clamp(step):
            self._leaky(step, flags)
        return labels, flags

    def _other_factor_signs(self, step: Product) -> np.ndarray:
        """The sign of the product's derivative in each entry of both factors, concatenated."""
        first, second = (self._facts[index].value.sign for index in step.inputs)
        return np.concatenate([second, -first if step.divides else first])

    def _leaky(self, step: Leaky, flags: np.ndarray) -> None:
        """A `PReLU` is clamped so that it never falls, and labels pass through it."""
        reaching = np.zeros(np.prod(step.layer.alpha.shape), int)
        np.bitwise_or.at(reaching, channels(step), flags)
        rises = RISES * (reaching & SELECTED != 0)
        self.uses.append(
            LayerUse(len(self._visited), reaching, rises, rises, _existing_rules(step, reaching))
        )

    def _batch_normalization(
        self, step: Scale, labels: np.ndarray, flags: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        channel = channels(step)
        by_channel = np.argsort(channel, kind="stable").reshape(channel.max() + 1, -1).T
        sources, reaching = self._merge_entries(step, labels[by_channel], flags[by_channel])
        units = self._variables.new_variables(len(sources)) * (sources != 0)
        self.uses.append(
            LayerUse(len(self._visited), reaching, sources, units, _existing_rules(step, reaching))
        )
        return units[channel], flags

    def _edge_sum(
        self, step: EdgeSum, labels: np.ndarray, flags: np.ndarray, claimed: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        inputs, count = step.convex.shape
        sources, reaching = self._merge_entries(
            step, *(a.reshape(-1, inputs) for a in (labels, flags))
        )
        live = _live_edges(step)
        passed = np.bitwise_or.reduce(reaching[:, None] * live, axis=0)
        units = self._variables.new_variables(count) * claimed.reshape(-1, count).any(axis=0)
        if can_clamp(step):
            existing_rules = _existing_rules(
                step, reaching | DECLARED * (id(step.layer) in self._shared)
            )
            passed = np.where(passed & NEW_LIMIT, passed & ~NEW_LIMIT | LIMIT, passed)
            units *= passed & SELECTED != 0
            self.uses.append(LayerUse(len(self._visited), reaching, sources, units, existing_rules))
        else:
            units *= (sources != 0) @ live
            self._union(step, sources[:, None] * step.slope.sign, units)
        layer = step.layer
        if isinstance(layer, MonoKANDense):
            passed |= DECLARED * declared_shapes(layer, inputs, with_default=False).selected.any()
        return np.tile(units, step.size // count), np.tile(passed, step.size // count)

    def _match_existing_rules(self) -> None:
        """Match the signs to the directions that the layers already have, last layer first."""
        later_decreasing = False  # whether a later layer is declared decreasing in a hidden unit
        for use in reversed(self.uses):
            step = self._graph.steps[use.index]
            if isinstance(step, Leaky):
                continue
            direction = use.existing_rules.direction
            units = use.units[:, None] if isinstance(step, Scale) else use.units
            needed = use.sources[:, None] * direction
            # A later layer could reverse a wrong direction here, but no user would intend that,
            # unless the direction is there for another output.
            serves_others = self.unclaimed[use.index].any()
            undetermined = abs(self._variables.roots(use.units)).reshape(units.shape) > RISES
            may_reverse = later_decreasing or serves_others
            needs_reversal = not may_reverse and ((needed == -RISES) & undetermined).any()
            if needs_reversal or not self._variables.union(needed, units):
                origin = "from its `monotonicity` or from an earlier clamp. Make the two agree"
                if serves_others:
                    origin += (
                        ", or give each output its own layers. Outputs that share a unit must "
                        "have the same directions in all the inputs that both select, or the "
                        "opposite directions in all of them"
                    )
                if id(step.layer) in self._shared:
                    origin = (
                        "on which another model may rely. Give each model its own layer, or "
                        'give this one monotonicity="none" and constrain both models'
                    )
                raise ValueError(
                    f"The selection contradicts the directions that {step.name} already has, "
                    f"{origin}."
                )
            later_decreasing |= bool(((direction < 0) & (abs(use.sources[:, None]) > RISES)).any())

    def _match_uses_of_one_layer(self) -> None:
        """Give an edge one direction in all its uses.

        So two uses have the same signs at both ends, or the opposite signs at both ends. Uses for
        which that is already decided go first, since they may decide it for others.
        """
        by_layer: dict[int, list[np.ndarray]] = {}
        for use in self.uses:
            layer = self._graph.steps[use.index].layer
            by_layer.setdefault(id(layer), []).append(np.concatenate([use.sources, use.units]))
        pending = []
        for labels in by_layer.values():
            fullest, *others = sorted(labels, key=np.count_nonzero, reverse=True)
            pending += [(fullest, other) for other in others]
        while pending:
            parities = [self._variables.parity(*pair) for pair in pending]
            if not any(parities):
                parities[0] = 1
            for (first, second), parity in zip(pending, parities, strict=True):
                self._variables.union(first, parity * second)  # the plan reports a contradiction
            pending = [pair for pair, parity in zip(pending, parities, strict=True) if not parity]


def _only_at(
    mask: np.ndarray, labels: np.ndarray, flags: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Clear the claim's labels and flags outside `mask`. A layer's own shapes hold everywhere."""
    return labels * mask, np.where(mask, flags, flags & DECLARED)


def channels(step: Scale | Leaky) -> np.ndarray:
    """Which of a `BatchNormalization`'s scales, or of a `PReLU`'s slopes, each entry meets."""
    if isinstance(step, Leaky):
        shape = tuple(step.layer.alpha.shape)
        return np.broadcast_to(np.arange(np.prod(shape)).reshape(shape), step.shape).ravel()
    return np.indices((1, *step.shape))[step.layer.axis].ravel()


def _existing_rules(step: Step, flags: np.ndarray) -> EdgeRules:
    """The rules that the step's layer already has, and that a new clamp must keep."""
    layer = step.layer
    if not isinstance(layer, MonoKANDense):
        clamp = weight_clamp(layer)
        return clamp.rules if clamp else EdgeRules.from_signs(0 * flags[:, None])
    inputs = len(flags)
    rules = declared_rules(layer, inputs, with_default=False)
    if layer.clamp is not None:
        rules &= layer.clamp.rules
    if layer.clamp is None or not layer.clamp.resolved:
        # An unset layer stays increasing wherever other shapes, or other models, rely on that.
        default = declared_shapes(layer, inputs, with_default=True).direction
        rules &= EdgeRules.from_signs((default * (flags & DECLARED != 0))[:, None])
    return rules
