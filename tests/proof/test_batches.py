"""A model is certified only if a row's result does not depend on the other rows of its batch."""

import keras
import numpy as np
import pytest
from keras import layers, ops

from keras_monokan import MonoKANDense, certify, export
from keras_monokan.proof import padding
from tests.helpers import array

DOWN = {"price": "decreasing"}
TEXTS = ["red shoe", "large red shoe in a red box"]
on_tensorflow = pytest.mark.only_on("tensorflow")
pytestmark = pytest.mark.filterwarnings("ignore:.*(mask|structure)")


def priced(branch, **spec):
    price, side = keras.Input((1,), name="price"), keras.Input(name="side", **spec)
    return keras.Model([price, side], layers.Dense(1)(branch(side)) - price)


def depends_on_the_batch(model, rows):
    """Whether the first of two rows gives another result beside the second than alone."""
    alone, together = (array(model([ops.zeros((k, 1)), rows[:k]]))[0] for k in (1, 2))
    return not np.allclose(alone, together, atol=1e-6)


def tokenizer(**options):
    return layers.TextVectorization(vocabulary=["red", "shoe", "large"], **options)


def embedding(mask_zero=True, width=4):
    return layers.Embedding(5, width, "normal", mask_zero=mask_zero)


def words(text, mask_zero=True, width=4, **options):
    return embedding(mask_zero, width)(tokenizer(**options)(text))


def mean(x, **options):
    return layers.GlobalAveragePooling1D()(x, **options)


def residual(text):
    x = words(text)
    x = layers.LayerNormalization()(layers.Add()([x, MonoKANDense(4, num_knots=3)(x)]))
    return mean(layers.Concatenate()([x, layers.Dropout(0.1)(layers.Dense(2, "relu")(x))]))


def by_hand(text, padding_id=0):
    ids = tokenizer()(text)
    weights = ops.cast(ops.not_equal(ids, padding_id), "float32")[..., None]
    return ops.sum(embedding(False)(ids) * weights, axis=1) / ops.sum(weights, axis=1)


def given_mask(text, padding_id=0):
    ids = tokenizer()(text)
    return mean(embedding()(ids), mask=ops.not_equal(ids, padding_id))


def nested(*inner):
    x = keras.Input((None,), dtype="int32")
    return keras.Sequential([x, *inner])


class Encoder(keras.Layer):
    def __init__(self, mask_zero):
        super().__init__()
        self.inner = [tokenizer(), embedding(mask_zero), layers.GlobalAveragePooling1D()]

    def call(self, x):
        for layer in self.inner:
            x = layer(x)
        return x


READ_THE_PADDING = {
    "no mask": lambda t: mean(words(t, False)),
    "mask dropped by an op": lambda t: mean(words(t) + 1),
    "mask dropped by a convolution": lambda t: mean(layers.Conv1D(2, 1)(words(t))),
    "mask ignored": lambda t: layers.GlobalMaxPooling1D()(words(t, width=64)),
    "mask of another id": lambda t: given_mask(t, 2),
    "weights of another id": lambda t: by_hand(t, 2),
    "shifted ids": lambda t: mean(embedding()(ops.maximum(tokenizer()(t), 1))),
    "last position": lambda t: words(t)[:, -1],
    "softmax over positions": lambda t: mean(layers.Softmax(1)(words(t) + 0)),
    "counts of ids": lambda t: layers.CategoryEncoding(5, "count")(tokenizer()(t)),
    "recurrent": lambda t: layers.GRU(2)(words(t, False)),
    "zero for masked steps": lambda t: layers.GRU(2, zero_output_for_mask=True)(words(t)),
    "nested": lambda t: nested(embedding(False), layers.GlobalAveragePooling1D())(tokenizer()(t)),
    "pipeline": lambda t: mean(embedding(False)(layers.Pipeline([tokenizer()])(t))),
    "custom layer": lambda t: Encoder(False)(t),
    "made dense": lambda t: mean(
        embedding(False)(ops.convert_to_tensor(tokenizer(ragged=True)(t), ragged=False))
    ),
}
SKIP_THE_PADDING = {
    "fixed length": lambda t: mean(words(t, False, output_sequence_length=9)),
    "counts": lambda t: tokenizer(output_mode="count")(t),
    "masked mean": lambda t: mean(words(t)),
    "residual": residual,
    "by hand": by_hand,
    "given mask": given_mask,
    "recurrent": lambda t: layers.LSTM(2, go_backwards=True)(words(t)),
    "bidirectional": lambda t: layers.Bidirectional(layers.SimpleRNN(2))(words(t)),
    "nested": lambda t: nested(embedding(), layers.GlobalAveragePooling1D())(tokenizer()(t)),
    "mask leaves a model": lambda t: mean(nested(embedding())(tokenizer()(t))),
    "mask enters a model": lambda t: keras.Sequential([layers.GlobalAveragePooling1D()])(words(t)),
    "custom layer": lambda t: Encoder(True)(t),
    "ragged": lambda t: mean(words(t, False, ragged=True)),
}


