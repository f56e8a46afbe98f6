"""Runs pytest on the three backends, as many at a time as there are cores. Arguments go to it."""

import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor

import pytest

# On JAX most of a small fit is compiling. So only the tests that check the layer's numbers compile
# as a user's model does, and the others switch the compiler's optimisations off. One example trains
# for so long that it is faster with them.
NUMBERS = (
    "(test_evaluate.py or test_exact.py or test_layers.py or test_quadratic.py or diminishing)"
)
WORKFLOWS = "(test_manual or tabular or explain or export or test_tuning or test_saving)"
HASTY = {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
JOBS = [  # the longest first
    ("tensorflow", "", {}),
    ("jax", f"{WORKFLOWS} and not {NUMBERS}", HASTY),
    ("torch", "", {}),
    ("jax", f"not {WORKFLOWS} and not {NUMBERS}", HASTY),
    ("jax", NUMBERS, {}),
]


def run(job):
    backend, selection, variables = job
    environment = {
        **os.environ,
        **variables,
        "KERAS_BACKEND": backend,
        "PYTHONHASHSEED": os.environ.get("MONOKAN_SEED", "0"),
        "OMP_NUM_THREADS": "1",
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        "PYTHONDONTWRITEBYTECODE": "",  # pip leaves the compiling of modules to their first import
    }
    command = [sys.executable, "-m", "pytest", "-q", "-rsfE", "-p", "no:cacheprovider"]
    with tempfile.TemporaryDirectory() as cache:
        done = subprocess.run(
            [*command, "-k", selection, *sys.argv[1:]],
            env={**environment, "JAX_COMPILATION_CACHE_DIR": cache},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
    print(f"===== {backend} {selection} =====\n{done.stdout}", flush=True)
    return done.returncode


if __name__ == "__main__":
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        codes = set(pool.map(run, JOBS))
    # Arguments may leave one of JAX's jobs without tests, which is no failure.
    if sys.argv[1:]:
        codes.discard(pytest.ExitCode.NO_TESTS_COLLECTED)
    sys.exit(codes != {pytest.ExitCode.OK})
