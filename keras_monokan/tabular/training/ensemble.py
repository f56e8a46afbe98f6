"""An ensemble: several small KANs, its *members*, that train side by side and are averaged.

The members share the first layer's basis, so five cost far less than five times one. An average
of members has every shape that they have. This module sets a fit up and reads its result, in NumPy.
"""

import json
from collections.abc import Sequence
from dataclasses import replace

import keras
import numpy as np
from keras import ops

from keras_monokan.clamp.apply import apply_claim
from keras_monokan.initializers import NearLinear
from keras_monokan.shapes.arguments import OPEN
from keras_monokan.shapes.claim import Claim
from keras_monokan.shapes.edge_rules import EdgeRules
from keras_monokan.spline import knots as placement
from keras_monokan.spline.grid import Curves, make_grid
from keras_monokan.spline.kernel import SlopeStorage, count_rows
from keras_monokan.tabular.features.column import Column, parts_of
from keras_monokan.tabular.features.column_options import ordinary_values
from keras_monokan.tabular.features.encoder import ColumnEncoder
from keras_monokan.tabular.features.parts import ValuePart
from keras_monokan.tabular.losses import Loss
from keras_monokan.tabular.training.compiled_step import (
    LayerSignature,
    StepConstants,
    StepSignature,
    compiled_step_for,
    unpack,
)
from keras_monokan.tabular.training.encoded_rows import EncodedRows
from keras_monokan.tabular.training.hyperparameters import Hyperparameters
from keras_monokan.tabular.training.network import (
    DEGREE,
    LayerArrays,
    Network,
    plain_layer,
    straight_curves,
)

TAIL_WEIGHT = 0.5  # rare extreme values often matter most, so they get extra knots
HIDDEN_KNOTS, HIDDEN_RANGE, INITIAL_SCALE, RIDGE = 8, 2.0, 0.5, 1.0
# Factors on the first layer's penalties. At full sparsity a deep network can become constant.
HIDDEN_SMOOTHNESS, HIDDEN_SPARSITY = 3.0, 0.1
MAX_VALUES_PER_CALL = 20_000_000
SMALL_BATCH, LARGE_BATCH = 256, 1024  # for scoring


