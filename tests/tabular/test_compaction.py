"""Compaction: of made-up stacks of layers, and at the end of a fit."""

import numpy as np
import pandas as pd
import pytest

from keras_monokan import MonoKANClassifier, MonoKANRegressor
from keras_monokan.compaction.compact import compact
from keras_monokan.compaction.splines import Splines
from keras_monokan.compaction.stack import Layer, forward
from keras_monokan.shapes.edge_rules import EdgeRules
from keras_monokan.spline.blocks import find_blocks
from keras_monokan.tabular.training import fit as fitting
from keras_monokan.tabular.training.compact_network import network_scores
from tests.helpers import assert_close, normal, sweeps

pytestmark = pytest.mark.only_on("torch")  # which has nothing to compile in these small fits
QUICK = {"n_members": 2, "num_knots": 8, "max_epochs": 10, "smoothness": 0.003, "random_state": 0}
X = normal(400, 3).T.astype(float)
FREE = EdgeRules.from_signs(np.zeros((3, 1)))


def layer_of(slopes):
    """From slopes of shape (inputs, knots, units), on even knots."""
    knots = np.linspace(-3, 3, slopes.shape[1])
    layer = Layer([Splines(knots, each) for each in slopes], np.zeros(slopes.shape[2]))
    return layer._replace(bias=-layer(np.zeros((len(slopes), 1)))[:, 0])


def outputs(layers, x=X):
    return forward(layers, x)[-1]


def compacted(layers, share, rules=FREE, signed=False):
    """Also checks the promise on the change, whose tolerance is a share of the outputs' spread."""
    tolerance = share * np.linalg.norm(outputs(layers).std(axis=1))
    smaller = compact(layers, X, tolerance, rules, signed)
    distances = np.linalg.norm(outputs(smaller) - outputs(layers), axis=0)
    assert np.sqrt(np.mean(distances**2)) <= tolerance
    assert distances.max() <= 10 * tolerance
    return smaller


