"""What Keras passes between layers besides values: flags, masks, dtypes and structure.

The probe is off, so each refusal here comes from the proof itself.
"""

from collections import OrderedDict

import keras
import numpy as np
import pytest
from keras import layers, ops

from keras_monokan import MonoKANDense, certify, constrain
from tests.helpers import array, normal

pytestmark = pytest.mark.usefixtures("no_probe")
UP = {"x": "increasing"}
NEGATIVE = keras.initializers.Constant(-1.0)


def inputs(shape=(2,), dtype="float32"):
    return [keras.Input(shape, dtype=dtype, name=name) for name in "xz"]


def refusal(model, **more):
    certificate = certify(model, UP, **more)
    assert not certificate.holds
    assert all(certificate.directions[key] == "unknown" for key in list(certificate.directions)[:1])
    return certificate.failures[0]


class AlwaysOn(keras.Layer):
    """Monte Carlo dropout, as people write it."""

    def __init__(self):
        super().__init__()
        self.dropout = layers.Dropout(0.5)

    def build(self, input_shape):
        pass

    def call(self, x):
        return self.dropout(x, training=True)


def nested(function, shape=(2,)):
    inner = keras.Input(shape)
    return keras.Model(inner, function(inner))


FLAGS = {
    "keyword": lambda z: layers.Dropout(0.5)(z, training=True),
    "on a layer that ignores it": lambda z: layers.Identity()(z, training=True),
    "on a nested model": lambda z: nested(layers.Dense(2))(z, training=True),
    "inside a nested model": lambda z: nested(nested(lambda h: layers.Dropout(0.1)(h, training=1)))(
        z
    ),
    "inside a user's layer": lambda z: AlwaysOn()(z),
}


@pytest.mark.parametrize("flag", FLAGS)
@pytest.mark.parametrize("kind", [layers.BatchNormalization, lambda: layers.GaussianNoise(1.0)])
def test_a_training_flag_concerns_every_branch(flag, kind):
    x, z = inputs()
    side = layers.Dense(1)(layers.Dense(2)(layers.Dense(2)(FLAGS[flag](z))))
    model = keras.Model([x, z], {"side": side, "score": nested(kind())(x)})
    assert "training=True" in refusal(model, outputs="score")
    with pytest.raises(ValueError, match="training=True"):
        constrain(model, UP, outputs="score")


def test_layers_that_the_flag_cannot_reach_or_change_are_still_proved():
    x, z = inputs()
    trunk = MonoKANDense(2)(layers.Dropout(0.5)(x))
    spread = layers.Dropout(0.5)(trunk + z, training=True)
    score = layers.Dropout(0.5)(layers.BatchNormalization(trainable=False)(trunk), training=False)
    model = keras.Model([x, z], {"spread": spread, "score": score})
    assert certify(model, UP, outputs="score")
    assert "training=True" in refusal(model, outputs="spread")


ERRATIC = {
    "dropout": lambda z: layers.Dropout(0.001)(z, training=True),
    "batch statistics": lambda z: layers.BatchNormalization()(z, training=True),
    "mean of the batch": lambda z: z - ops.mean(z, axis=0, keepdims=True),
    "flipped batch": lambda z: ops.flip(z, 0),
    "running total": lambda z: ops.cumsum(z, axis=0),
    "largest of all": lambda z: z * ops.cast(ops.any(z > 1e6, axis=0, keepdims=True), "float32"),
    "softmax over rows": layers.Softmax(axis=0),
    "norm over rows": lambda z: layers.UnitNormalization(axis=0)(z),
    "attention over rows": lambda z: ops.matmul(ops.matmul(z, ops.transpose(z)), z),
    "noise in a Lambda": layers.Lambda(
        lambda z: z + keras.random.normal(ops.shape(z), seed=1), output_shape=(2,)
    ),
    "faint mixing in a Lambda": layers.Lambda(lambda z: z + 0.01 * ops.max(z)),
    "mixing of logs": layers.Lambda(lambda z: ops.log(z) - ops.mean(ops.log(z))),
    "a user's layer": lambda z: AlwaysOn()(z),
    "a user's activation": lambda z: layers.Dense(2, lambda h: h - ops.mean(h, axis=0))(z),
}


