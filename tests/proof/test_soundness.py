"""No certified claim may be contradicted by the running model."""

from fractions import Fraction

import keras
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from keras_monokan import MonoKANDense, certify, constrain
from keras_monokan.proof import intervals
from keras_monokan.spline.ranges import slope_range
from tests.helpers import BACKEND, exact_slope_range, normal, scramble, stack, sweeps
from tests.proof.graphs import WIDTH, random_graph

SEEDS = st.integers(0, 2**31)
EXAMPLES = 150 if BACKEND == "torch" else 15  # the proof is NumPy on all of them
GRID = np.concatenate([[-300, -30], np.linspace(-4, 4, 33), [30, 300]])


def assert_true_of(model, certificate, seed):
    """Check all that a certificate states, claimed or not, by finite differences."""
    for column, (low, high) in certificate.slope_bounds.items():
        y = sweeps(model, 2 * normal(6, WIDTH, seed=seed), column, GRID)
        size = np.maximum(abs(y[:, 1:]), abs(y[:, :-1])) + abs(y[:, 2:-2]).max() + 1
        slopes, slack = np.diff(y, axis=1) / np.diff(GRID)[:, None], 1e-4 * size
        assert (low - slack <= slopes).all()
        assert (slopes <= high + slack).all()
        bend = {"convex": [1], "concave": [-1], "linear": [1, -1]}.get(
            certificate.curvatures[column], []
        )
        for sign in bend:
            assert (sign * np.diff(slopes, axis=1) >= -slack[:, 1:] - slack[:, :-1]).all()
        assert certificate.output_bounds[0] - 1e-5 <= y.min()
        assert y.max() <= certificate.output_bounds[1] + 1e-5


@settings(max_examples=EXAMPLES)
@given(SEEDS)
def test_nothing_proved_of_a_random_graph_is_contradicted(seed):
    model = scramble(random_graph(seed), seed, (-1, 0.3))
    assert_true_of(model, certify(model, "none"), seed)


@settings(max_examples=EXAMPLES)
@given(SEEDS, st.lists(st.sampled_from([1, -1, 0]), min_size=WIDTH, max_size=WIDTH), st.booleans())
def test_every_clamped_graph_is_certified_and_true(seed, directions, clampable):
    model = scramble(random_graph(seed, clampable), seed, (-1, 0.3))
    try:
        constrain(model, directions)
    except ValueError:
        if clampable:
            raise
        return
    scramble(model, seed + 1, (-1, 0.3))
    for weight in model.trainable_weights:  # as an optimizer does, but `MonoKANDense` needs none
        if weight.constraint is not None and len(weight.shape) < 3:
            weight.assign(weight.constraint(weight))
    certificate = certify(model, directions)
    assert certificate.holds
    assert_true_of(model, certificate, seed)


CLAIMS = [
    {"convexity": {0: "convex", 1: "convex"}, "monotonicity": {0: -1}, "output_range": (0, None)},
    {"convexity": {0: "concave"}, "monotonicity": {0: 1, 2: -1}, "output_range": (None, 3)},
    {"convexity": {0: "convex", 1: "concave"}},
    {"slope_range": {0: (0, 0.2), 1: (-0.01, None)}, "monotonicity": {2: 1}},
    {"slope_range": {0: (0.5, 2), 1: (-3, -1)}},
    {"slope_range": {0: (-1, 1)}, "convexity": {0: "convex"}},
    {"output_range": (-1, 2), "monotonicity": "increasing"},
]


@pytest.mark.parametrize("claim", CLAIMS, ids=str)
def test_more_shapes_hold_whatever_the_weights(claim):
    model = stack(
        WIDTH,
        MonoKANDense(3, num_knots=3),
        MonoKANDense(3, num_knots=3),
        keras.layers.Rescaling(2.0, 1.0),
    )
    constrain(model, **claim)

    @settings(max_examples=15)
    @given(SEEDS, st.integers(-6, 6))
    def check(seed, power):
        certificate = certify(scramble(model, seed, (power - 1, power)), **claim)
        assert certificate.holds
        if power < 2:  # beyond that, float32 cancellation in the hidden layer drowns a difference
            assert_true_of(model, certificate, seed)

    check()


@pytest.mark.only_on("torch")
@settings(max_examples=50)
@given(SEEDS)
def test_slope_ranges_of_free_edges_are_exact(seed):
    edges = scramble(stack(1, MonoKANDense(1, "none")), seed).layers[0].edges()
    exact = exact_slope_range(edges.knots[0], edges.values[0, :, 0], edges.slopes[0, :, 0])
    np.testing.assert_allclose(np.ravel(slope_range(edges)), np.array(exact, float), atol=1e-11)


@pytest.mark.only_on("torch")
@settings(max_examples=300)
@given(st.lists(st.floats(-1e150, 1e150), min_size=8, max_size=8))
def test_interval_products_enclose_the_exact_result(numbers):
    row, column = np.array(numbers[:4])[None], np.array(numbers[4:])[:, None]
    with np.errstate(all="ignore"):
        found = intervals.matmul(intervals.Interval.point(row), intervals.Interval.point(column))
    exact = sum(Fraction(a) * Fraction(b) for a, b in zip(numbers[:4], numbers[4:], strict=True))
    assert Fraction(found.low.item()) <= exact <= Fraction(found.high.item())
