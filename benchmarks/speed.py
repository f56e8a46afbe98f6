"""Times MonoKANDense beside Dense and other KAN layers: `python -m benchmarks.speed`.

It prints Markdown tables, and keeps the raw figures and the plot in `--out`.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

SHAPES = [
    ((13, 5, 5, 1), 256),
    ((13, 5, 5, 1), 4937),
    ((28, 16, 1), 4096),
    ((276, 10, 1), 1024),
    ((64, 64, 64, 1), 1024),
]
WIDE = ((256, 256, 256, 1), 1024, 8)
SCALED = {
    "base": ((32, 32, 1), 4096, 8),
    "rows": ((32, 32, 1), 40960, 8),
    "inputs": ((320, 32, 1), 4096, 8),
    "units": ((32, 320, 1), 4096, 8),
    "knots": ((32, 32, 1), 4096, 80),
}
BACKENDS = ["jax", "tensorflow", "torch"]
PARTS = ["layers", "wide", "memory", "sizes", "waits", "serving"]


def run(backend, job, *arguments, module="benchmarks.speed_jobs"):
    print(f"{backend}: {job} {arguments}", file=sys.stderr, flush=True)
    done = subprocess.run(
        [sys.executable, "-m", module, job, json.dumps(arguments)],
        env={**os.environ, "KERAS_BACKEND": backend, "TF_CPP_MIN_LOG_LEVEL": "3"},
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise RuntimeError(f"{job} failed on {backend}:\n{done.stderr[-3000:]}")
    return json.loads(done.stdout.splitlines()[-1])


def measure(part, backend):
    if part == "layers":
        shapes = {
            f"{'-'.join(map(str, widths))}, {rows}, {knots}": run(
                backend, "compare", widths, rows, knots
            )
            for knots in (8, 32)
            for widths, rows in SHAPES
        }
        return {"device": run(backend, "device"), "shapes": shapes}
    if part == "wide":
        times = run(backend, "wide", *WIDE)
        kinds = dict.fromkeys(name.split("/")[0] for name in times)
        return {"times": times, "memory": {k: run(backend, "alone", k, *WIDE) for k in kinds}}
    if part == "memory":
        peers = ("mono", "dense", "efficient-kan")
        return {
            "scaled": {k: run(backend, "alone", "mono", *size) for k, size in SCALED.items()},
            "peers": {kind: run(backend, "alone", kind, *SHAPES[-1], 8) for kind in peers},
            "large": run(backend, "alone", "mono", (1000, 256, 1), 1024, 8),
        }
    if part == "sizes":
        return {depth: run(backend, "by_size", depth, [4, 16, 32, 64]) for depth in (2, 3, 4)}
    if part == "waits":
        return run(backend, "waits", module="benchmarks.waits")
    return run(backend, "serving", module="benchmarks.serving")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backends", nargs="+", choices=BACKENDS, default=BACKENDS)
    parser.add_argument("--parts", nargs="*", choices=PARTS, default=PARTS)
    parser.add_argument("--out", type=Path, default=Path("build/speed"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    for part in options.parts:
        for backend in options.backends[: 1 if part in ("sizes", "serving") else None]:
            result = json.dumps(measure(part, backend))
            (options.out / f"{part}-{backend}.json").write_text(result)

    from benchmarks.speed_report import report

    print(report(options.out))


if __name__ == "__main__":
    main()
