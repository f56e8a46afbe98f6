"""The edges of a layer that has one spline per edge. `shared.py` has the same interface."""

import numpy as np

from keras_monokan.shapes.edge_rules import EdgeRules
from keras_monokan.spline.grid import Curves, Grid
from keras_monokan.spline.kernel import SlopeStorage
from keras_monokan.spline.paper import PaperStorage
from keras_monokan.spline.scaling import LayerWeights


class SeparateSplines:
    """Projects and reads `LayerWeights` under one set of rules, in NumPy.

    Attributes:
        rules: The constraints on each edge.
        storage: The layout and the projection of the kernel.
    """

    weight_rules = None

    def __init__(self, rules: EdgeRules, storage: SlopeStorage | PaperStorage) -> None:
        self.rules, self.storage = rules, storage

    def project(self, weights: LayerWeights, grid: Grid) -> LayerWeights:
        return weights._replace(kernel=self.storage.project(weights.kernel, grid, np))

    def edge_curves(self, weights: LayerWeights, grid: Grid) -> Curves:
        """Return the curve of each edge. `weights` must be projected already."""
        return self.storage.unpack(weights.kernel, grid, np)

    def carry_over(self, old: "SeparateSplines", weights: LayerWeights, grid: Grid) -> LayerWeights:
        """Convert `old`'s projected weights to these rules, keeping as much as the rules allow."""
        new, before = self.rules, old.rules
        # An edge that was increasing only by default, and must now decrease, changes sign.
        mirror = np.where(before.direction * new.direction < 0, -1, 1)
        curves = Curves(*(part * mirror for part in old.edge_curves(weights, grid)))
        kernel = self.storage.project(self.storage.pack(curves, grid), grid, np)
        tightened = (new.low > before.low) | (new.high < before.high) | new.bent
        return weights._replace(kernel=np.where(tightened, kernel, weights.kernel))
