"""Every rule against the layer or op that it describes."""

import keras
import numpy as np
import pandas as pd
import pytest
from keras import layers, ops

from keras_monokan import MonoKANDense, MonotonicClamp, certify, constrain
from keras_monokan.proof.rules import LAYER_RULES, OP_RULES
from keras_monokan.proof.steps import Opaque
from tests.helpers import array, assert_moves, normal, scramble, stack, sweeps
from tests.proof.cases import BOUNDS_ONLY, CASES, CONDITIONAL, WIDTH
from tests.proof.checks import assert_true_of, proved

pytestmark = pytest.mark.usefixtures("no_probe")
UP = {"x": "increasing"}


def test_every_rule_has_a_case():
    assert {key for key, cases in CASES.items() if cases} == {*LAYER_RULES, *OP_RULES}


@pytest.mark.parametrize("key", CASES, ids=lambda key: getattr(key, "__name__", f"ops.{key}"))
def test_a_rule_is_true_of_its_op_fresh_and_after_loading(key, tmp_path):
    a, b = keras.Input((WIDTH,)), keras.Input((WIDTH,))
    model = scramble(keras.Model([a, b], [case(a, b) for case in CASES[key]] + [b + 0 * a]))
    kinds = {type(op) for op in model.operations}
    assert key in kinds | {kind.__name__ for kind in kinds}
    model.save(tmp_path / "model.keras")
    all_bounds = []
    for each in (model, keras.saving.load_model(tmp_path / "model.keras")):
        graph, facts = proved(each)
        assert_true_of(each, facts)
        all_bounds.append(np.concatenate([*facts.slope, facts.value]))
        opaque = [step for step in graph.steps if isinstance(step, Opaque)]
        if key in CONDITIONAL:
            assert np.isfinite(facts.slope).all(axis=0)[:WIDTH].all()
        else:
            assert [step.bounds[0] for step in opaque] == [0] * (key in BOUNDS_ONLY)
    np.testing.assert_allclose(*all_bounds, rtol=1e-6)


def inputs(shape=(2,)):
    return [keras.Input(shape, name=name) for name in "xz"]


def kan(x, **options):
    return MonoKANDense(2, num_knots=3, **options)(x)


def mixing(z):
    return layers.Reshape((2, 2))(ops.abs(layers.Dense(4)(z)))


def pooled(steps):
    return layers.GlobalAveragePooling1D()(steps)


def anchored(x, z):
    curve = MonoKANDense(2, num_knots=3)
    return (curve(x) - curve(ops.zeros_like(x))) * ops.exp(z)


def convolved(x, z):
    h = layers.Conv1D(3, 2, padding="causal", activation="tanh")(ops.stack([x, z], axis=-1))
    return layers.Flatten()(layers.Conv2D(1, 2, padding="same")(h[..., None]))


BUILT_BY_USERS = {
    "exposure": lambda x, z: kan(x) * ops.exp(layers.Dense(1)(z)),
    "gate": lambda x, z: layers.Multiply()([layers.Dense(2, "sigmoid")(z), kan(x)]),
    "experts": lambda x, z: kan(x) * layers.Dense(2, "softmax")(z),
    "switch": lambda x, z: kan(x) * ops.cast(z > 0, "float32"),
    "negative factor": lambda x, z: layers.Dense(2)(x) * -ops.square(z),
    "divisor": lambda x, z: kan(x) / layers.Dense(2, "softplus")(z),
    "falling divisor": lambda x, z: ops.exp(z) / (1 + layers.Dense(2, "softplus")(x)),
    "two rising factors": lambda x, z: kan(x, activation="softplus") * ops.sigmoid(kan(x) + z),
    "PReLU": lambda x, z: kan(layers.PReLU()(layers.Dense(3)(x) + z[:, :1])),
    "PReLU inside Dense": lambda x, z: layers.Dense(2, layers.PReLU())(x) + z,
    "logarithms": lambda x, z: kan(ops.log1p(ops.relu(x)) + ops.log(ops.softplus(kan(x)))) + z,
    "mixing by matmul": lambda x, z: kan(ops.matmul(kan(x)[:, None], mixing(z))[:, 0]),
    "mixing by Dot": lambda x, z: kan(layers.Dot(1)([layers.Dense(2)(x), -mixing(z)])),
    "mixing by einsum": lambda x, z: ops.einsum("bi,bij->bj", kan(x), mixing(z)),
    "fixed matrix": lambda x, z: kan(ops.matmul(kan(x), np.float32([[1, -2], [-3, 1]]))) + z,
    "hazard": lambda x, z: ops.exp(-ops.cumsum(layers.Dense(2, "softplus")(x + z), axis=1)),
    "anchor": anchored,
    "choice": lambda x, z: kan(ops.where(z > 0, kan(x), -layers.Dense(2)(x))),
    "convolution": lambda x, z: convolved(kan(x), z),
    "root": lambda x, z: ops.sqrt(kan(x, output_range=(0, None))) + z,
}


