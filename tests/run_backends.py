"""Runs pytest on the three backends, as many at a time as there are cores. Arguments go to it."""

import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor

# JAX alone runs the manual's code and the other whole fits, so its tests make two jobs.
WHOLE_FITS = "test_manual or test_shapes or test_packaging"
JOBS = [("jax", WHOLE_FITS), ("jax", f"not ({WHOLE_FITS})"), ("tensorflow", ""), ("torch", "")]


def run(backend, selection, cache):
    environment = {
        **os.environ,
        "KERAS_BACKEND": backend,
        "OMP_NUM_THREADS": "1",
        "JAX_COMPILATION_CACHE_DIR": cache,
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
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