@pytest.mark.parametrize("name", ERRATIC)
@pytest.mark.only_on("jax", "torch")
def test_a_side_branch_that_is_random_or_reads_other_rows_is_refused(name):
    x, z = inputs()
    model = keras.Model([x, z], MonoKANDense(2)(x) + ERRATIC[name](z))
    before = [array(variable) for variable in model.variables]
    assert any(word in refusal(model) for word in ("random", "batch"))
    for old, variable in zip(before, model.variables, strict=True):
        np.testing.assert_array_equal(old, array(variable))


def test_a_stateful_side_branch_is_refused():
    x, z = keras.Input(batch_shape=(2, 1), name="x"), keras.Input(batch_shape=(2, 3, 1), name="z")
    assert "state" in refusal(keras.Model([x, z], x + layers.GRU(1, stateful=True)(z)))


def test_a_random_branch_keeps_its_bounds():
    x, z = inputs()
    model = keras.Model([x, z], ops.sigmoid(x + layers.Dropout(0.5)(z, training=True)))
    assert certify(model, output_range=(0, 1))


def test_a_side_branch_with_a_mask_of_its_own_is_proved():
    x, words = keras.Input((1,), name="x"), keras.Input((4,), dtype="int32", name="words")
    text = layers.GlobalAveragePooling1D()(layers.Embedding(5, 1, mask_zero=True)(words))
    assert certify(keras.Model([x, words], layers.Maximum()([x, text])), UP)


class Tag(keras.Layer):
    """Hands its input back, so that its mask sticks to a tensor which others read too."""

    def call(self, x):
        return x

    def compute_mask(self, x, previous_mask):
        return x[..., 0] > 0


def pooled(steps):
    return layers.GlobalAveragePooling1D()(steps)


def behind_zero_weights(x, z):
    steps = layers.Dense(1, kernel_initializer="zeros")(layers.Masking(1.0)(x))
    return layers.GRU(1, bias_initializer="ones")(steps)


def tagged_by_a_sibling(x, z):
    deeper = layers.Dense(1)(layers.Dense(1)(layers.Flatten()(Tag()(x))))
    return pooled(x) + 0.0 * deeper


MASKS = {
    "softmax": lambda x, z: layers.Softmax(axis=1)(z, mask=x < 10),
    "pooling": lambda x, z: layers.GlobalAveragePooling1D()(z, mask=x[..., 0] > 0),
    "nested model": lambda x, z: nested(pooled, (3, 1))(z, mask=x[..., 0] > 0),
    "passed on": lambda x, z: pooled(layers.BatchNormalization()(z, mask=x[..., 0] > 0)),
    "attention": lambda x, z: layers.Attention()([z, z], mask=[None, x[..., 0] > 0]),
    "initial state": lambda x, z: layers.GRU(1)(z, initial_state=x[:, 0]),
    "behind zero weights": behind_zero_weights,
    "tagged by a sibling": tagged_by_a_sibling,
}


@pytest.mark.filterwarnings("ignore:.*mask")
@pytest.mark.parametrize("name", MASKS)
def test_an_input_that_acts_through_a_keyword_or_a_mask_is_unknown(name):
    x, z = inputs((3, 1))
    refusal(keras.Model([x, z], MASKS[name](x, z)))


WRAPPING = {
    "subtract": lambda x, z: layers.Subtract()([x, z]),
    "average": lambda x, z: layers.Average()([x, z]),
    "before a float": lambda x, z: layers.Add()([x, z, ops.cast(z, "float32")]),
    "after a join": lambda x, z: layers.Concatenate()([x, z]) * 100,
    "after dropout": lambda x, z: layers.Dropout(0.5)(x) + 100,
    "summed": lambda x, z: ops.sum(layers.Flatten()(x), axis=1, keepdims=True),
    "in a nested model": lambda x, z: nested_in("int8")(ops.cast(x, "float32")),
}


def nested_in(dtype):
    inner = keras.Input((2,), dtype=dtype)
    return keras.Model(inner, ops.cast(inner, "float32"))


@pytest.mark.parametrize("dtype", ["uint8", "int32"])
@pytest.mark.parametrize("name", WRAPPING)
def test_arithmetic_in_whole_numbers_is_refused(name, dtype):
    x, z = inputs(dtype=dtype)
    assert "wrap" in refusal(keras.Model([x, z], MonoKANDense(1)(WRAPPING[name](x, z))))


def test_booleans_are_not_added_as_numbers():
    x, z = inputs(dtype="bool")
    model = keras.Model([x, z], MonoKANDense(1)(layers.Add()([x, z])))
    assert not certify(model, slope_range={"x": (-99, 99)})


