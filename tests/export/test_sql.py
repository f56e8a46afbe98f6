"""`to_sql`, against `predict`, on tables that pandas loads into SQLite and DuckDB."""

import json
import re
import sqlite3
import warnings
from contextlib import closing

import duckdb
import numpy as np
import pandas as pd
import pytest

from keras_monokan import MonoKANClassifier, MonoKANRegressor, export
from tests.export.random_estimators import (
    AMOUNT,
    SETTINGS,
    assert_matches,
    awkward_rows,
    expected,
    fitted,
    in_days,
)

pytestmark = pytest.mark.only_on("torch")
engines = pytest.mark.parametrize("engine", ["sqlite", "duckdb"])


def run(engine, sql, x, name="rows"):
    quoted = '"' + name.replace('"', '""') + '"'
    if engine == "duckdb":
        with duckdb.connect() as database:
            database.register("frame", x)
            database.execute(f"CREATE TABLE {quoted} AS SELECT * FROM frame")
            return database.execute(sql).df()
    with closing(sqlite3.connect(":memory:")) as database:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the 'timedelta' type")
            x.to_sql("frame", database, index=False)
        database.execute(f"ALTER TABLE frame RENAME TO {quoted}")
        return pd.read_sql(sql, database)


def predictions(engine, estimator, x, **options):
    """With durations as pandas stores them, which in SQLite is as integers."""
    if engine == "sqlite" and "wait" in x and x["wait"].dtype.kind == "m":
        x, options = x.assign(wait=x["wait"].dt.as_unit("ns")), {"duration_unit": "ns", **options}
    result = run(engine, export.to_sql(estimator, "rows", **options), x.assign(id=range(len(x))))
    assert list(result) == [*map(str, x), "id", "prediction"]
    assert result["id"].is_monotonic_increasing
    return result["prediction"].to_numpy(float)


def small_fit(x, y, kind=MonoKANRegressor, **settings):
    settings = {"hidden_units": (), "n_members": 1, "max_epochs": 3, **settings}
    model = kind(early_stopping=False, learning_rate=0.1, random_state=0, **settings)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return model.fit(x, y)


@engines
@pytest.mark.parametrize("name", [name for name in SETTINGS if name not in ("ordinal", "softmax")])
def test_the_query_gives_what_predict_does(name, engine):
    estimator, x = fitted(name), awkward_rows()
    wanted = expected(estimator, x)
    options = {"quantile": 0.5} if name == "quantiles" else {}
    actual = predictions(engine, estimator, x, **options)
    assert_matches(actual, wanted if wanted.ndim == 1 else wanted[:, 1])


@engines
def test_cells_that_cannot_be_read_give_null(engine):
    bad = {
        "when": ["18/08/2021", "18500", "2021-02-29", "2021-13-01", "2021-01-01 10:00 PM"],
        "wait": ["12", "1 week", "2 days and a bit", "4:5"],
        "urban": ["perhaps"],
        "years": [np.nan, -1.0, np.inf],
        AMOUNT: [np.inf, 1e300],
    }
    if engine == "sqlite":  # the others raise an error
        bad["months"] = ["1,5", "about 4", "2021-01-01", "1.2.3"]
    cases = [(name, value) for name, values in bad.items() for value in values]
    x = awkward_rows().tail(len(cases) + 1).reset_index(drop=True)
    x = x.astype(dict.fromkeys(bad.keys() - {"years", AMOUNT}, str))
    for row, (name, value) in enumerate(cases):
        x.loc[row, name] = value
    is_null = np.isnan(predictions(engine, fitted("poisson"), x))
    assert is_null.tolist() == [True] * len(cases) + [False]


@engines
def test_dates_durations_and_levels_as_text_are_read_as_predict_reads_them(engine):
    x = awkward_rows().tail(6)
    x["when"] = [
        *("2020-02-29", "2021-03-06T23:30:00-02:00", "2021-03-07 01:15+05:30"),
        *("2020-12-31 23:59:59.25Z", "1969-07-20 20:17", "N/A"),
    ]
    x["wait"] = ["3 days 04:00:00", "-1 days +23:00:00", "1 day", "0 days 00:00:01.5", "", None]
    x["owner"] = ["Y", " no", "TRUE", "0", "?", "yes"]
    x["urban"] = ["true", "False", "1", "no", "0.5", None]
    x["grade"] = ["LOW", " High ", "mid", "n/a", "", "top"]
    estimator = fitted("flat_tails")
    assert_matches(predictions(engine, estimator, x), expected(estimator, x))


@engines
@pytest.mark.parametrize("stored", ["with a zone", "date"])
def test_other_types_of_date_are_read(stored, engine):
    estimator, x = fitted("flat_tails"), awkward_rows(40)
    zoned = x["when"].dt.tz_localize("Asia/Kolkata")
    x["when"] = zoned if stored == "with a zone" else zoned.dt.date.where(zoned.notna(), None)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The default date", DeprecationWarning)  # sqlite3's
        assert_matches(predictions(engine, estimator, x), expected(estimator, x))


