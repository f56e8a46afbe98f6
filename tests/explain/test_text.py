"""Explanations of Keras models that take strings."""

import keras
import numpy as np
import pandas as pd
import pytest
from keras import layers
from matplotlib import pyplot

from keras_monokan import MonoKANDense, explain
from tests.helpers import array, assert_close, normal, scramble

TOWNS = ["Bath", "Zürich", "far from any town"]
TABLE = pd.DataFrame({"area": normal(24), "town": np.array(TOWNS)[np.tile([1, 0, 1, 2], 6)]})
on_tensorflow = pytest.mark.only_on("tensorflow")


def priced_by_town(*encoder):
    area, town = keras.Input((1,), name="area"), keras.Input((), dtype="string", name="town")
    encoded = town
    for layer in encoder:
        encoded = layer(encoded)
    hidden = MonoKANDense(2, {0: 1}, num_knots=3)(layers.concatenate([area, encoded]))
    return scramble(keras.Model({"area": area, "town": town}, MonoKANDense(1, num_knots=3)(hidden)))


def by_lookup():
    return priced_by_town(layers.StringLookup(vocabulary=TOWNS[:2]), layers.Embedding(3, 2))


def by_words(mask_zero=True):
    words = layers.TextVectorization(vocabulary=["bath", "far", "town"])
    embedding = layers.Embedding(5, 2, mask_zero=mask_zero)
    return priced_by_town(words, embedding, layers.GlobalAveragePooling1D())


def by_feature_space():
    kinds = {"area": "float", "town": "string_categorical"}
    space = keras.utils.FeatureSpace(kinds)
    space.adapt(pytest.importorskip("tensorflow").data.Dataset.from_tensor_slices(dict(TABLE)))
    output = MonoKANDense(1, {0: 1}, num_knots=3)(space.get_encoded_features())
    return scramble(keras.Model(space.get_inputs(), output))


def predict(model, table):
    columns = {"area": table.area.to_numpy("float32"), "town": table.town.to_numpy(object)}
    shaped = {k: v.reshape(-1, *model.input[k].shape[1:]) for k, v in columns.items()}
    return array(model(keras.tree.map_structure(keras.ops.convert_to_tensor, shaped)))[:, 0]


@pytest.fixture(scope="module")
def model():
    return by_lookup()


@on_tensorflow
@pytest.mark.parametrize("make", [by_lookup, by_words, by_feature_space])
def test_a_string_and_a_float_get_their_shapley_values(make):
    model, baseline = make(), {"area": 0.5, "town": "Atlantis"}
    neither, area, town, both = (
        predict(model, TABLE.assign(**{name: baseline[name] for name in held}))
        for held in (["area", "town"], ["town"], ["area"], [])
    )
    expected = np.transpose([area - neither + both - town, town - neither + both - area]) / 2
    assert_close(explain.attribute(model, TABLE, baseline), expected, 2e-3)


@on_tensorflow
def test_effects_and_pictures_name_the_strings(model):
    as_bytes = {"area": TABLE.area, "town": TABLE.town.str.encode("utf-8").to_numpy()}
    effects = explain.effect_table(model, as_bytes).query("column == 'town'")
    assert (effects.value.tolist(), effects.rows.tolist()) == (TOWNS, [6, 12, 6])
    means = np.array([predict(model, TABLE.assign(town=town)).mean() for town in TOWNS])
    assert_close(effects.effect, means - means[1], 1e-3)
    (ax,) = explain.plot_effect(model, TABLE, "town").axes
    assert [label.get_text() for label in ax.get_xticklabels()] == TOWNS
    names = [ax.get_xlabel() for ax in explain.plot_edges(model, inputs="town").axes]
    assert names == ["town, dimension 0", "town, dimension 1"]
    pyplot.close("all")


@on_tensorflow
def test_a_number_is_solved_for_beside_a_string(model):
    target = predict(model, TABLE)
    area = explain.solve(model, TABLE.assign(area=0.0), "area", target)
    assert_close(predict(model, TABLE.assign(area=area)), target, 1e-4)


@on_tensorflow
def test_one_input_may_hold_several_strings():
    pair = keras.Input((2,), dtype="string")
    embedded = layers.Embedding(3, 1)(layers.StringLookup(vocabulary=["a", "b"])(pair))
    model = scramble(keras.Model(pair, layers.Dense(1)(layers.Flatten()(embedded))))
    table, kernel, _ = model.get_weights()
    rows = pd.DataFrame({"first": ["a", "b"], "second": ["b", "b"]})
    expected = (table[[[1, 2], [2, 2]], 0] - table[1, 0]) * kernel[:, 0]
    assert_close(explain.attribute(model, rows, ["a", "a"]), expected, 1e-5)


@on_tensorflow
def test_a_missing_string_and_unmasked_padding_are_refused(model):
    with pytest.raises(ValueError, match="'town' takes text, but row 1 of `x`"):
        explain.effect_table(model, TABLE[:2].assign(town=["Bath", None]))
    with pytest.raises(ValueError, match="other rows of its batch"):
        explain.effect_table(by_words(mask_zero=False), TABLE)


@pytest.mark.only_on("jax")
def test_a_backend_without_strings_is_named(model):
    with pytest.raises(ValueError, match="text inputs on jax"):
        explain.feature_importance(model, TABLE)
