"""The members' forward pass and training step, as pure functions of plain tensors.

Nothing of a table's values is baked in, so all fits of one `Design` share one compiled step. No
state lives here either: each fit brings its own. Only a member's own edges are stored.
"""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

import keras
import numpy as np

from keras_monokan._backend.gradients import gradient_of_sum
from keras_monokan._backend.jit import jit, repeat
from keras_monokan._backend.light_ops import ops
from keras_monokan.regularizers import curve_penalty
from keras_monokan.shapes.edge_rules import EdgeRules
from keras_monokan.spline.clipping import leaky_clip
from keras_monokan.spline.evaluate import Basis, evaluate, make_basis
from keras_monokan.spline.grid import Grid, make_grid
from keras_monokan.spline.kernel import SlopeStorage, count_rows, with_mid_rows
from keras_monokan.tabular.losses import Loss
from keras_monokan.tabular.training.network import DEGREE
from keras_monokan.types import Tensor

MAX_DESIGNS = 8  # that stay compiled
BETA_1, BETA_2, EPSILON, NORM_PER_MEMBER = 0.9, 0.99, 1e-7, 10.0


class LayerDesign(NamedTuple):
    """One member's layer. `rules` is the JSON of those of all members, if they bend or limit."""

    inputs: int
    units: int
    num_knots: int
    rules: str | None


@dataclass(frozen=True)
class Design:
    """All that a compiled step depends on.

    Attributes:
        flags: How many inputs go straight to the first layer's units, without a curve.
        bounded: Whether the scores are clipped.
        steps: How many one call takes, each on `batch_size` rows.
    """

    members: int
    layers: tuple[LayerDesign, ...]
    flags: int
    loss: Loss
    bounded: bool
    batch_size: int
    steps: int

    def kernel_shape(self, depth: int) -> tuple[int, int, int]:
        """The members share the first layer's inputs, and have their own in later layers."""
        inputs, units, num_knots, _ = self.layers[depth]
        edges = (inputs * self.members, units) if depth else (inputs, units * self.members)
        return count_rows(num_knots, DEGREE), *edges

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """Of the weights, which lie end to end in one vector."""
        kernels = [self.kernel_shape(depth) for depth in range(len(self.layers))]
        biases = [(self.members * layer.units,) for layer in self.layers]
        return [*kernels, *biases, (self.flags, *biases[0]), (self.loss.num_thresholds,)]


class Weights(NamedTuple):
    kernels: list[Tensor]
    biases: list[Tensor]
    direct: Tensor  # (flags, members * units)
    own: Tensor  # the loss's


def unpack(design: Design, vector: Tensor, xp: object = ops) -> Weights:
    shapes, depth = design.shapes, len(design.layers)
    ends = list(accumulate(math.prod(shape) for shape in shapes))
    split, reshape = (np.split, np.reshape) if xp is np else (ops.split, ops.reshape)
    parts = [reshape(p, s) for p, s in zip(split(vector, ends[:-1], 0), shapes, strict=True)]
    return Weights(parts[:depth], parts[depth:-2], parts[-2], parts[-1])


class Settings(NamedTuple):
    """What stays the same within a call, and may differ between fits.

    Attributes:
        knots: For each layer, (inputs, K).
        shares: How much each of the first layer's edges counts in its penalty.
        penalties: Smoothness and sparsity for each layer, then L1 and L2 for the flags.
        low: The least that each weight may be, so that the projection is one clip.
    """

    knots: list[Tensor]
    shares: Tensor
    penalties: Tensor
    low: Tensor
    high: Tensor
    offsets: Tensor
    score_bounds: Tensor
    dispersion: Tensor
    learning_rate: Tensor


class Batches(NamedTuple):
    curved: Tensor  # (steps, inputs, rows)
    flags: Tensor  # (steps, flags, rows)
    y: Tensor  # (steps, rows, 1)
    weights: Tensor  # (steps, rows, members)


class State(NamedTuple):
    weights: Tensor
    momentum: Tensor
    variance: Tensor
    steps: Tensor


