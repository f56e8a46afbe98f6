"""`adapt(model, x, y)` gives the last layer its target's mean and scale."""

import re
from collections import OrderedDict

import keras
import numpy as np
import pandas as pd
import pytest
from keras import layers

from keras_monokan import MonoKANDense, MonoKANWarning, MonotonicClamp, adapt, certify, constrain
from tests.helpers import array, assert_close, normal, scramble, stack

Z = normal(200, 2).astype(float)
X = np.stack([120 * np.exp(Z[:, 0] / 3), 30 + 8 * Z[:, 1]], axis=1)
PRICE = 3e4 * np.sqrt(X[:, 0]) - 2e3 * X[:, 1]
BOTH = np.stack([PRICE, 5 - Z[:, 1] / 10], axis=1)


def single(units=1, *after, **options):
    start = keras.initializers.RandomNormal(stddev=0.1, seed=0)
    return stack(2, MonoKANDense(units, "none", kernel_initializer=start, **options), *after)


def two_heads(pack):
    x = keras.Input((2,))
    return keras.Model(x, pack(*(single(name=name).layers[0](x) for name in ("price", "age"))))


def assert_scaled(model, plain, y):
    """`model` gives what `plain` does after `adapt` without targets, in the units of `y`."""
    adapt(plain, X)
    predictions, unscaled = (
        np.hstack([array(y) for y in keras.tree.flatten(m(X))]) for m in (model, plain)
    )
    np.testing.assert_allclose((predictions - y.mean(0)) / y.std(0), unscaled, atol=1e-4)


@pytest.mark.only_on("torch")
@pytest.mark.parametrize("shared", [False, True])
def test_raw_prices_train_with_plain_adam(shared):
    model = stack(2, MonoKANDense(8, [1, -1], shared=shared), MonoKANDense(1, shared=shared))
    adapt(model, X, PRICE)
    model.compile("adam", "mse")
    model.fit(X, PRICE, epochs=30, batch_size=25, verbose=0)
    assert np.sqrt(np.mean((model.predict_on_batch(X)[:, 0] - PRICE) ** 2)) < 0.2 * PRICE.std()
    assert certify(model, [1, -1])


@pytest.mark.only_on("torch")
@pytest.mark.parametrize(
    "y",
    [
        pd.Series(PRICE, index=np.arange(200)[::-1]),
        pd.Series([*PRICE[1:], None], dtype="Float64"),
        pd.DataFrame({"price": PRICE}),
        PRICE.tolist(),
        PRICE[:, None].tolist(),
        PRICE.astype("int32"),
        np.split(PRICE[:, None], 4),
        list(zip(np.split(X, 4), np.split(PRICE, 4), strict=True)),
    ],
    ids=["series", "missing", "frame", "list", "rows", "integers", "batches", "pairs"],
)
def test_targets_come_as_fit_takes_them(y):
    model = single()
    adapt(model, X, y)
    assert_scaled(model, single(), PRICE[1:] if getattr(y, "hasnans", False) else PRICE)


@pytest.mark.only_on("torch")
@pytest.mark.parametrize(
    ("build", "y"),
    [
        (lambda: single(2, use_bias=False), pd.DataFrame(BOTH)),
        (lambda: single(2, layers.Dropout(0.1), projection="paper", knot_range=(0, 9)), BOTH),
        (lambda: two_heads(lambda a, b: [a, b]), list(BOTH.T)),
        (lambda: two_heads(lambda a, b: [a, b]), {"age": BOTH[:, 1], "price": PRICE}),
        (lambda: two_heads(lambda a, b: {"b": b, "a": a}), {"b": BOTH[:, 1], "a": PRICE}),
    ],
    ids=["units", "paper", "list", "layer names", "dict"],
)
def test_each_output_gets_its_own_scale(build, y):
    model = build()
    adapt(model, X, y)
    assert_scaled(model, build(), BOTH)


def batches(pack):
    return [(x, pack(*y.T)) for x, y in zip(np.split(X, 2), np.split(BOTH, 2), strict=True)]