@pytest.mark.only_on("torch", "tensorflow")
@pytest.mark.parametrize("name", BUILT_BY_USERS)
def test_what_users_build_is_clamped_and_proved_for_any_weights(name, tmp_path):
    x, z = inputs()
    constrain(keras.Model([x, z], BUILT_BY_USERS[name](x, z)), UP).save(tmp_path / "m.keras")
    model = scramble(keras.saving.load_model(tmp_path / "m.keras"))
    assert certify(model, UP)
    y = sweeps(lambda rows: model([rows[:, :2], rows[:, 2:]]), normal(9, 4), 0, np.linspace(-4, 4))
    assert_moves(y, 1, may_be_flat=True)  # a clamp may clip every random weight to 0


@pytest.mark.only_on("torch", "tensorflow")
@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda x, z: kan(x) * z, "a factor's sign is not proved"),
        (lambda x, z: kan(x) * layers.Dense(2)(ops.exp(z)), "a factor's sign is not proved"),
        (lambda x, z: kan(x) / ops.relu(z), "divisor is not proved to keep away from zero"),
        (lambda x, z: ops.log(ops.relu(x)) + z, "not proved to stay above 0"),
        (lambda x, z: ops.log1p(x) + z, "not proved to stay above -1"),
        (lambda x, z: ops.sqrt(kan(x)) + z, "not proved to stay above 0"),
        (lambda x, z: x / 0.0 + z, "divides by zero"),
        (lambda x, z: ops.matmul(kan(x)[:, None], z[:, :, None]), "sign is not proved"),
        (lambda x, z: ops.einsum("bi,bi->b", kan(x), z), "sign is not proved"),
        (lambda x, z: ops.einsum("bi,ci->bi", x, ops.exp(z)), "rows of the batch"),
        (lambda x, z: ops.einsum("bii->bi", ops.stack([x, z], 1)), "diagonal"),
        (lambda x, z: ops.dot(x, np.float32([[1], [-1]])) + z, "opposite|either sign"),
        (lambda x, z: layers.Dot(1, normalize=True)([x, ops.exp(z)]), "by their lengths"),
        (lambda x, z: ops.cumsum(x + z, axis=0), "rows of a batch"),
        (lambda x, z: ops.cumsum(x + z, axis=1, dtype="int32"), "integers"),
        (lambda x, z: ops.where(x > 0, x - 1, z), "Greater"),
        (lambda x, z: ops.where(x, x, z), "jumps where its condition changes"),
        (lambda x, z: ops.where(z > 0, x, -x), "opposite|either sign"),
        (lambda x, z: x * (ops.ones_like(z, "int8") * 100 * 2), "sign is not proved"),
        (lambda x, z: x * (ops.zeros_like(z, "uint8") - 1) * -1.0, "opposite|either sign"),
        (lambda x, z: layers.Conv1D(2, 1, groups=2)((x + z)[:, None]), "groups"),
        (lambda x, z: layers.Conv1D(2, 1, activation="gelu")((x + z)[:, None]), "gelu"),
        (lambda x, z: layers.AveragePooling2D(2, 1, "same")((x + z)[:, None, None]), "padded"),
        (lambda x, z: layers.Masking(-1.0)(x) + z, "jumps to 0"),
        (lambda x, z: z + pooled(layers.Masking()(x[:, :, None])), "skip some steps"),
    ],
)
def test_a_refusal_names_its_cause(build, cause):
    x, z = inputs()
    with pytest.raises(ValueError, match=cause):
        constrain(keras.Model([x, z], build(x, z)), UP)


