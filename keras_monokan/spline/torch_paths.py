"""Fast paths for evaluating the ramps on eager PyTorch. `docs/speed.md` has their timings.

Eager PyTorch fuses no ops, so each arithmetic op on all columns is a pass through memory. But at
any value, at most three ramps are other than 0 or 1. `look_up` computes those three and scatters
them, which `keras.ops` cannot do cheaply.

Compiled code is faster without the lookup. Exports, `torch.func` and forward mode cannot use it,
because it writes in place and defines only a backward pass.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, Generic, NamedTuple, TypeVar

import keras

from keras_monokan._backend.variables import is_plain
from keras_monokan.spline import ramps
from keras_monokan.types import Tensor

T = TypeVar("T")


class LookupTable(NamedTuple):
    """The quantities of the knots that `look_up` needs."""

    ends: Tensor  # (..., ramps, inputs, 1): the value from which each ramp is 1
    by_interval: Tensor  # (4, ..., inputs, K - 1): start, width, and the two knots' shares
    rows: Tensor  # the rows of an interval's ramps, minus the interval's index
    degree: int


def make_lookup(geometry: ramps.Geometry, degree: int) -> LookupTable:
    import torch

    knots, count = geometry.knots, geometry.knots.shape[-3]
    never = torch.full_like(knots[..., :1, :, :], torch.inf)
    inner = knots[..., 1:-1, :, :]
    ends = [inner, never, never] if degree == 2 else [inner, never, never, inner, never]
    knots, share = (part.squeeze(-1).mT for part in (knots, geometry.share))
    widths = knots.diff().clamp_min(1e-30)
    by_interval = torch.stack([knots[..., :-1], widths, share[..., :-1], share[..., 1:]])
    rows = torch.tensor([0, 1, count][:degree], device=knots.device).reshape(-1, 1, 1)
    return LookupTable(torch.cat(ends, -3), by_interval, rows, degree)


def look_up(x: Tensor, lookup: LookupTable) -> Tensor:
    """Map (..., inputs, batch) to the columns, (..., ramps * inputs, batch)."""
    x = x.contiguous()
    function = _with_gradient() if x.requires_grad else _scatter_ramps
    return function(x, lookup)[0].flatten(-3, -2)


def _scatter_ramps(x: Tensor, lookup: LookupTable) -> tuple[Tensor, Tensor, Tensor]:
    """Return the columns, and for each value the rows and table entries of its interval."""
    import torch

    degree = lookup.degree
    columns = x.new_empty((*lookup.ends.shape[:-1], x.shape[-1]))
    torch.ge(x.unsqueeze(-3), lookup.ends, out=columns)
    # The number of ramps that have ended is the index of x's interval.
    k = columns[..., : lookup.by_interval.shape[-1] - 1, :, :].sum(-3).long()
    entries = lookup.by_interval.gather(-1, k.expand(4, *k.shape))
    start, width, left, right = entries
    position = (x - start).div_(width)  # a true division keeps it at 1 or less within the knots
    t = position.clamp(0, 1)
    beyond = position.sub_(t)
    local = x.new_empty((*x.shape[:-2], degree, *x.shape[-2:]))
    first, second, *middle = local.unbind(-3)
    torch.addcmul(left, 1 - left, 1 - ramps.power(1 - t, degree), out=first)
    first.add_(beyond.clamp_max(0), alpha=degree / 2)
    torch.mul(right, ramps.power(t, degree), out=second)
    second.add_(beyond.clamp_min_(0), alpha=degree / 2)
    for out in middle:  # rounded and mirrored to be monotone bit for bit, without a slow `where`
        steps = ramps.steps_for(t)
        t.mul_(steps).floor_().div_(steps)
        half = ramps.middle_ramp(torch.minimum(t, 1 - t))
        torch.abs(t.round_().sub_(half), out=out)
    rows = k.unsqueeze(-3) + lookup.rows
    return columns.scatter_(-3, rows, local), rows, entries


def _local_slopes(x: Tensor, entries: Tensor, degree: int) -> Tensor:
    """Return the derivatives of the ramps of each value's interval, in differentiable ops."""
    import torch

    start, width, left, right = entries
    t = ((x - start) / width).clamp(0, 1)
    rest = 1 - t
    if degree == 2:
        slopes = [(1 - left) * rest, right * t]
    else:
        slopes = [(1 - left) * (rest * rest), right * (t * t), 2 * t * rest]
    return torch.stack(slopes, -3) * (degree / width).unsqueeze(-3)


@cache
def _with_gradient() -> Callable[[Tensor, LookupTable], tuple[Tensor, ...]]:
    """Return `_scatter_ramps` with a custom backward pass."""
    import torch

    class ScatterRamps(torch.autograd.Function):
        """The columns, with a gradient that reads only the ramps of each value's interval."""

        generate_vmap_rule = True  # for a `vmap` over the weights alone
        forward = staticmethod(_scatter_ramps)

        @staticmethod
        def setup_context(context: Any, inputs: tuple[Tensor, LookupTable], output: Any) -> None:
            (x, lookup), (_, rows, entries) = inputs, output
            context.degree = lookup.degree
            context.mark_non_differentiable(rows, entries)
            context.set_materialize_grads(False)
            context.save_for_backward(x, rows, entries)

        @staticmethod
        def backward(context: Any, upstream: Tensor, *_: Tensor) -> tuple[Tensor, None]:
            if upstream is None:
                return None, None
            x, rows, entries = context.saved_tensors
            slopes = _local_slopes(x, entries, context.degree)
            return (upstream.gather(-3, rows) * slopes).sum(-3), None

    return ScatterRamps.apply


def lay_out(x: Tensor) -> Tensor:
    """Make `torch.compile` store the transposed input. A fused transpose is not vectorized.

    Inductor stores the result of a concatenation. `as_strided` would also force that, but its
    gradient writes in place, and Inductor fails on some loops that it fuses with that write.
    """
    import torch

    return x if x.shape[-2] == 1 else torch.cat([x[..., :1, :], x[..., 1:, :]], -2)


class Memo(Generic[T]):
    """Caches a function of a PyTorch parameter until the parameter's values change.

    In a small layer, rebuilding the basis from the knots is a large part of an eager step. Nothing
    is cached on a GPU, where comparing the values would make the host wait, or on the backends that
    trace a step once.
    """

    def __init__(self) -> None:
        self._last: tuple[Tensor, T] | None = None

    def __call__(self, tensor: Tensor, make: Callable[[Tensor], T]) -> T:
        if keras.backend.backend() != "torch":
            return make(tensor)
        import torch

        plain = is_plain(tensor) and type(tensor) is torch.nn.Parameter and tensor.is_cpu
        if not plain or torch.is_inference_mode_enabled():
            return make(tensor)
        last = self._last
        if last is None or last[0].dtype != tensor.dtype or not torch.equal(last[0], tensor):
            copy = tensor.detach().clone()
            if not is_plain(
                copy
            ):  # `torch.func.grad` traces every tensor that is created inside it
                return make(tensor)
            self._last = last = copy, make(copy)
        return last[1]
