"""A server that polls the folder must never see half a model."""

import errno
import os
import resource
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import keras
import numpy as np
import pytest

from keras_monokan import MonoKANDense
from keras_monokan.export import plan, publish, to_onnx, to_saved_model
from tests.export.serving import meta_graph, serve
from tests.helpers import ROOT, normal, run_python, scramble, stack

pytestmark = pytest.mark.only_on("tensorflow")


def visible(base):
    """Each numbered version's files."""
    return {
        path.relative_to(base): path.read_bytes()
        for version in base.glob("[0-9]*")
        for path in version.rglob("*")
        if path.is_file()
    }


def predict_with(predict, monkeypatch):
    """Stand in for the original's predictions on its own device."""

    class Other(plan.ModelRunner):
        def __call__(self, inputs):
            return [predict(inputs)]

    monkeypatch.setattr(plan, "ModelRunner", Other)


@pytest.fixture
def model():
    return stack(2, MonoKANDense(1))


def test_an_export_killed_midway_leaves_no_new_version(model, tmp_path):
    (tmp_path / "0009").mkdir()
    assert to_saved_model(model, tmp_path).name == "10"
    before = visible(tmp_path)
    script = """
import os, signal, sys, keras, keras_monokan as km
from keras_monokan.export.plan import ExportPlan
ExportPlan.check = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
km.export.to_saved_model(keras.Sequential([keras.Input((2,)), km.MonoKANDense(1)]), sys.argv[1])
"""
    killed = subprocess.run([sys.executable, "-c", script, tmp_path], cwd=ROOT, capture_output=True)
    assert killed.returncode == -signal.SIGKILL
    assert list(tmp_path.glob(".draft-*/saved_model.pb"))
    assert visible(tmp_path) == before
    assert to_saved_model(model, tmp_path).name == "11"


def test_an_unwritable_folder_is_an_error_and_changes_nothing(model, tmp_path, monkeypatch):
    version = to_saved_model(model, tmp_path)
    before = visible(tmp_path)
    with pytest.raises(NotADirectoryError, match="`base_path`"):
        to_saved_model(model, version / "saved_model.pb" / "inside")

    def denied(*_, **__):  # root may write anywhere, so a folder's mode proves nothing
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(Path, "mkdir", denied)
    with pytest.raises(PermissionError, match="`base_path`"):
        to_saved_model(model, tmp_path)
    assert visible(tmp_path) == before