class Members:
    """`train` and `score` are compiled."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self.storages = [_storage(layer) for layer in design.layers]
        self.train: Callable[[State, Settings, Batches], State] = jit(self._train)
        self.score: Callable[[Tensor, list[Tensor], Tensor, Tensor], Tensor] = jit(self._score)

    def _prepare(self, knots: list[Tensor]) -> list[tuple[Grid, Basis]]:
        grids = [make_grid(own, in_order=True) for own in knots]
        blocks = [self.design.members if depth else None for depth in range(len(grids))]
        return [(g, make_basis(g, DEGREE, count)) for g, count in zip(grids, blocks, strict=True)]

    def _score(self, vector: Tensor, knots: list[Tensor], curved: Tensor, flags: Tensor) -> Tensor:
        return self._forward(unpack(self.design, vector), self._prepare(knots), curved, flags)

    def _forward(
        self, weights: Weights, prepared: list[tuple[Grid, Basis]], x: Tensor, flags: Tensor
    ) -> Tensor:
        """(inputs, rows) to each member's scores, (rows, members * scores)."""
        members, rows = self.design.members, x.shape[-1]
        for depth, (grid, basis) in enumerate(prepared):
            controls, level, _ = self.storages[depth].weights(weights.kernels[depth], grid)
            if depth:
                x = ops.reshape(x, (members, -1, rows))
                level = ops.reshape(level, (members, -1, level.shape[-1]))
            shift = ops.reshape(ops.sum(level, axis=1), (-1,)) + weights.biases[depth]
            x = ops.reshape(evaluate(x, basis, controls, "float32", True), (-1, rows))
            x = x + shift[:, None]
            if not depth and self.design.flags:
                x = x + ops.transpose(weights.direct) @ flags
        return ops.transpose(x)

    def _objective(
        self, vector: Tensor, settings: Settings, prepared: list[tuple[Grid, Basis]], batch: Batches
    ) -> Tensor:
        """The dispersion makes the loss a log-likelihood, so one strength of penalty suits all."""
        loss, weights = self.design.loss, unpack(self.design, vector)
        scores = self._forward(weights, prepared, batch.curved, batch.flags)
        if self.design.bounded:
            scores = leaky_clip(scores, (settings.score_bounds[0], settings.score_bounds[1]))
        offsets = settings.offsets
        if loss.num_thresholds:
            offsets = loss.trained_offsets(keras.ops, offsets, weights.own)
        deviances = loss.deviance(keras.ops, scores, batch.y, offsets)
        total = ops.sum(deviances * batch.weights, axis=None)
        total = total / (settings.dispersion * self.design.batch_size)
        for depth, (storage, kernel) in enumerate(zip(self.storages, weights.kernels, strict=True)):
            if storage.rules.bent.any():  # a curve costs the same however it is stored
                kernel = storage.without_steps(kernel, prepared[depth][0])
            if not depth and storage.needs_knots:
                kernel = kernel * settings.shares
            strengths = settings.penalties[depth]
            total = total + curve_penalty(with_mid_rows(kernel), strengths[0], strengths[1])
        if self.design.flags:
            size, strengths = ops.abs(weights.direct), settings.penalties[-1]
            total = total + ops.sum(size * (strengths[0] + strengths[1] * size), axis=None)
        return total

    def _train(self, state: State, settings: Settings, batches: Batches) -> State:
        """Adam, with a clip on the gradient's norm."""
        prepared, most = self._prepare(settings.knots), NORM_PER_MEMBER * self.design.members

        def step(index: Tensor, state: State) -> State:
            batch = Batches(*(part[index] for part in batches))
            gradient = gradient_of_sum(
                lambda vector: self._objective(vector, settings, prepared, batch), state.weights
            )
            norm = ops.sqrt(ops.sum(gradient * gradient, axis=None))
            gradient = gradient * (most / ops.maximum(norm, most))
            momentum = BETA_1 * state.momentum + (1 - BETA_1) * gradient
            variance = BETA_2 * state.variance + (1 - BETA_2) * gradient * gradient
            steps = state.steps + 1
            rate = settings.learning_rate * ops.sqrt(1 - BETA_2**steps) / (1 - BETA_1**steps)
            weights = state.weights - rate * momentum / (ops.sqrt(variance) + EPSILON)
            return State(ops.clip(weights, settings.low, settings.high), momentum, variance, steps)

        return repeat(self.design.steps, step, state)


@lru_cache(MAX_DESIGNS)
def members_for(design: Design) -> Members:
    return Members(design)


def _storage(layer: LayerDesign) -> SlopeStorage:
    """Directions change only the box, which is a setting. Bends and limits change the reading."""
    rules = EdgeRules.from_signs(np.zeros((1, 1)))
    if layer.rules is not None:
        rules = EdgeRules.from_config(json.loads(layer.rules))
    return SlopeStorage(rules, layer.num_knots, DEGREE)
