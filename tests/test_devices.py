"""What a GPU, or several devices, need. All of it runs on CPUs."""

import json
import runpy
import socket
import subprocess
import sys
import threading
from contextlib import ExitStack

import keras
import numpy as np
import pytest

from keras_monokan import MonoKANDense, MonotonicClamp, certify, constrain
from tests.helpers import ROOT, array, assert_close, normal, run_python, scramble, stack

X = normal(64, 3)


@pytest.mark.only_on("jax", "tensorflow")  # test_saving.py trains under `torch.compile`
def test_the_whole_step_compiles_once_and_matches_the_uncompiled_one():
    traces = []

    def loss(y, predicted):
        traces.append(1)
        return keras.ops.square(y - predicted)

    results = []
    for compiled in (False, True):
        keras.utils.set_random_seed(0)
        model = stack(3, MonoKANDense(2, num_knots=3), keras.layers.Dense(1))
        model.compile(keras.optimizers.SGD(0.05), loss, jit_compile=compiled)
        assert model.jit_compile == compiled
        options = {"batch_size": 32, "shuffle": False, "verbose": 0}
        model.fit(X, X[:, :1], callbacks=[MonotonicClamp({0: -1})], **options)
        traces.clear()
        model.fit(X, X[:, :1], epochs=2, callbacks=[MonotonicClamp({0: -1})], **options)
        assert not (compiled and traces)
        results.append(array(model.layers[0].kernel))
    assert certify(model, {0: -1})
    assert_close(*results, 1e-3)


@pytest.mark.only_on("torch")
def test_torch_compile_takes_a_clamped_model_as_one_graph_for_all_batch_sizes():
    import torch

    graphs = []
    first = MonoKANDense(2, [1, -1, 0], slope_range={0: (0, 1)}, convexity={1: 1})
    others = [keras.layers.BatchNormalization(), keras.layers.PReLU(), keras.layers.Dense(1)]
    model = scramble(constrain(stack(3, first, *others), {0: 1}))
    compiled = torch.compile(
        model.call, fullgraph=True, backend=lambda graph, _: graphs.append(graph) or graph
    )
    for rows in (X[:32], X[32:50], X[50:]):
        rows = torch.tensor(rows)
        torch._dynamo.mark_dynamic(rows, 0)
        assert_close(array(compiled(rows)), array(model(rows)), 1e-4)
    assert len(graphs) == 1


@pytest.mark.only_on("torch")
def test_inductor_gives_eager_gradients_for_batches_of_several_sizes():
    """Inductor failed on this model when the gradient of a layer's input wrote in place."""
    import torch

    model = stack(3, MonoKANDense(3, num_knots=2, degree=2), MonoKANDense(2, num_knots=5))
    weights = [weight.value for weight in model.trainable_weights]

    def loss(rows):
        return model(rows, training=True).sum()

    compiled = torch.compile(loss)
    for rows in (X[:18], X[18:]):
        rows = torch.tensor(rows)
        torch._dynamo.mark_dynamic(rows, 0)
        actual, expected = (torch.autograd.grad(run(rows), weights) for run in (compiled, loss))
        torch.testing.assert_close(actual, expected, rtol=1e-3, atol=1e-3)


@pytest.mark.only_on("torch")
@pytest.mark.parametrize(
    "options", [{}, {"projection": "paper"}, {"slope_range": (0, 1), "convexity": 1}]
)
def test_the_forward_pass_and_the_projection_run_on_the_meta_device(options):
    import torch

    with keras.device("meta"):
        layer = MonoKANDense(2, **options)
        outputs = layer(torch.empty((5, 3), device="meta"), training=True)
        projected = layer.kernel.constraint(layer.kernel)
    assert outputs.is_meta
    assert outputs.shape == (5, 2)
    assert projected.is_meta


@pytest.mark.only_on("torch")
def test_constants_follow_a_model_that_moves_to_another_device():
    import torch

    model = constrain(stack(3, MonoKANDense(2), keras.layers.Dense(1)), 1, slope_range=(0, 1))
    with keras.device("meta"):
        assert model(torch.empty((5, 3), device="meta")).is_meta
        assert all(w.constraint(w).is_meta for w in model.trainable_weights if w.constraint)


def test_two_devices_agree_with_each_other_and_with_one():
    """The example streams its rows, and prints each replica's weights."""
    path = ROOT / "examples/many_devices.py"
    two = json.loads(run_python(path, "--json").splitlines()[-1])
    example = runpy.run_path(str(path))
    one, _ = example["train"](example["stream"]())
    np.testing.assert_array_equal(*two["replicas"])
    np.testing.assert_allclose(two["replicas"][0], array(one.layers[0].kernel).ravel(), atol=1e-4)
    assert two["certified"]
    assert two["losses"][-1] < two["losses"][0]


def run_two_processes(folder):
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        ports = [str(server.getsockname()[1]) for server in (a, b)]
    with ExitStack() as cleanup:
        log = cleanup.enter_context(open(folder / "log", "w"))
        children = []
        for rank in "01":
            command = [sys.executable, ROOT / "tests/one_of_two_processes.py", rank, *ports]
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": log}
            children.append(cleanup.enter_context(subprocess.Popen(command, text=True, **pipes)))
            cleanup.callback(children[-1].kill)
        watchdog = threading.Timer(300, lambda: [child.kill() for child in children])
        watchdog.start()
        cleanup.callback(watchdog.cancel)
        lines = [next((n for n in child.stdout if n.startswith("{")), "") for child in children]
    assert all(lines), (folder / "log").read_text()[-6000:]
    return map(json.loads, lines)


def test_two_processes_that_adapt_to_their_own_rows_end_with_one_certified_model(tmp_path):
    first, second = run_two_processes(tmp_path)
    assert first["rows"] != second["rows"]
    assert first["certified"]
    quantiles = np.quantile(first["rows"], [0, 0.5, 1], axis=0).T
    for stage, scale in (("trained", 1), ("adapted again", 2)):
        assert first[stage] == second[stage]
        assert_close(first[stage]["knots"], scale * quantiles)
    assert "failed in process 1" in first["bad rows"]
    assert "Column 2" in second["bad rows"]
    assert "not all of them called `adapt`" in first["alone"]


def test_the_constraint_follows_knots_that_something_else_has_written():
    model = stack(1, MonoKANDense(1, num_knots=3, slope_range=(0, 1)))
    model.compile(keras.optimizers.SGD(0.0), "mse")
    model.train_on_batch(X[:, :1], X[:, :1])
    kernel, bias, _, *rest = model.get_weights()
    model.set_weights([np.full_like(kernel, 500), bias, np.array([[0, 100, 200]]), *rest])
    model.train_on_batch(X[:, :1], X[:, :1])
    assert_close(model.get_weights()[0][:5], 100)  # a slope of 1, times the new width
