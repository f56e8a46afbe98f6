"""Exports of models with ids, with clamped Keras layers, and from distributed training."""

import pickle
import socket
import subprocess
import sys

import keras
import numpy as np
import pytest
from keras import layers

from keras_monokan import MonoKANDense, constrain
from keras_monokan.export import to_onnx, to_saved_model
from tests.export import distributed
from tests.export.distributed import CLAIM, ROWS
from tests.export.serving import serve
from tests.helpers import BACKEND, array, assert_moves, normal

on_tensorflow = pytest.mark.only_on("tensorflow")
both_forms = pytest.mark.parametrize("export", [to_saved_model, to_onnx])


def assert_serves(path, model):
    """A spline's rounding goes with its rise, which may be far larger than these outputs."""
    expected = array(model(ROWS))
    assert np.ptp(expected) > 1e-3
    np.testing.assert_allclose(serve(path, [ROWS])[0]["outputs"], expected, atol=2e-5)


@on_tensorflow
@both_forms
def test_ids_are_served_beside_clamped_layers_whose_stored_weights_break_the_clamp(
    export, tmp_path
):
    inputs = {
        "area": keras.Input((1,), name="area"),
        "town": keras.Input((1,), dtype="int64", name="town"),
        "words": keras.Input((4,), dtype="int32", name="words"),
    }
    town = layers.Flatten()(layers.Embedding(3, 2)(inputs["town"]))
    words = layers.GlobalAveragePooling1D()(layers.Embedding(50, 2)(inputs["words"]))
    hidden = layers.concatenate([MonoKANDense(2)(inputs["area"]), town, words])
    for layer in (layers.Dense(3), layers.BatchNormalization(), layers.PReLU(), layers.Dense(3)):
        hidden = layer(hidden)
    model = constrain(keras.Model(inputs, hidden), CLAIM)
    for layer in model.layers[-4:]:
        first, *others = layer.get_weights()
        first = abs(first) + 0.3
        first.flat[1::3] *= -1  # every layer's middle unit
        layer.set_weights([first, *others])
    generator = np.random.default_rng(0)
    rows = {
        "area": 3 * normal(40, 1),
        "town": generator.integers(3, size=(40, 1)),
        "words": generator.integers(50, size=(40, 4), dtype="int32"),
    }
    swept = {name: part[[0] * 40] for name, part in rows.items()} | {
        "area": np.sort(rows["area"], 0)
    }
    answers = serve(export(model, tmp_path / "model", CLAIM), [rows, swept])
    np.testing.assert_allclose(answers[0]["outputs"], model.predict_on_batch(rows), 1e-5, 1e-4)
    assert_moves(answers[1]["outputs"][None], 1)
    assert np.ptp(answers[1]["outputs"][:, 0]) > 0


def test_an_id_of_the_sample_that_is_out_of_range_is_named(tmp_path):
    sample = ROWS | {"town": ROWS["town"] + 1}
    with pytest.raises(ValueError, match=r"`sample` has the id 5 in input 'town'.* 0 to 4"):
        to_saved_model(distributed.build(), tmp_path, CLAIM, sample=sample)


@on_tensorflow
def test_a_mirrored_model_exports_inside_and_outside_its_scope(tmp_path):
    import tensorflow as tf

    with tf.distribute.MirroredStrategy(["CPU:0"]).scope():
        model = distributed.build()
        version = to_saved_model(model, tmp_path, CLAIM)
    for path in (version, to_onnx(model, tmp_path / "model.onnx", CLAIM)):
        assert_serves(path, model)


@pytest.mark.only_on("jax", "torch")
def test_one_of_two_processes_exports_without_the_other(tmp_path):
    function, written = {"jax": ("to_saved_model", "model/1"), "torch": ("to_onnx", "model")}[
        BACKEND
    ]
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    command = [sys.executable, distributed.__file__, tmp_path]
    processes = [subprocess.Popen([*command, rank, port, function]) for rank in "01"]
    try:
        assert [process.wait(timeout=600) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
            process.wait()
    copy = distributed.build()
    copy.set_weights(pickle.loads((tmp_path / "weights").read_bytes()))
    assert_serves(tmp_path / written, copy)
