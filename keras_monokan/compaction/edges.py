"""Chooses the edges and units to remove. It needs no particular kind of layer."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np


def last_accepted(count: int, accepts: Callable[[int], bool]) -> int:
    """Bisect for the last of `count` ever bolder choices that is accepted. The first always is."""
    low, high = 0, count
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if accepts(middle) else (low, middle)
    return low


def weakest_edges(
    scores: Sequence[np.ndarray],
    chained: Iterable[tuple[int, int]],
    accepts: Callable[[list[np.ndarray]], bool],
) -> list[np.ndarray]:
    """For each layer, the edges below the highest threshold that `accepts` allows to remove.

    Args:
        scores: Each layer's (inputs, units) importances. An edge has -1 if it is removed already,
            and infinity if it must stay.
        chained: The positions of each layer and of one that takes its units as inputs. A unit that
            loses all its inputs is a constant, so it loses its outgoing edges too.
        accepts: Whether the model is close enough with these edges replaced by their means.
    """
    thresholds = np.unique(np.concatenate([[-1], *(s[np.isfinite(s)] for s in scores)]))
    chained = list(chained)

    def cuts_at(index: int) -> list[np.ndarray]:
        cuts = [score <= thresholds[index] for score in scores]
        for first, second in chained:
            cuts[second] |= cuts[first].all(axis=0)[:, None] & np.isfinite(scores[second])
        return cuts

    return cuts_at(last_accepted(len(thresholds), lambda index: accepts(cuts_at(index))))


def units_in_use(live: np.ndarray) -> np.ndarray:
    """The inputs that have a live edge, in (inputs, units). A layer needs one at least."""
    return np.flatnonzero(live.any(axis=1)) if live.any() else np.zeros(1, int)
