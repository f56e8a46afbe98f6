"""Turns the data arguments of `tuner.search` into what one trial trains and validates on."""

import itertools
import math
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral, Real
from typing import Any

import keras
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from keras_monokan._utils import data_sets
from keras_monokan._utils.data_sets import DataSet, WeightedRows
from keras_monokan._utils.sampling import sample_rows, to_array
from keras_monokan.tabular.features import Column, TablePreprocessor
from keras_monokan.tabular.parsing.column_names import match_columns, plain_names, select_columns
from keras_monokan.tabular.parsing.tables import InputTable, as_vector, try_table
from keras_monokan.tuning import raw_tables

VALIDATION_SHARE = 0.2
MIN_DISTINCT_VALIDATION_ROWS = 10
_TOO_FEW_ROWS = (
    "The data set `x` has too few distinct rows to set some aside for validation. "
    "Give `validation_data`."
)

Names = list[str | int] | None
ClassWeight = Mapping[int, float] | None


@dataclass(frozen=True)
class TrialData:
    """The data of one trial.

    Attributes:
        names: The columns' names, if they have any.
        sample: Training rows, for the knots and the target's scale.
        arguments: For `model.fit`.
        columns: How a raw table is encoded. None for complete tables of numbers.
        notes: What had to be assumed.
    """

    names: Names
    sample: WeightedRows
    arguments: dict[str, Any]
    columns: Sequence[Column] | None = None
    notes: Sequence[str] = ()


def prepare(
    x: ArrayLike | DataSet,
    y: ArrayLike | None,
    arguments: dict[str, Any],
    fitted_columns: Sequence[Column] | None = None,
    may_encode: bool = True,
) -> TrialData:
    """Check the data, weigh the classes, and set rows aside unless validation data is given.

    A model that is already built either has `fitted_columns`, or has no encoder. In the second
    case `may_encode` is False.
    """
    arguments = dict(arguments)
    class_weight = arguments.pop("class_weight", None)
    share = arguments.pop("validation_split", None)
    validation_data = arguments.pop("validation_data", None)
    _check_class_weight(class_weight)
    _check_share(share)
    table, y = try_table(x), as_vector(y, "y")
    if table is not None and table.has_names:
        x = table.frame
    if fitted_columns is not None and table is None:
        raise ValueError(
            f"The model was built for a raw table, but `x` is a {type(x).__name__}. "
            "Give a DataFrame or a 2-D array."
        )
    if data_sets.is_data_set(x):
        if y is not None or arguments.get("sample_weight") is not None:
            raise ValueError(
                "`x` is a data set, but `y` or `sample_weight` came too. Leave them out, and "
                "have each batch be (x, y) or (x, y, sample_weight)."
            )
        validation_share = 0.0 if validation_data is not None else share or VALIDATION_SHARE
        trial = _from_data_set(x, class_weight, validation_share, arguments)
    elif y is None:
        raise ValueError(
            f"`x` is a {type(x).__name__}, and `y` is missing. Give arrays with their `y`, or a "
            "data set that every trial can read anew: a tf.data.Dataset, a "
            "keras.utils.PyDataset or a PyTorch DataLoader."
        )
    elif table is not None and (
        fitted_columns is not None or (may_encode and _is_raw(table, validation_data))
    ):
        data = (x, y, arguments.pop("sample_weight", None))
        trial = _from_raw_table(data, validation_data, share, class_weight, fitted_columns)
        return replace(trial, arguments=arguments | trial.arguments)
    else:
        names = _names_of(x)
        rows = _read((x, y, arguments.pop("sample_weight", None)), names, "x")
        if validation_data is None:
            rows, validation = _split(rows, share)
            arguments["validation_data"] = tuple(validation)
        rows = _weigh_classes(rows, class_weight)
        arguments.update(x=rows.x, y=rows.y, sample_weight=rows.weights)
        trial = TrialData(names, rows, arguments)
    if validation_data is None:
        return trial
    return replace(
        trial,
        arguments={
            **trial.arguments,
            "validation_data": _read_validation_data(validation_data, trial),
        },
    )


