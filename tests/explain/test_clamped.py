"""Explanations of a model whose stored weights break its clamps, so that `call` clips them."""

import keras
import numpy as np
import pytest
import sympy
from keras import layers
from matplotlib import pyplot

from keras_monokan import MonoKANDense, certify, constrain, explain
from tests.helpers import assert_close, normal, stack

pytestmark = pytest.mark.only_on("torch")
X = normal(60, 2)


@pytest.fixture(scope="module")
def models():
    """The clamped model, and one of plain layers that stores the clipped weights."""

    def build():
        first = MonoKANDense(2, num_knots=3, kernel_initializer="ones")
        parts = [first, layers.BatchNormalization(), layers.PReLU(), layers.Dense(2)]
        return stack(2, *parts, MonoKANDense(1, num_knots=3, kernel_initializer="ones"))

    def store(model, gamma, alpha, kernel):
        _, norm, prelu, dense, _ = model.layers
        for weight, value in ((norm.gamma, gamma), (prelu.alpha, alpha), (dense.kernel, kernel)):
            weight.assign(np.array(value, "float32"))
        return model

    clamped = store(constrain(build(), [1, 1]), [2, -1], [-0.5, 0.3], [[1, -3], [0.5, 2]])
    plain = store(build(), [2, 0], [0, 0.3], [[1, 0], [0.5, 2]])
    assert_close(clamped.predict_on_batch(X), plain.predict_on_batch(X))
    return clamped, plain


def test_the_formula_has_the_weights_in_use(models):
    clamped, plain = models
    function = sympy.lambdify(sympy.symbols("x0 x1"), explain.formula(clamped)[0], cse=True)
    assert_close(function(*X.T), plain.predict_on_batch(X)[:, 0], 1e-4)


def test_reasons_and_pictures_have_the_weights_in_use(models):
    assert_close(*(explain.attribute(model, X, X[0]) for model in models), 1e-4)
    drawn = [explain.plot_network(model, X).axes[0].lines for model in models]
    pyplot.close("all")
    for actual, expected in zip(*drawn, strict=True):
        np.testing.assert_allclose(actual.get_xydata(), expected.get_xydata(), atol=1e-4)
        assert actual.get_linewidth() == pytest.approx(expected.get_linewidth(), abs=1e-4)


def test_copies_keep_the_function_and_the_clamps(models):
    clamped, plain = models
    pruned = explain.prune(clamped, X, tolerance=1e-6, verbose=False)
    for copy in (pruned, explain.refine(clamped, 4)):
        assert_close(copy.predict_on_batch(X), plain.predict_on_batch(X), 1e-4)
        copy.layers[3].kernel.assign(-keras.ops.ones((2, 2)))
        assert certify(copy, [1, 1])


def test_the_formula_of_a_clamped_convolution():
    convolution = layers.Conv1D(1, 2, padding="causal")
    model = constrain(stack(2, layers.Reshape((2, 1)), convolution, layers.Flatten()), [1, 1])
    convolution.kernel.assign([[[-2.0]], [[3.0]]])
    function = sympy.lambdify(sympy.symbols("x0 x1"), explain.formula(model))
    assert_close(np.transpose(function(*X.T)), 3 * X)
