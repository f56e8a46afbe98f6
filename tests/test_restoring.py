"""Whatever copies a model's variables copies its rules, and loading keeps a model's own claim."""

import gc
import tempfile
from pathlib import Path

import keras
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from keras import layers

from keras_monokan import MonoKANDense, MonoKANWarning, MonotonicClamp, adapt, certify, constrain
from keras_monokan._backend.jit import jit
from tests.helpers import BACKEND, array, assert_close, normal, run_python, scramble

X = normal(32, 3) * np.float32([1, 3, 1])
Y = X[:, 1:2] - X[:, :1] + np.cos(X[:, 2:])
FALLING = {"monotonicity": {0: -1}}
CLAIMS = [
    {"monotonicity": {0: 1, 1: -1}},
    {"monotonicity": {0: -1}, "convexity": {0: "convex"}},
    {"convexity": {2: "concave"}, "output_range": (None, 0.3)},
    {"monotonicity": {1: -1}, "output_range": (-0.1, 0.2)},
    {"slope_range": {1: (-2, -0.1)}},
]
OPTIONS = [{}, {"degree": 2}, {"shared": True}, {"connections": [[1, 0], [1, 1], [0, 1]]}]


def build(first=MonoKANDense, **options):
    stack = [first(2, name="first", **options), MonoKANDense(1, num_knots=3, name="last")]
    return keras.Sequential([keras.Input((3,)), *stack], name="net")


def compiled_and_run(model):
    model.compile(keras.optimizers.SGD(0.05), "mse")
    model.train_on_batch(X, Y)
    model.predict_on_batch(X)
    return model


def by_set_weights(source, target, folder):
    target.set_weights(source.get_weights())


def state_tree(model):
    if not model.compiled:  # Keras reads the optimizer
        model.compile("sgd")
    tree = model.get_state_tree()
    return {name: tree[name] for name in ("non_trainable_variables", "trainable_variables")}


def by_state_tree(source, target, folder):
    target.set_state_tree(keras.tree.map_structure(array, state_tree(source)))


def by_legacy_h5(source, target, folder):
    source.save(folder / "m.h5")
    target.load_weights(folder / "m.h5")


def by_weights_file(source, target, folder):
    keras.Model(source.inputs, source.outputs).save_weights(folder / "m.weights.h5")
    keras.Model(target.inputs, target.outputs).load_weights(folder / "m.weights.h5")


def by_the_backends_checkpoint(source, target, folder):
    if BACKEND == "torch":
        import torch

        torch.save(source.state_dict(), folder / "m.pt")
        target.load_state_dict(torch.load(folder / "m.pt"))
    elif BACKEND == "tensorflow":
        import tensorflow as tf

        path = tf.train.Checkpoint(model=source).save(folder / "checkpoint")
        tf.train.Checkpoint(model=target).restore(path).expect_partial()
    else:
        import orbax.checkpoint as orbax

        with orbax.StandardCheckpointer() as checkpointer:
            checkpointer.save(folder / "orbax", state_tree(source))
            checkpointer.wait_until_finished()
            target.set_state_tree(checkpointer.restore(folder / "orbax", state_tree(target)))


ROUTES = [by_set_weights, by_state_tree, by_legacy_h5, by_weights_file, by_the_backends_checkpoint]
every_route = pytest.mark.parametrize("route", ROUTES)


def assert_stored_weights_are_projected(model):
    for layer in model.layers:
        before = layer.get_weights()
        layer.project_kernel()
        for stored, projected in zip(before, layer.get_weights(), strict=True):
            np.testing.assert_allclose(stored, projected, 1e-4, 1e-6)


@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: next(iter(options), "cubic"))
@pytest.mark.filterwarnings("ignore:Layer .* drops the clamp that came with its earlier weights")
def test_random_constrained_models_are_restored_into_a_model_that_has_run(options):
    target = compiled_and_run(build(**options))
    steps = target.train_function, target.predict_function
    claims = CLAIMS[:-1] if options.get("shared") else CLAIMS

    @settings(max_examples=12 if BACKEND == "torch" else 5)
    @given(
        st.sampled_from(claims),
        st.sampled_from([*ROUTES[:3], by_the_backends_checkpoint, by_the_backends_checkpoint]),
        st.integers(0, 999),
    )
    def restore(claim, route, seed):
        source = constrain(build(**options), **claim)
        adapt(source, normal(50, 3, seed=seed) * 2)
        scramble(source, seed, (-1, -0.5))
        with tempfile.TemporaryDirectory() as folder:
            route(source, target, Path(folder))
        np.testing.assert_allclose(target.predict_on_batch(X), array(source(X)), 1e-4, 1e-5)
        target.train_on_batch(X, Y)
        for restored, original in zip(target.layers, source.layers, strict=True):
            assert np.allclose(restored.rules.low, original.rules.low)
        assert_stored_weights_are_projected(target)
        assert (target.train_function, target.predict_function) == steps
        assert certify(target, **claim)
        target.predict_function = steps[1]  # `certify` has made a new one

    restore()


