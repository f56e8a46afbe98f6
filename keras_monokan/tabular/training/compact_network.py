"""Makes a trained network compact, within a tolerance that follows from the noise in the data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from keras_monokan.compaction.compact import compact
from keras_monokan.compaction.stack import Layer, forward
from keras_monokan.shapes.arguments import Shapes
from keras_monokan.shapes.edge_rules import EdgeRules
from keras_monokan.tabular.features.parts import Part
from keras_monokan.tabular.losses import Loss
from keras_monokan.tabular.training.dataset import Dataset
from keras_monokan.tabular.training.encoded_rows import EncodedRows
from keras_monokan.tabular.training.network import LayerArrays, Network

SAMPLE_ROWS, MIN_SAMPLE_ROWS, MAX_SAMPLE_VALUES = 2048, 512, 1_000_000
ROWS_PER_INTERVAL = 3
# The scores may move by the least of: a share of one row's noise, a share of their own standard
# deviation, and what costs this many nats of log-likelihood on the whole table.
NOISE_SHARE, SIGNAL_SHARE, NATS = 0.015, 0.02, 2.0
# The training loss may rise by this share. On new rows, the loss rises by about a third of that.
LOSS_SHARE = 0.003


def compact_network(
    network: Network,
    parts: Sequence[Part],
    data: Dataset,
    loss: Loss,
    dispersion: float,
    shapes: Shapes,
) -> Network:
    """A smaller network with the same shapes and nearly the same scores on the shuffled `data`."""
    layers = _layers(network)
    size = int(np.clip(MAX_SAMPLE_VALUES // len(parts), MIN_SAMPLE_ROWS, SAMPLE_ROWS))
    rows = _rows_to_check(layers[0], parts, data.matrix, size)
    x = EncodedRows(data.matrix[rows]).expand(parts)
    scores = forward(layers, x[:, :size])[-1].T.clip(*loss.score_bounds())
    y, weights = loss.targets(data.y[:size])[:, None], data.weights[:size]
    gradients = loss.gradients(scores, y)[:, 0]
    noise = _noise(gradients, loss.hessians(scores, y)[:, 0], weights, dispersion)
    tolerance = min(
        noise * min(NOISE_SHARE, np.sqrt(2 * NATS / len(data.y))),
        SIGNAL_SHARE * float(np.linalg.norm(scores.std(axis=0))),
    )
    allowed = LOSS_SHARE * loss.typical(loss.deviances(scores, y)[:, 0], weights)
    costs = np.zeros((loss.num_scores, len(rows)))  # the rare rows are no fair sample of the loss
    if allowed > 0:
        costs[:, :size] = (
            gradients.T * weights * (len(rows) / weights.sum() * tolerance**2 / allowed)
        )
    columns = [part.column for part in parts]
    rules = EdgeRules.from_shapes(shapes).map(lambda by_column: by_column[columns])
    layers = compact(layers, x, tolerance, rules, bool(shapes.selected.any()), costs)
    arrays = [
        LayerArrays(*layer.to_curves(), ~layer.live if 0 < depth < len(layers) - 1 else None)
        for depth, layer in enumerate(layers)
    ]
    return replace(network, layers=arrays)


def network_scores(network: Network, parts: Sequence[Part], matrix: np.ndarray) -> np.ndarray:
    """The scores of any number of rows, (rows, scores)."""
    layers, size = _layers(network), max(MAX_SAMPLE_VALUES // max(len(parts), 256), 1)
    batches = (EncodedRows(matrix[start : start + size]) for start in range(0, len(matrix), size))
    return np.concatenate([forward(layers, batch.expand(parts))[-1].T for batch in batches])


def _layers(network: Network) -> list[Layer]:
    return [Layer.from_curves(each.knots, each.curves, each.bias) for each in network.layers]


def _rows_to_check(
    layer: Layer, parts: Sequence[Part], matrix: np.ndarray, size: int
) -> np.ndarray:
    """The first `size` rows, and those that they lack: extremes, and rare levels and values."""
    rows, x = [np.arange(min(size, len(matrix)))], EncodedRows(matrix)
    if len(matrix) <= size:
        return rows[0]
    for part, splines in zip(parts, layer.inputs, strict=True):
        values = x.values(part)
        rows.append(np.array([values.argmin(), values.argmax()]))
        ends = np.concatenate([[-np.inf], splines.knots[:-1], [np.inf]])
        counts = np.bincount(np.searchsorted(ends[1:], values[:size]), minlength=len(ends) - 1)
        for k in np.flatnonzero(counts < ROWS_PER_INTERVAL):
            inside = (values > ends[k]) & (values <= ends[k + 1])
            rows.append(np.flatnonzero(inside)[:ROWS_PER_INTERVAL].copy())
    return np.unique(np.concatenate(rows))


def _noise(
    gradients: np.ndarray, hessians: np.ndarray, weights: np.ndarray, dispersion: float
) -> float:
    """One row's noise on the scale of the scores: one over the root of its Fisher information.

    Of the two usual estimates this takes the larger, since the pinball loss has no real Hessian.
    """
    estimates = hessians / dispersion, (gradients / dispersion) ** 2
    information = max(np.average(each.mean(axis=1), weights=weights) for each in estimates)
    return float(1 / np.sqrt(information)) if information > 0 else 0.0
