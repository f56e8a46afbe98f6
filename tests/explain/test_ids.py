"""Explanations of Keras models that take ids and other whole numbers."""

import keras
import numpy as np
import pandas as pd
import pytest
from keras import layers, ops
from matplotlib import pyplot

from keras_monokan import MonoKANDense, explain
from tests.helpers import array, assert_close, normal, scramble, stack

TOWNS = [0, 3, 4, 9]
TABLE = pd.DataFrame({"area": normal(40), "town": np.tile([9, 0, 3, 3, 4], 8)})
on_one = pytest.mark.only_on("torch")


def priced_by_town(dtype="int32", *before_embedding):
    area, town = keras.Input((1,), name="area"), keras.Input((), dtype=dtype, name="town")
    ids = town
    for layer in before_embedding:
        ids = layer(ids)
    joined = layers.concatenate([area, layers.Embedding(10, 2)(ids)])
    hidden = MonoKANDense(2, [1, 0, 0], num_knots=3)(joined)
    output = MonoKANDense(1, num_knots=3)(hidden)
    return scramble(keras.Model({"area": area, "town": town}, output))


def predict(model, table):
    inputs = {"area": table[["area"]].to_numpy("float32"), "town": table.town.to_numpy("int32")}
    return array(model.predict_on_batch(inputs))[:, 0]


def shapley_values(model, table, baseline):
    """Of two players, from the four predictions."""
    neither, area, town, both = (
        predict(model, table.assign(**{name: baseline[name] for name in held}))
        for held in (["area", "town"], ["town"], ["area"], [])
    )
    return np.transpose([area - neither + both - town, town - neither + both - area]) / 2


@pytest.fixture(scope="module")
def model():
    keras.utils.set_random_seed(0)
    return priced_by_town()


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


def test_an_id_and_a_float_get_their_shapley_values(model):
    baseline = {"area": 0.5, "town": 7}  # a town that no row has
    contributions = explain.attribute(model, TABLE, baseline)
    assert_close(contributions, shapley_values(model, TABLE, baseline), 2e-3)
    assert (contributions.area * (TABLE.area - 0.5) >= 0).all()


@on_one
def test_importance_starts_from_the_commonest_id(model):
    typical = {"area": np.sort(TABLE.area)[19], "town": 3}
    parts = shapley_values(model, TABLE, typical)
    importance = explain.feature_importance(model, {name: TABLE[name].to_numpy() for name in TABLE})
    assert_close(importance[["area", "town"]], abs(parts - parts.mean(axis=0)).mean(axis=0), 2e-3)
    from_group = explain.attribute(model, TABLE[:3], TABLE)
    assert_close(
        from_group.sum(axis=1), predict(model, TABLE[:3]) - predict(model, TABLE).mean(), 1e-3
    )


@on_one
def test_effects_list_the_ids_that_were_given(model):
    effects = explain.effect_table(model, TABLE).query("column == 'town'")
    assert (effects.value.tolist(), effects.rows.tolist()) == (TOWNS, [8, 16, 8, 8])
    means = np.array([predict(model, TABLE.assign(town=town)).mean() for town in TOWNS])
    assert_close(effects.effect, means - means[1], 1e-3)


@on_one
def test_no_line_joins_ids(model):
    single = explain.plot_effect(model, TABLE, "town").axes[0]
    panel = explain.plot_effects(model, TABLE, inputs=["town"]).axes[0]
    tiles = explain.plot_effect(model, TABLE, ["town", "area"]).axes[0]
    for ax in (single, panel, tiles):
        assert [label.get_text() for label in ax.get_xticklabels()] == list(map(str, TOWNS))
        assert all(line.get_linestyle() == "None" for line in ax.lines if np.ptp(line.get_ydata()))
    means = [predict(model, TABLE.assign(town=town)).mean() for town in TOWNS]
    assert_close(single.lines[-1].get_ydata(), means, 1e-3)
    made_up = explain.plot_effect(model, None, "town").axes[0]
    assert [label.get_text() for label in made_up.get_xticklabels()] == list("0123456789")


@on_one
def test_pictures_name_an_id_and_its_embedding(model):
    reasons = explain.plot_reasons(model, TABLE.iloc[0], TABLE).axes[0]
    assert "town = 9" in [label.get_text() for label in reasons.get_yticklabels()]
    names = ["town, dimension 0", "town, dimension 1"]
    assert [ax.get_xlabel() for ax in explain.plot_edges(model, inputs="town").axes] == names
    drawn = {text.get_text() for text in explain.plot_network(model, TABLE).axes[0].texts}
    assert drawn >= {"area", *names}


@on_one
def test_a_model_with_ids_is_pruned_and_refined_but_has_no_formula(model):
    before, pruned = (
        predict(model, TABLE),
        explain.prune(model, TABLE, tolerance=0.5, verbose=False),
    )
    change = np.sqrt(np.mean((predict(pruned, TABLE) - before) ** 2))
    assert change == pytest.approx(pruned.pruning_report.rms_change, abs=1e-5)
    assert change <= 0.5 * before.std()
    assert_close(predict(explain.refine(model, 5), TABLE), before, 1e-4)
    with pytest.raises(ValueError, match=r"no formula for .*Embedding"):
        explain.formula(model)


