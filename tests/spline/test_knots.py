"""Where `adapt` places the knots, and what data it accepts."""

import keras
import numpy as np
import pandas as pd
import pytest

from keras_monokan import MonoKANDense, NearLinear, adapt, certify
from keras_monokan._utils import sampling
from tests.helpers import BACKEND, array, normal, stack


def test_knots_are_quantiles():
    x = np.exp(normal(5001, 2))
    layer = MonoKANDense(1, num_knots=5)
    layer.adapt(pd.DataFrame(x))
    np.testing.assert_allclose(
        layer.edges().knots.T, np.quantile(x, np.linspace(0, 1, 5), axis=0), 1e-6
    )


@pytest.mark.only_on("torch")
def test_constant_binary_and_mostly_zero_columns_get_distinct_knots_and_train():
    noise = normal(400)
    x = np.stack([np.full(400, 7.0), noise > 0, noise * (noise > 1.6), 1e8 + 8 * (noise > 0)], 1)
    model = stack(4, MonoKANDense(3), MonoKANDense(1))
    adapt(model, x)
    assert (np.diff(model.layers[0].edges().knots) > 0).all()
    model.compile("adam", "mse")
    assert np.isfinite(model.fit(x, noise, verbose=0).history["loss"]).all()
    assert certify(model, "increasing")


LIMITED = {"slope_range": (0.5, 2)}


@pytest.mark.parametrize(
    ("stretch", "far", "layers"),
    [
        (lambda z: np.exp(3 * z), [1.5e6], [LIMITED]),
        (lambda z: -np.exp(3 * z), [-1.5e6], [{**LIMITED, "degree": 2}]),
        (lambda z: np.sinh(3 * z), [-1e7, 1e9], [LIMITED, LIMITED]),
        (np.positive, [-1e7, 1e9], [LIMITED, {}]),
        (np.positive, [-1e7, 1e9], [{"monotonicity": "none"}]),
        (np.positive, [-1e7, 1e9], [{"convexity": "convex"}]),
        (np.positive, [-1e7, 1e9], [{"convexity": "concave"}]),
    ],
)
def test_far_values_leave_the_slopes_between_percentiles_precise(stretch, far, layers):
    x = stretch(normal(5000, 1))
    x[: len(far), 0] = far
    start = NearLinear(seed=0)
    model = stack(1, *(MonoKANDense(1, kernel_initializer=start, **options) for options in layers))
    adapt(model, x)
    at = np.quantile(x, np.linspace(0.01, 0.99, 99)).astype("float32")[:, None]
    exact, frozen = at, keras.ops.array(at)
    for layer in model.layers:
        exact, frozen = layer.edges()(exact).sum(1), layer.frozen()(frozen)
    for outputs in (model(at), model(at, training=True), frozen):
        np.testing.assert_allclose(np.diff(array(outputs), axis=0), np.diff(exact, axis=0), 0.03)


def test_a_far_value_gets_a_knot_only_where_the_edges_can_level_off():
    x = np.tile(np.r_[-1e6, np.arange(101), 1e6][:, None], 4)
    layer = MonoKANDense(
        1, {1: 1, 2: -1}, convexity={1: 1, 2: 1}, slope_range={3: (1, 2)}, num_knots=5
    )
    layer.adapt(x)
    ends = [[-1e6, 1e6], [-1e6, 100], [0, 1e6], [0, 100]]
    assert layer.edges().knots[:, [0, -1]].tolist() == ends
    assert layer.edges().knots[0].tolist() == [-1e6, 0, 50, 100, 1e6]


@pytest.mark.parametrize(
    ("column", "num_knots", "ends"),
    [
        (np.r_[np.zeros(990), np.arange(1, 10), 1e6], 8, [0, 9]),  # mostly zeros
        (np.r_[np.arange(70), np.full(30, 999_999)], 8, [0, 69]),  # a frequent code
        (np.r_[np.arange(100) % 2, -1e6], 2, [0, 1]),
        (np.r_[np.zeros(999), 1e6], 8, [0, 1e6]),  # a rare flag
    ],
)
def test_far_values_are_told_from_repeated_ones(column, num_knots, ends):
    layer = MonoKANDense(1, num_knots=num_knots, **LIMITED)
    layer.adapt(column[:, None])
    assert layer.edges().knots[0, [0, -1]].tolist() == ends


