"""The sum of a layer's edges, from its stored kernel. It holds what only the rules decide."""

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
    """Projecting in each call makes the guarantee independent of who wrote the kernel."""
    if storage.active:
        kernel = straight_through(kernel, storage.project(ops.stop_gradient(kernel), grid))
    return storage.weights(kernel, grid)


class SplineSum:
    """Edges that are removed for good, as between an ensemble's members, are not multiplied."""

    def __init__(self, storage: SlopeStorage | PaperStorage, degree: int, units: int) -> None:
        self.storage, self.degree = storage, degree
        removed = storage.rules.pruned
        self.blocks = find_blocks(removed) if removed.shape[1] == units > 1 else None
        if self.blocks is not None:
            self._real = Constant(self.blocks.real)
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
        """For (inputs, rows): the splines' sums, (units, rows), and the base weights."""
        grid, basis = self._memo(knots, self._prepare)
        controls, level, base = projected_weights(self.storage, kernel, grid)
        if self.blocks is None:
            total = evaluate(x, basis, controls, dtype, training)
        else:
            own = self._edges(ops.reshape(controls, (controls.shape[0], -1)))
            own = own * self._real.like(own)
            total = evaluate(self._inputs(x), basis, own, dtype, training)
            total = ops.reshape(total, (total.shape[0] * total.shape[1], -1))
            total = self._units(total)
        return total + ops.transpose(ops.sum(level, axis=1)), ops.reshape(base, base.shape[1:])

    def _prepare(self, knots: Tensor) -> tuple[Grid, Basis]:
        grid = make_grid(knots)
        if self.blocks is None:
            return grid, make_basis(grid, self.degree)
        own = Grid(*map(self._knots, grid))
        return grid, make_basis(own, self.degree, len(self.blocks.inputs))


class _Gather:
    """Takes fixed positions along an axis. PyTorch gets them as a tensor just once."""

    def __init__(self, positions: np.ndarray, axis: int) -> None:
        self.positions: Tensor = positions.astype("int32")
        self.axis = axis
        if keras.backend.backend() == "torch":
            with keras.device("cpu"):
                self.positions = keras.ops.convert_to_tensor(self.positions)

    def __call__(self, x: Tensor) -> Tensor:
        return keras.ops.take(x, keras.ops.convert_to_tensor(self.positions), axis=self.axis)