@on_tensorflow
@pytest.mark.usefixtures("no_probe")
@pytest.mark.parametrize("name", READ_THE_PADDING)
def test_a_model_that_reads_the_padding_of_a_text_is_refused(name):
    model = priced(READ_THE_PADDING[name], shape=(), dtype="string")
    assert depends_on_the_batch(model, ops.convert_to_tensor(TEXTS))
    (failure,) = certify(model, DOWN).failures
    assert "output_sequence_length" in failure or "fixed" in failure


@on_tensorflow
@pytest.mark.parametrize("name", SKIP_THE_PADDING)
def test_a_model_that_skips_the_padding_of_a_text_is_certified(name):
    model = priced(SKIP_THE_PADDING[name], shape=(), dtype="string")
    assert not depends_on_the_batch(model, ops.convert_to_tensor(TEXTS))
    certificate = certify(model, DOWN)
    assert certificate.holds, certificate
    assert "stands alone" not in str(certificate)


@on_tensorflow
@pytest.mark.usefixtures("no_probe")
@pytest.mark.parametrize("wrap", [lambda layer: layer, layers.Bidirectional])
def test_a_mask_counts_after_a_recurrent_layer_only_if_keras_passes_it_on(wrap):
    recurrent = wrap(layers.SimpleRNN(2, return_sequences=True))
    model = priced(lambda t: mean(recurrent(words(t))), shape=(), dtype="string")
    assert certify(model, DOWN).holds != depends_on_the_batch(model, ops.convert_to_tensor(TEXTS))


@on_tensorflow
def test_the_probe_finds_a_mask_that_keras_has_dropped(monkeypatch):
    model = priced(READ_THE_PADDING["mask dropped by an op"], shape=(), dtype="string")
    monkeypatch.setattr(padding, "_masks", lambda *_: True)
    assert "other rows of its batch" in certify(model, DOWN).failures[0]


@on_tensorflow
def test_an_export_stores_no_direction_of_a_model_that_reads_padding(tmp_path):
    model = priced(READ_THE_PADDING["no mask"], shape=(), dtype="string")
    for write in (export.to_saved_model, export.to_onnx):
        with pytest.raises(ValueError, match="output_sequence_length"):
            write(model, tmp_path / "model", monotonicity=DOWN)
    assert not list(tmp_path.iterdir())
    assert set(certify(model, "none").directions.values()) == {"unknown"}


@on_tensorflow
@pytest.mark.parametrize("dense", [False, True])
def test_a_ragged_input_is_certified_until_it_is_made_dense(dense):
    def branch(ids):
        return mean(embedding(False)(ops.convert_to_tensor(ids, ragged=False) if dense else ids))

    model = priced(branch, shape=(None,), dtype="int32", ragged=True)
    rows = pytest.importorskip("tensorflow").ragged.constant([[1], [2, 3, 4]])
    assert depends_on_the_batch(model, rows) == dense
    assert certify(model, DOWN).holds != dense


class MeanUpToTheLongest(keras.Layer):
    def call(self, x):
        used = ops.any(ops.not_equal(x, 0), axis=0)
        return ops.sum(x, axis=1, keepdims=True) / ops.sum(ops.cast(used, x.dtype))


READ_OTHER_ROWS = {
    "trimmed": lambda x: MeanUpToTheLongest()(x),
    "any row": lambda x: x * ops.cast(ops.any(x > 100), "float32"),
    "negative axis": lambda x: x * ops.cast(ops.any(x > 100, -2, keepdims=True), "float32"),
    "batch as a sample": lambda x: (
        x + layers.CategoryEncoding(2, "count")(ops.cast(x[:, 0] > 0, "int32"))
    ),
    "length of the largest": lambda x: ops.mean(
        ops.cast(ops.bincount(ops.cast(ops.abs(x), "int32")), "float32"), axis=1, keepdims=True
    ),
}


@pytest.mark.usefixtures("no_probe")
@pytest.mark.parametrize(
    "name",  # on PyTorch, `bincount` fails on rows with different maxima
    [pytest.param(k, marks=[on_tensorflow] * ("largest" in k)) for k in READ_OTHER_ROWS],
)
def test_a_dependence_on_other_rows_that_random_rows_hide_is_refused(name):
    model = priced(READ_OTHER_ROWS[name], shape=(2,))
    assert depends_on_the_batch(model, ops.convert_to_tensor([[1.0, 0.0], [200.0, 1.0]]))
    assert "other rows" in certify(model, DOWN).failures[0]
