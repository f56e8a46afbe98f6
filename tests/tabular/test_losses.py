"""Each loss against scikit-learn's, and the contributors' guide against the estimators."""

import re
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from keras import ops
from scipy import special
from sklearn import metrics

from keras_monokan import MonoKANRegressor
from keras_monokan.export import to_onnx
from keras_monokan.tabular import losses
from keras_monokan.tabular.features import kinds
from tests.helpers import ROOT, array, normal

Y, SCORES = np.random.default_rng(0).poisson(2.0, 50), normal(50, 3) / 2


def fitted(loss, y):
    """The mean deviance of `SCORES`, and their predictions."""
    loss = loss.fit_intercept(y, np.ones(len(y)))
    scores = SCORES[:, : loss.num_scores]
    tensors = [ops.convert_to_tensor(a, "float32") for a in (scores, loss.targets(y)[:, None])]
    found = array(loss.deviance(ops, *tensors, ops.convert_to_tensor(loss.offsets, "float32")))
    in_numpy = loss.deviances(scores, loss.targets(y)[:, None])
    np.testing.assert_allclose(found, in_numpy, atol=1e-5)
    return found.mean(), loss.link().in_float64(scores), loss


def test_regression_deviances_match_scikit_learn():
    found, predicted, loss = fitted(losses.SquaredError(), Y)
    assert found * loss.scale**2 == pytest.approx(metrics.mean_squared_error(Y, predicted), 1e-5)
    found, predicted, loss = fitted(losses.Quantile(quantile=0.8), Y)
    expected = metrics.mean_pinball_loss(Y, predicted, alpha=0.8)
    assert found * loss.scale == pytest.approx(expected, 1e-5)
    found, predicted, loss = fitted(losses.Poisson(), Y)
    assert found * Y.mean() == pytest.approx(metrics.mean_poisson_deviance(Y, predicted), 1e-5)


def test_the_loss_of_several_quantiles_is_their_mean_pinball_loss():
    levels = (0.1, 0.6, 0.95)
    found, _, loss = fitted(losses.regression.Quantiles(all_levels=levels), Y)
    pairs = zip(SCORES.T * loss.scale + loss.offsets[0], levels, strict=True)
    expected = np.mean([metrics.mean_pinball_loss(Y, own, alpha=level) for own, level in pairs])
    assert found * loss.scale == pytest.approx(expected, 1e-5)


@pytest.mark.parametrize("power", [1.2, 1.5, 1.9, 2.0])
def test_gamma_and_tweedie_deviances_match_scikit_learn(power):
    y = 300.0 * Y + (power == 2)
    found, predicted, _ = fitted(losses.Gamma() if power == 2 else losses.Tweedie(power=power), y)
    expected = metrics.mean_tweedie_deviance(y, predicted[:, 0], power=power)
    assert found * y.mean() ** (2 - power) == pytest.approx(expected, 1e-5)


@pytest.mark.parametrize("loss", [losses.Ordinal(num_classes=2), losses.Softmax(num_classes=3)])
def test_class_deviances_are_log_losses(loss):
    y = Y % loss.num_classes
    found, predicted, _ = fitted(loss, y)
    assert found == pytest.approx(metrics.log_loss(y, predicted), 1e-5)


def test_the_binomial_deviance_matches_scipy():
    y = np.minimum(Y / 4, 1)
    found, predicted, _ = fitted(losses.Binomial(), y)
    expected = special.rel_entr(y, predicted[:, 0]) + special.rel_entr(1 - y, 1 - predicted[:, 0])
    assert found == pytest.approx(2 * expected.mean(), 1e-5)


@pytest.mark.only_on("tensorflow")
def test_a_binomial_fit_finds_the_share_and_is_exported(tmp_path):
    import onnxruntime

    x = normal(600, 1)
    share = special.expit(2 * x[:, 0] - 1)
    y = np.random.default_rng(0).binomial(4, share) / 4
    quick = {
        "hidden_units": (),
        "n_members": 2,
        "num_knots": 3,
        "max_epochs": 20,
        "random_state": 0,
    }
    model = MonoKANRegressor(1, loss="binomial", **quick).fit(x, y)
    assert abs(model.predict(x) - share).mean() < 0.02
    assert model.predict(x).mean() == pytest.approx(y.mean())
    assert model.certify(1, output_range=(0, 1)).holds
    session = onnxruntime.InferenceSession(to_onnx(model, tmp_path / "model.onnx"))
    served = session.run(None, {"x0": x[:, 0].astype(float)})[0]
    np.testing.assert_allclose(served, model.predict(x), atol=1e-6)
    with pytest.raises(ValueError, match="Received: 4"):
        model.fit(x[:2], [0, 4])


def test_the_softmax_derivatives_match_finite_differences(monkeypatch):
    monkeypatch.setattr(losses.base, "HESSIAN_STEP", 1e-3)
    y, scores = (Y % 3)[:, None], normal(50, 6).astype(float)
    loss = losses.Softmax(num_classes=3).fit_intercept(y[:, 0], np.ones(50))
    for name in ("gradients", "hessians"):
        by_differences = getattr(losses.Loss, name)(loss, scores, y)
        np.testing.assert_allclose(getattr(loss, name)(scores, y), by_differences, atol=1e-6)


@pytest.fixture
def restored_registries():
    """Changes the dicts themselves back, since other modules hold them under their own names."""
    with mock.patch.dict(kinds.KINDS), mock.patch.dict(losses.base.REGRESSION_LOSSES):
        yield


@pytest.mark.only_on("torch")
def test_the_guides_loss_and_kind_need_no_other_change(restored_registries, tmp_path):
    guide = (ROOT / "CONTRIBUTING.md").read_text()
    for block in re.findall(r"^```python\n(.*?)^```", guide, re.DOTALL | re.MULTILINE):
        exec(block, {})
    table, y = pd.DataFrame({"age": pd.interval_range(0, 100)}), np.sqrt(np.arange(100))
    model = MonoKANRegressor({"age": 1}, loss="log_cosh", max_epochs=60, random_state=0)
    model = MonoKANRegressor.load(model.fit(table, y).save(tmp_path / "model"))
    assert model.score(table, y) > 0.95
    assert model.certify().holds
