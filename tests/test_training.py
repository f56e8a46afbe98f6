"""The guarantee during training, on data that runs the wrong way."""

import keras
import numpy as np
import pytest
from keras.optimizers import Adam, AdamW, LossScaleOptimizer

from keras_monokan import MonoKANDense, MonotonicClamp, certify
from tests.helpers import array, assert_moves, normal, stack, sweeps

X = normal(64, 2)
WRONG = (-X[:, :1] + 3 * X[:, 1:]).astype("float32")


def assert_learned_all_that_is_allowed(model):
    """Only the fall in the first input may remain. A constant's error is about ten times that."""
    error, forbidden = np.mean((array(model(X)) - WRONG) ** 2), X[:, 0].var()
    assert WRONG.var() > 8 * forbidden
    assert 0.5 * forbidden < error < 1.2 * forbidden


def assert_rises(model):
    assert certify(model, {0: 1})
    assert_moves(
        sweeps(model.predict_on_batch, X[:4], 0, np.linspace(-5, 5, 40)), 1, may_be_flat=True
    )


@pytest.mark.parametrize(
    "optimizer",
    [
        lambda: Adam(0.2, use_ema=True, ema_momentum=0.5, ema_overwrite_frequency=2),
        pytest.param(lambda: AdamW(0.2, weight_decay=0.5), marks=pytest.mark.only_on("torch")),
        lambda: Adam(0.2, gradient_accumulation_steps=2),
        lambda: LossScaleOptimizer(Adam(0.2)),
    ],
    ids=["ema", "adamw", "accumulation", "loss scaling"],
)
def test_the_guarantee_holds_after_every_step(optimizer):
    model = stack(2, MonoKANDense(3, {0: 1}), keras.layers.Dense(2), MonoKANDense(1))
    model.compile(optimizer(), "mse")
    check = keras.callbacks.LambdaCallback(on_epoch_end=lambda *_: assert_rises(model))
    history = model.fit(
        X, WRONG, batch_size=64, epochs=8, callbacks=[MonotonicClamp({0: 1}), check], verbose=0
    )
    assert min(history.history["loss"]) < 0.85 * WRONG.var()  # the loss of the best constant
    assert_rises(model)
    for kernel in (layer.kernel for layer in model.layers):
        np.testing.assert_array_equal(array(kernel.constraint(kernel)), array(kernel))


@pytest.mark.only_on("torch")
def test_a_native_pytorch_loop_stays_monotone_and_learns():
    import torch

    model = stack(2, MonoKANDense(3, {0: 1}), MonoKANDense(1))
    optimizer = torch.optim.Adam(model.parameters(), 0.05)
    for _ in range(40):
        optimizer.zero_grad()
        loss = (model(X) - torch.tensor(WRONG)).square().mean()
        loss.backward()
        optimizer.step()
        assert_rises(model)
    assert_learned_all_that_is_allowed(model)


@pytest.mark.only_on("jax")
def test_an_optax_loop_stays_monotone_and_learns():
    import jax
    import optax

    model = stack(2, MonoKANDense(3, {0: 1}), MonoKANDense(1))
    weights, fixed = (
        [v.value for v in part]
        for part in (model.trainable_variables, model.non_trainable_variables)
    )
    optimizer = optax.adam(0.05)

    @jax.jit
    def step(weights, state):
        slopes = jax.grad(
            lambda w: ((model.stateless_call(w, fixed, X, training=True)[0] - WRONG) ** 2).mean()
        )(weights)
        updates, state = optimizer.update(slopes, state)
        return optax.apply_updates(weights, updates), state

    state = optimizer.init(weights)
    for _ in range(40):
        weights, state = step(weights, state)
    for variable, value in zip(model.trainable_variables, weights, strict=True):
        variable.assign(value)
    assert_rises(model)
    assert_learned_all_that_is_allowed(model)


@pytest.mark.only_on("torch", "jax")
def test_an_edge_pushed_flat_recovers():
    model, x = stack(1, MonoKANDense(1)), X[:, :1]
    model.compile(Adam(0.1), "mse")
    model.fit(x, -x, epochs=40, verbose=0)
    assert np.ptp(model.predict_on_batch(x)) < 1e-3
    assert model.fit(x, x, epochs=40, verbose=0).history["loss"][-1] < 0.02
