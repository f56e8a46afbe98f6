"""Presents a Keras model or an estimator as a function of a float matrix with named columns."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import keras
import numpy as np
import pandas as pd
from keras import ops

from keras_monokan import types
from keras_monokan._backend.batches import SMALL_BATCH, predict_in_batches
from keras_monokan._backend.inference import CompiledFunction
from keras_monokan._backend.models import nested_layers
from keras_monokan._utils.sampling import as_model_inputs
from keras_monokan._utils.user_warnings import warn_once
from keras_monokan.explain.id_columns import (
    IdColumn,
    IntegerColumn,
    column_values,
    input_columns,
    to_model_input,
    with_guessed_ids,
)
from keras_monokan.layers import MonoKANDense
from keras_monokan.proof.sample_inputs import synthetic_rows
from keras_monokan.proof.step_graph import Graph, keras_model, trace
from keras_monokan.proof.steps import Gather, Opaque, Scale, Source
from keras_monokan.tabular.features import Column
from keras_monokan.tabular.features.column_options import ordinary_values
from keras_monokan.tabular.features.parts import Part, ValuePart
from keras_monokan.tabular.model.table_model import TableHolder, TableModel
from keras_monokan.tabular.parsing.column_names import select_columns
from keras_monokan.tabular.parsing.tables import as_table
from keras_monokan.types import Tensor

SUBSAMPLE_ROWS = 2048
ROWS_TRIED_ALONE = 16
_NO_ORIGIN = np.array([0.0, 0.0, 0.0, -1.0])


class LayerInput(NamedTuple):
    """One input of a layer, described for a plot.

    If it has a `column`, its value is that column times `factor` plus `shift`.
    """

    name: str
    column: Column | None = None
    factor: float = 1.0
    shift: float = 0.0

    def level_values(self) -> np.ndarray:
        """The value that the layer receives for each level of a category."""
        assert self.column is not None
        ids = self.column.ids if isinstance(self.column, IdColumn) else None
        return np.array(ids or range(len(self.column.levels))) * self.factor + self.shift


class ModelView:
    """The model that is being explained, as a function from a float matrix to its outputs.

    Attributes:
        model: The Keras model.
        estimator: The estimator that holds the model, or None.
        graph: The model as the proof's steps.
        table: The encoder, layers and link of an estimator's model, or None for any other model.
        columns: One `Column` per column of the matrix. Several Keras inputs are concatenated.
            A column of ids or text learns its levels from the rows that `read_rows` is given.
        names: The columns' names as text.
    """

    def __init__(self, model: types.Model) -> None:
        self.estimator = model if isinstance(model, TableHolder) else None
        self.model = keras_model(model)
        self.graph = trace(self.model)
        self.table = TableModel.find(self.model)
        if self.estimator is not None:
            self.table = self.estimator.table_model()
        keys: Any = self.graph.features.keys
        self.columns = list(self.table.columns) if self.table else input_columns(self.graph)
        self.names = [display_name(key) for key in keys]
        self._specs = keras.tree.flatten(self.graph.structure)
        self._keras_names: list[Hashable] | None = None
        self._compiled: CompiledFunction | None = None

    def with_model(self, model: types.Model) -> "ModelView":
        """A view of another model with the same inputs. It accepts this view's matrices."""
        other = ModelView(model)
        other.columns = list(self.columns)
        return other

    @property
    def keys(self) -> list[Hashable]:
        """The columns' keys. A model without input names takes those of the first DataFrame."""
        return self._keras_names or list(self.graph.features.keys)

    @property
    def predictors(self) -> list[int]:
        """The positions of all columns except the exposure."""
        return [k for k, column in enumerate(self.columns) if column.kind != "exposure"]

    @property
    def has_exposure(self) -> bool:
        return len(self.predictors) < len(self.columns)

    def exposures(self, matrix: np.ndarray) -> np.ndarray:
        """Each row's exposure, which is 1 in a model without one."""
        return np.ones(len(matrix)) if self.table is None else self.table.exposures(matrix)

    def at_unit_exposure(self, matrix: np.ndarray) -> np.ndarray:
        """The same rows with their exposure set to 1."""
        return np.where(np.isin(np.arange(matrix.shape[1]), self.predictors), matrix, 1.0)

    def typical_row(self, matrix: np.ndarray | None) -> np.ndarray:
        """One row with each column's median, or its most frequent level.

        The statistics come from `matrix`, or from training if `matrix` is None.
        """
        row = []
        for index, column in enumerate(self.columns):
            values = () if matrix is None else ordinary_values(column, matrix[:, index])
            if not len(values):
                row.append(column.reader.typical(column))
            elif column.reader.is_ordered:
                row.append(np.quantile(values, 0.5, method="inverted_cdf"))
            else:
                row.append(pd.Series(values).mode()[0])
        return np.array([row], "float32").astype(float)

    def kan_layers(self) -> list[MonoKANDense]:
        """The built `MonoKANDense` layers, from input to output. Raises if there is none."""
        traced = [step.layer for step in self.graph.steps]
        by_id = {id(each): each for each in (*traced, *nested_layers(self.model)[::-1])}
        layers = [each for each in by_id.values() if isinstance(each, MonoKANDense) and each.built]
        if not layers:
            raise ValueError(f"Model {self.model.name!r} has no MonoKANDense layer.")
        return layers

    def read_rows(
        self, x: types.Rows | None, argument: str = "x", notes: list[str] | None = None
    ) -> np.ndarray:
        """Convert the user's rows to a float matrix of shape (rows, columns).

        If `x` is None, synthetic rows are drawn from the knots. Assumptions about the data are
        appended to `notes`, or given as a warning if `notes` is None.
        """
        if any(len(s.shape) > 2 or None in s.shape[1:] for s in self._specs):
            raise ValueError(
                "This needs a model whose inputs have the shape (rows, features), with a fixed "
                f"number of features. Received {[s.shape for s in self._specs]}."
            )
        has_text = any(spec.dtype == "string" for spec in self._specs)
        if has_text and keras.backend.backend() != "tensorflow":
            raise ValueError(
                f"Keras cannot run a model with text inputs on {keras.backend.backend()}. Load it "
                "with KERAS_BACKEND=tensorflow, or explain the part of it after the lookup."
            )
        if x is None:
            parts = synthetic_rows(self.model, self.graph, 256)
        elif self.table is not None and (self.estimator is not None or self._is_raw_table(x)):
            assumed: list[str] = []
            try:
                parts = [self.table.read(as_table(x, self.table.owner), assumed)]
            except ValueError as error:
                raise ValueError(f"In `{argument}`: {error}") from None
            if notes is None:
                warn_once(assumed)
            else:
                notes += [
                    note if argument == "x" else f"In `{argument}`: {note}" for note in assumed
                ]
        else:
            structure = keras.tree.map_structure(_without_rounding, self.graph.structure)
            x = self._by_name(x, argument)
            if has_text and isinstance(x, pd.DataFrame) and len(self._specs) == 1:
                x = x.to_numpy(object)
            parts = as_model_inputs(x, structure, argument)
        values = [column for part in parts for column in column_values(part)]
        if argument == "x":
            self.columns = with_guessed_ids(self.columns, self.model, self.graph, values)
        matrix = self._encode_ids(values, argument)
        if has_text:
            self._require_independent_rows(matrix)
        return matrix

    def _encode_ids(self, by_column: list[np.ndarray], argument: str) -> np.ndarray:
        """Check the integer and text inputs, and return the matrix with each id's position."""
        matrix = np.empty((len(by_column[0]), len(by_column)))
        for index, (column, values) in enumerate(zip(self.columns, by_column, strict=True)):
            if isinstance(column, IntegerColumn):
                column.check(values, self.names[index], argument)
            if isinstance(column, IdColumn):
                self.columns[index] = column = column.including(values)
                values, self._compiled = column.positions(values), None
            matrix[:, index] = values
        return matrix

    def _require_independent_rows(self, matrix: np.ndarray) -> None:
        """Raise if a row's prediction depends on the other texts in its batch."""
        rows = subsample(matrix, SMALL_BATCH)
        together = self.predict(rows)
        alone = np.vstack([self.predict(row[None]) for row in rows[:ROWS_TRIED_ALONE]])
        if (abs(alone - together[: len(alone)]) > 1e-4 * abs(together).max(axis=0)).any():
            raise ValueError(
                "A row's prediction depends on the other rows of its batch, so it has no one "
                "explanation. If text is padded, give TextVectorization an "
                "`output_sequence_length`, or give the Embedding `mask_zero=True`."
            )

    def _is_raw_table(self, x: types.Rows) -> bool:
        """Whether `x` is a DataFrame with the encoder's column names, and so needs parsing."""
        return isinstance(x, pd.DataFrame) and all(c.name in x.columns for c in self.columns)

    def _by_name(self, x: types.Rows, argument: str) -> types.Rows:
        """Order a DataFrame's columns by `keys`, which the first DataFrame may define."""
        keys = self.graph.features.keys
        if not isinstance(x, pd.DataFrame) or len(self._specs) > 1:
            return x
        named = keys != tuple(range(len(keys)))
        if not named and self._keras_names is None and x.shape[1] == len(keys):
            self._keras_names = list(x.columns)
            self.names = [display_name(name) for name in x.columns]
            return x
        wanted = list(keys) if named else self._keras_names
        return select_columns(x, wanted, argument) if wanted else x

    def position(self, key: types.InputKey, argument: str) -> int:
        """The position of the one column that `key` names."""
        features = self.graph.features
        if self._keras_names:
            features = features.of(self._keras_names)
        matches = features.find(key, argument)
        if len(matches) != 1:
            raise ValueError(
                f"`{argument}` names {key!r}, which has {len(matches)} features. Name one."
            )
        return matches[0]

    def call(self, matrix: Tensor) -> Tensor:
        """Run the model on a tensor, and concatenate its outputs to (rows, outputs)."""
        parts = []
        for source in self.graph.sources:
            span = slice(source.first, source.first + source.width)
            parts.append(to_model_input(matrix[:, span], self.columns[span], source))
        outputs = self.model(
            keras.tree.pack_sequence_as(self.graph.structure, parts), training=False
        )
        rows = ops.shape(matrix)[0]
        flat = [
            ops.cast(ops.reshape(y, (rows, -1)), "float32") for y in keras.tree.flatten(outputs)
        ]
        return ops.concatenate(flat, axis=1)

    def predict(self, matrix: np.ndarray) -> np.ndarray:
        """The model's outputs for a matrix from `read_rows`, as (rows, outputs)."""
        if self.estimator is not None:
            return self.estimator.table_model().outputs(matrix.astype("float32"))
        if self._compiled is None:
            self._compiled = CompiledFunction([self.model], self.call)
        return predict_in_batches(self._compiled, matrix.astype("float32")).astype(float)

    @property
    def num_outputs(self) -> int:
        return sum(self.graph.steps[index].size for index in self.graph.outputs.values())

    def choose_output(self, output: int | None) -> int:
        """Check the user's `output`. It may be None only if the model has one output."""
        count = self.num_outputs
        if (output is None and count > 1) or (output is not None and output not in range(count)):
            if count == 1:
                raise ValueError(
                    f"The model has one output, {self.output_name(0)}, so leave `output` out. "
                    f"Received: {output!r}."
                )
            choices = ", ".join(f"{k} for {self.output_name(k)}" for k in range(min(count, 8)))
            raise ValueError(
                f"The model has {count} outputs, so `output` must be a position from 0 to "
                f"{count - 1}{f': {choices}' if self.table else ''}. Received: {output!r}."
            )
        return output or 0

    def output_name(self, output: int) -> str:
        """A label for one output, such as "predicted price"."""
        table, count = self.table, self.num_outputs
        if table is not None and table.order is not None:
            label = table.order[output + (count < len(table.order))]
            sign = "≥" if 1 < count < len(table.order) else "="
            return f"P({table.target or 'y'} {sign} {label})"
        if table is not None and table.link.quantiles:
            return f"{table.link.quantiles[output]:g} quantile of {table.target or 'y'}"
        if table is not None and table.target:
            return f"predicted {table.target}"
        return "prediction" if count == 1 else f"output {output}"

    def layer_inputs(self, layer: keras.Layer) -> list[LayerInput]:
        """Describe each input of `layer`, in terms of the model's columns where possible."""
        if self.table is not None and layer is self.table.layers[0]:
            return [self._describe(part) for part in self.table.encoder.parts]
        inputs = []
        for unit, (origin, factor, shift, dimension) in enumerate(_origins(self.graph, layer)):
            name, column = self.names[int(origin)], self.columns[int(origin)]
            if factor > 0:
                inputs.append(LayerInput(name, column, factor, shift))
            elif dimension >= 0:
                inputs.append(LayerInput(f"{name}, dimension {dimension:.0f}"))
            else:
                inputs.append(LayerInput(f"unit {unit}"))
        return inputs

    def _describe(self, part: Part) -> LayerInput:
        """Describe one of the features that an estimator's encoder produces."""
        column, name = self.columns[part.column], self.names[part.column]
        if part.is_flag:
            return LayerInput(part.describe(name), Column(name, "ordered", levels=("no", "yes")))
        return LayerInput(part.describe(name), column if isinstance(part, ValuePart) else None)


