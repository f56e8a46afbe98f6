"""Applies an estimator's `special_values`, `exposure` and `extrapolation` to its columns."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from keras_monokan._utils.user_warnings import count_rows
from keras_monokan.shapes.arguments import OPEN, Features, Shapes
from keras_monokan.tabular.features.kinds import Column
from keras_monokan.types import Extrapolation, SpecialValues


def with_special_values(
    columns: Sequence[Column],
    table: pd.DataFrame,
    counts: np.ndarray,
    given: SpecialValues,
    notes: list[str],
) -> list[Column]:
    """The columns with their special codes, and with statistics that leave those out."""
    columns = list(columns)
    if given is None:
        return columns
    if not isinstance(given, Mapping):
        raise ValueError(
            f"`special_values` takes a dict such as {{'age': [-999]}}. Received: {given!r}."
        )
    for key, entry in given.items():
        position = _find(columns, key, "special_values")
        column, values = columns[position], table.iloc[:, position].rename(columns[position].name)
        if column.is_text:
            raise ValueError(
                f"`special_values` names {column.name!r}, which holds categories. An unordered one "
                "has a value of its own already. In an ordered column, make the code missing."
            )
        listed = (
            [entry] if isinstance(entry, str) or not isinstance(entry, Iterable) else list(entry)
        )
        codes = column.reader.numbers(column, pd.Series(listed, name=column.name, dtype=object))
        codes = codes[~np.isnan(codes)]  # a blank has a value of its own anyway
        columns[position] = column.reader.with_statistics(column, values, counts, codes.tolist())
        absent = codes[~np.isin(codes, column.reader.numbers(column, values))]
        if len(absent):
            notes.append(
                f"Column {column.name!r} has the special value {absent[0]:g} in {count_rows(0)}, "
                "so it can learn nothing for it. It counts as the training median."
            )
    return columns


def with_exposure(columns: Sequence[Column], key: Hashable, shapes: Shapes) -> list[Column]:
    """The columns, of which the one that `key` names multiplies the prediction."""
    columns, position = list(columns), _find(columns, key, "exposure")
    column = columns[position]
    if column.kind != "number" or column.special:
        raise ValueError(
            f"`exposure` names {column.name!r}, which holds "
            f"{'special' if column.special else column.kind} values. Give plain numbers."
        )
    if len(columns) == 1:
        raise ValueError(f"`X` holds only the exposure {column.name!r}. Add a column to rate by.")
    if shapes.direction[position] < 0 or shapes.output != OPEN:
        broken = "output_range" if shapes.output != OPEN else "monotonicity"
        raise ValueError(
            f"The prediction is proportional to the exposure {column.name!r}, so it rises with it "
            f"without bound. That breaks `{broken}`. Drop one of the two."
        )
    fill = column.fill + column.origin
    columns[position] = replace(column, kind="exposure", origin=0.0, fill=fill, missing=False)
    return columns


def exposure_position(columns: Sequence[Column]) -> int | None:
    return next((k for k, column in enumerate(columns) if column.kind == "exposure"), None)


def with_extrapolation(
    columns: Sequence[Column], matrix: np.ndarray, given: Extrapolation, shapes: Shapes
) -> list[Column]:
    """The columns with the limits that "flat" holds them within."""
    chosen = dict.fromkeys(range(len(columns)), given)
    if isinstance(given, Mapping):
        chosen = {_find(columns, key, "extrapolation"): way for key, way in given.items()}
    columns = list(columns)
    for position, way in chosen.items():
        if not isinstance(way, str) or way not in ("linear", "flat"):
            raise ValueError(
                '`extrapolation` takes "linear" or "flat", or a dict of them by column. '
                f"Received: {way!r}."
            )
        column = columns[position]
        if way == "linear" or not column.reader.is_ordered or column.kind == "exposure":
            continue
        if shapes.curvature[position] or shapes.low[position] > 0 or shapes.high[position] < 0:
            broken = "convexity" if shapes.curvature[position] else "slope_range"
            raise ValueError(
                f'extrapolation="flat" would break `{broken}` in column {column.name!r}. Drop one, '
                'or name the columns to hold: extrapolation={"other column": "flat"}.'
            )
        values = ordinary_values(column, matrix[:, position])
        if len(values) and np.ptp(values):  # a constant column has no effect anyway
            columns[position] = replace(column, limits=[float(values.min()), float(values.max())])
    return columns


def ordinary_values(column: Column, codes: np.ndarray) -> np.ndarray:
    """Those that have a place in the order."""
    return codes[~np.isnan(codes) & ~np.isin(codes, column.special)]


def _find(columns: Sequence[Column], key: Hashable, argument: str) -> int:
    (position,) = Features.of([column.name for column in columns]).find(key, argument)
    return position