def _is_raw(table: InputTable, validation_data: object) -> bool:
    """Whether the training table needs an encoder, or its columns in the validation data do."""
    frames = [table.frame]
    if (
        isinstance(validation_data, list | tuple)
        and validation_data
        and (validation := try_table(validation_data[0]))
    ):
        names = plain_names(table.frame.columns), plain_names(validation.frame.columns)
        shared = list(match_columns(*names).values()) if table.has_names else []
        frames.append(validation.frame.iloc[:, shared] if shared else validation.frame)
    return any(map(raw_tables.needs_encoder, frames))


def _from_raw_table(
    data: tuple[Any, ...],
    validation_data: Any,
    share: float | None,
    class_weight: ClassWeight,
    fitted_columns: Sequence[Column] | None,
) -> TrialData:
    table, rows = _with_row_numbers(data, "x")
    if validation_data is None:
        rows, validation = _split(rows, share)
        validation_table = table._replace(frame=table.frame.iloc[validation.x[:, 0]])
    else:
        validation_table, validation = _with_row_numbers(validation_data, "validation_data")
    table = table._replace(frame=table.frame.iloc[rows.x[:, 0]])
    rows = _weigh_classes(rows, class_weight)
    notes: list[str] = []
    preprocessor, matrix = raw_tables.fit_preprocessor(table, rows.y[:, 0], rows.weights, notes)
    if fitted_columns is not None and _configs(fitted_columns) != _configs(preprocessor.columns):
        # The model was built for other data, and goes on reading tables as it did.
        preprocessor, notes = replace(preprocessor, columns=fitted_columns), []
        matrix = _transform(preprocessor, table, "x", notes)
    # Rows that were set aside are the user's training rows, so they need no warning of their own.
    validation_notes = [] if validation_data is None else notes
    x_val = _transform(preprocessor, validation_table, "validation_data", validation_notes)
    rows = rows._replace(x=matrix)
    arguments: dict[str, Any] = {"x": rows.x, "y": rows.y, "sample_weight": rows.weights}
    arguments["validation_data"] = tuple(validation._replace(x=x_val))
    return TrialData(None, rows, arguments, preprocessor.columns, notes)


def _configs(columns: Sequence[Column]) -> list[dict[str, Any]]:
    return [column.to_config() for column in columns]


def _with_row_numbers(data: Any, argument: str) -> tuple[InputTable, WeightedRows]:
    """A raw table, and its checked targets and weights with each row's number in place of x."""
    table = None
    if not data_sets.is_data_set(data):
        _check_parts(data, argument)
        table = try_table(data[0])
    if table is None or 0 in table.frame.shape:
        raise ValueError(
            f"With text, categories, dates or missing values, `{argument}` must hold a DataFrame "
            "or a 2-D array with at least one row. A data set cannot be used."
        )
    y, weights = _read_targets(data, table.frame.shape, argument)
    return table, WeightedRows(np.arange(len(y))[:, None], y, weights)


def _transform(
    preprocessor: TablePreprocessor, table: InputTable, argument: str, notes: list[str]
) -> np.ndarray:
    """`preprocessor.transform`, with the argument's name in each error and note."""
    new_notes: list[str] = []
    try:
        matrix = preprocessor.transform(table, new_notes)
    except ValueError as error:
        raise ValueError(f"In `{argument}`: {error}") from None
    notes += [f"In `{argument}`: {note}" for note in new_notes]
    return matrix


def _split(rows: WeightedRows, share: float | None) -> tuple[WeightedRows, WeightedRows]:
    """The last `share` of the rows validates, as in `fit`, or else a fixed random fifth."""
    count = len(rows.x)
    order = np.arange(count) if share else np.random.default_rng(0).permutation(count)
    first, last = np.split(order, [int(count * (1 - (share or VALIDATION_SHARE)))])
    return rows.take(first), rows.take(last)


