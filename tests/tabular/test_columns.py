"""Tables as people really have them."""

import datetime
import decimal
import io

import numpy as np
import pandas as pd
import pytest

from keras_monokan import MonoKANClassifier, MonoKANRegressor, MonoKANWarning
from keras_monokan.tabular.features import TablePreprocessor
from keras_monokan.tabular.parsing.tables import InputTable
from tests.helpers import loans

pytestmark = pytest.mark.only_on("torch")  # all of this happens before Keras


def quick(*directions, **options):
    settings = {"hidden_units": (), "n_members": 1, "max_epochs": 30, "learning_rate": 0.1}
    return MonoKANRegressor(*directions, random_state=0, **{**settings, **options})


def encoded(table):
    preprocessor = TablePreprocessor.fit(InputTable(table, True), np.ones(len(table)), [])
    return preprocessor.transform(table, [])


def test_reordered_and_extra_columns_and_any_index_give_the_clean_result(regressor):
    table, _ = loans(50, seed=1)
    messy = table.iloc[:, ::-1].assign(note="x").set_axis([7] * 50)
    messy["grade"] = messy["grade"].astype(str)
    np.testing.assert_array_equal(regressor.predict(messy), regressor.predict(table))


def test_integer_names_and_a_shuffled_index_fit_as_the_clean_table_does():
    table, y = loans(80)
    clean = quick({"debt": -1}).fit(table, y).predict(table)
    index = np.random.default_rng(0).integers(9, size=80)
    messy = table.set_axis([5, 0, 4, 1, 3, 2], axis=1).set_axis(index)
    model = quick({0: -1}).fit(messy, pd.Series(y, index[::-1]))
    np.testing.assert_array_equal(model.predict(messy[[0, 1, 2, 3, 4, 5]]), clean)
    assert model.certify().directions[0] == "decreasing"


@pytest.mark.parametrize(
    "dtype", ["object", "Int64", "Float32", "int64[pyarrow]", "double[pyarrow]"]
)
def test_every_kind_of_number_reads_alike(dtype):
    table = pd.DataFrame({"a": pd.array([1, None, 3], dtype=dtype)})
    np.testing.assert_array_equal(encoded(table)[:, 0], [1, np.nan, 3])


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (pd.array([True, None, False], "boolean"), [1, np.nan, 0]),
        (pd.array([True, None, False], "bool[pyarrow]"), [1, np.nan, 0]),
        ([decimal.Decimal("1.5"), None, 2], [1.5, np.nan, 2]),
        (["1.5", " ", "2"], [1.5, np.nan, 2]),
        (pd.array(["b", None, "a"], "string[pyarrow]"), [2, 0, 1]),
        (pd.Categorical([20, 10, None], [20, 10], ordered=True), [0, 1, np.nan]),
        (pd.to_timedelta(["12h", None, "2D"]), [0.5, np.nan, 2]),
        ([datetime.date(1970, 1, 3), None, datetime.date(1969, 1, 1)], [2, np.nan, -365]),
        (
            pd.to_datetime(["1970-01-02 01:00+01:00", None, "1970-01-05 01:00+01:00"]),
            [1, np.nan, 4],
        ),
        (
            pd.array(
                [datetime.date(1970, 1, 3), None, datetime.date(1970, 1, 9)], "date32[pyarrow]"
            ),
            [2, np.nan, 8],
        ),
        (pd.PeriodIndex(["1970-01", None, "1970-02"], freq="M"), [0, np.nan, 31]),
    ],
)
def test_other_dtypes(values, expected):
    np.testing.assert_array_equal(encoded(pd.DataFrame({"a": values}))[:, 0], expected)


@pytest.mark.parametrize("value", ["about 4", "1,234", "12%", "1.2.3", "#DIV/0!"])
def test_numbers_that_came_in_as_text_are_never_a_category(value):
    table = pd.read_csv(io.StringIO(f'hp\n130\n"{value}"\n150\n'), dtype=str)
    with pytest.raises(ValueError, match="Column 'hp'") as error:
        quick().fit(table, [1, 2, 3])
    assert repr(value) in str(error.value)


@pytest.mark.parametrize(
    ("change", "directions", "message"),
    [
        (lambda t, y: (t, y), {"dept": 1}, "Did you mean 'debt'"),
        (lambda t, y: (t, y), {"Région": 1}, "'Région' is an unordered category"),
        (lambda t, y: (t.assign(debt=np.inf), y), None, "'debt' holds an infinity"),
        (lambda t, y: (t.assign(debt=1e40), y), None, "'debt' .* float32"),
        (lambda t, y: (t[["debt", "debt"]], y), None, "'debt' appears more than once"),
        (lambda t, y: (t, np.where(y > 90, np.nan, y)), None, "`y` is missing"),
        (lambda t, y: (t, y[1:]), None, "`y` has shape"),
        (lambda t, y: (t[:0], y[:0]), None, "at least one row"),
    ],
)
def test_bad_tables_are_refused_and_leave_the_estimator_unfitted(change, directions, message):
    model = quick(directions)
    with pytest.raises(ValueError, match=message):
        model.fit(*change(*loans(40)))
    assert not [name for name in vars(model) if name.endswith("_")]


