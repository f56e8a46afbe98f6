"""The projections, against exact arithmetic and a plain loop."""

import json
from fractions import Fraction

import keras
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from keras_monokan import MonoKANDense, MonotoneProjection
from tests.helpers import array, exact_slope_range, normal, scramble

SEEDS = st.integers(0, 2**31)
POWERS = st.lists(st.integers(-6, 6), min_size=2, max_size=2).map(sorted)


def hostile(seed, powers, **arguments):
    layer = MonoKANDense(2, num_knots=5, **arguments)
    layer.adapt(np.exp(3 * normal(30, 3, seed=seed)) * 10.0 ** (seed % 9 - 4))
    return scramble(layer, seed, powers)


def each_edge(edges):
    for i, j in np.ndindex(edges.base_weight.shape):
        yield i, j, (edges.knots[i], edges.values[i, :, j], edges.slopes[i, :, j])


@pytest.mark.parametrize("projection", ["clamp", "paper"])
@settings(max_examples=60)
@given(SEEDS, POWERS)
def test_no_constrained_edge_fails_an_exact_test(projection, seed, powers):
    layer = hostile(seed, powers, monotonicity=[1, -1, 0], projection=projection)
    for _ in range(2):  # as written, and then after the float32 projection
        edges = layer.edges()
        for i, j, spline in each_edge(edges):
            low, high = exact_slope_range(*spline)
            assert i != 0 or (low >= 0 and edges.base_weight[i, j] >= 0)
            assert i != 1 or (high <= 0 and edges.base_weight[i, j] <= 0)
        layer.kernel.assign(layer.kernel.constraint(layer.kernel))


@settings(max_examples=60)
@given(SEEDS, POWERS)
def test_bent_and_limited_edges_pass_an_exact_test(seed, powers):
    limits = [(0.0, 0.3), (-2.0, 5.0), (-1e-3, None)]
    layer = hostile(seed, powers, monotonicity="none", convexity=[-1, 1, 0], slope_range=limits)
    edges = layer.edges()
    for i, j, (_, _, slopes) in each_edge(edges):
        controls = [
            Fraction(c)
            for pair in zip(slopes, edges.mid_slopes[i, :, j], strict=False)
            for c in pair
        ]
        controls.append(Fraction(slopes[-1]))
        assert min(controls) >= limits[i][0]
        assert i == 2 or max(controls) <= limits[i][1]
        assert i == 2 or controls == sorted(controls, reverse=i == 0)
        assert edges.base_weight[i, j] >= 0 if i == 2 else edges.base_weight[i, j] == 0


@pytest.mark.parametrize(
    "arguments", [{}, {"projection": "paper"}, {"slope_range": {0: (0, 1)}, "convexity": {1: 1}}]
)
@settings(max_examples=15)
@given(SEEDS, POWERS)
def test_projection_is_idempotent_serialisable_and_spares_free_edges(arguments, seed, powers):
    layer = hostile(seed, powers, monotonicity=[1, -1, 0], **arguments)
    constraint = layer.kernel.constraint
    assert isinstance(constraint, MonotoneProjection)
    copy = keras.constraints.deserialize(
        json.loads(json.dumps(keras.constraints.serialize(constraint)))
    )
    once = constraint(layer.kernel)
    np.testing.assert_array_equal(array(copy(once)), array(once))
    np.testing.assert_array_equal(array(once)[:, 2], array(layer.kernel)[:, 2])


def apply_cons(x, y, m):
    y, m = list(y), [max(slope, 0) for slope in m]
    for k in range(len(x) - 1):
        y[k + 1] = max(y[k + 1], y[k])
        rim, radius = 3 * (y[k + 1] - y[k]) / (x[k + 1] - x[k]), np.hypot(m[k], m[k + 1])
        if radius > rim:
            m[k], m[k + 1] = m[k] * rim / radius, m[k + 1] * rim / radius
    return m, y


@settings(max_examples=20)
@given(SEEDS)
def test_the_papers_option_matches_a_plain_loop(seed):
    knots = np.sort(normal(2, 5, seed=seed)).astype(float)
    kernel = normal(12, 2, 3, seed=seed + 1)
    projected = array(MonotoneProjection([1, -1], method="paper", knots=knots)(kernel))
    for i, j in np.ndindex(2, 3):
        sign, edge = (1, -1)[i], kernel[:, i, j].astype(float)
        slopes, values = apply_cons(knots[i], sign * edge[5:10], sign * edge[:5])
        expected = [*slopes, *values, max(sign * edge[10], 0)]
        np.testing.assert_allclose(sign * projected[:11, i, j], expected, rtol=1e-4, atol=1e-6)
        assert projected[11, i, j] == max(edge[11], -1)  # w_spline - 1
