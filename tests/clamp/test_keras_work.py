"""A clamp lasts through whatever Keras does to a model's weights."""

import copy
import pickle
import tempfile
from pathlib import Path

import keras
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from keras import layers, optimizers

from keras_monokan import MonoKANDense, MonoKANWarning, MonotonicClamp, certify, constrain
from tests.helpers import (
    BACKEND,
    array,
    assert_close,
    assert_moves,
    normal,
    scramble,
    stack,
    sweeps,
)

X = normal(64, 2)
AGAINST = 3 * (X[:, 1:] - X[:, :1])
CLAIM = {0: "increasing", 1: "decreasing"}
HIDDEN = {
    "spline": lambda: MonoKANDense(3, num_knots=3),
    "dense": lambda: layers.Dense(3, "tanh"),
    "batch_norm": layers.BatchNormalization,
    "prelu": layers.PReLU,
    "nested": lambda: keras.Sequential([layers.Dense(3), layers.PReLU()]),
}
OPTIMIZERS = ["SGD", "Adam", "AdamW", "RMSprop", "Adagrad", "Adadelta", "Nadam", "Lion", "Ftrl"]


def build(kinds=("dense", "batch_norm", "prelu")):
    return stack(2, *(HIDDEN[kind]() for kind in kinds), layers.Dense(1))


def assert_kept(model):
    certificate = certify(model, CLAIM)
    assert certificate.holds, str(certificate)
    for column, sign in ((0, 1), (1, -1)):
        y = sweeps(model, X[:4], column, np.linspace(-3, 3, 16))
        assert (sign * np.diff(y, axis=1) >= -1e-5 * (1 + abs(y).max())).all()


def fit(model, optimizer, callbacks=()):
    model.compile(optimizer, "mse")
    model.fit(X, AGAINST, epochs=2, batch_size=16, callbacks=list(callbacks), verbose=0)
    return model


def through_a_keras_file(model, folder, _):
    model.save(folder / "m.keras")
    return keras.saving.load_model(folder / "m.keras", compile=False)


def through_a_weights_file(model, folder, fresh):
    model.save_weights(folder / "m.weights.h5")
    (loaded := fresh()).load_weights(folder / "m.weights.h5")
    return loaded


def through_weight_shards(model, folder, fresh):
    model.save_weights(folder / "m.weights.json", max_shard_size=2e-6)
    (loaded := fresh()).load_weights(folder / "m.weights.json")
    return loaded


def through_the_weights_of_a_keras_file(model, folder, fresh):
    model.save(folder / "m.keras")
    (loaded := fresh()).load_weights(folder / "m.keras")
    return loaded


def through_a_clone(model, *_):
    (clone := keras.models.clone_model(model)).set_weights(model.get_weights())
    return clone


COPIES = {
    "keras": through_a_keras_file,
    "weights": through_a_weights_file,
    "shards": through_weight_shards,
    "weights_of_keras": through_the_weights_of_a_keras_file,
    "clone": through_a_clone,
    "pickle": lambda model, *_: pickle.loads(pickle.dumps(model)),
    "deepcopy": lambda model, *_: copy.deepcopy(model),
}
OPERATIONS = st.one_of(
    st.tuples(st.just("fit"), st.sampled_from(OPTIMIZERS), st.sampled_from(["", "ema", "swap"])),
    st.tuples(st.just("copy"), st.sampled_from(list(COPIES))),
    st.tuples(st.sampled_from(["new_weights", "set_weights"]), st.integers(0, 99)),
)


@pytest.mark.filterwarnings("ignore:Skipping variable loading for optimizer")
@pytest.mark.filterwarnings(
    "ignore:Layer .* has shapes or a clamp that the loaded weights were not"
)
@settings(max_examples=25 if BACKEND == "torch" else 4)
@given(
    st.lists(st.sampled_from(list(HIDDEN)), min_size=1, max_size=3),
    st.lists(OPERATIONS, min_size=2, max_size=4),
)
def test_a_mixed_model_is_certified_after_every_keras_operation(kinds, operations):
    model = constrain(build(kinds), CLAIM)
    for name, choice, *averaging in operations:
        if name == "fit":
            optimizer = getattr(optimizers, choice)(0.05, use_ema=bool(averaging[0]))
            swap = keras.callbacks.SwapEMAWeights(swap_on_epoch=True)
            fit(model, optimizer, [swap] * (averaging[0] == "swap"))
        elif name == "copy":
            before = array(model(X))
            with tempfile.TemporaryDirectory() as folder:
                model = COPIES[choice](model, Path(folder), lambda: build(kinds))
            np.testing.assert_allclose(array(model(X)), before, 1e-5, 1e-6)
        elif name == "set_weights":
            model.set_weights(scramble(build(kinds), choice).get_weights())
        else:
            model = keras.models.clone_model(model)
        assert_kept(model)


