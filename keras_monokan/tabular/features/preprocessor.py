"""`TablePreprocessor`, which turns a user's table into the float matrix that the model takes."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from keras_monokan import types
from keras_monokan.shapes.arguments import Shapes, hint
from keras_monokan.tabular.features import column_options
from keras_monokan.tabular.features.column import LARGEST_AT_PREDICT, check_range
from keras_monokan.tabular.features.drift_warnings import drift_notes
from keras_monokan.tabular.features.kinds import Column, kind_of
from keras_monokan.tabular.features.misread_file_warnings import layout_notes, thousands_notes
from keras_monokan.tabular.parsing.cells import is_blank
from keras_monokan.tabular.parsing.column_names import Name, match_columns, plain_names
from keras_monokan.tabular.parsing.tables import InputTable, as_table


@dataclass(frozen=True)
class TablePreprocessor:
    """The record of how to read a table. `fit` decides, and `transform` only applies the record.

    The estimators, the tuner, the explanations and the exports all read tables through this class.
    A model's encoder saves the columns, so `TableModel.preprocessor` can rebuild it from any file.

    Methods that take `notes` append a sentence to it for each thing that the user should be warned
    of, so that the caller can give one warning for all.

    Attributes:
        columns: What training showed of each column.
        by_name: Whether the training table had names. If it did, later tables are matched by name.
        owner: The estimator's class, for error messages.
    """

    columns: Sequence[Column]
    by_name: bool = True
    owner: str = "the model"

    @classmethod
    def fit(
        cls,
        table: InputTable,
        counts: np.ndarray,
        notes: list[str],
        *,
        special_values: types.SpecialValues = None,
        exposure: Hashable = None,
        extrapolation: types.Extrapolation = "linear",
        owner: str = "the model",
    ) -> "TablePreprocessor":
        """Decide each column's kind, notation, levels and statistics.

        Args:
            table: The training rows.
            counts: Their weights, with a mean of 1.
            notes: The list of warnings.
            special_values: As the estimators take it.
            exposure: Likewise.
            extrapolation: Likewise.
            owner: The estimator's class.
        """
        frame, names = table.frame, plain_names(table.frame.columns)
        match_columns(names, names)  # refuses a duplicate
        series = [frame.iloc[:, k].rename(name) for k, name in enumerate(names)]
        columns = []
        for name, values in zip(names, series, strict=True):
            try:
                column = kind_of(values).learn(values, name, counts)
            except ValueError as error:  # a stray row is often the cause
                raise ValueError("\n".join([str(error), *layout_notes(frame)])) from None
            columns.append(column)
            notes += column.reader.fit_warnings(column, values)
        notes += layout_notes(frame, columns) + thousands_notes(columns, series)
        columns = column_options.with_special_values(columns, series, counts, special_values, notes)
        for column in columns:
            check_range(column)
        columns = column_options.with_exposure(columns, exposure)
        columns = column_options.with_extrapolation(columns, extrapolation)
        return cls(columns, table.has_names, owner)

    @property
    def names(self) -> list[Name]:
        return [column.name for column in self.columns]

    def with_shapes(self, shapes: Shapes) -> "TablePreprocessor":
        """Check the shapes against the columns, and mark the columns that will have no effect."""
        column_options.check_shapes(self.columns, shapes)
        return replace(self, columns=column_options.with_ignored(self.columns, shapes))

    def transform(self, X: types.Table | InputTable, notes: list[str]) -> np.ndarray:
        """The table's codes, (rows, columns) in float32."""
        table = as_table(X, self.owner, allow_empty=True)
        if not len(table.frame):
            return np.empty((0, len(self.columns)), "float32")
        series = self._select(table)
        matrix = np.empty((len(series[0]), len(self.columns)), "float32")
        for index, (column, values) in enumerate(zip(self.columns, series, strict=True)):
            codes = _encode(column, values, notes)
            huge = codes[abs(codes) > LARGEST_AT_PREDICT]
            if len(huge):
                raise ValueError(
                    f"Column {column.name!r} holds {huge[0]:g}, too large for float32."
                )
            matrix[:, index] = codes
        notes += thousands_notes(self.columns, series)
        return matrix

    def inverse_transform(self, matrix: np.ndarray) -> pd.DataFrame:
        """The table that has these codes."""
        pairs = zip(self.columns, matrix.T, strict=True)
        return pd.DataFrame({column.name: column.decode(codes) for column, codes in pairs})

    def _select(self, table: InputTable) -> list[pd.Series]:
        """The training columns. By name, they may be in any order and among others."""
        frame, positions = table.frame, list(range(len(self.columns)))
        if table.has_names and self.by_name:
            positions = self._positions(plain_names(frame.columns))
        elif not table.has_order:
            raise ValueError(
                f"The columns had no names when {self.owner} was fitted, so the keys "
                f"{list(frame.columns)[:10]} cannot be matched. Give an array."
            )
        elif frame.shape[1] != len(positions):
            raise ValueError(
                f"X has {frame.shape[1]} features, but {self.owner} is expecting {len(positions)} "
                "features as input."
            )
        pairs = zip(self.names, positions, strict=True)
        return [frame.iloc[:, position].rename(name) for name, position in pairs]

    def _positions(self, given: list[Name]) -> list[int]:
        positions = match_columns(self.names, given)
        for column in self.columns:
            if column.name not in positions:
                taken = set(positions.values())
                others = [name for index, name in enumerate(given) if index not in taken]
                advice = f"Add it, with {column.reader.neutral_value}."
                raise ValueError(
                    f"Column {column.name!r} was in the training table, but is missing here. "
                    + (hint(column.name, others) if others else advice)
                )
        return [positions[name] for name in self.names]


def _encode(column: Column, values: pd.Series, notes: list[str]) -> np.ndarray:
    """The column's codes. In an `ignored` column, any value is acceptable."""
    try:
        codes = column.encode(values)
    except ValueError as error:
        if not column.ignored:
            raise
        notes.append(
            f"Column {column.name!r} was {'constant' if column.span else 'empty'} in training, so "
            f"its values are ignored. They could not be read: {error}"
        )
        return np.where(is_blank(values), np.nan, column.fill)
    notes += column.reader.transform_warnings(column, values, codes) + drift_notes(column, codes)
    return codes