def test_many_rows_keep_their_order_under_the_names_that_the_query_uses():
    names = ["x", "t", "s", "slot", "term", "val", "txt", "block", "z"]
    x = pd.DataFrame(np.random.default_rng(0).normal(size=(5000, len(names))), columns=names)
    y = pd.Series(
        np.where(x.sum(axis=1) > 0, "a", "b"), dtype=pd.CategoricalDtype(["b", "a"], True)
    )
    estimator = small_fit(x[:100], y[:100], MonoKANClassifier, hidden_units=2)
    for engine in ("sqlite", "duckdb"):
        assert_matches(predictions(engine, estimator, x), expected(estimator, x)[:, 1])


def test_a_model_that_reads_no_column_gives_its_constant():
    x = pd.DataFrame({"same": [1.0] * 20})
    estimator = small_fit(x, np.arange(20.0))
    for engine in ("sqlite", "duckdb"):
        np.testing.assert_allclose(predictions(engine, estimator, x), estimator.predict(x), 1e-5)


@engines
def test_a_duration_may_be_a_number_of_a_stated_unit(engine):
    estimator, x = fitted("flat_tails"), awkward_rows(40)
    stored = x.assign(wait=in_days(x["wait"]))
    actual = predictions(engine, estimator, stored, duration_unit="D")
    assert_matches(actual, expected(estimator, x))


def test_coded_categories_match_whatever_type_they_are_stored_as():
    generator = np.random.default_rng(0)
    levels = {"code": [0, 1, 20], "flag": [False, True], "zip": ["02139", "10"], "a": ["a", "A"]}
    levels["rate"] = [1e-5, 1 / 3, 1e16]
    x = pd.DataFrame({k: pd.Categorical(generator.choice(v, 90)) for k, v in levels.items()})
    estimator = small_fit(x, sum(x[name].cat.codes for name in x))
    types = {"code": float, "flag": bool, "zip": int, "rate": float}
    stored = x.astype(types).assign(a=x["a"].astype(str) + " ")
    for engine in ("sqlite", "duckdb"):
        assert_matches(predictions(engine, estimator, stored), estimator.predict(x))


@engines
def test_far_scores_do_not_overflow(engine):
    x = awkward_rows().tail(2).assign(**{AMOUNT: [-1e30, 1e30]})
    low, high = predictions(engine, fitted("poisson"), x)
    assert 0 <= low < 1e-200
    assert 1e200 < high < np.inf


def test_a_wide_array_is_read_by_position():
    x = np.random.default_rng(0).normal(size=(60, 130))
    estimator = small_fit(x, x.sum(axis=1), hidden_units=(40,), num_knots=3, max_epochs=1)
    for engine in ("sqlite", "duckdb"):
        assert_matches(predictions(engine, estimator, pd.DataFrame(x)), estimator.predict(x))


@engines
@pytest.mark.parametrize("name", ['a.b"; DROP TABLE x --\n', "monokan_entries"])
def test_a_tables_name_stays_text(name, engine):
    estimator, x = fitted("flat_tails"), awkward_rows(30).astype({"wait": str})
    result = run(engine, export.to_sql(estimator, ("main", name), output="it's"), x, name)
    assert_matches(result["it's"], expected(estimator, x))


def test_a_missing_column_is_an_error_in_sqlite():
    with pytest.raises(pd.errors.DatabaseError, match="no such column"):
        predictions("sqlite", fitted("flat_tails"), awkward_rows(30).drop(columns="shop"))


def test_the_certificate_is_in_a_comment():
    sql = export.to_sql(fitted("binary"), "rows")
    certificate = json.loads(re.search("^-- keras-monokan certificate: (.*)", sql, re.M)[1])
    assert certificate["holds"]
    assert AMOUNT in [claim["input"] for claim in certificate["claim"]["inputs"]]


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("softmax", {}, "3 classes"),
        ("ordinal", {}, "3 classes"),
        ("quantiles", {}, r"`quantile` must be one of .*0.45"),
        ("binary", {"quantile": 0.5}, "`quantile` must be None"),
        ("binary", {"output": "SHOP"}, "column 'shop'.*`output`"),
        ("binary", {"table": "a\0"}, "`table`.*NUL"),
        ("binary", {"table": ""}, "`table` is empty"),
        ("binary", {"duration_unit": "weeks"}, "`duration_unit`"),
    ],
)
def test_what_sql_cannot_express_is_refused(name, arguments, message):
    with pytest.raises(ValueError, match=message):
        export.to_sql(fitted(name), **{"table": "rows", **arguments})


@pytest.mark.parametrize(
    ("columns", "message"),
    [({"x": [0, 1], "X": [1, 2]}, "'x' and 'X'"), ({"x": ["ab\0c", "d"]}, "level of column 'x'")],
)
def test_names_that_sql_cannot_hold_are_refused(columns, message):
    estimator = small_fit(pd.DataFrame({k: v * 10 for k, v in columns.items()}), [0, 1] * 10)
    with pytest.raises(ValueError, match=message):
        export.to_sql(estimator, "rows")


def test_the_query_says_when_it_gives_the_complement_of_the_certified_probability():
    x = pd.DataFrame({"debt": np.arange(40.0)})
    y = np.where(x["debt"] > 20, "bad", "good")
    for order, warns in ((["good", "bad"], True), (["bad", "good"], False)):
        model = MonoKANClassifier(class_order=order, max_epochs=1, random_state=0).fit(x, y)
        meaning = export.to_sql(model, "t").splitlines()[2]
        assert 'the probability of the class "good"' in meaning
        assert ("REVERSED" in meaning) == warns
