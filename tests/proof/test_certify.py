"""`certify` and its certificate, on models whose shapes are known."""

import json

import keras
import numpy as np
import pytest
from keras import layers, ops

from keras_monokan import MonoKANDense, certify
from tests.helpers import array, scramble, stack


def dense(kernel, **options):
    kernel = np.array(kernel, "float32")
    layer = layers.Dense(kernel.shape[1], use_bias=False, **options)
    layer.build((None, len(kernel)))
    layer.set_weights([kernel])
    return layer


def test_slope_bounds_of_a_known_network():
    model = stack(3, dense([[2, 1], [-1, 0], [0, 0]], activation="tanh"), dense([[3], [4]]))
    certificate = certify(model, [1, -1, 0])
    assert certificate.holds
    assert certificate.directions == {0: "increasing", 1: "decreasing", 2: "constant"}
    np.testing.assert_allclose(list(certificate.slope_bounds.values()), [(0, 10), (-3, 0), (0, 0)])
    assert json.loads(json.dumps(certificate.to_dict(), allow_nan=False))["holds"] is True


@pytest.mark.parametrize(
    "make",
    [lambda: dense([[1], [-5]], name="culprit"), lambda: MonoKANDense(1, -1, name="culprit")],
)
def test_a_wrong_layer_is_named_and_two_real_rows_break_the_claim(make):
    model = stack(
        2, MonoKANDense(2, kernel_initializer="ones"), make(), layers.Activation("softplus")
    )
    certificate = certify(model, {0: "increasing"})
    assert not certificate
    assert "'culprit'" in str(certificate)
    rows = certificate.counterexample
    y = array(model(rows))
    assert rows[0, 0] < rows[1, 0]
    assert rows[0, 1] == rows[1, 1]
    assert y[0] > y[1]


class Changed(layers.Dense):
    def call(self, inputs):
        return -super().call(inputs)


class Subclassed(keras.Model):
    def call(self, inputs):
        return inputs


def relu(x):
    return -x


@pytest.mark.parametrize(
    "make",
    [
        layers.Softmax,
        layers.LayerNormalization,
        lambda: layers.Lambda(lambda x: x),
        lambda: layers.Activation("gelu"),
        lambda: layers.Activation(relu),
        lambda: layers.ReLU(threshold=1.0),
        lambda: dense(np.eye(2), activation="softmax"),
        lambda: Changed(2, kernel_initializer="ones"),
        Subclassed,
        lambda: lambda x: x * x,
    ],
)
@pytest.mark.only_on("torch", "tensorflow")
def test_anything_without_a_rule_is_unknown_only_where_it_is_reached(make):
    selected, other = keras.Input((2,), name="selected"), keras.Input((2,), name="other")
    model = keras.Model([selected, other], MonoKANDense(2)(selected) + make()(other))
    assert certify(model, {"selected": "increasing"})
    certificate = certify(model, {"other": "increasing"})
    assert not certificate
    assert certificate.directions["other[0]"] == "unknown"


@pytest.mark.filterwarnings("ignore:When providing `inputs` as a dict:UserWarning")
def test_named_inputs_outputs_and_nested_models():
    age, debt = keras.Input((1,), name="a"), keras.Input((1,), name="b")
    inner = stack(2, MonoKANDense(2, [1, -1]), MonoKANDense(1))
    score = inner(layers.Concatenate()([age, debt]))
    model = keras.Model(
        {"debt": debt, "age": age}, {"score": score, "risk": 1 - ops.sigmoid(score)}
    )
    assert certify(model, {"age": 1, "debt": -1}, outputs="score")
    assert certify(model, {"age": -1}, output_range=(0, 1), outputs="risk")
    first, second = certify(model, {"age": 1}).counterexample
    assert first["age"] < second["age"]
    assert first["debt"] == second["debt"]
    with pytest.raises(ValueError, match="Did you mean 'debt'"):
        certify(model, {"dept": 1})
    with pytest.raises(ValueError, match="contradict"):
        certify(model, {"age": 1, list(certify(model, 0).directions).index("age"): -1})


def test_a_negative_batch_normalization_scale_turns_the_direction():
    model = stack(1, layers.BatchNormalization(gamma_initializer=keras.initializers.Constant(-2)))
    assert certify(model, 0).directions == {0: "decreasing"}


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("index", [0, 1, 2, 3, 5, 6])  # the rules, at 4, take no such value
def test_weights_that_are_not_finite_are_never_certified(index, value):
    model = stack(2, MonoKANDense(2), layers.Dense(1, kernel_initializer="ones"))
    weights = model.get_weights()
    weights[index].flat[-1] = value
    model.set_weights(weights)
    certificate = certify(model, {0: 1})
    assert not certificate
    assert "NaN" in str(certificate)


def test_false_claims_of_each_shape_get_rows_that_break_them():
    model = scramble(stack(2, MonoKANDense(3, "none"), MonoKANDense(1, "none")))

    def broken(**claim):
        certificate = certify(model, **claim)
        assert not certificate.holds
        return certificate.counterexample[:, 0].astype(float), array(
            model(certificate.counterexample)
        )[:, 0]

    for sign in (1, -1):
        x, y = broken(convexity={0: sign})
        assert sign * np.diff(np.diff(y) / np.diff(x)) < 0
    x, y = broken(slope_range={0: (-0.5, 0.5)})
    assert abs(np.diff(y) / np.diff(x)) > 0.5
    assert abs(broken(output_range=(-3, 3))[1]).max() > 3


@pytest.mark.parametrize(
    ("limits", "holds"), [((1.9, 2.1), True), ((0, 1.9), False), ((2.1, None), False)]
)
def test_each_end_of_a_slope_range_is_checked(limits, holds):
    assert certify(stack(1, layers.Rescaling(2.0)), slope_range=limits).holds == holds


def test_a_claim_of_nothing_is_an_error():
    with pytest.raises(ValueError, match="Nothing is selected"):
        certify(stack(1, MonoKANDense(1)))


@pytest.mark.filterwarnings("ignore:When providing `inputs` as a dict:UserWarning")
def test_names_stay_text_in_a_notebook():
    inputs = keras.Input((1,))
    shown = certify(keras.Model({"<b>$x$": inputs}, inputs * 2), 1)._repr_html_()
    assert "&lt;b&gt;$x$" in shown
    assert "<table>" in shown


def test_predict_computes_the_function_that_was_certified():
    model, x = stack(1, layers.Dense(1, kernel_initializer="ones")), np.array([[0.0], [2.0]])
    model.predict_on_batch(x)
    model.add(layers.Rescaling(-1.0))
    assert certify(model, "decreasing")
    assert model.predict_on_batch(x).ravel().tolist() == [0, -2]


def test_a_name_for_an_unnamed_input_points_to_positions():
    with pytest.raises(ValueError, match="Use positions from 0 to 2"):
        certify(stack(3, MonoKANDense(1)), {"age": 1})


def test_an_error_lists_each_input_once():
    inputs = [keras.Input((1,), name=name) for name in ("price", "size")]
    with pytest.raises(ValueError, match=r"one of \['price', 'size'\]"):
        certify(keras.Model(inputs, inputs[0] + inputs[1]), {"unknown": 1})
