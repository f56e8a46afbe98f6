"""A layer keeps its knots, rules and predictions in every kind of file and copy."""

import pickle

import h5py
import keras
import numpy as np
import pytest

from keras_monokan import CurvePenalty, MonoKANDense, MonoKANWarning, adapt, certify, constrain
from tests.helpers import normal, run_python, scramble, stack

X = np.exp(normal(40, 3))
CLAIM = {"monotonicity": {0: -1, 1: 1}, "slope_range": {1: (0, 2)}, "output_range": (-50, None)}


def fresh():
    first = MonoKANDense(3, {0: "decreasing"}, kernel_regularizer=CurvePenalty(1e-4))
    return stack(3, first, MonoKANDense(1, num_knots=4))


def trained():
    model = fresh()
    adapt(model, X)
    return scramble(constrain(model, **CLAIM))


def through_keras_file(model, folder):
    model.save(folder / "m.keras")
    return keras.saving.load_model(folder / "m.keras")


def through_weights_file(model, folder):
    model.save_weights(folder / "m.weights.h5")
    copy = fresh()
    copy.predict_on_batch(X)  # a step compiled before loading must not go on with old rules
    copy.load_weights(folder / "m.weights.h5")
    return copy


def through_clone(model, folder):
    copy = keras.models.clone_model(model)
    np.testing.assert_array_equal(copy.layers[0].edges().knots, model.layers[0].edges().knots)
    copy.set_weights(model.get_weights())
    return copy


def through_pickle(model, folder):
    return pickle.loads(pickle.dumps(model))


@pytest.mark.parametrize(
    "route", [through_keras_file, through_weights_file, through_clone, through_pickle]
)
def test_a_copy_keeps_knots_shapes_and_predictions(route, tmp_path):
    model = trained()
    copy = route(model, tmp_path)
    np.testing.assert_array_equal(copy.predict_on_batch(X), model.predict_on_batch(X))
    assert certify(scramble(copy, seed=1), **CLAIM)


def test_a_compiled_model_follows_the_directions_of_a_loaded_clamp(tmp_path):
    """Without a slope limit, only loading itself asks for the step to be retraced."""
    saved, copy = (stack(3, MonoKANDense(1, num_knots=2)) for _ in range(2))
    constrain(saved, {0: -1}).save_weights(tmp_path / "m.weights.h5")
    copy.predict_on_batch(X)
    copy.load_weights(tmp_path / "m.weights.h5")
    edges = saved.layers[0].edges()
    np.testing.assert_allclose(copy.predict_on_batch(X), edges(X).sum(1), atol=1e-5)


def test_a_file_trains_and_predicts_on_another_backend_with_its_compile_settings(tmp_path):
    """JAX saves `jit_compile=True` by default. The last batch is smaller than the others."""
    model = stack(3, MonoKANDense(2, num_knots=3), keras.layers.Dense(1))
    adapt(model, X)
    constrain(model, CLAIM["monotonicity"], slope_range=CLAIM["slope_range"])
    model.compile(keras.optimizers.SGD(0.01, momentum=0.9), "mse", jit_compile=True)
    model.optimizer.build(model.trainable_weights)
    model.save(tmp_path / "m.keras")
    np.save(tmp_path / "x.npy", X)
    script = """
import keras, keras_monokan, numpy as np
if keras.backend.backend() == "torch":  # Inductor would take a minute. test_devices.py runs it.
    import functools, torch
    torch.compile = functools.partial(torch.compile, backend="eager")
model, x = keras.saving.load_model("m.keras"), np.load("x.npy")
assert model.jit_compile
model.fit(x, x[:, 1], shuffle=False, verbose=0)
np.save("y.npy", model.predict(x, verbose=0))
"""
    other = {"jax": "torch", "torch": "tensorflow", "tensorflow": "jax"}[keras.backend.backend()]
    run_python("-c", script, backend=other, cwd=tmp_path)
    model.jit_compile = keras.backend.backend() == "jax"
    model.fit(X, X[:, 1], shuffle=False, verbose=0)
    np.testing.assert_allclose(np.load(tmp_path / "y.npy"), model.predict_on_batch(X), 1e-4, 1e-4)


def test_weights_of_another_shape_are_refused(tmp_path):
    stack(3, MonoKANDense(1, num_knots=5)).save_weights(tmp_path / "m.weights.h5")
    with pytest.raises(ValueError, match="Build the layer as it was"):
        stack(3, MonoKANDense(1)).load_weights(tmp_path / "m.weights.h5")


def weights_file(model, folder, layout):
    path = folder / "m.weights.h5"
    model.save_weights(path)
    if layout == "0.1":  # it did not record the layer's own shapes
        with h5py.File(path, "r+") as file:
            del file["layers/mono_kan_dense/vars/declared"]
    return path


@pytest.mark.parametrize("projection", ["clamp", "paper"])
@pytest.mark.parametrize("layout", ["present", "0.1"])
def test_loading_warns_of_the_inputs_that_it_flattens(layout, projection, tmp_path):
    def model(*directions):
        return stack(3, MonoKANDense(2, list(directions), projection=projection, name="kan"))

    path = weights_file(model(1, 1, -1), tmp_path, layout)
    with pytest.warns(MonoKANWarning, match="Layer 'kan' flattens .* inputs 0, 2\\."):
        model(-1, 1, 1).load_weights(path)
    model(0, 1, -1).load_weights(path)  # a free input keeps its curves


@pytest.mark.parametrize("shapes", [{"slope_range": (0, 1e-3)}, {"convexity": "convex"}])
def test_loading_warns_of_other_shapes_that_change_the_curves(shapes, tmp_path):
    path = weights_file(stack(3, MonoKANDense(2)), tmp_path, "present")
    with pytest.warns(MonoKANWarning, match="inputs 0, 1, 2"):
        stack(3, MonoKANDense(2, **shapes)).load_weights(path)


@pytest.mark.parametrize("layout", ["present", "0.1"])
def test_a_kernel_that_was_never_projected_loads_without_a_warning(layout, tmp_path):
    model, copy = scramble(stack(3, MonoKANDense(4))), stack(3, MonoKANDense(4))
    if layout == "present":
        kernel = model.layers[0].kernel
        kernel.assign(-keras.ops.abs(kernel))
    copy.load_weights(weights_file(model, tmp_path, layout))
    np.testing.assert_array_equal(copy.get_weights()[0], model.get_weights()[0])
