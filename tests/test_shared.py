"""`shared=True`, against SciPy and the unshared layer, and through all that stands on the layer."""

import keras
import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import CubicHermiteSpline, make_interp_spline
from scipy.special import expit

from keras_monokan import (
    CurvePenalty,
    MonoKANDense,
    MonotonicClamp,
    adapt,
    certify,
    constrain,
    explain,
)
from keras_monokan.shapes.declaration import Clamp
from keras_monokan.shapes.edge_rules import EdgeRules
from keras_monokan.spline.grid import Curves
from tests.helpers import array, assert_close, assert_moves, normal, scramble, stack, sweeps

X = np.exp(normal(200, 3) / 2)
FAR = 3 * X - 3  # beyond the knots on both sides
CLAIM = {"monotonicity": {0: -1, 1: 1}, "convexity": {1: "concave"}}
GRID = np.linspace(-3, 8, 45)
both_degrees = pytest.mark.parametrize("degree", [2, 3])


def network(degree=3):
    options = {"shared": True, "degree": degree, "num_knots": 4}
    return stack(3, MonoKANDense(8, **options), MonoKANDense(1, **options))


def shaped(degree=3):
    model = network(degree)
    adapt(model, X, 50 + 20 * X[:, 1])
    return scramble(constrain(model, **CLAIM), 1, (-0.5, 0))


def assert_keeps_the_claim(model, may_be_flat=False):
    assert certify(model, **CLAIM)
    falling, bending = (sweeps(model.predict_on_batch, X[:5], k, GRID) for k in range(2))
    assert_moves(falling, -1, may_be_flat=may_be_flat)
    assert_moves(bending, 1, may_be_flat=may_be_flat)
    assert (np.diff(bending, 2, axis=1) <= 1e-5 * abs(bending).max()).all()


def unshared(layer, **options):
    """A layer with the same edges, each with a spline of its own."""
    twin = MonoKANDense(layer.units, "none", num_knots=4, degree=layer.degree, **options)
    twin.adapt(X)
    weights = layer.splines.project(layer.read_weights(), layer.grid())
    twin.set_curves(Curves(*(part * weights.edge_weights for part in layer.curves())))
    twin.bias.assign(weights.bias)
    return twin


@both_degrees
def test_the_output_is_scipys_splines_times_a_matrix(degree):
    """From the stored weights. With up to four inputs the gain is 1."""
    layer = MonoKANDense(5, "none", shared=True, degree=degree, num_knots=4)
    layer.adapt(X)
    kernel, matrix, bias, knots, *_ = scramble(layer).get_weights()
    columns = []
    for i, (stored, at, x) in enumerate(zip(kernel[..., 0].T, knots, FAR.T, strict=True)):
        slopes = stored[:4] / np.gradient(at)
        if degree == 2:
            spline = make_interp_spline(at, slopes, k=1).antiderivative()
        else:
            rises = (stored[4:7] + np.diff(at) * (slopes[1:] + slopes[:-1])) / 3
            spline = CubicHermiteSpline(at, np.cumsum([0, *rises]), slopes)
        inside = x.clip(at[0], at[-1])
        curve = spline(inside) + spline(inside, 1) * (x - inside) - spline(at).mean() + stored[-3]
        center, scale = layer.base_scaling[:, i]
        columns.append((1 + stored[-1]) * curve + stored[-2] * expit((x - center) / scale))
    for training in (False, True):
        assert_close(array(layer(FAR, training=training)), np.transpose(columns) @ matrix + bias)


@pytest.mark.only_on("torch")
@both_degrees
def test_outputs_and_penalties_are_those_of_an_unshared_layer_with_the_same_curves(degree):
    options = {"kernel_regularizer": CurvePenalty(0.01, 0.1)}
    shapes = {"monotonicity": [1, -1, 0], "convexity": {1: "convex"}, "num_knots": 4}
    layer = MonoKANDense(5, shared=True, degree=degree, **shapes, **options)
    layer.adapt(X)
    twin, x = unshared(scramble(layer), **options), FAR.reshape(20, 10, 3)
    for training in (False, True):
        assert_close(array(layer(x, training=training)), array(twin(x)), 1e-4)
    layer.project_kernel()
    assert_close(array(layer.losses[0]), array(twin.losses[0]), 1e-4)


