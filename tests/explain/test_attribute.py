"""Contributions and importances, against the predictions that they explain."""

import numpy as np
import pandas as pd
import pytest

from keras_monokan import MonoKANClassifier, MonoKANDense, MonoKANRegressor, adapt
from keras_monokan.explain import attribute, feature_importance
from tests.helpers import (
    assert_close,
    loans,
    needs_data,
    normal,
    policies,
    scramble,
    stack,
    widening,
)


def test_contributions_match_a_fine_sum_of_finite_differences():
    model = stack(3, MonoKANDense(2, [1, -1, 0]), MonoKANDense(1))
    adapt(model, normal(80, 3))
    first, second = (layer.edges() for layer in scramble(model).layers)
    x, baseline = 2 * normal(5, 3), np.array([0.5, 0.0, -1.0])

    def f(points):
        return second(first(points).sum(1) + first.bias).sum((1, 2))

    expected = np.zeros(x.shape)
    for row, step in enumerate((x - baseline) / 4000):
        path = baseline + np.arange(0.5, 4000)[:, None] * step
        expected[row] = [(f(path + half) - f(path - half)).sum() for half in np.diag(step / 2)]
    assert_close(attribute(model, x, baseline), expected, 2e-3)


def test_an_estimator_is_explained_by_column_with_text_and_missing_values(regressor):
    table = loans(40, seed=2)[0].set_axis(range(100, 140))
    contributions = attribute(regressor, table.iloc[:, ::-1], table.iloc[0])
    assert (list(contributions), list(contributions.index)) == (list(table), list(table.index))
    predicted = regressor.predict(table)
    np.testing.assert_allclose(contributions.sum(axis=1), predicted - predicted[0], atol=1e-6)
    assert ((contributions["Région"] == 0) == (table["Région"] == table["Région"].iloc[0])).all()


def test_several_outputs_need_a_choice():
    model = stack(2, MonoKANDense(2))
    with pytest.raises(ValueError, match="`output`"):
        attribute(model, normal(3, 2), [0, 0])
    with pytest.raises(ValueError, match="give a `baseline`"):
        attribute(model, normal(3, 2), output=1)


@pytest.mark.only_on("jax")
def test_an_estimators_secants_agree_with_its_keras_models_gradients(regressor, priced, banded):
    cases = ((regressor, loans(40), 0), (priced, policies(40), 0), (banded, widening(40), 2))
    for model, (table, _), output in cases:
        x = model.table_model().matrix(table)
        expected = attribute(model.model_, x, x[0], output=output)
        assert_close(attribute(model, table, table[:1], output=output), expected, 0.02)


@pytest.mark.parametrize("rows", [0, 3, 60])
@pytest.mark.only_on("torch")
def test_reasons_sum_to_the_change_from_a_typical_row_or_a_group(priced, rows):
    training, table = policies()[0], policies(200, seed=1)[0]
    group = training[training.age.between(30, 50)][:rows]
    contributions = attribute(priced, table, group if rows else None)
    if not rows:
        middle = training[["years", "age"]].quantile([0.5], interpolation="lower")
        group = middle.assign(zone=training.zone.mode()[0])
    base = priced.predict(group).mean()
    assert contributions.attrs["base"] == pytest.approx(base)
    np.testing.assert_allclose(contributions.sum(axis=1), priced.predict(table) - base, atol=1e-6)
    older, younger = (contributions.age[side] for side in (table.age > 50, table.age < 30))
    assert older.max() <= 0 <= younger.min()


@pytest.mark.only_on("jax")
def test_importance_ranks_the_columns_of_a_known_function():
    table = pd.DataFrame(normal(450, 4), columns=["idle", "weak", "bent", "strong"])
    table["kind"] = np.where(np.arange(450) % 2, "a", "b")
    terms = 0.4 * table.weak, table.bent**2, -3 * table.strong, 3.0 * (table.kind == "a")
    model = MonoKANRegressor(random_state=0).fit(table, sum(terms) + 0.1 * normal(450, seed=1))
    importance = feature_importance(model, table)
    assert list(importance.index) == ["strong", "kind", "bent", "weak", "idle"]
    for term in terms:
        assert importance[term.name] == pytest.approx(abs(term - term.mean()).mean(), 0.05)


@needs_data
@pytest.mark.only_on("jax")
def test_on_credit_default_contributions_add_up_and_have_the_right_sign():
    from benchmarks.tables import credit_default

    data = credit_default()
    model = MonoKANClassifier(data.directions, hidden_units=8, max_epochs=5, random_state=0)
    model.fit(data.x.iloc[data.train], data.y.iloc[data.train])
    rows, baseline = data.x.iloc[data.test[:500]], data.x.iloc[data.train[:1]]
    contributions = attribute(model, rows, baseline)
    change = model.predict_proba(rows)[:, 1] - model.predict_proba(baseline)[0, 1]
    np.testing.assert_allclose(contributions.sum(axis=1), change, rtol=0.01)
    for name, sign in data.directions.items():
        assert (contributions[name] * sign * (rows[name] - baseline[name].item()) >= 0).all()
    assert (contributions["PAY_0"] != 0).any()
