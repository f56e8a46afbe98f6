"""`MonoKANDense`: its guarantee, dtypes, training and arguments."""

import keras
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.interpolate import CubicHermiteSpline

from keras_monokan import CurvePenalty, MonoKANDense, adapt, certify
from tests.helpers import (
    BACKEND,
    array,
    assert_close,
    assert_moves,
    normal,
    run_python,
    scramble,
    stack,
    sweeps,
)

GRID = np.concatenate([[-1e4], np.linspace(-4, 4, 60), [1e4]])


@pytest.mark.parametrize("initializer", [None, "he_normal"])
def test_monotone_before_any_constraint_has_run(initializer):
    first = MonoKANDense(4, {0: "decreasing"}, kernel_initializer=initializer)
    model = stack(2, first, MonoKANDense(1, kernel_initializer=initializer))
    for _ in range(2):
        assert_moves(sweeps(model, normal(8, 2), 0, GRID), -1)
        model.set_weights([5 * normal(*w.shape) for w in model.get_weights()])  # the knots too
    assert certify(model, {0: "decreasing"})


def test_acts_on_the_last_axis_and_passes_masks():
    layer, x = MonoKANDense(2), normal(3, 5, 4)
    assert_close(array(layer(x)).reshape(15, 2), array(layer(x.reshape(15, 4))))
    x[:, 3:] = 0
    pooled = keras.Sequential(
        [
            keras.Input((None, 4)),
            keras.layers.Masking(),
            layer,
            keras.layers.GlobalAveragePooling1D(),
        ]
    )
    assert_close(pooled.predict_on_batch(x), array(layer(x))[:, :3].mean(1))


def test_a_nan_spoils_only_its_own_row():
    layer, x = MonoKANDense(2), normal(4, 3)
    clean = array(layer(x))
    x[1, 2] = np.nan
    outputs = array(layer(x))
    assert np.isnan(outputs[1]).all()
    np.testing.assert_array_equal(outputs[[0, 2, 3]], clean[[0, 2, 3]])


@pytest.mark.parametrize("policy", ["mixed_float16", "mixed_bfloat16"])
def test_mixed_precision_keeps_nearby_knots_apart_and_trains(policy):
    z = normal(128, 1)
    x = 1e6 + 100 * z  # half precision would make one value of these, or infinity
    model = stack(1, MonoKANDense(2, dtype=policy), MonoKANDense(1, dtype=policy))
    adapt(model, x)
    assert keras.backend.standardize_dtype(model(x).dtype) == policy.removeprefix("mixed_")
    model.compile(keras.optimizers.Adam(0.05), "mse")
    assert model.fit(x, 2 * z, epochs=12, verbose=0).history["loss"][-1] < 0.2


def test_float64_computes_in_float64_with_the_documented_settings():
    script = """
import keras, numpy as np
keras.config.set_floatx("float64")
from keras_monokan import MonoKANDense, adapt
x = 1 + 1e-9 * np.random.default_rng(0).normal(size=(50, 2))  # one value, in float32
start = keras.initializers.Constant(0.3)  # a drawn edge may be flat, and would show no rounding
# float32 does not hold these limits.
layer = MonoKANDense(2, slope_range={0: (0.1, 0.3)}, kernel_initializer=start)
model = keras.Sequential([keras.Input((2,)), layer])
adapt(model, x)
model.compile("sgd", "mse")
model.fit(x, x, shuffle=False, verbose=0)
for rows in (x, x + [1, 0]):
    y = model.predict(rows, verbose=0)
    print(y.dtype, abs(y - layer.edges()(rows).sum(1) - layer.edges().bias).max() < 1e-12)
print(y.std(axis=0).min() > 0.01)
if hasattr(keras.config, "x64_mode") or keras.backend.backend() != "torch":
    dense = keras.Sequential([keras.Input((2,)), keras.layers.Dense(1)])
    assert abs(dense.predict(x, verbose=0) - x @ dense.get_weights()[0]).max() < 1e-12
"""
    settings = {
        "tensorflow": {},
        "torch": {"KERAS_X64_MODE": "explicit_x64"},
        "jax": {"KERAS_X64_MODE": "explicit_x64", "JAX_ENABLE_X64": "1"},
    }
    printed = run_python("-c", script, **settings[BACKEND])
    assert printed.split() == ["float64", "True", "float64", "True", "True"]


