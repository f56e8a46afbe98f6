"""Several threads can predict with, certify and explain one model."""

import copy
import gc
import sys
import threading
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor

import keras
import numpy as np
import pytest
from matplotlib.figure import Figure

from keras_monokan import MonoKANDense, MonoKANWarning, certify, constrain, explain
from keras_monokan._backend.threads import suppress_warnings
from tests.helpers import loans, normal

TABLE, _ = loans(40)
THREADS = 8


@pytest.fixture
def busy_switching():
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    yield
    sys.setswitchinterval(before)


def at_once(tasks):
    barrier = threading.Barrier(len(tasks))

    def run(task):
        barrier.wait()
        return task()

    with ThreadPoolExecutor(len(tasks)) as pool:
        return list(pool.map(run, tasks))


def assert_same_in_threads(tasks):
    """The threads come first, so that they make the first calls."""
    concurrent_results = at_once((tasks * THREADS)[:THREADS])
    for task, result in zip(tasks, concurrent_results, strict=False):
        np.testing.assert_equal(result, task())


def effect_curve(model, x, column):
    ax = Figure().add_subplot()
    explain.plot_effect(model, x, column, ax=ax)
    return ax.lines[-1].get_ydata()


def test_an_estimator_gives_the_same_results_in_threads(regressor, busy_switching):
    model = copy.deepcopy(regressor)
    attributes = dict(vars(model))
    assert_same_in_threads(
        [
            lambda: [model.predict(TABLE[i : i + 1]) for i in range(20)],
            lambda: model.certify().to_dict(),
            lambda: explain.attribute(model, TABLE[:2], TABLE[2:3]).to_numpy(),
            lambda: explain.prune(model, TABLE, verbose=False).model_.get_weights(),
            lambda: explain.refine(model, 9).model_.get_weights(),
            lambda: effect_curve(model, TABLE, "debt"),
        ]
    )
    assert vars(model).keys() == attributes.keys()


def test_a_keras_model_gives_the_same_results_in_threads(busy_switching):
    inputs, x = keras.Input((2,)), normal(16, 2)
    hidden = MonoKANDense(1, [1, -1], num_knots=2, base_activation=None)(inputs)
    model = keras.Model(inputs, keras.layers.Dense(1, kernel_initializer="ones")(hidden * 2))
    model.predict_on_batch(x)

    def network():
        ax = Figure().add_subplot()
        explain.plot_network(model, x, ax=ax)
        return [line.get_linewidth() for line in ax.lines]

    assert_same_in_threads(
        [
            lambda: certify(model, [1, -1]).to_dict(),
            lambda: certify(model, [1, 1]).counterexample,
            lambda: str(explain.formula(model)),
            network,
        ]
    )


def test_predictions_follow_new_weights_and_rules_and_free_the_model(regressor):
    model = copy.deepcopy(regressor)
    before = model.predict(TABLE)
    last = model.model_.layers[-2]
    last.bias.assign(last.bias + 1)
    np.testing.assert_allclose(model.predict(TABLE) - before, model.model_.layers[-1].scale, 1e-3)
    top = float(np.median(model.predict(TABLE)))
    constrain(model.model_, output_range=(None, top))
    assert model.predict(TABLE).max() <= top + 1e-4
    references = [weakref.ref(model.model_), weakref.ref(last)]
    del model, last
    gc.collect()
    gc.collect()  # the first frees the model, and so its compiled function
    assert [reference() for reference in references] == [None, None]


@pytest.mark.only_on("torch")
def test_attribute_warns_once_for_rows_and_baseline(regressor):
    rows = TABLE[:2].assign(**{"Région": ["moon", "mars"]})
    with pytest.warns(MonoKANWarning) as caught:
        explain.attribute(regressor, rows[:1], rows[1:])
    (message,) = [str(each.message) for each in caught if each.category is MonoKANWarning]
    assert "In `baseline`" in message.splitlines()[1]


@pytest.mark.only_on("jax")
def test_a_quiet_thread_leaves_the_warnings_of_others_alone():
    filters = list(warnings.filters)
    with suppress_warnings(), ThreadPoolExecutor(1) as pool:
        warnings.warn("ignored", stacklevel=1)
        with pytest.raises(UserWarning, match="heard"):
            pool.submit(warnings.warn, "heard").result()
    assert warnings.filters == filters
