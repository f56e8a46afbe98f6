"""The rows of a table as training sees them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import DTypeLike

from keras_monokan.tabular.features.parts import CalendarPart, Part, TargetEncodedPart


@dataclass(frozen=True)
class EncodedRows:
    """The model's input for some rows, with the out-of-fold values of those that train it.

    Target encodings and calendar effects are learned from the targets. If a row trained on an
    effect that included its own target, the network would learn to trust that effect too much.
    So a training row gets its effects from the other folds.

    Attributes:
        matrix: (rows, columns), from `TablePreprocessor.transform`.
        out_of_fold: By a column's position, the values of its learned parts, (rows, parts).
    """

    matrix: np.ndarray
    out_of_fold: Mapping[int, np.ndarray] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.matrix)

    def __getitem__(self, rows: np.ndarray | slice) -> "EncodedRows":
        out_of_fold = {column: values[rows] for column, values in self.out_of_fold.items()}
        return EncodedRows(self.matrix[rows], out_of_fold)

    def values(self, part: Part) -> np.ndarray:
        """One input of the network, in float64."""
        if part.column in self.out_of_fold and isinstance(part, TargetEncodedPart | CalendarPart):
            return self.out_of_fold[part.column][:, part.index].astype(float)
        return part.in_numpy(self.matrix[:, part.column].astype(float))

    def by_column(self) -> "EncodedRows":
        """The same rows in column-major order, in which `values` is faster."""
        return EncodedRows(np.asfortranarray(self.matrix), self.out_of_fold)

    def expand(self, parts: Sequence[Part], dtype: DTypeLike = float) -> np.ndarray:
        """The inputs of the network, (parts, rows)."""
        rows, values = self.by_column(), np.empty((len(parts), len(self)), dtype)
        for position, part in enumerate(parts):
            values[position] = rows.values(part)
        return values