@pytest.mark.parametrize("way", COPIES)
def test_every_copy_predicts_the_same_and_keeps_the_clamp(way, tmp_path):
    model = scramble(constrain(build(), CLAIM))
    copied = COPIES[way](model, tmp_path, build)
    assert_close(array(copied(X)), array(model(X)))
    assert_kept(scramble(copied, seed=1))


def test_averaged_weights_keep_the_shapes_in_predict():
    model = constrain(build(), CLAIM)
    fit(model, optimizers.Adam(0.05, use_ema=True))
    assert_kept(model)
    assert_moves(sweeps(model.predict_on_batch, X[:8], 0, np.linspace(-3, 3)), 1, may_be_flat=True)


def test_a_weights_file_clamps_a_model_whose_steps_are_already_compiled(tmp_path):
    model = fit(build(), "adam")
    model.predict_on_batch(X)
    saved = scramble(constrain(build(), CLAIM))
    saved.save_weights(tmp_path / "m.weights.h5")
    with pytest.warns(UserWarning, match="Skipping variable loading for optimizer"):
        model.load_weights(tmp_path / "m.weights.h5")
    assert_close(model.predict_on_batch(X), array(saved(X)))
    model.fit(X, AGAINST, verbose=0)
    assert_kept(model)


@pytest.mark.only_on("torch")
def test_a_tuners_best_model_has_the_callbacks_clamps(tmp_path):
    keras_tuner = pytest.importorskip("keras_tuner")

    def compiled(hp):
        (model := build()).compile(optimizers.Adam(hp.Fixed("rate", 0.05)), "mse")
        return model

    tuner = keras_tuner.RandomSearch(compiled, "loss", max_trials=1, directory=tmp_path)
    tuner.search(X, -AGAINST, verbose=0, callbacks=[MonotonicClamp(CLAIM)])
    with pytest.warns(UserWarning, match="Skipping variable loading for optimizer"):
        best = tuner.get_best_models()[0]
    assert_kept(scramble(best))


@pytest.mark.only_on("torch")
def test_a_weight_that_is_clipped_can_come_back_with_another_optimizer():
    import torch

    model = constrain(stack(1, layers.Dense(1, use_bias=False)), 1)
    model.set_weights([np.array([[-0.5]])])
    optimizer = torch.optim.SGD(model.parameters(), 0.2)
    for _ in range(40):
        optimizer.zero_grad()
        ((model(X[:, :1]) - torch.tensor(2 * X[:, :1])) ** 2).mean().backward()
        optimizer.step()
    assert array(model(np.ones((1, 1)))).item() == pytest.approx(2, abs=0.01)


@pytest.mark.only_on("torch")
def test_where_a_clamp_cannot_follow_a_warning_says_so(tmp_path):
    class OwnDense(layers.Dense):
        pass

    OwnDense.__name__ = "Dense"  # so that the file finds it
    constrain(stack(2, layers.Dense(1)), CLAIM).save_weights(tmp_path / "clamped.weights.h5")
    for layer, reason in (
        (OwnDense(1), "not a plain Dense"),
        (layers.Dense(1, lora_rank=1), "LoRA"),
    ):
        with pytest.warns(MonoKANWarning, match=f"does not keep the clamp.*{reason}"):
            stack(2, layer).load_weights(tmp_path / "clamped.weights.h5")
    model = constrain(stack(2, layers.Dense(1)), CLAIM)
    stack(2, layers.Dense(1, kernel_initializer="ones")).save_weights(tmp_path / "m.weights.h5")
    with pytest.warns(MonoKANWarning, match="clips some of the loaded weights"):
        model.load_weights(tmp_path / "m.weights.h5")
    with pytest.warns(MonoKANWarning, match="is quantized"):
        model.quantize("int8")
    assert not certify(model, CLAIM)


def test_a_quantized_policy_takes_the_clipped_kernel_and_is_refused_by_a_spline():
    model = scramble(constrain(stack(2, MonoKANDense(4), layers.Dense(1)), CLAIM))
    before = array(model(X))
    with pytest.raises(NotImplementedError, match="cannot take the quantized dtype policy"):
        model.layers[0].dtype_policy = "int8_from_float32"
    with pytest.raises(NotImplementedError, match="cannot take the quantized dtype policy"):
        MonoKANDense(1, dtype="int8_from_float32")
    with pytest.warns(MonoKANWarning, match="is quantized"):
        model.layers[1].dtype_policy = "int8_from_float32"
    assert abs(array(model(X)) - before).max() < 0.03 * abs(before).max()
