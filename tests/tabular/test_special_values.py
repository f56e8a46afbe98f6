"""Special values are matched exactly, and shown as they were given."""

import json

import numpy as np
import pandas as pd
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

from keras_monokan import MonoKANRegressor, certify
from keras_monokan.explain import effect_table, formula
from keras_monokan.explain.reporting.column_summary import summarize_column
from keras_monokan.export import to_onnx
from keras_monokan.tabular.features import TablePreprocessor
from keras_monokan.tabular.parsing.tables import InputTable
from tests.helpers import ROOT

pytestmark = pytest.mark.only_on("torch")
QUICK = {"hidden_units": (), "n_members": 2, "num_knots": 3, "max_epochs": 80, "random_state": 0}
EFFECTS = [5, 25, -10]
NINES = [999_999_997, 999_999_998, 999_999_999]


def fit(codes, ordinary=range(0, 50_000, 1000)):
    table = pd.DataFrame({"balance": [*ordinary, *codes * 15]})
    options = {"special_values": {"balance": codes}, "extrapolation": "flat", "learning_rate": 0.1}
    return MonoKANRegressor(1, **options, **QUICK).fit(table, [*np.arange(50) / 5, *EFFECTS * 15])


@pytest.mark.parametrize(
    "codes", [NINES, [10**18 - 3, 10**18 - 2, 10**18 - 1], [-99999.99, -99999.98, 9.99e99]]
)
def test_long_codes_stay_apart_and_appear_as_given(codes, tmp_path):
    model = MonoKANRegressor.load(fit(codes).save(tmp_path / "model"))
    rows = pd.DataFrame({"balance": codes})
    predicted = model.predict(rows)
    np.testing.assert_allclose(predicted, EFFECTS, atol=1)
    np.testing.assert_array_equal(model.predict(rows.astype(str)), predicted)
    record = json.loads(json.dumps(model.certify().to_dict()))
    assert record["claim"]["except"] == [{"input": "balance", "values": codes}]
    assert effect_table(model, rows).value.tolist() == codes
    for text in (str(model.certify()), summarize_column(model.table_model().columns[0])["rules"]):
        assert ", ".join(map(str, codes)) in text
    function = sympy.lambdify(sympy.Symbol("balance"), formula(model)[0], "math")
    np.testing.assert_allclose(list(map(function, codes)), predicted, atol=1e-3)


@settings(max_examples=40)
@given(
    st.sampled_from([0, 2**24, 10**9, -(10**12), 2**62]), st.sets(st.integers(-70, 70), min_size=1)
)
def test_ordinary_values_keep_their_order_and_never_get_a_special_code(centre, offsets):
    values = centre + np.arange(-200, 200)
    table, special = pd.DataFrame({"a": [*values, *range(500)]}), [centre + k for k in offsets]
    preprocessor = TablePreprocessor.fit(
        InputTable(table, True), np.ones(900), [], special_values={"a": special}
    )
    codes, is_special = preprocessor.transform(table[:400], [])[:, 0], np.isin(values, special)
    assert len(set(codes[is_special])) == len(special)
    assert not np.isin(codes[~is_special], codes[is_special]).any()
    assert (np.diff(codes[~is_special]) >= 0).all()


def test_a_float32_column_is_matched_unless_it_has_merged_the_codes():
    rows = pd.DataFrame({"balance": [-99.9, 999_999_999]})
    model = fit([-99.9, -1.0, 999_999_999])
    np.testing.assert_array_equal(model.predict(rows.astype("float32")), model.predict(rows))
    with pytest.raises(ValueError, match="999999997 and 999999998, which its dtype float32"):
        fit(NINES).predict(rows[1:].astype("float32"))


def test_the_bare_keras_models_certificate_names_its_own_inputs():
    model = fit(NINES)
    codes = model.table_model().matrix(pd.DataFrame({"balance": NINES}))[:, 0].tolist()
    assert certify(model.model_, 1).claim["except"][0]["values"] == codes


def test_a_saved_estimator_with_long_codes_predicts_what_it_did():
    folder = ROOT / "tests/project/fixtures/3-special"
    expected = json.loads((folder / "expected.json").read_text())
    model = MonoKANRegressor.load(folder / "regressor.monokan")
    np.testing.assert_allclose(model.predict(expected["table"]), expected["predictions"], atol=1e-4)
    assert model.certify().claim["except"][0]["values"] == NINES


def test_a_special_date_appears_as_a_date():
    dates = ["1900-01-01", "1900-01-02", "9999-12-31"]
    model = fit(dates, pd.date_range("2020-01-01", periods=50).astype(str))
    assert model.certify().claim["except"][0]["values"] == dates


@pytest.mark.only_on("tensorflow")
def test_an_export_tells_codes_from_their_neighbours(tmp_path):
    import onnxruntime

    model = fit(NINES)
    session = onnxruntime.InferenceSession(to_onnx(model, tmp_path / "model.onnx"))
    rows = {"balance": 999_999_990.0 + np.arange(200)}
    with pytest.warns(UserWarning, match="lies far outside"):
        expected = model.predict(rows)
    np.testing.assert_allclose(session.run(None, rows)[0], expected, atol=1e-4)
    assert len(set(expected)) == 4
