"""Lets a search read the tables that the estimators read, and its models be used on them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import wraps
from typing import Any

import keras
import numpy as np
import pandas as pd

from keras_monokan import types
from keras_monokan._backend.threads import TRACING
from keras_monokan._utils.data_sets import WeightedRows
from keras_monokan.proof.certificate import Certificate
from keras_monokan.shapes.claim import Claim
from keras_monokan.spline.edges import to_numpy
from keras_monokan.tabular.features import Column, TablePreprocessor
from keras_monokan.tabular.losses import SquaredError
from keras_monokan.tabular.model.layers import ColumnEncoder, ColumnNames, Link
from keras_monokan.tabular.model.table_model import TableHolder, TableModel
from keras_monokan.tabular.parsing.column_names import plain_name
from keras_monokan.tabular.parsing.tables import InputTable
from keras_monokan.tabular.training.dataset import Dataset
from keras_monokan.tabular.training.folds import partition_rows
from keras_monokan.tabular.training.target_encoding import add_target_encoding


def needs_encoder(table: pd.DataFrame) -> bool:
    """Whether it holds anything but numbers, or has a gap."""
    table = table.infer_objects()
    return any(dtype.kind not in "biuf" for dtype in table.dtypes) or table.isna().any(axis=None)


def fit_preprocessor(
    table: InputTable, y: np.ndarray, weights: np.ndarray, notes: list[str]
) -> tuple[TablePreprocessor, np.ndarray]:
    """The preprocessor of the training rows, with target encoding, and the matrix to train on.

    A trial trains the Keras model itself, whose only input is that matrix. So each out-of-fold
    effect is appended to the column's effects, and the row gets its position as a code. Those
    codes lie past the levels, where no table that is read later can reach them.
    """
    used = weights > 0
    if not used.any():
        raise ValueError("No training row has a `sample_weight` above zero. At least one must.")
    rows_used = table._replace(frame=table.frame.iloc[used])
    preprocessor = TablePreprocessor.fit(rows_used, np.ones(used.sum()), notes)
    # Numbers are not centred, so that the Keras model takes them as a numeric search's does.
    columns = [_without_origin(c) if c.kind == "number" else c for c in preprocessor.columns]
    matrix = replace(preprocessor, columns=columns).transform(table, [])
    y, weights = y[used].astype(float), weights[used].astype(float)
    loss = SquaredError().fit_intercept(y, weights)
    partition = partition_rows(columns, matrix[used], y, weights)
    columns, rows = add_target_encoding(columns, Dataset(matrix[used], y, weights), partition, loss)
    for position, out_of_fold in rows.out_of_fold.items():
        column = columns[position]
        is_encoded = rows.matrix[:, position] >= len(column.shares)
        effects, index = np.unique(out_of_fold[is_encoded], axis=0, return_inverse=True)
        columns[position] = replace(column, effects=[*column.effects, *effects.tolist()])
        matrix[np.flatnonzero(used)[is_encoded], position] = len(column.levels) + index.ravel()
    return replace(preprocessor, columns=columns), matrix


def _without_origin(column: Column) -> Column:
    return replace(column, origin=0.0, fill=column.fill + column.origin)


def add_encoder_and_link(
    model: keras.Sequential, columns: Sequence[Column], sample: WeightedRows
) -> None:
    """Give an unbuilt model an estimator's first and last layer, for these columns and targets."""
    if model.layers[-1].activation is keras.activations.sigmoid:
        link = Link(activation="sigmoid", name="link", dtype="float32")
    else:
        spread, centre = float(sample.y.std()) or 1.0, float(sample.y.mean())
        link = Link(spread, [centre], name="link", dtype="float32")
    _replace_ends(model, ColumnEncoder(columns, name="columns", dtype="float32"), link)


def _replace_ends(model: keras.Sequential, encoder: ColumnEncoder, link: Link) -> None:
    layers = model.layers[1:-1]
    while model.layers:
        model.pop(rebuild=False)
    for layer in (encoder, *layers, link):
        model.add(layer, rebuild=False)
    for name in ("predict", "predict_on_batch", "evaluate"):
        setattr(model, name, _reading_frames(model, getattr(model, name)))