@pytest.mark.parametrize("claim", CLAIMS[1::3])
def test_a_stateless_call_uses_the_rules_that_it_is_given(claim):
    source, other = scramble(constrain(build(), **claim)), build()
    state = [
        [v.value for v in part]
        for part in (source.trainable_variables, source.non_trainable_variables)
    ]
    call = jit(lambda weights, fixed, x: other.stateless_call(weights, fixed, x)[0])
    assert_close(array(call(*state, X)), array(source(X)), 1e-4)


@pytest.mark.only_on("jax")
def test_a_stateless_loop_trains_within_the_rules_that_it_is_given():
    import jax

    source, other, optimizer = constrain(build(), **FALLING), build(), keras.optimizers.SGD(0.1)
    optimizer.build(other.trainable_variables)

    @jax.jit
    def step(weights, fixed):
        def loss(weights):
            return ((other.stateless_call(weights, fixed, X)[0] - 9 * X[:, :1]) ** 2).mean()

        state = [v.value for v in optimizer.variables]
        return optimizer.stateless_apply(state, jax.grad(loss)(weights), weights)[0]

    state = [
        [v.value for v in part]
        for part in (source.trainable_variables, source.non_trainable_variables)
    ]
    slopes = np.asarray(step(*state)[0])[:-3]
    assert slopes[:, 0].max() == 0
    assert slopes[:, 1:].min() < 0


@every_route
def test_a_models_own_clamp_wins_a_conflict_and_says_so(route, tmp_path):
    source, target = constrain(build(), {0: 1}), constrain(build(), **FALLING)
    with pytest.warns(MonoKANWarning, match="clamp of layer 'first' contradicts.*keeps its own"):
        route(source, target, tmp_path)
    assert certify(scramble(target), **FALLING)


@every_route
def test_claims_that_agree_are_both_kept(route, tmp_path):
    source, target = scramble(constrain(build(), {1: -1})), constrain(build(), **FALLING)
    with pytest.warns(MonoKANWarning, match="predictions (may|will) differ"):
        route(source, target, tmp_path)
    assert certify(scramble(target), {0: -1, 1: -1})


@every_route
def test_the_same_claim_takes_the_limits_of_the_loaded_scale_in_silence(route, tmp_path):
    source, target = (constrain(build(), slope_range={0: (0, 50)}) for _ in range(2))
    adapt(source, X, 20 * Y)
    assert source.layers[0].rules != target.layers[0].rules
    route(scramble(source), target, tmp_path)
    assert_close(array(target(X)), array(source(X)))


@pytest.mark.parametrize("own", [{"slope_range": {0: (0.5, 1)}}, {"convexity": {0: "convex"}}])
def test_loaded_bounds_never_end_a_models_own_shape(own):
    target = constrain(build(), **own)
    with pytest.warns(MonoKANWarning, match="clamp of layer 'last' contradicts|may differ"):
        target.set_weights(constrain(build(), output_range=(None, 0.5)).get_weights())
    assert certify(scramble(target), **own)


@pytest.mark.parametrize("ratio", [1.1, 3])
def test_the_mean_of_limits_for_two_scales_does_not_replace_a_models_own(ratio):
    limit = {"slope_range": {0: (0, 0.5)}}
    first, second, target = (constrain(build(), **limit) for _ in range(3))
    adapt(first, X, 5 * Y), adapt(second, X, 5 * ratio * Y)
    pairs = zip(first.get_weights(), second.get_weights(), strict=True)
    with pytest.warns(MonoKANWarning, match="may differ"):
        target.set_weights([(a + b) / 2 for a, b in pairs])
    assert certify(scramble(target, exponents=(2, 2)), **limit)


@every_route
@pytest.mark.parametrize("constrained", [False, True])
def test_a_normalization_uses_the_loaded_statistics(route, constrained, tmp_path):
    def normalized():
        stack = [layers.Normalization(name="scaler"), MonoKANDense(1, num_knots=2, name="last")]
        return keras.Sequential([keras.Input((3,)), *stack], name="net")

    limit = {"slope_range": {0: (-2, -0.5)}}
    source, target = constrain(normalized(), **limit), normalized()
    source.layers[0].adapt(20 * X + 3)
    if constrained:
        constrain(target, **limit)
    target.predict_on_batch(X)
    route(source, target, tmp_path)
    assert_close(target.predict_on_batch(X), array(source(X)), 1e-4)
    assert certify(target, **limit)


def test_a_clamp_that_was_only_loaded_leaves_with_its_weights():
    target, second = build(), scramble(constrain(build(), {0: 1}))
    target.set_weights(constrain(build(), **FALLING).get_weights())
    with pytest.warns(MonoKANWarning, match="drops the clamp that came with its earlier weights"):
        target.set_weights(second.get_weights())
    assert_close(array(target(X)), array(second(X)))


