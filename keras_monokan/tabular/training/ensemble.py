"""Several small KANs that train side by side, and are then averaged.

The members share the first layer's basis, so five cost far less than five times one. An average
of members has every shape that they have. This module sets a fit up and reads its result, in NumPy.
"""

import json
from dataclasses import replace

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
from keras_monokan.tabular.features.column_options import ordinary_values
from keras_monokan.tabular.features.encoder import ColumnEncoder
from keras_monokan.tabular.losses import Loss
from keras_monokan.tabular.model.table_model import TableModel
from keras_monokan.tabular.training.compiled_step import (
    Design,
    LayerDesign,
    Settings,
    members_for,
    unpack,
)
from keras_monokan.tabular.training.hyperparameters import Recipe
from keras_monokan.tabular.training.network import (
    DEGREE,
    LayerState,
    Network,
    plain_layer,
    straight_curves,
)

TAIL_PULL = 0.5  # rare extreme values often matter most, so they get more than their share of knots
HIDDEN_KNOTS, HIDDEN_RANGE, START_SCALE, RIDGE = 8, 2.0, 0.5, 1.0
# Against the first layer's penalties. At full sparsity a deep network can collapse to a constant.
HIDDEN_SMOOTHNESS, HIDDEN_SPARSITY = 3.0, 0.1
MAX_VALUES_PER_CALL = 20_000_000
SMALL_BATCH, LARGE_BATCH = 256, 1024  # for scoring