@pytest.mark.parametrize(
    ("pack", "y"),
    [
        (lambda a, b: OrderedDict(z=a, b=b), {"b": BOTH[:, 1], "z": PRICE}),
        (lambda a, b: OrderedDict(z=a, b=b), {"age": BOTH[:, 1], "price": PRICE}),
        (lambda a, b: OrderedDict(z=a, b=b), batches(lambda a, b: {"z": a, "b": b})),
        (lambda a, b: [a, b], batches(lambda a, b: (a, b))),
        (lambda a, b: {"a": [a], "b": {"c": b}}, {"a": [PRICE], "b": {"c": BOTH[:, 1]}}),
    ],
    ids=["keys", "layer names", "batches of dicts", "batches of tuples", "nested"],
)
def test_targets_find_their_outputs(pack, y):
    model = two_heads(pack)
    adapt(model, X, y)
    offsets = [model.get_layer(name).read_scaling().offset[0] for name in ("price", "age")]
    np.testing.assert_allclose(offsets, BOTH.mean(0), rtol=1e-5)


@pytest.mark.only_on("torch")
@pytest.mark.parametrize("y", [{"price": PRICE}, [PRICE, None], batches(lambda a, _: {"price": a})])
def test_an_output_without_a_target_is_not_scaled(y):
    model, plain = (two_heads(lambda a, b: [a, keras.ops.sigmoid(b)]) for _ in range(2))
    adapt(model, X, y)
    adapt(plain, X)
    assert_close(array(model(X)[0]), array(plain(X)[0]) * PRICE.std() + PRICE.mean())
    assert_close(array(model(X)[1]), array(plain(X)[1]))


@pytest.mark.only_on("torch")
def test_a_layer_that_gives_two_outputs_is_scaled_to_both_targets():
    inputs, layer = [keras.Input((2,)), keras.Input((2,))], MonoKANDense(1)
    adapt(keras.Model(inputs, [layer(x) for x in inputs]), [X, X], [PRICE, 2 * PRICE])
    assert_close(layer.read_scaling().offset, [1.5 * PRICE.mean()])


@pytest.mark.only_on("torch")
def test_a_later_target_replaces_the_scale_and_no_target_keeps_it():
    model = single()
    adapt(model, X, 7 * Z[:, 0])
    adapt(model, X, PRICE)
    assert_scaled(model, single(), PRICE)
    adapt(model, X)
    assert_scaled(model, single(), PRICE)


@pytest.mark.only_on("torch")
def test_bounds_are_in_the_targets_units():
    model = single(output_range=(2.7e5, None))
    adapt(model, X, PRICE)
    constrain(model, output_range=(None, 2.8e5))
    predictions = array(scramble(model)(X))
    assert (predictions.min(), predictions.max()) == (2.7e5, 2.8e5)
    assert certify(model, output_range=(2.7e5, 2.8e5))
    assert not certify(model, output_range=(2.71e5, None))


@pytest.mark.only_on("torch")
@pytest.mark.parametrize("limit", [(0, 3e3), (1e3, 3e3)])
@pytest.mark.parametrize("adapt_first", [True, False])
def test_a_slope_limit_leaves_the_last_layer_room_to_reach_its_target(adapt_first, limit):
    model, claim = stack(2, MonoKANDense(4), MonoKANDense(1)), {"slope_range": {0: limit}}
    if not adapt_first:
        constrain(model, **claim)
    adapt(model, X, PRICE)
    model.compile(keras.optimizers.Adam(0.05), "mse")
    model.fit(X, PRICE, epochs=12, batch_size=50, callbacks=[MonotonicClamp(**claim)], verbose=0)
    assert np.sqrt(np.mean((model.predict_on_batch(X)[:, 0] - PRICE) ** 2)) < 0.3 * PRICE.std()
    assert certify(scramble(model), **claim)


@pytest.mark.only_on("torch")
def test_a_layer_that_is_called_for_each_step_is_scaled_too():
    model = keras.Sequential([keras.Input((None, 2)), layers.TimeDistributed(single().layers[0])])
    adapt(model, X.reshape(50, 4, 2), PRICE.reshape(50, 4))
    scaling = model.layers[0].layer.read_scaling()
    assert_close([*scaling.offset, *scaling.edge_gain], [PRICE.mean(), PRICE.std()])


