"""A layer's rules in the form that its forward pass and its constraints use.

`ConstantRules` is for rules whose values are known, as in eager calls and exports. `TracedRules`
is for a compiled step, which gets the rules as tensors each time that it runs. The two have the
same methods, and give the same results to rounding.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import keras

from keras_monokan._backend.light_ops import ops
from keras_monokan.shapes import rule_codes
from keras_monokan.shapes.arguments import OPEN, Bounds
from keras_monokan.shapes.edge_rules import EdgeRules
from keras_monokan.spline.clipping import leak_gradient, leaky_clip
from keras_monokan.spline.grid import Constant
from keras_monokan.spline.kernel import SlopeStorage
from keras_monokan.spline.paper import PaperStorage
from keras_monokan.types import Tensor

T = TypeVar("T")
Storage = SlopeStorage | PaperStorage


class ConstantRules:
    """Rules as constants. It leaves out every op that they make needless.

    Args:
        storage: Projects and reads the kernel.
        weight_rules: The signs of a shared layer's edge weights.
        bounds: The output range, in numbers that the output's dtype can hold.
    """

    def __init__(self, storage: Storage, weight_rules: EdgeRules | None, bounds: Bounds) -> None:
        self._storage, self._bounds, self._weight_box = storage, bounds, None
        if weight_rules is not None and not weight_rules.free.all():
            self._weight_box = Constant(weight_rules.low), Constant(weight_rules.high)

    def with_storage(self, function: Callable[[Storage], T]) -> T:
        """Call `function` with the storage that keeps the kernel's rules."""
        return function(self._storage)

    def clip_edge_weights(self, matrix: Tensor) -> Tensor:
        if self._weight_box is None:
            return matrix
        return ops.clip(matrix, *(end.like(matrix) for end in self._weight_box))

    def clip_outputs(self, outputs: Tensor, training: bool) -> Tensor:
        if self._bounds == OPEN:
            return outputs
        return leaky_clip(outputs, self._bounds) if training else ops.clip(outputs, *self._bounds)


class TracedRules(NamedTuple):
    """Rules as tensors.

    Looking up each edge's rules takes time, and the rules seldom change after a step is traced. So
    the step also has those that the layer had then, as constants, and uses them if they still hold.

    Attributes:
        expected: The rules when the step was traced. None on PyTorch, where a branch would make
            the host wait for the device.
        is_expected: Returns whether the tensors still hold those rules.
        storage: Returns the storage for the tensors' rules.
        weight_signs: The sign class of each edge weight in a shared layer, and otherwise None.
        bounds: The lower and the upper bound of the output, which may be infinite.
    """

    expected: ConstantRules | None
    is_expected: Callable[[], Tensor]
    storage: Callable[[], Storage]
    weight_signs: Tensor | None
    bounds: Tensor

    def with_storage(self, function: Callable[[Storage], T]) -> T:
        if (expected := self.expected) is None:
            return function(self.storage())
        return ops.cond(
            self.is_expected(),
            _recomputed(lambda: expected.with_storage(function)),
            _recomputed(lambda: function(self.storage())),
        )

    def clip_edge_weights(self, matrix: Tensor) -> Tensor:
        box = rule_codes.sign_bounds(self.weight_signs)
        return ops.clip(matrix, *(ops.cast(end, matrix.dtype) for end in box))

    def clip_outputs(self, outputs: Tensor, training: bool) -> Tensor:
        def clip(x: Tensor) -> Tensor:
            clipped = ops.clip(x, *ops.unstack(ops.cast(self.bounds, x.dtype)))
            return leak_gradient(x, clipped) if training else clipped

        if self.weight_signs is None and len(outputs.shape) == 2:
            # A full layer computes with the batch on the last axis. XLA cancels these transposes
            # with the layer's own, and would otherwise run the gradient across the memory's order.
            return ops.transpose(clip(ops.transpose(outputs)))
        return clip(outputs)


StepRules = ConstantRules | TracedRules


def _recomputed(branch: Callable[[], T]) -> Callable[[], T]:
    """Make JAX recompute a branch for its gradient.

    Otherwise each branch returns the intermediate values of both, with zeros for the other's.
    """
    if keras.backend.backend() != "jax":
        return branch
    import jax

    return jax.checkpoint(branch, prevent_cse=False)
