"""Evaluates all splines of a layer: a basis expansion of each input, then a matrix product.

The basis functions are the ramps of `ramps.py`. The batch is the last axis. A layer that is split
into blocks has one more leading axis, for the block.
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
    """Everything that `evaluate` needs and that depends only on the knots."""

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
    """Sum the splines into each unit. Each spline has a mean of zero over its knots.

    Args:
        x: (..., inputs, batch), in the dtype of the knots.
        basis: The result of `make_basis`.
        controls: The control slopes times their widths, (ramps, blocks * inputs, units).
        dtype: The dtype of the matrix products.
        training: Whether to favour a fast step. The middle ramp is then monotone only up to
            rounding, and JAX and TensorFlow use the custom derivatives at the end of this file.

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
        total = chunks.in_chunks(_contract_with_jvp(basis.degree), x, weights, *basis.geometry)
    elif training:
        total = _contract_with_gradient(x, weights, basis)
    elif ramps.FOR_LITERT:
        total = _contract_for_litert(x, weights, basis)
    else:
        total = _contract(basis.degree, True, x, weights, *basis.geometry)
    return ops.cast(total, x.dtype) - offset


def base_term(
    x: Tensor, scaling: Tensor, activation: Callable[[Tensor], Tensor], training: bool
) -> Tensor:
    """Return `activation((x - centre) / scale)`. `scaling` holds the centres and the scales."""
    center, scale = scaling[0], ops.maximum(ops.abs(scaling[1]), MIN_WIDTH)
    if not training and ramps.FOR_LITERT:
        factor = ramps.unit_factor(scale)  # see `ramps.rescale_for_litert`
        x, center, scale = x * factor, center * factor, scale * factor
    z = (x - center) / scale
    if activation is not keras.activations.sigmoid:
        return ops.cast(activation(z), x.dtype)
    if training or keras.backend.backend() == "torch":
        return ops.sigmoid(z)
    fixed = ops.stop_gradient(z)
    rounded = ramps.quantize(fixed)
    if ramps.FOR_LITERT:
        # The limits change nothing here. They hold `z` in place in 16-bit and 8-bit models, which
        # cannot represent the number of steps.
        rounded = ops.minimum(ops.maximum(rounded, fixed - 2**-10), fixed + 2**-10)
    return straight_through(ops.sigmoid(z), _logistic(rounded))


def monotone_sigmoid(z: Tensor) -> Tensor:
    """A sigmoid that is monotone bit for bit.

    TensorFlow's sigmoid sometimes falls in its last bit. This one first rounds `z` to a fixed step,
    which changes `exp` by more than its rounding error.
    """
    return _logistic(ramps.quantize(z))


def _logistic(z: Tensor) -> Tensor:
    return 1 / (1 + ops.exp(-z))


def _in_blocks(part: Tensor, num_blocks: int | None) -> Tensor:
    """Reshape (rows, blocks * inputs, units) to (blocks, rows, inputs, units)."""
    if num_blocks is None:
        return part
    return ops.swapaxes(ops.reshape(part, (part.shape[0], num_blocks, -1, part.shape[2])), 0, 1)


def _columns(
    x: Tensor, geometry: Geometry, degree: int, bit_monotone: bool, dtype: object
) -> list[Tensor]:
    """Return the columns of each family of ramps, (..., ramps * inputs, batch)."""
    # tf2onnx moves a transpose across a broadcast wrongly, so the ranks must match first.
    families = ramps.columns(_with_knot_axis(x), geometry, degree, bit_monotone)
    return [_flattened(family, dtype) for family in families]


def _flattened(family: Tensor, dtype: object) -> Tensor:
    *block_axis, count, inputs, _ = family.shape
    return ops.cast(ops.reshape(family, (*block_axis, count * inputs, -1)), dtype)


def _with_knot_axis(x: Tensor) -> Tensor:
    return ops.reshape(x, (*x.shape[:-2], 1, x.shape[-2], -1))


def _by_family(weights: Tensor, geometry: Geometry) -> list[Tensor]:
    """Split `weights` into those of the knots' ramps and those of any middle ramps."""
    split = geometry.knots.shape[-3] * geometry.knots.shape[-2]
    if weights.shape[-1] == split:
        return [weights]
    return [weights[..., :split], weights[..., split:]]


def _contract(
    degree: int, bit_monotone: bool, x: Tensor, weights: Tensor, *parts: Tensor
) -> Tensor:
    """Multiply `weights` by the columns of `x`. `parts` are the fields of a `Geometry`."""
    geometry = Geometry(*parts)
    columns = _columns(x, geometry, degree, bit_monotone, weights.dtype)
    first, *others = (w @ c for w, c in zip(_by_family(weights, geometry), columns, strict=True))
    return sum(others, first)


