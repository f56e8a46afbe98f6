import pickle
import random
import zipfile

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from keras_monokan import MonoKANClassifier, MonoKANRegressor, MonoKANWarning, certify
from keras_monokan.tabular.training.encoded_rows import EncodedRows
from keras_monokan.tabular.training.ensemble import Ensemble
from tests.helpers import LOAN_DIRECTIONS, assert_close, assert_moves, loans, normal

QUICK = {
    "hidden_units": 3,
    "n_members": 2,
    "max_epochs": 30,
    "learning_rate": 0.05,
    "random_state": 0,
}
on_one = pytest.mark.only_on("jax")


def test_it_learns_every_kind_of_column_and_a_value_for_missing(regressor):
    table, y = loans(seed=1)
    assert regressor.score(table, y) > 0.93
    lost = table.debt.isna()
    assert abs(np.mean(regressor.predict(table[lost]) - y[lost])) < 1
    assert_close(
        regressor.model_.predict_on_batch(regressor.table_model().matrix(table))[:, 0],
        regressor.predict(table),
    )


@pytest.mark.filterwarnings("ignore:Column 'Région' has categories")
def test_the_certificate_is_in_the_users_units_whatever_else_is_missing(regressor):
    certificate, name = regressor.certify(), "net income / €"
    assert certificate.holds
    assert certificate.directions["Région"] == "unknown"
    grid = np.geomspace(1e3, 1e7, 50)
    rows = loans(4)[0].assign(debt=[np.nan, 0.1, np.nan, 9], Région=["Mars", None, "north", "east"])
    y = regressor.predict(
        rows.loc[rows.index.repeat(50)].assign(**{name: np.tile(grid, 4)})
    ).reshape(4, 50)
    assert_moves(y, 1)
    assert (np.diff(y) / np.diff(grid)).max() <= certificate.slope_bounds[name][1] < 0.1


@pytest.mark.filterwarnings("ignore::keras_monokan.MonoKANWarning")  # its rows are made up
def test_a_false_claim_gets_rows_of_the_table(regressor):
    for name in ("debt", "opened"):
        certificate = certify(regressor, {name: 1 if name == "debt" else -1})
        first, second = regressor.predict(certificate.counterexample)
        assert (first > second) == (name == "debt")
        assert certificate.counterexample[name].is_monotonic_increasing
    assert not regressor.certify({"Région": "increasing"})


def test_the_same_seed_gives_the_same_model_and_leaves_global_seeds_alone(regressor):
    table, y = loans()
    before = random.getstate(), np.random.get_state()[1].tolist(), np.random.get_state()[2]
    again = clone(regressor).fit(table, y)
    np.testing.assert_array_equal(again.predict(table), regressor.predict(table))
    assert before == (
        random.getstate(),
        np.random.get_state()[1].tolist(),
        np.random.get_state()[2],
    )


def test_save_load_and_pickle(regressor, tmp_path):
    table = loans(20)[0]
    path = regressor.save(tmp_path / "model.monokan")
    assert zipfile.ZipFile(path).namelist() == ["estimator.json", "model.keras"]
    for copy in (MonoKANRegressor.load(path), pickle.loads(pickle.dumps(regressor))):
        np.testing.assert_array_equal(copy.predict(table), regressor.predict(table))
        assert copy.get_params() == regressor.get_params()
        assert copy.certify().to_dict() == regressor.certify().to_dict()
    with pytest.raises(ValueError, match="holds a MonoKANRegressor"):
        MonoKANClassifier.load(path)


def test_a_failed_save_leaves_the_old_file_whole(regressor, tmp_path, monkeypatch):
    path = regressor.save(tmp_path / "model.monokan")
    before = path.read_bytes()

    def full(*_):
        raise OSError("disk full")

    monkeypatch.setattr(zipfile.ZipFile, "write", full)
    with pytest.raises(OSError, match="disk full"):
        regressor.save(path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]
    path.write_bytes(before[:100])
    with pytest.raises(ValueError, match="not a whole estimator file"):
        MonoKANRegressor.load(path)


@on_one
def test_quantile_loss_covers_its_share():
    x, noise = normal(2, 800)
    y = x + noise * np.exp(x / 3)
    model = MonoKANRegressor([1], loss="quantile", quantile=0.9, **QUICK).fit(x[:, None], y)
    assert np.mean(y <= model.predict(x[:, None])) == pytest.approx(0.9, abs=0.03)


@on_one
def test_poisson_loss_finds_the_rate():
    x = normal(1000, 1)
    rate = 3 * np.exp(x[:, 0] / 2)
    model = MonoKANRegressor([1], loss="poisson", **QUICK).fit(
        x, np.random.default_rng(0).poisson(rate)
    )
    assert np.median(abs(model.predict(x) / rate - 1)) < 0.08
    assert model.certify(output_range=(0, None), monotonicity=1)


@on_one
def test_weights_count():
    """Only the weights tell the two groups apart, so no shift of the intercept can stand in."""
    y, group = np.arange(1000) % 2, np.arange(1000) // 500
    x, weights = group[:, None], np.where(y == group, 1.5, 0.5)
    settings = {**QUICK, "hidden_units": (), "early_stopping": False}
    weighted = MonoKANRegressor(**settings).fit(x, y, sample_weight=weights)
    assert weighted.predict([[0], [1]]) == pytest.approx([0.25, 0.75], abs=0.05)
    by_class = MonoKANClassifier(class_weight={1: 3}, **settings).fit(x, y, sample_weight=weights)
    assert by_class.predict_proba([[0], [1]])[:, 1] == pytest.approx([0.5, 0.9], abs=0.05)


