"""No certified claim may be contradicted by the running model. The probe is off.

`MONOKAN_GRAPHS=5000 pytest -s -k random_graph` makes a long run.
"""

import os
from fractions import Fraction

import keras
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from keras_monokan import MonoKANDense, certify, constrain
from keras_monokan.proof import intervals
from keras_monokan.spline.ranges import slope_range
from tests.helpers import BACKEND, assert_moves, exact_slope_range, scramble, stack
from tests.proof.cases import WIDTH
from tests.proof.checks import assert_true_at_length, assert_true_of, proved
from tests.proof.graphs import clampable_graph, random_graph, sequence_graph

pytestmark = pytest.mark.usefixtures("no_probe")
SEEDS = st.integers(0, 2**31)
EXAMPLES = {"torch": 100, "tensorflow": 10, "jax": 5}[BACKEND]  # the proof is NumPy on all of them


@pytest.mark.filterwarnings("ignore:.*(mask|structure)")
def test_nothing_proved_of_a_random_graph_is_contradicted():
    count, directions = int(os.environ.get("MONOKAN_GRAPHS", EXAMPLES)), 0
    for seed in range(count):
        model = scramble((random_graph if seed % 5 else sequence_graph)(seed), seed, (-1, 0.3))
        try:
            if seed % 5:
                assert_true_of(model, facts := proved(model)[1], seed)
            else:
                facts = assert_true_at_length(model, 1 + seed % 4, seed)
        except AssertionError as error:
            raise AssertionError(f"The graph of seed {seed} contradicts its proof.") from error
        directions += bool(facts.slope.sign.any())
    print(f"{directions} of {count} graphs have a proved direction")
    assert directions > count / 3  # or else refusing everything would pass


@pytest.mark.filterwarnings("ignore:.*(mask|structure)")
@settings(max_examples=EXAMPLES)
@given(SEEDS, st.lists(st.sampled_from([1, -1, 0]), min_size=WIDTH, max_size=WIDTH), st.booleans())
def test_every_clamped_graph_is_certified_and_true(seed, signs, clampable):
    model = scramble((clampable_graph if clampable else random_graph)(seed), seed, (-1, 0.3))
    directions = dict(enumerate(signs))
    try:
        constrain(model, directions)
    except ValueError as error:
        if clampable or not str(error).startswith(("No clamp can help", "The selection contra")):
            raise
        return
    scramble(model, seed + 1, (-1, 0.3))
    assert certify(model, directions).holds
    assert_true_of(model, proved(model)[1], seed)


@pytest.mark.only_on("torch")
def test_the_checks_refuse_nan_and_an_output_that_never_moves(monkeypatch):
    model = stack(WIDTH, keras.layers.Identity())
    facts = proved(model)[1]
    monkeypatch.setattr(keras.layers.Identity, "call", lambda self, x: x * np.nan)
    with pytest.raises(AssertionError, match="not finite"):
        assert_true_of(model, facts)
    with pytest.raises(AssertionError, match="Nothing moves"):
        assert_moves(np.ones((2, 5, 1)), 1)


@pytest.mark.only_on("torch")
def test_a_logarithm_in_one_output_excuses_no_nan_in_another(monkeypatch):
    x = keras.Input((WIDTH,))
    model = keras.Model(x, [keras.ops.log(x), keras.layers.Identity()(x)])
    facts = proved(model)[1]
    assert_true_of(model, facts)
    monkeypatch.setattr(keras.layers.Identity, "call", lambda self, x: x * np.nan)
    with pytest.raises(AssertionError, match="not finite"):
        assert_true_of(model, facts)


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
@pytest.mark.only_on("torch")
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
            assert_true_of(model, proved(model)[1], seed)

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
        product = intervals.matmul(intervals.Interval.point(row), intervals.Interval.point(column))
    exact = sum(Fraction(a) * Fraction(b) for a, b in zip(numbers[:4], numbers[4:], strict=True))
    assert Fraction(product.low.item()) <= exact <= Fraction(product.high.item())


@pytest.mark.only_on("torch")
@given(SEEDS)
def test_large_interval_products_are_sound_and_tight(seed):
    generator = np.random.default_rng(seed)
    rows = np.sort(generator.lognormal(size=(2, 6)) * generator.integers(-1, 2, 6), axis=0)
    weights = np.sort(generator.normal(size=(2, 6)), axis=0)
    many = intervals.Interval(*np.tile(rows[:, None], (1, 400, 1)))
    product = intervals.matmul(many, intervals.Interval(*np.tile(weights[:, :, None], 400)))
    corners = [
        [Fraction(a) * Fraction(b) for a in row for b in weight]
        for row, weight in zip(rows.T, weights.T, strict=True)
    ]
    low, high = sum(map(min, corners)), sum(map(max, corners))
    assert low - 1e-12 <= Fraction(product.low[0, 0]) <= low
    assert high <= Fraction(product.high[0, 0]) <= high + 1e-12
