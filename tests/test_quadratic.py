"""`degree=2`, against SciPy's quadratic B-splines and through all that stands on the layer."""

import keras
import numpy as np
import pytest
import sympy
from scipy.interpolate import make_interp_spline

from keras_monokan import CurvePenalty, MonoKANDense, adapt, certify, constrain
from keras_monokan.explain import formula, prune, refine
from keras_monokan.export import to_onnx, to_saved_model
from tests.export.serving import serve
from tests.helpers import array, assert_close, assert_moves, normal, scramble, stack, sweeps

X = np.exp(normal(200, 3) / 2)
CLAIM = {"monotonicity": {0: -1, 1: 1}, "convexity": {1: "concave"}, "slope_range": {2: (0.5, 2)}}


def shaped(seed=0):
    model = stack(3, *(MonoKANDense(units, degree=2, num_knots=4) for units in (2, 1)))
    adapt(model, X)
    return scramble(constrain(model, **CLAIM), seed)


def test_an_edge_is_the_integral_of_its_knot_slopes_joined_by_lines():
    layer = MonoKANDense(1, "none", degree=2, num_knots=5, base_activation=None)
    layer.adapt(X[:, :1])
    edges = scramble(layer).edges()
    assert tuple(layer.kernel.shape) == (8, 1, 1)
    integral = make_interp_spline(edges.knots[0], edges.slopes[0], k=1).antiderivative()
    expected = integral(X[:, 0]) + edges.values[0, 0] + edges.bias
    assert_close(array(layer(X[:, :1])), expected)


def test_all_shapes_hold_for_any_weights_and_after_loading(tmp_path):
    shaped(1).save(tmp_path / "model.keras")
    model = keras.saving.load_model(tmp_path / "model.keras")
    assert model.layers[0].degree == 2
    assert certify(scramble(model, 2, (-2, 1)), **CLAIM)
    grid = np.linspace(-3, 8, 45)
    falling, bending, limited = (sweeps(model.predict_on_batch, X[:5], k, grid) for k in range(3))
    assert_moves(falling, -1)
    assert (np.diff(bending, 2, axis=1) <= 1e-5 * abs(bending).max()).all()
    assert (abs(np.diff(limited, axis=1) / 0.25 - 1.25) <= 0.751).all()


@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("num_knots", [2, 4, 5])
def test_a_bent_edge_stores_any_curve_of_its_shape(degree, num_knots):
    """Parabolas that fall, turn and rise, each way up."""
    directions, bends = [-1, 0, 1, 1, 0, -1], ["convex"] * 3 + ["concave"] * 3
    options = {"num_knots": num_knots, "degree": degree, "base_activation": None}
    layer = MonoKANDense(1, directions, convexity=bends, **options)
    x = np.tile(np.linspace(0, 1, 30)[:, None] ** 2, 6)
    layer.adapt(x)
    centres, signs = np.array([2, 0.3, -1] * 2), np.repeat([1, -1], 3)
    slopes = (2 * signs * (layer.edges().knots.T - centres))[..., None]
    curves = layer.curves()._replace(slopes=slopes, mid_slopes=(slopes[1:] + slopes[:-1]) / 2)
    layer.set_curves(curves)
    np.testing.assert_allclose(layer.curves().slopes, slopes, atol=1e-5)


@pytest.mark.only_on("torch")
def test_it_trains_under_a_penalty():
    layer = MonoKANDense(1, degree=2, kernel_regularizer=CurvePenalty(1e-6, 1e-6))
    model = stack(1, layer)
    adapt(model, X[:, :1])
    model.compile(keras.optimizers.Adam(0.05), "mse")
    model.fit(X[:, :1], np.log(X[:, 0]), batch_size=200, epochs=80, verbose=0)
    assert np.std(model.predict_on_batch(X[:, :1])[:, 0] - np.log(X[:, 0])) < 0.03
    assert (array(layer.kernel)[:8] >= 0).all()


@pytest.mark.only_on("torch")
def test_refine_prune_and_formula_keep_the_function():
    model = shaped()
    expected = model.predict_on_batch(X)
    for copy in (refine(model, 7), prune(model, X, tolerance=0, verbose=False)):
        assert copy.layers[0].degree == 2
        assert_close(copy.predict_on_batch(X), expected, 1e-4)
        assert certify(copy, **CLAIM)
    function = sympy.lambdify(sympy.symbols("x:3"), formula(model)[0], "math")
    assert_close([function(*row) for row in X[:9].tolist()], expected[:9, 0], 1e-4)


@pytest.mark.only_on("tensorflow")
@pytest.mark.parametrize("export", [to_saved_model, to_onnx])
def test_it_is_served(export, tmp_path):
    model = shaped()
    (answer,) = serve(export(model, tmp_path / "model", **CLAIM), [{"inputs": 3 * X - 2}])
    assert_close(answer["outputs"], model.predict_on_batch(3 * X - 2))


@pytest.mark.parametrize(
    ("options", "message"),
    [({"degree": 4}, "2 or 3"), ({"degree": 2, "projection": "paper"}, "for cubics")],
)
def test_bad_degrees_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        MonoKANDense(1, **options)