def test_an_output_that_may_be_nan_has_no_bounds():
    x, z = inputs()
    model = keras.Model([x, z], ops.sigmoid(x + ops.log(z)))
    assert certify(model, UP)
    assert "stay above 0" in certify(model, output_range=(0, 1)).failures[0]


def test_a_prelu_is_kept_from_falling_and_from_bending_the_wrong_way():
    model = stack(1, layers.PReLU(keras.initializers.Constant(-1.0)))
    assert not certify(model, 1)
    x = normal(64, 1)
    model.compile(keras.optimizers.Adam(0.3), "mse")
    model.fit(x, abs(x), epochs=3, callbacks=[MonotonicClamp(1, convexity=1)], verbose=0)
    assert array(model.layers[0].alpha) == 0
    model.fit(x, np.minimum(x, 5 * x), epochs=6, verbose=0)
    assert array(model.layers[0].alpha) == pytest.approx(1, abs=1e-5)
    assert certify(model, 1, convexity=1)


@pytest.mark.parametrize("length", [6, None])
@pytest.mark.parametrize("last", [layers.GlobalAveragePooling1D, layers.GlobalMaxPooling1D])
def test_a_sequence_model_is_clamped_and_proved(length, last):
    inner = keras.Sequential([layers.Dense(2, "relu"), layers.BatchNormalization()])
    middle = [layers.TimeDistributed(inner), layers.MaxPooling1D(), layers.AveragePooling1D(2)]
    model = keras.Sequential([keras.Input((length, 2)), *middle, last(), layers.Dense(1)])
    assert certify(constrain(scramble(model, seed=2), {0: -1}), {0: -1})
    x = normal(50, 6, 2)
    moved = x + np.eye(12, dtype="float32")[4].reshape(6, 2)
    assert (array(model(moved)) <= array(model(x)) + 1e-6).all()


OVER_ANY_LENGTH = {
    "sum": lambda h: ops.sum(h, axis=1),
    "running sum": lambda h: ops.cumsum(h, axis=1)[:, -1],
    "weighted sum": lambda h: ops.einsum("bti,bti->b", ops.softplus(h), ops.sigmoid(h))[:, None],
    "convolution": lambda h: layers.Conv1D(2, 3, padding="same")(h)[:, 0],
    "masking": lambda h: ops.sum(layers.Dense(1)(layers.Masking()(h)), axis=1),
}


@pytest.mark.only_on("torch", "tensorflow")
@pytest.mark.parametrize("name", OVER_ANY_LENGTH)
def test_what_is_proved_of_any_length_is_true_of_each(name):
    x = keras.Input((None, 2))
    model = scramble(keras.Model(x, OVER_ANY_LENGTH[name](kan(x, output_range=(1, 2)))))
    certificate = certify(constrain(model, {0: -1}), {0: -1})
    assert certificate.holds
    (low, high), slopes = certificate.output_bounds, certificate.slope_bounds[0]
    for length in (1, 30):
        rows = normal(40, length, 2)
        moved = rows + np.eye(2 * length, dtype="float32")[0].reshape(length, 2)
        y, rise = array(model(rows)), array(model(moved) - model(rows))
        assert low - 1e-4 <= y.min() <= y.max() <= high + 1e-4
        assert slopes[0] - 1e-4 <= rise.min() <= rise.max() <= 1e-4


