"""`solve` against closed forms, SciPy's root finder and the models' own predictions."""

import keras
import numpy as np
import pandas as pd
import pytest
from keras import layers, ops
from scipy.optimize import brentq
from scipy.special import logit

from keras_monokan import MonoKANClassifier, MonoKANDense
from keras_monokan.explain import solve
from keras_monokan.explain.bisection import invert
from keras_monokan.proof import runtime_probe
from tests.helpers import coded_loans, loans, normal, policies, stack, widening

on_jax = pytest.mark.only_on("jax")
INCOME = "net income / €"
SMALL = {"hidden_units": (), "num_knots": 3, "n_members": 2, "max_epochs": 10, "random_state": 0}


def linear(kernel, activation=None):
    model = stack(len(kernel), layers.Dense(len(kernel[0]), activation, use_bias=False))
    model.set_weights([np.array(kernel, "float32")])
    return model


def of_one_input(function, dtype="float32"):
    x = keras.Input((1,), dtype=dtype)
    return keras.Model(x, function(x))


@on_jax
@pytest.mark.parametrize("batch_size", [1, 4096])
def test_the_search_finds_the_very_float_at_any_size(batch_size):
    roots = np.float32([0, 1e-20, -1e-20, 0.1, -7, 5e4, 1e30, -1e38])
    solved = invert(lambda _, x: x.astype(float), roots.astype(float), 3.0, 0.0, batch_size)
    np.testing.assert_array_equal(solved, roots)


@on_jax
def test_the_search_takes_no_overflow_for_a_root():
    def overflowing(rows, x):
        return np.where(abs(x) < 1e6, x.astype(float), np.nan)

    solved = invert(overflowing, np.array([9e5, -9e5, 2e6, -2e6]), 0.0, 0.0, 1)
    np.testing.assert_array_equal(solved, [9e5, -9e5, np.nan, np.nan])


def test_roots_agree_with_brents_method_and_the_model_is_traced_once(monkeypatch):
    first, last = MonoKANDense(3, [1, -1, 0], num_knots=4), MonoKANDense(1, num_knots=4)
    model = stack(3, first, last)
    noisy = [w + 0.1 * normal(*w.shape) for w in (first.kernel.numpy(), last.kernel.numpy())]
    first.kernel.assign(noisy[0]), last.kernel.assign(noisy[1])

    def exact(row):
        for edges in (first.edges(), last.edges()):
            row = edges.bias + sum(edges.curves(i, np.array([v]))[0] for i, v in enumerate(row))
        return row[0]

    x = normal(4, 3).astype(float)
    targets = [exact([a, b, c]) for (a, _, c), b in zip(x, [-1, 0.5, 300, -1e5], strict=True)]
    calls = []
    monkeypatch.setattr(runtime_probe, "find_contradiction", lambda *_: None)
    monkeypatch.setattr(MonoKANDense, "step_rules", counting(MonoKANDense.step_rules, calls))
    solved = solve(model, x, 1, targets)
    assert 0 < len(calls) <= (40 if keras.backend.backend() == "torch" else 2)
    for (a, _, c), target, value in zip(x, targets, solved, strict=True):
        root = brentq(lambda b, a=a, c=c, t=target: exact([a, b, c]) - t, -1e7, 1e7)
        assert value == pytest.approx(root, rel=1e-3, abs=1e-3)


def counting(method, calls):
    return lambda *args, **kwargs: calls.append(1) or method(*args, **kwargs)


@on_jax
def test_a_sigmoid_is_inverted_and_never_reaches_its_bounds():
    targets = np.array([1e-20, 0.2, 0.9, 0, 1, -0.1, 1.1, np.nan, np.inf, 1e300, 0.5])
    x = pd.DataFrame({"a": np.nan, "b": [*range(10), np.nan]}, index=list("kjihgfedcba"))
    solved = solve(linear([[-2], [3]], "sigmoid"), x, "a", targets)
    expected = pd.Series((3 * x.b[:3] - logit(targets[:3])) / 2, x.index, name="a")
    pd.testing.assert_series_equal(solved, expected, rtol=1e-5)


@on_jax
@pytest.mark.parametrize("sign", [1, -1])
def test_a_flat_stretch_gives_its_lowest_value_or_else_its_highest(sign):
    """The curve rises from 0 to 1, and from 2 to 2.5."""
    model = of_one_input(lambda x: sign * (ops.clip(x, 0, 1) + ops.clip(x - 2, 0, 0.5)))
    targets = sign * np.array([0, 1, 1.25, 1.5, 1.5000002, 1.501, -0.001])
    solved = solve(model, np.zeros(7), 0, targets)
    np.testing.assert_allclose(solved, [0, 1, 2.25, 2.5, 2.5, np.nan, np.nan], atol=1e-6)


