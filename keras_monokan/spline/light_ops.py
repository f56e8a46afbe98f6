"""`keras.ops`, with its dispatch left out where that is most of a step.

TensorFlow and JAX pay for dispatch once, while tracing. Eager PyTorch pays about 50 µs at every
call, and a layer makes some forty on small tensors. So on PyTorch the ops below go straight to
the function that Keras would call. They take tensors only, and promote no types.
"""

from types import SimpleNamespace
from typing import Any

import keras


def _direct() -> dict[str, Any]:
    import torch

    def cast(x: Any, dtype: Any) -> Any:
        return x.to(getattr(torch, dtype) if isinstance(dtype, str) else dtype)

    return {
        "abs": torch.abs,
        "cast": cast,
        "clip": torch.clip,
        "concatenate": lambda parts, axis: torch.cat(parts, axis),
        "maximum": torch.clamp_min,
        "reshape": torch.reshape,
        "sort": lambda x, axis: torch.sort(x, axis).values,
        "stack": lambda parts, axis: torch.stack(parts, axis),
        "stop_gradient": torch.detach,
        "sum": lambda x, axis: torch.sum(x, axis),
        "transpose": torch.t,
        "zeros_like": torch.zeros_like,
    }


ops: Any = keras.ops
if keras.backend.backend() == "torch":
    ops = SimpleNamespace(**{**vars(keras.ops), **_direct()})
