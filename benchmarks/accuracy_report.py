"""Turns the accuracy benchmark's scores into Markdown tables."""

import json

import numpy as np
import pandas as pd

from benchmarks.separate_tables import SEPARATE
from benchmarks.speed_report import table
from benchmarks.tables import TABLES

# Table: the measure, and the figure that the MonoKAN paper gives for it.
HEADLINES = {
    "compas": ("accuracy", 0.690),
    "blog": ("RMSE", 0.155),
    "loan": ("accuracy", 0.653),
    "auto_mpg": ("MSE", 6.18),
    "heart": ("accuracy", 0.89),
    "credit_default": ("AUC", ""),
}
CROSS_VALIDATED = ["auto_mpg", "heart", "compas"]
PEERS = ["LightGBM", "CatBoost", "EBM"]


def read_records(path):
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def _summary(label, ratios):
    mean = np.exp(np.mean(np.log(ratios)))
    return (
        f"Over {label}: geometric mean {mean:.3f}, worst {max(ratios):.3f}, {len(ratios)} tables."
    )


def _contest(results, names):
    """Each model's loss and fit time, and the ratio of the estimator's loss to the best peer's."""
    rows, ratios = [], {name: [] for name in ["the best peer", *PEERS]}
    for name in names:
        table_results = results[results.table == name]
        means = table_results.groupby("model")[["loss", "seconds"]].mean()
        others = means.loss[means.index.isin(PEERS)]
        if "ours" not in means.index or others.empty:
            continue
        for peer, loss in {"the best peer": others.min(), **others}.items():
            ratios[peer].append(means.loss["ours"] / loss)
        cells = [
            f"{means.loss[model]:.4g}; {means.seconds[model]:.1f} s" if model in means.index else ""
            for model in ["ours", *PEERS]
        ]
        first = table_results.iloc[0]
        rows.append(
            [name, first["size"], first.measure, *cells, f"{ratios['the best peer'][-1]:.3f}"]
        )
    if rows:
        yield table(["table", "size", "loss", "ours", *PEERS, "ours / best"], rows)
        summaries = [_summary(peer, values) for peer, values in ratios.items() if values]
        yield "\n".join(summaries) + "\n"


def _headlines(results, names, models):
    """A row for each of `names` that the estimator was run on."""
    rows = {}
    for name in names:
        table_results, measure = results[results.table == name], HEADLINES[name][0]
        if "ours" in set(table_results.model):
            means = table_results.groupby("model")[measure].mean()
            cells = [f"{means[model]:.4g}" if model in means else "" for model in models]
            rows[name] = [f"{name}, {measure}", *cells]
    return rows


def report(paths):
    results = pd.DataFrame([record for path in paths for record in read_records(path)])
    split, folded = (results[results.protocol == name] for name in ("split", "cross-validation"))
    yield from _contest(split, SEPARATE)
    yield from _contest(split, TABLES)
    models = ["ours", "paper's recipe", "LightGBM", "monotone MLP", "linear"]
    if rows := _headlines(split, HEADLINES, models):
        published = [[*row, HEADLINES[name][1]] for name, row in rows.items()]
        yield table(["table", *models, "published"], published)
    models = ["ours", "LightGBM", "linear"]
    if rows := _headlines(folded, CROSS_VALIDATED, models):
        yield table(["2 × 5-fold cross-validation", *models], rows.values())