def test_a_write_that_fails_inside_tensorflow_names_the_users_folder(tmp_path):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    inputs = keras.Input((), dtype="int32")
    model = keras.Model(inputs, keras.layers.Embedding(1_000_000, 1)(inputs))
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**21, limits[1]))
    try:
        with pytest.raises(OSError, match=r"`base_path`\. File too large") as caught:
            to_saved_model(model, tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.filename == str(tmp_path)
    assert not list(tmp_path.iterdir())


def test_two_exports_that_pick_one_number_both_land(model, tmp_path, monkeypatch):
    together, listdir, waited = threading.Barrier(2, timeout=120), os.listdir, set()

    def racing(folder):
        names = listdir(folder)
        if folder == tmp_path and threading.get_ident() not in waited:
            waited.add(threading.get_ident())
            together.wait()
        return names

    monkeypatch.setattr(publish.os, "listdir", racing)
    with ThreadPoolExecutor(2) as pool:
        versions = list(pool.map(lambda _: to_saved_model(model, tmp_path), range(2)))
    assert sorted(listdir(tmp_path)) == sorted(version.name for version in versions) == ["1", "2"]
    first, second = (
        serve(version, [{"inputs": normal(3, 2)}])[0]["outputs"] for version in versions
    )
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize("export", [to_saved_model, to_onnx])
def test_an_export_that_differs_from_the_model_is_not_published(
    export, model, tmp_path, monkeypatch
):
    path = export(model, tmp_path / "1")
    before = visible(tmp_path), sorted(tmp_path.rglob("*")), path.stat().st_mtime_ns
    predict_with(lambda x: np.ones((len(x), 1)), monkeypatch)
    with pytest.raises(RuntimeError, match="differs from the original"):
        export(model, tmp_path / "1")
    assert before == (visible(tmp_path), sorted(tmp_path.rglob("*")), path.stat().st_mtime_ns)


def in_tf32(model):
    """`predict_on_batch` for a stack of `Dense`, with each factor cut to TF32's 10 bits."""

    def rounded(values):
        bits = np.asarray(values, "float32").view("uint32")
        return ((bits + 0x1000) & 0xFFFFE000).view("float32")

    def predict(x):
        for layer in model.layers:
            x = layer.activation(rounded(x) @ rounded(layer.kernel) + np.asarray(layer.bias))
        return np.asarray(x)

    return predict


@pytest.mark.parametrize("export", [to_saved_model, to_onnx])
def test_a_model_on_a_gpu_with_tf32_is_published(export, tmp_path, monkeypatch):
    model = scramble(stack(8, keras.layers.Dense(16, "tanh"), keras.layers.Dense(1, "sigmoid")))
    x = normal(256, 8)
    assert abs(in_tf32(model)(x) - model.predict_on_batch(x)).max() > 5e-4
    predict_with(in_tf32(model), monkeypatch)
    assert export(model, tmp_path / "model", sample=x).exists()


@pytest.mark.parametrize("export", [to_saved_model, to_onnx])
def test_an_export_that_is_off_by_no_more_than_tf32_is_not_published(
    export, model, tmp_path, monkeypatch
):
    from keras_monokan.spline.frozen import FrozenSplines

    right = FrozenSplines.__call__
    monkeypatch.setattr(FrozenSplines, "__call__", lambda *parts: 1.001 * right(*parts))
    with pytest.raises(RuntimeError, match="differs from the original"):
        export(model, tmp_path / "model")


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    folder = tmp_path_factory.mktemp("serving")
    assert "docker run" in run_python(ROOT / "examples/serving/train_and_export.py", cwd=folder)
    return folder / "models/mpg"


def test_the_examples_requests_agree_with_the_signature(example):
    import tensorflow as tf

    from examples.serving import client

    signature = meta_graph(example / "1").signature_def["serving_default"]
    request = client.grpc_request()
    assert {k: v.dtype for k, v in request.inputs.items()} == {
        k: v.dtype for k, v in signature.inputs.items()
    }
    columns = client.rest_body()["inputs"]
    feeds = {
        k: np.array(columns[k], tf.as_dtype(v.dtype).as_numpy_dtype)
        for k, v in signature.inputs.items()
    }
    assert set(columns) == set(feeds)
    light, heavy = serve(example / "1", [feeds])[0]["prediction"]
    assert 45 > light > heavy > 10


@pytest.mark.skipif(
    not shutil.which("tensorflow_model_server"), reason="no tensorflow_model_server on the PATH"
)
def test_a_real_server_answers_rest_and_grpc_alike(example):
    from examples.serving import client

    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        rest, grpc = a.getsockname()[1], b.getsockname()[1]
    flags = [
        f"--port={grpc}",
        f"--rest_api_port={rest}",
        "--model_name=mpg",
        f"--model_base_path={example}",
    ]
    with subprocess.Popen(["tensorflow_model_server", *flags]) as server:
        try:
            for _ in range(60):
                try:
                    answer = client.ask_rest(rest)
                    break
                except OSError:
                    time.sleep(1)
            else:
                pytest.fail("The server did not start.")
            np.testing.assert_allclose(client.ask_grpc(grpc), answer, rtol=1e-5)
            assert answer[0] > answer[1]
        finally:
            server.terminate()


@pytest.mark.parametrize("export", [to_saved_model, to_onnx])
def test_a_file_that_breaks_the_claim_away_from_the_sample_is_not_published(
    export, model, tmp_path, monkeypatch
):
    import tensorflow as tf

    from keras_monokan.spline.frozen import FrozenSplines

    def bent(splines, x, evaluate=FrozenSplines.__call__):
        return evaluate(splines, x) - 9 * tf.nn.relu(x[:, :1] - 1)

    monkeypatch.setattr(FrozenSplines, "__call__", bent)
    with pytest.raises(RuntimeError, match="contradicts its certificate"):
        export(model, tmp_path / "1", "increasing", sample=np.zeros((3, 2)))
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]