def _contract_for_litert(x: Tensor, weights: Tensor, basis: Basis) -> Tensor:
    """Compute `_contract` by the rules that `ramps.py` lists for LiteRT."""
    x, geometry = ramps.rescale_for_litert(x, basis.geometry, axis=-3)
    x, inputs, families = _with_knot_axis(x), x.shape[-2], _by_family(weights, geometry)
    # A gather, since XLA lacks the higher derivatives of a concatenation.
    count = families[0].shape[-1]
    families.append(ops.take(families[0], [*range(inputs), *range(count - inputs, count)], axis=-1))
    columns = [*ramps.columns(x, geometry, basis.degree, True, False), ramps.tails(x, geometry)]
    first, *others = (w @ _flattened(c, w.dtype) for w, c in zip(families, columns, strict=True))
    return sum(others, first)


@cache
def _contract_with_jvp(degree: int) -> Callable[..., Tensor]:
    """Return `_contract` with a custom JVP for JAX. The JVP's transpose equals `_gradient`."""
    import jax

    contract: Any = jax.custom_jvp(lambda *args: _contract(degree, False, *args))

    def rule(primals: tuple[Tensor, ...], tangents: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
        (x, weights, *parts), (x_tangent, weights_tangent, *_) = primals, tangents
        geometry, total = Geometry(*parts), contract(*primals)
        terms = []
        if not isinstance(x_tangent, jax.custom_derivatives.SymbolicZero):
            slopes = ramps.slopes(_with_knot_axis(x), geometry, degree)
            for family_weights, slope in zip(_by_family(weights, geometry), slopes, strict=True):
                # Stacked copies transpose to a chain of additions, which XLA fuses. A broadcast
                # would transpose to a reduction, which it does not fuse.
                count = family_weights.shape[-1] // x.shape[-2]
                column_tangents = ops.stack([x_tangent] * count, axis=-3) * slope[..., :count, :, :]
                column_tangents = ops.reshape(
                    column_tangents, (*x.shape[:-2], family_weights.shape[-1], x.shape[-1])
                )
                terms.append(family_weights @ ops.cast(column_tangents, family_weights.dtype))
        if not isinstance(weights_tangent, jax.custom_derivatives.SymbolicZero):
            equation = "gcb,guc->gub" if len(x.shape) == 3 else "cb,uc->ub"
            columns = _columns(x, geometry, degree, False, weights.dtype)
            pairs = zip(columns, _by_family(weights_tangent, geometry), strict=True)
            terms += [ops.einsum(equation, *pair) for pair in pairs]
        return total, sum(terms, ops.zeros_like(total))

    contract.defjvp(rule, symbolic_zeros=True)
    return contract


def _contract_with_gradient(x: Tensor, weights: Tensor, basis: Basis) -> Tensor:
    """Run `_contract` with a custom gradient for TensorFlow, which derives forward mode from it."""

    @ops.custom_gradient
    def contract(*args: Tensor) -> tuple[Tensor, Callable[[Tensor], Any]]:
        total = _contract(basis.degree, False, *args)
        return total, lambda upstream: _gradient(basis.degree, upstream, *args)

    return contract(x, weights, *basis.geometry)


def _gradient(
    degree: int, upstream: Tensor, x: Tensor, weights: Tensor, *parts: Tensor
) -> tuple[Tensor, ...]:
    """The vector-Jacobian product of `_contract`. Its only intermediate values are the columns."""
    geometry = Geometry(*parts)
    *block_axis, _, inputs, _ = geometry.knots.shape
    terms = []
    slopes = ramps.slopes(_with_knot_axis(x), geometry, degree)
    for family_weights, slope in zip(_by_family(weights, geometry), slopes, strict=True):
        count = family_weights.shape[-1] // inputs
        column_gradients = ops.reshape(
            ops.swapaxes(family_weights, -1, -2) @ upstream, (*block_axis, count, inputs, -1)
        )
        terms += ops.unstack(
            ops.cast(column_gradients, x.dtype) * slope[..., :count, :, :], axis=len(block_axis)
        )
    # XLA fuses a chain of additions with its terms. For a reduction it would store every term.
    x_gradient = sum(terms)
    equation = "gcb,gub->guc" if block_axis else "cb,ub->uc"
    columns = _columns(x, geometry, degree, False, weights.dtype)
    weights_gradient = ops.concatenate(
        [ops.einsum(equation, c, upstream) for c in columns], axis=-1
    )
    return x_gradient, weights_gradient, *(ops.zeros_like(part) for part in parts)
