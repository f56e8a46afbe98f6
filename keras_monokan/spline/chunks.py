"""Takes a large training batch through the contraction in chunks, for JAX on a CPU.

There XLA asks the system for its scratch memory anew at each step. Beyond some tens of MiB that
costs more than the arithmetic, and chunks that reuse one small buffer are twice as fast.
"""

import math
from collections.abc import Callable

import keras
from keras import ops

from keras_monokan.types import Tensor

CHUNK_VALUES, MIN_ROWS = 1 << 21, 128


def count_chunks(rows: object, columns: int) -> int:
    """One, unless more pay: a GPU prefers whole batches, and so does a batch split over devices."""
    if not isinstance(rows, int):
        return 1
    import jax

    if jax.default_backend() != "cpu" or keras.distribution.distribution() is not None:
        return 1
    count = math.ceil(rows / max(CHUNK_VALUES // columns, MIN_ROWS))
    return count if count > 2 else 1


def in_chunks(contract: Callable[..., Tensor], x: Tensor, *tables: Tensor) -> Tensor:
    """`contract(x, weights, ...)`, as a compiled loop over chunks where that pays."""
    import jax

    rows = x.shape[-1]
    count = count_chunks(rows, tables[0].shape[-1]) if len(x.shape) == 2 else 1
    if count == 1:
        return contract(x, *tables)
    padded = ops.pad(x, ((0, 0), (0, -rows % count)))
    parts = ops.transpose(ops.reshape(padded, (x.shape[0], count, -1)), (1, 0, 2))
    # The backward pass makes each chunk's columns again, which is cheaper than keeping them.
    one = jax.checkpoint(contract, prevent_cse=False)
    totals = ops.map(lambda part: one(part, *tables), parts)
    return ops.reshape(ops.transpose(totals, (1, 0, 2)), (totals.shape[1], -1))[:, :rows]