class Ensemble:
    """The members of one fit.

    A free part with two values needs no curve, so in training it is a *flag*, with one weight
    for each of the first layer's units. That makes one-hot columns nearly free.

    Args:
        encoder: The table's encoder.
        x: The training rows, shuffled.
        claim: The shapes. The link keeps `output_range`, and the layers all others.
        selected: Which columns the claim speaks of.

    Attributes:
        weights: All of them in one vector: the start, and after training the best.
        dispersion: Likewise.
    """

    def __init__(
        self,
        encoder: ColumnEncoder,
        x: np.ndarray,
        loss: Loss,
        recipe: Recipe,
        claim: Claim,
        selected: np.ndarray,
        generator: np.random.Generator,
    ) -> None:
        self.encoder, self.loss, self.recipe, self.generator = encoder, loss, recipe, generator
        self.claim = replace(claim, output_range=None) if selected.any() else None
        self._survey(x, selected)
        rules = self._rules_of_one_member()
        self.storages = [self._storage_of_all(own, depth) for depth, own in enumerate(rules)]
        self.design = self._design(rules)
        self.members = members_for(self.design)
        self.layer_knots = [self._knots(depth) for depth in range(len(rules))]
        self.weights, self.dispersion = self._start(rules), 1.0

    def settings(self) -> Settings:
        """A penalty is a prior, which counts once against the sum of the rows' losses."""
        recipe, first = self.recipe, self.storages[0].rules
        hidden = (recipe.smoothness * HIDDEN_SMOOTHNESS, recipe.sparsity * HIDDEN_SPARSITY)
        penalties = [(recipe.smoothness, recipe.sparsity), *[hidden] * len(recipe.hidden_units)]
        penalties.append((recipe.sparsity, RIDGE))
        # Under a slope limit the next layer can only average the units, so each counts less.
        share = 1 / recipe.hidden_units[0] if recipe.hidden_units else 1.0
        return Settings(
            knots=self.layer_knots,
            shares=np.where(first.limited, share, 1.0).astype("float32"),
            penalties=(np.array(penalties) / recipe.size).astype("float32"),
            low=self._end_of_box(-np.inf),
            high=self._end_of_box(np.inf),
            offsets=np.array(self.loss.offsets, "float32"),
            score_bounds=np.array(self.loss.score_bounds(), "float32"),
            dispersion=np.array(self.dispersion, "float32"),
            learning_rate=np.array(recipe.learning_rate, "float32"),
        )

    def inputs(self, x: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
        """The curved parts and the flags, in batches of `size`: (batches, parts, size)."""
        x = np.asfortranarray(x)
        parts = np.empty((len(self.knots), len(x)), "float32")
        for index in range(len(parts)):
            parts[index] = self.encoder.expand(x, index)
        flags = (parts[self.straight] - self.centres[:, None]) / self.gaps[:, None]
        curved, flags = (
            np.ascontiguousarray(part.reshape(len(part), len(x) // size, size).swapaxes(0, 1))
            for part in (parts[self.curved], flags)
        )
        return curved, flags

    def scores(self, x: np.ndarray) -> np.ndarray:
        """Each member's, (rows, members * scores)."""
        size = SMALL_BATCH if len(x) <= 4 * SMALL_BATCH else LARGE_BATCH
        at_once = size * max(MAX_VALUES_PER_CALL // (size * len(self.knots)), 1)
        padded, found = np.arange(len(x) + -len(x) % size) % len(x), []
        weights = ops.convert_to_tensor(self.weights)
        for start in range(0, len(padded), at_once):
            for batch in zip(*self.inputs(x[padded[start : start + at_once]], size), strict=True):
                found.append(self.members.score(weights, self.layer_knots, *batch))
        return np.concatenate([ops.convert_to_numpy(part) for part in found])[: len(x)]

    def trained_loss(self) -> Loss:
        own = unpack(self.design, self.weights.astype(float), np).own
        offsets = self.loss.trained_offsets(np, np.array(self.loss.offsets), own)
        return replace(self.loss, offsets=tuple(offsets))

    def mean(self, by_member: np.ndarray) -> np.ndarray:
        """Averages the members along the last axis."""
        return by_member.reshape(*by_member.shape[:-1], self.recipe.n_members, -1).mean(axis=-2)

    def average(self) -> Network:
        """The members as one network, whose last layer averages them."""
        weights, members = unpack(self.design, self.weights.astype(float), np), self.design.members
        layers = []
        for depth, (storage, knots) in enumerate(zip(self.storages, self.layer_knots, strict=True)):
            curves = storage.unpack(weights.kernels[depth], make_grid(knots.astype(float), np), np)
            if not depth:
                curves = self._with_flags(curves, weights.direct)
                layers.append(LayerState(self.knots, curves, weights.biases[0]))
                continue
            inputs, units, *_ = self.design.layers[depth]
            own = np.kron(np.eye(members), np.ones((inputs, units)))
            curves = Curves(*(np.tile(part, members) * own for part in curves))
            layers.append(LayerState(knots, curves, weights.biases[depth], own == 0))
        last = layers.pop()
        curves = Curves(*map(self.mean, last.curves))
        return Network(
            [*layers, LayerState(last.knots, curves, self.mean(last.bias))], self.constants
        )

    def _survey(self, x: np.ndarray, selected: np.ndarray) -> None:
        """Place each part's knots, and sort the parts into curved and straight."""
        knots, means, straight, x = [], [], [], np.asfortranarray(x)
        self.constants: dict[int, float] = {}
        for index, part in enumerate(self.encoder.parts):
            values = self.encoder.expand(x, index)
            means.append(values.mean())
            if not np.ptp(values):
                self.constants[index] = values[0]
            if part.role == "value":
                values = ordinary_values(self.encoder.columns[part.column], x[:, part.column])
                values = values.astype(float)
                if not len(values) or not np.ptp(values):
                    self.constants[index] = part.if_absent
            if part.is_flag or not len(values):
                values = np.array([0.0, 1.0])
            knots.append(placement.quantile_knots(values, self.recipe.num_knots, TAIL_PULL))
            two_valued = ((values == values.min()) | (values == values.max())).all()
            straight.append(two_valued and not (selected[part.column] and part.role == "value"))
        straight[0] &= not all(straight)  # the first layer needs an input
        self.knots = placement.make_distinct(np.array(knots), "float32")
        self.straight, self.curved = np.flatnonzero(straight), np.flatnonzero(~np.array(straight))
        self.centres = np.array(means, "float32")[self.straight]
        self.gaps = np.ptp(self.knots, axis=1)[self.straight]

    def _rules_of_one_member(self) -> list[EdgeRules]:
        """The clamp finds them, on a model of one member's shape."""
        widths = [*self.recipe.hidden_units, self.loss.num_scores]
        layers = [plain_layer(units, 2, 0, name=f"kan_{k}") for k, units in enumerate(widths)]
        rules = [EdgeRules.from_signs(np.zeros((n, 1))) for n in (len(self.knots), *widths[:-1])]
        if self.claim is not None:
            link = replace(self.loss, bounds=OPEN).link("link")
            table = TableModel.assemble(self.encoder.columns, layers, link)
            apply_claim(table.model, self.claim, new=True)
            rules = [layer.rules for layer in layers]
        rules[0] = rules[0].map(lambda part: part[self.curved])
        pairs = zip(rules, widths, strict=True)
        return [own.spread(units) for own, units in pairs]

    def _num_knots(self, depth: int) -> int:
        return HIDDEN_KNOTS if depth else self.recipe.num_knots

    def _storage_of_all(self, rules: EdgeRules, depth: int) -> SlopeStorage:
        repeats = (self.recipe.n_members, 1) if depth else (1, self.recipe.n_members)
        return SlopeStorage(
            rules.map(lambda p: np.tile(p, repeats)), self._num_knots(depth), DEGREE
        )

    def _design(self, rules: list[EdgeRules]) -> Design:
        recipe, layers = self.recipe, []
        for own, storage in zip(rules, self.storages, strict=True):
            config = None
            if (own.bent | own.limited).any():
                config = json.dumps(storage.rules.to_config())
            layers.append(LayerDesign(len(own.low), own.low.shape[1], storage.num_knots, config))
        most = max(MAX_VALUES_PER_CALL // (recipe.batch_size * len(self.knots)), 1)
        return Design(
            members=recipe.n_members,
            layers=tuple(layers),
            flags=len(self.straight),
            loss=self.loss.without_data(),
            bounded=self.loss.score_bounds() != OPEN,
            batch_size=recipe.batch_size,
            steps=min(recipe.steps_per_round, recipe.max_steps, most),
        )

    def _knots(self, depth: int) -> np.ndarray:
        if not depth:
            return self.knots[self.curved]
        even = np.linspace(-HIDDEN_RANGE, HIDDEN_RANGE, HIDDEN_KNOTS, dtype="float32")
        return np.tile(even, (self.design.kernel_shape(depth)[1], 1))

    def _start(self, rules: list[EdgeRules]) -> np.ndarray:
        kernels = []
        for depth, own in enumerate(rules):
            shape = (count_rows(self._num_knots(depth), DEGREE), *own.low.shape)
            seeds = self.generator.integers(2**31, size=self.recipe.n_members).tolist()
            drawn = [NearLinear(START_SCALE, seed=seed).draw(shape, own, DEGREE) for seed in seeds]
            kernels.append(np.concatenate(drawn, axis=1 if depth else 2))
        return self._vector(kernels, 0.0)

    def _end_of_box(self, end: float) -> np.ndarray:
        shapes = self.design.shapes[: len(self.storages)]
        return self._vector([np.full(shape, end) for shape in shapes], end)

    def _vector(self, kernels: list[np.ndarray], others: float) -> np.ndarray:
        """The kernels, projected, and then one value for all other weights."""
        parts = [
            storage.project(kernel, make_grid(knots.astype(float), np), np)
            for storage, kernel, knots in zip(self.storages, kernels, self.layer_knots, strict=True)
        ]
        parts += [np.full(shape, others) for shape in self.design.shapes[len(kernels) :]]
        return np.concatenate([part.ravel() for part in parts]).astype("float32")

    def _with_flags(self, curved: Curves, direct: np.ndarray) -> Curves:
        """The first layer's curves, with straight edges for the flags."""
        if not len(self.straight):
            return curved
        slope = direct / self.gaps[:, None]
        lines = straight_curves(self.knots[self.straight], slope, -slope * self.centres[:, None])
        order = np.argsort(np.concatenate([self.curved, self.straight]))
        pairs = zip(curved, lines, strict=True)
        return Curves(*(np.concatenate(pair, axis=-2)[..., order, :] for pair in pairs))
