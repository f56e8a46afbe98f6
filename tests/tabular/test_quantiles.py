"""Several quantiles from one model."""

import copy

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from keras_monokan import MonoKANRegressor
from keras_monokan.tabular.model.layers import Link
from tests.helpers import array, assert_close, normal, scramble, widening

on_one = pytest.mark.only_on("jax")
QUICK = {"loss": "quantile", "hidden_units": 2, "num_knots": 4, "n_members": 2, "max_epochs": 5}


@given(st.lists(st.floats(-(2.0**60), 2.0**60, width=32), min_size=3, max_size=3), st.booleans())
def test_the_link_is_a_running_extreme(scores, from_top):
    link, x = Link(quantiles=(0.2, 0.5, 0.7), from_top=from_top), np.float32([scores])
    expected = np.minimum.accumulate(x[0, ::-1])[::-1] if from_top else np.maximum.accumulate(x[0])
    np.testing.assert_array_equal(link.in_float64(x)[0], expected)
    np.testing.assert_allclose(array(link(x))[0], expected, rtol=0, atol=1e-37)


def test_each_quantile_covers_its_share_of_new_rows(banded):
    table, y = widening(2000, seed=1)
    below = y.to_numpy()[:, None] <= banded.predict(table)
    levels = np.array([0.1, 0.5, 0.9])
    error = np.sqrt(levels * (1 - levels) * 2 / 2000)  # of the training rows, and of these
    misfit = 0.01  # so small a model misses the levels on its training rows too
    assert (abs(below.mean(axis=0) - levels) < 3 * error + misfit).all()
    assert 0.3 < banded.score(table, y) < 1
    assert banded.certify().holds


def test_quantiles_never_cross_under_hostile_weights(banded):
    model, x = copy.deepcopy(banded), normal(500, 2) * 10.0 ** (np.arange(500) % 5)[:, None]
    for seed in range(3):
        scramble(model.model_, seed, (-2, 2))
        view = model.table_model()
        assert (np.diff(view.scores(x)) < 0).any()
        assert (np.diff(view.outputs(x)) >= 0).all()
        assert (np.diff(model.model_.predict_on_batch(x)) >= 0).all()
    assert model.certify().holds


@pytest.mark.only_on("torch")
@pytest.mark.parametrize(
    "claim",
    [
        {"convexity": {"size": "concave"}, "output_range": (None, 20)},
        {"convexity": {"other": "convex"}, "slope_range": {"size": (0.1, 5)}},
    ],
)
def test_each_quantile_keeps_the_other_shapes_and_is_saved(claim, tmp_path):
    table, y = widening(300)
    model = MonoKANRegressor(**claim, quantile=np.array([0.2, 0.8]), random_state=0, **QUICK)
    loaded = MonoKANRegressor.load(model.fit(table, y).save(tmp_path / "m"))
    assert loaded.certify().holds
    assert_close(loaded.predict(table), model.predict(table))


@on_one
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quantile": [0.9, 0.1]}, "must rise"),
        ({"quantile": []}, "between 0 and 1"),
        ({"quantile": [0.5, 1]}, "between 0 and 1"),
        ({"quantile": [0.1, 0.9], "loss": "poisson"}, 'needs loss="quantile"'),
        ({"quantile": [0.1, 0.9], "convexity": ["concave", "convex"]}, "not both"),
    ],
)
def test_bad_levels_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        MonoKANRegressor(**{**QUICK, **options}).fit(*widening(50))
