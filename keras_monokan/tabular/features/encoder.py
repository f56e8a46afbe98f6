"""The first layer of a model for tables."""

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
from keras import ops

from keras_monokan.proof.table_interfaces import NamedInputs
from keras_monokan.tabular.features.column import Column, parts_of
from keras_monokan.tabular.features.parts import Part
from keras_monokan.types import Tensor


class _Layout:
    """The columns and their parts, in an object that Keras does not search for weights.

    Attributes:
        blocks: For each class of part, the columns that it reads and the function that it applies.
        order: The permutation from the blocks' outputs to the parts, or None if none is needed.
    """

    def __init__(self, columns: Sequence[Column]) -> None:
        self.columns, self.parts = tuple(columns), parts_of(columns)
        by_class: dict[type[Part], list[int]] = {}
        for position, part in enumerate(self.parts):
            by_class.setdefault(type(part), []).append(position)
        self.blocks = []
        for part_class, positions in by_class.items():
            parts = [self.parts[position] for position in positions]
            self.blocks.append(([part.column for part in parts], part_class.in_keras(parts)))
        order = np.argsort([position for block in by_class.values() for position in block])
        self.order = None if (np.diff(order) > 0).all() else order.tolist()


@keras.saving.register_keras_serializable(package="keras_monokan")
class ColumnEncoder(keras.layers.Layer, NamedInputs):
    """Expands one float per column into the inputs of the first `MonoKANDense`.

    Each output is a `Part`, such as a column's value, a flag that it is missing, or a flag for one
    level of a category.
    """

    def __init__(self, columns: Sequence[Column | dict[str, Any]], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._layout = _Layout([c if isinstance(c, Column) else Column(**c) for c in columns])

    @property
    def columns(self) -> tuple[Column, ...]:
        return self._layout.columns

    @property
    def parts(self) -> list[Part]:
        """What each output is."""
        return list(self._layout.parts)

    def input_names(self) -> list[str | int]:
        return [column.name for column in self.columns]

    def call(self, inputs: Tensor) -> Tensor:
        blocks = [
            compute(ops.take(inputs, columns, axis=-1)) for columns, compute in self._layout.blocks
        ]
        outputs, order = ops.concatenate(blocks, axis=-1), self._layout.order
        return outputs if order is None else ops.take(outputs, order, axis=-1)

    def nearest_real_rows(self, matrix: np.ndarray) -> np.ndarray:
        pairs = zip(self.columns, matrix.T, strict=True)
        real = [column.reader.nearest_real(column, codes) for column, codes in pairs]
        return np.stack(real, axis=1).astype(matrix.dtype)

    def compute_output_shape(self, input_shape: tuple[int | None, ...]) -> tuple[int | None, ...]:
        return (*input_shape[:-1], len(self._layout.parts))

    def get_config(self) -> dict[str, Any]:
        columns = [column.to_config() for column in self.columns]
        return {**super().get_config(), "columns": columns}
