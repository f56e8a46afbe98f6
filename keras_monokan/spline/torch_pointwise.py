"""One spline for each input, on eager PyTorch.

Nothing is fused there, so a sum over all intervals would take some hundred trips through memory.
This finds each value's *piece* once, which is an interval or a tail, and looks that up in a table.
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
    """The splines' values at `x`.

    Args:
        x: (batch, inputs).
        geometry: Of parts (K, inputs).
        first: The values at the first knot.
        tails: The slopes below and above the knots.
        rises: For each ramp of `ramps.of_interval`, what it adds in each interval, (K - 1, inputs).
        training: Whether to favour a quick step. Then the values are monotone to rounding only.
    """
    import torch

    knots, ones = geometry.knots.detach(), torch.ones_like(geometry.knots[:1])
    frames = torch.cat([knots[:1], knots, ones, geometry.right[:-1].detach(), ones]).view(2, -1)
    x, degree, pad = x.contiguous(), len(rises), torch.nn.functional.pad
    places = _find_pieces(x.detach(), knots)
    lines = torch.cat([tails[0][None], torch.zeros_like(rises[0]), tails[1][None]])
    table = pad(torch.stack(tuple(rises)), (0, 0, 1, 1))
    if training:
        levels = first + pad(table.sum(0)[:-1].cumsum(0), (0, 0, 1, 0))
        linear, *higher = ramps.as_powers(table.unbind())
        powers = torch.stack([levels, linear + lines, *higher]).flatten(1)
        return _with_gradient()(x, powers, frames, places)[0]
    # Added in the order that a piece adds them, so that it ends exactly where the next starts.
    steps = table[:, :-1].transpose(0, 1).flatten(0, 1).unbind()
    levels = torch.stack(list(accumulate(steps, initial=first))[::degree])
    start, scale, total, line, *own = (
        _fetch(row.ravel(), places, x) for row in (*frames, levels, lines, *table)
    )
    t = (x - start) * scale
    for rise, ramp in zip(own, ramps.of_interval(t.clamp(0, 1), degree, True), strict=True):
        total = total + rise * ramp
    return total + line * t


def _find_pieces(x: Tensor, knots: Tensor) -> Tensor:
    """Each value's place in a flattened (K + 1, inputs) table. Float comparisons are quickest."""
    import torch

    count, reached = torch.zeros_like(x), torch.empty_like(x)
    for knot in knots:
        count += torch.ge(x, knot, out=reached)
    columns = torch.arange(x.shape[1], dtype=torch.int32, device=x.device)
    return torch.add(columns, count.int(), alpha=x.shape[1]).ravel()


def _fetch(row: Tensor, places: Tensor, x: Tensor) -> Tensor:
    return row.index_select(0, places).view_as(x)


def _evaluate(x: Tensor, powers: Tensor, frames: Tensor, places: Tensor) -> tuple[Tensor, ...]:
    """The values and slopes of the pieces, by Horner's rule, and the positions within them."""
    scale = _fetch(frames[1], places, x)
    t = (x - _fetch(frames[0], places, x)).mul_(scale)
    *lower, second, highest = powers.unbind()
    slope = _fetch(highest, places, x)
    total = _fetch(second, places, x).addcmul_(slope, t)
    for row in reversed(lower):
        slope = total.addcmul(slope, t)
        total = _fetch(row, places, x).addcmul_(total, t)
    return total, slope.mul_(scale), t


@cache
def _with_gradient() -> Callable[..., tuple[Tensor, ...]]:
    """`_evaluate`, which keeps half as much for its gradient as autograd would."""
    import torch

    # glibc keeps only twice as much free memory as the largest block yet freed, up to 32 MiB.
    # Without this untouched block, each step would spend a third of its time getting pages back.
    torch.empty(31 << 20, dtype=torch.uint8, device="cpu")

    class Pieces(torch.autograd.Function):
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
            x, powers, frames, places, slope, t = context.saved_tensors
            if torch.is_grad_enabled():  # the gradient is to be differentiated in turn
                _, slope, t = _evaluate(x, powers, frames, places)
            zero, places = torch.zeros_like(powers[0]), places.long()
            terms = accumulate([t] * (len(powers) - 1), torch.mul, initial=upstream)
            for_powers = [zero.scatter_add(0, places, term.reshape(-1)) for term in terms]
            return upstream * slope, torch.stack(for_powers), None, None

    return Pieces.apply
