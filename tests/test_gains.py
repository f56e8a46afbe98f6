"""A wide layer's fixed gains follow its weights into every copy, clamp and proof."""

import keras
import numpy as np
import pytest

from keras_monokan import MonoKANDense, adapt, certify, constrain, explain
from tests.helpers import array, assert_close, normal, scramble, stack, sweeps

X = np.exp(normal(100, 32) / 2)
Y = 300 + 70 * normal(100)
GRID = np.linspace(-40, 40, 4001)
KINDS = [{}, {"shared": True}, {"projection": "paper"}, {"slope_range": {0: (0.5, 2)}}]


def wide(**options):
    return stack(32, MonoKANDense(1, num_knots=3, **options))


def slopes(model, row=X[:1]):
    """By the first input, in finite differences."""
    return np.diff(sweeps(model, row, 0, GRID).ravel()) / np.diff(GRID)


@pytest.mark.only_on("torch")
@pytest.mark.parametrize("options", KINDS, ids=str)
def test_every_copy_predicts_the_same(options, tmp_path):
    model, twin, rebuilt = (wide(**options) for _ in range(3))
    adapt(model, X, Y)
    assert_close(model.layers[0].read_scaling().edge_gain, [Y.std() / 8])
    scramble(model).save(tmp_path / "model.keras")
    model.save_weights(tmp_path / "model.weights.h5")
    rebuilt.load_weights(tmp_path / "model.weights.h5")
    clone = keras.models.clone_model(model)
    assert abs(array(clone(X)).mean() - 300) < 200  # it has new weights, but the target's scale
    for copy in (twin, clone):
        copy.set_weights(model.get_weights())
    for copy in (twin, clone, rebuilt, keras.saving.load_model(tmp_path / "model.keras")):
        np.testing.assert_array_equal(array(copy(X)), array(model(X)))


@pytest.mark.only_on("torch")
@pytest.mark.parametrize("options", KINDS[:3], ids=str)
def test_certified_slopes_are_those_of_finite_differences(options):
    model = wide(base_activation=None, **options)
    adapt(model, X, Y)
    (low, high), *_ = certify(model, {0: 1}).slope_bounds.values()
    measured = slopes(model)
    assert_close([measured.min(), measured.max()], [low, high], 0.02)


@pytest.mark.parametrize(
    ("direction", "limit"), [(1, 2), pytest.param(-1, 0.5, marks=pytest.mark.only_on("torch"))]
)
def test_training_stops_at_a_slope_limit_in_the_outputs_units(direction, limit):
    """The twin gets its gain by `set_weights`, after its step was compiled."""
    model, twin = wide(**KINDS[3]), wide(**KINDS[3])
    x = np.where(np.arange(32) == 0, 20 * normal(100, 1), 0)
    y = 30 * direction * x[:, 0]
    adapt(model, x + 1e-3 * X, y)
    twin.compile(keras.optimizers.Adam(0.2), "mse")
    twin.train_on_batch(x, y)
    twin.set_weights(model.get_weights())
    for _ in range(20):
        twin.train_on_batch(x, y)
    assert_close(np.median(slopes(twin, x[:1])), limit, 0.02)
    stored = array(twin.layers[0].kernel)
    twin.layers[0].project_kernel()
    np.testing.assert_allclose(array(twin.layers[0].kernel), stored, 1e-5, 1e-7)
    assert certify(twin, **KINDS[3])


@pytest.mark.only_on("torch")
@pytest.mark.parametrize("options", KINDS[:3], ids=str)
def test_constrain_changes_the_gain_and_not_the_function(options):
    model = wide(**options)
    adapt(model, X, Y)
    before, gain = array(model(X)), model.layers[0].read_scaling().edge_gain
    constrain(model, {0: 1})
    assert model.layers[0].read_scaling().edge_gain == 8 * gain
    assert_close(array(model(X)), before)
    constrain(model, "increasing")
    assert model.layers[0].read_scaling().edge_gain == gain
    assert_close(array(model(X)), before)


@pytest.mark.only_on("torch")
def test_a_deep_stack_keeps_its_small_steps_when_it_is_clamped_pruned_or_cloned():
    model = stack(8, *(MonoKANDense(units, num_knots=2) for units in [8] * 5 + [1]))
    adapt(model, X[:, :8])
    before = array(model(X[:, :8]))
    constrain(model, "increasing")
    pruned = explain.prune(model, X[:, :8], tolerance=1e-3, verbose=False)
    assert pruned.pruning_report.edges[1] < pruned.pruning_report.edges[0]
    assert_close(array(model(X[:, :8])), before)
    for each in (model, pruned, keras.models.clone_model(model)):
        assert all(layer.read_scaling().edge_gain.min() == 0.5 for layer in each.layers)
