"""Layers that are used twice, in one model or in two."""

import gc

import keras
import numpy as np
import pytest
from keras import layers, ops

from keras_monokan import MonoKANDense, MonoKANWarning, certify, constrain
from tests.helpers import assert_moves, normal, scramble, stack, sweeps

UP = {0: "increasing"}
TOWERS = {
    "splines": lambda: [MonoKANDense(4), MonoKANDense(3), MonoKANDense(1)],
    "mixed": lambda: [
        layers.Dense(4),
        layers.BatchNormalization(),
        layers.PReLU(),
        MonoKANDense(3),
        layers.Dense(1),
    ],
}


def ranker(tower):
    a, b = keras.Input((3,), name="a"), keras.Input((3,), name="b")
    return keras.Model([a, b], ops.sigmoid(tower(a) - tower(b)))


@pytest.mark.only_on("torch")
@pytest.mark.parametrize("kind", TOWERS)
@pytest.mark.parametrize(
    "claim",
    [
        {"a[0]": 1, "b[0]": -1},
        {"a[0]": -1, "b[0]": 1, "a[2]": 1, "b[2]": -1},
        {"a[0]": 1, "b[1]": 1},
    ],
    ids=str,
)
def test_a_ranking_tower_gets_one_clamp_for_both_uses(kind, claim):
    model = ranker(stack(3, *TOWERS[kind]()))
    constrain(constrain(model, claim), claim)
    assert certify(scramble(model, exponents=(-0.7, -0.3)), claim)
    for name, sign in claim.items():
        column = 3 * "ab".index(name[0]) + int(name[2])
        y = sweeps(lambda x: model([x[:, :3], x[:, 3:]]), normal(9, 6), column, np.linspace(-4, 4))
        assert_moves(y, sign, may_be_flat=kind == "mixed")  # its Dense may be clipped to 0


def test_a_claim_that_a_shared_tower_cannot_keep_is_refused():
    model = ranker(stack(3, *TOWERS["splines"]()))
    with pytest.raises(ValueError, match="No clamp can help"):
        constrain(model, {"a[0]": 1, "b[0]": 1})


def test_another_model_keeps_the_default_direction_that_it_relies_on():
    head = MonoKANDense(1, name="head")
    first = keras.Sequential([keras.Input((3,)), MonoKANDense(2, UP), head], name="first")
    with pytest.warns(MonoKANWarning, match="'head' stays increasing.*another model"):
        second = constrain(stack(2, head), UP)
    with pytest.raises(ValueError, match=r"contradicts.*'head'.*another model may rely"):
        constrain(second, {1: "decreasing"})
    assert certify(scramble(first), UP)
    assert certify(second, UP)


def test_two_constrained_models_both_keep_their_claims():
    head = layers.Dense(1)
    first = constrain(stack(3, MonoKANDense(2), head), {0: -1})
    second = constrain(stack(2, MonoKANDense(2), head), {1: 1})
    assert certify(scramble(first), {0: -1})
    assert certify(scramble(second, seed=1), {1: 1})
    assert certify(first, {0: -1})


def test_views_of_a_model_do_not_count_as_others():
    model = stack(2)
    for units in (2, 1):  # each addition calls all the layers again
        model.add(MonoKANDense(units))
    hidden = keras.Model(model.inputs[0], model.layers[0].output)
    wrapper = stack(2, model, layers.Activation("sigmoid"))
    constrain(model, {0: -1})
    assert certify(scramble(hidden), {0: -1})
    assert certify(wrapper, {0: -1})
    assert not certify(model, {1: 1})


@pytest.mark.parametrize("earlier", [{"convexity": {0: 1}}, {"slope_range": {0: (0.5, 2)}}])
def test_new_bounds_never_end_another_models_shapes(earlier):
    head = MonoKANDense(1)
    first = constrain(stack(1, MonoKANDense(2), head), **earlier)
    with pytest.raises(
        ValueError, match=f"ends its earlier `{next(iter(earlier))}` in another model"
    ):
        constrain(stack(2, head), output_range=(None, 1))
    assert certify(scramble(first), **earlier)
    alone = constrain(stack(1, MonoKANDense(2), MonoKANDense(1)), **earlier)
    with pytest.warns(MonoKANWarning, match="ends its earlier"):
        constrain(alone, output_range=(None, 1))


def test_a_dropped_model_counts_whether_or_not_it_was_collected():
    model = stack(2, MonoKANDense(2), MonoKANDense(1, name="head"))
    stack(3, MonoKANDense(2, UP), model.layers[1])
    gc.collect()
    with pytest.raises(ValueError, match="another model may rely"):
        constrain(stack(2, model.layers[1]), {0: -1})


@pytest.mark.only_on("tensorflow")
def test_the_two_models_of_a_feature_space_are_one_model():
    import tensorflow as tf

    columns = {"income": normal(64, 1), "age": normal(64, 1, seed=1)}
    space = keras.utils.FeatureSpace({"income": "float_normalized", "age": "float"})
    space.adapt(tf.data.Dataset.from_tensor_slices(columns).batch(32))
    encoded = space.get_encoded_features()
    scores = MonoKANDense(1)(layers.Dense(3)(MonoKANDense(3)(encoded)))
    training, inference = keras.Model(encoded, scores), keras.Model(space.get_inputs(), scores)
    training.compile(keras.optimizers.SGD(0.1), "mse")
    rows = space({name: tf.constant(column) for name, column in columns.items()})
    training.fit(rows, columns["income"], verbose=0)
    constrain(inference, {"income": "decreasing"})
    training.fit(rows, columns["income"], epochs=5, verbose=0)
    assert certify(inference, {"income": "decreasing"})
    np.testing.assert_allclose(training.predict_on_batch(rows), inference(columns), atol=1e-5)
    assert certify(constrain(training, {0: "increasing"}), {0: "increasing"})


@pytest.mark.only_on("torch")
def test_explanations_and_copies_share_no_layer(tmp_path):
    explain = pytest.importorskip("keras_monokan.explain")
    model = stack(2, MonoKANDense(2), layers.Dense(2), MonoKANDense(3), MonoKANDense(1))
    explain.plot_edges(model.layers[0], normal(9, 2))
    explain.plot_network(model, normal(9, 2))
    explain.plots.drawing.pyplot().close("all")
    pruned = explain.prune(model, normal(50, 2), tolerance=0.0, verbose=False)
    model.save(tmp_path / "m.keras")
    for each in (model, pruned, keras.saving.load_model(tmp_path / "m.keras")):
        assert certify(constrain(each, {0: -1}), {0: -1})
