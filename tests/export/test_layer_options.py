"""Exports of shared splines, connections, a width gain and a target's scale, all in one model."""

import numpy as np
import pytest

from keras_monokan import MonoKANDense, adapt, constrain
from keras_monokan.export import to_onnx, to_saved_model
from tests.export.serving import serve
from tests.helpers import assert_close, normal, scramble, stack

X = np.exp(normal(200, 3) / 2)


@pytest.mark.only_on("tensorflow")
@pytest.mark.parametrize("export", [to_saved_model, to_onnx])
def test_they_are_served_as_the_model_predicts(export, tmp_path):
    model = stack(
        3,
        MonoKANDense(18, shared=True, degree=2, num_knots=3, connections=normal(3, 18) > -1),
        MonoKANDense(2, "increasing", num_knots=3),
        MonoKANDense(1, shared=True, num_knots=3, use_bias=False),
    )
    adapt(model, X, 3e5 + 1e5 * X[:, 1])
    scramble(constrain(model, {0: -1, 1: 1}), 1)
    expected = model.predict_on_batch(3 * X - 2)
    assert expected.std() > 1e3
    (answer,) = serve(export(model, tmp_path / "model", {0: -1, 1: 1}), [{"inputs": 3 * X - 2}])
    assert_close(answer["outputs"], expected)
