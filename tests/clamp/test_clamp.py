"""`constrain` and `MonotonicClamp` keep a claim through training, or say why they cannot."""

import keras
import numpy as np
import pytest
from keras import layers

from keras_monokan import MonoKANDense, MonotonicClamp, certify, constrain
from tests.helpers import array, assert_moves, normal, scramble, stack, sweeps

X = normal(128, 2)
WRONG = X[:, :1] + np.sin(2 * X[:, 1:])
FALLS = {0: "decreasing"}


def fit(model, *callbacks, epochs=4):
    model.compile(keras.optimizers.Adam(0.05), "mse")
    return model.fit(X, WRONG, epochs=epochs, callbacks=list(callbacks), verbose=0)


def mixed():
    return [MonoKANDense(3), layers.BatchNormalization(), layers.Dense(3, "relu"), layers.Dense(1)]


@pytest.mark.parametrize("start", [lambda: [keras.Input((2,))], list], ids=["built", "unbuilt"])
def test_the_clamp_survives_saving_and_further_training(start, tmp_path):
    model = keras.Sequential([*start(), *mixed()])
    fit(model, MonotonicClamp(FALLS))
    assert certify(model, FALLS)
    model.save(tmp_path / "m.keras")
    loaded = keras.saving.load_model(tmp_path / "m.keras")
    loaded.fit(X, 5 * WRONG, epochs=4, verbose=0)
    assert certify(loaded, FALLS)
    assert_moves(
        sweeps(loaded.predict_on_batch, X[:8], 0, np.linspace(-9, 9, 50)), -1, may_be_flat=True
    )


def test_a_model_that_was_fitted_before_is_clamped_inside_its_step():
    model = stack(2, MonoKANDense(3, "none"), layers.Dense(1))
    fit(model)
    assert not certify(model, FALLS)
    seen = []
    check = keras.callbacks.LambdaCallback(
        on_epoch_end=lambda *_: seen.append(certify(model, FALLS).holds)
    )
    model.fit(X, WRONG, epochs=3, callbacks=[MonotonicClamp(FALLS), check], verbose=0)
    assert seen == [True] * 3
    assert_moves(
        sweeps(model.predict_on_batch, X[:8], 0, np.linspace(-9, 9, 50)), -1, may_be_flat=True
    )


def test_only_what_the_selection_reaches_is_clamped():
    inputs = keras.Input((2,))
    free = layers.Dense(2, "gelu", name="side")(inputs[:, 1:])
    reached = MonoKANDense(2, name="kan")(inputs)
    model = keras.Model(inputs, layers.Dense(1, name="head")(layers.Concatenate()([reached, free])))
    constrain(model, FALLS)
    assert model.get_layer("side").kernel.constraint is None
    clipped = model.get_layer("head").kernel.constraint(-np.ones((4, 1), "float32"))
    assert array(clipped).ravel().tolist() == [0, 0, -1, -1]
    slopes = scramble(model).get_layer("kan").edges().slopes
    assert slopes[0].max() <= 0
    assert slopes[1].min() < 0 < slopes[1].max()


def test_a_users_own_constraint_still_runs():
    model = stack(2, layers.Dense(1, kernel_constraint=keras.constraints.MaxNorm(0.1)))
    fit(model, MonotonicClamp(FALLS))
    kernel = model.get_weights()[0]
    assert kernel[0, 0] <= 0
    assert np.linalg.norm(kernel) <= 0.1001


def test_a_subtracted_branch_is_clamped_the_other_way():
    inputs = keras.Input((2,))
    model = keras.Model(inputs, MonoKANDense(1)(inputs) - layers.Dense(1, name="minus")(inputs))
    scramble(model.get_layer("minus"), seed=3)
    assert certify(constrain(model, "increasing"), "increasing")
    assert array(model.get_layer("minus").kernel).max() <= 0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: layers.LayerNormalization(name="culprit"), "No clamp can help.*'culprit'"),
        (lambda: layers.Dense(2, "softmax", name="culprit"), "No clamp can help.*'culprit'"),
        (lambda: MonoKANDense(2, [1, -1], name="culprit", trainable=False), None),
    ],
)
def test_where_no_clamp_can_help_fit_stops_before_its_first_step(make, message):
    first = (
        MonoKANDense(2, {0: "increasing"}, name="culprit_too")
        if message is None
        else MonoKANDense(2)
    )
    model = stack(2, first, make())
    before = model.get_weights()
    with pytest.raises(ValueError, match=message or "contradicts.*culprit"):
        fit(model, MonotonicClamp(FALLS))
    for old, new in zip(before, model.get_weights(), strict=True):
        np.testing.assert_array_equal(old, new)


@pytest.mark.only_on("torch")
def test_the_callback_takes_the_other_shapes():
    claim = {
        "convexity": {0: "convex"},
        "slope_range": {1: (-0.1, 0.1)},
        "output_range": (-1, None),
    }
    model = stack(2, MonoKANDense(3), layers.Dense(3, "softplus"), MonoKANDense(1))
    losses = fit(model, MonotonicClamp(**claim), epochs=10).history["loss"]
    assert losses[-1] < 0.8 * WRONG.var()
    assert certify(model, **claim)


def test_a_second_claim_keeps_the_output_bounds_of_the_first():
    model = constrain(stack(2, MonoKANDense(1)), output_range=(-1, 1))
    scramble(constrain(model, FALLS))
    assert certify(model, FALLS, output_range=(-1, 1))


def test_shapes_that_no_clamp_can_give_are_refused():
    with pytest.raises(ValueError, match="only a constant"):
        constrain(stack(1, MonoKANDense(1)), 1, convexity="convex", output_range=(None, 1))
    with pytest.raises(ValueError, match=r"No clamp can help.*squash"):
        constrain(stack(1, MonoKANDense(1), layers.Activation("tanh", name="squash")), convexity=1)
