"""Drops the knots that an input's edges can do without."""

import numpy as np

from keras_monokan.compaction.budget import WORST_ROW, Budget
from keras_monokan.compaction.edges import last_accepted
from keras_monokan.compaction.splines import Splines, fit_slopes, kinks, locate, ramps
from keras_monokan.compaction.stack import Layer

# Shares of the rows' weight. The first is divided evenly among the intervals that have rows, for
# the sake of the tails. The second holds the curves in place where there are no rows.
EVEN_WEIGHT, GAP_WEIGHT = 0.25, 1e-3
WORST_ROW_SHARE = 0.4  # of the limit on the worst row, for one input


def drop_knots(layer: Layer, x: np.ndarray, budget: Budget) -> Layer:
    """Refit each input's edges on as few of its knots as its share of the budget allows."""
    inputs, bias = list(layer.inputs), layer.bias
    curved = [index for index, splines in enumerate(inputs) if not splines.is_straight]
    for done, index in enumerate(curved):
        left = max(budget.limit**2 - budget.mean_square(budget.change), 0) / (len(curved) - done)
        inputs[index], shift = _with_fewer_knots(inputs[index], x[index], budget, left)
        bias = bias + shift
    inputs = [Splines(s.knots[[0, -1]], s.slopes[[0, 0]]) if s.is_straight else s for s in inputs]
    return Layer(inputs, bias)


def _with_fewer_knots(
    splines: Splines, x: np.ndarray, budget: Budget, mean_square: float
) -> tuple[Splines, np.ndarray]:
    """The new edges, and what to add to the bias. The last choice is a straight line."""
    knots, live = splines.knots, splines.live
    old, gradient = splines.only(live), budget.gradient[live]
    basis = ramps(knots, x)
    means = basis.mean(axis=0)
    basis -= means
    gram, shapes = _gram(knots, x, basis, means), old.shapes()
    order = _order_of_removal(old, gram, gradient @ gradient.T)
    fits = {0: (old, np.zeros_like(old.slopes), np.zeros(len(x)))}

    def accepts(count: int) -> bool:
        kept = np.delete(knots, order[:count])
        spread = Splines(kept, np.eye(len(kept))).slopes_at(knots)
        if count > len(order):
            spread = np.ones((len(knots), 1))
        slopes = fit_slopes(spread.T @ gram @ spread, spread.T @ gram @ old.slopes, shapes)
        difference = spread @ slopes - old.slopes
        effect = np.einsum("ru,ur->r", basis @ difference, gradient)
        slopes = np.broadcast_to(slopes, (len(kept), slopes.shape[1]))
        fits[count] = Splines(kept, slopes), difference, effect
        return bool(
            budget.mean_square(effect) <= mean_square
            and abs(effect).max() <= WORST_ROW_SHARE * WORST_ROW * budget.limit
            and budget.allows(effect)
        )

    new, difference, effect = fits[last_accepted(len(knots), accepts)]
    budget.spend(effect)
    slopes, shift = np.zeros((len(new.knots), len(live))), np.zeros(len(live))
    slopes[:, live], shift[live] = new.slopes, -means @ difference
    return Splines(new.knots, slopes), shift


def _gram(knots: np.ndarray, x: np.ndarray, basis: np.ndarray, means: np.ndarray) -> np.ndarray:
    """The quadratic form that gives an edge's weighted squared error from that of its slopes."""
    interval, _ = locate(knots, x)
    weights = 1 / len(x) + EVEN_WEIGHT / len(knots) / np.bincount(interval)[interval]
    gaps = ramps(knots, np.concatenate([knots, (knots[1:] + knots[:-1]) / 2])) - means
    return (basis.T * weights) @ basis + gaps.T @ gaps * (GAP_WEIGHT / len(gaps))


def _order_of_removal(splines: Splines, gram: np.ndarray, coupling: np.ndarray) -> list[int]:
    """The inner knots, by backward elimination with the Optimal Brain Surgeon's update.

    `coupling` is the Gram matrix of the output's gradients in the units.
    """
    scale = np.sqrt(np.diag(gram))
    inverse = np.linalg.inv(gram / scale / scale[:, None] + 1e-10 * np.eye(len(gram)))
    differences = kinks(splines.knots)
    covariance = (differences / scale) @ inverse @ (differences / scale).T
    sizes, order = differences @ splines.slopes, list[int]()
    floor = 1e-14 * np.diag(covariance)
    for _ in range(len(sizes)):
        variances = np.maximum(covariance.diagonal(), floor)
        costs = ((sizes @ coupling) * sizes).sum(axis=1) / variances
        costs[order] = np.inf
        order.append(knot := int(costs.argmin()))
        update = covariance[:, knot, None] / variances[knot]
        sizes, covariance = sizes - update * sizes[knot], covariance - update * covariance[knot]
    return [knot + 1 for knot in order]
