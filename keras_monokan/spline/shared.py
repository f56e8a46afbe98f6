"""The edges of a layer in which all edges from one input share one spline.

    total_j = bias_j + sum_i edge_weights_ij * spline_i(x_i)

The kernel has one column, which holds the splines with their base terms.
"""

from typing import NamedTuple

import numpy as np

from keras_monokan.shapes.declaration import NO_SHARED_LIMITS
from keras_monokan.shapes.edge_rules import EdgeRules
from keras_monokan.spline.grid import Curves, Grid
from keras_monokan.spline.kernel import SlopeStorage
from keras_monokan.spline.scaling import LayerWeights


class FactorRules(NamedTuple):
    """Rules for the splines and for the edge weights, whose products keep the edges' rules."""

    splines: EdgeRules  # (inputs, 1)
    weights: EdgeRules  # (inputs, units) or (inputs, 1): signs and zeros


def factor_rules(rules: EdgeRules) -> FactorRules:
    """Split the rules of the edges into rules for the splines and for the edge weights.

    A spline must increase if any of its edges has a direction, and each weight then has the sign of
    its edge's direction. A negative weight turns convex into concave. A spline that must be both
    convex and concave is a line.
    """
    if rules.limited.any():
        raise ValueError(NO_SHARED_LIMITS)
    direction = rules.direction
    convex, concave = rules.convex & ~rules.pruned, rules.concave & ~rules.pruned

    def any_edge(mask: np.ndarray) -> np.ndarray:
        return np.any(mask, axis=1, keepdims=True)

    spline_convex = any_edge(
        convex & (direction > 0) | concave & (direction < 0) | convex & concave
    )
    spline_concave = any_edge(
        concave & (direction > 0) | convex & (direction < 0) | convex & concave
    )
    spline_convex |= any_edge(convex | concave) & ~spline_concave
    splines = EdgeRules.of(
        np.where(any_edge(direction != 0), 0, -np.inf), np.inf, spline_convex, spline_concave
    )
    by_curvature = (convex.astype(int) - concave) * (spline_convex.astype(int) - spline_concave)
    signs = EdgeRules.from_signs(np.where(direction != 0, direction, by_curvature))
    return FactorRules(splines, signs & EdgeRules.from_removed(rules.pruned))


class SharedSplines:
    """Projects and reads a shared layer's weights, with the interface of `SeparateSplines`."""

    def __init__(self, rules: EdgeRules, num_knots: int, degree: int) -> None:
        self.rules = rules
        spline_rules, self.weight_rules = factor_rules(rules)
        self.storage = SlopeStorage(spline_rules, num_knots, degree)

    def project(self, weights: LayerWeights, grid: Grid) -> LayerWeights:
        matrix = np.clip(weights.edge_weights, self.weight_rules.low, self.weight_rules.high)
        return LayerWeights(self.storage.project(weights.kernel, grid, np), matrix, weights.bias)

    def edge_curves(self, weights: LayerWeights, grid: Grid) -> Curves:
        splines = self.storage.unpack(weights.kernel, grid, np)
        return Curves(*(part * weights.edge_weights for part in splines))

    def carry_over(self, old: "SharedSplines", weights: LayerWeights, grid: Grid) -> LayerWeights:
        """Convert `old`'s projected weights to these rules, keeping as much as the rules allow.

        Negating both a spline and its weights leaves the edges unchanged. So this projects both
        forms, and keeps for each input the form that changes less.
        """
        splines = old.storage.unpack(weights.kernel, grid, np)
        # An edge that was increasing only by default, and must now decrease, changes sign.
        mirror = np.where(old.rules.direction * self.rules.direction < 0, -1, 1)
        weights = weights._replace(edge_weights=weights.edge_weights * mirror)
        wanted = old.edge_curves(weights, grid)

        def projected_with_sign(sign: int) -> LayerWeights:
            kernel = self.storage.pack(Curves(*(part * sign for part in splines)), grid)
            new, before = self.storage.rules, old.storage.rules
            same_storage = (sign > 0) & (new.low <= before.low) & ~new.bent & ~before.bent
            kernel = np.where(same_storage, weights.kernel, kernel)
            return self.project(
                LayerWeights(kernel, weights.edge_weights * sign, weights.bias), grid
            )

        def distance(option: LayerWeights) -> np.ndarray:
            curves = self.edge_curves(option, grid)
            gap = Curves(*(a - b for a, b in zip(curves, wanted, strict=True)))
            sizes = abs(gap.slopes * grid.spans).sum(0) + abs(gap.mid_slopes * grid.widths).sum(0)
            return (sizes + abs(gap.level) + abs(gap.base)).sum(axis=1, keepdims=True)

        kept, negated = projected_with_sign(1), projected_with_sign(-1)
        negate = distance(negated) < 0.999 * distance(kept)
        kernel = np.where(negate, negated.kernel, kept.kernel)
        return LayerWeights(
            kernel, np.where(negate, negated.edge_weights, kept.edge_weights), kept.bias
        )
