"""The members' forward pass and training step, as pure functions of plain tensors.

No value from a table is compiled in, so all fits with one `StepSignature` share one compiled step.
Each fit brings its own state. Edges between different members are not stored.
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

MAX_COMPILED_STEPS = 8  # in the cache
BETA_1, BETA_2, EPSILON, MAX_NORM_PER_MEMBER = 0.9, 0.99, 1e-7, 10.0


class LayerSignature(NamedTuple):
    """One layer of one member.

    `rules` is the JSON of all members' `EdgeRules`, if any has a curvature or a slope limit.
    """

    inputs: int
    units: int
    num_knots: int
    rules: str | None


@dataclass(frozen=True)
class StepSignature:
    """All that a compiled step depends on.

    Attributes:
        flags: How many inputs have one weight per unit of the first layer, and no spline.
        bounded: Whether the scores are clipped.
        steps: How many steps one call takes, each on `batch_size` rows.
    """

    members: int
    layers: tuple[LayerSignature, ...]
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
        """The shapes of the weights, which lie end to end in one vector."""
        kernels = [self.kernel_shape(depth) for depth in range(len(self.layers))]
        biases = [(self.members * layer.units,) for layer in self.layers]
        return [*kernels, *biases, (self.flags, *biases[0]), (self.loss.num_thresholds,)]


class EnsembleWeights(NamedTuple):
    """The weights of all members, unpacked from their vector."""

    kernels: list[Tensor]
    biases: list[Tensor]
    flag_weights: Tensor  # (flags, members * units)
    thresholds: Tensor  # the loss's parameters


def unpack(signature: StepSignature, vector: Tensor, xp: object = ops) -> EnsembleWeights:
    shapes, depth = signature.shapes, len(signature.layers)
    ends = list(accumulate(math.prod(shape) for shape in shapes))
    split, reshape = (np.split, np.reshape) if xp is np else (ops.split, ops.reshape)
    parts = [reshape(p, s) for p, s in zip(split(vector, ends[:-1], 0), shapes, strict=True)]
    return EnsembleWeights(parts[:depth], parts[depth:-2], parts[-2], parts[-1])


class StepConstants(NamedTuple):
    """What stays the same within a call, and may differ between fits.

    Attributes:
        knots: For each layer, (inputs, K).
        edge_shares: How much each of the first layer's edges counts in its penalty.
        penalties: Smoothness and sparsity for each layer, then L1 and L2 for the flags.
        low: The lower bound of each weight. With `high`, it makes the projection one clip.
    """

    knots: list[Tensor]
    edge_shares: Tensor
    penalties: Tensor
    low: Tensor
    high: Tensor
    offsets: Tensor
    score_bounds: Tensor
    dispersion: Tensor
    learning_rate: Tensor


class Batches(NamedTuple):
    """The batches for the steps of one call."""

    splined: Tensor  # (steps, inputs, rows)
    flags: Tensor  # (steps, flags, rows)
    y: Tensor  # (steps, rows, 1)
    weights: Tensor  # (steps, rows, members)


class AdamState(NamedTuple):
    """The weights, Adam's two moments, and the number of steps taken."""

    weights: Tensor
    momentum: Tensor
    variance: Tensor
    steps: Tensor


