"""Monotone bit for bit. MONOKAN_STEPS sets how many steps each model takes."""

import numpy as np
import pytest
from keras import ops

from keras_monokan import MonoKANDense, MonoKANRegressor, adapt, certify, constrain
from keras_monokan.spline import ramps
from keras_monokan.spline.evaluate import monotone_sigmoid
from keras_monokan.spline.ramp_tables import Intervals
from tests.helpers import (
    BACKEND,
    array,
    assert_close,
    count_reversals,
    normal,
    scramble,
    stack,
)


def compiled(function):
    if BACKEND == "jax":
        import jax

        return jax.jit(function)
    return function


def test_the_middle_ramp_never_falls_at_any_value_that_it_takes():
    grid = np.arange(2**20 + 1, dtype="float32") / 2**20
    t = np.sort(np.concatenate([grid, np.nextafter(grid[1:], np.float32(0))]))
    values = array(compiled(ramps.monotone_middle_ramp)(ops.convert_to_tensor(t)))
    assert (np.diff(values) >= 0).all()
    assert abs(values - t.astype(float) ** 2 * (3 - 2 * t.astype(float))).max() < 1.6e-6
    assert (np.diff(array(ramps.middle_ramp(ops.convert_to_tensor(t)))) < 0).any()


def test_the_base_sigmoid_never_falls_on_its_grid():
    z = np.arange(-(2**23), 2**23, dtype="float32") / 2**20
    for part in (z, z + 16, z - 16, z * 12):
        assert (np.diff(array(compiled(monotone_sigmoid)(ops.convert_to_tensor(part)))) >= 0).all()


@pytest.mark.parametrize("degree", [2, 3])
def test_each_ramp_never_falls_at_any_float_across_three_knots(degree):
    """A unit for each stored control slope, and every float32 from 0.96 to 1.25."""
    count = 3 if degree == 2 else 5
    layer = MonoKANDense(count, num_knots=3, degree=degree, base_activation=None)
    layer.adapt(np.array([[1.0], [1.03], [1.2]]))
    layer.kernel.assign(np.eye(count + 3, count)[:, None])
    first, last = np.array([0.96, 1.25], "float32").view("int32")
    x = np.arange(first, last, dtype="int32").view("float32")[: 2**21 + 2**19 + 2**17, None]
    assert x[-1] > 1.2
    for function in (layer, layer.frozen()):
        values = array(compiled(function)(ops.convert_to_tensor(x)))
        assert (np.diff(values, axis=0) >= 0).all()
        assert_close(values[::9999], layer.edges()(x[::9999])[:, 0], 2e-5)


@pytest.mark.parametrize(
    "options",
    [{}, {"degree": 2}, {"base_activation": None, "activation": "relu"}, {"shared": True}],
    ids=str,
)
def test_a_stack_never_moves_the_wrong_way(options):
    layers = [MonoKANDense(units, **options) for units in (16, 8)]
    model = stack(4, *layers, MonoKANDense(1))
    adapt(model, np.exp(normal(500, 4)))
    claim = {0: 1, 1: -1, 2: 1}
    scramble(constrain(model, claim), exponents=(-3, 0))
    assert certify(model, claim)
    knots = layers[0].edges().knots
    assert count_reversals(model.predict_on_batch, knots, claim, shuffle=False) == 0


@pytest.mark.filterwarnings("ignore::keras_monokan.MonoKANWarning")  # rows far outside
@pytest.mark.parametrize("hidden_units", [(), (8,), (16, 8)], ids=str)
def test_an_estimator_never_does_whichever_batch_a_row_is_in(hidden_units):
    x = np.exp(normal(300, 4))
    claim = {0: 1, 1: -1, 2: 1}
    model = MonoKANRegressor(claim, hidden_units=hidden_units, max_epochs=10, random_state=0)
    model.fit(x, np.tanh(x[:, 0] - x[:, 1]) * np.cos(x[:, 3]) ** 2 + (x[:, 2] > 1))
    knots = model.table_model().layers[0].edges().knots
    assert count_reversals(model.predict, knots, claim, shuffle=True) == 0
    alone = [model.predict(row[None])[0] for row in x[:20]]
    np.testing.assert_array_equal(alone, model.predict(np.tile(x, (30, 1)))[-300:-280])


@pytest.mark.parametrize("training", [False, True])
def test_a_layer_in_blocks_computes_all_its_edges(training):
    block_of_input, block_of_unit = np.array([0, 1, 2, 3, 0, 1, 2, 3, 4]), np.arange(7) % 4
    connections = block_of_input[:, None] == block_of_unit
    layer = MonoKANDense(7, "none", num_knots=4, connections=connections)
    layer.adapt(normal(99, 9))
    x, edges = 2 * normal(50, 9), scramble(layer).edges()
    expected = edges(x).sum(axis=1) + edges.bias
    assert_close(array(compiled(lambda z: layer(z, training=training))(x)), expected)
    assert_close(array(compiled(layer.frozen())(ops.convert_to_tensor(x))), expected)
    slopes = compiled(ops.grad(lambda z: layer(z, training=training)))(ops.array(x))
    differences = (edges(x + 1e-6 * np.ones(9)) - edges(x - 1e-6 * np.ones(9))).sum(axis=2) / 2e-6
    assert_close(array(slopes), differences, 1e-4)


def with_uneven_knots(units, degree):
    """Increasing edges. Input 0 has a very long interval, 1 is a line and 2 has no effect."""
    layer = MonoKANDense(units, "increasing", num_knots=7, degree=degree, base_activation=None)
    layer.build((None, 4))
    layer.set_knots(np.array([[-3, -1.1, -1, 0.3, 0.7, 2, 900]] + [np.arange(1, 8) / 3] * 3))
    curves = scramble(layer).curves()
    for slopes in (curves.slopes, curves.mid_slopes):
        slopes[:, 1], slopes[:, 2] = 0.7, 0
    if degree == 2:  # only the ends and the middle knot of input 3 are needed
        curves.slopes[:, 3] = np.interp(range(7), [0, 3, 6], [0.3, 2, 0])[:, None]
    layer.set_curves(curves)
    return layer


@pytest.mark.only_on("tensorflow")
@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("units", [1, 5])
def test_exact_sums_never_fall_from_one_interval_to_the_next(units, degree):
    layer = with_uneven_knots(units, degree)
    edges, frozen = layer.edges(), layer.frozen(wide=True)
    for column, knots in enumerate(edges.knots.astype("float32")):
        around = knots.view("int32")[:, None] + np.arange(-2000, 2000, dtype="int32")
        values = np.append(around.view("float32"), np.linspace(-5, 5, 999, dtype="float32"))
        x = np.full((len(values), 4), 0.5, "float32")
        x[:, column] = np.sort(values)
        outputs, expected = array(frozen(x)), edges(x).sum(axis=1) + edges.bias
        assert (np.diff(outputs, axis=0) >= 0).all()
        assert_close(outputs, expected)


def test_an_input_keeps_only_the_knots_at_which_its_slope_has_a_corner():
    edges = with_uneven_knots(5, degree=2).edges()
    kept = Intervals.of(edges, 3, 2, "float32").knots
    np.testing.assert_array_equal(kept, edges.knots[3, [0, 3, 6]])
    edges.slopes[3] = 1 + 5e-7 * np.arange(-3, 4)[:, None] ** 2  # slight corners that add up
    assert len(Intervals.of(edges, 3, 2, "float32").knots) > 2
