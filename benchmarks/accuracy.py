"""Fits ours and the baselines on public tables: `python -m benchmarks.accuracy`.

It prints Markdown tables. Each fit's scores are kept in `--out`, so a stopped run goes on where
it was: delete that folder to start afresh. Test rows choose nothing.
"""

import argparse
import json
import sys
import time
from functools import partial
from pathlib import Path

import keras
import numpy as np
import pandas as pd
from sklearn import metrics
from sklearn.model_selection import RepeatedKFold

from benchmarks import baselines
from benchmarks.speed_report import table
from benchmarks.tables import TABLES

# Table: the measure, and the figure that the MonoKAN paper gives for it.
HEADLINES = {
    "compas": ("accuracy", 0.690),
    "blog": ("RMSE", 0.155),
    "loan": ("accuracy", 0.653),
    "auto_mpg": ("MSE", 6.18),
    "heart": ("accuracy", 0.89),
    "credit_default": ("AUC", None),
}
CROSS_VALIDATED = ["auto_mpg", "heart", "compas"]
MODELS = {
    "ours, defaults": baselines.monokan,
    "paper's recipe": baselines.paper,
    "monotone LightGBM": baselines.lightgbm,
    "monotone MLP": baselines.monotone_mlp,
    "linear": baselines.linear,
}


def score(y, predicted, binary):
    if not binary:
        error = metrics.mean_squared_error(y, predicted)
        return {"MSE": error, "RMSE": error**0.5, "loss": error**0.5}
    return {
        "accuracy": metrics.accuracy_score(y, predicted > 0.5),
        "AUC": metrics.roc_auc_score(y, predicted),
        "loss": metrics.log_loss(y, predicted),
    }


def fits(name, data, seeds):
    """Yields (protocol, model, seed, training rows, test rows)."""
    models = ["ours, defaults", "monotone LightGBM", "linear"]
    more = ["monotone MLP"] * (name in HEADLINES) + ["paper's recipe"] * (
        name in baselines.PAPER_RECIPES
    )
    for model in models + more:
        for seed in range(seeds):
            yield "split", model, seed, data.train, data.test
    if name in CROSS_VALIDATED:
        folds = RepeatedKFold(n_splits=5, n_repeats=2, random_state=0).split(data.x)
        for seed, rows in enumerate(folds):
            for model in models:
                yield "cross-validation", model, seed, *rows


def run(name, seeds, folder):
    try:
        data = TABLES[name]()
    except Exception as error:  # `get_file` raises a bare Exception when a download fails
        print(f"Skipped {name}: {error}", file=sys.stderr)
        return
    path = folder / f"{name}.json"
    done = json.loads(path.read_text()) if path.exists() else []
    for protocol, model, seed, train, test in fits(name, data, seeds):
        record = {"table": name, "protocol": protocol, "model": model, "seed": seed}
        if any(record.items() <= old.items() for old in done):
            continue
        fit = partial(MODELS[model], table=name) if model == "paper's recipe" else MODELS[model]
        start = time.perf_counter()
        predict, parameters = fit(data.x.iloc[train], data.y.iloc[train], data.directions, seed)
        record |= {"seconds": time.perf_counter() - start, "parameters": parameters}
        record |= score(data.y.iloc[test], predict(data.x.iloc[test]), data.is_binary)
        done.append(record | {"rows": len(data.x), "columns": data.x.shape[1]})
        path.write_text(json.dumps(done))
        print(record, file=sys.stderr, flush=True)
        keras.backend.clear_session()


def _spread(values):
    return f"{values.mean():.4g} ± {values.std(ddof=0):.2g}" if len(values) else ""


def report(folder):
    results = pd.DataFrame(
        [r for path in folder.glob("*.json") for r in json.loads(path.read_text())]
    )

    def of(name, model, protocol="split"):
        return results[
            (results.table == name) & (results.model == model) & (results.protocol == protocol)
        ]

    names = [name for name in HEADLINES if name in set(results.table)]
    rows = [
        [
            f"{n}, {HEADLINES[n][0]}",
            *(_spread(of(n, m)[HEADLINES[n][0]]) for m in MODELS),
            HEADLINES[n][1] or "",
        ]
        for n in names
    ]
    yield table(["table", *MODELS, "published"], rows)
    costs = [
        [
            n,
            *(
                f"{of(n, m).parameters.mean():,.0f}; {of(n, m).seconds.mean():.1f} s"
                if len(of(n, m))
                else ""
                for m in MODELS
            ),
        ]
        for n in names
    ]
    yield table(["parameters; fit time", *MODELS], costs)
    three = ["ours, defaults", "monotone LightGBM", "linear"]
    rows = [
        [
            f"{n}, {HEADLINES[n][0]}",
            *(_spread(of(n, m, "cross-validation")[HEADLINES[n][0]]) for m in three),
        ]
        for n in CROSS_VALIDATED
        if n in names
    ]
    yield table(["2 × 5-fold cross-validation", *three], rows)
    rows, ratios = [], []
    for name in (name for name in TABLES if name in set(results.table)):
        ours, trees, line = (of(name, model) for model in three)
        ratios.append(ours.loss.mean() / trees.loss.mean())
        measure = "log loss" if "AUC" in ours and ours.AUC.notna().all() else "RMSE"
        size = f"{ours.rows.iloc[0]:,} × {ours['columns'].iloc[0]}"
        rows.append(
            [
                name,
                size,
                measure,
                _spread(ours.loss),
                _spread(trees.loss),
                f"{line.loss.mean():.4g}",
                f"{ratios[-1]:.3f}",
                f"{ours.seconds.mean():.0f} s",
            ]
        )
    yield table(["table", "size", "loss", *three, "ours / LightGBM", "our fit"], rows)
    yield f"Geometric mean {np.exp(np.mean(np.log(ratios))):.3f}, worst {max(ratios):.3f}."


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="*", choices=TABLES, default=list(TABLES))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("build/accuracy"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    for name in options.tables:
        run(name, options.seeds, options.out)
    print("\n".join(report(options.out)))


if __name__ == "__main__":
    main()
