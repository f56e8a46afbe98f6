"""Fits the estimators and their peers on public tables: `python -m benchmarks.accuracy`.

It prints Markdown tables. Our scores are kept in `--out`, so a stopped run goes on where it was:
delete that folder to start afresh. Other libraries' scores are kept in `--peers`, which is
committed, as they take far longer and no change of ours moves them. Test rows choose nothing.
"""

import argparse
import json
import sys
import time
from functools import partial
from pathlib import Path

import keras
from sklearn import metrics
from sklearn.model_selection import RepeatedKFold

from benchmarks import baselines, peers
from benchmarks.accuracy_report import CROSS_VALIDATED, HEADLINES, read_records, report
from benchmarks.separate_tables import SEPARATE
from benchmarks.tables import TABLES

OURS = {"ours": baselines.monokan, "paper's recipe": baselines.paper}
MODELS = {
    **OURS,
    "LightGBM": peers.lightgbm,
    "CatBoost": peers.catboost,
    "EBM": peers.ebm,
    "monotone MLP": baselines.monotone_mlp,
    "linear": baselines.linear,
}
MAX_EBM_CELLS = 1_000_000  # beyond this it takes far more than minutes
SLOW_FOR_EBM = ["chemistry"]  # unfinished after a quarter of an hour


def score(y, predicted, loss):
    if loss == "poisson":
        return {"measure": "deviance", "loss": metrics.mean_poisson_deviance(y, predicted)}
    if loss == "squared_error":
        error = metrics.mean_squared_error(y, predicted)
        return {"measure": "RMSE", "loss": error**0.5, "RMSE": error**0.5, "MSE": error}
    return {
        "measure": "log loss",
        "loss": metrics.log_loss(y, predicted),
        "accuracy": metrics.accuracy_score(y, predicted > 0.5),
        "AUC": metrics.roc_auc_score(y, predicted),
    }


def fits(name, data, seeds):
    """Yields (protocol, model, seed, training rows, test rows)."""
    models = ["ours", "LightGBM", "CatBoost"]
    if data.x.size <= MAX_EBM_CELLS and name not in SLOW_FOR_EBM:
        models.append("EBM")
    if name in HEADLINES:
        models += ["monotone MLP", "linear"]
    if name in baselines.PAPER_RECIPES:
        models.append("paper's recipe")
    for model in models:
        for seed in range(seeds):
            yield "split", model, seed, data.train, data.test
    if name in CROSS_VALIDATED:
        folds = RepeatedKFold(n_splits=5, n_repeats=2, random_state=0).split(data.x)
        for seed, rows in enumerate(folds):
            for model in ("ours", "LightGBM", "linear"):
                yield "cross-validation", model, seed, *rows


def run(name, models, seeds, our_path, peers_path):
    try:
        data = {**TABLES, **SEPARATE}[name]()
    except Exception as error:  # `get_file` raises a bare Exception when a download fails
        print(f"Skipped {name}: {error}", file=sys.stderr)
        return
    for protocol, model, seed, train, test in fits(name, data, seeds):
        path = our_path if model in OURS else peers_path
        record = {"table": name, "protocol": protocol, "model": model, "seed": seed}
        if model not in models or any(record.items() <= old.items() for old in read_records(path)):
            continue
        fit = partial(MODELS[model], table=name) if model == "paper's recipe" else MODELS[model]
        start = time.perf_counter()
        predict = fit(data.x.iloc[train], data.y.iloc[train], data.directions, seed, data.loss)
        record["seconds"] = round(time.perf_counter() - start, 2)
        record["size"] = f"{len(data.x):,} × {data.x.shape[1]}"
        record |= score(data.y.iloc[test], predict(data.x.iloc[test]), data.loss)
        with path.open("a") as file:
            print(json.dumps(record), file=file)
        print(record, file=sys.stderr, flush=True)
        keras.backend.clear_session()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="*", choices=[*TABLES, *SEPARATE], default=list(TABLES))
    parser.add_argument("--separate", action="store_true", help="add the tables for publishing")
    parser.add_argument("--models", nargs="*", choices=MODELS, default=list(MODELS))
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--out", type=Path, default=Path("build/accuracy"))
    parser.add_argument("--peers", type=Path, default=Path(__file__).with_name("peer_scores.jsonl"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    paths = options.out / "scores.jsonl", options.peers
    for name in [*options.tables, *(SEPARATE if options.separate else [])]:
        run(name, options.models, options.seeds, *paths)
    print("\n".join(report(paths)))


if __name__ == "__main__":
    main()
