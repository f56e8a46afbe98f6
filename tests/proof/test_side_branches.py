"""Branches that no selected input reaches, of any length and size."""

import keras
import numpy as np
import pytest
from keras import layers, ops

from keras_monokan import MonoKANDense, certify, constrain
from keras_monokan.proof import bound_propagation, steps
from keras_monokan.proof.bound_propagation import propagate
from keras_monokan.proof.certify import read_claim
from keras_monokan.shapes.claim import Claim
from tests.helpers import array, normal, scramble
from tests.proof.checks import assert_true_of, proved
from tests.proof.graphs import random_graph

DOWN = {"price": "decreasing"}


def text(shape, encode):
    tokens = keras.Input(shape, dtype="int32", name="side")
    return tokens, encode(layers.Embedding(50, 16)(tokens))


def windows(h):
    return layers.GlobalMaxPooling1D()(layers.Conv1D(4, 7)(h))


def attention(h):
    h = layers.LayerNormalization()(h + layers.MultiHeadAttention(1, 4)(h, h))
    return layers.GlobalAveragePooling1D()(h + layers.Dense(16)(layers.Dense(64, "relu")(h)))


def image():
    pixels = keras.Input((96, 96, 3), name="side")
    h = layers.BatchNormalization()(layers.Conv2D(4, 3)(layers.Rescaling(1 / 255)(pixels)))
    return pixels, layers.Flatten()(layers.ReLU()(h))


def word_counts():
    counts = keras.Input((20_000,), name="side")
    return counts, ops.log1p(ops.relu(counts))


BRANCHES = {
    "any length": lambda: text((None,), windows),
    "attention": lambda: text((256,), attention),
    "image": image,
    "word counts": word_counts,
}


@pytest.mark.only_on("torch")
@pytest.mark.parametrize("name", BRANCHES)
def test_a_large_side_branch_is_clamped_around_and_costs_little(name):
    (side, encoded), price = BRANCHES[name](), keras.Input((1,), name="price")
    gate = layers.Dense(2, "softplus")(encoded)  # its sign must be known
    model = keras.Model([price, side], layers.Dense(1)(MonoKANDense(2)(price) * gate))
    certificate = certify(constrain(scramble(model, exponents=(-2, -1)), DOWN), DOWN)
    assert certificate.holds
    assert "stands alone" not in str(certificate)
    rows = abs(normal(4, *(size or 20 for size in side.shape[1:]))).astype(side.dtype)
    cheap, dear = (array(model([np.full((4, 1), p, "float32"), rows])) for p in (-1, 1))
    assert (dear <= cheap).all()

    graph, shapes = read_claim(model, Claim(DOWN))
    facts = propagate(graph.steps, len(shapes.keys))
    assert sum(len(each.jacobian.entry) for each in facts) < 400 * len(shapes.keys)


@pytest.mark.only_on("torch")
@pytest.mark.usefixtures("no_probe")
def test_a_large_side_branch_that_is_random_or_gives_nan_is_still_found():
    price, side = keras.Input((1,), name="price"), keras.Input((5000,), name="side")

    def around(branch):
        return keras.Model([price, side], ops.sigmoid(layers.Dense(1)(branch) - price))

    assert certify(around(ops.sqrt(ops.relu(side))), DOWN, output_range=(0, 1))
    assert "floor" in certify(around(ops.sqrt(side)), DOWN, output_range=(0, 1)).failures[0]
    assert "random" in certify(around(layers.Dropout(0.5)(side, training=True)), DOWN).failures[0]


@pytest.mark.only_on("torch")
@pytest.mark.filterwarnings("ignore:.*(mask|structure)")
def test_nothing_proved_of_a_summary_is_contradicted(monkeypatch):
    """With every side branch counted as large."""
    monkeypatch.setattr(steps, "MAX_SIDE_BRANCH_ENTRIES", 0)
    monkeypatch.setattr(bound_propagation, "_is_cheap", lambda *_: False)
    for seed in range(30):
        model = scramble(random_graph(seed), seed, (-1, 0.3))
        selected = np.arange(3 * len(model.inputs)) == seed % 6
        assert_true_of(model, proved(model, selected)[1], seed)
