"""TF Serving's REST API reads and writes no 16-bit floats."""

import keras
import numpy as np
import pytest

from keras_monokan import MonoKANDense
from keras_monokan.export import to_onnx, to_saved_model
from tests.export.serving import meta_graph, serve
from tests.helpers import assert_close, normal, stack

on_tensorflow = pytest.mark.only_on("tensorflow")
both_forms = pytest.mark.parametrize("export", [to_saved_model, to_onnx])


@on_tensorflow
@both_forms
def test_mixed_precision_is_served_as_float32_within_its_bounds(export, tmp_path):
    x, outputs = keras.Input((2,)), {}
    for policy in ("mixed_float16", "mixed_bfloat16"):
        outputs[policy] = stack(
            2,
            MonoKANDense(3, dtype=policy),
            keras.layers.Dense(3, "tanh", kernel_initializer="ones", dtype=policy),
            MonoKANDense(1, output_range=(-0.1, 0.1), dtype=policy),
        )(x)
    model, rows = keras.Model(x, outputs), 3 * normal(200, 2)
    path = export(model, tmp_path / "model", 1, output_range=(-0.1, 0.1))
    (answer,) = serve(path, [{"inputs": rows}])
    for name, expected in model(rows).items():
        assert answer[name].dtype == "float32"
        assert 0.099 < float(abs(answer[name]).max()) <= 0.1
        assert abs(answer[name] - np.asarray(expected).astype(float)).mean() < 1e-3


@pytest.mark.only_on("tensorflow")
def test_bfloat16_in_a_nested_model_keeps_its_range_in_onnx(tmp_path):
    large = keras.initializers.Constant(3e6)  # float16 ends at 65,504
    inner = stack(2, keras.layers.Dense(2, kernel_initializer=large, dtype="mixed_bfloat16"))
    model = stack(2, inner, keras.layers.Dense(1, kernel_initializer="ones"))
    rows = abs(normal(9, 2))
    (answer,) = serve(to_onnx(model, tmp_path / "model.onnx", 1), [{"inputs": rows}])
    assert_close(answer["outputs"], 6e6 * rows.sum(axis=1, keepdims=True), 1e-2)


@on_tensorflow
def test_a_wrong_export_in_mixed_precision_is_not_published(tmp_path, monkeypatch):
    from keras_monokan.spline.frozen import FrozenSplines

    right = FrozenSplines.__call__
    monkeypatch.setattr(FrozenSplines, "__call__", lambda *parts: 1.3 * right(*parts))
    with pytest.raises(RuntimeError, match=r"differs from the original.*16-bit"):
        to_onnx(stack(2, MonoKANDense(1, dtype="mixed_bfloat16")), tmp_path / "model.onnx")


def with_half_inputs():
    inputs = {
        "a b": keras.Input((1,), dtype="float16", name="a b"),
        "c": keras.Input((1,), dtype="bfloat16", name="c"),
    }
    first, second = (keras.ops.cast(x, "float32") for x in inputs.values())
    request = {"a b": np.float32([[1.5], [-2]]), "c": np.float32([[0.25], [2**20]])}
    return keras.Model(inputs, first - second), request, request["a b"] - request["c"]


@on_tensorflow
def test_half_inputs_get_a_float32_signature_beside_their_own(tmp_path):
    import tensorflow as tf

    model, request, expected = with_half_inputs()
    version = to_saved_model(model, tmp_path, sample=request)
    assert_close(serve(version, [request], "serve_float32")[0]["outputs"], expected)
    served_inputs = meta_graph(version).signature_def["serving_default"].inputs
    assert (served_inputs["a b"].dtype, served_inputs["c"].dtype) == (tf.float16, tf.bfloat16)


@on_tensorflow
def test_onnx_takes_float16_as_it_is_and_bfloat16_as_float32(tmp_path):
    model, request, expected = with_half_inputs()
    request["a b"] = request["a b"].astype("float16")
    assert_close(serve(to_onnx(model, tmp_path / "model.onnx"), [request])[0]["outputs"], expected)
