"""Tables on which a fit could go wrong without a word."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import r2_score, roc_auc_score
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

from keras_monokan import MonoKANClassifier, MonoKANRegressor, MonoKANWarning
from keras_monokan.tabular import losses
from keras_monokan.tabular.training.dataset import MemberRows
from keras_monokan.tabular.training.encoded_rows import EncodedRows
from tests.helpers import normal

pytestmark = pytest.mark.only_on("jax")
QUICK = {"hidden_units": 3, "n_members": 2, "max_epochs": 20, "random_state": 0}


def chance(logits, seed=1):
    return (np.random.default_rng(seed).logistic(size=len(logits)) < logits).astype(int)


def test_twenty_events_rank_as_well_as_in_a_logistic_regression():
    x = normal(66_000, 4, seed=3)
    y = chance(-6.5 + x[:, 0] - x[:, 2])
    assert y[:6000].sum() < 35
    ours, linear = (
        roc_auc_score(y[6000:], model.fit(x[:6000], y[:6000]).predict_proba(x[6000:])[:, 1])
        for model in (MonoKANClassifier({0: 1}, random_state=0), LogisticRegression())
    )
    assert ours > linear - 0.02 > 0.7


def test_subsampling_keeps_rare_events_and_the_total_weight():
    y = (np.arange(100_000) % 5000 == 17) * 1
    loss = losses.Ordinal().fit_intercept(y, np.ones(len(y)))
    rows = MemberRows(EncodedRows(y[:, None]), y[:, None], np.ones((len(y), 1))).subsample(
        loss, 2000
    )
    assert len(rows.x) == pytest.approx(2000, abs=20)
    assert rows.y.sum() == 20
    assert rows.weights.sum() == pytest.approx(100_000, 0.01)


@pytest.mark.parametrize(("quantile", "wild"), [(0.5, [1e9] * 30), (0.8, [-1e20, 1e12])])
def test_wild_targets_leave_a_quantile_fit_alone(quantile, wild):
    x, noise = normal(2, 1000)
    y = (10 * np.sin(2 * x) + noise).astype(float)
    y[: len(wild)] = wild
    model = MonoKANRegressor(loss="quantile", quantile=quantile, **{**QUICK, "max_epochs": 90})
    model.fit(x[:, None], y)
    truth = 10 * np.sin(2 * x) + np.quantile(noise, quantile)
    assert abs(model.predict(x[:, None]) - truth).mean() < 0.3


@pytest.mark.only_on("torch")
@pytest.mark.parametrize(
    "model",
    [
        MonoKANRegressor(**QUICK),
        MonoKANRegressor(loss="poisson", output_range=(None, 2.5), **QUICK),
        MonoKANClassifier({0: 1}, **QUICK),
        MonoKANClassifier(**QUICK),
    ],
)
def test_predictions_add_up_to_the_weighted_total(model):
    x, weights = normal(300, 2), np.random.default_rng(0).uniform(0, 3, 300)
    y = np.digitize(x[:, 0] + normal(300, seed=1), [-1, 0.5, 1.5])
    model.fit(x, y, weights)
    if isinstance(model, MonoKANRegressor):
        assert weights @ model.predict(x) == pytest.approx(weights @ y, 1e-6)
    else:
        np.testing.assert_allclose(weights @ model.predict_proba(x), np.bincount(y, weights), 1e-5)


def test_thousands_of_levels_are_looked_up_and_shrunk_where_rare():
    generator = np.random.default_rng(0)
    effect, x = generator.normal(size=2000), normal(12_002)
    code = np.append(generator.integers(2, 2000, 12_000), [0, 1])
    y = effect[code] + x + generator.normal(size=len(x))
    y[-2:] = x[-2:] + np.array([3, -3])
    table = pd.DataFrame({"code": [f"c{k}" for k in code], "x": x})
    model = MonoKANRegressor({"x": 1}, **{**QUICK, "max_epochs": 8}).fit(table, y)
    found = model.predict(table)
    assert r2_score(effect[code], found - x) > 0.8  # the best possible is about 0.86
    np.testing.assert_allclose((found - x)[-2:], [1.5, -1.5], atol=0.2)  # one row counts half
    assert model.model_.layers[1].kernel.shape[1] == 2
    assert model.certify().holds
    with pytest.warns(MonoKANWarning, match="'code' has categories"):
        assert abs(model.predict(pd.DataFrame({"code": ["new"], "x": [0.0]}))) < 0.2


def test_levels_that_are_only_noise_do_no_harm():
    generator, x = np.random.default_rng(0), normal(3000)
    table = pd.DataFrame({"code": generator.integers(800, size=3000).astype(str), "x": x})
    table = table.astype({"code": "category"})
    model = MonoKANRegressor(**QUICK).fit(table, np.sin(2 * x) + generator.normal(size=3000))
    assert np.std(model.predict(table.assign(x=0.0))) < 0.06  # the levels' means spread by 0.7
    assert np.std(model.predict(table) - np.sin(2 * x)) < 0.14  # 0.11 without the column


def test_a_pipeline_transforms_the_validation_rows_or_gets_a_warning():
    x = 1000 + 50 * normal(300, 2).astype(float)
    y = np.sin(x[:, 0] / 40)
    steps = [("scale", StandardScaler()), ("kan", MonoKANRegressor(**{**QUICK, "max_epochs": 200}))]
    with pytest.warns(MonoKANWarning, match="transform_input"):
        Pipeline(steps).fit(x[:200], y[:200], kan__validation_data=(x[200:], y[200:]))
    with sklearn.config_context(enable_metadata_routing=True):
        steps[1][1].set_fit_request(X_val=True, y_val=True)
        pipeline = Pipeline(steps, transform_input=["X_val"])
        assert pipeline.fit(x[:200], y[:200], X_val=x[200:], y_val=y[200:]).score(x, y) > 0.95


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X_val": [[1]]}, "together"),
        ({"X_val": [[1]], "y_val": [1], "validation_data": ([[1]], [1])}, "not both"),
        ({"X_val": [[1]], "y_val": [1], "sample_weight_val": [-1]}, "`sample_weight_val`"),
    ],
)
def test_bad_validation_rows_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        MonoKANRegressor().fit([[1], [2]], [1, 2], **arguments)


def test_a_table_past_the_limits_is_refused(monkeypatch):
    with pytest.raises(ValueError, match="2,001 columns, and a fit takes 2,000"):
        MonoKANRegressor().fit(np.ones((2, 2001)), [1, 2])
    with pytest.raises(ValueError, match="300 classes, and a fit takes 256"):
        MonoKANClassifier().fit(normal(600, 1), np.arange(600) % 300)
    column = pd.Categorical(np.arange(200) % 100)
    with pytest.raises(ValueError, match="5,100 inputs"):
        MonoKANRegressor().fit(pd.DataFrame(dict.fromkeys(range(51), column)), np.arange(200))
    monkeypatch.setattr("keras_monokan.tabular.features.size_limits.MAX_LEVELS", 99)
    with pytest.raises(ValueError, match="Column 'town' has the most, 100"):
        MonoKANRegressor().fit(pd.DataFrame({"town": column}), np.arange(200))
