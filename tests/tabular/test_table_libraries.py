"""The same table gives the same result, from any library, in any batches and any column order."""

import collections
import decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from keras_monokan import MonoKANClassifier, MonoKANRegressor, explain
from tests.helpers import loans, normal

pytestmark = pytest.mark.only_on("torch")  # all of this happens before Keras
QUICK = {"hidden_units": (), "n_members": 2, "num_knots": 3, "max_epochs": 5, "random_state": 0}


def to_polars(table):
    frame = pl.from_pandas(table)
    ordered = [name for name in table if getattr(table[name].dtype, "ordered", False)]
    return frame.cast({name: pl.Enum(list(table[name].cat.categories)) for name in ordered})


WITH_DTYPES = {
    "pandas": lambda table: table,
    "polars": to_polars,
    "lazy polars": lambda table: to_polars(table).lazy(),
    "arrow": pa.Table.from_pandas,
    "arrow batch": pa.RecordBatch.from_pandas,
    "dask": lambda table: dd.from_pandas(table, npartitions=2),
    "dict of series": lambda table: table.to_dict("series"),
}
FORMS = {
    **WITH_DTYPES,
    "dict of lists": lambda table: table.to_dict("list"),
    "dict of dicts": lambda table: table.to_dict(),
    "records": lambda table: table.to_dict("records"),
    "list of series": lambda table: [row for _, row in table.iterrows()],
    "structured array": lambda table: table.to_records(index=False),
}


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=4)
@given(order=st.permutations(range(6)), cuts=st.lists(st.integers(0, 12), max_size=3))
def test_library_batches_and_column_order_change_no_prediction(regressor, form, order, cuts):
    table, ends = loans(12, seed=1)[0], [0, *sorted(cuts), 12]
    batches = [table.iloc[start:end, order] for start, end in zip(ends, ends[1:], strict=False)]
    predicted = np.concatenate([regressor.predict(FORMS[form](batch)) for batch in batches])
    np.testing.assert_array_equal(predicted, regressor.predict(table))


@pytest.mark.parametrize("form", WITH_DTYPES)
def test_a_fit_keeps_the_orders_of_columns_and_targets(form, tmp_path):
    table, y = loans(80)
    labels = pd.Categorical(
        np.where(y > np.median(y), "1 low", "2 high"), ["1 low", "2 high"], True
    )
    labels = labels.rename_categories(["good", "bad"])
    parts = table, pd.DataFrame({"status": labels}), pd.DataFrame({"w": 1 + np.arange(80) % 3})
    fits = []
    for arguments in ((table, labels, parts[2].w.to_numpy()), map(WITH_DTYPES[form], parts)):
        arguments, model = tuple(arguments), MonoKANClassifier({"owner": 0}, **QUICK)
        with pytest.warns(UserWarning, match="ordered categorical"):
            fits.append((model.fit(*arguments).predict_proba(table), model.score(*arguments)))
    np.testing.assert_equal(*fits)
    assert "P(status = 'bad')" in str(model.certify())
    assert model.table_model().columns[list(table).index("grade")].kind == "ordered"


@pytest.mark.parametrize(
    "convert",
    [
        lambda y: pl.Series("y", list(y), pl.Enum(["good", "bad"])),
        pa.array,
        lambda y: pa.chunked_array([pa.array(y)]),
        lambda y: dd.from_pandas(y, npartitions=2),
        lambda y: y.astype(pd.ArrowDtype(pa.array(y).type)),
        pd.CategoricalIndex,
    ],
)
def test_a_column_of_ordered_labels_keeps_its_order(convert):
    y = pd.Series(pd.Categorical(["good", "bad"] * 10, ["good", "bad"], ordered=True))
    with pytest.warns(UserWarning, match="ordered categorical"):
        model = MonoKANClassifier(**QUICK).fit(normal(20, 1), convert(y))
    assert model.class_order_.tolist() == ["good", "bad"]


@pytest.mark.parametrize("form", ["lazy polars", "dask", "dict of lists", "records"])
def test_the_explanations_take_what_fit_takes(regressor, form):
    table = loans(6)[0]
    rows = FORMS[form](table)
    np.testing.assert_array_equal(
        explain.attribute(regressor, rows, FORMS[form](table[:2])),
        explain.attribute(regressor, table, table[:2]),
    )
    assert explain.effect_table(regressor, rows).equals(explain.effect_table(regressor, table))


def test_single_records_and_named_tuples_are_matched_by_name():
    table = pd.DataFrame(normal(30, 2), columns=["a", "b"])
    model, row = MonoKANRegressor(**QUICK).fit(table, table.a), {"b": 0.5, "a": -1.0}
    expected = model.predict([[-1.0, 0.5]])
    for rows in (row, [collections.namedtuple("Row", row)(**row)]):
        assert model.predict(rows) == expected
    with pytest.raises(ValueError, match="Spell it one way"):
        model.predict([row, {"A": 1, "b": 2}])
    with pytest.raises(ValueError, match="row 1 has none"):
        model.predict([row, [1, 2]])
    with pytest.raises(ValueError, match="had no names"):
        model.fit(table.to_numpy(), table.a).predict([row])


def test_an_empty_batch_gives_an_empty_result():
    x = normal(30, 1)
    model = MonoKANClassifier(**QUICK).fit(x, np.digitize(x[:, 0], [-0.5, 0.5]))
    shapes = [f(x[:0]).shape for f in (model.predict, model.predict_proba, model.decision_function)]
    assert shapes == [(0,), (0, 3), (0, 3)]
    with pytest.raises(ValueError, match="0 sample"):
        explain.effect_table(model, x[:0], output=0)


def test_a_masked_target_or_weight_is_missing():
    x, masked = normal(3, 1), np.ma.masked_equal([1.0, -999, 2], -999)
    with pytest.raises(ValueError, match=r"`y` is missing \(NaN\) in row 1"):
        MonoKANRegressor().fit(x, masked)
    with pytest.raises(ValueError, match="Received: nan"):
        MonoKANRegressor().fit(x, [1, 2, 3], masked)


def test_score_reads_targets_as_fit_does():
    x = normal(40, 1)
    y = (5000 + 1000 * x[:, 0].astype(float)).round(2)
    model = MonoKANRegressor(**QUICK).fit(x, y)
    assert model.score(x, [f"${value:,.2f}" for value in y]) == model.score(x, y[:, None]) > 0.5


@pytest.mark.parametrize(
    "codes", [pd.Index([2, 1]), {1, 2}, range(1, 3), pd.Series([2, 1]), [decimal.Decimal(1), 2]]
)
def test_save_takes_the_settings_that_fit_took(codes, tmp_path):
    x, y = np.arange(40)[:, None] % 9, 1 + np.arange(40) % 2
    order = None if isinstance(codes, set) else codes
    model = MonoKANClassifier(special_values={0: codes}, class_order=order, **QUICK).fit(x, y)
    loaded = MonoKANClassifier.load(model.save(tmp_path / "model"))
    np.testing.assert_array_equal(loaded.fit(x, y).predict_proba(x), model.predict_proba(x))
