"""Prediction in batches of a fixed size, so that few shapes need compiling."""

from collections.abc import Callable

import numpy as np

SMALL_BATCH, LARGE_BATCH = 256, 4096


def predict_in_batches(
    predict: Callable[[np.ndarray], np.ndarray], x: np.ndarray, size: int | None = None
) -> np.ndarray:
    """Apply `predict` to `x` in batches of `size` rows.

    The last batch is padded with copies of its last row. Without a `size`, tables of every length
    share two batch sizes.
    """
    size = size or (SMALL_BATCH if len(x) <= 4 * SMALL_BATCH else LARGE_BATCH)
    batches = [x[start : start + size] for start in range(0, len(x), size)]
    batches[-1] = batches[-1][np.arange(size).clip(max=len(batches[-1]) - 1)]
    return np.concatenate([predict(batch) for batch in batches])[: len(x)]
