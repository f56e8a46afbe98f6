"""The calendar parts of a date, against pandas' own calendar."""

import numpy as np
import pandas as pd
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot

from keras_monokan import MonoKANRegressor
from keras_monokan.explain import attribute, effect_table, formula, plot_effect, plot_effects
from keras_monokan.tabular.features import Column
from keras_monokan.tabular.features.calendar_index import CalendarIndex
from keras_monokan.tabular.features.encoder import ColumnEncoder
from keras_monokan.tabular.training.calendar_effects import learn_calendar
from keras_monokan.tabular.training.encoded_rows import EncodedRows
from keras_monokan.tabular.training.shrinkage import Residuals
from tests.helpers import array, assert_close, normal, sales

QUICK = {"hidden_units": (), "n_members": 2, "max_epochs": 30, "random_state": 0}
EPOCH, DAY = pd.Timestamp(0), pd.Timedelta(days=1)


def learn(days, residuals):
    own = Residuals(residuals[:, None], np.ones((len(days), 1)))
    return learn_calendar(Column("day", "date"), days.astype("float32"), own, np.arange(len(days)))


def names(column):
    return [period["name"] for period in column.calendar]


@settings(max_examples=200, derandomize=True, deadline=None)
@given(
    st.dates(pd.Timestamp("1901-01-01").date(), pd.Timestamp("2055-01-01").date()),
    st.integers(0, 23),
    st.none() | st.floats(-20, 20),
)
def test_clocks_agree_with_pandas(date, hour, distance):
    moment = pd.Timestamp(date) + pd.Timedelta(hours=hour)
    days = (moment - EPOCH) / DAY
    origin = 0.0 if distance is None else days + distance
    x = np.float32(days - origin)
    assert CalendarIndex.of("hour", 0, origin).entry(np, x) == hour
    assert CalendarIndex.of("weekday", 4, origin).entry(np, x) == moment.day_of_week
    alike = EPOCH + int(CalendarIndex.of("season", 0, origin).entry(np, x)) * DAY
    assert (alike.month, alike.day) == (moment.month, moment.day)


@pytest.mark.parametrize("origin", [0.0, 19_000.37])
def test_the_encoder_reads_the_calendar_as_numpy_does(origin):
    sizes = {"hour": 24, "weekday": 7, "season": 1461, "day": 40}
    calendar = [
        {"name": name, "first": 18_990, "values": normal(size).tolist()}
        for name, size in sizes.items()
    ]
    column = Column("day", "date", origin, missing=True, special=[-5.0], calendar=calendar)
    shop = Column("shop", "category", levels=["a", "b"], effects=[[0.5], [-0.25]])
    encoder = ColumnEncoder([column, shop], dtype="float32")
    days = [*(18_980 + np.arange(1500) / 24 - origin), np.nan, -5, 1e30, -1e30]
    x = np.stack([days, np.arange(len(days)) % 3 - 1], axis=1).astype("float32")
    expected = np.transpose(EncodedRows(x).expand(encoder.parts))
    np.testing.assert_array_equal(array(encoder(x)), expected.astype("float32"))
    assert not expected[-4:-2, 3:7].any()


@pytest.mark.only_on("jax")
def test_only_parts_that_the_target_follows_are_kept():
    days = 18_000 + np.arange(8000) // 8
    noise, by_day = normal(8000), normal(1000, seed=1)[days - 18_000]
    assert names(learn(days, noise)[0]) == []
    assert names(learn(days, noise + by_day)[0]) == ["day"]
    assert names(learn(days, noise + (days % 7 == 2) - 1 / 7)[0]) == ["weekday"]
    hours = np.arange(8000) % 8 * 3
    assert names(learn(days + hours / 24, noise + (hours == 9) - 1 / 8)[0]) == ["hour"]


@pytest.mark.only_on("jax")
def test_a_row_trains_without_its_own_target():
    days = 18_000 + np.random.default_rng(0).integers(1500, size=6000)
    signal = normal(1500, seed=1)[days - 18_000] + normal(3000, seed=2)[days // 7] + days % 7 - 3
    noise = normal(6000, seed=3)
    column, parts = learn(days, signal + noise)
    assert {"weekday", "week", "day"} <= set(names(column))
    assert abs(np.corrcoef(parts.sum(axis=1), noise)[0, 1]) < 0.03
    assert np.corrcoef(parts.sum(axis=1), signal)[0, 1] > 0.9


@pytest.fixture(scope="module")
def fitted():
    return MonoKANRegressor({"price": -1}, **QUICK).fit(*sales())


@pytest.mark.only_on("jax")
def test_weekends_and_holidays_carry_into_the_future(fitted):
    days = pd.to_datetime(["2024-12-18", "2024-12-21", "2024-12-25"])  # Wednesday, Saturday
    ordinary, weekend, holiday = fitted.predict(pd.DataFrame({"day": days, "price": 0.0}))
    assert weekend - ordinary == pytest.approx(2, abs=0.4)
    assert holiday - ordinary < -1


@pytest.mark.only_on("jax")
def test_no_direction_is_proved_for_a_date_with_a_calendar(fitted):
    assert fitted.certify().holds
    assert not any(fitted.certify({"day": sign}).holds for sign in (1, -1))


@pytest.mark.only_on("jax")
@pytest.mark.parametrize("options", [{"monotonicity": {"day": 1}}, {"extrapolation": "flat"}])
def test_a_date_with_a_shape_or_held_flat_has_no_calendar(options):
    model = MonoKANRegressor(**options, **QUICK).fit(*sales())
    assert not model.table_model().columns[0].calendar


@pytest.mark.only_on("jax")
def test_explanations_and_files_follow_the_calendar(fitted, tmp_path):
    rows = sales()[0][:20]
    predicted = fitted.predict(rows)
    (expression,) = formula(fitted)
    function = sympy.lambdify(sympy.symbols("day price"), expression, "math", cse=True)
    found = [function(*row) for row in fitted.table_model().matrix(rows).tolist()]
    assert_close(found, predicted, 1e-4)
    assert_close(attribute(fitted, rows, rows[:1]).sum(axis=1), predicted - predicted[0], 1e-3)
    assert_close(MonoKANRegressor.load(fitted.save(tmp_path / "m")).predict(rows), predicted)


@pytest.mark.only_on("jax")
def test_effects_show_every_day_and_join_none(fitted):
    x = sales()[0]
    days = effect_table(fitted, x).query("column == 'day'")
    weekend = pd.DatetimeIndex(days.value).day_of_week >= 5
    assert len(days) == x.day.nunique()
    assert days.effect[weekend].mean() - days.effect[~weekend].mean() == pytest.approx(2, abs=0.3)
    for figure in (plot_effects(fitted, x), plot_effect(fitted, x[:50], "day")):
        assert figure.axes[0].lines[-1].get_ls() == "None"
        pyplot.close(figure)