@pytest.mark.only_on("torch")
def test_pounds_beside_litres_train_with_plain_adam():
    z = normal(512, 2)
    x, y = z * [800, 0.002] + [3000, 0.01], np.tanh(z[:, 0]) + z[:, 1]
    model = stack(2, MonoKANDense(4), MonoKANDense(1))
    adapt(model, x)
    model.compile(keras.optimizers.Adam(0.01), "mse")
    assert model.fit(x, y, epochs=20, batch_size=64, verbose=0).history["loss"][-1] < 0.02 * y.var()


def test_hidden_knots_cover_the_hidden_values_even_in_a_subclassed_model():
    class Mine(keras.Model):
        def __init__(self):
            super().__init__()
            self.first, self.second = MonoKANDense(2), MonoKANDense(1)

        def call(self, x):
            return self.second(100 * self.first(x))

    model, x = Mine(), normal(100, 3)
    adapt(model, x)
    hidden = 100 * array(model.first(x))
    np.testing.assert_allclose(
        model.second.edges().knots[:, [0, -1]].T, [hidden.min(0), hidden.max(0)], 1e-4
    )


def batched(x):
    if BACKEND == "tensorflow":
        import tensorflow as tf

        return tf.data.Dataset.from_tensor_slices((x, x[:, 0])).batch(32)
    if BACKEND == "torch":
        import torch

        return torch.utils.data.DataLoader(list(zip(x, x[:, 0], strict=True)), batch_size=32)

    class Rows(keras.utils.PyDataset):
        def __len__(self):
            return len(x) // 32

        def __getitem__(self, index):
            return x[32 * index : 32 * index + 32], x[:32, 0]

    return Rows()


def test_a_batched_data_set_gives_the_knots_of_its_array():
    x, layers = normal(320, 3), [MonoKANDense(1), MonoKANDense(1)]
    adapt(stack(3, layers[0]), x)
    adapt(stack(3, layers[1]), batched(x))
    np.testing.assert_array_equal(layers[0].edges().knots, layers[1].edges().knots)


@pytest.mark.only_on("torch")
def test_a_stream_is_sampled_in_bounded_memory_and_keeps_its_extremes():
    import tracemalloc

    def stream():
        for seed in range(400):  # 64 MB in all
            batch = normal(10_000, 4, seed=seed)
            batch[0, 0] = 99 if seed == 123 else 0
            yield batch

    tracemalloc.start()
    rows = sampling.sample_rows(stream())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 16e6
    assert rows[:, 0].max() == 99
    assert abs(np.median(rows)) < 0.02


def test_a_compiled_model_uses_knots_that_moved_later():
    model, x = stack(2, MonoKANDense(1, slope_range=(0, 0.01))), 100 * normal(32, 2)
    model.predict_on_batch(x)
    adapt(model, x)
    edges = model.layers[0].edges()
    np.testing.assert_allclose(model.predict_on_batch(x), edges(x).sum(1), atol=1e-5)


@pytest.mark.only_on("torch")  # which caches the basis between calls
@pytest.mark.parametrize("shared", [False, True])
def test_a_layer_that_has_run_uses_knots_from_set_weights(shared):
    source, copy = (stack(2, MonoKANDense(2, shared=shared)) for _ in range(2))
    x = 100 * normal(32, 2)
    adapt(source, x)
    copy.predict_on_batch(x)
    copy.set_weights(source.get_weights())
    np.testing.assert_array_equal(copy.predict_on_batch(x), source.predict_on_batch(x))


@pytest.mark.only_on("torch")
@pytest.mark.parametrize("projection", ["clamp", "paper"])
def test_curves_stretch_with_their_knots(projection):
    layer, x = MonoKANDense(2, "none", projection=projection), normal(50, 2)
    layer.adapt(x)
    before = layer.edges()(x)
    layer.adapt(100 * x)
    np.testing.assert_allclose(layer.edges()(100 * x), before, atol=1e-4)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.zeros((0, 2)), "empty"),
        (np.array([[1.0, np.inf]]), "Column 1 .* infinity"),
        (np.array([[1.0, np.nan]]), "Column 1 .* NaN"),
        (np.zeros((4, 3)), "shape"),
        (pd.DataFrame({"a": [1], "b": ["x"]}), "Column 'b'"),
        ((np.zeros((4, 2)), np.zeros(4)), "without targets"),
    ],
)
def test_bad_data_is_refused_and_changes_nothing(data, message):
    model = stack(2, MonoKANDense(2), MonoKANDense(1))
    before = model.get_weights()
    with pytest.raises(ValueError, match=message):
        adapt(model, data)
    for old, new in zip(before, model.get_weights(), strict=True):
        np.testing.assert_array_equal(old, new)
