import contextlib
import functools
import http.server
import threading
from unittest import mock

import keras
import numpy as np
import pandas as pd
import pytest

from benchmarks import accuracy, fast_paths, peers, speed_jobs, tables
from benchmarks.contenders import InFit
from keras_monokan.spline import torch_paths, torch_pointwise
from tests.helpers import needs_data

pytestmark = pytest.mark.only_on("torch")


def test_a_table_is_downloaded_once_where_no_folder_is_given(tmp_path, monkeypatch):
    (tmp_path / "remote.csv").write_text("a,b\n1,2\n")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    monkeypatch.delenv("MONOKAN_DATA", raising=False)
    monkeypatch.setenv("KERAS_HOME", str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        url = f"http://127.0.0.1:{server.server_port}/remote.csv"
        monkeypatch.setattr(tables, "SOURCES", {"table.csv": url})
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            path = tables.fetch("table.csv")
        finally:
            server.shutdown()
    assert path.is_relative_to(tmp_path)
    assert tables.fetch("table.csv").read_text() == "a,b\n1,2\n"


@needs_data
@pytest.mark.parametrize(
    ("name", "sizes"),
    [
        ("auto_mpg", (313, 79, 7)),
        ("heart", (242, 61, 13)),
        ("compas", (4937, 1235, 13)),
        ("blog", (47_302, 6968, 276)),
    ],
)
def test_the_papers_splits_have_their_published_sizes(name, sizes):
    data = tables.TABLES[name]()
    assert (len(data.train), len(data.test), data.x.shape[1]) == sizes
    assert not set(data.train) & set(data.test)


def test_the_accuracy_benchmark_keeps_its_scores_and_reports_them(tmp_path):
    paths = tmp_path / "ours.jsonl", tmp_path / "peers.jsonl"
    for _ in range(2):
        accuracy.run("esl", ["ours", "LightGBM"], 1, *paths)
    (ours,), (peer,) = map(accuracy.read_records, paths)
    rows, summary = accuracy.report(paths)
    assert "| esl | 488 × 4 | RMSE | 0." in rows
    assert f"geometric mean {ours['loss'] / peer['loss']:.3f}" in summary


@pytest.mark.filterwarnings("ignore::UserWarning:interpret")  # of what its own plots cannot show
@pytest.mark.parametrize("peer", [peers.lightgbm, peers.catboost, peers.ebm])
def test_a_peer_learns_counts_and_keeps_its_direction(peer):
    generator = np.random.default_rng(0)
    x = pd.DataFrame({"a": generator.uniform(0, 2, 400), "b": generator.choice(["u", "v"], 400)})
    mean = np.exp(x.a + (x.b == "u"))
    predict = peer(x, pd.Series(generator.poisson(mean)), {"a": 1}, 0, "poisson")
    assert np.mean(abs(predict(x) / mean - 1)) < 0.2
    assert (np.diff(predict(x.sort_values("a").assign(b="u"))) >= -1e-9).all()


def test_the_speed_benchmark_times_real_training():
    model = InFit("clamp", (3, 2, 1), 16, 4, False)
    x, y = model.batch
    before = np.mean((model.predict(x) - y) ** 2)
    assert len(speed_jobs._interleaved({"ours": model}, rounds=2)["ours"]) == 2
    assert np.mean((model.predict(x) - y) ** 2) < before


@pytest.mark.parametrize(
    ("name", "kind", "module", "function"),
    [
        ("lookup", "mono", torch_paths, "look_up"),
        ("shared-lookup", "shared", torch_pointwise, "look_up"),
        ("memo", "mono", torch_paths, "make_lookup"),
        ("direct-ops", "mono", keras.ops, "transpose"),
    ],
)
def test_a_fast_path_that_is_switched_off_runs_other_code_for_the_same_result(
    name, kind, module, function
):
    outputs, calls = [], []
    for setting in (contextlib.nullcontext, fast_paths.FAST_PATHS[name].switched_off):
        keras.utils.set_random_seed(0)
        with mock.patch.object(module, function, wraps=getattr(module, function)) as spy, setting():
            predict = fast_paths.prediction(kind, (3, 2, 1), 16)
            outputs.append([predict(), predict()])
        calls.append(spy.call_count)
    assert calls[0] != calls[1]
    np.testing.assert_allclose(*outputs, atol=1e-5)