@pytest.mark.only_on("torch")
@both_degrees
def test_every_shape_holds_for_any_stored_weights(degree):
    directions, bends = [1, -1, 1, -1, 0, 0, 1, -1], [0, 0, 1, 1, 1, -1, -1, -1]
    names = [["none", "convex", "concave"][bend] for bend in bends]
    layer = MonoKANDense(3, directions, convexity=names, shared=True, degree=degree, num_knots=4)
    model, rows = stack(8, layer), np.exp(normal(50, 8))
    adapt(model, rows)

    @settings(max_examples=10)
    @given(st.integers(0, 2**31), st.integers(-4, 4))
    def check(seed, power):
        assert certify(scramble(model, seed, (power - 1, power)), directions, convexity=names)
        for column, (direction, bend) in enumerate(zip(directions, bends, strict=True)):
            y = sweeps(model.predict_on_batch, rows[:2], column, GRID)
            rounding = 1e-5 * abs(y).max()
            assert (direction * np.diff(y, axis=1) >= -rounding).all()
            assert (bend * np.diff(y, 2, axis=1) >= -rounding).all()

    check()


@pytest.mark.only_on("torch")
@pytest.mark.parametrize(("degree", "per_spline"), [(2, 11), (3, 18)])
def test_the_weights_grow_as_inputs_times_knots_plus_units(degree, per_spline):
    model = stack(30, MonoKANDense(40, shared=True, degree=degree))
    assert sum(np.prod(w.shape) for w in model.trainable_weights) == 30 * (per_spline + 40) + 40


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shared": True, "slope_range": {1: (0, 2)}}, "`slope_range`.*`shared=True`"),
        ({"shared": True, "projection": "paper"}, '`projection="paper"`.*`shared=True`'),
        ({"shared": "yes"}, "`shared` must be True or False"),
    ],
)
def test_what_it_cannot_honour_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        MonoKANDense(2, **options)


@pytest.mark.only_on("torch")
def test_constrain_refuses_a_slope_limit_and_changes_nothing():
    model = stack(3, MonoKANDense(2), MonoKANDense(1, shared=True))
    before = model.get_config(), model.get_weights()
    with pytest.raises(ValueError, match=r"`slope_range`.*`shared=True`"):
        constrain(model, slope_range={0: (0, 1)})
    np.testing.assert_equal((model.get_config(), model.get_weights()), before)


@pytest.mark.only_on("torch")
def test_constrain_keeps_edges_that_have_the_shape_however_they_are_factored():
    model = stack(3, MonoKANDense(4, [1, -1, 1], shared=True))
    kernel, matrix, *rest = model.get_weights()
    free = stack(3, MonoKANDense(4, "none", shared=True))
    kernel[:-1, :2] *= -1
    matrix[:2] *= -1
    free.set_weights([kernel, matrix, *rest])
    assert_close(array(constrain(free, [1, -1, 1])(FAR)), array(model(FAR)))


@pytest.mark.only_on("torch")
@settings(max_examples=30)
@given(st.integers(0, 2**31), st.sampled_from([2, 3]))
def test_each_edge_keeps_its_own_rule_and_its_curve_when_others_are_removed(seed, degree):
    """A removed edge may be the one for which the spline was stored as rising or bent."""
    generator, x = np.random.default_rng(seed), np.tile(GRID[:, None], 12)
    signs, bends = generator.choice([-1, 0, 0, 1], (2, 12, 3))
    layer = MonoKANDense(3, "none", shared=True, degree=degree, num_knots=3)
    layer.build((None, 12))
    layer.set_clamp(
        Clamp(EdgeRules.from_signs(signs) & EdgeRules.of(-np.inf, np.inf, bends > 0, bends < 0))
    )
    before = scramble(layer, seed).edges()(x)
    assert (signs * np.diff(before, axis=0) >= -1e-9).all()
    assert (bends * np.diff(before, 2, axis=0) >= -1e-9).all()
    removed = generator.random((12, 3)) < 0.4
    # The sign of a bent edge without a direction depends on the input's other edges.
    either_sign = ((bends != 0) & (signs == 0) & ~removed).any(axis=1)
    removed[either_sign & ((~removed).sum(axis=1) > 1) & signs.any(axis=1)] = False
    layer.remove_edges(removed)
    np.testing.assert_allclose(layer.edges()(x), before * ~removed, 1e-4, 1e-4)


