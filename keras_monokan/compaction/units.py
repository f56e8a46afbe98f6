"""Merges hidden units: those whose outgoing edges are straight, and those that are alike.

Each function takes the layer that computes the units, the layer that reads them, and their values.
Units of different blocks stay apart, since joining them would make a block-diagonal layer dense.
"""

from itertools import compress
from typing import NamedTuple

import numpy as np

from keras_monokan.compaction.budget import Budget, size_of
from keras_monokan.compaction.splines import Splines, fit_slopes, kinks, knots_over, ramps
from keras_monokan.compaction.stack import Layer, chain_rule
from keras_monokan.shapes.edge_rules import EdgeRules
from keras_monokan.spline.blocks import find_blocks

TINY = 1e-12
SMOOTHING = 1e-4  # steadies a merged unit's slopes where it has few rows
MAX_REFUSALS = 12  # in a row


def merge_straight(first: Layer, second: Layer, x: np.ndarray, budget: Budget) -> list[Layer]:
    """Replace the units with nearly straight edges by one for each unit that they feed.

    If all are straight, the two layers become one.
    """
    slopes, at_zero = np.zeros((2, len(x), len(second.bias)))
    effects = np.zeros(x.shape)
    for unit, (splines, values) in enumerate(zip(second.inputs, x, strict=True)):
        live = splines.live
        slopes[unit, live], at_zero[unit, live], errors = _best_lines(splines.only(live), values)
        effects[unit] = budget.effect(errors, live)
    straight = np.zeros(len(x), bool)
    for unit in np.argsort(size_of(effects), kind="stable").tolist():
        straight[unit] = budget.spend(effects[unit])
    if straight.all():
        return [first.mixed(slopes, second.bias + at_zero.sum(axis=0))]

    blocks, bias = _blocks(first, second), second.bias
    kept, mixes, passed = np.ones(len(x), bool), [], []
    for block in np.unique(blocks):
        chosen = straight & (blocks == block)
        fed = np.flatnonzero(slopes[chosen].any(axis=0))
        if len(fed) < chosen.sum():
            kept, bias = kept & ~chosen, bias + at_zero[chosen].sum(axis=0)
            for unit in fed.tolist():
                mixes.append(slopes[:, unit] * chosen)
                passed.append(Splines.lines(mixes[-1] @ x, (np.arange(len(bias)) == unit) * 1.0))
                bias = bias + passed[-1].knots[0] * passed[-1].slopes[0]
    if kept.all():
        return [first, second]
    return [
        first.mixed(np.array([*np.eye(len(x))[kept], *mixes]).T),
        Layer([*compress(second.inputs, kept), *passed], bias),
    ]


