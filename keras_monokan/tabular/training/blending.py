"""Blends the ensembles and a linear model, with the shares that do best on the validation rows.

The shares are not negative and add up to 1, so the blend has every shape that its models have.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from keras_monokan.shapes.arguments import Shapes
from keras_monokan.tabular.training.encoded_rows import EncodedRows
from keras_monokan.tabular.training.ensemble import Ensemble
from keras_monokan.tabular.training.linear_model import LinearModel, fit_linear_model
from keras_monokan.tabular.training.network import Network
from keras_monokan.tabular.training.validation_split import Split

# Early stopping makes a network's validation loss optimistic, so add a fixed penalty, in nats.
OPTIMISM = 2.0
SHARE_STEPS = 10  # shares are tenths
CHUNK_ROWS = 65_536


@dataclass(frozen=True)
class Blend:
    """A weighted average of the scores of some ensembles and of a linear model.

    Attributes:
        ensembles: Each ensemble that has a share, with that share.
        linear: Each member's linear model, if any share is left for it.
        best: The ensemble that did best alone.
    """

    ensembles: list[tuple[Ensemble, float]]
    linear: LinearModel | None
    best: Ensemble

    @property
    def _linear_share(self) -> float:
        return 1 - sum(share for _, share in self.ensembles)

    def member_scores(self, x: EncodedRows) -> np.ndarray:
        """The blend of each fold's members, (rows, members * scores)."""
        terms = [share * ensemble.scores(x).astype(float) for ensemble, share in self.ensembles]
        if self.linear is not None:
            terms.append(self._linear_share * self.linear.scores(x))
        return np.sum(terms, axis=0)

    def scores(self, x: EncodedRows) -> np.ndarray:
        """The mean over the members, (rows, scores)."""
        chunks = (x[start : start + CHUNK_ROWS] for start in range(0, len(x), CHUNK_ROWS))
        return np.concatenate([self.best.mean_over_members(self.member_scores(c)) for c in chunks])

    def network(self) -> Network:
        """One network that computes `scores`."""
        networks = [ensemble.average() for ensemble, _ in self.ensembles]
        shares = [share for _, share in self.ensembles]
        if self.linear is not None:
            template = networks[0] if networks else self.best.average()
            line = map(self.best.mean_over_members, (self.linear.slopes, self.linear.intercepts))
            networks.append(template.as_linear(*line))
            shares.append(self._linear_share)
        return Network.weighted_sum(networks, shares)


def choose_blend(
    ensembles: Sequence[Ensemble],
    best: Ensemble,
    split: Split,
    shapes: Shapes,
) -> Blend:
    """Search a grid of shares. The linear model gets all unless the networks clearly beat it."""
    training, validation = split.training, split.validation
    loss, parameters = best.trained_loss(), best.parameters
    linear = fit_linear_model(best.parts, training, loss, shapes, best.dispersion / parameters.size)
    baseline = linear.scores(validation.x)
    differences = np.stack([each.scores(validation.x) - baseline for each in ensembles], axis=-1)

    def nats(shares: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            deviance = validation.mean_deviance(loss, baseline + differences @ shares)
        total = deviance * split.validation_size / best.dispersion
        return np.inf if np.isnan(total) else total + OPTIMISM * shares.sum()

    # A slope limit is divided evenly among the hidden units, so models cannot have unequal shares.
    steps = 1 if shapes.limited.any() and parameters.hidden_units else SHARE_STEPS
    grid = [
        np.array(c) for c in product(range(steps + 1), repeat=len(ensembles)) if sum(c) <= steps
    ]
    counts = min(grid, key=lambda counts: nats(counts / steps))
    used = [(each, count / steps) for each, count in zip(ensembles, counts, strict=True) if count]
    return Blend(used, linear if counts.sum() < steps else None, best)
