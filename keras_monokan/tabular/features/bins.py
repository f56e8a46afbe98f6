"""Sorts a column's rows into groups: its levels or bins, its special values, and its blanks."""

import numpy as np

from keras_monokan.tabular.features.column import Column
from keras_monokan.tabular.features.column_options import ordinary_values

NUM_BINS = 10
MAX_UNBINNED = 12  # so that each month keeps its own group


def decile_edges(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The upper ends of all bins but the last. Ties leave fewer than ten bins."""
    levels = np.arange(1, NUM_BINS) / NUM_BINS
    # The slack keeps rounding in the weights' sums from moving an edge by a row.
    return np.unique(np.quantile(values, levels - 1e-9, weights=weights, method="inverted_cdf"))


def bin_edges(column: Column, codes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The edges that part a column's ordinary codes. Unseen levels come before the others."""
    if column.is_text:
        return np.arange(len(column.levels)) - 0.5
    distinct = np.unique(ordinary_values(column, codes))
    if len(distinct) <= MAX_UNBINNED:
        return distinct[:-1]
    is_ordinary = np.isin(codes, distinct)
    return decile_edges(codes[is_ordinary], weights[is_ordinary])


def bin_numbers(column: Column, codes: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Each code's group. The bins come first, then each special value, and blanks last."""
    numbers = np.searchsorted(edges, codes)
    for rank, code in enumerate(column.special):
        numbers[codes == code] = len(edges) + 1 + rank
    return np.where(np.isnan(codes), len(edges) + 1 + len(column.special), numbers)