def _best_lines(splines: Splines, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each edge's least-squares line: its slope, its value at zero, and its errors on `x`."""
    edges, centred = splines(x), x - x.mean()
    means, shapes = edges.mean(axis=0), splines.shapes()
    slopes = (centred @ (edges - means) / max(centred @ centred, TINY)).clip(
        shapes.low, shapes.high
    )
    return slopes, means - slopes * x.mean(), means + centred[:, None] * slopes - edges


def _blocks(first: Layer, second: Layer) -> np.ndarray:
    """A label for each unit, which it shares with those in the same block of both layers."""
    labels = np.zeros(len(first.bias), int)
    if (blocks := find_blocks(~first.live)) is not None:
        labels += blocks.units // blocks.edges.shape[1] * len(second.bias)
    if (blocks := find_blocks(~second.live)) is not None:
        labels += blocks.units[second.live.argmax(axis=1)] // blocks.edges.shape[1]
    return labels


class _Unit(NamedTuple):
    """A hidden unit, as a weighted sum of the original ones."""

    weights: np.ndarray
    shift: float
    values: np.ndarray
    splines: Splines


def merge_similar(
    first: Layer, second: Layer, x: np.ndarray, budget: Budget, signed: bool
) -> list[Layer]:
    """Merge pairs of units by agglomerative clustering, while the budget lasts.

    The members of an ensemble learn much the same units. A pair becomes its weighted sum, with
    edges that are fitted to the sum of the pair's. With `signed`, no weight is negative.
    """
    originals = zip(np.eye(len(x)), x, second.inputs, strict=True)
    units = [_Unit(weights, 0.0, values, splines) for weights, values, splines in originals]
    pairs, bias, refusals = _Pairs(_blocks(first, second), x.shape[1], signed), second.bias, 0
    num_knots = max(len(splines.knots) for splines in second.inputs)
    for index, unit in enumerate(units):
        pairs.describe(index, unit, budget.gradient)
    pairs.price(np.arange(len(x)))
    while refusals < MAX_REFUSALS and (cheapest := pairs.pop()):
        a, b = cheapest
        merged, shift, difference = _merged(
            units[a], units[b], pairs.weights(a, b), num_knots, signed
        )
        if not budget.spend(budget.effect(difference)):
            refusals += 1
            continue
        units[a], bias, refusals = merged, bias + shift, 0
        pairs.remove(b)
        pairs.describe(a, merged, budget.gradient)
        pairs.price(np.array([a]))
    weights, shifts, _, inputs = zip(*(units[k] for k in np.flatnonzero(pairs.left)), strict=True)
    return [first.mixed(np.array(weights).T, np.array(shifts)), Layer(list(inputs), bias)]


class _Pairs:
    """Estimates what merging each pair costs.

    It is free if the units' values are proportional, or if the output's gradients in them are.
    """

    def __init__(self, blocks: np.ndarray, rows: int, signed: bool) -> None:
        count = len(blocks)
        self.blocks, self.signed, self.left = blocks, signed, np.ones(count, bool)
        self.values, self.gradients = np.zeros((2, count, rows))  # each of length 1
        self.spreads, self.strengths = np.zeros((2, count))
        self.costs = np.full((count, count), np.inf)

    def describe(self, index: int, unit: _Unit, gradient: np.ndarray) -> None:
        centred = unit.values - unit.values.mean()
        gradient = chain_rule(unit.splines, unit.values, gradient)
        spread, steepness = (max(float(np.linalg.norm(v)), TINY) for v in (centred, gradient))
        self.values[index], self.gradients[index] = centred / spread, gradient / steepness
        self.spreads[index], self.strengths[index] = spread, spread * steepness

    def price(self, chosen: np.ndarray) -> None:
        correlation, alignment = (v[chosen] @ v.T for v in (self.values, self.gradients))
        if not self.signed:
            correlation, alignment = correlation * np.sign(alignment), abs(alignment)
        a, b = self.strengths[chosen, None], self.strengths
        variance = np.maximum(a * a + b * b + 2 * correlation * a * b, TINY * a * b)
        costs = (a * b) ** 2 / variance * (1 - correlation**2) * (1 - alignment)
        costs[~self.left | (self.blocks[chosen, None] != self.blocks)] = np.inf
        self.costs[chosen], self.costs[:, chosen] = costs, costs.T
        self.costs[chosen, chosen] = np.inf

    def pop(self) -> tuple[int, int] | None:
        a, b = divmod(int(self.costs.argmin()), len(self.costs))
        if np.isinf(self.costs[a, b]):
            return None
        self.costs[a, b] = self.costs[b, a] = np.inf
        return a, b

    def remove(self, index: int) -> None:
        self.left[index], self.costs[index], self.costs[:, index] = False, np.inf, np.inf

    def weights(self, a: int, b: int) -> np.ndarray:
        """Each unit counts as much as the output depends on it."""
        opposed = not self.signed and self.gradients[a] @ self.gradients[b] < 0
        weights = (self.strengths / self.spreads)[[a, b]]
        return weights / weights.sum() * [1, -1 if opposed else 1]


def _merged(
    a: _Unit, b: _Unit, weights: np.ndarray, num_knots: int, signed: bool
) -> tuple[_Unit, np.ndarray, np.ndarray]:
    """The merged unit, what to add to the next layer's bias, and the change in its units."""
    values = weights[0] * a.values + weights[1] * b.values
    centre, knots = values.mean(), knots_over(values - values.mean(), num_knots)
    target, basis = a.splines(a.values) + b.splines(b.values), ramps(knots, values - centre)
    centred = basis - basis.mean(axis=0)
    bends = kinks(knots) * (knots[2:] - knots[:-2])[:, None]
    gram = centred.T @ centred + SMOOTHING * len(values) * bends.T @ bends
    gram += TINY * np.diag(np.gradient(knots) ** 2)
    slopes = fit_slopes(gram, centred.T @ target, _common_shapes(a.splines, b.splines, signed))
    difference = basis @ slopes - target
    unit = _Unit(
        weights[0] * a.weights + weights[1] * b.weights,
        weights[0] * a.shift + weights[1] * b.shift - centre,
        values - centre,
        Splines(knots, slopes),
    )
    return unit, -difference.mean(axis=0), difference - difference.mean(axis=0)


def _common_shapes(a: Splines, b: Splines, signed: bool) -> EdgeRules:
    """The signs and curvatures that both inputs' edges have. Without `signed`, none matters."""
    one, other = a.shapes(), b.shapes()
    return EdgeRules(
        np.where(signed & (np.minimum(one.low, other.low) >= 0), 0, -np.inf),
        np.where(signed & (np.maximum(one.high, other.high) <= 0), 0, np.inf),
        signed & one.convex & other.convex,
        signed & one.concave & other.concave,
    )
