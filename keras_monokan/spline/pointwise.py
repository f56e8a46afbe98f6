"""Evaluates one spline for each input, entry by entry."""

from keras_monokan.spline import ramps
from keras_monokan.spline.grid import make_grid, straight_through
from keras_monokan.spline.kernel import SlopeStorage
from keras_monokan.spline.light_ops import ops
from keras_monokan.types import Tensor


class PointwiseSplines:
    def __init__(self, storage: SlopeStorage) -> None:
        self.storage = storage

    def __call__(
        self, x: Tensor, kernel: Tensor, knots: Tensor, training: bool
    ) -> tuple[Tensor, Tensor]:
        grid = make_grid(knots)
        degree = self.storage.degree
        if self.storage.active:
            kernel = straight_through(kernel, self.storage.project(ops.stop_gradient(kernel), grid))
        controls, level, base = self.storage.weights(kernel, grid)
        geometry = ramps.make_geometry(grid, degree)
        heights, means = ramps.heights_and_means(geometry, degree)
        controls = controls * heights
        columns = ops.concatenate(
            ramps.columns(ops.transpose(x)[None], geometry, degree, not training), 0
        )
        total = ops.sum(columns * controls, 0) + (level[0] - ops.sum(controls * means, 0))
        return ops.transpose(total), ops.reshape(base, (-1,))
