"""Directions that the data contradicts, doubtful labels, and columns that a fold leaves empty."""

import numpy as np
import pandas as pd
import pytest

from keras_monokan import MonoKANClassifier, MonoKANRegressor, MonoKANWarning
from keras_monokan.explain import effect_table
from tests.helpers import normal

pytestmark = pytest.mark.only_on("torch")  # which has nothing to compile in these small fits
QUICK = {"hidden_units": (), "n_members": 2, "num_knots": 5, "max_epochs": 10, "random_state": 0}
TABLE = pd.DataFrame(normal(300, 2), columns=["debt", "age"]).astype(float)
NOISE = normal(300, seed=1)


def test_a_direction_for_the_wrong_class_names_the_column_and_the_class():
    y = np.where(2 * TABLE.debt + NOISE > 0, "bad", "good")
    with pytest.warns(
        MonoKANWarning, match="'debt' is declared increasing.* class 'good'"
    ) as caught:
        MonoKANClassifier({"debt": 1, "age": 1}, **QUICK).fit(TABLE, y)
    assert "'age'" not in str(caught[0].message)
    assert MonoKANClassifier({"debt": 1}, class_order=["good", "bad"], **QUICK).fit(TABLE, y)


@pytest.mark.parametrize("loss", ["squared_error", "quantile", "poisson", "binomial"])
def test_a_wrong_direction_in_a_skewed_column_is_found_under_every_loss(loss):
    y = 1 / (1 + np.exp(-TABLE.debt - NOISE / 2))
    with pytest.warns(MonoKANWarning, match="'debt' is declared decreasing.* clearly rises"):
        MonoKANRegressor({"debt": -1}, loss=loss, **QUICK).fit(np.exp(2 * TABLE), y)


@pytest.mark.parametrize(("rows", "groups"), [(8, None), (200, np.arange(200) % 4)])
def test_a_wrong_direction_is_found_in_few_rows_or_few_groups(rows, groups):
    model = MonoKANRegressor(-1, loss="binomial", **QUICK)
    with pytest.warns(MonoKANWarning, match="declared decreasing"):
        model.fit(np.arange(rows)[:, None], np.linspace(0.05, 0.7, rows), groups=groups)


@pytest.mark.parametrize(
    ("y", "options"),
    [
        (NOISE, {"max_epochs": 1, "early_stopping": False}),
        (np.exp(2 * TABLE.debt), {"max_epochs": 1}),
        (TABLE.debt / 5, {"slope_range": {"debt": (1, None)}}),
        (0.2 * (TABLE.age**2 + NOISE / 3) - 3 * TABLE.age**2, {"max_epochs": 150}),
    ],
)
def test_a_true_direction_gets_no_warning(y, options):
    """Warnings are errors here. In the last case, a linear model alone would see a fall."""
    table = TABLE.assign(square=TABLE.age**2 + NOISE / 3)
    name = "square" if options.get("max_epochs") == 150 else "debt"
    assert MonoKANRegressor({name: 1}, **{**QUICK, **options}).fit(table, y).certify().holds


def test_a_rare_flag_whose_rows_have_no_event_gets_no_warning():
    table, y = TABLE.assign(flag=TABLE.index < 20), (TABLE.index >= 20) & (NOISE > 1.6)
    assert MonoKANClassifier({"flag": 1}, **QUICK).fit(table, y).certify().holds


def test_blank_and_respelt_labels_are_named():
    y = ["bad ", "Good", "", *["bad", "good", "good"] * 99]
    with pytest.warns(MonoKANWarning, match="(?s)label ''.*'bad' and 'bad '"):
        MonoKANClassifier(**QUICK).fit(TABLE, y)
    with pytest.raises(ValueError, match=r"no order: \['', 'Good', 'bad', 'bad ', 'good'\]"):
        MonoKANClassifier(1).fit(TABLE, y)


@pytest.mark.filterwarnings("ignore:Column 'note'")
@pytest.mark.parametrize(
    ("in_training", "later"),
    [
        (None, "fraud"),
        (np.nan, pd.Timestamp("2024-01-01")),
        ("N/A", "$12"),
        (pd.NaT, 3),
        ("no", "yes"),
        ("F", "T"),
        (False, "yes"),
        ("0", "A"),
    ],
)
def test_a_column_that_a_fold_leaves_empty_or_constant_takes_a_shape_and_any_value(
    in_training, later
):
    table = TABLE[:40].assign(note=in_training)
    model = MonoKANRegressor({"note": 1}, **QUICK).fit(table, table.debt)
    np.testing.assert_allclose(model.predict(table.assign(note=later)), model.predict(table), 1e-5)
    assert model.certify().holds


def test_a_constant_column_with_a_forced_slope_must_be_readable():
    table, model = (
        TABLE[:40].assign(note=3),
        MonoKANRegressor(slope_range={"note": (1, None)}, **QUICK),
    )
    with pytest.warns(MonoKANWarning, match="'note' has a shape, but is constant"):
        model.fit(table, table.debt)
    assert np.diff(model.predict(table.iloc[[0, 0]].assign(note=[3, 9]))) >= 6
    with pytest.raises(ValueError, match="'z'"):
        model.predict(table[:2].assign(note=[9, "z"]))


def test_an_effect_table_shows_a_blank_as_missing():
    table = pd.DataFrame({"smoker": ["yes", "no", None] * 10})
    effects = effect_table(MonoKANRegressor(**QUICK).fit(table, NOISE[:30]), table)
    assert effects.value.tolist() == ["no", "yes", None]