@pytest.mark.only_on("torch")
def test_a_sum_of_any_length_has_no_upper_bound():
    x = keras.Input((None,))
    model = keras.Model(x, ops.sum(ops.sigmoid(x), axis=1))
    assert certify(model, 1, output_range=(0, None))
    assert not certify(model, output_range=(0, 1e9))
    assert not certify(keras.Model(x, x[:, 0] - ops.mean(x, axis=1)), 1)


@pytest.mark.only_on("torch")
@pytest.mark.parametrize(
    "claim",
    [{"slope_range": {0: (-2, 0)}}, {"convexity": {0: 1}, "monotonicity": {1: -1}}],
    ids=str,
)
def test_a_convolutional_network_keeps_more_shapes_for_any_weights(claim):
    body = [layers.Conv2D(3, 2, activation="softplus"), layers.MaxPooling2D(), layers.Conv2D(2, 1)]
    ends = [layers.GlobalAveragePooling2D(), layers.Dense(1)]
    model = constrain(keras.Sequential([keras.Input((5, 5, 2)), *body, *ends]), **claim)
    assert certify(scramble(model), **claim)
    rows, nudge = normal(50, 5, 5, 2), np.eye(50, dtype="float32")[12].reshape(5, 5, 2)
    rises = np.diff([array(model(rows + k * nudge)) for k in range(3)], axis=0)
    if "convexity" in claim:
        assert (rises[1] >= rises[0] - 1e-5).all()
    else:
        assert -2 <= rises.min() <= rises.max() <= 1e-5


@pytest.mark.only_on("torch", "jax")
def test_a_convolution_has_the_slopes_of_its_jacobian():
    for options in ({"data_format": "channels_first"}, {"dilation_rate": (2, 1)}, {"strides": 2}):
        convolution = layers.Conv2D(2, (2, 3), padding="same", use_bias=False, **options)
        model = stack(24, layers.Reshape((2, 4, 3)), convolution, layers.Flatten())
        for side in proved(model)[1].slope:
            np.testing.assert_allclose(side, array(model(np.eye(24, dtype="float32"))), atol=1e-6)


@pytest.mark.only_on("tensorflow")
def test_a_feature_space_with_categories_is_clamped_and_proved():
    import tensorflow as tf

    kinds = {"x": "float_normalized", "age": "float_discretized", "town": "string_categorical"}
    kinds["age"] = keras.utils.FeatureSpace.float_discretized(2)
    space = keras.utils.FeatureSpace(kinds, crosses=[("age", "town")])
    table = {"x": [1.0, 5.0, 2.0], "age": [20.0, 30.0, 50.0], "town": ["a", "b", "a"]}
    space.adapt(tf.data.Dataset.from_tensor_slices(table))
    model = keras.Model(space.get_inputs(), layers.Dense(1)(kan(space.get_encoded_features())))
    assert certify(constrain(model, UP), UP)
    assert "Discretization" in certify(model, {"age": 1}).failures[0]


@pytest.mark.only_on("torch")
def test_a_keras_wrapper_is_clamped_and_proved_by_column_name():
    def build(X, y):
        model = stack(2, layers.Dense(1, kernel_initializer="ones"))
        model.compile("adam", "mse")
        return model

    table = pd.DataFrame(normal(20, 2), columns=["debt", "age"])
    wrapper = keras.wrappers.SKLearnRegressor(build, fit_kwargs={"verbose": 0})
    with pytest.raises(TypeError, match="Fit an estimator first"):
        certify(wrapper, 1)
    wrapper.fit(table, table.age)
    assert not certify(wrapper, {"debt": -1})
    assert certify(constrain(wrapper, {"debt": -1}), {"debt": -1, "age": 1})

    class Negated(keras.wrappers.SKLearnRegressor):
        def predict(self, X):
            return -super().predict(X)

    with pytest.raises(TypeError, match="may change what its Keras model predicts"):
        certify(Negated(build, fit_kwargs={"verbose": 0}).fit(table, table.age), {1: 1})
