"""A drop-in `keras.ops` that skips Keras's dispatch on PyTorch.

TensorFlow and JAX pay for dispatch once, while tracing. Eager PyTorch pays at every call, and a
layer makes about forty calls on small tensors. So on PyTorch the ops below call the PyTorch
function directly. They take tensors only, and do not promote types. `docs/speed.md` has the
timings.
"""

from itertools import pairwise
from types import SimpleNamespace
from typing import Any

import keras

from keras_monokan.types import Tensor


def _direct_torch_ops() -> dict[str, Any]:
    import torch

    def cast(x: Any, dtype: Any) -> Any:
        return x.to(getattr(torch, dtype) if isinstance(dtype, str) else dtype)

    def convert_to_tensor(x: object, dtype: object = None) -> Tensor:
        if dtype is None and isinstance(x, keras.Variable):
            return x.value
        return keras.ops.convert_to_tensor(x, dtype)

    def split(x: Tensor, indices: list[int], axis: int) -> list[Tensor]:
        """One op, whose gradient is one concatenation. Each slice's would be a full tensor."""
        sizes = [end - start for start, end in pairwise([0, *indices, x.shape[axis]])]
        return torch.split(x, sizes, axis)

    def take(x: Tensor, indices: Tensor, axis: int) -> Tensor:
        """Plain indexing. Keras's `take` uses an op that ONNX lacks."""
        return x[(slice(None),) * axis + (indices.to(x.device, torch.int64),)]

    return {
        "abs": torch.abs,
        "cast": cast,
        "clip": torch.clip,
        "concatenate": lambda parts, axis: torch.cat(parts, axis),
        "convert_to_tensor": convert_to_tensor,
        "floor": torch.floor,
        "maximum": torch.clamp_min,
        "reshape": torch.reshape,
        "sigmoid": torch.sigmoid,
        "sort": lambda x, axis: torch.sort(x, axis).values,
        "split": split,
        "sqrt": torch.sqrt,
        "stack": lambda parts, axis: torch.stack(parts, axis),
        "stop_gradient": torch.detach,
        "sum": lambda x, axis: torch.sum(x, axis),
        "swapaxes": torch.swapaxes,
        "take": take,
        "transpose": torch.t,
        "unstack": torch.unbind,
        "where": torch.where,
        "zeros_like": torch.zeros_like,
    }


ops: Any = keras.ops
if keras.backend.backend() == "torch":
    ops = SimpleNamespace(**{**vars(keras.ops), **_direct_torch_ops()})
