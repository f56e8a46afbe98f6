"""Rules that a compiled step reads from a tensor act as the same rules do as constants."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from keras_monokan import MonoKANDense, rule_store
from keras_monokan._backend.gradients import gradient_of_sum
from keras_monokan._backend.jit import jit
from keras_monokan.shapes.declaration import Clamp
from keras_monokan.shapes.edge_rules import EdgeRules
from tests.helpers import array, normal, scramble

X = 2 * normal(16, 4)
INF = np.inf
SIGNS = [(-INF, INF), (0, INF), (-INF, 0), (0, 0)]
LIMITS = [(0.3, INF), (0, 0.5), (-1, -0.2), (-0.4, 0.4), (-INF, 0.2), (-0.7, 0), (-0.1, INF)]


def random_clamp(seed, options):
    generator, is_paper = np.random.default_rng(seed), "projection" in options
    ranges = np.array(SIGNS if is_paper or "shared" in options else SIGNS + LIMITS)
    low, high = np.moveaxis(ranges[generator.integers(len(ranges), size=(4, 3))], -1, 0)
    bends = generator.random((2, 4, 3)) < (0 if is_paper else 0.3)
    bounds = [(-INF, INF), (-0.5, INF), (-1, 0.5)][seed % 3]
    return Clamp(EdgeRules.of(low, high, *bends), bounds, resolved=True)


@pytest.mark.parametrize(
    "options", [{}, {"degree": 2}, {"shared": True}, {"projection": "paper"}], ids=str
)
def test_values_and_gradients_agree(options):
    def make():
        (layer := MonoKANDense(3, num_knots=4, **options)).adapt(X)
        return layer

    def results(layer, kernel, rest, fixed):
        def outputs(kernel):
            return layer.stateless_call([kernel, *rest], fixed, X, training=True)[0]

        return outputs(kernel), gradient_of_sum(outputs, kernel)

    other, source = make(), make()
    traced = jit(lambda *state: results(other, *state))

    @settings(max_examples=8)
    @given(st.integers(0, 9999))
    def compare(seed):
        source.set_clamp(random_clamp(seed, options))
        kernel, *rest = (v.value for v in scramble(source, seed).trainable_variables)
        fixed = [v.value for v in source.non_trainable_variables]
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(rule_store, "known_value", lambda _: None)  # PyTorch runs eagerly
            outputs, gradient = traced(kernel, rest, fixed)
        edges = source.edges()
        expected = np.clip(edges(X).sum(axis=1) + edges.bias, *source.bounds)
        np.testing.assert_allclose(array(outputs), expected, 1e-4, 1e-4)
        np.testing.assert_allclose(
            array(gradient), array(results(source, kernel + 0, rest, fixed)[1]), 1e-3, 1e-3
        )

    compare()
