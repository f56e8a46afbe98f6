"""The edges of a layer that has one spline per edge. `shared.py` has the same interface."""

from collections.abc import Callable

import numpy as np

from keras_monokan._backend.light_ops import ops
from keras_monokan.shapes.edge_rules import EdgeRules
from keras_monokan.spline.forward import SplineSum
from keras_monokan.spline.grid import Curves, Grid, make_grid
from keras_monokan.spline.kernel import SlopeStorage
from keras_monokan.spline.paper import PaperStorage
from keras_monokan.spline.scaling import LayerWeights, Scaling
from keras_monokan.types import Tensor

# Maps inputs, and their centres and scales, to the base function's values.
BaseTerm = Callable[[Tensor, tuple[Tensor, Tensor]], Tensor]


class SeparateSplines:
    """Projects, reads and evaluates `LayerWeights` under one set of rules.

    Attributes:
        rules: The constraints on each edge.
        storage: The layout and the projection of the kernel.
        blocks: The independent blocks that removed edges split the layer into, or None.
    """

    def __init__(self, rules: EdgeRules, storage: SlopeStorage | PaperStorage, units: int) -> None:
        self.rules, self.storage = rules, storage
        self._sum = SplineSum(storage, storage.degree, units)
        self.blocks = self._sum.blocks

    def totals(
        self,
        x: Tensor,
        weights: LayerWeights,
        knots: Tensor,
        scaling: Scaling,
        base: BaseTerm | None,
        dtype: str,
        training: bool,
    ) -> Tensor:
        """Map (rows, inputs) to each unit's bias plus the sum of its edges, (rows, units)."""
        x = ops.transpose(x)
        total, base_weight = self._sum(x, weights.kernel, knots, dtype, training)
        if base is not None:
            center, scale = (ops.reshape(part, (-1, 1)) for part in scaling[:2])
            total = total + ops.transpose(base_weight) @ base(x, (center, scale))
        return ops.transpose(total) + weights.bias

    def kernel_to_penalize(self, weights: LayerWeights, knots: Tensor, as_curves: bool) -> Tensor:
        """Return the kernel that a regularizer sees.

        With `as_curves`, bent edges are converted to the plain layout, so that a curve has the same
        penalty however it is stored.
        """
        if as_curves and isinstance(self.storage, SlopeStorage) and self.storage.rules.bent.any():
            return self.storage.without_steps(weights.kernel, make_grid(knots))
        return weights.kernel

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
