"""Slope limits and bounds follow the statistics of a `Normalization`."""

import keras
import numpy as np
import pytest
from keras import layers

from keras_monokan import MonoKANDense, MonoKANWarning, certify, constrain
from tests.helpers import array, assert_close, normal, scramble, stack

X = normal(200, 2)
LIMITS = {"slope_range": {0: (0.5, 2), 1: (None, 1)}}


def build(first=MonoKANDense):
    return stack(2, layers.Normalization(name="scaler"), first(3), MonoKANDense(1))


@pytest.mark.parametrize("first", [MonoKANDense, layers.Dense])
def test_limits_tighten_and_loosen_with_the_statistics(first):
    model = constrain(build(first), slope_range={0: (0.5, 2)})
    for scale in (0.01, 100):
        model.predict_on_batch(X)
        model.layers[0].adapt(scale * X)
        assert certify(scramble(model), slope_range={0: (0.5, 2)})
        rows = scale * X
        rise = model.predict_on_batch(rows + np.float32([scale, 0])) - model.predict_on_batch(rows)
        assert 0.5 <= rise.min() / scale <= rise.max() / scale <= 2


@pytest.mark.only_on("torch")
def test_the_order_of_adapt_and_constrain_makes_no_difference():
    early, late = constrain(build(), **LIMITS), build()
    for model in (early, late):
        model.layers[0].adapt(X * [30, 0.1])
    constrain(late, **LIMITS)
    assert [layer.rules for layer in early.layers[1:]] == [layer.rules for layer in late.layers[1:]]


@pytest.mark.only_on("torch")
def test_bounds_follow_an_inverse_normalization():
    model = stack(2, MonoKANDense(1), layers.Normalization(invert=True))
    constrain(model, output_range=(0, 900))
    model.layers[1].adapt(500 + 100 * X[:, :1])
    y = array(model(1e4 * X))
    assert certify(scramble(model), output_range=(0, 900))
    assert_close([y.min() + 1, y.max()], [1, 900], 0.01)


@pytest.mark.only_on("torch")
@pytest.mark.parametrize("way", ["clone", "keras", "weights"])
def test_a_copy_has_the_limits_and_goes_on_following(way, tmp_path):
    model = constrain(build(), **LIMITS)
    model.layers[0].adapt(50 * X)
    if way == "clone":
        copy = keras.models.clone_model(model)
    elif way == "keras":
        model.save(tmp_path / "m.keras")
        copy = keras.saving.load_model(tmp_path / "m.keras")
    else:
        model.save_weights(tmp_path / "m.weights.h5")
        (copy := build()).load_weights(tmp_path / "m.weights.h5")
    if way != "clone":
        assert_close(array(copy(X)), array(model(X)))
    assert certify(scramble(copy), **LIMITS)
    copy.layers[0].adapt(X / 50)
    assert certify(scramble(copy), **LIMITS)
    assert certify(model, **LIMITS)


@pytest.mark.only_on("torch")
def test_limits_follow_statistics_from_a_file_without_clamps(tmp_path):
    plain = build()
    plain.layers[0].adapt(X / 50)
    plain.save_weights(tmp_path / "m.weights.h5")
    model = constrain(build(), **LIMITS)
    with pytest.warns(MonoKANWarning):  # the clamps reshape the loaded curves
        model.load_weights(tmp_path / "m.weights.h5")
    assert certify(model, **LIMITS)


@pytest.mark.only_on("torch")
def test_limits_that_cannot_follow_say_so():
    model = constrain(build(), **LIMITS)
    model.trainable = False
    with pytest.warns(MonoKANWarning, match="do not fit the statistics of layer 'scaler'"):
        model.layers[0].adapt(X / 50)