def _from_data_set(
    data: DataSet, class_weight: ClassWeight, share: float, arguments: dict[str, Any]
) -> TrialData:
    steps = arguments.get("steps_per_epoch")
    first = _first_batch(data, "x", steps, "steps_per_epoch")
    names = _names_of(first[0])

    def sample(validation: bool) -> WeightedRows:
        batches = (_read(batch, names, "x") for batch in data_sets.read_batches(data, steps))
        return _sample(rows.take(_is_validation(rows, share) == validation) for rows in batches)

    training = sample(validation=False)
    _weigh_classes(training, class_weight)  # inside a data set, its error would come wrapped
    rewrite = partial(_for_training, names=names, class_weight=class_weight, share=share)
    arguments = {**arguments, "x": data_sets.map_batches(data, rewrite, training.x.shape[1])}
    if not isinstance(data, keras.utils.PyDataset) or data_sets.is_endless(data):
        arguments.setdefault("shuffle", False)  # Keras cannot shuffle it, and would warn
    if share:
        validation = sample(validation=True)
        # Copies of a row fall on one side, so training would miss whole kinds of row.
        distinct = len(np.unique(np.hstack([validation.x, validation.y]), axis=0))
        if distinct < min(MIN_DISTINCT_VALIDATION_ROWS, len(validation.x) / 2):
            raise ValueError(_TOO_FEW_ROWS)
        arguments["validation_data"] = tuple(validation)
    return TrialData(names, training, arguments)


def _first_batch(data: DataSet, argument: str, steps: int | None, steps_argument: str) -> Any:
    if steps is None and data_sets.is_endless(data):
        raise ValueError(f"`{argument}` is an endless data set. Give `{steps_argument}` too.")
    first = next(iter(data_sets.read_batches(data, 1)), None)
    if first is None:
        raise ValueError(f"`{argument}` is an empty data set. It needs at least one batch.")
    _check_parts(first, argument)
    return first


def _is_validation(rows: WeightedRows, share: float) -> np.ndarray:
    """A row's values decide whether it validates, as a shuffled data set has no fixed places."""
    if not share:
        return np.zeros(len(rows.x), bool)
    hashes = [zlib.crc32(row.tobytes()) for row in np.hstack([rows.x, rows.y])]
    return np.array(hashes) < share * 2**32


def _for_training(
    batch: Any, names: Names, class_weight: ClassWeight, share: float
) -> WeightedRows:
    """Validation rows get no weight. Dropping them would compile a step for every batch size."""
    rows = _weigh_classes(_read(batch, names, "x"), class_weight)
    weights = np.where(_is_validation(rows, share), 0, rows.weights / (1 - share))
    return WeightedRows(rows.x, rows.y, weights.astype("float32"))


def _sample(batches: Iterator[WeightedRows]) -> WeightedRows:
    filled = (rows for rows in batches if len(rows.x))
    first = next(filled, None)
    if first is None:
        raise ValueError(_TOO_FEW_ROWS)
    parts = ({"x": x, "y": y, "weights": w} for x, y, w in itertools.chain([first], filled))
    return WeightedRows(**sample_rows(parts))


def _read_validation_data(
    validation_data: Any, trial: TrialData
) -> DataSet | tuple[np.ndarray, ...]:
    """The user's `validation_data`, read as the training rows were."""
    read = partial(_read, names=trial.names, argument="validation_data")
    is_data_set = data_sets.is_data_set(validation_data)
    steps = trial.arguments.get("validation_steps")
    if is_data_set:
        rows = read(_first_batch(validation_data, "validation_data", steps, "validation_steps"))
    else:
        rows = read(validation_data)
    columns = trial.sample.x.shape[1]
    if rows.x.shape[1] != columns:
        raise ValueError(
            f"`validation_data` has {rows.x.shape[1]} columns, but `x` has {columns}. "
            "Give both the same."
        )
    return data_sets.map_batches(validation_data, read, columns) if is_data_set else tuple(rows)


