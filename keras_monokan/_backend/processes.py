"""Keeps a layer's knots the same in all processes of a distributed training job.

Each backend synchronizes the trainable weights by itself. No backend synchronizes a weight that
each process assigns from its local data, as `adapt` does with the knots.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from weakref import WeakSet

import keras
import numpy as np

# Takes this process's array, and returns the arrays of all processes, stacked by rank.
AllGather = Callable[[np.ndarray], np.ndarray]
TIMEOUT_SECONDS = 60.0
_DDP_WRAPPERS: WeakSet[Any] = WeakSet()


class ProcessGroup:
    """The processes that train a layer or model together. The constructor waits for all of them."""

    def __init__(self, layer: keras.Layer) -> None:
        by_backend = {
            "jax": _jax_all_gather,
            "tensorflow": _tensorflow_all_gather,
            "torch": _torch_all_gather,
        }
        gather = by_backend.get(keras.backend.backend(), lambda _: None)(layer)
        if gather is not None:
            _wait_for_all(gather)
        self._gather: AllGather = gather or (lambda array: array[None])

    def broadcast(self, array: np.ndarray) -> np.ndarray:
        """Return the array that the first process passes (a broadcast from rank 0)."""
        return self._gather(array)[0]

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """If the block raises in one process, raise in all, so that none is left waiting."""
        try:
            yield
        except Exception:
            self._gather(np.ones(1, "float32"))
            raise
        failed = np.flatnonzero(self._gather(np.zeros(1, "float32")))
        if len(failed):
            raise RuntimeError(f"`adapt` failed in process {failed[0]}. See the error there.")


def _wait_for_all(gather: AllGather) -> None:
    """A barrier with a timeout. Collective ops take no timeout, so this one runs in a thread."""
    errors: list[Exception] = []

    def barrier() -> None:
        try:
            gather(np.zeros(1, "float32"))
        except Exception as error:
            errors.append(error)

    thread = threading.Thread(target=barrier, daemon=True)
    thread.start()
    thread.join(TIMEOUT_SECONDS)
    if errors or thread.is_alive():
        raise RuntimeError(
            "Several processes share this model, but not all of them called `adapt` within "
            f"{TIMEOUT_SECONDS:g} seconds. Call it in every process, after a barrier if they "
            "arrive far apart. Or adapt and save the model beforehand, and load it in each."
        ) from (errors[0] if errors else None)


def _jax_all_gather(layer: keras.Layer) -> AllGather | None:
    import jax
    from jax.experimental import multihost_utils

    local = all(getattr(weight.value, "is_fully_addressable", True) for weight in layer.weights)
    if (local and keras.distribution.distribution() is None) or jax.process_count() == 1:
        return None

    def gather(array: np.ndarray) -> np.ndarray:
        """Gather by a sum. A real all-gather could pair up with one in another rank's `assign`."""
        slots = np.zeros((jax.process_count(), *array.shape), array.dtype)
        slots[jax.process_index()] = array
        return np.asarray(multihost_utils.broadcast_one_to_all(slots, is_source=True))

    return gather


def _tensorflow_all_gather(layer: keras.Layer) -> AllGather | None:
    import tensorflow as tf

    owners = (getattr(weight.value, "distribute_strategy", None) for weight in layer.weights)
    strategy = next(filter(None, owners), tf.distribute.get_strategy())
    if not isinstance(strategy, tf.distribute.MultiWorkerMirroredStrategy):
        return None

    def gather(array: np.ndarray) -> np.ndarray:
        copies = strategy.experimental_distribute_values_from_function(
            lambda _: tf.constant(array[None])
        )
        by_replica = np.asarray(strategy.gather(copies, axis=0))
        return by_replica[:: len(strategy.extended.worker_devices)]

    return gather


def note_ddp_wrapper(module: Any, name: str, submodule: Any) -> None:
    """A PyTorch hook for new submodules. A model has no reference to the DDP that wraps it."""
    import torch

    if isinstance(module, torch.nn.parallel.DistributedDataParallel):
        _DDP_WRAPPERS.add(module)


def _torch_all_gather(layer: keras.Layer) -> AllGather | None:
    """Return None until DDP wraps the model, since DDP then copies all weights from rank 0."""
    import torch
    import torch.distributed as dist

    if not (dist.is_available() and dist.is_initialized()):
        return None
    weight_ids, wrappers = {id(w.value) for w in layer.weights}, list(_DDP_WRAPPERS)
    wrapper = next(
        (w for w in wrappers if not weight_ids.isdisjoint(map(id, w.parameters()))), None
    )
    if wrapper is None:
        return None

    def gather(array: np.ndarray) -> np.ndarray:
        tensor, group = torch.tensor(array, device=wrapper.device), wrapper.process_group
        copies = [torch.empty_like(tensor) for _ in range(dist.get_world_size(group))]
        dist.all_gather(copies, tensor, group)
        return torch.stack(copies).cpu().numpy()

    return gather