def test_a_dense_layer_keeps_its_own_clamp_against_a_file(tmp_path):
    source, target = (constrain(build(layers.Dense), {0: sign}) for sign in (1, -1))
    with pytest.warns(MonoKANWarning, match="clamp of layer 'first' contradicts"):
        by_weights_file(source, target, tmp_path)
    assert certify(scramble(target), **FALLING)


def test_variables_do_not_hold_the_clamp_of_a_dense_layer_and_a_warning_says_so():
    source, target = constrain(build(layers.Dense), **FALLING), build(layers.Dense)
    with pytest.warns(MonoKANWarning, match="also needs clamps on Keras layers"):
        target.set_weights(source.get_weights())
    assert_close(array(target(X)), array(source(X)))
    assert_close(array(constrain(target, **FALLING)(X)), array(source(X)))
    target.set_weights(source.get_weights())


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.filterwarnings("ignore::keras_monokan.MonoKANWarning")
def test_a_backup_never_undoes_the_callback(order, tmp_path):
    def fit(claim, **options):
        (model := build()).compile("sgd", "mse")
        backup = keras.callbacks.BackupAndRestore(tmp_path, **options)
        callbacks = [MonotonicClamp(claim), backup][::order]
        model.fit(X, Y, epochs=1 + (not options), callbacks=callbacks, verbose=0)
        return model

    fit({1: 1}, delete_checkpoint=False)
    assert certify(scramble(fit({0: -1})), {0: -1, 1: 1})


def test_a_weights_file_reaches_compiled_steps_after_gc_freeze(tmp_path):
    constrain(build(layers.Dense), **FALLING).save_weights(tmp_path / "m.weights.h5")
    target = build(layers.Dense)
    target.predict_on_batch(X)
    gc.freeze()
    target.load_weights(tmp_path / "m.weights.h5")
    assert_close(scramble(target).predict_on_batch(X), array(target(X)))
    assert certify(target, **FALLING)


def test_a_dense_clamp_reaches_an_outer_model_that_was_compiled_before_it():
    inner = build(layers.Dense)
    outer = keras.Sequential([keras.Input((3,)), inner])
    outer.predict_on_batch(X)
    scramble(constrain(inner, **FALLING), seed=3)
    assert_close(outer.predict_on_batch(X), array(outer(X)))
    assert certify(outer, **FALLING)


@pytest.mark.parametrize("options", OPTIONS[::2], ids=["full", "shared"])
def test_arithmetic_on_all_weights_leaves_the_rules_alone(options):
    model = constrain(build(**options), **CLAIMS[3])
    weights, rules = model.get_weights(), model.layers[0].rules
    assert sum((weight**2).sum() for weight in weights) < 1e7
    for change in (lambda w: 0.1 * w + 0.9 * w, lambda w: normal(*w.shape), np.zeros_like):
        model.set_weights([change(weight) for weight in weights])
        assert model.layers[0].rules == rules


@pytest.mark.parametrize("fill", [np.zeros, lambda shape: normal(*shape)])
def test_a_layer_keeps_its_arguments_whatever_overwrites_its_rules(fill):
    model = scramble(build(monotonicity={0: -1}, convexity={1: 1}))
    expected = array(model(X))
    for layer in model.layers:
        layer.stored_rules.overwrite(fill(tuple(layer.stored_rules.shape)))
    assert_close(model.predict_on_batch(X), expected, 1e-4)
    assert certify(model, **FALLING)


def test_rules_that_were_edited_in_place_get_no_certificate():
    model = build()
    vector = model.layers[0].stored_rules.numpy().copy()
    vector[-18:] = 5
    model.layers[0].stored_rules.overwrite(vector)
    with pytest.raises(ValueError, match="was changed in place"):
        model.layers[0].edges()


def test_set_weights_returns_for_a_layer_that_holds_a_cyclic_list():
    for layer in (layers.Dense(1), MonoKANDense(1)):
        layer.build((None, 2))
        object.__setattr__(layer, "notes", notes := [])
        notes.append(notes)
        layer.set_weights([np.ones_like(weight) for weight in layer.get_weights()])
        assert array(layer.kernel).min() == 1


@pytest.mark.only_on("jax")
def test_constrain_and_training_work_in_nnx_mode():
    script = """
import keras, numpy as np
from keras_monokan import MonoKANDense, certify, constrain
assert keras.config.is_nnx_enabled()
def build():
    return keras.Sequential([keras.Input((2,)), MonoKANDense(2), keras.layers.Dense(1)])
x = np.random.default_rng(0).normal(size=(32, 2)).astype("float32")
model = constrain(build(), {0: -1})
model.compile(keras.optimizers.SGD(0.1), "mse")
model.fit(x, 5 * x[:, 0], epochs=3, verbose=0)
assert certify(model, {0: -1}).holds and model.layers[0].kernel.numpy()[:-3, 0].max() == 0
(copy := build()).set_weights(model.get_weights())
np.testing.assert_allclose(copy.predict_on_batch(x), model.predict_on_batch(x), atol=1e-5)
"""
    run_python("-c", script, KERAS_NNX_ENABLED="true")
