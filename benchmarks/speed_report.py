"""Turns the speed benchmark's raw figures into Markdown tables and a plot."""

import json

import numpy as np

RATIOS = [
    ("efficient-kan", "mono", "keras-efficient-kan / ours"),
    ("mono", "dense", "ours / `Dense`"),
    ("quadratic", "dense", "`degree=2` / `Dense`"),
    ("mono/default", "free/default", "constrained / all free"),
    ("clamp/default", "mono/default", "with `MonotonicClamp` / without"),
    (
        "efficient-kan/default",
        "mono/default",
        "keras-efficient-kan / ours, both as `fit` runs them by default",
    ),
    ("inkan", "mono-loop", "inkan / ours, native loop"),
    ("inkan/eager", "mono-loop/eager", "inkan / ours, native loop, both eager"),
    ("inkan", "quadratic-loop", "inkan / `degree=2`, native loop"),
    ("inkan/eager", "quadratic-loop/eager", "inkan / `degree=2`, native loop, both eager"),
]
NAMES = {
    "mono": "ours",
    "free": "ours, all free",
    "dense": "`Dense`",
    "efficient-kan": "keras-efficient-kan",
    "mono-loop": "ours, native loop",
    "inkan": "inkan",
}


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) + "\n"


def best(shape, name, measure="train"):
    """The timings of the fastest setting whose name is, or starts with, `name`."""
    timings = [
        v[measure] for k, v in shape.items() if name in (k, k.split("/")[0]) and measure in v
    ]
    return min(timings, key=np.median, default=None)


def _cell(times):
    if times is None:
        return ""
    low, middle, high = 1e3 * np.quantile(times, [0.25, 0.5, 0.75])
    return f"{middle:.3g} ±{(high - low) / 2 / middle:.0%}"


def _geometric(values):
    return float(np.exp(np.mean(np.log(values))))


def _ratio(shapes, top, bottom):
    if best(shapes[0], top) is None:
        return ""
    each = [np.median(best(s, top)) / np.median(best(s, bottom)) for s in shapes]
    return f"{_geometric(each):.2f} ({min(each):.2f} to {max(each):.2f})"


def _layers(results):
    groups = {
        (backend, knots): [v for k, v in figures["shapes"].items() if k.endswith(f", {knots}")]
        for knots in (8, 32)
        for backend, figures in results.items()
    }
    yield (
        "Devices: "
        + ", ".join(f"{b}: {figures['device']}" for b, figures in results.items())
        + "\n"
    )
    yield table(
        ["time of a training step", *(f"{backend}, {knots} knots" for backend, knots in groups)],
        [
            [label, *(_ratio(g, top, bottom) for g in groups.values())]
            for top, bottom, label in RATIOS
        ],
    )
    if ("torch", 8) in groups:
        inkan = [np.median(best(shape, "inkan")) for shape in groups["torch", 8]]
        for backend in results:
            ours = [np.median(best(shape, "mono")) for shape in groups[backend, 8]]
            yield f"inkan / ours in `fit` on {backend}: {_geometric(np.divide(inkan, ours)):.2f}\n"
    yield table(
        ["backend", "widths, batch, knots", *NAMES.values()],
        [
            [backend, label, *(_cell(best(shape, name)) for name in NAMES)]
            for backend, figures in results.items()
            for label, shape in figures["shapes"].items()
        ],
    )
    rows = []
    for backend in results:
        shapes = groups[backend, 8]
        for name in shapes[0]:
            if name.split("/")[0] in ("mono", "dense", "efficient-kan", "inkan") and name.endswith(
                ("default", "eager", "/compiled")
            ):
                cells = [
                    f"{1e3 * _geometric([np.median(s[name][m]) for s in shapes]):.3g}"
                    if m in shapes[0][name]
                    else ""
                    for m in ("predict 1", "predict 4096")
                ]
                first = np.median([shape[name]["first step"] for shape in shapes])
                kind, setting = name.split("/")
                rows.append(
                    [
                        backend,
                        NAMES[kind] + (", compiled" if setting == "compiled" else ""),
                        *cells,
                        f"{first:.1f}",
                    ]
                )
    yield table(["backend", "layer", "1 row, ms", "4,096 rows, ms", "first step, s"], rows)


