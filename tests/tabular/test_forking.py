"""A forked worker gets an answer or an error."""

import multiprocessing

import keras
import numpy as np
import pytest

from tests.helpers import loans

# Python and JAX both warn of a fork in a process with threads.
pytestmark = [
    pytest.mark.filterwarnings("ignore:.*fork"),
    pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork"),
]


def test_a_forked_pool_never_hangs(regressor):
    table = loans(5)[0]
    expected = regressor.predict(table)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        result = pool.apply_async(regressor.predict, [table])
        if keras.backend.backend() == "torch":
            np.testing.assert_allclose(result.get(60), expected, 1e-6)
        else:
            with pytest.raises(RuntimeError, match=r"forked.*spawn"):
                result.get(60)
