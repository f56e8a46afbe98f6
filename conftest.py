"""Set-up for the tests and for the examples in docstrings."""

import gc
import os

os.environ.setdefault("KERAS_BACKEND", "jax")
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ.setdefault("MPLBACKEND", "Agg")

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
gc.set_threshold(100_000)  # tracing makes many objects, and little garbage


def pytest_collection_modifyitems(config, items):
    def runs_here(item):
        marker = item.get_closest_marker("only_on")
        return marker is None or keras.backend.backend() in marker.args

    config.hook.pytest_deselected(items=[item for item in items if not runs_here(item)])
    items[:] = filter(runs_here, items)
    gc.freeze()  # the backends' millions of objects would slow every collection


@pytest.fixture(autouse=True)
def seeded():
    keras.utils.set_random_seed(0)
