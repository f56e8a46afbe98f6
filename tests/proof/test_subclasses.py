"""Models and layers with overridden methods. The probe is off."""

import copy
import re

import keras
import numpy as np
import pytest
from keras import layers

from keras_monokan import MonoKANClassifier, MonoKANDense, certify, constrain
from tests.helpers import array, normal, stack

pytestmark = pytest.mark.usefixtures("no_probe")


def functional(**members):
    x = keras.Input((2,))
    return type("Mine", (keras.Model,), members)(x, MonoKANDense(1)(x))


def sequential(**members):
    return type("Mine", (keras.Sequential,), members)([keras.Input((2,)), MonoKANDense(1)])


def passes_on(self, *args, **kwargs):
    raise AssertionError("The proof has run a training hook.")


@pytest.mark.only_on("torch", "tensorflow")
@pytest.mark.parametrize("make", [functional, sequential])
def test_a_model_that_changes_only_its_training_is_certified(make):
    hooks = dict.fromkeys(["compute_loss", "train_step", "fit", "own_helper"], passes_on)
    model = make(**hooks, metrics=property(lambda self: []))
    model.compile("adam", keras.losses.Huber())
    assert certify(model, 1)
    assert not certify(model, -1)
    assert certify(constrain(stack(2, model), {0: -1}), {0: -1})


@pytest.mark.only_on("torch")
@pytest.mark.parametrize("make", [functional, sequential])
@pytest.mark.parametrize(
    "name",
    ["predict", "predict_step", "predict_on_batch", "make_predict_function", "__call__", "call"],
)
def test_a_model_that_may_predict_something_else_is_refused(make, name):
    def negated(self, *args, **kwargs):
        return -getattr(super(type(self), self), name)(*args, **kwargs)

    patched = make()
    setattr(patched, name, getattr(patched, name))
    for model in (make(**{name: negated}), patched):
        assert f"its own `{name}`" in certify(model, 1).failures[0]


class Subclassed(keras.Model):
    def __init__(self):
        super().__init__()
        self.first, self.second = layers.Dense(3), MonoKANDense(1)

    def call(self, x):
        return self.second(keras.ops.tanh(self.first(x)))


@pytest.mark.only_on("torch", "tensorflow")
@pytest.mark.parametrize("make", [Subclassed, lambda: functional(predict=passes_on)])
def test_the_advice_in_a_refusal_works(make):
    model, x = make(), normal(5, 2)
    model(x)
    (advice,) = re.findall(r"`(keras.Model.*?)`", certify(model, 1).failures[0])
    wrapped = eval(advice, {"keras": keras, "model": model, "i": keras.Input((2,))})
    assert certify(constrain(wrapped, 1), 1)
    np.testing.assert_array_equal(array(wrapped(x)), array(model(x)))


@pytest.mark.only_on("torch")
def test_an_estimator_is_certified_only_with_its_own_predictions():
    x = normal(60, 1)
    fitted = MonoKANClassifier(1, hidden_units=(), max_epochs=1).fit(x, x[:, 0] > 0)

    def changed(name):
        subclassed, patched = copy.copy(fitted), copy.copy(fitted)
        subclassed.__class__ = type("Mine", (MonoKANClassifier,), {name: passes_on})
        setattr(patched, name, passes_on)
        return subclassed, patched

    for name in ("predict", "predict_proba", "decision_function", "table_model"):
        for estimator in changed(name):
            with pytest.raises(TypeError, match=f"its own `{name}`"):
                estimator.certify()
    assert all(estimator.certify() for estimator in (*changed("fit"), *changed("score")))


@pytest.mark.only_on("torch")
@pytest.mark.parametrize("kind", ["forward_hook", "forward_pre_hook"])
@pytest.mark.parametrize("place", ["layer", "inner model", "model", "all"])
def test_a_pytorch_hook_may_change_the_result(kind, place):
    import torch

    inner = stack(1, layers.Dense(1, kernel_initializer="ones"))
    model = stack(1, inner)
    owners = {"layer": inner.layers[0], "inner model": inner, "model": model}
    name = f"register_module_{kind}" if place == "all" else f"register_{kind}"
    with getattr(owners.get(place, torch.nn.modules.module), name)(lambda *_: None):
        assert "hook" in certify(model, 1).failures[0]
    assert certify(model, 1)