@on_jax
def test_a_near_root_is_found_where_rounding_ruins_the_curve_far_out():
    model = of_one_input(lambda x: x - ops.relu(x - 1000))  # 0 in float32, from 1e11 on
    assert solve(model, [[0.0]] * 300, 0, 500).tolist() == [500] * 300


@on_jax
def test_a_column_without_effect_reaches_only_the_rows_own_prediction():
    solved = solve(linear([[0], [1]]), [[5.0, 2.0]] * 3, 0, [1, 2, 3])
    np.testing.assert_array_equal(solved, [np.nan, 0, np.nan])


@on_jax
def test_an_integer_input_gets_the_first_whole_number_past_the_target():
    model = of_one_input(lambda x: ops.cast(x, "float32") * -0.5, "uint8")
    solved = solve(model, np.zeros(5, int), 0, [0, -1, -1.1, 1, -128])
    np.testing.assert_array_equal(solved, [0, 2, 3, np.nan, np.nan])


def test_ids_in_a_dict_stay_as_they_are():
    inputs = {"town": keras.Input((), dtype="int32", name="town")}
    inputs["size"] = keras.Input((1,), name="size")
    embedding = layers.Embedding(9, 1)
    model = keras.Model(inputs, embedding(inputs["town"]) + 2 * inputs["size"])
    embedding.set_weights([np.arange(9.0)[:, None] ** 2])
    x = {"town": np.array([7, 2, 7, 3]), "size": np.zeros(4)}
    np.testing.assert_allclose(solve(model, x, "size", 10), (10 - x["town"] ** 2) / 2, atol=1e-5)
    with pytest.raises(ValueError, match="'town', which is a category"):
        solve(model, x, "town", 10)


@on_jax
def test_each_output_has_a_direction_of_its_own():
    dense = linear([[2, -4]])
    model = keras.Model(dense.inputs[0], [ops.sin(dense.outputs[0]), dense.outputs[0]])
    assert [solve(model, [[0.0]], 0, 8, output=k).item() for k in (2, 3)] == [4, -2]
    with pytest.raises(ValueError, match="4 outputs"):
        solve(model, [[0.0]], 0, 8)
    with pytest.raises(ValueError, match=r"not proved monotone: at .*[sS]in"):
        solve(model, [[0.0]], 0, 0.5, output=1)


@on_jax
def test_a_declared_direction_is_not_enough(monkeypatch):
    model = stack(1, MonoKANDense(2, "increasing"), layers.Dense(1, name="head"))
    model.layers[-1].kernel.assign([[1.0], [-1.0]])
    model.layers[0].kernel.assign(abs(normal(*model.layers[0].kernel.shape)))
    with pytest.raises(ValueError, match=r"not proved monotone: at .*'head'"):
        solve(model, [[0.0]], 0, 0)
    monkeypatch.setattr(runtime_probe, "find_contradiction", lambda *_: "the output fell")
    with pytest.raises(ValueError, match="not proved monotone: the output fell"):
        solve(linear([[1]]), [[0.0]], 0, 0)


@on_jax
@pytest.mark.parametrize(
    ("column", "target", "message"),
    [
        (0, [1, 2], r"shape \(2,\), but `x` has 3 rows"),
        (0, np.ones((3, 2)), r"shape \(3, 2\)"),
        (0, "good", r"must hold numbers.*'good'"),
        (0, True, "must hold numbers"),
        (0, None, "must hold numbers"),
        (2, 1, "`column` names position 2"),
        ([0, 1], 1, "one name or position"),
    ],
)
def test_bad_arguments_are_named(column, target, message):
    with pytest.raises(ValueError, match=message):
        solve(linear([[1], [1]]), np.zeros((3, 2)), column, target)


@pytest.mark.parametrize(("column", "sign"), [(INCOME, 1), ("debt", -1)])
def test_a_raw_table_gets_the_first_float_that_reaches_the_target(
    regressor, no_probe, column, sign
):
    x = loans()[0].iloc[40:0:-1]
    targets = regressor.predict(x.assign(**{column: x[column].median()}))
    solved = solve(regressor, x.assign(**{column: np.nan}), column, targets)
    assert solved.index.equals(x.index)
    assert solved.name == column
    reached = regressor.predict(x.assign(**{column: solved}))
    np.testing.assert_allclose(reached, targets, rtol=1e-6)
    below = np.nextafter(solved.to_numpy("float32"), np.float32(-np.inf))
    assert (sign * reached >= sign * targets).all()
    assert (sign * regressor.predict(x.assign(**{column: below})) < sign * targets).all()


