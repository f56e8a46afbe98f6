"""The proof's memory grows in proportion to the model, and its sparse arrays lose nothing."""

import tracemalloc

import keras
import numpy as np
import pytest
from keras import layers, ops

from keras_monokan import MonoKANDense, certify
from keras_monokan.proof import jacobian
from keras_monokan.proof.step_graph import trace
from tests.helpers import scramble, stack
from tests.proof.checks import assert_true_of, proved


def preprocessed(x):
    width = x.shape[1]
    h = layers.Normalization(mean=np.zeros(width), variance=np.arange(width) + 1.0)(x)
    return layers.concatenate([ops.tanh(h[:, :9]), layers.Rescaling(2.0)(h[:, 9:])])


def convolved(x):
    h = layers.Conv1D(1, 2, kernel_initializer="ones")(x[:, :, None])
    return layers.GlobalMaxPooling1D()(layers.MaxPooling1D()(h))


@pytest.mark.parametrize(
    ("first", "claim", "holds"),
    [
        (preprocessed, {"monotonicity": 1}, True),
        (convolved, {"monotonicity": 1}, True),
        (lambda x: x + ops.abs(x), {"monotonicity": 1}, False),
        (lambda x: layers.concatenate([x, x]), {"output_range": (-1, 1)}, True),
    ],
)
@pytest.mark.only_on("torch")  # tracemalloc would count the other backends' compilers
def test_memory_is_far_below_that_of_a_square_matrix(first, claim, holds):
    x = keras.Input((4000,))
    model = keras.Model(x, ops.tanh(MonoKANDense(1, num_knots=3)(first(x))))
    tracemalloc.start()
    try:
        certificate = certify(model, **claim)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert certificate.holds == holds
    assert peak < 40 << 20  # one array of 4,000 by 4,000 floats takes 122 MiB


@pytest.mark.only_on("torch")
def test_splitting_a_product_into_blocks_changes_nothing(monkeypatch):
    model = scramble(stack(40, layers.Reshape((2, 20)), layers.Dense(3, "relu"), layers.Flatten()))
    whole = proved(model)[1]
    monkeypatch.setattr(jacobian, "MIN_BLOCK", 0)
    np.testing.assert_equal(vars(proved(model)[1]), vars(whole))


@pytest.mark.parametrize("reduce", [ops.max, ops.min])
def test_a_long_axis_is_reduced_in_few_steps(reduce):
    x = keras.Input((70,))
    model = keras.Model(x, reduce(layers.Reshape((35, 2))(x), axis=1))
    facts = proved(model)[1]
    assert_true_of(model, facts)
    np.testing.assert_array_equal(facts.slope.high, np.tile(np.eye(2), (35, 1)))
    x = keras.Input((5000, 1))
    assert len(trace(keras.Model(x, reduce(x, axis=1)), selected=np.ones(1, bool)).steps) < 99


def test_an_op_without_a_rule_spoils_only_the_entries_and_inputs_that_it_touches():
    x = keras.Input((3,))
    model = keras.Model(x, layers.concatenate([x[:, :1] + ops.sin(x[:, :2]), x]))
    unknown = np.isinf(proved(model)[1].slope.high)
    np.testing.assert_array_equal(unknown, [[1, 1, 0, 0, 0], [1, 1, 0, 0, 0], [0] * 5])