@on_one
def test_given_validation_data_decides_when_to_stop(capsys):
    x = normal(200, 1)
    settings = {**QUICK, "max_epochs": 2000, "learning_rate": 0.002}
    model = MonoKANRegressor(verbose=True, **settings).fit(
        x, x[:, 0], validation_data=(x, -x[:, 0])
    )
    assert np.argmin(model.loss_curve_) == 0
    assert len(model.loss_curve_) < 25
    assert "loss" in capsys.readouterr().out


@pytest.mark.only_on("torch", "tensorflow")
@pytest.mark.filterwarnings("ignore:Column .* far outside")
def test_ordered_classes_have_each_cumulative_probability_certified(tmp_path):
    table, y = loans(400)
    labels = pd.qcut(y, 3, ["low", "mid", "high"])
    with pytest.warns(MonoKANWarning, match=r"class_order=\['low', 'mid', 'high'\]"):
        model = MonoKANClassifier(LOAN_DIRECTIONS, **QUICK).fit(table, labels)
    assert model.classes_.tolist() == ["low", "mid", "high"]
    assert model.certify().holds
    assert np.mean(model.predict(table) == labels) > 0.75
    swept = model.predict_proba(table.iloc[[0] * 30].assign(debt=np.linspace(-3, 3, 30)))
    assert (swept >= 0).all()
    assert_moves(np.cumsum(swept, axis=1)[None], 1)
    loaded = MonoKANClassifier.load(model.save(tmp_path / "c"))
    np.testing.assert_array_equal(loaded.predict(table), model.predict(table))
    with pytest.raises(ValueError, match="3 classes with no order"):
        model.fit(table, np.asarray(labels))


@pytest.mark.only_on("torch")
@pytest.mark.parametrize(
    "pair", [[False, True], ["no", "yes"], [-1.5, 0.5], np.array(["2020", "2021"], "datetime64[D]")]
)
def test_two_labels_of_any_type(pair, tmp_path):
    x = normal(60, 1)
    y = np.asarray(pair)[(x[:, 0] > 0) * 1]
    model = MonoKANClassifier(1, **{**QUICK, "hidden_units": ()}).fit(x, y)
    predicted = MonoKANClassifier.load(model.save(tmp_path / "c")).predict(x)
    assert predicted.dtype == y.dtype
    assert np.mean(predicted == y) > 0.9


@pytest.mark.only_on("torch")
@pytest.mark.filterwarnings("ignore:Column 'a' is declared decreasing")
def test_in_a_pipeline_and_a_grid_search():
    table = pd.DataFrame(normal(90, 2), columns=["a", "b"])
    model = MonoKANRegressor(**{**QUICK, "hidden_units": ()})
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), model)
    search = GridSearchCV(pipeline, {"monokanregressor__monotonicity": [{"a": -1}, {"a": 1}]}, cv=2)
    assert search.fit(table, table.a).best_estimator_[-1].certify().directions["a"] == "increasing"


@pytest.mark.only_on("torch")
def test_two_hidden_layers_merge_into_the_members_average(monkeypatch):
    monkeypatch.setattr("keras_monokan.tabular.training.fit.compact_network", lambda n, *_: n)
    monkeypatch.setattr("keras_monokan.tabular.training.fit.choose_level_factors", lambda *_: {})
    average, kept = Ensemble.average, []
    monkeypatch.setattr(Ensemble, "average", lambda self: kept.append(self) or average(self))
    table, y = loans(100)
    claim = {"slope_range": {"debt": (-3, -0.5)}, "convexity": {"net income / €": "concave"}}
    settings = {**QUICK, "hidden_units": (2, 2), "early_stopping": False}
    model = MonoKANRegressor(**claim, **settings).fit(table, y)
    scores = kept[0].scores(EncodedRows(model.table_model().matrix(table))).mean(axis=1)
    assert_close(model.predict(table), y.mean() + y.std() * (scores - scores.mean()))
    assert model.certify().holds


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (MonoKANRegressor(1, convexity=1, output_range=(None, 1)), "only a constant"),
        (MonoKANRegressor(loss="poisson", convexity=-1), "not concave"),
        (MonoKANRegressor(loss="huber"), "`loss`"),
        (MonoKANRegressor(quantile=0.9), 'loss="quantile"'),
        (MonoKANRegressor(hidden_units=[0]), "`hidden_units`"),
        (MonoKANClassifier(convexity=1), "probability is bounded"),
        (MonoKANClassifier(class_weight={5: 1}), "`class_weight`"),
    ],
)
def test_bad_settings_are_refused(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(normal(20, 1), np.arange(20) % 2)


@pytest.mark.only_on("torch")
@pytest.mark.filterwarnings("ignore:Column .* far outside")
def test_slope_limits_and_bounds_of_a_probability():
    x = normal(300, 1)
    model = MonoKANClassifier(slope_range=(0, 0.2), output_range=(0.05, 0.9), **QUICK).fit(
        x, x[:, 0] > 0
    )
    grid = np.linspace(-50, 50, 1001)
    p = model.predict_proba(grid[:, None])[:, 1]
    assert model.certify().holds
    assert 0.1 < (np.diff(p) / 0.1).max() <= 0.2
    assert 0.05 <= p.min() < p.max() <= 0.9


@on_one
def test_a_printed_certificate_leads_with_the_claim_and_the_target(priced, tmp_path):
    first, *rest = str(MonoKANRegressor.load(priced.save(tmp_path / "m")).certify()).splitlines()
    assert first.startswith("CERTIFIED: the predicted claims never rises as age rises.")
    assert "No claim is made about zone." in rest
    assert not any("unknown" in line for line in rest)
    refused = str(priced.certify({"age": 1}))
    assert refused.startswith("NOT CERTIFIED: it is not proved that the predicted claims never fal")
