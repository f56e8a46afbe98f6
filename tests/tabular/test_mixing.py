"""Kinds of member, the line, and the one model that they merge into."""

from dataclasses import replace

import numpy as np
import pytest

from keras_monokan import MonoKANClassifier, MonoKANRegressor
from keras_monokan.tabular.training import fit as fitting
from keras_monokan.tabular.training.hyperparameters import choose_recipes
from keras_monokan.tabular.training.linear_model import Lines
from tests.helpers import assert_close, loans, normal

pytestmark = pytest.mark.only_on("torch")  # which has nothing to compile in these small fits
QUICK = {"n_members": 2, "num_knots": 4, "max_epochs": 10, "random_state": 0}


def watch_mixes(monkeypatch, change=lambda mix, kinds: mix):
    """A list that gets each fit's mix, after `change`, and its kinds."""
    choose, found = fitting.choose_mix, []

    def record(kinds, *arguments):
        found.append((change(choose(kinds, *arguments), kinds), kinds))
        return found[-1][0]

    monkeypatch.setattr(fitting, "choose_mix", record)
    return found


@pytest.mark.parametrize(
    ("hidden_units", "classes"), [((), 0), ((2,), 0), ((3, 2), 0), ((2, 2), 3)]
)
def test_two_kinds_and_a_line_merge_into_one_certified_model(hidden_units, classes, monkeypatch):
    def use_all(mix, kinds):
        slopes = np.zeros((len(mix.best.knots), classes or 1))
        slopes[1] = -0.5
        line = Lines(slopes, np.arange(classes or 1) + 0.25)
        return replace(mix, kinds=list(zip(kinds, (0.2, 0.5), strict=True)), line=line)

    found = watch_mixes(monkeypatch, use_all)
    x = normal(600, 3)
    y = np.tanh(x[:, 0]) - x[:, 1] + x[:, 2] ** 2
    if classes:
        model = MonoKANClassifier(hidden_units=hidden_units, **QUICK).fit(x, np.digitize(y, [0, 1]))
    else:
        claim = {"monotonicity": {0: 1, 1: -1}, "convexity": {0: "concave"}}
        model = MonoKANRegressor(**claim, hidden_units=hidden_units, **QUICK).fit(x, y)
        assert model.certify().holds
    smooth, fine = (own.scores(x).reshape(600, 2, -1).mean(axis=1) for own in found[0][1])
    line = -0.5 * x[:, 1:2] + np.arange(classes or 1) + 0.25
    assert_close(model.table_model().scores(x), 0.2 * smooth + 0.5 * fine + 0.3 * line, 1e-4)


@pytest.mark.only_on("jax")
def test_sharp_detail_goes_to_the_fine_kind_and_a_straight_target_to_the_line(monkeypatch):
    found, x = watch_mixes(monkeypatch), normal(640, 1)
    noise = 0.3 * normal(640, seed=1)
    for signal in (np.sin(9 * x[:, 0]), x[:, 0]):
        MonoKANRegressor(hidden_units=(), random_state=0).fit(x, signal + noise)
    (sharp, (_, fine)), (straight, _) = found
    assert dict(sharp.kinds)[fine] >= 0.9
    assert sum(share for _, share in straight.kinds) < 0.5


def test_under_a_slope_limit_one_kind_is_taken_whole(monkeypatch):
    found, (table, y) = watch_mixes(monkeypatch), loans(600)
    model = MonoKANRegressor(slope_range={"debt": (-30, 0)}, hidden_units=2, **QUICK).fit(table, y)
    ((mix, kinds),) = found
    assert len(kinds) == 2
    assert len(mix.kinds) + (mix.line is not None) == 1
    view = model.table_model()
    assert_close(view.scores(view.matrix(table)), mix.scores(view.matrix(table)), 1e-4)
    assert model.certify().holds


def recipes(rows, **settings):
    return choose_recipes((rows, 5), rows, 1.0, MonoKANRegressor(**settings).get_params())


def test_explicit_settings_hold_for_every_member():
    (only,) = recipes(5000, smoothness=0.5)
    assert (only.smoothness, only.sparsity) == (0.5, 1.0)
    both = recipes(5000, sparsity=0, num_knots=5, hidden_units=())
    assert [(r.sparsity, r.num_knots, r.hidden_units) for r in both] == [(0, 5, ())] * 2
    assert len(recipes(5000, early_stopping=False)) == 1


def test_the_budget_of_rows_grows_with_the_table():
    budgets = [r.batch_size * r.max_steps for n in (10**4, 10**5, 10**6) for r in recipes(n)[:1]]
    assert budgets[0] < budgets[1] < budgets[2]