@on_one
@pytest.mark.parametrize("town", [-1, 10, 1.5, np.nan, 2**32 + 1])
def test_an_invalid_id_is_refused(model, town):
    with pytest.raises(ValueError, match="'town' takes ids from 0 to 9, but row 0 of `baseline`"):
        explain.attribute(model, TABLE, {"area": 0.0, "town": town})


@pytest.mark.filterwarnings("ignore:Explicitly requested dtype int64")  # by Keras, on JAX
def test_ids_beyond_float32_reach_an_unknown_layer_exactly():
    first = 2**24 + 1
    model = priced_by_town("int64", layers.Lambda(lambda ids: ids - first, output_shape=()))
    table = TABLE.assign(town=TABLE.town + first)
    effects = explain.effect_table(model, table).query("column == 'town'")
    assert effects.value.tolist() == [first + town for town in TOWNS]
    means = np.array([predict(model, table.assign(town=town)).mean() for town in effects.value])
    assert_close(effects.effect, means - means[1], 1e-3)


@on_one
def test_a_column_of_a_float_matrix_may_hold_ids():
    x = keras.Input((2,))
    joined = layers.concatenate([x, layers.Embedding(10, 1)(ops.cast(x[:, 1], "int32"))])
    model = scramble(keras.Model(x, MonoKANDense(1, num_knots=3)(joined)))
    rows, start = TABLE.to_numpy("float32"), np.array([0, 4], "float32")
    moved = np.where([False, True], rows, start)
    expected = model.predict_on_batch(moved) - model.predict_on_batch(start[None])
    np.testing.assert_allclose(explain.attribute(model, rows, start)[:, 1:], expected, atol=1e-3)
    (ax,) = explain.plot_edges(model, TABLE, inputs=1).axes
    curve = model.layers[-1].edges().curves(1, np.array(TOWNS))[:, 0]
    assert ax.lines[0].get_linestyle() == "None"
    assert_close(np.diff(ax.lines[0].get_ydata()), np.diff(curve))


@on_one
def test_a_subclassed_model_with_an_embedding_has_ids_too(model):
    class Wrapped(keras.Model):
        def __init__(self):
            super().__init__()
            self.inner = model

        def call(self, x):
            return self.inner({"area": x[:, :1], "town": ops.cast(x[:, 1], "int32")})

    wrapped, baseline = Wrapped(), {"area": 0.5, "town": 7}
    wrapped(TABLE.to_numpy("float32"))
    contributions = explain.attribute(wrapped, TABLE, baseline)
    assert_close(contributions, shapley_values(model, TABLE, baseline), 2e-3)
    round_area = TABLE[:1].assign(area=2.0)
    contributions = explain.attribute(wrapped, round_area, baseline)
    assert_close(contributions, shapley_values(model, round_area, baseline), 2e-3)


def test_a_flag_is_a_category():
    lift = keras.Input((1,), dtype="bool", name="lift")
    model = scramble(keras.Model(lift, MonoKANDense(1, num_knots=2)(ops.cast(lift, "float32"))))
    effects = explain.effect_table(model, np.zeros((3, 1), bool))
    assert (effects.value.tolist(), effects.rows.tolist()) == ([0, 1], [3, 0])
    assert_close(
        effects.effect[1], np.diff(model.layers[-1].edges().curves(0, [0, 1])[:, 0])[0], 1e-4
    )


@on_one
def test_a_count_keeps_its_order_and_is_never_rounded():
    rooms = keras.Input((1,), dtype="int32", name="rooms")
    model = scramble(keras.Model(rooms, MonoKANDense(1)(ops.cast(rooms, "float32"))))
    x = np.array([[5], [1], [2]])
    y = model.predict_on_batch(x.astype("int32"))
    np.testing.assert_allclose(explain.attribute(model, x, [2]), y - y[2], atol=1e-5)
    line = explain.plot_effect(model, x, 0).axes[0].lines[-1]
    assert (line.get_xdata().tolist(), line.get_linestyle()) == ([1, 2, 5], "-")
    with pytest.raises(ValueError, match="takes whole numbers"):
        explain.attribute(model, x, x.mean(axis=0))


@on_one
def test_text_of_any_length_is_refused():
    tokens = keras.Input((None,), dtype="int32")
    pooled = layers.GlobalAveragePooling1D()(layers.Embedding(10, 2)(tokens))
    model = keras.Model(tokens, stack(2, MonoKANDense(1))(pooled))
    with pytest.raises(ValueError, match="a fixed number of features"):
        explain.feature_importance(model, np.ones((4, 1), int))


@on_one
def test_inputs_of_different_lengths_are_named(model):
    with pytest.raises(ValueError, match=r"as many rows each.*'area': 3.*'town': 2"):
        explain.feature_importance(model, {"area": np.ones((3, 1)), "town": np.zeros(2, int)})
