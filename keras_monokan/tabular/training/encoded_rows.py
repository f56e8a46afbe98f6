"""The rows of a table as training sees them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import DTypeLike

from keras_monokan.tabular.features.parts import CalendarPart, LevelFlag, Part, TargetEncodedPart


@dataclass(frozen=True)
class EncodedRows:
    """The model's input for some rows, with the out-of-fold values of those that train it.

    Target encodings and calendar effects are learned from the targets. If a row trained on an
    effect that included its own target, the network would learn to trust that effect too much.
    So a training row gets its effects from the other folds.

    Attributes:
        matrix: (rows, columns), from `TablePreprocessor.transform`.
        out_of_fold: By a column's position, the values of its learned parts, (rows, parts).
        level_factors: By a category's position, a factor for each of its `flag_groups`. With 1, a
            row's flags are as they are. With 0, they are those of an unseen level.
    """

    matrix: np.ndarray
    out_of_fold: Mapping[int, np.ndarray] = field(default_factory=dict)
    level_factors: Mapping[int, np.ndarray] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.matrix)

    def __getitem__(self, rows: np.ndarray | slice) -> "EncodedRows":
        out_of_fold = {column: values[rows] for column, values in self.out_of_fold.items()}
        return EncodedRows(self.matrix[rows], out_of_fold, self.level_factors)

    def values(self, part: Part) -> np.ndarray:
        """One input of the network, in float64."""
        if part.column in self.out_of_fold and isinstance(part, TargetEncodedPart | CalendarPart):
            return self.out_of_fold[part.column][:, part.index].astype(float)
        codes = self.matrix[:, part.column].astype(float)
        if part.column in self.level_factors and isinstance(part, LevelFlag):
            factors = self.level_factors[part.column]
            by_row = factors[flag_groups(codes, len(factors) - 1)]
            return part.share + by_row * (part.in_numpy(codes) - part.share)
        return part.in_numpy(codes)

    def by_column(self) -> "EncodedRows":
        """The same rows in column-major order, in which `values` is faster."""
        return replace(self, matrix=np.asfortranarray(self.matrix))

    def expand(self, parts: Sequence[Part], dtype: DTypeLike = float) -> np.ndarray:
        """The inputs of the network, (parts, rows)."""
        rows, values = self.by_column(), np.empty((len(parts), len(self)), dtype)
        for position, part in enumerate(parts):
            values[position] = rows.values(part)
        return values


def flag_groups(codes: np.ndarray, num_flags: int) -> np.ndarray:
    """Each row's one-hot level. All other levels form one more group, which is the last."""
    return np.where((codes >= 0) & (codes < num_flags), codes, num_flags).astype(int)
