"""`TableModel`, a view of an estimator's Keras model. The view itself is never saved."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import keras
import numpy as np

from keras_monokan._backend.batches import predict_in_batches
from keras_monokan._backend.forking import require_usable_backend
from keras_monokan._backend.inference import CompiledFunction, apply_layers
from keras_monokan._utils.formatting import format_number
from keras_monokan._utils.user_warnings import count_rows, warn_once
from keras_monokan.layers import MonoKANDense
from keras_monokan.proof.table_interfaces import ClaimHolder
from keras_monokan.shapes.arguments import OPEN
from keras_monokan.spline.edges import to_numpy
from keras_monokan.tabular.features import Column, TablePreprocessor
from keras_monokan.tabular.features.column_options import exposure_position
from keras_monokan.tabular.features.drift_warnings import FAR_RANGES, drift_notes
from keras_monokan.tabular.features.parts import ValuePart
from keras_monokan.tabular.model.layers import ColumnEncoder, Exposure, Link
from keras_monokan.tabular.parsing.tables import InputTable
from keras_monokan.types import Table, Tensor

# A value gets a warning if it is far outside the training range, and moves a score this much:
# half a standard deviation of the target, or odds or a mean by a factor of 1.65.
LARGE_EFFECT = 0.5
MAX_BATCH_ROWS, MAX_BATCH_VALUES = 4096, 2**24
# Each model without its link, compiled once. Predicting must not change an estimator's attributes.
_SCORERS: WeakKeyDictionary[keras.Model, CompiledFunction] = WeakKeyDictionary()


@dataclass(frozen=True)
class TableModel:
    """Gives access to the encoder, the `MonoKANDense` layers and the link of a table's model.

    The model is a `Sequential`. With an exposure it is a functional model, in which the `Exposure`
    layer follows the link.

    Attributes:
        by_name: Whether the training table's columns had names.
        classes: A classifier's `classes_`, or None.
        order: The same labels as the outputs have them, lowest first.
        owner: The estimator's class, for messages.
        target: The name that the training targets came with, if any.
    """

    model: keras.Model
    by_name: bool = True
    classes: np.ndarray | None = None
    order: np.ndarray | None = None
    owner: str = "the model"
    target: str = ""

    def __post_init__(self) -> None:
        require_usable_backend()

    @classmethod
    def assemble(
        cls, columns: Sequence[Column], layers: Sequence[MonoKANDense], link: Link
    ) -> "TableModel":
        rows = keras.Input((len(columns),), dtype="float32", name="table")
        encoder = ColumnEncoder(columns, name="columns", dtype="float32")
        return cls(keras.Sequential([rows, encoder, *layers, link], name="monokan"))

    def with_exposure(self) -> "TableModel":
        """What `assemble` made, times the exposure column if there is one."""
        position = exposure_position(self.columns)
        if position is None:
            return self
        rows = keras.Input((len(self.columns),), dtype="float32", name="table")
        exposure = Exposure(position, name="exposure", dtype="float32")
        outputs = exposure([apply_layers(self.model.layers, rows), rows])
        return replace(self, model=keras.Model(rows, outputs, name="monokan"))

    @classmethod
    def find(cls, model: keras.Model) -> "TableModel | None":
        """The view of a bare Keras model, if it is laid out as an estimator's."""
        view = cls(model)
        layers = view._chain if isinstance(model, keras.Sequential) or view.exposure else []
        if layers and isinstance(layers[0], ColumnEncoder) and isinstance(layers[-1], Link):
            return view
        return None

    @property
    def exposure(self) -> Exposure | None:
        return next((last for last in self.model.layers[-1:] if isinstance(last, Exposure)), None)

    @property
    def _chain(self) -> list[keras.Layer]:
        return self.model.layers[1:-1] if self.exposure else self.model.layers

    @property
    def encoder(self) -> ColumnEncoder:
        return self._chain[0]

    @property
    def layers(self) -> list[MonoKANDense]:
        return self._chain[1:-1]

    @property
    def link(self) -> Link:
        return self._chain[-1]

    @property
    def columns(self) -> Sequence[Column]:
        return self.encoder.columns

    @property
    def preprocessor(self) -> TablePreprocessor:
        return TablePreprocessor(self.columns, self.by_name, self.owner)

    def matrix(self, table: Table) -> np.ndarray:
        """A table as the Keras model takes it. One warning says what was assumed."""
        notes: list[str] = []
        matrix = self.read(table, notes)
        warn_once(notes)
        return matrix

    def read(self, table: Table | InputTable, notes: list[str]) -> np.ndarray:
        """`matrix`, which adds to `notes` in place of warning."""
        matrix = self.preprocessor.transform(table, notes)
        notes += self._far_value_notes(matrix)
        return matrix

    def _far_value_notes(self, matrix: np.ndarray) -> list[str]:
        """The first layer's outer knots are the ends of each column's training range."""
        knots, notes = to_numpy(self.layers[0].knots), []
        for part, low, high in zip(self.encoder.parts, knots[:, 0], knots[:, -1], strict=True):
            column, x = self.columns[part.column], matrix[:, part.column]
            if not isinstance(part, ValuePart) or column.limits or column.is_text:
                continue
            far = abs(x - (low + high) / 2) > (FAR_RANGES + 0.5) * (high - low)
            if not far.any() or drift_notes(column, x):  # the preprocessor has warned of it
                continue
            rows = matrix[far & ~np.isin(x, column.special)]
            if not len(rows):
                continue
            clipped = rows.copy()
            clipped[:, part.column] = rows[:, part.column].clip(low, high)
            moved = ~(abs(self.scores(rows) - self.scores(clipped)).max(axis=1) < LARGE_EFFECT)
            if moved.any():
                shown = np.array([rows[moved, part.column][0], low, high])
                value, least, most = (_format_code(column, number) for number in shown)
                notes.append(
                    f"Column {column.name!r} has values such as {value}, far outside its training "
                    f"range of {least} to {most}, that move the prediction a lot in "
                    f"{count_rows(int(moved.sum()))}. Check them, or fit with "
                    '`special_values` or extrapolation="flat".'
                )
        return notes

    def outputs(self, matrix: np.ndarray) -> np.ndarray:
        """What the Keras model gives, with its link in float64."""
        return self.link.in_float64(self.scores(matrix)) * self.exposures(matrix)[:, None]

    def predictions(self, outputs: Tensor) -> Tensor:
        """A regressor's predictions: one number per row, or one per row and quantile."""
        return outputs if self.link.quantiles else outputs[:, 0]

    def exposures(self, matrix: np.ndarray) -> np.ndarray:
        """Each row's exposure, which is 1 in a model without one."""
        if self.exposure is None:
            return np.ones(len(matrix))
        return np.maximum(matrix[:, self.exposure.position].astype(float), 0)

    def scores(self, matrix: np.ndarray) -> np.ndarray:
        """The output of the last `MonoKANDense`, before the link."""
        if not len(matrix):
            return np.empty((0, self.layers[-1].units), "float32")
        if self.model not in _SCORERS:
            _SCORERS.setdefault(self.model, CompiledFunction.chain([self.encoder, *self.layers]))
        return predict_in_batches(_SCORERS[self.model], matrix, self._batch_size())

    def _batch_size(self) -> int:
        """One size for all tables, since a matrix product of another shape may round otherwise."""
        widest = max(math.prod(layer.kernel.shape[:2]) for layer in self.layers)
        return min(MAX_BATCH_ROWS, 2 ** max(int(math.log2(MAX_BATCH_VALUES / widest)), 6))

    @property
    def ranks(self) -> np.ndarray:
        """Where each of `classes` stands in `order`."""
        position = {label: rank for rank, label in enumerate(np.asarray(self.order))}
        return np.array([position[label] for label in np.asarray(self.classes)])

    @property
    def labels_by_median(self) -> bool:
        """Whether to predict the median class. Under clipping, the most probable one could fall."""
        return len(self.link.offsets) > 1 and self.link.bounds != OPEN

    def probabilities(self, outputs: np.ndarray) -> np.ndarray:
        """The probabilities of `classes`, from a softmax or from each P(y >= k)."""
        if self.link.activation != "softmax":
            outputs = -np.diff(outputs, prepend=1.0, append=0.0) + 0.0
        return outputs[:, self.ranks]

    def labels(self, outputs: np.ndarray) -> np.ndarray:
        if self.labels_by_median:
            return np.asarray(self.order)[(outputs > 0.5).sum(axis=1)]
        return np.asarray(self.classes)[self.probabilities(outputs).argmax(axis=1)]


def _format_code(column: Column, number: float) -> str:
    (value,) = column.decode(np.array([number]))
    return format_number(value) if isinstance(value, float) else str(value)


class TableHolder(ClaimHolder):
    """The interface of an estimator, for the modules that do not import scikit-learn."""

    def table_model(self) -> TableModel:
        raise NotImplementedError