def _check_share(share: object) -> None:
    if share is not None and not (isinstance(share, Real) and 0 <= float(share) < 1):
        raise ValueError(f"`validation_split` must be between 0 and 1. Received: {share!r}.")


def _check_class_weight(class_weight: object) -> None:
    if class_weight is None:
        return
    if not isinstance(class_weight, Mapping) or not all(
        isinstance(label, Integral | np.bool_)
        and isinstance(weight, Real)
        and 0 <= float(weight) < math.inf
        for label, weight in class_weight.items()
    ):
        raise ValueError(
            "`class_weight` must be a dict from integer labels to weights of 0 or more, such as "
            f"{{0: 1, 1: 3}}. Received: {class_weight!r}."
        )


def _weigh_classes(rows: WeightedRows, class_weight: ClassWeight) -> WeightedRows:
    if not class_weight:
        return rows
    labels = rows.y[:, 0]
    fractions = labels[labels != labels.round()]
    if len(fractions):
        raise ValueError(
            f"`class_weight` needs integer labels, but `y` holds {fractions[0]:g}. "
            "Use `sample_weight` for such targets."
        )
    weights = rows.weights.copy()
    for label, weight in class_weight.items():
        weights[labels == label] *= weight
    return WeightedRows(rows.x, rows.y, weights)


def _names_of(x: object) -> Names:
    return plain_names(x.columns) if isinstance(x, pd.DataFrame) else None


def _check_parts(batch: Any, argument: str) -> None:
    if not isinstance(batch, list | tuple):
        received = f"a {type(batch).__name__}"
    elif len(batch) not in (2, 3):
        received = f"{len(batch)} parts"
    elif isinstance(batch[0], Mapping):
        received = "a dict for x"
    else:
        return
    raise ValueError(
        f"`{argument}` must give (x, y) or (x, y, sample_weight), with all columns of x in one "
        f"array. Received {received}."
    )


def _read(batch: Any, names: Names, argument: str) -> WeightedRows:
    _check_parts(batch, argument)
    x = batch[0]
    if names and isinstance(x, pd.DataFrame):
        x = select_columns(x, names, argument)
    x = to_array(x).astype("float32")
    y, weights = _read_targets(batch, x.shape, argument)
    incomplete = np.flatnonzero(np.isnan(x).any(axis=0)).tolist()
    if incomplete:
        column = names[incomplete[0]] if names else incomplete[0]
        raise ValueError(
            f"Column {column!r} has missing values. Fill them, or start a new search with all "
            "data as DataFrames or arrays, which learns a value for them."
        )
    return WeightedRows(x, y, weights)


def _read_targets(
    batch: Any, shape: tuple[int, ...], argument: str
) -> tuple[np.ndarray, np.ndarray]:
    """`y` as (rows, 1) and the weights as (rows,), for an x of `shape`."""
    y = _flat(batch[1])
    weights = np.ones_like(y) if len(batch) == 2 or batch[2] is None else _flat(batch[2])
    if len(shape) != 2 or shape[0] != len(y) or shape[0] != len(weights):
        raise ValueError(
            f"`{argument}` must be (rows, columns), with one `y` and at most one `sample_weight` "
            f"a row. Received {shape}, {len(y)} targets and {len(weights)} weights. "
            "A data set must be batched."
        )
    for name, values in (("y", y), ("sample_weight", weights)):
        if not np.isfinite(values).all():
            raise ValueError(f"`{name}` holds a NaN or an infinity. Drop such rows.")
    return y[:, None], weights


def _flat(values: ArrayLike) -> np.ndarray:
    if hasattr(values, "cpu"):  # a PyTorch tensor, on any device
        values = values.cpu()
    return np.asarray(values).astype("float32").reshape(-1)
