"""The table of effects, against the predictions that it claims to reproduce."""

import numpy as np
import pandas as pd
import pytest

from keras_monokan import MonoKANClassifier, MonoKANDense, MonoKANRegressor
from keras_monokan.explain import effect_table
from tests.helpers import assert_close, coded_loans, loans, normal, policies, stack

pytestmark = pytest.mark.only_on("jax")
ADDITIVE = {"hidden_units": (), "num_knots": 4, "n_members": 2, "max_epochs": 10, "random_state": 0}


def draw(table):
    """Rows made of the table's own values, and their effects."""
    picks = {
        n: part.sample(60, replace=True, random_state=0) for n, part in table.groupby("column")
    }
    rows = pd.DataFrame({name: part.value.tolist() for name, part in picks.items()})
    return rows, np.array([part.effect for part in picks.values()])


def test_a_tariff_is_the_base_times_the_relativities_times_the_exposure():
    x, y = policies()
    model = MonoKANRegressor(loss="poisson", exposure="years", **ADDITIVE).fit(x, y)
    table = effect_table(model, x)
    rows, effects = draw(table)
    expected = model.predict(rows.assign(years=2.5))
    assert_close(table.attrs["base"] * effects.prod(axis=0) * 2.5, expected)
    assert table.attrs["exact"]
    assert effect_table(model, x[x.age > 50]).attrs["base"] == table.attrs["base"]
    zones = table[table.column == "zone"].set_index("value")
    assert zones.rows.to_dict() == x.zone.value_counts().to_dict()
    assert zones.effect[x.zone.mode()[0]] == pytest.approx(1)


def test_log_odds_add_up_with_dates_orders_and_blanks():
    x, y = loans()
    model = MonoKANClassifier(**ADDITIVE).fit(x, y > np.median(y))
    table = effect_table(model, x)
    rows, effects = draw(table)
    assert_close(table.attrs["base"] + effects.sum(axis=0), model.decision_function(rows), 1e-4)
    assert (table.groupby("column").rows.sum() == len(x)).all()
    assert table[table.value.isna()].rows.tolist() == [x.debt.isna().sum()]


def test_special_values_and_rare_levels_have_their_own_rows(coded):
    table = effect_table(coded, coded_loans()[0])
    rows, effects = draw(table)
    assert_close(table.attrs["base"] + effects.sum(axis=0), coded.predict(rows), 1e-4)
    assert table[table.column == "months"].value.tolist()[-2:] == [-9, 999]
    assert (table.column == "town").sum() == 150


def test_any_other_model_gives_its_average_effect_and_says_so():
    model, x = stack(2, MonoKANDense(3), MonoKANDense(1)), normal(21, 2)
    table = effect_table(model, x)
    value, effect = table.loc[0, ["value", "effect"]]
    low, middle = (model.predict_on_batch(x * [0, 1] + [v, 0]) for v in (value, np.median(x[:, 0])))
    assert effect == pytest.approx((low - middle).mean(), 1e-4)
    assert not table.attrs["exact"]
    assert "average" in str(table)
