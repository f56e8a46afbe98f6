"""Evaluates all splines of a layer: expand each input to its ramps, then multiply.

The batch is the last axis. A layer in blocks has one more leading axis, for the block.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import keras

from keras_monokan._backend.light_ops import ops
from keras_monokan.spline import chunks, ramps, torch_paths
from keras_monokan.spline.grid import MIN_WIDTH, Grid, straight_through
from keras_monokan.spline.ramps import Geometry
from keras_monokan.types import Tensor


class Basis(NamedTuple):
    """All that evaluation needs of the knots."""

    geometry: Geometry
    heights: Tensor  # (ramps, 1, 1)
    means: Tensor  # (..., 1, ramps * inputs)
    lookup: torch_paths.LookupTable | None
    degree: int
    num_blocks: int | None


def make_basis(grid: Grid, degree: int, num_blocks: int | None = None) -> Basis:
    geometry = ramps.make_geometry(grid, degree)
    heights, means = ramps.heights_and_means(geometry, degree)
    geometry = Geometry(*(_in_blocks(part, num_blocks) for part in geometry))
    means = _in_blocks(means, num_blocks)
    means = ops.reshape(means, (*means.shape[:-3], 1, -1))
    lookup = None
    if keras.backend.backend() == "torch" and torch_paths.is_plain(geometry.knots):
        lookup = torch_paths.make_lookup(geometry, degree)
    return Basis(geometry, heights, means, lookup, degree, num_blocks)


def evaluate(x: Tensor, basis: Basis, controls: Tensor, dtype: str, training: bool) -> Tensor:
    """Sum the splines into each unit. Each has a mean of zero over its knots.

    Args:
        x: (..., inputs, batch), in the dtype of the knots.
        basis: Of the knots.
        controls: The control slopes times their widths, (ramps, blocks * inputs, units).
        dtype: That of the matrix products.
        training: Whether to favour a quick step. Then the middle ramp is monotone to rounding
            only, and JAX and TensorFlow take derivatives by the rules at the end of this file.

    Returns:
        (..., units, batch), in the dtype of the knots.
    """
    weights = _in_blocks(controls * basis.heights, basis.num_blocks)
    weights = ops.reshape(weights, (*weights.shape[:-3], -1, weights.shape[-1]))
    offset = ops.swapaxes(basis.means @ weights, -1, -2)
    weights = ops.cast(ops.swapaxes(weights, -1, -2), dtype)
    if basis.lookup is not None and torch_paths.is_plain(x):
        total = weights @ ops.cast(torch_paths.look_up(x, basis.lookup), dtype)
    elif keras.backend.backend() == "torch":
        total = _contract(
            basis.degree, not training, torch_paths.lay_out(x), weights, *basis.geometry
        )
    elif training and keras.backend.backend() == "jax":
        total = chunks.in_chunks(_contract_with_tangent(basis.degree), x, weights, *basis.geometry)
    elif training:
        total = _contract_with_gradient(x, weights, basis)
    else:
        total = _contract(basis.degree, True, x, weights, *basis.geometry)
    return ops.cast(total, x.dtype) - offset


def base_term(
    x: Tensor, scaling: Tensor, activation: Callable[[Tensor], Tensor], training: bool
) -> Tensor:
    """The base function of each input. `scaling` stacks centres and scales that fit `x`."""
    z = (x - scaling[0]) / ops.maximum(ops.abs(scaling[1]), MIN_WIDTH)
    if activation is not keras.activations.sigmoid:
        return ops.cast(activation(z), x.dtype)
    if training or keras.backend.backend() == "torch":
        return ops.sigmoid(z)
    return straight_through(ops.sigmoid(z), monotone_sigmoid(ops.stop_gradient(z)))


def monotone_sigmoid(z: Tensor) -> Tensor:
    """TensorFlow's own sigmoid falls in its last bit here and there. On this grid `exp` cannot."""
    return 1 / (1 + ops.exp(-ramps.on_grid(z)))


def _in_blocks(part: Tensor, num_blocks: int | None) -> Tensor:
    """(rows, blocks * inputs, units) to (blocks, rows, inputs, units)."""
    if num_blocks is None:
        return part
    return ops.swapaxes(ops.reshape(part, (part.shape[0], num_blocks, -1, part.shape[2])), 0, 1)


