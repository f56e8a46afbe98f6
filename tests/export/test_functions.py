"""What the proof has a rule for reaches ONNX, and keeps its order and its bounds there."""

import keras
import numpy as np
import pandas as pd
import pytest
from keras import layers, ops

from keras_monokan import MonoKANClassifier, MonoKANDense, certify
from keras_monokan.export import to_onnx, to_saved_model
from keras_monokan.shapes.activations import BY_NAME
from tests.export.serving import serve
from tests.helpers import assert_close, normal, scramble, stack

pytestmark = pytest.mark.only_on("tensorflow")
both_forms = pytest.mark.parametrize("export", [to_saved_model, to_onnx])


def neighbouring_floats(count=20_000):
    """Runs of consecutive float32 numbers of both signs, in ascending order, (rows, 1)."""
    starts = np.float32([1e-12, 0.9995e-8, 1e-7, 1e-3, 0.1, 0.5, 1, 3, 5, 8, 12, 18.4, 40, 80])
    bits = starts.view("int32")[:, None] + np.arange(count, dtype="int32")
    positive = bits.ravel().view("float32")
    return np.concatenate([-positive[::-1], positive])[:, None]


def test_every_activation_works_in_both_places_of_a_layer(tmp_path):
    x = keras.Input((2,))
    outputs = {
        name: MonoKANDense(2, "none", num_knots=2, activation=name, base_activation=name)(x)
        for name in BY_NAME
    }
    model, rows = scramble(keras.Model(x, outputs)), normal(99, 2)
    (answer,) = serve(to_onnx(model, tmp_path / "model.onnx"), [{"inputs": rows}])
    for name, expected in model(rows).items():
        np.testing.assert_allclose(answer[name], expected, rtol=1e-4, atol=1e-5, err_msg=name)


def test_no_function_reverses_or_loses_small_values(tmp_path):
    x = keras.Input((1,))
    outputs = {name: layers.Activation(name)(x) for name in BY_NAME}
    floored = ops.maximum(x, 1e-20)
    outputs |= {"log": ops.log(floored), "log1p": ops.log1p(floored), "sqrt": ops.sqrt(floored)}
    exact = {name: BY_NAME[name] for name in outputs if name in BY_NAME}
    exact |= {
        name: lambda x, name=name: getattr(np, name)(np.maximum(x, 1e-20))
        for name in ("log", "log1p", "sqrt")
    }
    rows = neighbouring_floats()
    path = to_onnx(keras.Model(x, outputs), tmp_path / "model.onnx")
    (answer,) = serve(path, [{"inputs": rows}])
    for name, function in exact.items():
        assert (np.diff(answer[name], axis=0) >= 0).all(), name
        np.testing.assert_allclose(answer[name], function(rows.astype(float)), 3e-7, err_msg=name)
    assert answer["sigmoid"].max() == answer["tanh"].max() == -answer["tanh"].min() == 1


def test_sequences_products_and_quotients_work(tmp_path):
    steps, size = keras.Input((6, 2), name="steps"), keras.Input((1,), name="size")
    each = layers.TimeDistributed(MonoKANDense(3, activation="tanh"))(steps)
    rate = layers.GlobalAveragePooling1D()(each)
    gate = layers.Dense(1, "softplus")(size)
    outputs = {
        "prelu": layers.PReLU()(each),
        "max": layers.MaxPooling1D(2)(each),
        "average": layers.AveragePooling1D(4, padding="same")(each),
        "global_max": layers.GlobalMaxPooling1D()(each),
        "multiply": layers.Multiply()([rate, gate]),
        "product": rate * gate,
        "quotient": rate / gate,
        "softmax": layers.Softmax()(rate),
    }
    model = scramble(keras.Model({"steps": steps, "size": size}, outputs))
    requests = [{"steps": normal(rows, 6, 2), "size": normal(rows, 1)} for rows in (1, 9)]
    answers = serve(to_onnx(model, tmp_path / "model.onnx"), requests)
    for request, answer in zip(requests, answers, strict=True):
        for name, expected in model(request).items():
            assert_close(answer[name], expected, 1e-4)


