"""Times each fast path switched on and off: `python -m benchmarks.fast_paths`.

It measures the paths that apply to the backend in `KERAS_BACKEND`, and prints a Markdown table.
The two settings alternate in one process. Times are CPU time, which other programs on the machine
disturb less than they do the wall clock.
"""

import argparse
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, partial
from typing import NamedTuple
from unittest import mock

import keras
import numpy as np

from benchmarks.contenders import BACKEND, batch_for, build
from benchmarks.speed_report import table
from benchmarks.waits import made_up
from keras_monokan import MonoKANDense, MonoKANRegressor
from keras_monokan._backend import light_ops
from keras_monokan.explain import attribute, attribution
from keras_monokan.spline import chunks, forward, pointwise, torch_paths

ROUNDS, SECONDS_PER_ROUND, KNOTS = 9, 0.1, 8


class FastPath(NamedTuple):
    """A fast path, and how to measure it.

    Attributes:
        backends: The backends that take the path.
        switched_off: Returns a context in which the general code runs instead.
        workloads: By label, a function that builds a model and returns the call to time.
    """

    backends: tuple[str, ...]
    switched_off: Callable[[], AbstractContextManager]
    workloads: dict[str, Callable[[], Callable[[], object]]]


def training_step(kind, widths, rows):
    model = build(kind, widths, KNOTS)
    model.compile("adam", "mse", jit_compile=BACKEND != "torch")
    return partial(model.train_on_batch, *batch_for(widths, rows))


def prediction(kind, widths, rows):
    return partial(build(kind, widths, KNOTS).predict_on_batch, batch_for(widths, rows)[0])


def block_diagonal_prediction(num_blocks, width, rows):
    connections = np.kron(np.eye(num_blocks), np.ones((width, width)))
    layer = MonoKANDense(len(connections), connections=connections)
    model = keras.Sequential([keras.Input(connections.shape[:1]), layer])
    return partial(model.predict_on_batch, batch_for(connections.shape, rows)[0])


def fit_regressor(**options):
    return MonoKANRegressor({0: 1, 1: -1}, random_state=0, **options).fit(*made_up(300, 0))


def regressor_prediction(rows, **options):
    return partial(fit_regressor(**options).predict, made_up(rows, 1)[0])


default_regressor = cache(fit_regressor)


def regressor_attribution(rows):
    return partial(attribute, default_regressor(), made_up(rows, 1)[0])


def returning(owner, name, value):
    """Patch a function to return `value`. A `Mock` would be slow, and keep every argument."""

    def constant(*_):
        return value

    return mock.patch.object(owner, name, constant)


@contextmanager
def without_lookup():
    """Also leaves out the copy of the input, which only `torch.compile` needs."""
    no_copy = mock.patch.object(torch_paths, "lay_out", lambda x: x)
    with returning(torch_paths, "make_lookup", None), no_copy:
        yield


def without_memo():
    return mock.patch.object(torch_paths.Memo, "__call__", lambda _, knots, make: make(knots))


def without_direct_ops():
    return mock.patch.dict(vars(light_ops.ops), vars(keras.ops))


SMALL_AND_MEDIUM = {
    "step of 13-5-5-1, 256 rows": partial(training_step, "mono", (13, 5, 5, 1), 256),
    "step of 64-64-64-1, 1,024 rows": partial(training_step, "mono", (64, 64, 64, 1), 1024),
    "`predict` of 13-5-5-1, 1 row": partial(prediction, "mono", (13, 5, 5, 1), 1),
}
WIDE_SHARED = ("shared-cubic", (256, 256, 256, 1), 1024)
ALL_BACKENDS = ("jax", "tensorflow", "torch")
FAST_PATHS = {
    "lookup": FastPath(("torch",), without_lookup, SMALL_AND_MEDIUM),
    "memo": FastPath(("torch",), without_memo, SMALL_AND_MEDIUM),
    "direct-ops": FastPath(("torch",), without_direct_ops, SMALL_AND_MEDIUM),
    "shared-lookup": FastPath(
        ("torch",),
        partial(returning, pointwise, "is_plain", False),
        {
            "step of shared 256-256-256-1, 1,024 rows": partial(training_step, *WIDE_SHARED),
            "`predict` of shared 256-256-256-1, 1,024 rows": partial(prediction, *WIDE_SHARED),
        },
    ),
    "chunks": FastPath(
        ("jax",),
        partial(returning, chunks, "count_chunks", 1),
        {
            "step of 276-10-1, 1,024 rows": partial(training_step, "mono", (276, 10, 1), 1024),
            "step of 276-10-1, 8,192 rows": partial(training_step, "mono", (276, 10, 1), 8192),
            "step of 64-64-64-1, 8,192 rows": partial(training_step, "mono", (64, 64, 64, 1), 8192),
        },
    ),
    "blocks": FastPath(
        ALL_BACKENDS,
        partial(returning, forward, "find_blocks", None),
        {
            "`predict` of 8 blocks of 32-32, 4,096 rows": partial(
                block_diagonal_prediction, 8, 32, 4096
            ),
            "`predict` of a regressor with `hidden_units=(16, 8)`, 20,000 rows": partial(
                regressor_prediction, 20_000, hidden_units=(16, 8)
            ),
        },
    ),
    "secants": FastPath(
        ALL_BACKENDS,
        partial(returning, attribution, "by_secants", None),
        {"`attribute` of a default regressor, 1,000 rows": partial(regressor_attribution, 1000)},
    ),
}


def cpu_seconds(call, repeats=1):
    """The mean CPU time of a call, summed over the threads of this process."""
    start = time.process_time()
    for _ in range(repeats):
        call()
    return (time.process_time() - start) / repeats


def time_on_and_off(workload, switched_off, rounds):
    """Seconds per call, (rounds, 2): with the path on, and with it off.

    Each setting builds its own model, because a model keeps what it has traced or cached.
    """
    runs = []
    for setting in (nullcontext, switched_off):
        keras.utils.set_random_seed(0)
        with setting():
            call = workload()
            call()  # compiles
            repeats = int(np.ceil(SECONDS_PER_ROUND / max(cpu_seconds(call), 1e-4)))
        runs.append((setting, call, repeats))
    seconds = np.zeros((rounds, 2))
    for index in range(rounds):
        for column, (setting, call, repeats) in enumerate(runs):
            with setting():
                seconds[index, column] = cpu_seconds(call, repeats)
    return seconds


def measure(name, rounds):
    """One table row for each workload of a path."""
    path = FAST_PATHS[name]
    for label, workload in path.workloads.items():
        seconds = time_on_and_off(workload, path.switched_off, rounds)
        on, off = (f"{1e3 * median:,.1f}" for median in np.median(seconds, axis=0))
        low, middle, high = np.quantile(seconds[:, 1] / seconds[:, 0], [0, 0.5, 1])
        yield [name, BACKEND, label, on, off, f"{middle:.2f} ({low:.2f} to {high:.2f})"]


def main():
    names = [name for name, path in FAST_PATHS.items() if BACKEND in path.backends]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paths", nargs="+", choices=names, default=names)
    parser.add_argument("--rounds", type=int, default=ROUNDS)
    options = parser.parse_args()
    rows = [row for name in options.paths for row in measure(name, options.rounds)]
    print(table(["path", "backend", "workload", "on, ms", "off, ms", "off / on"], rows))


if __name__ == "__main__":
    main()
