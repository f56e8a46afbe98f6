"""The ensembles, the linear model, and the one model that they merge into."""

from dataclasses import replace

import numpy as np
import pytest

from keras_monokan import MonoKANClassifier, MonoKANRegressor
from keras_monokan.shapes.arguments import Features
from keras_monokan.shapes.claim import Claim
from keras_monokan.tabular.features.column import Column, parts_of
from keras_monokan.tabular.losses import SquaredError
from keras_monokan.tabular.training import fit as fitting
from keras_monokan.tabular.training.dataset import MemberRows
from keras_monokan.tabular.training.encoded_rows import EncodedRows
from keras_monokan.tabular.training.hyperparameters import choose_hyperparameters
from keras_monokan.tabular.training.linear_model import LinearModel, fit_linear_model
from tests.helpers import assert_close, loans, normal

pytestmark = pytest.mark.only_on("torch")  # which has nothing to compile in these small fits
QUICK = {"n_members": 2, "num_knots": 4, "max_epochs": 10, "random_state": 0}


def record_blends(monkeypatch, change=lambda blend, ensembles: blend):
    """A list that gets each fit's blend, after `change`, and its ensembles. None is compacted."""
    choose, recorded = fitting.choose_blend, []

    def record(ensembles, *arguments):
        recorded.append((change(choose(ensembles, *arguments), ensembles), ensembles))
        return recorded[-1][0]

    monkeypatch.setattr(fitting, "choose_blend", record)
    monkeypatch.setattr(fitting, "compact_network", lambda network, *_: network)
    return recorded


@pytest.mark.parametrize(
    ("hidden_units", "classes"), [((), 0), ((2,), 0), ((3, 2), 0), ((2, 2), 3)]
)
def test_two_ensembles_and_a_linear_model_merge_into_one_certified_model(
    hidden_units, classes, monkeypatch
):
    def use_all(blend, ensembles):
        slopes = np.zeros((len(blend.best.knots), classes or 1))
        slopes[1] = -0.5
        line = LinearModel(
            blend.best.parts, np.tile(slopes, 2), np.tile(np.arange(classes or 1) + 0.25, 2)
        )
        return replace(blend, ensembles=list(zip(ensembles, (0.2, 0.5), strict=True)), linear=line)

    recorded = record_blends(monkeypatch, use_all)
    x = normal(600, 3)
    y = np.tanh(x[:, 0]) - x[:, 1] + x[:, 2] ** 2
    if classes:
        model = MonoKANClassifier(hidden_units=hidden_units, **QUICK).fit(x, np.digitize(y, [0, 1]))
    else:
        claim = {"monotonicity": {0: 1, 1: -1}, "convexity": {0: "concave"}}
        model = MonoKANRegressor(**claim, hidden_units=hidden_units, **QUICK).fit(x, y)
        assert model.certify().holds
    smooth, fine = (
        each.scores(EncodedRows(x)).reshape(600, 2, -1).mean(axis=1) for each in recorded[0][1]
    )
    line = -0.5 * x[:, 1:2] + np.arange(classes or 1) + 0.25
    assert_close(model.table_model().scores(x), 0.2 * smooth + 0.5 * fine + 0.3 * line, 1e-4)


@pytest.mark.only_on("jax")
def test_sharp_detail_goes_to_the_fine_ensemble_and_a_straight_target_to_the_line(monkeypatch):
    recorded, x = record_blends(monkeypatch), normal(640, 1)
    noise = 0.3 * normal(640, seed=1)
    for signal in (np.sin(9 * x[:, 0]), x[:, 0]):
        MonoKANRegressor(hidden_units=(), random_state=0).fit(x, signal + noise)
    (sharp, (_, fine)), (straight, _) = recorded
    assert dict(sharp.ensembles)[fine] >= 0.9
    assert sum(share for _, share in straight.ensembles) < 0.5


def test_under_a_slope_limit_one_model_is_taken_whole(monkeypatch):
    recorded, (table, y) = record_blends(monkeypatch), loans(600)
    model = MonoKANRegressor(slope_range={"debt": (-30, 0)}, hidden_units=2, **QUICK).fit(table, y)
    ((blend, ensembles),) = recorded
    assert len(ensembles) == 2
    assert len(blend.ensembles) + (blend.linear is not None) == 1
    view = model.table_model()
    assert_close(
        view.scores(view.matrix(table)), blend.scores(EncodedRows(view.matrix(table))), 1e-4
    )
    assert model.certify().holds


