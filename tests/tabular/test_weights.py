"""Weights, counts and groups: what they mean, and which rows stay together."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import log_loss, mean_poisson_deviance
from sklearn.model_selection import GroupKFold, cross_validate

from keras_monokan import MonoKANClassifier, MonoKANRegressor
from keras_monokan.tabular import estimator, losses
from keras_monokan.tabular.features import Column
from keras_monokan.tabular.training.dataset import Dataset, MemberRows
from keras_monokan.tabular.training.encoded_rows import EncodedRows
from keras_monokan.tabular.training.folds import partition_rows
from keras_monokan.tabular.training.hyperparameters import choose_hyperparameters
from keras_monokan.tabular.training.validation_split import split_rows
from tests.helpers import loans, normal

pytestmark = pytest.mark.only_on("jax")
QUICK = {"hidden_units": 2, "n_members": 2, "num_knots": 4, "max_epochs": 8, "random_state": 0}
NUMBERS = [Column(0, "number"), Column(1, "number")]


@pytest.mark.only_on("torch")
@settings(max_examples=6)
@given(st.integers(-40, 40), st.sampled_from([1, 3, 365]), st.booleans())
def test_the_scale_of_the_weights_changes_nothing(power, largest, classify):
    table, y = loans(120)
    weights = np.random.default_rng(largest).integers(1, largest + 1, 120)
    model = (MonoKANClassifier if classify else MonoKANRegressor)(**QUICK)
    predict = model.predict_proba if classify else model.predict
    results = []
    for scale in (1, 2.0**power):
        model.fit(table, y > np.median(y) if classify else y, weights * scale)
        results.append(predict(table))
    np.testing.assert_array_equal(*results)


def test_exposure_in_days_is_not_taken_for_counts_of_observations():
    generator = np.random.default_rng(0)
    x, days = generator.integers(40, size=(1500, 4)), generator.integers(30, 366, 1500)
    rate = 0.3 * np.exp(x[:, 0] / 30)
    y = generator.poisson(rate * days / 365) * 365 / days
    predicted = MonoKANRegressor(loss="poisson", random_state=0).fit(x, y, days).predict(x)
    constant = np.full(1500, rate.mean())
    assert mean_poisson_deviance(rate, predicted) < mean_poisson_deviance(rate, constant) / 4


@pytest.mark.parametrize("columns", [["age", "plan"], ["cell"]])
def test_cells_with_counts_fit_as_their_observations_do(columns):
    cells = pd.DataFrame({"age": np.arange(24) // 3, "plan": list("xyz") * 8})
    cells["cell"] = [f"cell {k}" for k in range(24)]
    rate = 0.02 + 0.03 * (cells.age % 3) + 0.05 * (cells.plan == "y")
    events = np.random.default_rng(0).binomial(5000, rate)
    model = MonoKANClassifier(random_state=0)
    model.fit(pd.concat([cells[columns]] * 2), [1] * 24 + [0] * 24, [*events, *5000 - events])
    assert abs(model.predict_proba(cells)[:, 1] - rate).mean() < 0.004


@settings(max_examples=30)
@given(st.integers(10, 60), st.integers(1, 4), st.integers(1, 7), st.booleans())
def test_copies_and_groups_are_held_out_whole(subjects, copies, members, by_group):
    subject = np.random.default_rng(0).permutation(np.arange(subjects).repeat(copies))
    x = normal(len(subject), 2) if by_group else normal(subjects, 2)[subject]
    y, weights = normal(len(subject), seed=1), 1.0 + np.arange(len(subject)) % 9
    partition = partition_rows(NUMBERS, x, y, weights, subject if by_group else None)
    held_out = pd.DataFrame(partition.held_out(y, weights, members)).groupby(subject).mean()
    assert set(held_out.to_numpy().ravel()) == {0, 1}
    assert held_out.sum(axis=1).max() == 1
    assert np.ptp(held_out.sum()) <= 1


@pytest.mark.parametrize(("levels", "rows"), [(2, 5), (30, 20), (30, 4)])
def test_equal_rows_are_split_where_training_needs_them(levels, rows):
    codes = np.arange(levels).repeat(rows)
    column = Column(0, "category", levels=list(map(str, range(levels))), shares=[0.1] * levels)
    partition = partition_rows([column], 1.0 * codes[:, None], codes % 2, np.ones(len(codes)))
    assert len(set(partition.groups)) == len(codes)


def test_a_small_table_of_counts_holds_nothing_out_and_finds_its_unit():
    x, y = np.tile(normal(40, 2), (2, 1)), np.arange(80) // 40
    counts = 2.0 * np.random.default_rng(0).integers(500, 9000, 80)
    partition = partition_rows(NUMBERS, x, y, counts)
    assert partition.has_counts
    assert not partition.can_validate.any()
    assert not partition_rows(
        NUMBERS, np.tile(x, (2, 1)), np.tile(y, 2), np.tile(counts, 2)
    ).has_counts
    data = Dataset(x, y, counts / counts.mean())
    options = MonoKANClassifier(early_stopping=False).get_params()
    (parameters,) = choose_hyperparameters(x.shape, 1.0, options)
    split = split_rows(NUMBERS, EncodedRows(x), data, partition, None, losses.Ordinal(), parameters)
    assert split.design_effect == pytest.approx((2 / counts.mean(),) * 2)


def test_the_design_effect_matches_its_textbook_values():
    generator, rows = np.random.default_rng(0), 40_000
    weights = generator.lognormal(0, 0.7, (rows, 1))
    weights, noise = weights / weights.mean(), generator.normal(size=(rows, 1))

    def design_effect(y, weights, cells=None, size=rows):
        sample = MemberRows(EncodedRows(y), y, weights, cells).subsample(loss, size)
        return sample.design_effect(loss, np.zeros_like(sample.y))

    loss, kish = losses.SquaredError(), np.mean(weights**2)
    assert design_effect(noise, weights) == pytest.approx(kish, 0.05)
    assert design_effect(noise, weights, size=5000) == pytest.approx(kish, 0.05)
    assert design_effect(noise / np.sqrt(weights), weights) == pytest.approx(1, 0.05)
    copies = np.arange(rows) // 4
    assert design_effect(noise[copies], 0 * weights + 1, copies, 3000) == pytest.approx(4)


def test_groups_keep_a_model_from_memorising_customers():
    generator, customer = np.random.default_rng(0), np.arange(200).repeat(4)
    x = normal(200, 3)[customer] + normal(800, 3, seed=1) / 1000
    y = (generator.random(200) < 0.3)[customer]  # which no feature tells
    new_x, new_y = normal(4000, 3, seed=2), generator.random(4000) < 0.3
    model = MonoKANClassifier(hidden_units=4, n_members=3, max_epochs=150, random_state=0)
    with_groups, without = (
        log_loss(new_y, model.fit(x, y, groups=g).predict_proba(new_x))
        for g in (customer.astype(str), None)
    )
    assert with_groups < log_loss(new_y, np.full(4000, 0.3)) + 0.02 < without


@pytest.mark.only_on("torch")
def test_groups_arrive_through_metadata_routing(monkeypatch):
    sizes, train = [], estimator.train_network

    def record(columns, data, *arguments):
        sizes.append(len(set(data.groups)))
        return train(columns, data, *arguments)

    monkeypatch.setattr(estimator, "train_network", record)
    x, params = normal(60, 2), {"groups": np.arange(60) // 5}
    with sklearn.config_context(enable_metadata_routing=True):
        model = MonoKANRegressor(**QUICK).set_fit_request(groups=True)
        cross_validate(model, x, x[:, 0], cv=GroupKFold(2), params=params)
    assert sizes == [6, 6]


@pytest.mark.parametrize(
    ("groups", "message"),
    [([1, 2], "shape"), ([1, None, 2], "row 1"), ([7] * 3, "every row"), ("id", "one label")],
)
def test_bad_groups_are_refused(groups, message):
    with pytest.raises(ValueError, match=f"`groups`.*{message}"):
        MonoKANRegressor().fit([[1], [2], [3]], [1, 2, 3], groups=groups)