class Ensemble:
    """The weights of the members, and the layout that the compiled step needs for them.

    An input with two values and no shape needs no spline. In training it is a *flag*, with one
    weight for each unit of the first layer. That makes one-hot columns nearly free.

    Args:
        columns: The table's columns.
        x: The training rows, shuffled.
        loss: The loss, after `fit_intercept`.
        parameters: The hyperparameters.
        claim: The shapes. The link keeps `output_range`, and the layers keep all others.
        has_shape: For each column, whether the claim gives it a shape.
        generator: The source of the initial weights and of the order of the batches.

    Attributes:
        weights: All weights in one vector: the initial ones, and after training the best.
        dispersion: The estimate of the dispersion that goes with those weights.
    """

    def __init__(
        self,
        columns: Sequence[Column],
        x: EncodedRows,
        loss: Loss,
        parameters: Hyperparameters,
        claim: Claim,
        has_shape: np.ndarray,
        generator: np.random.Generator,
    ) -> None:
        self.columns, self.parts = columns, parts_of(columns)
        self.loss, self.parameters, self.generator = loss, parameters, generator
        self.claim = replace(claim, output_range=None) if has_shape.any() else None
        self._place_knots(x, has_shape)
        rules = self._rules_of_one_member()
        self.storages = [self._storage_of_all(each, depth) for depth, each in enumerate(rules)]
        self.signature = self._signature(rules)
        self.step = compiled_step_for(self.signature)
        self.layer_knots = [self._knots(depth) for depth in range(len(rules))]
        self.weights, self.dispersion = self._initial_weights(rules), 1.0

    def constants(self) -> StepConstants:
        """The step's constants. A penalty is a prior, so it is divided by the table's size."""
        parameters, first = self.parameters, self.storages[0].rules
        hidden = (parameters.smoothness * HIDDEN_SMOOTHNESS, parameters.sparsity * HIDDEN_SPARSITY)
        penalties = [
            (parameters.smoothness, parameters.sparsity),
            *[hidden] * len(parameters.hidden_units),
        ]
        penalties.append((parameters.sparsity, RIDGE))
        # Under a slope limit the next layer can only average the units, so each counts less.
        share = 1 / parameters.hidden_units[0] if parameters.hidden_units else 1.0
        return StepConstants(
            knots=self.layer_knots,
            edge_shares=np.where(first.limited, share, 1.0).astype("float32"),
            penalties=(np.array(penalties) / parameters.size).astype("float32"),
            low=self._weight_bounds(-np.inf),
            high=self._weight_bounds(np.inf),
            offsets=np.array(self.loss.offsets, "float32"),
            score_bounds=np.array(self.loss.score_bounds(), "float32"),
            dispersion=np.array(self.dispersion, "float32"),
            learning_rate=np.array(parameters.learning_rate, "float32"),
        )

    def inputs(self, x: EncodedRows, size: int) -> tuple[np.ndarray, np.ndarray]:
        """The splines' inputs and the flags, in batches of `size`: (batches, parts, size)."""
        x, batches = x.by_column(), len(x) // size

        def in_batches(inputs: np.ndarray) -> np.ndarray:
            values = np.empty((batches, len(inputs), size), "float32")
            for position, index in enumerate(inputs):
                values[:, position] = x.values(self.parts[index]).reshape(batches, size)
            return values

        flags = in_batches(self.flag_inputs)
        flags -= self.flag_means[:, None]
        flags /= self.flag_ranges[:, None]
        return in_batches(self.spline_inputs), flags

    def scores(self, x: EncodedRows) -> np.ndarray:
        """Each member's scores, (rows, members * scores)."""
        size = SMALL_BATCH if len(x) <= 4 * SMALL_BATCH else LARGE_BATCH
        at_once = size * max(MAX_VALUES_PER_CALL // (size * len(self.knots)), 1)
        padded, scores = np.arange(len(x) + -len(x) % size) % len(x), []
        weights = ops.convert_to_tensor(self.weights)
        for start in range(0, len(padded), at_once):
            for batch in zip(*self.inputs(x[padded[start : start + at_once]], size), strict=True):
                scores.append(self.step.score(weights, self.layer_knots, *batch))
        return np.concatenate([ops.convert_to_numpy(part) for part in scores])[: len(x)]

    def trained_loss(self) -> Loss:
        """The loss, with the offsets that the present weights give."""
        thresholds = unpack(self.signature, self.weights.astype(float), np).thresholds
        offsets = self.loss.trained_offsets(np, np.array(self.loss.offsets), thresholds)
        return replace(self.loss, offsets=tuple(offsets))

    def mean_over_members(self, by_member: np.ndarray) -> np.ndarray:
        """Averages the members along the last axis."""
        return by_member.reshape(*by_member.shape[:-1], self.parameters.n_members, -1).mean(axis=-2)

    def average(self) -> Network:
        """The members as one network, whose last layer averages them."""
        weights, members = (
            unpack(self.signature, self.weights.astype(float), np),
            self.signature.members,
        )
        layers = []
        for depth, (storage, knots) in enumerate(zip(self.storages, self.layer_knots, strict=True)):
            curves = storage.unpack(weights.kernels[depth], make_grid(knots.astype(float), np), np)
            if not depth:
                curves = self._with_flags(curves, weights.flag_weights)
                layers.append(LayerArrays(self.knots, curves, weights.biases[0]))
                continue
            inputs, units, *_ = self.signature.layers[depth]
            same_member = np.kron(np.eye(members), np.ones((inputs, units)))
            curves = Curves(*(np.tile(part, members) * same_member for part in curves))
            layers.append(LayerArrays(knots, curves, weights.biases[depth], same_member == 0))
        last = layers.pop()
        curves = Curves(*map(self.mean_over_members, last.curves))
        return Network(
            [*layers, LayerArrays(last.knots, curves, self.mean_over_members(last.bias))],
            self.constant_inputs,
        )

    def _place_knots(self, x: EncodedRows, has_shape: np.ndarray) -> None:
        """Place each input's knots, and decide which inputs are flags."""
        knots, means, is_flag, x = [], [], [], x.by_column()
        self.constant_inputs: dict[int, float] = {}
        for index, part in enumerate(self.parts):
            values = x.values(part)
            means.append(values.mean())
            if not np.ptp(values):
                self.constant_inputs[index] = values[0]
            if isinstance(part, ValuePart):
                values = ordinary_values(self.columns[part.column], x.matrix[:, part.column])
                values = values.astype(float)
                if not len(values) or not np.ptp(values):
                    self.constant_inputs[index] = part.fill
            if part.is_flag or not len(values):
                values = np.array([0.0, 1.0])
            knots.append(placement.quantile_knots(values, self.parameters.num_knots, TAIL_WEIGHT))
            two_valued = ((values == values.min()) | (values == values.max())).all()
            is_flag.append(
                two_valued and not (has_shape[part.column] and isinstance(part, ValuePart))
            )
        self.knots = placement.make_distinct(np.array(knots), "float32")
        self.flag_inputs = np.flatnonzero(is_flag)
        # The first layer needs at least one spline. Among flags alone, it is kept at zero.
        self.has_splines = not all(is_flag)
        self.spline_inputs = np.flatnonzero(~np.array(is_flag) if self.has_splines else [True])
        self.flag_means = np.array(means, "float32")[self.flag_inputs]
        self.flag_ranges = np.ptp(self.knots, axis=1)[self.flag_inputs]

    def _rules_of_one_member(self) -> list[EdgeRules]:
        """Each layer's rules, which the clamp finds on a Keras model of one member's shape."""
        widths = [*self.parameters.hidden_units, self.loss.num_scores]
        layers = [plain_layer(units, 2, name=f"kan_{k}") for k, units in enumerate(widths)]
        rules = [EdgeRules.from_signs(np.zeros((n, 1))) for n in (len(self.knots), *widths[:-1])]
        if self.claim is not None:
            link = replace(self.loss, bounds=OPEN).link("link")
            rows = keras.Input((len(self.columns),), dtype="float32")
            encoder = ColumnEncoder(self.columns, name="columns", dtype="float32")
            apply_claim(keras.Sequential([rows, encoder, *layers, link]), self.claim)
            rules = [layer.rules for layer in layers]
        rules[0] = rules[0].map(lambda part: part[self.spline_inputs])
        pairs = zip(rules, widths, strict=True)
        return [each.spread(units) for each, units in pairs]

    def _num_knots(self, depth: int) -> int:
        return HIDDEN_KNOTS if depth else self.parameters.num_knots

    def _storage_of_all(self, rules: EdgeRules, depth: int) -> SlopeStorage:
        repeats = (self.parameters.n_members, 1) if depth else (1, self.parameters.n_members)
        return SlopeStorage(
            rules.map(lambda p: np.tile(p, repeats)), self._num_knots(depth), DEGREE
        )

    def _signature(self, rules: list[EdgeRules]) -> StepSignature:
        parameters, layers = self.parameters, []
        for member_rules, storage in zip(rules, self.storages, strict=True):
            config = None
            if (member_rules.bent | member_rules.limited).any():
                config = json.dumps(storage.rules.to_config())
            layers.append(
                LayerSignature(
                    len(member_rules.low), member_rules.low.shape[1], storage.num_knots, config
                )
            )
        most = max(MAX_VALUES_PER_CALL // (parameters.batch_size * len(self.knots)), 1)
        return StepSignature(
            members=parameters.n_members,
            layers=tuple(layers),
            flags=len(self.flag_inputs),
            loss=self.loss.without_data(),
            bounded=self.loss.score_bounds() != OPEN,
            batch_size=parameters.batch_size,
            steps=min(parameters.steps_per_round, most),
        )

    def _knots(self, depth: int) -> np.ndarray:
        if not depth:
            return self.knots[self.spline_inputs]
        even = np.linspace(-HIDDEN_RANGE, HIDDEN_RANGE, HIDDEN_KNOTS, dtype="float32")
        return np.tile(even, (self.signature.kernel_shape(depth)[1], 1))

    def _initial_weights(self, rules: list[EdgeRules]) -> np.ndarray:
        kernels = []
        for depth, member_rules in enumerate(rules):
            shape = (count_rows(self._num_knots(depth), DEGREE), *member_rules.low.shape)
            seeds = self.generator.integers(2**31, size=self.parameters.n_members).tolist()
            drawn = [
                NearLinear(INITIAL_SCALE, seed=seed).draw(shape, member_rules, DEGREE)
                for seed in seeds
            ]
            kernels.append(np.concatenate(drawn, axis=1 if depth else 2))
        return self._vector(kernels, 0.0)

    def _weight_bounds(self, end: float) -> np.ndarray:
        shapes = self.signature.shapes[: len(self.storages)]
        return self._vector([np.full(shape, end) for shape in shapes], end)

    def _vector(self, kernels: list[np.ndarray], others: float) -> np.ndarray:
        """A vector of weights: the projected kernels, and the value `others` for the rest."""
        parts = [
            storage.project(kernel, make_grid(knots.astype(float), np), np)
            for storage, kernel, knots in zip(self.storages, kernels, self.layer_knots, strict=True)
        ]
        if not self.has_splines:
            parts[0] = np.zeros_like(parts[0])
        parts += [np.full(shape, others) for shape in self.signature.shapes[len(kernels) :]]
        return np.concatenate([part.ravel() for part in parts]).astype("float32")

    def _with_flags(self, splined: Curves, flag_weights: np.ndarray) -> Curves:
        """The first layer's curves, with straight edges for the flags."""
        if not len(self.flag_inputs):
            return splined
        slope = flag_weights / self.flag_ranges[:, None]
        lines = straight_curves(
            self.knots[self.flag_inputs], slope, -slope * self.flag_means[:, None]
        )
        if not self.has_splines:
            return lines
        order = np.argsort(np.concatenate([self.spline_inputs, self.flag_inputs]))
        pairs = zip(splined, lines, strict=True)
        return Curves(*(np.concatenate(pair, axis=-2)[..., order, :] for pair in pairs))