def _without_rounding(spec: keras.KerasTensor) -> keras.KerasTensor:
    """`spec` with floats for integers, since a cast would turn 1.5 or NaN into a valid id."""
    keep = spec.dtype == "string" or keras.backend.is_float_dtype(spec.dtype)
    dtype = spec.dtype if keep else "float64"
    return keras.KerasTensor(spec.shape, dtype, name=spec.name)


def _origins(graph: Graph, layer: keras.Layer) -> np.ndarray:
    """Trace each input of `layer` back to a column of the model.

    Each row of the result is (column, factor, shift, dimension). The factor and shift rescale the
    column, and the factor is 0 if the input is not a rescaled column. The dimension is the position
    in the column's embedding, or -1 if the input is not an embedding.
    """
    origins: list[np.ndarray] = []
    text = [k for source in graph.sources if source.spec.dtype == "string" for k in source.feature]
    for step in graph.steps:
        if step.layer is layer:
            return origins[step.inputs[0]][: layer.kernel.shape[-2]]
        origin = np.tile(_NO_ORIGIN, (step.size, 1))
        if isinstance(step, Source):
            origin[:, 0], origin[:, 1] = step.feature, 1
        elif isinstance(step, Gather):
            origin = np.concatenate([origins[i] for i in step.inputs])[step.index]
        elif isinstance(step, Scale):
            origin = origins[step.inputs[0]].copy()
            origin[:, 1:3] *= step.factor.low[:, None]
            origin[:, 2] += step.shift.low
        elif isinstance(step, Opaque) and _all_from_one([origins[i] for i in step.inputs], text):
            origin[:, 0], origin[:, 3] = origins[step.inputs[0]][0, 0], np.arange(step.size)
        elif (
            isinstance(step, Opaque) and len(step.id_counts) == 1 and np.isfinite(step.id_counts[0])
        ):
            ids = origins[step.inputs[0]]
            if ids[:, 1].all() and (len(ids) == 1 or step.shape[:-1] == (len(ids),)):
                origin[:, 0], origin[:, 3] = np.divmod(np.arange(step.size), step.size // len(ids))
                origin[:, 0] = ids[origin[:, 0].astype(int), 0]
        origins.append(origin)
    return np.tile(_NO_ORIGIN, (layer.kernel.shape[-2], 1))


def _all_from_one(origins: list[np.ndarray], columns: list[int]) -> bool:
    """Whether all these origins are the same one of `columns`, or dimensions of it."""
    rows = np.vstack([np.empty((0, len(_NO_ORIGIN))), *origins])
    traced = (rows[:, 1] != 0) | (rows[:, 3] >= 0)
    return bool(traced.all()) and len(set(rows[:, 0])) == 1 and rows[0, 0] in columns


def display_name(key: Hashable) -> str:
    """A column's key as text. Position 3 becomes "x3"."""
    return f"x{key}" if isinstance(key, int) else str(key)


def subsample(matrix: np.ndarray, count: int = SUBSAMPLE_ROWS) -> np.ndarray:
    """At most `count` random rows, in their original order. Every call picks the same rows."""
    return matrix[np.sort(np.random.default_rng(0).permutation(len(matrix))[:count])]
