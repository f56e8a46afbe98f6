"""Evaluates one spline per input on eager PyTorch. `docs/speed.md` has the timings.

Eager PyTorch fuses no ops, so a sum over all intervals would take about a hundred passes through
memory. This module finds each value's *piece*, which is an interval or a tail, and then looks up
that piece's coefficients in a table.
"""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import accumulate
from typing import Any

from keras_monokan.spline import ramps
from keras_monokan.types import Tensor


def look_up(
    x: Tensor,
    geometry: ramps.Geometry,
    first: Tensor,
    tails: Sequence[Tensor],
    rises: Sequence[Tensor],
    training: bool,
) -> Tensor:
    """Return the splines' values at `x`.

    Args:
        x: (batch, inputs).
        geometry: Each field is (K, inputs).
        first: The values at the first knot.
        tails: The slopes below and above the knots.
        rises: For each ramp of `ramps.of_interval`, what it adds in each interval, (K - 1, inputs).
        training: Whether to favour a fast step. The values are then monotone only up to rounding.
    """
    import torch

    knots, ones = geometry.knots.detach(), torch.ones_like(geometry.knots[:1])
    # Each piece's start and inverse width, which map x to its position in the piece.
    input_maps = torch.cat([knots[:1], knots, ones, geometry.right[:-1].detach(), ones]).view(2, -1)
    x, degree, pad = x.contiguous(), len(rises), torch.nn.functional.pad
    indices = _find_pieces(x.detach(), knots)
    lines = torch.cat([tails[0][None], torch.zeros_like(rises[0]), tails[1][None]])
    table = pad(torch.stack(tuple(rises)), (0, 0, 1, 1))
    if training:
        levels = first + pad(table.sum(0)[:-1].cumsum(0), (0, 0, 1, 0))
        linear, *higher = ramps.as_powers(table.unbind())
        powers = torch.stack([levels, linear + lines, *higher]).flatten(1)
        return _with_gradient()(x, powers, input_maps, indices)[0]
    # Add the rises in the order used below, so that each piece ends exactly where the next starts.
    steps = table[:, :-1].transpose(0, 1).flatten(0, 1).unbind()
    levels = torch.stack(list(accumulate(steps, initial=first))[::degree])
    start, scale, total, line, *piece_rises = (
        _fetch(row.ravel(), indices, x) for row in (*input_maps, levels, lines, *table)
    )
    t = (x - start) * scale
    for rise, ramp in zip(piece_rises, ramps.of_interval(t.clamp(0, 1), degree, True), strict=True):
        total = total + rise * ramp
    return total + line * t


def _find_pieces(x: Tensor, knots: Tensor) -> Tensor:
    """Return each value's index in a flattened (K + 1, inputs) table.

    The comparisons are counted in floats, which is the fastest dtype for them.
    """
    import torch

    count, reached = torch.zeros_like(x), torch.empty_like(x)
    for knot in knots:
        count += torch.ge(x, knot, out=reached)
    columns = torch.arange(x.shape[1], dtype=torch.int32, device=x.device)
    return torch.add(columns, count.int(), alpha=x.shape[1]).ravel()


def _fetch(row: Tensor, indices: Tensor, x: Tensor) -> Tensor:
    return row.index_select(0, indices).view_as(x)


def _evaluate(x: Tensor, powers: Tensor, input_maps: Tensor, indices: Tensor) -> tuple[Tensor, ...]:
    """Return the values and slopes by Horner's rule, and each value's position in its piece."""
    scale = _fetch(input_maps[1], indices, x)
    t = (x - _fetch(input_maps[0], indices, x)).mul_(scale)
    *lower, second, highest = powers.unbind()
    slope = _fetch(highest, indices, x)
    total = _fetch(second, indices, x).addcmul_(slope, t)
    for row in reversed(lower):
        slope = total.addcmul(slope, t)
        total = _fetch(row, indices, x).addcmul_(total, t)
    return total, slope.mul_(scale), t


@cache
def _with_gradient() -> Callable[..., tuple[Tensor, ...]]:
    """Return `_evaluate` with a custom backward pass, which stores half as much as autograd."""
    import torch

    # glibc keeps only twice as much free memory as the largest block yet freed, up to 32 MiB.
    # Freeing this block raises that limit. Otherwise page faults take a third of each step.
    torch.empty(31 << 20, dtype=torch.uint8, device="cpu")

    class PiecewisePolynomial(torch.autograd.Function):
        """The pieces' values, with gradients for `x` and for the coefficients."""

        generate_vmap_rule = True  # for a `vmap` over something else
        forward = staticmethod(_evaluate)

        @staticmethod
        def setup_context(context: Any, inputs: tuple[Tensor, ...], output: Any) -> None:
            context.mark_non_differentiable(*output[1:])
            context.set_materialize_grads(False)
            context.save_for_backward(*inputs, *output[1:])

        @staticmethod
        def backward(context: Any, upstream: Tensor, *_: None) -> tuple[Tensor, ...]:
            if upstream is None:
                return None, None, None, None
            x, powers, input_maps, indices, slope, t = context.saved_tensors
            if torch.is_grad_enabled():  # the gradient will itself be differentiated
                _, slope, t = _evaluate(x, powers, input_maps, indices)
            zero, indices = torch.zeros_like(powers[0]), indices.long()
            terms = accumulate([t] * (len(powers) - 1), torch.mul, initial=upstream)
            power_gradients = [zero.scatter_add(0, indices, term.reshape(-1)) for term in terms]
            return upstream * slope, torch.stack(power_gradients), None, None

    return PiecewisePolynomial.apply
