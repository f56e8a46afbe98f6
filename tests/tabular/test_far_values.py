"""Values outside the training range or outside the order: warned of, held flat, or special."""

import keras
import numpy as np
import pandas as pd
import pytest
import sympy

from keras_monokan import MonoKANRegressor, MonoKANWarning, certify
from keras_monokan.explain import attribute, formula
from keras_monokan.tabular.features import Column
from keras_monokan.tabular.features.encoder import ColumnEncoder
from keras_monokan.tabular.training.encoded_rows import EncodedRows
from tests.helpers import array, assert_close, coded_loans

QUICK = {"hidden_units": (), "n_members": 2, "max_epochs": 40, "random_state": 0}


def test_special_values_are_learned_and_named_in_the_certificate(coded):
    table, y = coded_loans()
    for code in (-9, 999):
        rows = (table.months == code).to_numpy()
        assert abs(np.mean(coded.predict(table[rows]) - y[rows])) < 0.3
    assert coded.table_model().layers[0].edges().knots[0, [0, -1]].tolist() == [0, 60]
    outer = keras.Sequential([keras.Input((3,)), coded.model_])
    for certificate in (coded.certify(), certify(outer, {0: 1})):
        assert "every possible input but the special values" in str(certificate)
        assert certificate.to_dict()["claim"]["except"][0]["values"] == [-9, 999]
        assert certificate.to_dict()["format_version"] == 2
    shifted = keras.Sequential([keras.Input((3,)), keras.layers.Rescaling(1, 1), coded.model_])
    assert "special values" in certify(shifted, {0: 1}).failures[0]


@pytest.mark.only_on("torch")
def test_proved_output_bounds_cover_missing_and_special_values():
    column = Column("a", "number", missing=True, special=[-9.0], limits=[0.0, 2.0])
    model = keras.Sequential([keras.Input((1,)), ColumnEncoder([column]), keras.layers.Dense(1)])
    model.set_weights([np.array([[1.0], [-5.0], [7.0]]), np.zeros(1)])
    assert array(model(np.array([[2.0], [np.nan], [-9.0]]))).ravel().tolist() == [2, -5, 7]
    assert certify(model, {"a": 1}).output_bounds == pytest.approx((-5, 9))


def test_flat_extrapolation_holds_each_column_at_its_ends(coded):
    table = coded_loans()[0]
    for far, end in ((1e9, table.km.max()), (-1e9, table.km.min())):
        np.testing.assert_array_equal(*(coded.predict(table.assign(km=v)) for v in (far, end)))


def test_the_encoder_computes_its_parts_as_numpy_does(coded):
    view = coded.table_model()
    x = view.matrix(coded_loans()[0])
    x[:6] = [[np.nan] * 3, [-9, 1e9, -1], [999, -1e9, 1e9], [0, 0, 0], [1, 1, 150], [61, 1, 149]]
    expected = EncodedRows(x).expand(view.encoder.parts)
    np.testing.assert_allclose(array(view.encoder(x)), np.transpose(expected), 1e-6)


@pytest.mark.only_on("jax")
def test_explanations_follow_special_values_limits_and_lookups(coded):
    rows = coded_loans()[0][:12].assign(months=[-9, 999, 3, 70] * 3, km=[0, 1e4, 1e6] * 4)
    (expression,) = formula(coded)
    function = sympy.lambdify(sympy.symbols("months km town"), expression, "math")
    found = [function(*row) for row in coded.table_model().matrix(rows).tolist()]
    predicted = coded.predict(rows)
    assert_close(found, predicted, 1e-4)
    assert_close(attribute(coded, rows, rows[2:3]).sum(axis=1), predicted - predicted[2], 1e-3)


@pytest.mark.only_on("jax")
def test_one_warning_counts_far_values_and_new_blanks_and_spares_idle_columns():
    table = pd.DataFrame({"km": np.linspace(1e3, 4e4, 300), "same": 1.0})
    model = MonoKANRegressor({"km": 1}, **QUICK).fit(table, table.km / 1e4)
    model.predict(table.assign(km=table.km * 1.5, same=1e6))
    with pytest.warns(MonoKANWarning) as caught:
        model.predict(pd.DataFrame({"km": [999_999, -999_999, np.nan, 5e3], "same": 1.0}))
    (warning,) = caught
    assert "'km' is blank in 1 row" in str(warning.message)
    assert "999999, far outside its training range of 1000 to 40000" in str(warning.message)
    assert "in 2 rows" in str(warning.message)
    assert warning.filename == __file__


@pytest.mark.only_on("torch")
def test_a_shape_on_an_empty_or_constant_column_and_an_unseen_code_warn():
    table = pd.DataFrame({"a": np.arange(30.0), "empty": np.nan, "same": 3.0})
    model = MonoKANRegressor(1, special_values={"a": -1}, **{**QUICK, "max_epochs": 1})
    with pytest.warns(MonoKANWarning, match=r"(?s)value -1 in 0 rows.*'empty'.* empty.* constant"):
        model.fit(table, table.a)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"extrapolation": "flat", "convexity": {"km": 1}}, "break `convexity` in column 'km'"),
        ({"extrapolation": "flat", "slope_range": {"km": (1, 2)}}, "`slope_range` in column 'km'"),
        ({"extrapolation": "none"}, "`extrapolation` takes"),
        ({"special_values": [-9]}, "takes a dict"),
        ({"special_values": {"mnths": [-9]}}, "Did you mean 'months'"),
        ({"special_values": {"town": ["t1"]}}, "holds categories"),
    ],
)
def test_bad_options_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        MonoKANRegressor(**settings).fit(*coded_loans())


@pytest.mark.only_on("jax")
def test_flat_columns_go_with_other_columns_shapes_and_with_slope_limits():
    table, y = coded_loans()
    claim = {"convexity": {"months": 1}, "slope_range": {"km": (0, 1e-4)}}
    settings = {**QUICK, "hidden_units": 2, "extrapolation": {"km": "flat"}}
    assert MonoKANRegressor(**claim, **settings).fit(table, y).certify().holds
