"""Records the size and the distribution of the training rows, for the report. It keeps no row."""

from typing import Any

import numpy as np

from keras_monokan.tabular.features import bins
from keras_monokan.tabular.model.table_model import TableModel
from keras_monokan.tabular.training.compact_network import network_scores
from keras_monokan.tabular.training.fit import TrainingResult

PREDICTED_ROWS = 4096


def summarize_training(
    table: TableModel, result: TrainingResult, x: np.ndarray, y: np.ndarray, weights: np.ndarray
) -> dict[str, Any]:
    """A summary in JSON's types.

    It has the number of `rows`, their total `exposure`, and the `mean` target per unit of exposure,
    or each class's share. For each of the `columns`, and for the `predictions` of each output, it
    has the `edges` of bins and the bins' `shares` of the weight.
    """
    exposures, columns = table.exposures(x), []
    for column, codes in zip(table.columns, x.T, strict=True):
        edges = bins.bin_edges(column, codes, weights)
        columns.append(_histogram(edges, bins.bin_numbers(column, codes, edges), weights))
    if table.order is not None:
        mean = np.bincount(y, weights, len(table.order)) / weights.sum()
    else:
        mean = np.array([weights @ y / (weights @ exposures)])
    chosen = np.random.default_rng(0).permutation(len(x))[:PREDICTED_ROWS]
    predictions = []
    # In NumPy, since the Keras model would first have to be compiled.
    scores = network_scores(result.network, table.encoder.parts, x[chosen])
    for rates in table.link.in_float64(scores).T:
        edges = _edges_in_gaps(rates, weights[chosen])
        predictions.append(_histogram(edges, np.digitize(rates, edges, True), weights[chosen]))
    totals = {"rows": len(x), "exposure": float(exposures.sum()), "mean": mean.tolist()}
    return totals | {"columns": columns, "predictions": predictions}


def _histogram(edges: np.ndarray, numbers: np.ndarray, weights: np.ndarray) -> dict[str, Any]:
    shares = np.bincount(numbers, weights) / weights.sum()
    return {"edges": edges.tolist(), "shares": shares.tolist()}


def _edges_in_gaps(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Deciles, each moved halfway to the next value, so that rounding cannot carry ties across."""
    edges, ordered = bins.decile_edges(values, weights), np.sort(values)
    spread = max(np.ptp(edges), values.mean() - edges[-1], edges[0] - values.mean())
    following = np.searchsorted(ordered, edges + 1e-3 * spread, side="right")
    following = np.unique(following[following < len(ordered)])
    return (ordered[following - 1] + ordered[following]) / 2
