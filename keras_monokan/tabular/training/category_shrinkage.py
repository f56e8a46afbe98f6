"""Shrinks the effects of each category's one-hot levels by how much those levels really differ.

Training gives all categories one weak prior. Afterwards, the model's residuals show each category's
variance between levels, and so how much of each level's effect is credible (empirical Bayes).
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from keras_monokan.spline.grid import Curves
from keras_monokan.tabular.features import Column
from keras_monokan.tabular.features.parts import LevelFlag, Part
from keras_monokan.tabular.training.blending import Blend
from keras_monokan.tabular.training.dataset import Dataset
from keras_monokan.tabular.training.encoded_rows import EncodedRows, flag_groups
from keras_monokan.tabular.training.folds import Partition, pair_ids
from keras_monokan.tabular.training.network import Network, straight_curves
from keras_monokan.tabular.training.shrinkage import Residuals
from keras_monokan.tabular.training.validation_split import Split

ROWS_PER_LEVEL = 50  # on which a level's mean effect is measured
NEGLIGIBLE = 0.02  # shrinking by less is not worth a pass over the validation rows


def choose_level_factors(
    blend: Blend,
    columns: Sequence[Column],
    x: EncodedRows,
    data: Dataset,
    partition: Partition,
    split: Split,
) -> dict[int, np.ndarray]:
    """By a category's position, a factor from 0 to 1 for each of its `flag_groups`."""
    categories = [k for k, column in enumerate(columns) if len(column.shares) > 1]
    if not categories:
        return {}
    loss, validation = blend.best.trained_loss(), split.validation
    residuals = Residuals.at(blend.scores(x), data.y, data.weights, loss)
    nat = blend.best.dispersion / split.validation_size

    def nats(factors: Mapping[int, np.ndarray]) -> float:
        scores = blend.member_scores(replace(validation.x, level_factors=factors))
        with np.errstate(all="ignore"):
            return validation.mean_deviance(loss, scores) / nat

    chosen: dict[int, np.ndarray] = {}
    before = nats(chosen)
    for position in categories:
        count = len(columns[position].shares) + 1
        level = flag_groups(x.matrix[:, position], count - 1)
        effects = _mean_effects(blend, x, position, level, count, residuals.hessian)
        without = residuals.without(effects[level])
        factors = _credible_shares(without, effects, level, partition.groups)
        if factors[level].min() > 1 - NEGLIGIBLE:
            continue
        after = nats({**chosen, position: factors})
        # A cost beyond what noise explains shows that the category matters through interactions.
        # On the rows that it was trained on, each level gains up to a nat from noise alone.
        if after - before < np.sqrt(count) + (0 if split.holds_out else count):
            chosen[position], before = factors, after
            residuals = residuals.without((effects * (1 - factors[:, None]))[level])
    return chosen


def _mean_effects(
    blend: Blend, x: EncodedRows, position: int, level: np.ndarray, count: int, hessian: np.ndarray
) -> np.ndarray:
    """What each level adds to the scores of its rows, against an unseen level: (levels, scores)."""
    rows = np.concatenate([np.flatnonzero(level == k)[:ROWS_PER_LEVEL] for k in range(count)])
    unseen = replace(x[rows], level_factors={position: np.zeros(count)})
    change = blend.scores(x[rows]) - blend.scores(unseen)
    totals = Residuals(change * hessian[rows], hessian[rows]).summed(level[rows], count)
    return totals.newton_step()


def _credible_shares(
    without: Residuals, effects: np.ndarray, level: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """The share of each level's fitted effect that the residuals `without` the category support."""
    count = len(effects)
    merged, merged_level = without.merged(pair_ids(groups, level), level)
    credibility = merged.credibility(merged_level, count)
    if credibility is None:
        return np.ones(count)
    # Training has shrunk the effects somewhat, and they must not be shrunk twice.
    unshrunk = without.summed(level, count).newton_step()
    ratio = np.linalg.norm(unshrunk, axis=1) / np.linalg.norm(effects, axis=1).clip(1e-30)
    return np.minimum(credibility * np.maximum(ratio, 1), 1)


def apply_level_factors(
    network: Network, parts: Sequence[Part], factors: Mapping[int, np.ndarray]
) -> Network:
    """The network whose scores are those that rows with these `level_factors` get."""
    first, *others = network.layers
    curves = Curves(*(part.copy() for part in first.curves))
    bias = first.bias.copy()
    for position, by_group in factors.items():
        flags = {
            k: p for k, p in enumerate(parts) if isinstance(p, LevelFlag) and p.column == position
        }
        inputs, shares = list(flags), np.array([flag.share for flag in flags.values()])
        knots, slopes = first.knots[inputs], curves.slopes[0, inputs]
        at_zero = curves.level[inputs] - slopes * knots.mean(axis=1, dtype=float)[:, None]
        unseen = shares @ slopes
        others_effect = -by_group[-1] * unseen
        lines = straight_curves(knots, by_group[:-1, None] * (slopes - unseen) - others_effect, 0.0)
        for part, new in zip(curves, lines, strict=True):
            part[..., inputs, :] = new
        bias += at_zero.sum(axis=0) + unseen + others_effect
    return replace(network, layers=[first._replace(curves=curves, bias=bias), *others])
