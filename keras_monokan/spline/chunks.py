"""Splits a large training batch into chunks, for JAX on a CPU.

On a CPU, XLA allocates its scratch memory from the system at every step. Beyond some tens of MiB,
that costs more than the arithmetic. Chunks avoid the cost by reusing one small buffer.
`docs/speed.md` has the timings.
"""

import math
from collections.abc import Callable

import keras
from keras import ops

from keras_monokan.types import Tensor

CHUNK_VALUES, MIN_ROWS = 1 << 21, 128


def count_chunks(rows: object, columns: int) -> int:
    """Return how many chunks to split a batch into.

    The count is 1 for a small batch, on a GPU, and for a batch that is split over devices.
    """
    if not isinstance(rows, int):
        return 1
    import jax

    if jax.default_backend() != "cpu" or keras.distribution.distribution() is not None:
        return 1
    count = math.ceil(rows / max(CHUNK_VALUES // columns, MIN_ROWS))
    return count if count > 2 else 1


def in_chunks(contract: Callable[..., Tensor], x: Tensor, *tables: Tensor) -> Tensor:
    """Compute `contract(x, *tables)`, in a compiled loop over chunks if the batch is large.

    The batch is the last axis of `x`, and the first table holds the weights, (units, columns).
    """
    import jax

    rows = x.shape[-1]
    count = count_chunks(rows, tables[0].shape[-1]) if len(x.shape) == 2 else 1
    if count == 1:
        return contract(x, *tables)
    padded = ops.pad(x, ((0, 0), (0, -rows % count)))
    parts = ops.transpose(ops.reshape(padded, (x.shape[0], count, -1)), (1, 0, 2))
    # The backward pass recomputes each chunk's columns, which is cheaper than storing them.
    contract_chunk = jax.checkpoint(contract, prevent_cse=False)
    totals = ops.map(lambda part: contract_chunk(part, *tables), parts)
    return ops.reshape(ops.transpose(totals, (1, 0, 2)), (totals.shape[1], -1))[:, :rows]
