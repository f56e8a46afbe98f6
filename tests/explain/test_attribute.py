import numpy as np
import pytest

from keras_monokan import MonoKANClassifier, MonoKANDense, adapt
from keras_monokan.explain import attribute
from tests.helpers import assert_close, loans, needs_data, normal, scramble, stack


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
    found = attribute(regressor, table.iloc[:, ::-1], table.iloc[0])
    assert (list(found), list(found.index)) == (list(table), list(table.index))
    predicted = regressor.predict(table)
    np.testing.assert_allclose(found.sum(axis=1), predicted - predicted[0], atol=1e-6)
    assert ((found["Région"] == 0) == (table["Région"] == table["Région"].iloc[0])).all()


def test_several_outputs_need_a_choice():
    model = stack(2, MonoKANDense(2))
    with pytest.raises(ValueError, match="`output`"):
        attribute(model, normal(3, 2), [0, 0])
    with pytest.raises(ValueError, match="`baseline` has 2 rows"):
        attribute(model, normal(3, 2), normal(2, 2), output=1)


@needs_data
@pytest.mark.only_on("jax")
def test_on_credit_default_contributions_add_up_and_have_the_right_sign():
    from benchmarks.tables import credit_default

    data = credit_default()
    model = MonoKANClassifier(data.directions, hidden_units=8, max_epochs=5, random_state=0)
    model.fit(data.x.iloc[data.train], data.y.iloc[data.train])
    rows, baseline = data.x.iloc[data.test[:500]], data.x.iloc[data.train[:1]]
    found = attribute(model, rows, baseline)
    change = model.predict_proba(rows)[:, 1] - model.predict_proba(baseline)[0, 1]
    np.testing.assert_allclose(found.sum(axis=1), change, rtol=0.01)
    for name, sign in data.directions.items():
        assert (found[name] * sign * (rows[name] - baseline[name].item()) >= 0).all()
    assert (found["PAY_0"] != 0).any()
