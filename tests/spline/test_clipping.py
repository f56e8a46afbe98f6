"""`output_range`: the clip is exact in every dtype, and does not stop training."""

import numpy as np
import pytest
from keras import ops

from keras_monokan import MonoKANDense
from tests.helpers import array


@pytest.mark.parametrize("policy", ["float32", "mixed_float16", "mixed_bfloat16"])
@pytest.mark.parametrize("limit", [0.1, 0.3])
def test_outputs_stay_inside_bounds_that_the_dtype_cannot_hold(limit, policy):
    """Each dtype rounds at least one of the two limits away from zero."""
    layer = MonoKANDense(1, output_range=(-limit, limit), dtype=policy)
    layer.build((None, 1))
    outputs = layer.activate(ops.array([[-9.0], [9.0]]))
    low, high = array(ops.cast(outputs, "float32")).ravel()
    assert -limit <= low < -0.99 * limit
    assert 0.99 * limit < high <= limit


def test_a_clipped_output_keeps_a_gradient_in_training_only():
    layer, totals = MonoKANDense(1, output_range=(0, 1)), ops.array([[-3.0], [0.5], [3.0]])
    layer.build((None, 1))
    np.testing.assert_array_equal(array(layer.activate(totals, True)).ravel(), [0, 0.5, 1])
    in_training = array(ops.grad(lambda z: layer.activate(z, True))(totals)).ravel()
    in_inference = array(ops.grad(lambda z: layer.activate(z, False))(totals)).ravel()
    np.testing.assert_allclose(in_training, [0.05, 1, 0.05], rtol=1e-6)
    np.testing.assert_array_equal(in_inference, [0, 1, 0])
