"""Warns when most of a column lies far from its training values, as it does in another unit."""

import numpy as np

from keras_monokan._utils.formatting import format_cell
from keras_monokan._utils.user_warnings import count_rows
from keras_monokan.tabular.features.column import Column
from keras_monokan.tabular.features.column_options import ordinary_values

FAR_RANGES = 1.5  # a value is far if it lies this many training ranges outside that range
FAR_FACTOR = 10  # or if it is this many times smaller or larger than nearly all of training
MIN_DISTINCT = 5  # fewer values may be one unusual row, or a what-if question


def drift_notes(column: Column, codes: np.ndarray) -> list[str]:
    """A sentence if more than half of the ordinary values are far. Zeros fit every unit."""
    if column.is_text or column.kind == "exposure" or len(set(column.span)) < 2:
        return []
    codes = ordinary_values(column, codes)
    codes = codes[codes != -column.origin]
    numbers, (low, high) = codes + column.origin, column.span
    smallest, largest = column.magnitudes or (max(low, -high, 0), max(high, -low))
    is_tiny = abs(numbers) < smallest / FAR_FACTOR
    if len(np.unique(numbers[:10_000])) >= MIN_DISTINCT:
        margin = FAR_RANGES * (high - low)
        is_outside = (numbers < low - margin) | (numbers > high + margin)
        is_outside |= abs(numbers) < max(low, -high) / 2  # such as monthly for yearly amounts
        is_far = is_tiny | is_outside | (abs(numbers) > FAR_FACTOR * largest)
    else:
        is_far = is_tiny & ((numbers < low) | (numbers > high))
    if is_far.sum() <= len(numbers) / 2:
        return []
    shown = np.array([codes[is_far][0], column.fill])
    example, median = map(format_cell, column.decode(shown))
    return [
        f"Column {column.name!r} lies far outside its usual values in "
        f"{count_rows(int(is_far.sum()))}. It has values such as {example}, and the training "
        f"median was {median}. Check its unit, and the separators of decimals and thousands."
    ]
