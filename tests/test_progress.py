"""Progress bars: when they are shown, and what they import."""

import io
import re
import sys
import time

import pytest
from sklearn.model_selection import cross_val_score

from keras_monokan import MonoKANRegressor
from keras_monokan._utils import progress
from tests.helpers import normal, run_python

QUICK = {"hidden_units": (), "n_members": 2, "max_epochs": 100, "random_state": 0}


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.only_on("jax")
def test_a_fit_shows_in_a_terminal_but_not_in_a_log_or_a_search(monkeypatch):
    monkeypatch.setattr(progress, "DELAY", 0)
    x, model = normal(100, 1), MonoKANRegressor(**QUICK)

    def shown(stream, work):
        monkeypatch.setattr(sys, "stderr", stream)
        work(x, x[:, 0])
        return stream.getvalue()

    assert "Fitting" in shown(Terminal(), model.fit)
    assert not shown(io.StringIO(), model.fit)
    assert not shown(Terminal(), lambda *data: cross_val_score(model, *data, cv=2))
    assert not shown(Terminal(), model.set_params(verbose=False).fit)


@pytest.mark.only_on("jax")
def test_the_clock_runs_while_the_work_says_nothing_and_hides_inner_bars(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(progress, "DELAY", 0.05)
    with progress.progress("Outer"), progress.progress("Inner", 3):
        for _ in range(600):
            if not sys.stderr.getvalue():
                time.sleep(0.1)
    assert set(re.findall("[A-Z][a-z]+", sys.stderr.getvalue())) == {"Outer"}


@pytest.mark.only_on("jax", "torch")
def test_our_own_code_never_imports_tensorflow():
    """Keras may load it, where it is installed. The script says who was first to."""
    script = """
import sys, traceback

def watch(event, arguments):
    if event == "import" and arguments[0] == "tensorflow":
        files = [frame.filename for frame in traceback.extract_stack()[:-1]]
        print("asked by", [file for file in files if "importlib" not in file][-1])

sys.addaudithook(watch)
import numpy as np
from keras_monokan import MonoKANRegressor, explain
x = np.arange(60.0).reshape(30, 2) % 7
model = MonoKANRegressor({0: 1}, hidden_units=(), n_members=1, max_epochs=1).fit(x, x[:, 0])
print(model.certify().holds, len(explain.attribute(model, x)))
"""
    printed = run_python("-c", script)
    assert printed.endswith("True 30\n")
    assert "keras_monokan" not in printed
