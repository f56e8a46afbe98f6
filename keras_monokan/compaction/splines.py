"""The quadratic splines that leave one input, and their least-squares fit under shapes."""

from typing import NamedTuple

import numpy as np

from keras_monokan.shapes.edge_rules import EdgeRules

ROUNDING = 1e-9  # relative to an edge's largest slope
ACTIVE_SET_ROUNDS = 4


class Splines(NamedTuple):
    """One input's edges. Each is zero at the first knot, and its slope is linear between knots."""

    knots: np.ndarray  # (K,)
    slopes: np.ndarray  # (K, units)

    @classmethod
    def lines(cls, x: np.ndarray, slopes: np.ndarray) -> "Splines":
        """Straight edges, with knots around the values `x`."""
        return cls(knots_over(x, 2), np.stack([slopes, slopes]))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Evaluate the edges: (rows,) to (rows, units)."""
        if self.is_line:
            return (x - self.knots[0])[:, None] * self.slopes[0]
        return ramps(self.knots, x) @ self.slopes

    def only(self, units: np.ndarray) -> "Splines":
        return Splines(self.knots, self.slopes[:, units])

    def slopes_at(self, x: np.ndarray) -> np.ndarray:
        interval, t = locate(self.knots, x)
        return self.slopes[interval] + t[:, None] * np.diff(self.slopes, axis=0)[interval]

    @property
    def live(self) -> np.ndarray:
        """Which edges are not flat."""
        return np.asarray(self.slopes.any(axis=0))

    @property
    def is_line(self) -> bool:
        """Whether the edges are stored as straight lines, which need no basis."""
        return len(self.knots) == 2 and not (self.slopes[0] != self.slopes[1]).any()

    @property
    def is_straight(self) -> bool:
        return bool((np.ptp(self.slopes, axis=0) <= self._rounding).all())

    @property
    def _rounding(self) -> np.ndarray:
        return ROUNDING * abs(self.slopes).max(axis=0)

    def shapes(self) -> EdgeRules:
        """The range of slopes and the curvature that each edge has, as arrays of (units,)."""
        steps, rounding = np.diff(self.slopes, axis=0), self._rounding
        convex, concave = (np.asarray((s >= -rounding).all(axis=0)) for s in (steps, -steps))
        return EdgeRules(self.slopes.min(axis=0), self.slopes.max(axis=0), convex, concave)


def knots_over(x: np.ndarray, count: int) -> np.ndarray:
    """Float32 knots for a hidden unit, halfway between even ones and its quantiles."""
    ordered = np.sort(x)
    if ordered[-1] - ordered[0] < 1e-4 * max(abs(x).max(), 1e-9):
        ordered = ordered[0] + np.linspace(-1, 1, count) * max(abs(ordered[0]), 1)
    quantiles = ordered[np.linspace(0, len(ordered) - 1, count).astype(int)]
    knots = (quantiles + np.linspace(ordered[0], ordered[-1], count)) / 2
    return knots.astype("float32").astype(float)


def locate(knots: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each value's interval, and its position in it from 0 to 1."""
    interval = np.searchsorted(knots[1:-1], x, side="right")
    t = (x - knots[interval]) / (knots[1:] - knots[:-1])[interval]
    return interval, np.minimum(np.maximum(t, 0), 1)


def ramps(knots: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The basis that the slopes multiply, (rows, K): the integral of each knot's hat function."""
    (interval, t), widths, count = locate(knots, x), knots[1:] - knots[:-1], len(knots)
    whole = (np.eye(count - 1, count) + np.eye(count - 1, count, 1)) * widths[:, None] / 2
    basis = (np.cumsum(whole, axis=0) - whole).take(interval, axis=0)
    covered, entries = widths[interval] * t, np.arange(len(x)) * count + interval
    basis.ravel()[entries] += covered * (1 - t / 2)
    basis.ravel()[entries + 1] += covered * t / 2
    basis[:, 0] += np.minimum(x - knots[0], 0)
    basis[:, -1] += np.maximum(x - knots[-1], 0)
    return basis


def kinks(knots: np.ndarray) -> np.ndarray:
    """Maps slopes to each inner slope's distance from the line between its neighbours."""
    count = len(knots)
    left = ((knots[2:] - knots[1:-1]) / (knots[2:] - knots[:-2]))[:, None]
    before, at, after = (np.eye(count - 2, count, shift) for shift in range(3))
    return at - left * before - (1 - left) * after


def fit_slopes(gram: np.ndarray, moments: np.ndarray, shapes: EdgeRules) -> np.ndarray:
    """Solve `gram @ slopes = moments` for each unit, as nearly as its `shapes` allow.

    A slope that leaves its range is held at the bound while the others are fitted again. The result
    always has the shapes, but need not be the best that has them.
    """
    scale = np.sqrt(np.diag(gram))[:, None]
    gram, moments = gram / scale / scale.T + 1e-12 * np.eye(len(gram)), moments / scale
    slopes, held = np.linalg.solve(gram, moments) / scale, np.zeros(moments.shape, bool)
    for _ in range(ACTIVE_SET_ROUNDS):
        inside = slopes.clip(shapes.low, shapes.high)
        outside = (inside != slopes) & ~held
        units = np.flatnonzero(outside.any(axis=0) & (shapes.low < shapes.high))
        if not len(units):
            break
        held |= outside
        systems = np.where(held.T[units, :, None], np.eye(len(gram)), gram)
        sides = np.where(held, inside * scale, moments).T[units, :, None]
        slopes[:, units] = np.linalg.solve(systems, sides)[:, :, 0].T / scale
    slopes = np.where(shapes.convex, _rising(slopes), slopes)
    slopes = np.where(shapes.concave, -_rising(-slopes), slopes)
    straight = shapes.convex & shapes.concave
    lines = (scale * moments).sum(axis=0) / (scale.T @ gram @ scale).item()
    return np.where(straight, lines, slopes).clip(shapes.low, shapes.high)


def _rising(slopes: np.ndarray) -> np.ndarray:
    """The middle of the least rising sequence above `slopes` and the greatest below."""
    return (np.maximum.accumulate(slopes) + np.minimum.accumulate(slopes[::-1])[::-1]) / 2