@pytest.mark.parametrize("dtype", ["uint8", "int32", "bool"])
def test_whole_numbers_that_become_floats_first_are_proved(dtype):
    x, z = inputs(dtype=dtype)
    joined = MonoKANDense(2)(layers.Concatenate()([x, z]))
    assert certify(keras.Model([x, z], joined + x * 0.5 + layers.Rescaling(2.0)(x)), UP)


@pytest.mark.filterwarnings("ignore:.*(structure|must match)")
@pytest.mark.parametrize(
    ("declared", "given"),
    [
        (lambda b, a: {"m": OrderedDict(b=b, a=a)}, lambda b, a: {"m": {"b": b, "a": a}}),
        (lambda b, a: {"m": {"a": a, "b": b}}, lambda b, a: {"m": OrderedDict(b=b, a=a)}),
        (lambda b, a: [OrderedDict(b=b, a=a)], lambda b, a: [{"a": a, "b": b}]),
        (lambda b, a: {"b": b, "a": a}, lambda b, a: {"b": b, "a": a}),
        (lambda b, a: [b, a], lambda b, a: {"a": a, "b": b}),
        (lambda b, a: ([b], {"k": a}), lambda b, a: ([b], {"k": a})),
    ],
)
def test_nested_inputs_are_matched_as_keras_matches_them(declared, given):
    b, a = keras.Input((2,), name="b"), keras.Input((2,), name="a")
    inner, (x, z) = keras.Model(declared(b, a), b - a), inputs()
    model = keras.Model([x, z], inner(given(x, z)))
    rows = normal(1, 2)
    slope = array(model([rows + 1, rows]) - model([rows, rows]))[0, 0]
    assert certify(model, "none").slope_bounds["x[0]"] == pytest.approx(sorted([0, slope]))


def test_a_free_axis_beside_a_fixed_one_is_no_error():
    x, z = keras.Input((7, 2), name="x"), keras.Input((None, 2), name="z")
    assert "unknown length" in refusal(keras.Model([x, z], layers.Add()([x, z])))


@pytest.mark.only_on("torch", "tensorflow")
@pytest.mark.parametrize(
    ("branch", "row"),
    [
        (lambda x: layers.GlobalAveragePooling1D()(layers.Masking()(x[:, :, None])), 0.0),
        (layers.Lambda(lambda x: x / ops.sum(x, -1, keepdims=True)), 0.0),
        (lambda x: ops.log10(x + 5000), -6000.0),
        (lambda x: x**0.5, -1.0),
        (layers.Activation(ops.log2), -1.0),
        (lambda x: MonoKANDense(1, "none", base_activation=ops.log2)(x), -9.0),
        (lambda x: x * float("inf"), 0.0),
        (lambda x: ops.where(x > 0, x, float("nan")), 0.0),
        (lambda x: ops.softmax(ops.where(x > 0, x, -np.inf)), 0.0),
        (lambda x: layers.Normalization(mean=0.0, variance=-1.0)(x), 1.0),
        (lambda x: layers.BatchNormalization(moving_variance_initializer=NEGATIVE)(x), 1.0),
    ],
)
def test_no_bounds_are_granted_after_what_can_give_nan(branch, row):
    x = keras.Input((2,))
    model = keras.Model(x, layers.Dense(1, "sigmoid")(branch(x)))
    assert np.isnan(array(model(np.full((1, 2), row, "float32")))).all()
    assert "NaN has no bounds" in certify(model, output_range=(0, 1)).failures[0]
    assert "leaves out any NaN" in str(certify(model, "none"))


@pytest.mark.filterwarnings("ignore:Layer .* was passed an input with a mask:UserWarning")
def test_bounds_are_granted_after_layers_that_always_give_a_number():
    x = keras.Input((3,), dtype="int32")
    h = layers.LSTM(2)(
        layers.LayerNormalization()(layers.Embedding(5, 2, mask_zero=True)(ops.clip(x, 0, 4)))
    )
    model = keras.Model(x, layers.Dense(1, "sigmoid")(ops.sin(layers.Dense(2, "gelu")(h))))
    assert certify(model, output_range=(0, 1))


def test_a_refused_clamp_names_lora():
    model = keras.Sequential([keras.Input((3,)), layers.Dense(1)])
    model.layers[0].enable_lora(2)
    with pytest.raises(ValueError, match="LoRA"):
        constrain(model, {0: 1})
