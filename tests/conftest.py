import pytest

from keras_monokan import MonoKANRegressor
from keras_monokan.proof import runtime_probe
from tests.helpers import LOAN_DIRECTIONS, coded_loans, loans, policies, widening


@pytest.fixture(scope="session")
def regressor():
    """Fitted once on `loans()`. Tests must not change it."""
    small = {"hidden_units": 3, "num_knots": 5, "n_members": 2, "max_epochs": 40}
    return MonoKANRegressor(LOAN_DIRECTIONS, learning_rate=0.03, random_state=0, **small).fit(
        *loans()
    )


@pytest.fixture(scope="session")
def coded():
    """Fitted once on `coded_loans()`, with special values, limits and a lookup."""
    small = {"hidden_units": (), "num_knots": 3, "n_members": 2, "max_epochs": 30}
    options = {"special_values": {"months": [-9, 999]}, "extrapolation": "flat"}
    model = MonoKANRegressor({"months": 1, "km": 1}, random_state=0, **small, **options)
    return model.fit(*coded_loans())


@pytest.fixture(scope="session")
def priced():
    """Fitted once on `policies()`, with an exposure."""
    small = {"hidden_units": 2, "num_knots": 4, "n_members": 2, "smoothness": 0.003}
    options = {"loss": "tweedie", "exposure": "years", "max_epochs": 15, "random_state": 0}
    return MonoKANRegressor({"age": -1}, **small, **options).fit(*policies())


@pytest.fixture(scope="session")
def banded():
    """Fitted once on `widening()`, with three quantiles."""
    small = {"hidden_units": 2, "num_knots": 6, "n_members": 2, "smoothness": 0.003}
    options = {"loss": "quantile", "quantile": [0.1, 0.5, 0.9], "max_epochs": 32, "random_state": 0}
    return MonoKANRegressor({"size": 1}, **small, **options).fit(*widening())


@pytest.fixture
def no_probe(monkeypatch):
    """Leaves the proof on its own."""
    monkeypatch.setattr(runtime_probe, "find_contradiction", lambda *_: None)
