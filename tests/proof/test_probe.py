"""The runtime probe withdraws a certificate that rests on a wrong rule."""

import keras
import numpy as np
import pytest
from keras import layers, ops

from keras_monokan import MonoKANDense, adapt, certify, constrain
from keras_monokan.proof import runtime_probe
from keras_monokan.proof.rules import LAYER_RULES
from keras_monokan.shapes import activations
from tests.helpers import array, normal, scramble, stack


class Suspect(keras.Layer):
    def __init__(self, function):
        super().__init__()
        self.function, self.seeds = function, keras.random.SeedGenerator(0)

    def call(self, x):
        return self.function(self, x)


def described_as(name):
    return lambda b, layer, x: b.activate(x, activations.BY_NAME[name])


def noise(layer, x):
    return ops.tanh(x) + 1e-3 * keras.random.uniform(ops.shape(x), seed=layer.seeds)


@pytest.mark.parametrize(
    ("real", "rule", "claim", "why"),
    [
        (lambda _, x: -x, "linear", {"monotonicity": 1}, "where the proof has a slope in"),
        (lambda _, x: ops.maximum(x, -x / 9), "relu", {"monotonicity": 1}, "a slope in"),
        (lambda _, x: ops.sigmoid(1.3 * x), "sigmoid", {"slope_range": (0, 0.25)}, "a slope in"),
        (lambda _, x: ops.relu6(2 * x) / 2, "relu", {"convexity": 1}, "not convex"),
        (lambda _, x: ops.tanh(x) + 0.1, "tanh", {"output_range": (-1, 1)}, r"has [-1, 1]"),
        (lambda _, x: ops.tanh(ops.log(x)), "tanh", {"output_range": (-1, 1)}, "NaN"),
        (noise, "tanh", {"monotonicity": 1}, "a second time"),
        (lambda _, x: x - ops.mean(x, axis=0), "linear", {"monotonicity": 1}, "other rows"),
    ],
)
def test_a_wrong_rule_is_vetoed_with_its_reason(real, rule, claim, why, monkeypatch):
    monkeypatch.setitem(LAYER_RULES, Suspect, described_as(rule))
    model = stack(2, Suspect(real))
    certificate = certify(model, **claim)
    assert not certificate.holds
    assert why in certificate.failures[0]
    assert set(certificate.directions.values()) == {"unknown"}
    monkeypatch.setattr(runtime_probe, "find_contradiction", lambda *_: None)
    assert certify(model, **claim).holds


def test_a_layer_that_keras_has_changed_is_vetoed(monkeypatch):
    model = stack(2, MonoKANDense(4), layers.ReLU(), MonoKANDense(1))
    assert certify(model, 1)
    monkeypatch.setattr(layers.ReLU, "call", lambda self, x: ops.abs(x))
    assert "contradicts the proof" in certify(model, 1).failures[0]


@pytest.mark.parametrize("dtype", ["float32", "mixed_float16", "mixed_bfloat16"])
def test_rounding_is_no_reason_for_a_veto(dtype):
    claim = {"monotonicity": {0: 1, 1: -1}, "slope_range": {2: (0.5, 2)}}
    model = stack(3, *(MonoKANDense(units, dtype=dtype) for units in (6, 4, 1)))
    adapt(model, normal(99, 3) * [1e3, 1e-3, 1] + [1e6, 0, 5])
    constrain(model, **claim)
    for power in (-3, 0, 2) if dtype != "float32" else (-6, 0, 3, 6):
        certificate = certify(scramble(model, power + 9, (power - 1, power)), **claim)
        assert certificate.holds, certificate


def in_tf32():
    """Matrix products keep 11 bits of each factor, as on a recent NVIDIA GPU."""
    import torch
    from torch.overrides import TorchFunctionMode

    def rounded(x):
        if not torch.is_tensor(x):
            return x
        mantissa, exponent = torch.frexp(x)
        return torch.ldexp(torch.round(mantissa * 2048) / 2048, exponent)

    class Mode(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            if function.__name__ in ("matmul", "__matmul__", "mm", "bmm") and not args[0].is_meta:
                args = map(rounded, args)
            return function(*args, **(kwargs or {}))

    return Mode()


@pytest.mark.only_on("torch")
def test_tf32_is_no_reason_for_a_veto_but_a_real_fault_beside_it_is(monkeypatch):
    claim, raw, strict_vetoes = {0: 1, 1: -1}, normal(200, 3) * [9, 20, 2] + [1990, 50, 8], 0
    for seed in range(6):
        keras.utils.set_random_seed(seed)
        model = stack(3, layers.Dense(4), layers.Identity(), MonoKANDense(1))
        adapt(constrain(model, claim), raw)
        with in_tf32(), monkeypatch.context() as patch:
            assert certify(model, claim)
            patch.setattr(layers.Identity, "call", lambda self, x: -x)
            assert "contradicts the proof" in certify(model, claim).failures[0]
        with in_tf32(), monkeypatch.context() as patch:
            patch.setattr(runtime_probe, "TF32_DRAWS", 0)
            strict_vetoes += not certify(model, claim)
    assert strict_vetoes  # or else the rounding was never felt


def test_a_small_fault_is_vetoed_in_a_model_with_weights(monkeypatch):
    """SiLU dips by 0.28, and rises by 3 over the same rows."""
    model = stack(1, layers.Dense(1, kernel_initializer="ones"), layers.Activation("relu"))
    monkeypatch.setattr(layers.Activation, "call", lambda self, x: ops.silu(x))
    assert "contradicts the proof" in certify(model, 1).failures[0]


def test_certifying_changes_no_weight_and_no_seed():
    x = keras.Input((2,))
    side = layers.Dropout(0.5)(layers.BatchNormalization()(x + 5, training=True))
    model = keras.Model(x, {"score": MonoKANDense(1)(x), "side": side})
    before = [array(variable) for variable in model.variables]
    assert certify(model, 1, outputs="score")
    assert not certify(model, -1, outputs="score")
    for old, variable in zip(before, model.variables, strict=True):
        np.testing.assert_array_equal(old, array(variable))


@pytest.mark.only_on("tensorflow")
def test_a_model_that_takes_no_synthetic_rows_says_so():
    x, town = keras.Input((1,), name="x"), keras.Input((1,), dtype="string", name="town")
    codes = layers.StringLookup(vocabulary=["a"], num_oov_indices=0)(town)
    certificate = certify(keras.Model([x, town], x + layers.Dense(1)(codes)), {"x": 1})
    assert certificate.holds
    assert "the proof stands alone" in str(certificate)