@pytest.mark.only_on("torch")
def test_prune_may_drop_the_only_unit_for_which_a_spline_is_bent():
    """The second unit's edges are strong but cancel, so only the edge out of it is cut."""
    first, x = MonoKANDense(2, "none", shared=True, num_knots=4), X[:, [0, 0]]
    model = stack(2, first, MonoKANDense(1, "none"))
    first.set_clamp(Clamp(EdgeRules.of(-np.inf, np.inf, [[0, 1], [0, 0]], [[0, 0], [0, 1]])))
    scramble(model)
    first.kernel.assign(abs(array(first.kernel))[:, [0, 0]])
    first.edge_weights.assign(np.array([[0.1, 1], [0.2, -1]]))
    pruned = explain.prune(model, x, tolerance=1e-3, verbose=False)
    assert pruned.layers[0].units == 1
    assert_close(array(pruned(x)), array(model(x)), 1e-4)


@pytest.mark.only_on("torch")
def test_it_learns_under_the_callback_and_a_penalty():
    options = {"shared": True, "degree": 2, "kernel_regularizer": CurvePenalty(1e-7)}
    model = stack(3, MonoKANDense(8, **options), MonoKANDense(1, **options))
    y = np.log(X[:, 1]) - X[:, 0] + np.sin(2 * X[:, 2])
    adapt(model, X, y)
    model.compile(keras.optimizers.Adam(0.02), "mse")
    model.fit(X, y, batch_size=100, epochs=50, callbacks=[MonotonicClamp(**CLAIM)], verbose=0)
    assert np.std(model.predict_on_batch(X)[:, 0] - y) < 0.2 * y.std()
    assert (array(model.layers[0].edge_weights)[0] <= 0).all()
    assert_keeps_the_claim(scramble(model))


@pytest.mark.only_on("torch")
def test_files_and_clones_keep_the_function_and_the_clamp(tmp_path):
    model, rebuilt = shaped(2), network(2)
    model.save(tmp_path / "model.keras")
    model.save_weights(tmp_path / "model.weights.h5")
    rebuilt.load_weights(tmp_path / "model.weights.h5")
    clone = keras.models.clone_model(model)
    clone.set_weights(model.get_weights())
    for copy in (keras.saving.load_model(tmp_path / "model.keras"), rebuilt, clone):
        np.testing.assert_array_equal(array(copy(FAR)), array(model(FAR)))
        assert certify(scramble(copy), **CLAIM)
    with pytest.raises(ValueError, match="Build the layer as it was"):
        stack(3, *(MonoKANDense(n, degree=2, num_knots=4) for n in (8, 1))).load_weights(
            tmp_path / "model.weights.h5"
        )


@pytest.mark.only_on("torch")
@both_degrees
def test_refine_prune_and_formula_keep_the_function(degree):
    model = shaped(degree)
    expected = model.predict_on_batch(X)
    refined, pruned = explain.refine(model, 7), explain.prune(model, X, verbose=False)
    assert_close(refined.predict_on_batch(X), expected)
    assert np.sqrt(np.mean((pruned.predict_on_batch(X) - expected) ** 2)) < 0.031 * expected.std()
    assert pruned.layers[0].units < 8
    for copy in (refined, pruned):
        assert copy.layers[0].shared
        # Pruning leaves few edges, and random weights may clip all of an input's to zero.
        assert_keeps_the_claim(scramble(copy), may_be_flat=copy is pruned)
    function = sympy.lambdify(sympy.symbols("x:3"), explain.formula(model)[0], "math", cse=True)
    assert_close([function(*row) for row in X[:9].tolist()], expected[:9, 0], 1e-4)


@pytest.mark.only_on("torch")
def test_explanations_show_the_edges_that_the_layer_computes():
    model = stack(3, MonoKANDense(1, [1, -1, 0], shared=True))
    adapt(model, X, 50 + 20 * X[:, 1])
    predict = scramble(model, 1).predict_on_batch
    shares = explain.attribute(model, X[1:2], baseline=X[:1])
    moved = np.where(np.eye(3), X[1], X[0])
    assert_close(np.ravel(shares)[:3], (predict(moved) - predict(X[:1]))[:, 0], 1e-3)
    for plot in (explain.plot_edges, explain.plot_network, explain.plot_importance):
        assert plot(shaped(), X).axes
