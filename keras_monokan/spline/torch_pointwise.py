"""One spline for each input, on eager PyTorch.

Nothing is fused there, so a sum over all intervals would take some hundred trips through memory.
This finds each value's interval once, and looks its coefficients up.
"""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import accumulate
from typing import Any

from keras_monokan.spline import ramps
from keras_monokan.spline.grid import MIN_WIDTH
from keras_monokan.types import Tensor


def look_up(
    x: Tensor, knots: Tensor, first: Tensor, rises: Sequence[Tensor], steady: bool
) -> Tensor:
    """The splines' values at `x`, (batch, inputs).

    Args:
        x: (batch, inputs).
        knots: (K, inputs).
        first: The values at the first knot.
        rises: For each ramp of `ramps.of_interval`, what it adds in each interval, (K - 1, inputs).
        steady: Whether the middle ramp must never fall.
    """
    import torch

    # Added in the order that an interval adds them, so that it ends exactly where the next starts.
    steps = torch.stack(tuple(rises), 1).flatten(0, 1)[: -len(rises)].unbind()
    starts = torch.stack(list(accumulate(steps, initial=first))[:: len(rises)])
    table = torch.stack([starts, *rises]).flatten(1)
    x, knots = x.contiguous(), knots.detach()
    places, with_slope = _find_intervals(x.detach(), knots), x.requires_grad
    return _with_gradient()(x, table, knots, places, steady, with_slope)[0]


def _find_intervals(x: Tensor, knots: Tensor) -> Tensor:
    """Each value's place in a flattened (K - 1, inputs) table. Float comparisons are quickest."""
    import torch

    count, reached = torch.zeros_like(x), torch.empty_like(x)
    for knot in knots[1:-1]:
        count += torch.ge(x, knot, out=reached)
    columns = torch.arange(x.shape[1], dtype=torch.int32, device=x.device)
    return torch.add(columns, count.int(), alpha=x.shape[1]).ravel().long()


def _local_parts(
    x: Tensor, table: Tensor, knots: Tensor, places: Tensor, steady: bool, with_slope: bool
) -> tuple[Tensor, Tensor, list[Tensor]]:
    """The values, any slopes, and the ramps of each value's interval with the tails added."""
    import torch

    rows = (knots[:-1].ravel(), knots.diff(dim=0).clamp_min(MIN_WIDTH).ravel(), *table)
    start, width, total, *rises = (row.index_select(0, places).view_as(x) for row in rows)
    position = (x - start) / width
    t = position.clamp(0, 1)
    beyond, degree = position - t, len(rises)
    local = ramps.of_interval(t, degree, steady)
    local[0] = local[0].add_(beyond.clamp_max(0), alpha=degree)
    local[1] = local[1].add_(beyond.clamp_min(0), alpha=degree)
    for rise, ramp in zip(rises, local, strict=True):
        total = torch.addcmul(total, rise, ramp)
    return total, ramps.slope_in_interval(t, rises) / width if with_slope else None, local


@cache
def _with_gradient() -> Callable[..., tuple[Tensor, ...]]:
    import torch

    class Splines(torch.autograd.Function):
        generate_vmap_rule = True  # for a `vmap` over something else

        @staticmethod
        def forward(*arguments: Tensor) -> tuple[Tensor, ...]:
            total, slope, local = _local_parts(*arguments)
            return total, slope, *local

        @staticmethod
        def setup_context(context: Any, inputs: tuple[Tensor, ...], output: Any) -> None:
            context.mark_non_differentiable(*(part for part in output[1:] if part is not None))
            context.set_materialize_grads(False)
            context.save_for_backward(*inputs[:4], *output[1:])

        @staticmethod
        def backward(context: Any, upstream: Tensor, *_: Tensor) -> tuple[Tensor, ...]:
            if upstream is None:
                return (None,) * 6
            x, table, knots, places, slope, *local = context.saved_tensors
            if torch.is_grad_enabled():  # the gradient is to be differentiated in turn
                _, slope, local = _local_parts(x, table, knots, places, False, True)
            zero, terms = torch.zeros_like(table[0]), [upstream, *(upstream * r for r in local)]
            for_table = torch.stack([zero.scatter_add(0, places, t.reshape(-1)) for t in terms])
            return None if slope is None else upstream * slope, for_table, *(None,) * 4

    return Splines.apply
