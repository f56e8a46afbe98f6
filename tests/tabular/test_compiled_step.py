"""The shared training step."""

from dataclasses import replace

import keras
import numpy as np
import pytest

from keras_monokan import MonoKANClassifier, MonoKANRegressor
from keras_monokan.tabular.training import compiled_step
from keras_monokan.tabular.training.ensemble import Ensemble
from tests.helpers import array, assert_close, loans, normal

QUICK = {"hidden_units": 2, "n_members": 2, "num_knots": 3, "max_epochs": 20, "random_state": 0}


def test_fits_of_one_shape_share_a_step_and_no_state():
    def fit(seed, direction):
        x = (1 + seed) * normal(80 + seed, 2, seed=seed)
        y = np.digitize(direction * x[:, 0] + x[:, 1] ** 2, [0, 1 + seed])
        return MonoKANClassifier({0: direction}, **QUICK).fit(x, y).predict_proba(x)

    compiled_step.compiled_step_for.cache_clear()
    alone = fit(0, 1)
    compiled_step.compiled_step_for.cache_clear()
    fit(1, -1)
    np.testing.assert_array_equal(fit(0, 1), alone)
    hits, misses, most, _ = compiled_step.compiled_step_for.cache_info()
    assert (hits, misses, most) == (1, 1, compiled_step.MAX_COMPILED_STEPS)


@pytest.mark.only_on("torch")
def test_the_step_is_kerass_adam(monkeypatch):
    """On a made-up objective, whose gradient is known and at first large enough to be clipped."""
    kept, settings = [], Ensemble.constants
    monkeypatch.setattr(Ensemble, "constants", lambda self: kept.append(self) or settings(self))
    MonoKANRegressor(**QUICK).fit(normal(40, 2), normal(40))
    (ensemble,) = kept
    step, start = compiled_step.CompiledStep(ensemble.signature), 3 * normal(len(ensemble.weights))
    monkeypatch.setattr(step, "_objective", lambda vector, *_: (vector**2).sum())
    unbounded = np.full_like(start, np.inf)
    own = settings(ensemble)._replace(low=-unbounded, high=unbounded)
    state = compiled_step.AdamState(start, 0 * start, 0 * start, np.zeros((), "float32"))
    found = step.train(state, own, compiled_step.Batches(*np.zeros((4, ensemble.signature.steps))))
    variable = keras.Variable(start)
    adam = keras.optimizers.Adam(0.02, beta_2=0.99, global_clipnorm=20.0)
    assert np.linalg.norm(2 * start) > 20
    for _ in range(ensemble.signature.steps):
        adam.apply([2 * variable.value.detach()], [variable])
    assert_close(array(found.weights), array(variable), 1e-4)


@pytest.mark.only_on("tensorflow")
def test_estimators_of_one_design_predict_with_one_xla_program(regressor, monkeypatch):
    """TensorFlow never frees a program, so one for each estimator would be a leak."""
    import tensorflow as tf

    monkeypatch.setattr("keras_monokan._backend.xla_programs.MAX_PROGRAMS", 10**6)
    table = regressor.table_model()
    table = table.assemble(table.columns, table.layers, table.link)  # which is traced afresh
    x = table.matrix(loans(20)[0])
    first = table.outputs(x)
    columns = [replace(column, fill=column.fill + 0.25) for column in table.columns]
    layers = [type(layer).from_config(layer.get_config()) for layer in table.layers]
    other = table.assemble(columns, layers, type(table.link).from_config(table.link.get_config()))
    compiled, function = [], tf.function

    def watched(*arguments, **options):
        compiled.append(options.get("jit_compile"))
        return function(*arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(tf, "function", watched)
        second = other.outputs(x)
    assert compiled
    assert not any(compiled)
    assert_close(second, other.model(x), 1e-4)
    np.testing.assert_array_equal(table.outputs(x), first)


@pytest.mark.only_on("tensorflow")
def test_only_so_many_xla_programs_are_kept(monkeypatch):
    from keras_monokan._backend import xla_programs

    monkeypatch.setattr(xla_programs, "MAX_PROGRAMS", 1)
    monkeypatch.setattr(xla_programs, "_PROGRAMS", programs := {})
    for x in (normal(2), normal(3), normal(2, seed=1)):
        assert_close(array(xla_programs.shared_program(lambda x: 2 * x, [x])(x)), 2 * x)
    assert len(programs) == 1


@pytest.mark.only_on("torch")
@pytest.mark.parametrize(("rows", "epochs"), [(1300, 1), (300, 5), (70, 1)])
def test_training_takes_max_epochs_and_no_more(rows, epochs, monkeypatch):
    steps, repeat = [], compiled_step.repeat
    monkeypatch.setattr(
        compiled_step, "repeat", lambda n, *rest: steps.append(n) or repeat(n, *rest)
    )
    options = {**QUICK, "max_epochs": epochs, "batch_size": 64, "early_stopping": False}
    MonoKANRegressor(**options).fit(normal(rows, 1), normal(rows, seed=1))
    assert 0.9 * epochs * rows <= 64 * sum(steps) <= epochs * rows
