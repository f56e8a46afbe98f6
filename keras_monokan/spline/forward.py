"""The forward pass of a layer that has one spline per edge, from its kernel to its sums."""

import keras
import numpy as np

from keras_monokan._backend.light_ops import ops
from keras_monokan.spline.blocks import find_blocks
from keras_monokan.spline.evaluate import Basis, evaluate, make_basis
from keras_monokan.spline.grid import Constant, Grid, RampWeights, make_grid, straight_through
from keras_monokan.spline.kernel import SlopeStorage
from keras_monokan.spline.paper import PaperStorage
from keras_monokan.spline.torch_paths import Memo
from keras_monokan.types import Tensor


def projected_weights(
    storage: SlopeStorage | PaperStorage, kernel: Tensor, grid: Grid
) -> RampWeights:
    """Project `kernel`, and return the weights of its ramps.

    Projecting in every call keeps the guarantee whatever wrote the kernel.
    """
    if storage.active:
        kernel = straight_through(kernel, storage.project(ops.stop_gradient(kernel), grid))
    return storage.weights(kernel, grid)


class SplineSum:
    """Sums a layer's splines into its units, under one set of rules.

    If the removed edges split the layer into blocks, it multiplies only the blocks.
    """

    def __init__(self, storage: SlopeStorage | PaperStorage, degree: int, units: int) -> None:
        self.storage, self.degree = storage, degree
        removed = storage.rules.pruned
        self.blocks = find_blocks(removed) if removed.shape[1] == units > 1 else None
        if self.blocks is not None:
            self._mask = Constant(self.blocks.mask)
            self._edges, self._inputs = (
                _Gather(self.blocks.edges, 1),
                _Gather(self.blocks.inputs, 0),
            )
            self._knots = _Gather(self.blocks.inputs.ravel(), 1)
            self._units = _Gather(self.blocks.units, 0)
        self._memo: Memo[tuple[Grid, Basis]] = Memo()

    def __call__(
        self, x: Tensor, kernel: Tensor, knots: Tensor, dtype: str, training: bool
    ) -> tuple[Tensor, Tensor]:
        """Map (inputs, rows) to the splines' sums, (units, rows). Also return the base weights."""
        grid, basis = self._memo(knots, self._prepare)
        controls, level, base = projected_weights(self.storage, kernel, grid)
        if self.blocks is None:
            total = evaluate(x, basis, controls, dtype, training)
        else:
            block_controls = self._edges(ops.reshape(controls, (controls.shape[0], -1)))
            block_controls = block_controls * self._mask.like(block_controls)
            total = evaluate(self._inputs(x), basis, block_controls, dtype, training)
            total = ops.reshape(total, (total.shape[0] * total.shape[1], -1))
            total = self._units(total)
        return total + ops.transpose(ops.sum(level, axis=1)), ops.reshape(base, base.shape[1:])

    def _prepare(self, knots: Tensor) -> tuple[Grid, Basis]:
        grid = make_grid(knots)
        if self.blocks is None:
            return grid, make_basis(grid, self.degree)
        block_grid = Grid(*map(self._knots, grid))
        return grid, make_basis(block_grid, self.degree, len(self.blocks.inputs))


class _Gather:
    """Gathers fixed indices along an axis. On PyTorch it converts them to a tensor only once."""

    def __init__(self, indices: np.ndarray, axis: int) -> None:
        self.indices: Tensor = indices.astype("int32")
        self.axis = axis
        if keras.backend.backend() == "torch":
            with keras.device("cpu"):
                self.indices = keras.ops.convert_to_tensor(self.indices, "int64")

    def __call__(self, x: Tensor) -> Tensor:
        if keras.backend.backend() == "torch":  # ONNX lacks an op that Keras's `take` uses
            return x[(slice(None),) * self.axis + (self.indices.to(x.device),)]
        return keras.ops.take(x, keras.ops.convert_to_tensor(self.indices), axis=self.axis)
