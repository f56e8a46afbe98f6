"""Times this version beside another: `python -m benchmarks.compare OTHER_CHECKOUT`.

Both versions are imported into one process, and take turns. It measures the backend in
`KERAS_BACKEND` with the default settings of `fit` and `predict`, and prints a Markdown table.
"""

import argparse
import importlib
import sys
import time
from pathlib import Path

import keras
import numpy as np

ROWS_PER_ROUND = 16_384
# The widths, the batch size, and the arguments of each layer.
MODELS = {
    "28-16-1, 32 rows": ((28, 16, 1), 32, {}),
    "28-16-1, 256 rows": ((28, 16, 1), 256, {}),
    "28-16-1, 4,096 rows": ((28, 16, 1), 4096, {}),
    "convex 28-16-1, 256 rows": ((28, 16, 1), 256, {"convexity": "convex"}),
    "64-64-64-1, 1,024 rows": ((64, 64, 64, 1), 1024, {}),
    "shared 256-256-256-1, 1,024 rows": ((256, 256, 256, 1), 1024, {"shared": True, "degree": 2}),
}


def import_from(checkout):
    for name in [name for name in sys.modules if name.startswith("keras_monokan")]:
        del sys.modules[name]
    sys.path.insert(0, str(checkout))
    package = importlib.import_module("keras_monokan")
    sys.path.pop(0)
    if not Path(package.__file__).is_relative_to(checkout):
        raise SystemExit(f"{checkout} has no package keras_monokan.")
    return package


def seconds(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def jobs(package, widths, batch_size, options):
    """Return a round of training steps, and a round of predictions."""
    keras.utils.set_random_seed(0)
    layers = [package.MonoKANDense(units, **options) for units in widths[1:]]
    model = keras.Sequential([keras.Input(widths[:1]), *layers])
    model.compile("adam", "mse")
    batches = int(np.clip(ROWS_PER_ROUND // batch_size // (len(widths) - 2) ** 2, 8, 40))
    x = np.random.default_rng(0).normal(size=(batches * batch_size, widths[0])).astype("float32")
    settings = {"batch_size": batch_size, "verbose": 0}
    return (
        lambda: model.fit(x, x[:, 0], shuffle=False, **settings),
        lambda: model.predict(x, **settings),
    )


def ratios(packages, model, rounds):
    """Return this version's time over the other's, for training, prediction and the first round."""
    pairs = [jobs(package, *model) for package in packages]
    first = [seconds(train) for train, _ in pairs]
    for _, predict in pairs:
        predict()
    times = np.empty((rounds, 2, 2))
    for index in range(rounds):
        for job in range(2):
            for version in (0, 1) if index % 2 else (1, 0):
                times[index, job, version] = seconds(pairs[version][job])
    return *np.median(times[..., 1] / times[..., 0], axis=0), first[1] / first[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="a checkout of the other version")
    parser.add_argument("--rounds", type=int, default=15)
    arguments = parser.parse_args()
    packages = [
        import_from(path.resolve()) for path in (arguments.other, Path(__file__).parents[1])
    ]
    jobs(packages[0], (2, 2, 1), 32, {})[0]()  # so that neither version pays for starting Keras
    print("| model | `fit` | `predict` | first `fit` |\n| --- | --- | --- | --- |")
    for name, model in MODELS.items():
        cells = (f"{ratio:.2f}" for ratio in ratios(packages, model, arguments.rounds))
        print("|", " | ".join([name, *cells]), "|", flush=True)


if __name__ == "__main__":
    main()
