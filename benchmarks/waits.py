"""Times a default estimator's `fit` and `predict`. Run it in a fresh process."""

import json
import time

import numpy as np

from keras_monokan import MonoKANRegressor

ROWS, COLUMNS, FITS, PREDICTED = 300, 8, 5, 300_000


def made_up(rows, seed):
    generator = np.random.default_rng(seed)
    x = generator.normal(size=(rows, COLUMNS))
    signal = np.tanh(x[:, 0]) - x[:, 1] + np.sin(2 * x[:, 2]) * x[:, 3]
    return x, signal + 0.3 * generator.normal(size=rows)


def waits(estimator=MonoKANRegressor):
    """Seconds for the first fit, the mean of the later ones, and the best of three predictions."""
    fits, predictions = [], []
    for seed in range(FITS):
        start = time.perf_counter()
        model = estimator({0: 1, 1: -1}, random_state=0).fit(*made_up(ROWS, seed))
        fits.append(time.perf_counter() - start)
    x = made_up(PREDICTED, FITS)[0]
    for _ in range(3):
        start = time.perf_counter()
        model.predict(x)
        predictions.append(time.perf_counter() - start)
    return [fits[0], float(np.mean(fits[1:])), min(predictions)]


if __name__ == "__main__":
    print(json.dumps(waits()))
