"""Keras's own `model.export`, to LiteRT and to ONNX."""

import keras
import numpy as np
import pytest

from keras_monokan import MonoKANDense, adapt, constrain
from tests.helpers import array, normal, stack

# The exporters warn about their own deprecations, and Keras tries another one after any error.
pytestmark = pytest.mark.filterwarnings("ignore")

CLAIM = {0: "increasing", 1: "decreasing"}
X = normal(256, 3)
OPTIONS = {
    "blocks": {"connections": np.arange(3)[:, None] == np.arange(6) % 3},
    "shapes": {"degree": 2, "convexity": {0: "convex"}, "slope_range": {1: (-2, 0)}},
    "shared": {"shared": True, "num_knots": 4},
}


def curved_model(x, **options):
    first = MonoKANDense(6, CLAIM, **options)
    model = stack(3, first, MonoKANDense(1, output_range=(-4, None)))
    adapt(model, x)
    for layer in model.layers[-2:]:
        layer.kernel.assign(array(layer.kernel) * (1 + 0.3 * normal(*layer.kernel.shape)))
    return model


def litert_error(model, x, path, **settings):
    """Return the converted model's root mean square error, in standard deviations."""
    import tensorflow as tf

    model.export(path, format="litert", verbose=False, optimizations=["DEFAULT"], **settings)
    run = tf.lite.Interpreter(str(path)).get_signature_runner()
    (outputs,) = run(**dict.fromkeys(run.get_input_details(), x)).values()
    expected = array(model(x))
    return np.sqrt(np.mean((outputs - expected) ** 2)) / expected.std()


@pytest.mark.only_on("tensorflow")
@pytest.mark.parametrize(("name", "scale"), [("blocks", 1e5), ("shapes", 1), ("shared", 1e-5)])
def test_litert_is_close_in_float16_and_in_int8(name, scale, tmp_path):
    import tensorflow as tf

    x = (scale * (X + 2)).astype("float32")
    model, path = curved_model(x, **OPTIONS[name]), tmp_path / "model.tflite"
    assert litert_error(model, x, path, target_spec={"supported_types": [tf.float16]}) < 0.01
    assert litert_error(model, x, path, representative_dataset=lambda: ([r[None]] for r in x)) < 0.1


@pytest.mark.only_on("tensorflow")
def test_a_wide_network_is_close_in_int8(tmp_path):
    """The converter folds small constants whatever computes them, but not large ones."""
    first = MonoKANDense(64, CLAIM, convexity={0: "convex"})
    model = stack(3, first, MonoKANDense(32), MonoKANDense(1))
    adapt(model, X)
    rows = {"representative_dataset": lambda: ([row[None]] for row in X)}
    assert litert_error(model, X, tmp_path / "model.tflite", **rows) < 0.1


def assert_onnx_agrees(model, path, batch_size=None):
    onnxruntime = pytest.importorskip("onnxruntime")
    model(X)
    signature = [keras.InputSpec(shape=(batch_size, 3), dtype="float32")]
    model.export(str(path), format="onnx", verbose=False, input_signature=signature)
    session = onnxruntime.InferenceSession(path)
    for x in (X[: batch_size or 1], 3 * X):
        (outputs,) = session.run(None, {session.get_inputs()[0].name: x})
        np.testing.assert_allclose(outputs, array(model(x)), rtol=1e-4, atol=1e-4)


@pytest.mark.only_on("tensorflow", "torch")
@pytest.mark.parametrize("name", OPTIONS)
def test_onnx_takes_any_batch_size(name, tmp_path):
    assert_onnx_agrees(curved_model(X, **OPTIONS[name]), tmp_path / "model.onnx")


@pytest.mark.only_on("tensorflow", "torch")
def test_onnx_keeps_the_clamp_of_a_dense_layer(tmp_path):
    dense = keras.layers.Dense(4)
    model = constrain(stack(3, dense, MonoKANDense(1)), CLAIM)
    dense.set_weights([normal(3, 4), normal(4)])
    assert_onnx_agrees(model, tmp_path / "model.onnx")


@pytest.mark.only_on("torch")
def test_onnx_from_pytorch_with_a_fixed_batch_size(tmp_path):
    """For fixed shapes, Keras uses `torch.export` in place of TorchScript."""
    assert_onnx_agrees(curved_model(X, **OPTIONS["blocks"]), tmp_path / "model.onnx", len(X))