@on_jax
def test_an_ordered_column_gets_a_label_and_a_free_one_is_refused(regressor, no_probe):
    x = loans()[0].iloc[[0] * 5]
    c, b, a = regressor.predict(x[:3].assign(grade=["C", "B", "A"]))
    solved = solve(regressor, x, "grade", [c, (c + b) / 2, a, a + 1, c - 1])
    assert solved.fillna("none").tolist() == ["C", "B", "A", "none", "none"]
    assert solve(regressor, x.iloc[0], "grade", b).tolist() == ["B"]
    assert solve(regressor, x, "grade", np.nan).isna().all()
    with pytest.raises(ValueError, match="'Région', which is a category"):
        solve(regressor, x, "Région", b)


@on_jax
def test_special_values_are_skipped_and_flat_tails_end_the_search(coded, no_probe):
    x = coded_loans()[0].iloc[[1] * 5]
    low, middle, high = coded.predict(x[:3].assign(months=[0, 30.5, 60]))
    solved = solve(coded, x, "months", [low, middle, high, high + 0.01, low - 0.01])
    np.testing.assert_allclose(solved, [0, 30.5, 60, np.nan, np.nan], atol=1e-3)


@on_jax
def test_a_classifier_gives_dates_booleans_and_far_numbers_but_no_special_value(no_probe):
    days, score = np.arange(200) * 7 % 200, np.arange(200) % 21 - 10.0
    x = pd.DataFrame({"day": pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D"), "n": score})
    x["far"], x["owner"] = 1e9 + np.arange(200) * 13 % 50, np.arange(200) % 2 == 0
    sums = days / 50 + score / 5 + (x.far - 1e9) / 20 + 2 * x.owner + normal(200)
    model = MonoKANClassifier("increasing", special_values={"n": [0]}, **SMALL)
    model.fit(x, np.where(sums > 4, "yes", "no"))
    x = x[95:98].assign(n=[1e-30, 2, 3])
    chances = model.predict_proba(x)[:, 1]
    dates = solve(model, x, "day", [*chances[:2], 1])
    assert (abs(dates - x.day)[:2] < pd.Timedelta("1h")).all()
    assert dates.iloc[2] is pd.NaT
    solved = solve(model, x, "n", chances)
    assert (solved != 0).all()
    np.testing.assert_allclose(solved, x.n, atol=1e-3)
    np.testing.assert_allclose(solve(model, x, "far", chances) - x.far, 0, atol=1e-2)
    between = sum(model.predict_proba(x.assign(owner=k))[:, 1] for k in (False, True)) / 2
    assert solve(model, x, "owner", between).tolist() == [1, 1, 1]
    zoned = x.assign(day=x.day.dt.tz_localize("Asia/Tokyo"))
    dates = solve(model, zoned, "day", chances)
    np.testing.assert_allclose(model.predict_proba(zoned.assign(day=dates))[:, 1], chances, 1e-5)


@on_jax
def test_a_log_link_counts_the_exposure(priced, no_probe):
    x = policies()[0][:4]
    rates = priced.predict(x.assign(years=1))
    solved = solve(priced, x, "years", [3, 40, 0, -1])
    np.testing.assert_allclose(solved, [3 / rates[0], 40 / rates[1], 0, np.nan], rtol=1e-6)
    targets = priced.predict(x.assign(age=25))
    ages = solve(priced, x, "age", targets)
    np.testing.assert_allclose(priced.predict(x.assign(age=ages)), targets, rtol=1e-5)
    assert solve(priced, x, "age", 0).isna().all()


@on_jax
def test_one_of_several_quantiles_is_chosen_and_a_free_column_is_refused(banded, no_probe):
    x = widening()[0][:3].assign(size=[1.0, 2.0, 3.0])
    solved = solve(banded, x, "size", banded.predict(x)[:, 2], output=2)
    np.testing.assert_allclose(solved, x["size"], atol=1e-3)
    with pytest.raises(ValueError, match=r"2 for 0\.9 quantile of cost"):
        solve(banded, x, "size", 12)
    with pytest.raises(ValueError, match=r"'other', in which .* not proved.*`monotonicity`"):
        solve(banded, x, "other", 12, output=0)
