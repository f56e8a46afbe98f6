"""Evaluates all splines of a layer: expand each input to 2K basis columns, then multiply.

With `t_k` the position of x in interval k, clipped to [0, 1], and `hat_k` the tent that is 1
at knot k and 0 at its neighbours, the cubic Hermite spline is

    S(x) = y_1 + sum_k (y_{k+1} - y_k) t_k^2 (3 - 2 t_k) + sum_k m_k (x - x_k) hat_k^2

The first and last tents stay at 1 beyond the knots, which gives the straight tails. Each column
is flat wherever a clip has its corner, so gradients are right on the knots too, whatever
a backend takes for the gradient of `clip` there. The batch is the last axis throughout.
"""

from collections.abc import Callable
from typing import Any

import keras
from keras import ops

from keras_monokan.spline.grid import Curves, Grid, Tensor, rises


def evaluate(x: Tensor, grid: Grid, curves: Curves, dtype: str, training: bool) -> Tensor:
    """Sum the splines into each unit.

    Args:
        x: (inputs, batch), in the dtype of the knots.
        grid: The knots.
        curves: The edges.
        dtype: The dtype of the matrix products.
        training: Whether to use the hand-written gradient. It is faster and smaller under XLA,
            but has no forward mode.

    Returns:
        (units, batch), in the dtype of the knots.
    """
    num_knots = grid.knots.shape[0]
    inverse, zero = 1 / grid.widths, ops.zeros_like(grid.widths[:1])
    # Bumps are measured in spans, so that large raw inputs fit into float16.
    geometry = (
        grid.knots,
        ops.concatenate([inverse, zero], axis=0),
        ops.concatenate([zero, inverse], axis=0),
        1 / grid.spans,
    )
    rise = rises(curves, grid)
    steps = ops.concatenate([rise, ops.zeros_like(rise[:1])], axis=0)
    weights = [_as_matrix(part, dtype) for part in (steps, curves.slopes * grid.spans)]
    by_hand = training and keras.backend.backend() != "torch"
    total = (_contract_by_hand if by_hand else _contract)(x, *weights, *geometry)
    share_above = ops.arange(num_knots - 1, 0, -1, dtype=x.dtype)[:, None, None] / num_knots
    first_values = curves.level - ops.sum(rise * share_above, axis=0)
    return ops.cast(total, x.dtype) + ops.sum(first_values, axis=0)[:, None]


def _as_matrix(coefficients: Tensor, dtype: str) -> Tensor:
    """(K, inputs, units) to (units, K * inputs)."""
    return ops.cast(ops.transpose(ops.reshape(coefficients, (-1, coefficients.shape[-1]))), dtype)


def _locate(x: Tensor, knots: Tensor, right: Tensor, left: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`x - x_k`, `t_k` and `hat_k`, each (K, inputs, batch)."""
    offset = x - knots
    t = ops.clip(offset * right, 0.0, 1.0)
    return offset, t, ops.clip(offset * left + 1, 0.0, 1.0) - t


def _columns(x: Tensor, geometry: tuple[Tensor, ...], dtype: Any) -> list[Tensor]:
    """The step and the bump columns, each (K * inputs, batch)."""
    knots, right, left, per_span = geometry
    offset, t, hat = _locate(x, knots, right, left)
    shape = (knots.shape[0] * knots.shape[1], -1)
    columns = (t * t * (3 - 2 * t), offset * per_span * (hat * hat))
    return [ops.cast(ops.reshape(part, shape), dtype) for part in columns]


def _contract(x: Tensor, steps: Tensor, bumps: Tensor, *geometry: Tensor) -> Tensor:
    step_columns, bump_columns = _columns(x, geometry, steps.dtype)
    return steps @ step_columns + bumps @ bump_columns


def _contract_by_hand(x: Tensor, steps: Tensor, bumps: Tensor, *geometry: Tensor) -> Tensor:
    """`_contract` with a gradient that keeps nothing of the forward pass but its columns."""

    @ops.custom_gradient
    def contract(*args: Tensor) -> tuple[Tensor, Callable[[Tensor], Any]]:
        return _contract(*args), lambda upstream: _gradient(upstream, *args)

    return contract(x, steps, bumps, *geometry)


def _gradient(
    upstream: Tensor, x: Tensor, steps: Tensor, bumps: Tensor, *geometry: Tensor
) -> tuple[Tensor, ...]:
    knots, right, left, per_span = geometry
    _, t, hat = _locate(x, knots, right, left)
    from_steps, from_bumps = (
        ops.cast(ops.reshape(ops.transpose(part) @ upstream, (*knots.shape[:2], -1)), x.dtype)
        for part in (steps, bumps)
    )
    terms = from_steps * (6 * right) * t * (1 - t) + from_bumps * per_span * hat * (3 * hat - 2)
    # XLA fuses a chain of additions with the terms, but writes them all out for a reduction.
    for_x = sum(ops.unstack(terms, axis=0))
    for_weights = [ops.einsum("cb,ub->uc", part, upstream) for part in _columns(x, geometry, steps.dtype)]
    return for_x, *for_weights, *(ops.zeros_like(part) for part in geometry)
