"""`adapt` places the knots where the inputs of each layer will lie in training."""

import keras
import numpy as np
import pytest
from keras import layers

from keras_monokan import MonoKANDense, adapt, certify, constrain
from tests.helpers import array, normal, stack

RAW = 5000 + 1000 * normal(64, 2)
STEPS = normal(64, 2).reshape(16, 4, 2) + 100 * np.arange(4, dtype="float32")[:, None]


def seeded(units):
    return MonoKANDense(units, kernel_initializer=keras.initializers.RandomUniform(0, 0.5, seed=0))


def assert_spans(layer, values):
    ends = np.stack([values.min(0), values.max(0)], axis=1)
    np.testing.assert_allclose(layer.edges().knots[:, [0, -1]], ends, rtol=1e-3, atol=1e-3)


def values_of(model):
    return [variable.numpy() for variable in model.variables]


@pytest.mark.parametrize("kind", ["plain", "nested", "clamped", "noisy"])
def test_knots_and_moving_statistics_follow_batch_normalization(kind):
    norm, last = layers.BatchNormalization(), MonoKANDense(1)
    noise = [layers.Dropout(0.5), layers.GaussianNoise(1.0)] if kind == "noisy" else []
    model = stack(2, stack(2, norm) if kind == "nested" else norm, *noise, last)
    if kind == "clamped":
        constrain(model, "increasing")
    config, seeds = model.get_config(), [values_of(layer) for layer in noise]
    adapt(model, RAW)
    assert_spans(last, (RAW - RAW.mean(0)) / RAW.std(0))
    assert_spans(last, array(norm(RAW)))
    assert model.get_config()["layers"][:-1] == config["layers"][:-1]
    np.testing.assert_equal([values_of(layer) for layer in noise], seeds)
    assert kind != "clamped" or certify(model, "increasing")


@pytest.mark.parametrize("trainable", [False, True])
def test_batch_normalization_that_will_not_train_keeps_its_statistics(trainable):
    x, norm, last = keras.Input((2,)), layers.BatchNormalization(trainable=trainable), seeded(1)
    base = stack(2, norm)
    before = values_of(norm)
    adapt(keras.Model(x, last(base(x, training=False) if trainable else base(x))), RAW)
    assert_spans(last, RAW / np.sqrt(1 + norm.epsilon))
    np.testing.assert_equal(values_of(norm), before)


def test_a_nan_before_batch_normalization_is_refused_and_changes_nothing():
    model = stack(2, seeded(2), layers.BatchNormalization(), seeded(1))
    before = values_of(model)
    with pytest.raises(ValueError, match="cannot skip NaNs"):
        adapt(model, np.r_[RAW, [[np.nan, 0]]])
    np.testing.assert_equal(values_of(model), before)
    assert model.layers[1].momentum == 0.99


@pytest.mark.parametrize("kind", ["time steps", "shared tower"])
def test_repeated_layers_get_the_knots_of_all_their_rows_at_once(kind):
    tower, flat = (stack(2, seeded(3), seeded(2)) for _ in range(2))
    head, flat_head = seeded(1), seeded(1)
    x = keras.Input((4, 2))
    if kind == "time steps":
        hidden = layers.TimeDistributed(tower)(x)
    else:
        hidden = keras.ops.stack([tower(x[:, step]) for step in range(4)], axis=1)
    adapt(keras.Model(x, head(hidden)), STEPS)
    adapt(stack(2, flat, flat_head), STEPS.reshape(-1, 2))
    for got, expected in zip([*tower.layers, head], [*flat.layers, flat_head], strict=True):
        np.testing.assert_allclose(got.edges().knots, expected.edges().knots, atol=1e-4)


class Cell(keras.Layer):
    state_size = 1

    def build(self, input_shape):
        self.inner = MonoKANDense(1)
        self.inner.build((None, input_shape[-1] + 1))

    def call(self, x, states):
        state = self.inner(keras.ops.concatenate([x, states[0]], axis=-1))
        return state, [state]


def test_a_recurrent_cell_covers_every_step_and_its_own_state():
    keras.utils.set_random_seed(0)
    rnn = layers.RNN(Cell(), return_sequences=True)
    model = keras.Sequential([keras.Input((None, 2)), rnn])
    adapt(model, STEPS)
    knots, states = rnn.cell.inner.edges().knots, array(model(STEPS))[:, :-1]
    np.testing.assert_allclose(knots[:2, -1], STEPS.max((0, 1)))
    np.testing.assert_allclose(knots[:2, 0], STEPS.min((0, 1)))
    low, high = knots[2, [0, -1]]
    margin = (high - low) / 20
    assert low - margin < states.min() < states.max() < high + margin
    assert high - low < 20
    assert not rnn.unroll


def test_a_stateful_layer_runs_from_zero_and_keeps_its_state():
    rnn, last = layers.SimpleRNN(2, stateful=True), MonoKANDense(1)
    model = keras.Sequential([keras.Input(batch_shape=(4, 4, 2)), rnn, last])
    rows = normal(64, 2).reshape(16, 4, 2)
    from_zero = []
    for batch in np.split(rows, 4):
        rnn.reset_state()
        from_zero.append(array(rnn(batch)))
    before = values_of(rnn)
    adapt(model, rows)
    assert_spans(last, np.concatenate(from_zero))
    np.testing.assert_equal(values_of(rnn), before)
    assert rnn.stateful


@pytest.mark.parametrize("stream", [list, iter])
def test_nested_targets_are_read_from_a_stream_even_if_it_runs_only_once(stream):
    x, near, far = keras.Input((2,)), MonoKANDense(1), MonoKANDense(1)
    model = keras.Model(x, {"z": [far(x)], "a": {"inner": near(x)}})
    halves = np.split(RAW, 2)
    data = stream([(h, {"z": [h[:, :1] + 1e5], "a": {"inner": -h[:, 1:]}}) for h in halves])
    adapt(model, data, data)
    assert_spans(near, RAW)
    assert array(far(RAW)).mean() == pytest.approx(RAW[:, 0].mean() + 1e5, abs=1000)
    assert array(near(RAW)).mean() == pytest.approx(-RAW[:, 1].mean(), abs=1000)