class CompiledStep:
    """The compiled functions `train` and `score` for one signature."""

    def __init__(self, signature: StepSignature) -> None:
        self.signature = signature
        self.storages = [_storage(layer) for layer in signature.layers]
        self.train: Callable[[AdamState, StepConstants, Batches], AdamState] = jit(self._train)
        self.score: Callable[[Tensor, list[Tensor], Tensor, Tensor], Tensor] = jit(self._score)

    def _prepare(self, knots: list[Tensor]) -> list[tuple[Grid, Basis]]:
        grids = [make_grid(by_layer, in_order=True) for by_layer in knots]
        blocks = [self.signature.members if depth else None for depth in range(len(grids))]
        return [(g, make_basis(g, DEGREE, count)) for g, count in zip(grids, blocks, strict=True)]

    def _score(self, vector: Tensor, knots: list[Tensor], splined: Tensor, flags: Tensor) -> Tensor:
        return self._forward(unpack(self.signature, vector), self._prepare(knots), splined, flags)

    def _forward(
        self, weights: EnsembleWeights, prepared: list[tuple[Grid, Basis]], x: Tensor, flags: Tensor
    ) -> Tensor:
        """(inputs, rows) to each member's scores, (rows, members * scores)."""
        members, rows = self.signature.members, x.shape[-1]
        for depth, (grid, basis) in enumerate(prepared):
            controls, level, _ = self.storages[depth].weights(weights.kernels[depth], grid)
            if depth:
                x = ops.reshape(x, (members, -1, rows))
                level = ops.reshape(level, (members, -1, level.shape[-1]))
            shift = ops.reshape(ops.sum(level, axis=1), (-1,)) + weights.biases[depth]
            x = ops.reshape(evaluate(x, basis, controls, "float32", True), (-1, rows))
            x = x + shift[:, None]
            if not depth and self.signature.flags:
                x = x + ops.transpose(weights.flag_weights) @ flags
        return ops.transpose(x)

    def _objective(
        self,
        vector: Tensor,
        constants: StepConstants,
        prepared: list[tuple[Grid, Basis]],
        batch: Batches,
    ) -> Tensor:
        """The penalised loss. Dividing by the dispersion lets one penalty suit all noise levels."""
        loss, weights = self.signature.loss, unpack(self.signature, vector)
        scores = self._forward(weights, prepared, batch.splined, batch.flags)
        if self.signature.bounded:
            scores = leaky_clip(scores, (constants.score_bounds[0], constants.score_bounds[1]))
        offsets = constants.offsets
        if loss.num_thresholds:
            offsets = loss.trained_offsets(keras.ops, offsets, weights.thresholds)
        deviances = loss.deviance(keras.ops, scores, batch.y, offsets)
        total = ops.sum(deviances * batch.weights, axis=None)
        total = total / (constants.dispersion * self.signature.batch_size)
        for depth, (storage, kernel) in enumerate(zip(self.storages, weights.kernels, strict=True)):
            if storage.rules.bent.any():  # a curve costs the same however it is stored
                kernel = storage.without_steps(kernel, prepared[depth][0])
            if not depth and storage.needs_knots:
                kernel = kernel * constants.edge_shares
            strengths = constants.penalties[depth]
            total = total + curve_penalty(with_mid_rows(kernel), strengths[0], strengths[1])
        if self.signature.flags:
            size, strengths = ops.abs(weights.flag_weights), constants.penalties[-1]
            total = total + ops.sum(size * (strengths[0] + strengths[1] * size), axis=None)
        return total

    def _train(self, state: AdamState, constants: StepConstants, batches: Batches) -> AdamState:
        """Adam, with a clip on the gradient's norm."""
        prepared, max_norm = (
            self._prepare(constants.knots),
            MAX_NORM_PER_MEMBER * self.signature.members,
        )

        def step(index: Tensor, state: AdamState) -> AdamState:
            batch = Batches(*(part[index] for part in batches))
            gradient = gradient_of_sum(
                lambda vector: self._objective(vector, constants, prepared, batch), state.weights
            )
            norm = ops.sqrt(ops.sum(gradient * gradient, axis=None))
            gradient = gradient * (max_norm / ops.maximum(norm, max_norm))
            momentum = BETA_1 * state.momentum + (1 - BETA_1) * gradient
            variance = BETA_2 * state.variance + (1 - BETA_2) * gradient * gradient
            steps = state.steps + 1
            rate = constants.learning_rate * ops.sqrt(1 - BETA_2**steps) / (1 - BETA_1**steps)
            weights = state.weights - rate * momentum / (ops.sqrt(variance) + EPSILON)
            return AdamState(
                ops.clip(weights, constants.low, constants.high), momentum, variance, steps
            )

        return repeat(self.signature.steps, step, state)


@lru_cache(MAX_COMPILED_STEPS)
def compiled_step_for(signature: StepSignature) -> CompiledStep:
    return CompiledStep(signature)


def _storage(layer: LayerSignature) -> SlopeStorage:
    """How a layer's kernel is read. Directions need no rules, as the weights' bounds keep them."""
    rules = EdgeRules.from_signs(np.zeros((1, 1)))
    if layer.rules is not None:
        rules = EdgeRules.from_config(json.loads(layer.rules))
    return SlopeStorage(rules, layer.num_knots, DEGREE)
