"""A category keeps as much of its effect as the differences between its levels support."""

import numpy as np
import pandas as pd
import pytest

from keras_monokan import MonoKANRegressor
from keras_monokan.tabular.training import fit as fitting
from keras_monokan.tabular.training.compact_network import network_scores
from keras_monokan.tabular.training.encoded_rows import EncodedRows
from keras_monokan.tabular.training.shrinkage import Residuals
from tests.helpers import assert_close, normal

pytestmark = pytest.mark.only_on("torch")
QUICK = {"num_knots": 4, "max_epochs": 15, "smoothness": 0.01, "random_state": 0}


def categories(rows, **levels):
    generator = np.random.default_rng(0)
    codes = {name: generator.integers(count, size=rows) for name, count in levels.items()}
    return pd.DataFrame(codes).astype("category"), codes


def by_level(model, x, column):
    levels = x[column].cat.categories
    return model.predict(x.iloc[[0] * len(levels)].assign(**{column: levels.astype("category")}))


@pytest.mark.parametrize(
    "settings", [{}, {"hidden_units": ()}, {"hidden_units": (), "early_stopping": False}]
)
def test_noise_gets_no_effect_and_a_real_category_keeps_its_own(settings):
    x, codes = categories(3000, real=4, noise=30, large=300)
    y = 0.5 * codes["real"] + normal(3000)
    model = MonoKANRegressor(**QUICK, **settings).fit(x, y)
    assert np.ptp(by_level(model, x, "noise")) < 1e-5
    assert np.ptp(by_level(model, x, "large")) < 1e-5
    assert_close(np.diff(by_level(model, x, "real")), [0.5] * 3, 0.12)


def test_a_category_that_matters_only_through_an_interaction_is_kept():
    x, codes = categories(1500, kind=4)
    x["size"], sign = normal(1500), np.array([1, -1, 1, -1])
    y = sign[codes["kind"]] * x["size"] + 0.3 * normal(1500, seed=1)
    model = MonoKANRegressor(**QUICK | {"max_epochs": 25}).fit(x, y)
    assert_close(by_level(model, x.assign(size=1.0), "kind"), sign, 0.3)


def credibility(true_effects, sizes):
    level = np.repeat(np.arange(len(sizes)), sizes)
    y = np.asarray(true_effects)[level] + normal(len(level))
    return Residuals(y[:, None], np.ones((len(y), 1))).credibility(level, len(sizes))


def test_credibility_is_that_of_the_true_variance():
    sizes, effects = np.tile([2, 10, 50], 700), 0.5 * normal(2100, seed=1)
    assert_close(credibility(effects, sizes), sizes / (sizes + 1 / 0.25), 0.035)


def test_one_rare_level_that_stands_out_keeps_its_effect():
    shares = credibility([2.0] + [0.0] * 40, [12] + [2000] * 40)
    assert shares[0] > 0.6
    assert not shares[1:].any()


def test_one_row_per_level_shows_nothing_about_the_levels():
    assert credibility(normal(200), [1] * 200) is None


@pytest.mark.parametrize("levels", [{"a": 3, "b": 2}, {"a": 3, "b": 120}])
def test_the_shrunken_network_gives_the_scores_that_were_validated(levels, monkeypatch):
    x, codes = categories(900, **levels)
    x["b"] = x["b"].where(codes["a"] > 0, 0)  # a common level, which is one-hot in both tables
    seen = {}

    def choose(blend, columns, rows, *_):
        factors = {k: np.linspace(0.2, 0.9, len(c.shares) + 1) for k, c in enumerate(columns)}
        seen.update(scores=blend.scores(EncodedRows(rows.matrix, {}, factors)), rows=rows)
        return factors

    def compact(network, parts, *_):
        seen.update(merged=network_scores(network, parts, seen["rows"].matrix))
        return network

    monkeypatch.setattr(fitting, "choose_level_factors", choose)
    monkeypatch.setattr(fitting, "compact_network", compact)
    y = codes["a"] + np.sin(x["b"].astype(int)) + 0.3 * normal(900)
    MonoKANRegressor(**QUICK | {"max_epochs": 3}, hidden_units=3, early_stopping=False).fit(x, y)
    assert seen["scores"].std() > 0.05
    assert_close(seen["merged"], seen["scores"], 1e-5)
