"""Penalties on the curves of a `MonoKANDense` kernel."""

from collections.abc import Callable
from typing import Any

import keras

from keras_monokan._backend.light_ops import ops
from keras_monokan._utils.checks import check_amount
from keras_monokan.spline.kernel import BASE, LEVEL, W_SPLINE, count_knots
from keras_monokan.types import Tensor


@keras.saving.register_keras_serializable(package="keras_monokan")
class CurvePenalty(keras.regularizers.Regularizer):
    """A `kernel_regularizer` that favours smooth curves and few edges.

    Both terms measure an input by its position among the knots, not in its original units. So one
    strength suits columns of any scale, and has about the same effect for any `num_knots`.

    Args:
        smoothness: Multiplies the integral of each spline's squared second derivative, with
            the knots spread evenly over [0, 1].
        sparsity: Multiplies each edge's size (a group lasso), which drives whole edges to zero
            for `prune` to remove.

    Example:
        >>> from keras_monokan import MonoKANDense
        >>> layer = MonoKANDense(4, kernel_regularizer=CurvePenalty(smoothness=1e-5))
    """

    def __init__(self, smoothness: float = 0.0, sparsity: float = 0.0) -> None:
        self.smoothness = check_amount(smoothness, "smoothness")
        self.sparsity = check_amount(sparsity, "sparsity")

    def __call__(self, x: Tensor) -> Tensor:
        x = ops.convert_to_tensor(x)
        return curve_penalty(x, self.smoothness or None, self.sparsity or None)

    def get_config(self) -> dict[str, Any]:
        return {"smoothness": self.smoothness, "sparsity": self.sparsity}


def curve_penalty(kernel: Tensor, smoothness: Tensor | None, sparsity: Tensor | None) -> Tensor:
    """Compute `CurvePenalty` for a cubic kernel. A strength may be a tensor, or None to skip it."""
    num_knots, rows = count_knots(kernel.shape), kernel.shape[0]
    controls, _, base, w_spline_offset = ops.split(
        kernel, [rows + LEVEL, rows + BASE, rows + W_SPLINE], 0
    )
    slopes = controls * ((1 + w_spline_offset) * (num_knots - 1))
    terms = []
    if smoothness is not None:
        # The second derivative is linear on an interval, from `left` to `right`.
        at_knots, between = ops.split(slopes, [num_knots], 0)
        left, right = between - at_knots[:-1], at_knots[1:] - between
        roughness = ops.sum(left * (left + right) + right * right, axis=None)
        terms.append(roughness * (smoothness * (4 * (num_knots - 1) / 3)))
    if sparsity is not None:
        squares = ops.sum(slopes * slopes, axis=0) / slopes.shape[0] + base * base
        terms.append(sparsity * ops.sum(ops.sqrt(squares + 1e-12), axis=None))
    return sum(terms[1:], terms[0]) if terms else ops.zeros((), dtype=kernel.dtype)


class FunctionPenalty(keras.regularizers.Regularizer):
    """A regularizer that calls a function. Keras 3.13 does not accept the function itself."""

    def __init__(self, penalty: Callable[[Tensor], Tensor]) -> None:
        self.penalty = penalty

    def __call__(self, x: Tensor) -> Tensor:
        return self.penalty(x)
