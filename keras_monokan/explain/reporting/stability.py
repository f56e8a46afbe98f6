"""Compares the given rows with the training rows: their size, mean outcome and distribution."""

from typing import Any

import numpy as np

from keras_monokan.explain.model_view import ModelView
from keras_monokan.explain.outcomes import Outcomes
from keras_monokan.tabular.features.bins import bin_numbers

RARE_SHARE, POOL_SHARE = 0.01, 0.1
MODERATE_SHIFT, LARGE_SHIFT = 0.1, 0.25


def samples(
    view: ModelView, summary: dict[str, Any] | None, y: np.ndarray, outcomes: Outcomes
) -> list[tuple[str, float | None, float]]:
    """Each figure's name, its value in training if that was recorded, and its value here."""
    table, counted, weights = view.table, outcomes.weights > 0, outcomes.weights
    assert table is not None
    target = table.target or "y"
    if table.order is None:
        names = [f"mean of {target}" + " per unit of exposure" * view.has_exposure]
        means = [weights @ y / outcomes.sizes.sum()]
    else:
        names = [f"share of {target} = {label}" for label in table.order]
        means = list(np.bincount(y, weights, len(names)) / weights.sum())
    trained = summary["mean"] if summary else [None] * len(names)
    figures = list(zip(names, trained, means, strict=True))
    if table.order is not None and len(names) == 2:
        figures = [(f"event rate ({names[1]})", *figures[1][1:])]
    sizes = {"rows": int(counted.sum()), "exposure": outcomes.exposures[counted].sum()}
    shown = ["rows", "exposure"] if view.has_exposure else ["rows"]
    return [(name, summary[name] if summary else None, sizes[name]) for name in shown] + figures


def stability(
    view: ModelView, summary: dict[str, Any], matrix: np.ndarray, weights: np.ndarray, output: int
) -> list[tuple[str, float | None, str]]:
    """The name, PSI and its reading, for the prediction and then for each column, largest first."""
    results: list[tuple[str, Any]] = []
    for name, column, codes, trained in zip(
        view.names, view.columns, matrix.T, summary["columns"], strict=True
    ):
        numbers = bin_numbers(column, codes, np.array(trained["edges"]))
        results.append((name, _psi(trained["shares"], numbers, weights, column.is_text)))
    results.sort(key=lambda result: -result[1])
    overall = None
    if summary["predictions"]:
        trained = summary["predictions"][output]
        rates = view.predict(view.at_unit_exposure(matrix))[:, output]
        overall = _psi(trained["shares"], np.searchsorted(trained["edges"], rates), weights, False)
    return [(name, psi, _reading(psi)) for name, psi in [("the prediction", overall), *results]]


def _psi(trained: list[float], numbers: np.ndarray, weights: np.ndarray, pool_rare: bool) -> float:
    """The population stability index. An empty bin counts as half a row."""
    after = np.bincount(numbers, weights, len(trained)) / weights.sum()
    shares = np.array([np.pad(trained, (0, len(after) - len(trained))), after])
    if pool_rare:  # the noise in many small levels would add up to a large index
        rare = (shares[0] > 0) & (shares[0] < RARE_SHARE)
        pool = (np.cumsum(shares[0, rare]) / POOL_SHARE).astype(int)
        pooled = [np.bincount(pool, row) for row in shares[:, rare]]
        shares = np.hstack([shares[:, ~rare], pooled])
    shares = shares[:, shares.any(axis=0)]
    floor = np.minimum(0.5 / np.count_nonzero(weights), shares.max(axis=0))
    before, after = np.where(shares > 0, shares, floor)
    return float((after - before) @ np.log(after / before))


def _reading(psi: float | None) -> str:
    if psi is None:
        return ""
    return "stable" if psi < MODERATE_SHIFT else "shifted" if psi < LARGE_SHIFT else "shifted a lot"
