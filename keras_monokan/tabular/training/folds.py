"""Decides which rows must stay together, and deals them into folds.

Rows with the same features are often not separate observations. They may be copies, or they may
be the counts of each outcome in one cell of a table. If a member trained on one such row and was
validated on another, its validation loss would be meaningless. So they form one *cell*, which
stays in one fold.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from keras_monokan.tabular.features import Column

MIN_FOLDS = 5
ENOUGH = 10  # rows or cells, for every fold to get some
FEW_CELLS = 250  # in a smaller table of counts, the other cells say too little of a held-out one


class Partition(NamedTuple):
    """Each array has one entry per row. Cells and groups are numbered in order of appearance.

    Attributes:
        cells: The row's cell. Most rows are a cell of their own.
        groups: The row's group, which no fold splits. It is the user's group, or else the cell.
        can_validate: Whether the row may be held out.
        has_counts: Whether the table lists, for each cell, how often each outcome occurred.
    """

    cells: np.ndarray
    groups: np.ndarray
    can_validate: np.ndarray
    has_counts: bool = False

    def held_out(self, y: np.ndarray, weights: np.ndarray, members: int) -> np.ndarray:
        """Whether each member validates on each row, (rows, members).

        The folds are stratified: groups are dealt to them in the order of their mean targets.
        """
        means = np.bincount(self.groups, weights * y) / np.bincount(self.groups, weights)
        dealt = np.unique(self.groups[self.can_validate])
        dealt = dealt[np.argsort(means[dealt], kind="stable")]
        num_folds = min(max(members, MIN_FOLDS), len(dealt))
        fold = np.full(len(means), -1)
        fold[dealt] = np.arange(len(dealt)) % num_folds
        return fold[self.groups, None] == np.arange(members) % num_folds


def partition_rows(
    columns: Sequence[Column],
    matrix: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    groups: np.ndarray | None = None,
) -> Partition:
    """Put rows with the same features into one cell, unless training cannot spare them all at once.

    Training cannot spare a large set of equal rows, the only rows of a level, or one of very few
    sets. Those are split into single rows. Counts of outcomes are never split. They are recognised
    by their weights, and by having each of a few possible targets at most once. No row of a small
    table of such counts is held out.
    """
    key = pd.util.hash_pandas_object(pd.DataFrame(matrix, copy=False), index=False).to_numpy()
    sets = _renumber(key) if groups is None else pair_ids(_renumber(key), groups)
    sizes, is_weighted = np.bincount(sets)[sets], bool(np.ptp(weights))
    is_whole = sizes == 1
    if is_weighted and len(pd.unique(y)) < ENOUGH:
        with_target = pair_ids(sets, _renumber(y))
        repeats = np.bincount(with_target)[with_target] > 1
        is_whole = np.bincount(sets, repeats)[sets] == 0
    effective_sizes = np.bincount(sets, weights) ** 2 / np.bincount(sets, weights**2).clip(1e-300)
    is_whole_level = _is_whole_level(columns, matrix, sizes)
    is_needed = (effective_sizes[sets] >= ENOUGH) | is_whole_level | (sets.max() + 1 < ENOUGH)
    cells = _renumber(np.where(is_needed & ~is_whole, -1 - np.arange(len(sets)), sets))
    if groups is not None:
        return Partition(cells, _renumber(groups), np.ones(len(cells), bool))
    num_cells = cells.max() + 1
    has_counts = bool(is_whole.all() and len(cells) >= 1.5 * num_cells)
    # A weighted cell may sum up all that is known of its level, so every member must train on it.
    can_validate = ~(is_whole_level & is_whole & is_weighted)
    can_validate &= not (has_counts and num_cells < FEW_CELLS)
    return Partition(cells, cells, can_validate, has_counts)


def pair_ids(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A number for each distinct pair of two arrays of non-negative integers."""
    return _renumber(first.astype("int64") * (int(second.max(initial=0)) + 1) + second)


def _renumber(values: np.ndarray) -> np.ndarray:
    """0, 1, 2 and so on for the distinct values, in order of appearance."""
    return pd.factorize(values)[0]


def _is_whole_level(columns: Sequence[Column], matrix: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Whether a row's set, of the given size, holds all the rows of some category's level.

    A single row of a target-encoded level does not count, since its effect is learned out of fold.
    """
    result = np.zeros(len(matrix), bool)
    for position, column in enumerate(columns):
        if not column.reader.is_ordered:
            codes = matrix[:, position].astype(int)
            is_all = (codes >= 0) & (np.bincount(codes + 1)[codes + 1] == sizes)
            result |= is_all & ((sizes > 1) | (codes < len(column.shares)))
    return result
