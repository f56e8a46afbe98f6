"""Runs pytest on the three backends, as many at a time as there are cores. Arguments go to it."""

import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor

# On JAX most of a small fit is compiling. Tests of whole workflows therefore switch the compiler's
# optimisations off, and the others, which check the numbers, compile as a user's model does.
WORKFLOWS = "test_manual or tabular or explain or export or test_tuning or test_saving"
JOBS = [
    ("jax", WORKFLOWS, {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}),
    ("jax", f"not ({WORKFLOWS})", {}),
    ("tensorflow", "", {}),
    ("torch", "", {}),
]


def run(backend, selection, variables, cache):
    environment = {
        **os.environ,
        **variables,
        "KERAS_BACKEND": backend,
        "OMP_NUM_THREADS": "1",
        "JAX_COMPILATION_CACHE_DIR": cache,
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        "PYTHONDONTWRITEBYTECODE": "",  # pip leaves the compiling of modules to their first import
    }
    command = [sys.executable, "-m", "pytest", "-q", "-rsfE", "-p", "no:cacheprovider"]
    done = subprocess.run(
        [*command, "--disable-warnings", "-k", selection, *sys.argv[1:]],
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    print(f"===== {backend} {selection} =====\n{done.stdout}", flush=True)
    return done.returncode


def run_with_cache(job):
    with tempfile.TemporaryDirectory() as cache:
        return run(*job, cache)


if __name__ == "__main__":
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        sys.exit(any(list(pool.map(run_with_cache, JOBS))))
