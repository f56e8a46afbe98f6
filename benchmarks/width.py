"""Test error against width: `python -m benchmarks.width`. It prints a Markdown table.

Each network has three hidden layers. Validation rows choose its learning rate and its epoch.
"""

import argparse

import keras
import numpy as np

from benchmarks import tables
from benchmarks.speed_report import table
from keras_monokan import MonoKANDense, adapt, certify

WIDTHS, DEPTH, RATES, SEEDS = (16, 64, 256), 3, (0.001, 0.005, 0.02), 3
TRAIN, VALIDATION, TEST = 6144, 2048, 4096
BATCH, EPOCHS = 256, 30


def bottlenecks():
    """The best of six routes, each as good as the worst of its three mixtures of 16 inputs."""
    generator = np.random.default_rng(0)
    x = generator.normal(size=(TRAIN + VALIDATION + TEST, 16))
    mixtures = generator.dirichlet(np.full(12, 0.3), (6, 3))
    y = np.einsum("ri,abi->rab", x[:, :12], mixtures).min(axis=2).max(axis=1)
    y += 0.3 * np.tanh(x[:, 12] * x[:, 13]) + 0.2 * np.cos(x[:, 14] + x[:, 15])
    return x, y, np.repeat([1, 0], [12, 4])


def diamonds():
    data = tables.diamonds()
    x = data.x.assign(cut=data.x["cut"].astype("category"))
    for name in ("cut", "color", "clarity"):
        x[name] = x[name].cat.codes
    return x.to_numpy(float), data.y.to_numpy(), np.array([data.directions.get(c, 0) for c in x])


def monokan(signs, width, x, shared):
    options = {"degree": 2, "shared": shared}
    later = [MonoKANDense(units, **options) for units in [width] * (DEPTH - 1) + [1]]
    first = MonoKANDense(width, signs, **options)
    model = keras.Sequential([keras.Input(signs.shape), first, *later])
    adapt(model, x)
    return model


def monotone_mlp(signs, width, x):
    """mononet's layers, with a gain and a start like ours. Without those, wide ones diverge.

    They are monotone in all inputs, so the free inputs pass a plain network first.
    """
    from mononet.keras.layers import MonoDense

    inputs = keras.Input(signs.shape)
    rising, free = (keras.ops.take(inputs, np.flatnonzero(signs == s).tolist(), 1) for s in (1, 0))
    free = keras.layers.Dense(16)(keras.layers.Dense(width, "relu")(free))
    h = keras.layers.Concatenate()([rising, free])
    for units in [width] * DEPTH + [1]:
        layer = MonoDense(units, activation="relu" if units > 1 else None)
        h = layer(h * (4 / h.shape[1]))
        kernel, bias = layer.get_weights()
        layer.set_weights([kernel * (0.5 / abs(kernel).mean()), bias])
    return keras.Model(inputs, h)


MODELS = {
    "full": lambda *arguments: monokan(*arguments, shared=False),
    "shared": lambda *arguments: monokan(*arguments, shared=True),
    "monotone MLP": monotone_mlp,
}
TASKS = {"bottlenecks": bottlenecks, "diamonds": diamonds}


def split(x, y):
    """Training, validation and test rows, standardised by the training rows."""
    x, y = ((part - part[:TRAIN].mean(0)) / part[:TRAIN].std(0) for part in (x, y))
    ends = np.cumsum([0, TRAIN, VALIDATION, TEST])
    return [(x[a:b].astype("float32"), y[a:b].astype("float32")) for a, b in zip(ends, ends[1:])]  # noqa: B905


def fit(kind, width, rate, seed, parts, signs, epochs=EPOCHS):
    """The errors on the validation and test rows, and the number of weights."""
    keras.utils.set_random_seed(seed)
    train, validation, test = parts
    model = MODELS[kind](signs, width, train[0])
    schedule = keras.optimizers.schedules.CosineDecay(rate, epochs * TRAIN // BATCH)
    model.compile(keras.optimizers.Adam(schedule), "mse")
    best = keras.callbacks.EarlyStopping(patience=epochs, restore_best_weights=True)
    model.fit(*train, BATCH, epochs, 0, [best], validation_data=validation)
    if kind != "monotone MLP" and not certify(model, signs).holds:
        raise AssertionError(f"The {kind} model of width {width} is not certified.")
    errors = [model.evaluate(*rows, BATCH, verbose=0) ** 0.5 for rows in (validation, test)]
    return *errors, sum(np.prod(weight.shape) for weight in model.trainable_weights)


def measure(kind, width, parts, signs):
    tried = {rate: fit(kind, width, rate, 0, parts, signs) for rate in RATES}
    rate = min(tried, key=lambda rate: np.nan_to_num(tried[rate][0], nan=np.inf))
    runs = [tried[rate], *(fit(kind, width, rate, seed, parts, signs) for seed in range(1, SEEDS))]
    _, errors, sizes = np.transpose(runs)
    return f"{errors.mean():.3f} ±{errors.std(ddof=1):.3f} ({sizes[0]:,.0f})"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    for task in parser.parse_args().tasks:
        x, y, signs = TASKS[task]()
        parts = split(x, y)
        rows = [[w, *(measure(kind, w, parts, signs) for kind in MODELS)] for w in WIDTHS]
        print(table([f"{task}, width", *MODELS], rows), flush=True)


if __name__ == "__main__":
    main()
