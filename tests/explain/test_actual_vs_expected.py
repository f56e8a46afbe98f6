"""Actual against expected: its means against pandas, and its intervals in simulation."""

import keras
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from keras_monokan import MonoKANDense
from keras_monokan.explain import actual_vs_expected
from keras_monokan.explain.confidence_intervals import compare_groups
from keras_monokan.explain.outcomes import Outcomes
from tests.helpers import assert_close, coded_loans, loans, normal, policies, stack, widening

pytestmark = pytest.mark.only_on("jax")
FIGURES = ["rows", "actual", "expected", "low", "high"]


def test_means_are_weighted_rates_and_only_the_weights_ratios_matter(priced):
    x, y = policies(400, seed=1)
    weights = np.arange(400) % 3
    table = actual_vs_expected(priced, x, y, sample_weight=weights)
    assert list(table) == ["column", "value", *FIGURES]
    assert table.groupby("column").rows.sum().to_dict() == {"age": 266, "zone": 266}
    for row in table.itertuples():
        is_bin = isinstance(row.value, pd.Interval)
        inside = x.age.between(row.value.left, row.value.right) if is_bin else x.zone == row.value
        chosen = weights * inside
        assert_close(row.actual, chosen @ y / (chosen @ x.years))
        assert_close(row.expected, chosen @ priced.predict(x) / (chosen @ x.years))
        assert row.low < row.actual < row.high
    scaled = actual_vs_expected(priced, x, y, sample_weight=weights * 1e-7)
    assert_close(scaled[FIGURES], table[FIGURES])


def test_blanks_and_special_values_have_their_own_rows(regressor, coded):
    x, y = loans()
    table = actual_vs_expected(regressor, x, y)
    blank = table[(table.column == "debt") & table.value.isna()]
    assert_close(blank[["rows", "actual"]], [[x.debt.isna().sum(), y[x.debt.isna()].mean()]])
    assert table[table.column == "opened"].value.iloc[0].left == x.opened.min()
    x, y = coded_loans()
    months = actual_vs_expected(coded, x, y).query("column == 'months'")
    for code in (-9, 999):
        assert_close(months[months.value == code].actual, [y[x.months == code].mean()])


def test_a_quantile_is_judged_by_the_share_below_it(banded):
    x, y = widening(300, seed=1)
    size = actual_vs_expected(banded, x, y, output=2).query("column == 'size'")
    assert_close(size.expected, [0.9] * 10)
    assert_close(size.actual @ size.rows, np.sum(y <= banded.predict(x)[:, 2]))


def test_a_keras_model_needs_outputs_that_are_means():
    x = normal(60, 1)
    model = stack(1, MonoKANDense(1, activation="sigmoid"))
    table = actual_vs_expected(model, x, np.zeros(60))
    assert (table.low == 0).all()
    assert list(table.high) == pytest.approx([1 - 0.05 ** (1 / 6)] * 10, abs=0.01)
    with pytest.raises(ValueError, match="logit"):
        actual_vs_expected(stack(1, keras.layers.Rescaling(9.0)), x, x[:, 0] > 0)
    with pytest.raises(ValueError, match="One-hot"):
        actual_vs_expected(stack(1, MonoKANDense(3)), x, np.arange(60) % 3, output=0)
    with pytest.raises(ValueError, match=r"`y`.*row 0"):
        actual_vs_expected(model, x, np.full(60, np.nan))


def compare(y, expected, power, groups, weights=None):
    ones = np.ones(len(y))
    weights = ones if weights is None else weights
    return compare_groups(Outcomes(y.astype(float), expected, weights, ones, power, ""), groups)


def test_few_events_get_the_mid_p_interval():
    groups, y = np.arange(2000) // 1000, np.arange(2000) < 5
    five, none = compare(y, np.full(2000, 0.3), 1, groups)[["low", "high"]].to_numpy() * 1000
    assert_close(stats.poisson.cdf(4, five) + stats.poisson.pmf(5, five) / 2, [0.975, 0.025])
    assert_close(none, [0, -np.log(0.05)])


GROUPS = np.repeat(np.arange(60), [10, 40, 150] * 20)
RISK, CASES = np.exp(normal(len(GROUPS)).astype(float) / 2), np.arange(len(GROUPS)) % 7 + 1
CHANCE = RISK**3 / (RISK**3 + 6)
SIMULATIONS = {
    "poisson": (1, RISK / 4, None, lambda r: r.poisson(RISK / 4)),
    "overdispersed": (1, RISK, None, lambda r: r.poisson(r.gamma(0.5, 2 * RISK))),
    "weighted counts": (1, RISK, CASES, lambda r: r.poisson(RISK)),
    "weighted rates": (1, RISK, CASES, lambda r: r.poisson(RISK * CASES) / CASES),
    "gamma": (2, RISK, None, lambda r: r.gamma(0.5, 2 * RISK)),
    "mean amounts": (2, RISK, CASES, lambda r: r.gamma(CASES, RISK / CASES)),
    "tweedie": (1.5, RISK, None, lambda r: r.gamma(r.poisson(RISK**0.5 / 4), 4 * RISK**0.5)),
    "logistic": (None, CHANCE, None, lambda r: r.binomial(1, CHANCE)),
    "shares": (None, CHANCE, CASES, lambda r: r.binomial(CASES, CHANCE) / CASES),
    "normal": (0, RISK, None, lambda r: r.normal(RISK)),
}


@pytest.mark.parametrize("name", SIMULATIONS)
def test_intervals_cover_the_truth_though_the_model_is_wrong(name):
    power, truth, weights, draw = SIMULATIONS[name]
    generator, wrong = np.random.default_rng(0), truth * np.where(GROUPS % 2, 1, 0.5)
    means = compare(truth, truth, power, GROUPS, weights).actual
    tables = [compare(draw(generator), wrong, power, GROUPS, weights) for _ in range(20)]
    assert 0.92 < np.mean([means.between(table.low, table.high) for table in tables]) < 0.98
