"""Keeps a forked process from hanging.

A fork copies a process without its threads. If JAX or TensorFlow had started their thread pools,
the child waits for those threads forever, so it gets an error instead. PyTorch works in the child
as long as it uses one thread.
"""

import os
import pickle
from collections.abc import Callable
from typing import Any

import keras

from keras_monokan._backend.threads import TRACING

_backend_has_run = False
_forked_after_run = False


def note_backend_run() -> None:
    """Record that the backend has computed something in this process."""
    global _backend_has_run
    _backend_has_run = True


def _would_hang() -> bool:
    return _forked_after_run and keras.backend.backend() in ("jax", "tensorflow")


def require_usable_backend() -> None:
    """Call this before using the backend on a user's behalf."""
    if _would_hang():
        raise RuntimeError(
            f"This process was forked after its parent had used {keras.backend.backend()}, which "
            "cannot run in such a process. Start workers with "
            'multiprocessing.get_context("spawn"), use threads, or load the model only after the '
            "fork."
        )
    if _forked_after_run and keras.backend.backend() == "torch":
        import torch

        torch.set_num_threads(1)


class ForkSafeModel:
    """Holds a Keras model in a pickle. It loads as that model, or as None where loading would hang.

    An error during loading would not help, since a `multiprocessing.Pool` then loses the task and
    waits for it forever. The error comes when the model is used.
    """

    def __init__(self, model: keras.Model) -> None:
        self.model = model

    def __reduce__(self) -> tuple[Callable[[bytes], Any], tuple[bytes]]:
        require_usable_backend()
        return load_unless_forked, (pickle.dumps(self.model),)


def load_unless_forked(pickled: bytes) -> keras.Model | None:
    """Pickles refer to this function by name."""
    return None if _would_hang() else pickle.loads(pickled)


def _after_fork_in_child() -> None:
    global _forked_after_run
    _forked_after_run = _backend_has_run
    TRACING.release()


if hasattr(os, "register_at_fork"):  # the lock must not be copied while another thread holds it
    os.register_at_fork(
        before=TRACING.acquire, after_in_parent=TRACING.release, after_in_child=_after_fork_in_child
    )
