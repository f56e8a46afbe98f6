"""The measurements of the speed benchmark. Each runs in a fresh process and prints JSON."""

import json
import resource
import sys
import time

import keras
import numpy as np

from benchmarks.contenders import BACKEND, InFit, InTorchLoop, batch_for

ROUNDS, SECONDS_PER_ROUND = 7, 0.15


def contenders(knots):
    """Name: (class, kind, compiled, options). The report takes the best setting of each kind."""
    kinds = ["mono", "quadratic", "free", "clamp", "dense", "efficient-kan"]
    settings = {f"{kind}/default": (InFit, kind, BACKEND != "torch", {}) for kind in kinds}
    if BACKEND == "tensorflow":
        for kind in ("dense", "efficient-kan"):
            settings[f"{kind}/no XLA"] = (InFit, kind, False, {})
    if BACKEND == "torch":
        settings["mono-loop/eager"] = (InTorchLoop, "mono", False, {})
        settings["quadratic-loop/eager"] = (InTorchLoop, "quadratic", False, {})
        settings["inkan/eager"] = (InTorchLoop, "inkan", False, {"compile_basis": False})
    if BACKEND == "torch" and knots == 8:  # each of these takes half a minute to compile
        for kind in ("mono", "efficient-kan"):
            settings[f"{kind}/compiled"] = (InFit, kind, True, {})
        settings["mono-loop/compiled"] = (InTorchLoop, "mono", True, {})
        settings["quadratic-loop/compiled"] = (InTorchLoop, "quadratic", True, {})
        settings["inkan/compiled basis"] = (InTorchLoop, "inkan", False, {"compile_basis": True})
        settings["inkan/compiled"] = (InTorchLoop, "inkan", True, {"compile_basis": False})
    return settings


def _timed(function, *arguments):
    start = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - start


def _interleaved(models, rounds=ROUNDS):
    """Seconds per step in each round. Taking turns spreads a noisy machine over all models."""
    steps = {k: int(np.clip(SECONDS_PER_ROUND / m.train(3), 4, 150)) for k, m in models.items()}
    times = {name: [] for name in models}
    for _ in range(rounds):
        for name, model in models.items():
            times[name].append(model.train(steps[name]))
    return times


def compare(widths, rows, knots):
    models, results = {}, {}
    for name, (runner, kind, compiled, options) in contenders(knots).items():
        models[name] = runner(kind, widths, rows, knots, compiled, **options)
        results[name] = {"first step": _timed(models[name].train, 1)}
    for name, times in _interleaved(models).items():
        results[name]["train"] = times
    for count in (1, 4096):
        x = batch_for(widths, count)[0]
        timed = [name for name in models if name.endswith(("default", "eager"))]
        runs = [[_timed(models[name].predict, x) for name in timed] for _ in range(ROUNDS + 1)]
        for name, times in zip(timed, np.transpose(runs[1:]), strict=True):
            results[name][f"predict {count}"] = times.tolist()
    return results


def wide(widths, rows, knots):
    """Each kind of layer as `fit` runs it by default. On TensorFlow, `Dense` also without XLA."""
    kinds = ("dense", "shared", "shared-cubic", "quadratic", "mono")
    models = {f"{k}/default": InFit(k, widths, rows, knots, BACKEND != "torch") for k in kinds}
    if BACKEND == "tensorflow":
        models["dense/no XLA"] = InFit("dense", widths, rows, knots, False)
    for model in models.values():
        model.train(1)
    return {name: {"train": times} for name, times in _interleaved(models, 3 * ROUNDS).items()}


def alone(kind, widths, rows, knots):
    """Time and peak resident memory of one model, and that memory before it was built."""
    before = _peak_bytes()
    model = InFit(kind, widths, rows, knots, BACKEND != "torch")
    seconds = np.median(_interleaved({kind: model}, rounds=3)[kind])
    return {"train": seconds, "peak": _peak_bytes(), "before": before}


def _peak_bytes():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024)


def by_size(depth, sizes):
    """The paper's plot: time against width, for this many hidden layers."""
    results = {}
    for size in sizes:
        widths = (8, *[size] * depth, 1)
        kinds = ("mono", "free", "efficient-kan")
        models = {kind: InFit(kind, widths, 1024, 8, BACKEND != "torch") for kind in kinds}
        results[size] = {k: np.median(t) for k, t in _interleaved(models, rounds=3).items()}
    return results


def device():
    """Each backend takes a GPU by itself where it finds one. This says what it took."""
    tensor = keras.ops.ones(1)
    return str(tensor.device)


if __name__ == "__main__":
    job, arguments = sys.argv[1], json.loads(sys.argv[2])
    print(json.dumps(globals()[job](*arguments)))