def _columns(
    x: Tensor, geometry: Geometry, degree: int, bit_monotone: bool, dtype: object
) -> list[Tensor]:
    """Each family of ramps, (..., ramps * inputs, batch)."""
    found = []
    # tf2onnx moves a transpose across a broadcast wrongly, so the ranks must match first.
    for part in ramps.columns(_with_knot_axis(x), geometry, degree, bit_monotone):
        *block_axis, count, inputs, _ = part.shape
        found.append(ops.cast(ops.reshape(part, (*block_axis, count * inputs, -1)), dtype))
    return found


def _with_knot_axis(x: Tensor) -> Tensor:
    return ops.reshape(x, (*x.shape[:-2], 1, x.shape[-2], -1))


def _by_family(weights: Tensor, geometry: Geometry) -> list[Tensor]:
    split = geometry.knots.shape[-3] * geometry.knots.shape[-2]
    if weights.shape[-1] == split:
        return [weights]
    return [weights[..., :split], weights[..., split:]]


def _contract(
    degree: int, bit_monotone: bool, x: Tensor, weights: Tensor, *parts: Tensor
) -> Tensor:
    geometry = Geometry(*parts)
    columns = _columns(x, geometry, degree, bit_monotone, weights.dtype)
    first, *others = (w @ c for w, c in zip(_by_family(weights, geometry), columns, strict=True))
    return sum(others, first)


@cache
def _contract_with_tangent(degree: int) -> Callable[..., Tensor]:
    """`_contract` for JAX, with a forward-mode rule whose transpose is `_gradient`."""
    import jax

    contract: Any = jax.custom_jvp(lambda *args: _contract(degree, False, *args))

    def rule(primals: tuple[Tensor, ...], tangents: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
        (x, weights, *parts), (of_x, of_weights, *_) = primals, tangents
        geometry, total = Geometry(*parts), contract(*primals)
        terms = []
        if not isinstance(of_x, jax.custom_derivatives.SymbolicZero):
            slopes = ramps.slopes(_with_knot_axis(x), geometry, degree)
            for own, slope in zip(_by_family(weights, geometry), slopes, strict=True):
                # A broadcast would transpose to a reduction, and copies to a chain of additions.
                count = own.shape[-1] // x.shape[-2]
                moved = ops.stack([of_x] * count, axis=-3) * slope[..., :count, :, :]
                moved = ops.reshape(moved, (*x.shape[:-2], own.shape[-1], x.shape[-1]))
                terms.append(own @ ops.cast(moved, own.dtype))
        if not isinstance(of_weights, jax.custom_derivatives.SymbolicZero):
            product = "gcb,guc->gub" if len(x.shape) == 3 else "cb,uc->ub"
            columns = _columns(x, geometry, degree, False, weights.dtype)
            pairs = zip(columns, _by_family(of_weights, geometry), strict=True)
            terms += [ops.einsum(product, *pair) for pair in pairs]
        return total, sum(terms, ops.zeros_like(total))

    contract.defjvp(rule, symbolic_zeros=True)
    return contract


def _contract_with_gradient(x: Tensor, weights: Tensor, basis: Basis) -> Tensor:
    """`_contract` for TensorFlow, which derives its forward mode from the gradient."""

    @ops.custom_gradient
    def contract(*args: Tensor) -> tuple[Tensor, Callable[[Tensor], Any]]:
        total = _contract(basis.degree, False, *args)
        return total, lambda upstream: _gradient(basis.degree, upstream, *args)

    return contract(x, weights, *basis.geometry)


def _gradient(
    degree: int, upstream: Tensor, x: Tensor, weights: Tensor, *parts: Tensor
) -> tuple[Tensor, ...]:
    """It keeps nothing of the forward pass but its columns."""
    geometry = Geometry(*parts)
    *block_axis, _, inputs, _ = geometry.knots.shape
    terms = []
    slopes = ramps.slopes(_with_knot_axis(x), geometry, degree)
    for own, slope in zip(_by_family(weights, geometry), slopes, strict=True):
        count = own.shape[-1] // inputs
        pull = ops.reshape(ops.swapaxes(own, -1, -2) @ upstream, (*block_axis, count, inputs, -1))
        terms += ops.unstack(
            ops.cast(pull, x.dtype) * slope[..., :count, :, :], axis=len(block_axis)
        )
    # XLA fuses a chain of additions with the terms, but writes them all out for a reduction.
    for_x = sum(terms)
    product = "gcb,gub->guc" if block_axis else "cb,ub->uc"
    columns = _columns(x, geometry, degree, False, weights.dtype)
    for_weights = ops.concatenate([ops.einsum(product, c, upstream) for c in columns], axis=-1)
    return for_x, for_weights, *(ops.zeros_like(part) for part in parts)
