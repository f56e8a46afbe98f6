"""The forward pass of a layer, from its weights to each unit's bias plus the sum of its edges."""

from collections.abc import Callable

import keras
import numpy as np

from keras_monokan._backend.light_ops import ops
from keras_monokan.spline import pointwise
from keras_monokan.spline.blocks import find_blocks
from keras_monokan.spline.evaluate import Basis, evaluate, make_basis
from keras_monokan.spline.grid import Constant, Grid, RampWeights, make_grid, straight_through
from keras_monokan.spline.kernel import W_SPLINE, SlopeStorage
from keras_monokan.spline.scaling import LayerWeights, Scaling
from keras_monokan.spline.step_rules import StepRules, Storage
from keras_monokan.spline.torch_paths import Memo
from keras_monokan.types import Tensor

# Maps inputs, and their centres and scales, to the base function's values.
BaseTerm = Callable[[Tensor, tuple[Tensor, Tensor]], Tensor]


def projected_weights(rules: StepRules, kernel: Tensor, grid: Grid) -> RampWeights:
    """Project `kernel`, and return the weights of its ramps.

    Projecting in every call keeps the guarantee whatever wrote the kernel.
    """
    return rules.with_storage(lambda storage: storage.weights(kernel, grid, project=True))


class SeparateForward:
    """The forward pass of a layer that has one spline per edge.

    Attributes:
        blocks: The independent blocks that `connections` splits the layer into, or None. Only
            the blocks are multiplied.
    """

    def __init__(self, degree: int, connections: np.ndarray | None) -> None:
        self.degree, self.blocks = degree, None
        if connections is not None and connections.shape[1] > 1:
            self.blocks = find_blocks(~connections)
        if self.blocks is not None:
            self._mask = Constant(self.blocks.mask)
            self._edges = _Gather(self.blocks.edges, 1)
            self._inputs = _Gather(self.blocks.inputs, 0)
            self._knots = _Gather(self.blocks.inputs.ravel(), 1)
            self._units = _Gather(self.blocks.units, 0)
        self._memo: Memo[tuple[Grid, Basis]] = Memo()

    def __call__(
        self,
        x: Tensor,
        weights: LayerWeights,
        knots: Tensor,
        scaling: Scaling,
        rules: StepRules,
        base: BaseTerm | None,
        dtype: str,
        training: bool,
    ) -> Tensor:
        """Map (rows, inputs) to (rows, units)."""
        x = ops.transpose(x)
        grid, basis = self._memo(knots, self._prepare)
        controls, level, base_weight = projected_weights(rules, weights.kernel, grid)
        total = self._sum_splines(x, basis, controls, dtype, training)
        total = total + ops.transpose(ops.sum(level, axis=1))
        if base is not None:
            center, scale = (ops.reshape(part, (-1, 1)) for part in scaling[:2])
            base_weight = ops.reshape(base_weight, base_weight.shape[1:])
            total = total + ops.transpose(base_weight) @ base(x, (center, scale))
        return ops.transpose(total + ops.reshape(weights.bias, (-1, 1)))

    def _sum_splines(
        self, x: Tensor, basis: Basis, controls: Tensor, dtype: str, training: bool
    ) -> Tensor:
        """Map (inputs, rows) to (units, rows)."""
        if self.blocks is None:
            return evaluate(x, basis, controls, dtype, training)
        block_controls = self._edges(ops.reshape(controls, (controls.shape[0], -1)))
        block_controls = block_controls * self._mask.like(block_controls)
        total = evaluate(self._inputs(x), basis, block_controls, dtype, training)
        return self._units(ops.reshape(total, (total.shape[0] * total.shape[1], -1)))

    def _prepare(self, knots: Tensor) -> tuple[Grid, Basis]:
        grid = make_grid(knots)
        if self.blocks is None:
            return grid, make_basis(grid, self.degree)
        block_grid = Grid(*map(self._knots, grid))
        return grid, make_basis(block_grid, self.degree, len(self.blocks.inputs))


class SharedForward:
    """The forward pass of a layer that has one spline per input. It takes the same arguments."""

    def __init__(self, degree: int) -> None:
        self.degree = degree
        self._memo: Memo[tuple[Grid, pointwise.PointwiseBasis]] = Memo()

    def __call__(
        self,
        x: Tensor,
        weights: LayerWeights,
        knots: Tensor,
        scaling: Scaling,
        rules: StepRules,
        base: BaseTerm | None,
        dtype: str,
        training: bool,
    ) -> Tensor:
        grid, basis = self._memo(knots, self._prepare)
        controls, level, base_weight = projected_weights(rules, weights.kernel, grid)
        controls = ops.reshape(controls, controls.shape[:2])
        level, base_weight = ops.reshape(level, (-1,)), ops.reshape(base_weight, (-1,))
        values = pointwise.evaluate(x, basis, controls, level, training)
        if base is not None:
            values = values + base_weight * base(x, (scaling.base_center, scaling.base_scale))
        matrix, fixed = weights.edge_weights, ops.stop_gradient(weights.edge_weights)
        if (clipped := rules.clip_edge_weights(fixed)) is not fixed:
            matrix = straight_through(matrix, clipped)
        return ops.cast(ops.cast(values, dtype) @ ops.cast(matrix, dtype), x.dtype) + weights.bias

    def _prepare(self, knots: Tensor) -> tuple[Grid, pointwise.PointwiseBasis]:
        grid = make_grid(knots)
        return grid, pointwise.make_basis(grid, self.degree)


def kernel_to_penalize(
    weights: LayerWeights, knots: Tensor, rules: StepRules, as_curves: bool
) -> Tensor:
    """Return the kernel that a regularizer sees, which has one spline per edge.

    With `as_curves`, bent edges are converted to the plain layout, so that a curve has the same
    penalty however it is stored.
    """
    kernel, matrix = weights.kernel, weights.edge_weights

    def plain_layout(storage: Storage) -> Tensor:
        if isinstance(storage, SlopeStorage) and storage.bent:
            return storage.without_steps(weights.kernel, make_grid(knots))
        return weights.kernel

    if as_curves:
        kernel = rules.with_storage(plain_layout)
    if matrix is None:
        return kernel
    w_spline = kernel[W_SPLINE:] + ops.zeros_like(matrix)
    return ops.concatenate([kernel[:W_SPLINE] * matrix, w_spline], 0)


class _Gather:
    """Gathers fixed indices along an axis. On PyTorch it converts them to a tensor only once."""

    def __init__(self, indices: np.ndarray, axis: int) -> None:
        self.indices: Tensor = indices.astype("int32")
        self.axis = axis
        if keras.backend.backend() == "torch":
            with keras.device("cpu"):
                self.indices = keras.ops.convert_to_tensor(self.indices, "int64")

    def __call__(self, x: Tensor) -> Tensor:
        return ops.take(x, self.indices, self.axis)