def _reading_frames(model: keras.Sequential, method: Callable[..., Any]) -> Callable[..., Any]:
    """Keras would take a DataFrame's numbered categories for the encoder's codes."""

    @wraps(method)
    def read_then_call(x: object = None, *args: Any, **kwargs: Any) -> Any:
        if isinstance(x, pd.DataFrame):
            x = TunedModel(model, Claim()).matrix(x)
        return method(x, *args, **kwargs)

    return read_then_call


def keep_table_in_build_config(model: keras.Sequential) -> None:
    """KerasTuner restores a trial from its build config, and only then loads its weights.

    The encoding sets the first layer's width, so a weights file would bring it too late. A
    subclass could override the two methods, but the proof follows a plain `Sequential` alone.
    """
    get_build_config, build_from_config = model.get_build_config, model.build_from_config

    def get_with_table() -> dict[str, Any] | None:
        config, table = get_build_config(), TableModel.find(model)
        if config is None or table is None:
            return config
        return config | {"encoder": table.encoder.get_config(), "link": table.link.get_config()}

    def build_with_table(config: Mapping[str, Any]) -> None:
        config = dict(config)
        if "encoder" in config:
            encoder, link = config.pop("encoder"), config.pop("link")
            _replace_ends(model, ColumnEncoder.from_config(encoder), Link.from_config(link))
        build_from_config(config)

    model.get_build_config, model.build_from_config = get_with_table, build_with_table


class TunedModel(TableHolder):
    """A model from a search, wrapped so that it reads raw tables as an estimator does.

    Attributes:
        model_: The Keras model, from one float per column.
    """

    def __init__(self, model: keras.Sequential, claim: Claim) -> None:
        layers = model.layers if isinstance(model, keras.Sequential) and model.built else []
        if not layers or not (TableModel.find(model) or isinstance(layers[0], ColumnNames)):
            raise ValueError(
                "`model` must come from a search with MonoKANHyperModel, as "
                f"`tuner.get_best_models()[0]` does. Received: {model!r}."
            )
        self.model_ = model if TableModel.find(model) else _with_encoder(model)
        self._claim = claim

    def predict(self, x: types.Table) -> np.ndarray:
        """One value per row. With "binary_crossentropy" it is the probability of 1."""
        return self.table_model().outputs(self.matrix(x))[:, 0]

    def matrix(self, x: types.Table) -> np.ndarray:
        """A table as the Keras model takes it."""
        table = self.table_model()
        if isinstance(x, pd.DataFrame) and not table.by_name:
            positions = list(range(x.shape[1]))
            if set(x.columns) == set(positions):
                x = x[positions]
        return table.matrix(x)

    def table_model(self) -> TableModel:
        names = self.model_.layers[0].input_names()
        return TableModel(self.model_, by_name=names != list(range(len(names))))

    def claim_or_own(self, claim: Claim) -> Claim:
        return replace(self._claim, outputs=claim.outputs) if claim.is_empty else claim

    def in_own_terms(self, certificate: Certificate) -> Certificate:
        rows = certificate.counterexample
        if rows is not None:
            rows = self.table_model().preprocessor.inverse_transform(rows)
        claim = certificate.claim | {"outputs": ["prediction"]}
        return replace(certificate, claim=claim, counterexample=rows)


def _with_encoder(model: keras.Sequential) -> keras.Sequential:
    """The function of a numeric search's model, laid out as an estimator's."""
    names, *layers, units = model.layers
    medians = np.median(to_numpy(layers[0].knots), axis=1).tolist()
    columns = [
        Column(plain_name(name), "number", fill=median)
        for name, median in zip(names.feature_names or range(len(medians)), medians, strict=True)
    ]
    scale, offset = (weight.item() for weight in units.get_weights())
    activation = keras.activations.serialize(units.activation)
    link = Link(scale, [offset], activation, name="link", dtype="float32")
    with TRACING:
        return TableModel.assemble(columns, layers, link).model
