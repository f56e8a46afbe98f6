"""Mixes the kinds of member and a linear model, in the shares that the watched rows call for.

No share is negative and they add up to 1, so the mix has every shape that its parts have.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from keras_monokan.shapes.arguments import Shapes
from keras_monokan.tabular.training.ensemble import Ensemble
from keras_monokan.tabular.training.linear_model import Lines, fit_lines
from keras_monokan.tabular.training.network import Network
from keras_monokan.tabular.training.sample import Rows

# A network is judged on the rows that chose its best round, which flatters it by a few nats.
DOUBT = 2.0
STEPS = 10  # shares are tenths


@dataclass(frozen=True)
class Mix:
    """
    Attributes:
        kinds: Each ensemble that has a share, with that share.
        line: The linear model, if it has the rest.
        best: The ensemble that did best alone.
    """

    kinds: list[tuple[Ensemble, float]]
    line: Lines | None
    best: Ensemble

    @property
    def _rest(self) -> float:
        return 1 - sum(share for _, share in self.kinds)

    def scores(self, x: np.ndarray) -> np.ndarray:
        parts = [share * own.mean(own.scores(x).astype(float)) for own, share in self.kinds]
        if self.line is not None:
            parts.append(self._rest * self.line.scores(self.best.encoder, x))
        return np.sum(parts, axis=0)

    def network(self) -> Network:
        networks, shares = [own.average() for own, _ in self.kinds], [s for _, s in self.kinds]
        if self.line is not None:
            like = networks[0] if networks else self.best.average()
            depth = len(like.layers) if networks else 1
            networks.append(like.as_line(self.line.slopes, self.line.intercepts, depth))
            shares.append(self._rest)
        return Network.mixture(networks, shares)


def choose_mix(
    kinds: Sequence[Ensemble],
    best: Ensemble,
    rows: Rows,
    watched: Rows,
    size: float,
    shapes: Shapes,
) -> Mix:
    """`size` is the number of observations that `watched` stands for. In doubt, the line wins."""
    loss, recipe = best.trained_loss(), best.recipe
    lines = fit_lines(best.encoder, rows, loss, shapes, best.dispersion / recipe.size)
    straight = lines.scores(best.encoder, watched.x)
    beyond = np.stack([own.scores(watched.x) - straight for own in kinds], axis=-1)

    def nats(shares: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            total = watched.mean_deviance(loss, straight + beyond @ shares) * size / best.dispersion
        return np.inf if np.isnan(total) else total + DOUBT * shares.sum()

    # Slope limits are shared out evenly among the hidden units, which leaves no room to mix.
    steps = 1 if shapes.limited.any() and recipe.hidden_units else STEPS
    choices = [np.array(c) for c in product(range(steps + 1), repeat=len(kinds)) if sum(c) <= steps]
    chosen = min(choices, key=lambda counts: nats(counts / steps))
    line = Lines(best.mean(lines.slopes), best.mean(lines.intercepts))
    used = [(own, count / steps) for own, count in zip(kinds, chosen, strict=True) if count]
    return Mix(used, line if chosen.sum() < steps else None, best)