def test_bad_tables_at_prediction_are_refused(regressor):
    table, _ = loans(5)
    with pytest.raises(ValueError, match=r"'debt' .* is missing here. Did you mean 'debts'"):
        regressor.predict(table.rename(columns={"debt": "debts"}))
    with pytest.raises(ValueError, match=r"'debt' should hold numbers.*'high'"):
        regressor.predict(table.assign(debt="high"))
    with pytest.raises(ValueError, match="'opened' should hold dates"):
        regressor.predict(table.assign(opened=3))


def test_a_single_class_is_refused():
    with pytest.raises(ValueError, match="only one class"):
        MonoKANClassifier().fit(loans(9)[0], ["a"] * 9)


def test_an_identifier_gets_a_warning_and_no_weights():
    table, y = loans(2000)
    with pytest.warns(UserWarning, match="'id' looks like an identifier"):
        model = quick(max_epochs=1).fit(table.assign(id=[f"c{i}" for i in range(2000)]), y)
    assert model.model_.count_params() < 1000


def test_an_unseen_category_gets_the_training_average(regressor):
    table = loans()[0]
    shares = table["Région"].value_counts(normalize=True).sort_index()
    encoder = regressor.model_.layers[0]
    with pytest.warns(MonoKANWarning, match="'Région' has .* 'Mars', in 1 row"):
        features = np.asarray(
            encoder(regressor.table_model().matrix(table[:1].assign(Région="Mars")))
        )[0]
    own = [feature.column == 3 for feature in encoder.parts]
    np.testing.assert_allclose(features[own], shares, 1e-6)


@pytest.mark.parametrize(("offset", "unit"), [(1.7e9, 1.0), (1.7e18, 1e6), (0, 1e-20), (0, 1e28)])
def test_any_scale_keeps_its_resolution(offset, unit):
    steps = np.random.default_rng(0).integers(60, size=300)
    table, y = pd.DataFrame({"t": offset + unit * steps}), 1e12 + steps
    model = quick({"t": 1}).fit(table, y)
    assert np.std(model.predict(table) - y) < 0.5
    assert model.certify().slope_bounds["t"][1] * unit == pytest.approx(1, abs=0.5)


def test_a_column_that_never_varied_has_no_effect():
    table, y = loans(60)
    table = table.assign(same=7.0, chosen=7.0, empty=np.nan)
    networks_alone = {"early_stopping": False, "sparsity": 0, "hidden_units": 2, "max_epochs": 40}
    model = MonoKANRegressor({"chosen": 1}, random_state=0, **networks_alone)
    with pytest.warns(MonoKANWarning, match="'chosen' has a shape, but is constant"):
        directions = model.fit(table, y).certify().directions
    assert {directions[name] for name in ("same", "chosen", "empty")} == {"constant"}
    moved = model.predict(table.assign(same=1e5, chosen=1e5, empty=1e5))
    np.testing.assert_allclose(moved, model.predict(table), rtol=1e-6)
    assert model.score(table, y) > 0.5


def test_an_undeclared_ordered_category_counts_as_missing_with_a_warning(regressor):
    table = loans(3)[0]
    with pytest.warns(UserWarning, match="'grade' has the value 'AAA'"):
        unseen = regressor.predict(table.assign(grade="AAA"))
    with pytest.warns(MonoKANWarning, match="'grade' is blank in 3 rows"):
        np.testing.assert_array_equal(unseen, regressor.predict(table.assign(grade=None)))


def test_a_counterexample_keeps_a_boolean_column_at_0_or_1(regressor):
    rows = regressor.certify({"owner": "decreasing"}).counterexample
    assert rows["owner"].tolist() == [0, 1]


def test_text_targets_point_to_the_classifier():
    with pytest.raises(ValueError, match="MonoKANClassifier"):
        MonoKANRegressor().fit([[1], [2]], ["paid", "unpaid"])


def test_text_for_yes_and_no_takes_a_direction_and_is_saved(tmp_path):
    table = pd.DataFrame({"smoker": ["yes", "no", "No", "no"] * 30})
    model = quick({"smoker": 1}).fit(table, np.where(table.smoker == "yes", 1000, 200))
    model = MonoKANRegressor.load(model.save(tmp_path / "model.monokan"))
    typed = pd.DataFrame({"Smoker ": ["Y", True, 1.0, "FALSE"]})
    np.testing.assert_allclose(model.predict(typed), [1000, 1000, 1000, 200], rtol=0.1)
    assert model.certify().holds
    assert model.certify({"smoker": -1}).counterexample["smoker"].tolist() == ["no", "yes"]
    with pytest.warns(MonoKANWarning, match="'smoker' .* 'maybe', in 1 row"):
        (unknown,) = model.predict(pd.DataFrame({"smoker": ["maybe"]}))
    assert unknown == pytest.approx(400, rel=0.1)  # a quarter are smokers


def test_a_target_with_separators_fits_as_its_numbers_do():
    table = pd.DataFrame({"a": np.arange(40.0)})
    y = 1000 + 100.5 * table.a
    clean, typed = (quick(max_epochs=2).fit(table, v) for v in (y, y.map("${:,.2f}".format)))
    np.testing.assert_array_equal(typed.predict(table), clean.predict(table))
