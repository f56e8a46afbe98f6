"""The models that the speed benchmark times, each behind the same two methods."""

import itertools
import time

import keras
import numpy as np

from keras_monokan import MonoKANDense, MonotonicClamp

BACKEND = keras.backend.backend()


def build(kind, widths, knots):
    """A Keras model. In "mono" every edge increases, and "clamp" gets there by the callback."""

    def layer(units):
        if kind == "dense":
            return keras.layers.Dense(units, "relu" if units > 1 else None)
        if kind == "efficient-kan":
            from keras_efficient_kan import KANLinear

            return KANLinear(units, grid_size=knots - 1, use_layernorm=False)
        if kind in ("shared", "shared-cubic"):
            degree = 2 if kind == "shared" else 3
            return MonoKANDense(units, num_knots=knots, degree=degree, shared=True)
        if kind == "quadratic":
            return MonoKANDense(units, num_knots=knots, degree=2)
        return MonoKANDense(units, "none" if kind == "free" else None, num_knots=knots)

    return keras.Sequential([keras.Input(widths[:1]), *map(layer, widths[1:])])


def batch_for(widths, rows):
    x = np.random.default_rng(0).uniform(-1, 1, (rows, widths[0])).astype("float32")
    return x, x.mean(axis=1, keepdims=True)


class _EpochTimer(keras.callbacks.Callback):
    """A callback that measures the duration of an epoch."""

    def on_epoch_begin(self, epoch, logs=None):
        self.start = time.perf_counter()

    def on_epoch_end(self, epoch, logs=None):
        self.seconds = time.perf_counter() - self.start


class InFit:
    """Adam steps inside `model.fit`, on one repeated batch."""

    def __init__(self, kind, widths, rows, knots, compiled):
        self.model = build(kind, widths, knots)
        self.model.compile("adam", "mse", jit_compile=compiled)
        self.callbacks = [MonotonicClamp("increasing")] if kind == "clamp" else []
        self.batch = batch_for(widths, rows)

    def train(self, steps):
        """Seconds per step."""
        if BACKEND == "tensorflow":
            import tensorflow as tf

            data = tf.data.Dataset.from_tensors(self.batch).repeat()
        else:
            data = (self.batch for _ in itertools.count())
        timer = _EpochTimer()
        callbacks = [*self.callbacks, timer]
        self.model.fit(data, steps_per_epoch=steps, callbacks=callbacks, shuffle=False, verbose=0)
        return timer.seconds / steps

    def predict(self, x):
        return self.model.predict_on_batch(x)


class InTorchLoop:
    """Fused Adam steps in a plain PyTorch loop. `options` go to inkan."""

    def __init__(self, kind, widths, rows, knots, compiled, **options):
        import torch

        self.batch = [keras.ops.convert_to_tensor(part) for part in batch_for(widths, rows)]
        if kind == "inkan":
            import inkan

            pairs = itertools.pairwise(widths)
            layers = [inkan.KANLayer(*pair, grid_size=knots - 1, **options) for pair in pairs]
            self.model = torch.nn.Sequential(*layers).to(self.batch[0].device)
        else:
            self.model = build(kind, widths, knots)
        self.optimizer = torch.optim.Adam(self.model.parameters(), fused=True)
        self.forward = torch.compile(self.model) if compiled else self.model

    def train(self, steps):
        """Seconds per step."""
        x, y = self.batch
        start = time.perf_counter()
        for _ in range(steps):
            self.optimizer.zero_grad()
            loss = (self.forward(x) - y).square().mean()
            loss.backward()
            self.optimizer.step()
        loss.item()  # waits for a GPU
        return (time.perf_counter() - start) / steps

    def predict(self, x):
        import torch

        with torch.no_grad():
            return self.model(keras.ops.convert_to_tensor(x)).cpu().numpy()