@pytest.mark.parametrize("seed", range(12))
def test_directions_and_convexity_survive_in_random_stacks(seed):
    """Input 0 rises, input 1 falls, and with odd seeds both are convex. Input 2 is free."""
    generator, convex = np.random.default_rng(seed), seed % 2
    widths = [3, *[[], [12], [10, 8]][seed % 3], 1 + seed // 6]
    layers = []
    for depth, (inputs, units) in enumerate(zip(widths, widths[1:], strict=False)):
        slopes = generator.normal(size=(inputs, 9, units)).clip(
            0
        )  # flat stretches invite overshoot
        slopes *= generator.random((inputs, 1, units)) ** 3 * 3 / inputs
        slopes = np.sort(slopes, axis=1) if convex else slopes
        if not depth:
            slopes[1], slopes[2] = -slopes[1, ::-1], generator.normal(size=(9, units)) / 3
        layers.append(layer_of(slopes))
    rules = EdgeRules.from_signs(np.array([[1], [-1], [0]]))
    smaller = compacted(layers, 0.1, rules, signed=True)
    sizes = [sum(s.slopes.size for each in v for s in each.inputs) for v in (layers, smaller)]
    assert sizes[1] < 0.8 * sizes[0]
    for column, sign in ((0, 1), (1, -1)):
        y = sweeps(lambda x: outputs(smaller, x.T).T, 3 * X.T[:20], column, np.linspace(-9, 9, 200))
        assert (sign * np.diff(y, axis=1) >= -1e-12).all()
        assert not convex or (np.diff(y, 2, axis=1) >= -1e-9).all()


def test_copies_dead_units_and_padding_go_without_a_change():
    generator = np.random.default_rng(0)
    first = generator.normal(size=(3, 5, 8))
    first[:, :, 1] = first[:, :, 0]
    second = np.zeros((8, 5, 1))
    second[:2], second[2:5] = np.linspace(0, 1, 5)[:, None], 0.3
    layers = [layer_of(first), layer_of(second), layer_of(np.ones((1, 5, 1)))]
    layers[0] = layers[0].mixed(np.eye(8) / 4)  # so that the units stay between their knots
    assert [len(layer.bias) for layer in compacted(layers, 1e-4)] == [2, 1]


def test_members_stay_in_their_blocks():
    generator = np.random.default_rng(0)
    members = np.kron(np.eye(5), np.ones((4, 4)))[:, None]
    shapes = (3, 4, 20), (20, 4, 20), (20, 4, 1)
    first, middle, last = (generator.random(shape) / 3 for shape in shapes)
    smaller = compacted([layer_of(first), layer_of(middle * members), layer_of(last)], 0.001)
    assert len(smaller[1].bias) < 20
    assert len(find_blocks(~smaller[1].live).inputs) == 5


def test_a_layer_keeps_its_curves_on_one_number_of_knots():
    slopes = np.random.default_rng(0).normal(size=(3, 7, 2))
    slopes[1] = 0.5
    layer = layer_of(slopes)
    layer.inputs[0] = Splines(np.array([-2.0, 0.5, 1.0]), slopes[0, :3])
    knots, curves, bias = layer.from_curves(*layer.to_curves()).to_curves()
    assert knots.shape == (3, 7)
    assert knots[:, [0, -1]].tolist() == [[-2, 1], [-3, 3], [-3, 3]]
    assert_close(Layer.from_curves(knots, curves, bias)(3 * X), layer(3 * X), 1e-6)


def fit_and_compare(monkeypatch, model, table, y):
    """The networks before and after compaction, and the largest change in the model's scores."""
    run, seen = fitting.compact_network, []

    def record(network, *arguments):
        seen.extend([network, run(network, *arguments)])
        return seen[-1]

    monkeypatch.setattr(fitting, "compact_network", record)
    view = model.fit(table, y).table_model()
    matrix = view.matrix(table)
    before, after = (network_scores(each, view.encoder.parts, matrix) for each in seen)
    assert_close(view.scores(matrix), after, 1e-3)  # so no clamp had to change a curve
    return *seen, abs(after - before).max() / before.std()


@pytest.mark.parametrize(
    "settings",
    [
        {"monotonicity": {0: 1, 1: -1}, "hidden_units": (6, 4), "output_range": (-2, 3)},
        {"convexity": {0: "concave", 2: "convex"}, "monotonicity": {0: 1}},
        {"convexity": {2: "convex"}, "loss": "quantile", "quantile": [0.2, 0.8]},
        {"slope_range": {1: (-1.5, -0.5)}, "hidden_units": (3, 2)},
        {"slope_range": {0: (0, 0.8)}},
        {"slope_range": {0: (0.2, 0.8)}, "hidden_units": ()},
    ],
)
def test_a_fit_gets_smaller_and_keeps_its_certificate(settings, monkeypatch):
    x = normal(300, 3)
    y = np.tanh(x[:, 0]) - x[:, 1] + x[:, 2] ** 2 / 2 + normal(300, seed=1)
    model = MonoKANRegressor(**QUICK, **settings, early_stopping=False)
    *networks, change = fit_and_compare(monkeypatch, model, x, y)
    before, after = (sum(layer.curves.slopes.size for layer in n.layers) for n in networks)
    assert after < before
    assert change < 0.2
    assert model.certify().holds


def test_a_compact_classifier_is_calibrated(monkeypatch):
    x = normal(300, 3)
    y = np.digitize(x[:, 0] * x[:, 1] + normal(300, seed=1), [-0.5, 1])
    model = MonoKANClassifier(**QUICK, early_stopping=False)
    assert fit_and_compare(monkeypatch, model, x, y)[2] < 0.3
    assert_close(model.predict_proba(x).mean(axis=0), np.bincount(y) / 300, 1e-4)


def test_a_rare_level_outside_the_sample_keeps_its_effect(monkeypatch):
    monkeypatch.setattr("keras_monokan.tabular.training.compact_network.SAMPLE_ROWS", 16)
    rare = np.arange(1000) < 12
    table = pd.DataFrame({"x": normal(1000), "rare": rare})
    y = table.x + 3 * rare + 0.1 * normal(1000, seed=1)
    model = MonoKANRegressor(**QUICK | {"max_epochs": 30}, hidden_units=(), early_stopping=False)
    assert fit_and_compare(monkeypatch, model, table, y)[2] < 0.05
    assert np.mean((model.predict(table) - table.x)[rare]) > 2
