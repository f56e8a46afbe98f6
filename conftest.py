"""Set-up for the tests and for the examples in docstrings."""

import gc
import os
from pathlib import Path

os.environ.setdefault("KERAS_BACKEND", "jax")
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ.setdefault("MPLBACKEND", "Agg")
# Another seed shows whether a test passes by luck. Child processes inherit these settings.
os.environ.setdefault("MONOKAN_SEED", "0")
os.environ["PYTHONHASHSEED"] = os.environ["MONOKAN_SEED"]
os.environ["PYTHONPATH"] = os.pathsep.join(
    [str(Path(__file__).parent / folder) for folder in (".", "tests/seeding")]
    + os.environ.get("PYTHONPATH", "").split(os.pathsep)
).rstrip(os.pathsep)

import keras
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
collect_ignore = ["tests/one_of_two_processes.py", "tests/seeding"]  # for child processes alone
gc.set_threshold(100_000)  # tracing makes many objects, and little garbage


def pytest_collection_modifyitems(config, items):
    def runs_here(item):
        marker = item.get_closest_marker("only_on")
        return marker is None or keras.backend.backend() in marker.args

    config.hook.pytest_deselected(items=[item for item in items if not runs_here(item)])
    items[:] = filter(runs_here, items)
    gc.freeze()  # the backends' millions of objects would slow every collection


def seed():
    keras.utils.set_random_seed(int(os.environ["MONOKAN_SEED"]))


@pytest.hookimpl(tryfirst=True)
def pytest_fixture_setup():
    """A shared fixture gets the same numbers, whichever test asks for it first."""
    seed()


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_call():
    seed()