def test_an_op_that_onnx_lacks_is_named(tmp_path):
    x = keras.Input((1,))
    with pytest.raises(ValueError, match=r"no ONNX form: \['Erfinv'\]"):
        to_onnx(keras.Model(x, ops.erfinv(ops.tanh(x))), tmp_path / "model.onnx")
    assert not list(tmp_path.iterdir())


@both_forms
def test_rounding_does_not_pass_the_certified_bounds(export, tmp_path):
    x = keras.Input((1,))
    head = layers.Dense(1, name="risk")
    outputs = {"risk": head(ops.sigmoid(x)), "free": 2 * x}
    head.set_weights([np.float32([[0.1]]), np.float32([0.2])])
    model, claim = keras.Model(x, outputs), {"monotonicity": 1, "outputs": "risk"}
    low, high = certify(model, **claim).output_bounds
    rows = np.float32([[-99], [0], [99], [np.nan]])
    assert float(model(rows)["risk"][2, 0]) > high
    (answer,) = serve(export(model, tmp_path / "model", **claim), [{"inputs": rows}])
    assert low <= float(answer["risk"][0, 0]) < float(answer["risk"][2, 0]) <= high
    assert np.isnan(answer["risk"][3, 0])
    np.testing.assert_array_equal(answer["free"], 2 * rows)


@both_forms
def test_a_constant_output_is_exported(export, tmp_path):
    model = stack(
        1, layers.Dense(1, "sigmoid", kernel_initializer="zeros", bias_initializer="ones")
    )
    (answer,) = serve(export(model, tmp_path / "model"), [{"inputs": normal(2, 1)}])
    assert_close(answer["outputs"], model(normal(2, 1)))


@pytest.mark.filterwarnings("ignore:Column .* far outside")
def test_unordered_classes_keep_their_small_probabilities(tmp_path):
    x = normal(90, 1)
    model = MonoKANClassifier(
        hidden_units=(), n_members=1, max_epochs=30, learning_rate=0.05, random_state=0
    )
    model.fit(x, np.array(["b", "a", "c"])[np.digitize(x[:, 0], [-0.5, 0.5])])
    grid = np.linspace(-30, 30, 61)
    (answer,) = serve(to_onnx(model, tmp_path / "model.onnx"), [{"x0": grid}])
    expected = model.predict_proba(grid[:, None])
    assert expected.min() < 1e-8
    np.testing.assert_allclose(answer["probabilities"], expected, rtol=1e-4, atol=1e-37)


@pytest.fixture(scope="module")
def classifier():
    x = normal(400, 1)
    model = MonoKANClassifier(
        1, hidden_units=(), n_members=1, max_epochs=30, learning_rate=0.05, random_state=0
    )
    return model.fit(pd.DataFrame({"x": x[:, 0]}), x[:, 0] + 0.3 * normal(400, seed=1) > 0)


@both_forms
@pytest.mark.filterwarnings("ignore:Column .* far outside")
def test_small_probabilities_of_either_class_match_and_never_reverse(export, classifier, tmp_path):
    grid = np.arange(-400, 400, 0.1)
    (answer,) = serve(export(classifier, tmp_path / "model"), [{"x": grid}])
    served, expected = answer["probabilities"], classifier.predict_proba(pd.DataFrame({"x": grid}))
    assert (expected.min(axis=0) < 1e-10).all()
    assert served.dtype == "float32"
    np.testing.assert_allclose(served, expected, rtol=1e-4, atol=1e-15)
    assert (np.diff(served[:, 1]) >= 0).all()
    assert (np.diff(served[:, 0]) <= 0).all()
    assert 0 <= served.min() <= served.max() <= 1
