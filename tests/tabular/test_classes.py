"""The order of classes, inside scikit-learn's tools too."""

import numpy as np
import pandas as pd
import pytest
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import VotingClassifier
from sklearn.metrics import get_scorer, roc_auc_score
from sklearn.model_selection import cross_val_predict

from keras_monokan import MonoKANClassifier
from tests.helpers import normal

pytestmark = pytest.mark.only_on("torch")  # which has nothing to compile in these small fits
QUICK = {"hidden_units": (), "n_members": 2, "max_epochs": 8, "random_state": 0}
X = normal(200, 1)
RISK = X[:, 0] + 0.2 * normal(200, seed=1)


@pytest.mark.parametrize("order", [["good", "bad"], [2, 1], [True, False], [1, 0]])
def test_class_order_holds_in_scorers_and_wrappers(order):
    y = np.array(order)[(RISK > 0) * 1]
    model = MonoKANClassifier(1, class_order=order, class_weight={order[1]: 2}, **QUICK)
    assert get_scorer("roc_auc")(model.fit(X, y), X, y) > 0.95
    assert model.classes_.tolist() == sorted(order)
    assert f"P(y = {order[1]!r})" in str(model.certify())
    held_out = cross_val_predict(model, X, y, cv=2, method="predict_proba")
    assert roc_auc_score(y, held_out[:, 1]) > 0.95
    for wrapper in (
        VotingClassifier([("a", model)], voting="soft"),
        CalibratedClassifierCV(model, cv=2),
    ):
        assert wrapper.fit(X, y).score(X, y) > 0.85


@pytest.mark.parametrize("output_range", [None, (0.4, None), (0.1, 0.55)])
def test_an_ordinal_label_never_falls(output_range, tmp_path):
    order = ["low", "mid", "high", "extreme"]
    y = np.array(order)[np.digitize(RISK, [-0.7, 0, 0.7])]
    model = MonoKANClassifier(1, class_order=order, output_range=output_range, **QUICK).fit(X, y)
    model = MonoKANClassifier.load(model.save(tmp_path / "model"))
    grid = np.linspace(-3, 3, 400)[:, None]
    ranks = [order.index(label) for label in model.predict(grid)]
    assert ranks == sorted(ranks)
    assert len(set(ranks)) == 4
    assert (np.diff(model.predict_proba(grid)[:, sorted(order).index("extreme")]) >= 0).all()


@pytest.mark.parametrize(
    ("order", "message"), [(["a", "c"], "label 'b'"), ("ab", "a list"), (["a", "a", "b"], "a list")]
)
def test_a_bad_class_order_is_refused(order, message):
    with pytest.raises(ValueError, match=message):
        MonoKANClassifier(class_order=order).fit([[1], [2]], ["a", "b"])


@pytest.mark.filterwarnings("ignore:Column .* far outside")
@pytest.mark.parametrize(
    ("labels", "options"),
    [
        ("ab", {"class_order": ["b", "a"]}),
        ("ab", {"output_range": (0.2, 0.7)}),
        ("abc", {}),
        ("cab", {"class_order": list("cab"), "monotonicity": {0: 1}}),
    ],
)
def test_the_decision_function_gives_the_log_odds_of_the_probabilities(labels, options):
    x = np.random.default_rng(0).normal(size=(120, 2))
    y = pd.qcut(x[:, 0] + 0.5 * np.sin(np.arange(120)), len(labels), list(labels)).astype(str)
    quick = {"hidden_units": (), "n_members": 2, "max_epochs": 5, "random_state": 0}
    model = MonoKANClassifier(**options, **quick).fit(x, y)
    logs = np.log(model.predict_proba(x))
    expected = logs[:, 1] - logs[:, 0] if len(labels) == 2 else logs
    np.testing.assert_allclose(model.decision_function(x), expected, atol=1e-8)
    assert np.isfinite(model.decision_function(1e4 * x)).all()
