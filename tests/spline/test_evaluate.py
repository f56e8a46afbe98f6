"""The layer's values and gradients, against SciPy and finite differences."""

import keras
import numpy as np
import pytest
from keras import ops
from scipy.interpolate import CubicHermiteSpline
from scipy.special import expit

from keras_monokan import MonoKANDense
from keras_monokan.spline import chunks
from tests.helpers import array, assert_close, normal, scramble


def uneven_layer(**options):
    layer = MonoKANDense(3, [1, -1, 0], **{"num_knots": 6, **options})
    layer.adapt(np.exp(normal(200, 3)))
    return scramble(layer)


def by_scipy(edges, x, order):
    """Each edge's value or derivative, (rows, inputs, units)."""
    parts = []
    for i, column in enumerate(x.T.astype(float)):
        spline = CubicHermiteSpline(edges.knots[i], edges.values[i], edges.slopes[i])
        inside = column.clip(edges.knots[i, 0], edges.knots[i, -1])
        base = expit((column - edges.base_center[i]) / edges.base_scale[i])[:, None]
        if order == 0:
            tails = spline(inside, 1) * (column - inside)[:, None]
            parts.append(spline(inside) + tails + base * edges.base_weight[i])
        else:
            steepness = base * (1 - base) / edges.base_scale[i]
            parts.append(spline(inside, 1) + steepness * edges.base_weight[i])
    return np.stack(parts, axis=1)


def probe_points(edges):
    return np.concatenate(
        [edges.knots.T, np.exp(normal(40, 3, seed=1)), 50 * normal(10, 3)]
    ).astype("float32")


@pytest.mark.parametrize("training", [False, True])
@pytest.mark.parametrize(
    "options",
    [{}, {"projection": "paper"}, {"num_knots": 2}, {"degree": 2}, {"degree": 2, "convexity": 1}],
)
def test_values_and_gradients_match_scipy_on_and_beyond_the_knots(options, training):
    layer = uneven_layer(**options)
    edges, weights = layer.edges(), np.array([1.0, -2.0, 0.5], "float32")
    x = probe_points(edges)
    assert_close(array(layer(x, training=training)), by_scipy(edges, x, 0).sum(1) + edges.bias)
    slopes = ops.grad(lambda z: layer(z, training=training) * ops.array(weights))(ops.array(x))
    assert_close(array(slopes), by_scipy(edges, x, 1) @ weights, 1e-4)


def test_edges_evaluate_as_scipy_does():
    edges = uneven_layer().edges()
    x = probe_points(edges)
    assert_close(edges(x), by_scipy(edges, x, 0), 1e-10)


def test_tails_are_straight():
    layer = uneven_layer(base_activation=None)
    for side, end in ((-1, 0), (1, -1)):
        y = array(layer(side * np.array([[100.0], [200.0], [300.0]], "float32") * np.ones(3)))
        assert_close(np.diff(y, axis=0), [100 * side * layer.edges().slopes[:, end].sum(0)] * 2)


def test_weight_gradients_match_finite_differences():
    layer = MonoKANDense(2, "none", num_knots=3)
    layer.adapt(normal(50, 2))
    model = scramble(keras.Sequential([keras.Input((2,)), layer]))
    x, start = 2 * normal(16, 2), array(layer.kernel)

    def loss(kernel):
        layer.kernel.assign(kernel)
        return np.mean((layer.edges()(x).sum(1) + layer.edges().bias) ** 2)

    steps = 1e-2 * np.eye(start.size).reshape(-1, *start.shape)
    expected = np.array([loss(start + step) - loss(start - step) for step in steps]) / 2e-2
    layer.kernel.assign(start)
    model.compile(keras.optimizers.SGD(1.0), "mse")
    model.train_on_batch(x, np.zeros((16, 2), "float32"))
    assert_close((start - array(layer.kernel)).ravel(), expected, 1e-3)


def test_float32_rounding_stays_within_the_documented_size():
    """`docs/guarantee.md` quotes this measurement."""
    layer = MonoKANDense(16, num_knots=8)
    layer.adapt(np.exp(normal(500, 32)))
    edges, x = scramble(layer).edges(), np.exp(normal(2000, 32, seed=1))
    terms = edges(x)
    error = abs(array(layer(x)) - terms.sum(1) - edges.bias) / np.ptp(terms, axis=0).sum(0)
    print("worst error", error.max())
    assert error.max() < 1e-6


@pytest.mark.only_on("jax")
@pytest.mark.parametrize(("policy", "tolerance"), [("float32", 1e-4), ("mixed_bfloat16", 0.1)])
def test_a_batch_in_chunks_has_the_values_and_gradients_of_a_whole_one(
    policy, tolerance, monkeypatch
):
    import jax

    monkeypatch.setattr(chunks, "CHUNK_VALUES", 1)
    layer, x = MonoKANDense(2, dtype=policy), normal(301, 3)
    layer.adapt(x)
    assert chunks.count_chunks(len(x), 48) == 3
    fixed = [weight.value for weight in scramble(layer).non_trainable_weights]

    def total(weights, x, training):
        return (layer.stateless_call(weights, fixed, x, training=training)[0] ** 2).sum(dtype=float)

    both = jax.jit(jax.value_and_grad(total, (0, 1)), static_argnums=2)
    weights = [weight.value for weight in layer.trainable_weights]
    in_chunks, whole = (jax.tree.leaves(both(weights, x, mode)) for mode in (True, False))
    for actual, expected in zip(in_chunks, whole, strict=True):
        np.testing.assert_allclose(actual, expected, atol=tolerance * abs(expected).max())
    moved = jax.jit(lambda x: jax.jvp(lambda z: total(weights, z, True), (x,), (x,))[1])(x)
    terms = whole[-1] * x
    assert abs(moved - terms.sum()) < tolerance * abs(terms).mean() * len(x) ** 0.5