@pytest.mark.only_on("torch")
@pytest.mark.parametrize(("scale", "weight"), [(1e-6, "1e+12"), (1e12, "1e-24")])
def test_an_extreme_target_trains_with_the_loss_weight_that_the_warning_names(scale, weight):
    model, y = single(), scale * Z[:, 1] / Z[:, 1].std()
    with pytest.warns(MonoKANWarning, match=re.escape(f"loss_weights={weight}")):
        adapt(model, X, y)
    model.compile(keras.optimizers.Adam(0.05), "mse", loss_weights=float(weight))
    for _ in range(40):
        model.train_on_batch(X, y)
    assert np.std(model.predict_on_batch(X)[:, 0] - y) < 0.2 * y.std()


@pytest.mark.only_on("torch")
def test_one_far_target_does_not_set_the_scale():
    model = single()
    adapt(model, X, np.r_[1e10, PRICE[1:]])
    scaling = model.layers[-1].read_scaling()
    assert_close([*scaling.offset, *scaling.bias_gain], [PRICE[1:].mean(), PRICE[1:].std()])


@pytest.mark.only_on("torch")
@pytest.mark.parametrize(("dtype", "mean"), [("mixed_bfloat16", 2000), ("float32", 1.7e9)])
def test_a_spread_that_the_dtype_cannot_resolve_is_warned_of(dtype, mean):
    with pytest.warns(MonoKANWarning, match="round most of its differences away"):
        adapt(single(dtype=dtype), X, mean + 4 * Z[:, 0])


@pytest.mark.only_on("torch")
@pytest.mark.parametrize("y", [np.zeros(200), np.full(200, 0.1), 1e-60 * Z[:, 0]])
def test_a_target_that_is_constant_in_float32_only_shifts_the_output(y):
    model, plain = single(), single()
    adapt(model, X, y)
    adapt(plain, X)
    assert_close(array(model(X)), array(plain(X)) + y[0])


@pytest.mark.only_on("torch")
@pytest.mark.parametrize(
    ("build", "y", "message"),
    [
        (lambda: single(1, layers.Dense(1)), PRICE, "does not come straight"),
        (lambda: single(1, layers.ReLU()), PRICE, "does not come straight"),
        (lambda: single(activation="softplus"), PRICE, "has an `activation`"),
        (lambda: single(1, MonoKANDense(1, trainable=False)), PRICE, "is frozen"),
        (lambda: single(bias_constraint="non_neg"), PRICE, "has a `bias_constraint`"),
        (lambda: single(dtype="mixed_float16"), PRICE, "computes in float16"),
        (single, PRICE * 1e34, "computes in float32"),
        (single, PRICE[1:], "same number of rows"),
        (single, BOTH, r"`y` has rows of shape \(2,\)"),
        (single, PRICE.astype(str), "`y` must be an array of numbers"),
        (single, PRICE * np.nan, "`y` has a column that is all NaN"),
        (single, PRICE * np.inf, "`y` holds an infinity"),
        (single, [], "`y` is empty"),
        (lambda: two_heads(lambda a, b: [a, b]), BOTH, "`y` must be a list of 2"),
        (lambda: two_heads(lambda a, b: {"a": a, "b": b}), [PRICE, PRICE], "`y` must be a dict"),
        (
            lambda: two_heads(lambda a, b: {"a": a, "b": b}),
            {"a": PRICE, "c": PRICE},
            "'c'.*'a', 'b'",
        ),
        (lambda: two_heads(lambda a, b: [a, b]), {"cost": PRICE}, "'cost'.*'price', 'age'"),
        (lambda: two_heads(lambda a, b: [a, b]), {"age": PRICE[1:]}, "same number of rows"),
        (single, {"price": PRICE}, "'price'.*by position"),
        (lambda: two_heads(lambda a, b: [a, 2 * b]), [PRICE, PRICE], r"`y\[1\]`, because"),
    ],
)
def test_a_refusal_names_its_reason_and_changes_nothing(build, y, message):
    model = build()
    before = model.get_weights()
    with pytest.raises(ValueError, match=message):
        adapt(model, X, y)
    np.testing.assert_equal(model.get_weights(), before)