@pytest.mark.only_on("torch")
@pytest.mark.skipif(not hasattr(keras.config, "x64_mode"), reason="this Keras has no such cap")
def test_a_float64_layer_warns_where_keras_would_round_it():
    with pytest.warns(UserWarning, match="KERAS_X64_MODE=explicit_x64"):
        MonoKANDense(1, dtype="float64").build((None, 2))


def test_frozen_layers_stay_and_the_summary_counts_weights():
    model = stack(3, MonoKANDense(2, num_knots=4, trainable=False), MonoKANDense(1, use_bias=False))
    before, lines = model.layers[0].get_weights(), []
    adapt(model, normal(32, 3))
    model.compile("adam", "mse")
    model.train_on_batch(normal(32, 3), normal(32, 1))
    for old, new in zip(before, model.layers[0].get_weights(), strict=True):
        np.testing.assert_array_equal(old, new)
    model.summary(print_fn=lambda line, **_: lines.append(line))
    assert f"Trainable params: {18 * 2}" in "".join(lines)


@pytest.mark.only_on("torch")
def test_five_layers_train_on_standardised_inputs_without_adapt():
    x = normal(512, 3)
    y = np.tanh(2 * x[:, 0]) + np.maximum(x[:, 1], 0) + 0.5 * x[:, 2]
    model = stack(3, *(MonoKANDense(units) for units in (6, 6, 6, 6, 1)))
    assert 0.1 < model.predict_on_batch(x).std() < 5
    model.compile(keras.optimizers.Adam(0.005), "mse")
    assert model.fit(x, y, epochs=12, batch_size=64, verbose=0).history["loss"][-1] < 0.05 * y.var()


def test_inputs_beyond_the_knots_still_learn():
    x = 10 + normal(64, 1)
    model = stack(1, MonoKANDense(1))
    model.compile(keras.optimizers.Adam(0.05), "mse")
    losses = model.fit(x, 3 * x, epochs=40, verbose=0).history["loss"]
    assert losses[-1] < 0.02 * losses[0]


@pytest.mark.parametrize("convexity", ["none", "convex"])
def test_smoothness_is_the_integral_of_the_squared_second_derivative(convexity):
    options = {"num_knots": 4, "knot_range": (0, 1), "kernel_regularizer": CurvePenalty(2.0)}
    layer = MonoKANDense(1, "none", convexity=convexity, **options)
    layer.build((None, 1))
    layer.kernel.assign(layer.kernel.constraint(scramble(layer).kernel))
    edges = layer.edges()
    spline = CubicHermiteSpline(edges.knots[0], edges.values[0, :, 0], edges.slopes[0, :, 0])
    integral = quad(lambda x: spline(x, 2) ** 2, 0, 1, points=edges.knots[0])[0]
    assert_close(array(layer.losses[0]), 2 * integral, 1e-4)


def test_sparsity_flattens_the_edge_of_a_useless_input():
    x = normal(256, 2)
    model = stack(2, MonoKANDense(1, "none", kernel_regularizer=CurvePenalty(sparsity=0.02)))
    model.compile(keras.optimizers.Adam(0.02), "mse")
    model.fit(x, x[:, 0], epochs=25, verbose=0)
    useful, useless = model.layers[0].edges()(x).std(axis=0)[:, 0]
    assert useless < 0.03 < 0.9 < useful


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"monotonicity": "rising"}, "`monotonicity` takes 'increasing'.*'rising'"),
        ({"monotonicity": [1, 0]}, "2 entries but the input has 3"),
        ({"monotonicity": {3: 1}}, "position 3"),
        ({"monotonicity": {"age": 1}}, "no names"),
        ({"monotonicity": True}, "Received: True"),
        ({"num_knots": 1}, "`num_knots`"),
        ({"base_activation": "silu"}, "'silu' is not known to be monotone"),
        ({"activation": "softmax"}, "`activation` 'softmax'"),
        ({"monotonicity": 1, "slope_range": (-2, -1)}, "contradicts"),
        ({"convexity": "convex", "output_range": (None, 1)}, "only a constant"),
        ({"convexity": "concave", "activation": "relu"}, "not concave"),
        ({"slope_range": (1, 2), "output_range": (0, None)}, "away from zero"),
        ({"output_range": (2, 1)}, "low < high"),
        ({"convexity": 1, "projection": "paper"}, "directions only"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        MonoKANDense(2, **arguments).build((None, 3))


def test_a_free_layer_takes_any_base_and_is_not_certified():
    model = scramble(stack(2, MonoKANDense(1, "none", base_activation="silu")))
    assert certify(model, "increasing").directions == {0: "unknown", 1: "unknown"}