def _wide(results):
    labels = {
        "dense": "`Dense`",
        "shared": "shared, `degree=2`",
        "shared-cubic": "shared, cubic",
        "quadratic": "`degree=2`",
        "mono": "cubic",
    }

    def times(figures, kind):
        layer, dense = (1e3 * np.median(best(figures["times"], k)) for k in (kind, "dense"))
        return f"{layer:.3g} ms ({layer / dense:.1f})"

    def memory(figures, kind):
        layer, dense = (figures["memory"][k] for k in (kind, "dense"))
        added = (layer["peak"] - layer["before"]) / (dense["peak"] - dense["before"])
        return f"{layer['peak'] / 2**20:.0f} MiB ({layer['peak'] / dense['peak']:.2f}, {added:.2f})"

    for title, cell in (("time of a step", times), ("peak memory (whole, added)", memory)):
        rows = [[name, *(cell(r, kind) for r in results.values())] for kind, name in labels.items()]
        yield table([title, *results], rows)


def _memory(results):
    def added(run):
        return (run["peak"] - run["before"]) / 2**20

    rows = []
    for backend, figures in results.items():
        base = figures["scaled"]["base"]
        grown = [run for name, run in figures["scaled"].items() if name != "base"]
        rows.append(
            [
                backend,
                *(f"{r['train'] / base['train']:.1f}, {added(r) / added(base):.1f}" for r in grown),
            ]
        )
    yield table(
        ["ten times the ... costs (time, memory)", "rows", "inputs", "units", "knots"], rows
    )
    yield table(
        ["MiB", "ours", "`Dense`", "keras-efficient-kan", "whole process, 1000-256-1"],
        [
            [
                backend,
                *(f"{added(run):.0f}" for run in figures["peers"].values()),
                f"{figures['large']['peak'] / 2**20:.0f}",
            ]
            for backend, figures in results.items()
        ],
    )


def _sizes(results, folder):
    from matplotlib import pyplot

    backend, depths = next(iter(results.items()))
    figure, panels = pyplot.subplots(1, 3, figsize=(9, 3.2), sharey=True, layout="constrained")
    styles = {"efficient-kan": ("#D55E00", "s"), "free": ("#666666", "x"), "mono": ("#0072B2", "o")}
    for panel, (depth, sizes) in zip(panels, depths.items(), strict=True):
        widths = list(map(int, sizes))
        for kind, (colour, marker) in styles.items():
            times = [1e3 * by_kind[kind] for by_kind in sizes.values()]
            panel.loglog(widths, times, color=colour, marker=marker, label=NAMES[kind])
        panel.set(title=f"{depth} hidden layers", xlabel="units per hidden layer")
        panel.set_xticks(widths, widths)
        panel.minorticks_off()
    panels[0].set_ylabel(f"ms per step on {backend}")
    panels[0].legend(fontsize=9)
    figure.savefig(folder / "time_by_size.png", dpi=110)
    yield f"The plot is {folder / 'time_by_size.png'}\n"


def _waits(results):
    yield table(
        ["seconds", "first fit", "later fits", "`predict` on 300,000 rows"],
        [[backend, *(f"{wait:.2g}" for wait in figures)] for backend, figures in results.items()],
    )


def _serving(results):
    (figures,) = results.values()
    yield table(
        ["runtime", "1 row, µs", "4,096 rows, rows per second"],
        [
            [name, f"{1e6 * one:.{int(one < 1e-5)}f}", f"{round(4096 / many, -3):,.0f}"]
            for name, (one, many) in figures.items()
        ],
    )


def report(folder):
    writers = {
        "layers": _layers,
        "wide": _wide,
        "memory": _memory,
        "sizes": lambda r: _sizes(r, folder),
        "waits": _waits,
        "serving": _serving,
    }
    parts = []
    for part, write in writers.items():
        files = sorted(folder.glob(f"{part}-*.json"))
        if files:
            parts += write(
                {path.stem.split("-")[1]: json.loads(path.read_text()) for path in files}
            )
    return "\n".join(parts)
