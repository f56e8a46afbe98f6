"""An exposure column, and the losses that take one."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import TweedieRegressor

from keras_monokan import MonoKANRegressor, MonoKANWarning
from keras_monokan.explain import prune, refine
from tests.helpers import assert_close, policies

on_one = pytest.mark.only_on("jax")
QUICK = {"hidden_units": (), "num_knots": 3, "n_members": 2, "random_state": 0}


def test_the_prediction_is_proportional_and_adds_up(priced):
    table, y = policies()
    predicted = priced.predict(table)
    np.testing.assert_array_equal(
        priced.predict(table.assign(years=2 * table.years)), 2 * predicted
    )
    assert not priced.predict(table.assign(years=0)).any()
    assert predicted.sum() == pytest.approx(y.sum(), 1e-5)
    assert_close(
        priced.model_.predict_on_batch(priced.table_model().matrix(table))[:, 0], predicted
    )


def test_the_certificate_knows_the_exposure(priced):
    certificate = priced.certify()
    assert certificate.holds
    assert certificate.directions["years"] == "increasing"
    assert not priced.certify({"years": -1}).holds
    assert not priced.certify(output_range=(0, 1e9)).holds


@on_one
def test_it_survives_saving_pruning_and_refining(priced, tmp_path):
    table = policies()[0]
    predicted = priced.predict(table)
    assert_close(MonoKANRegressor.load(priced.save(tmp_path / "m")).predict(table), predicted)
    assert_close(refine(priced, 9).predict(table), predicted, 1e-4)
    small = prune(priced, table, tolerance=0.1, verbose=False)
    assert small.certify().holds
    before, after = prune(priced, table, tolerance=2, verbose=False).pruning_report.units
    assert after < before
    assert np.std(small.predict(table) - predicted) <= 0.1 * predicted.std()


@on_one
@pytest.mark.parametrize(("loss", "power"), [("poisson", 1), ("tweedie", 1.5), ("gamma", 2)])
def test_relativities_are_those_of_a_glm_with_an_offset(loss, power):
    """Short policies have the higher rate in one zone alone, so other weights give other values."""
    table = policies(3000)[0].assign(town=lambda t: t.zone == "town")[["years", "town"]]
    rate = np.where(table.town, np.where(table.years < 1, 6, 2), 1)
    y = table.years * rate * np.random.default_rng(1).gamma(20, 1 / 20, len(table))
    model = MonoKANRegressor(loss=loss, exposure="years", **QUICK).fit(table, y)
    glm = TweedieRegressor(power=power, alpha=0, link="log")
    glm.fit(table[["town"]], y / table.years, table.years ** (2 - power))
    other, town = model.predict(pd.DataFrame({"years": 1, "town": [False, True]}))
    assert town / other == pytest.approx(np.exp(glm.coef_[0]), 0.03)


@pytest.mark.only_on("torch")
def test_a_shape_for_all_columns_and_flat_ends_leave_it_proportional():
    table, y = policies(200)
    x = np.c_[table.years + 1e4, -table.age]
    x[y == 0, 0] = 0
    options = {"loss": "poisson", "exposure": 0, "extrapolation": "flat", "max_epochs": 3}
    model = MonoKANRegressor("increasing", **options, **QUICK).fit(x, y, X_val=x, y_val=y)
    assert model.certify().holds
    assert_close(model.predict(x * [8, 1]), 8 * model.predict(x))


@on_one
@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({"loss": "squared_error"}, {}, "`exposure` needs loss"),
        ({"exposure": "yeras"}, {}, "`exposure`.*years"),
        ({"exposure": "zone"}, {}, "plain numbers"),
        ({"exposure": np.ones(3)}, {}, "name of a column"),
        ({"monotonicity": {"years": -1}}, {}, "breaks `monotonicity`"),
        ({"output_range": (0, 9)}, {}, "breaks `output_range`"),
        ({}, {"years": -1.0}, "'years' is the exposure.*-1"),
        ({}, {"years": 0.0}, "is 0 where `y` is not"),
        ({"loss": "gamma"}, {}, "above 0.*tweedie"),
        ({"loss": "tweedie", "tweedie_power": 2}, {}, "between 1 and 2"),
        ({"tweedie_power": 1.2}, {}, 'needs loss="tweedie"'),
    ],
)
def test_what_cannot_be_priced_is_refused(options, change, message):
    table, y = policies(100)
    with pytest.raises(ValueError, match=message):
        MonoKANRegressor(**{"loss": "poisson", "exposure": "years", **options}).fit(
            table.assign(**change), y
        )


@on_one
def test_a_blank_exposure_is_never_guessed(priced):
    with pytest.raises(ValueError, match="'years' is the exposure"):
        priced.predict(policies(5)[0].assign(years=np.nan))
    with pytest.raises(ValueError, match="with 1 for a rate"):
        priced.predict(policies(5)[0].drop(columns="years"))


@on_one
def test_an_exposure_in_another_unit_gets_a_warning(priced):
    with pytest.warns(MonoKANWarning, match="365 in 5 rows"):
        priced.predict(policies(5)[0].assign(years=365))
