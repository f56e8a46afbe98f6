"""Each loss against scikit-learn's, and the contributors' guide against the estimators."""

import re
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from keras import ops
from sklearn import metrics

from keras_monokan import MonoKANRegressor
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
