"""A claim about some outputs clamps only their paths, so each output can have its own claim."""

import keras
import numpy as np
import pytest
from keras import layers

from keras_monokan import MonoKANDense, MonotonicClamp, adapt, certify, constrain
from tests.helpers import array, normal, scramble

X = normal(64, 2)


def heads(trunk, head):
    """Two heads of one kind, on a trunk that may be empty."""
    inputs = hidden = keras.Input((2,))
    for layer in trunk:
        hidden = layer(hidden)
    return keras.Model(inputs, {name: head(name)(hidden) for name in ("a", "b")})


def slices(*stack):
    """Two outputs that are the units of one layer."""
    inputs = hidden = keras.Input((2,))
    for layer in stack:
        hidden = layer(hidden)
    return keras.Model(inputs, {"a": hidden[:, :1], "b": hidden[:, 1:]})


def dense(name):
    return layers.Dense(1, name=name)


def spline(name):
    return MonoKANDense(1, name=name)


def branch(name):
    return keras.Sequential([layers.Dense(4, "tanh"), layers.Dense(1)], name=name)


def deep_trunk():
    return [MonoKANDense(4), layers.BatchNormalization(), layers.Dense(4), layers.PReLU()]


MODELS = {
    "branches": lambda: heads([], branch),
    "dense trunk": lambda: heads([layers.Dense(4, "tanh")], dense),
    "deep trunk": lambda: heads(deep_trunk(), spline),
    "dense slices": lambda: slices(layers.Dense(4, "tanh"), layers.Dense(2)),
    "spline slices": lambda: slices(MonoKANDense(4), MonoKANDense(2)),
    "shared splines": lambda: slices(MonoKANDense(4, shared=True), MonoKANDense(2, shared=True)),
    "connections": lambda: slices(MonoKANDense(2), MonoKANDense(2, connections=np.eye(2))),
}


def changes(model, name):
    """How output `name` changes when input 0 rises by a half."""
    before, after = (array(model(X + np.float32([step, 0]))[name]) for step in (0, 0.5))
    return after - before


@pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
def test_the_other_output_stays_free_and_can_take_the_opposite_direction(make):
    keras.utils.set_random_seed(0)
    model = constrain(make(), {0: "increasing"}, outputs="a")
    free = np.array([changes(scramble(model, seed=seed), "b") for seed in range(6)])
    assert free.min() < -1e-3
    assert free.max() > 1e-3
    constrain(model, {0: "decreasing"}, outputs="b")
    for seed in range(3):
        scramble(model, seed=seed)
        assert changes(model, "a").min() > -1e-4
        assert changes(model, "b").max() < 1e-4
    assert certify(model, {0: "increasing"}, outputs="a")
    assert certify(model, {0: "decreasing"}, outputs="b")


def test_two_callbacks_train_two_heads_in_opposite_directions():
    keras.utils.set_random_seed(0)
    model = heads([layers.Dense(8, "tanh")], dense)
    targets = {"a": X[:, :1] + X[:, 1:], "b": X[:, 1:] - X[:, :1]}
    model.compile(keras.optimizers.Adam(0.05), {"a": "mse", "b": "mse"})
    clamps = [MonotonicClamp({0: 1}, outputs="a"), MonotonicClamp({0: -1}, outputs="b")]
    history = model.fit(X, targets, epochs=30, callbacks=clamps, verbose=0).history
    assert history["loss"][-1] < 0.2
    assert certify(model, {0: 1}, outputs="a")
    assert certify(model, {0: -1}, outputs="b")


@pytest.mark.only_on("torch")
def test_directions_that_one_trunk_cannot_serve_are_refused():
    model = heads([layers.Dense(4, "tanh", name="trunk")], dense)
    constrain(model, [1, 1], outputs="a")
    with pytest.raises(ValueError, match=r"'trunk'.*give each output its own layers"):
        constrain(model, [1, -1], outputs="b")
    with pytest.raises(ValueError, match="contradicts"):
        constrain(model, [-1, -1], outputs="a")
    assert model.get_layer("b").kernel.constraint is None


@pytest.mark.only_on("torch")
def test_the_other_head_keeps_the_shapes_that_its_layers_declare():
    inputs = keras.Input((2,))
    declared = MonoKANDense(1)(MonoKANDense(3, {0: "decreasing"})(inputs))
    model = keras.Model(inputs, {"a": dense("a")(inputs), "b": declared})
    scramble(constrain(model, {0: "increasing"}, outputs="a"))
    assert certify(model, {0: "decreasing"}, outputs="b")


@pytest.mark.only_on("torch")
def test_slope_limits_take_no_account_of_the_other_heads_scale():
    def steepest(other_scale):
        model = heads([MonoKANDense(3, name="trunk")], spline)
        adapt(model, X, {"a": X[:, :1], "b": other_scale * X[:, 1:]})
        constrain(model, slope_range={0: (0, 2)}, outputs="a")
        assert model.get_layer("b").rules.free.all()
        return model.get_layer("trunk").rules.high[0]

    np.testing.assert_allclose(steepest(1e4), steepest(1))


@pytest.mark.only_on("torch")
def test_each_head_takes_its_own_limits_and_bounds():
    model = heads([MonoKANDense(3)], spline)
    claims = [
        {"slope_range": {0: (0.5, 2)}, "outputs": "a"},
        {"slope_range": {0: (-3, 0)}, "output_range": (-1, 1), "outputs": "b"},
    ]
    for claim in claims:
        constrain(model, **claim)
    scramble(model)
    assert all(certify(model, **claim) for claim in claims)


@pytest.mark.only_on("torch")
def test_bounds_that_clip_the_other_outputs_units_give_a_warning():
    with pytest.warns(UserWarning, match="all the units of layer 'last'"):
        constrain(slices(MonoKANDense(2, name="last")), output_range=(0, 1), outputs="a")
