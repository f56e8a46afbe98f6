"""Every source of random numbers in the tests follows MONOKAN_SEED."""

import os

import keras
import numpy as np
import pytest

from keras_monokan import MonoKANRegressor
from tests.helpers import normal, run_python

pytestmark = pytest.mark.only_on("torch")
DRAW = "str([keras.layers.Dense(1).kernel_initializer((1, 1)).item(), np.random.random()])"


def test_a_child_process_draws_what_a_test_draws():
    assert run_python("-c", f"import keras, numpy as np; print({DRAW})").strip() == eval(DRAW)


def test_an_estimator_without_a_random_state_follows_the_global_seed():
    def predictions(seed):
        keras.utils.set_random_seed(seed + int(os.environ["MONOKAN_SEED"]))
        x = normal(200, 1)
        model = MonoKANRegressor(hidden_units=(), n_members=2, max_epochs=3)
        return model.fit(x, np.sin(2 * x[:, 0])).predict(x)

    np.testing.assert_array_equal(predictions(1), predictions(1))
    assert not np.array_equal(predictions(1), predictions(2))
