"""Pruned copies of Keras models and estimators."""

import keras
import numpy as np
import pytest
from vega_datasets import local_data

from keras_monokan import MonoKANDense, MonoKANRegressor, certify, constrain
from keras_monokan.explain import prune
from tests.helpers import array, loans, normal, stack

X = normal(200, 3)


def weak(layer, inputs, units):
    kernel = array(layer.kernel)
    kernel[:, inputs, units] *= 1e-3
    layer.kernel.assign(kernel)


@pytest.mark.only_on("torch")
def test_weak_edges_units_and_inputs_go_and_stay_gone(tmp_path, capsys):
    model = stack(3, MonoKANDense(3, [1, -1, 0]), MonoKANDense(1, [1, 1, 1]))
    weak(model.layers[0], 2, slice(None))
    weak(model.layers[1], 1, 0)
    before = model.predict_on_batch(X)
    pruned = prune(model, X, tolerance=0.005)
    report, change = pruned.pruning_report, pruned.predict_on_batch(X) - before
    assert (report.edges, report.units, report.dropped_inputs) == ((12, 6), (4, 3), ("x2",))
    assert report.max_change == pytest.approx(abs(change).max(), rel=0.01)
    assert report.rms_change <= 0.005 * before.std()
    assert "edges 12 -> 6" in capsys.readouterr().out
    np.testing.assert_array_equal(model.predict_on_batch(X), before)
    pruned.save(tmp_path / "m.keras")
    loaded = keras.saving.load_model(tmp_path / "m.keras")
    loaded.compile(keras.optimizers.Adam(0.1), "mse")
    assert np.isfinite(loaded.fit(X, X[:, 2], epochs=2, verbose=0).history["loss"]).all()
    assert certify(loaded, [1, -1, 0]).directions[2] == "constant"


@pytest.mark.only_on("torch")
def test_edges_that_a_slope_limit_needs_are_kept_in_any_graph():
    inputs = keras.Input((3,))
    model = keras.Model(inputs, MonoKANDense(1)(MonoKANDense(2)(inputs)) + 1)
    claim = {"slope_range": {0: (0.01, 0.02)}}
    pruned = prune(constrain(model, **claim), X, tolerance=10, verbose=False)
    assert pruned.pruning_report.edges == (8, 4)
    assert certify(pruned, **claim)


def test_a_pruned_estimator_saves_and_certifies(regressor, tmp_path):
    table = loans()[0]
    pruned = prune(regressor, table, verbose=False)
    loaded = MonoKANRegressor.load(pruned.save(tmp_path / "m"))
    assert loaded.certify().holds
    assert (
        0
        < np.std(loaded.predict(table) - regressor.predict(table))
        <= 0.03 * regressor.predict(table).std()
    )


@pytest.mark.only_on("jax")
def test_more_edges_go_on_auto_mpg_at_little_cost():
    cars = local_data.cars().dropna().drop(columns="Name").sample(frac=1, random_state=0)
    y = cars.pop("Miles_per_Gallon").to_numpy()
    falling = dict.fromkeys(["Displacement", "Horsepower", "Weight_in_lbs"], "decreasing")
    model = MonoKANRegressor(falling, random_state=0).fit(cars[:313], y[:313])
    pruned = prune(model, cars[:313])
    errors = [np.mean((m.predict(cars[313:]) - y[313:]) ** 2) for m in (model, pruned)]
    print("validation errors", errors)
    assert pruned.pruning_report.edges[1] <= 0.8 * pruned.pruning_report.edges[0]
    assert errors[1] <= 1.05 * errors[0]
    pruned.model_.compile(keras.optimizers.Adam(1e-3), "mse")
    losses = pruned.model_.fit(
        pruned.table_model().matrix(cars[:313]), y[:313], epochs=9, verbose=0
    ).history["loss"]
    assert losses[-1] < 0.15 * y.var()
    assert pruned.certify().holds