def test_the_linear_model_keeps_a_direction_that_the_data_contradicts():
    x = normal(200, 2)
    y = (x[:, 1] - x[:, 0] + 0.1 * normal(200, seed=1))[:, None]
    parts = parts_of([Column(0, "number"), Column(1, "number")])
    rows, shapes = MemberRows(EncodedRows(x), y, np.ones_like(y)), Claim(1).resolve(Features.of(2))
    slopes = fit_linear_model(parts, rows, SquaredError(), shapes, 1e-6).slopes[:, 0]
    assert_close(slopes, [0, np.polyfit(x[:, 1], y[:, 0], 1)[0]], 1e-3)


def test_early_stopping_keeps_the_best_weights_and_not_the_last(monkeypatch):
    """The validation targets are a fifth of the training ones, so training overshoots them."""
    recorded, x = record_blends(monkeypatch), normal(200, 1)
    settings = {**QUICK, "hidden_units": (), "max_epochs": 100, "learning_rate": 0.01}
    model = MonoKANRegressor(**settings).fit(x, x[:, 0], X_val=x, y_val=x[:, 0] / 5)
    ((blend, _),) = recorded
    loss = np.mean((blend.best.scores(EncodedRows(x)) - blend.best.loss.targets(x / 5)) ** 2)
    assert loss == pytest.approx(min(model.loss_curve_), 1e-4)
    assert loss < 0.9 * model.loss_curve_[-1]


@pytest.mark.parametrize("claim", [{}, {"convexity": {0: "concave"}}])
def test_ensembles_of_unequal_depth_merge_into_one_certified_model(claim, monkeypatch):
    def use_all(blend, ensembles):
        line = LinearModel(blend.best.parts, np.array([[0.0, 0], [-1, -1], [0, 0]]), np.zeros(2))
        shares = list(zip(ensembles, (0.1, 0.2, 0.3), strict=True))
        return replace(blend, ensembles=shares, linear=line)

    recorded = record_blends(monkeypatch, use_all)
    monkeypatch.setattr(fitting, "gains_from_detail", lambda *_: True)
    x = normal(600, 3)
    y = np.tanh(x[:, 0]) - x[:, 1] + x[:, 2] ** 2
    model = MonoKANRegressor({0: 1, 1: -1}, **claim, **{**QUICK, "max_epochs": 3}).fit(x, y)
    ((_, ensembles),) = recorded
    assert [len(each.parameters.hidden_units) for each in ensembles] == [1, 1, 2]
    means = np.array([each.scores(EncodedRows(x)).mean(axis=1) for each in ensembles])
    expected = [0.1, 0.2, 0.3] @ means - 0.4 * x[:, 1]
    assert_close(model.table_model().scores(x)[:, 0], expected, 1e-4)
    assert model.certify().holds


@pytest.mark.only_on("jax")
def test_the_deep_ensemble_is_trained_only_for_fine_detail(monkeypatch):
    recorded, x = record_blends(monkeypatch), normal(640, 1)
    for signal in (np.sin(9 * x[:, 0]), np.tanh(x[:, 0])):
        model = MonoKANRegressor(n_members=2, max_epochs=60, random_state=0)
        model.fit(x, signal + 0.1 * normal(640, seed=1))
    assert [len(ensembles) for _, ensembles in recorded] == [3, 2]


def test_clustered_rows_get_a_deep_ensemble_unless_the_clusters_are_groups(monkeypatch):
    recorded, person = record_blends(monkeypatch), np.arange(600) // 3
    x = normal(200, 3)[person] + 0.01 * normal(600, 3, seed=1)
    y = normal(200, seed=2)[person] + 0.5 * normal(600, seed=3)
    for groups in (None, person):
        MonoKANRegressor(**{**QUICK, "max_epochs": 2}).fit(x, y, groups=groups)
    assert [len(ensembles) for _, ensembles in recorded] == [3, 2]


def resolved(rows, **settings):
    return choose_hyperparameters((rows, 5), 1.0, MonoKANRegressor(**settings).get_params())


def test_explicit_settings_hold_for_every_member():
    (only,) = resolved(5000, smoothness=0.5)
    assert (only.smoothness, only.sparsity) == (0.5, 1.0)
    both = resolved(5000, sparsity=0, num_knots=5, hidden_units=())
    assert [(r.sparsity, r.num_knots, r.hidden_units) for r in both] == [(0, 5, ())] * 2
    assert len(resolved(5000, early_stopping=False)) == 1
    assert [(r.sparsity, r.batch_size) for r in resolved(5000, sparsity=2, batch_size=9)] == [
        (2, 9)
    ] * 3


def test_the_budget_of_rows_grows_with_the_table():
    budgets = [r.batch_size * r.max_steps for n in (10**4, 10**5, 10**6) for r in resolved(n)[:1]]
    assert budgets[0] < budgets[1] < budgets[2]
