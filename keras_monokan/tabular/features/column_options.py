"""Applies an estimator's `special_values`, `exposure` and `extrapolation` to its columns."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from keras_monokan._utils.user_warnings import count_rows
from keras_monokan.shapes.arguments import OPEN, Features, Shapes
from keras_monokan.tabular.features.kinds import Column
from keras_monokan.tabular.features.special_values import as_given
from keras_monokan.tabular.parsing.column_names import plain_name, with_column_keys
from keras_monokan.types import Extrapolation, SpecialValues


def with_special_values(
    columns: Sequence[Column],
    series: Sequence[pd.Series],
    counts: np.ndarray,
    given: SpecialValues,
    notes: list[str],
) -> list[Column]:
    """The columns with their special values, and with statistics that leave those out."""
    columns = list(columns)
    if given is None:
        return columns
    if not hasattr(given, "items"):
        raise ValueError(
            f"`special_values` takes a dict such as {{'age': [-999]}}. Received: {given!r}."
        )
    for position, entry in _by_position(columns, given, "special_values").items():
        column, values = columns[position], series[position]
        if column.is_text:
            raise ValueError(
                f"`special_values` names {column.name!r}, which holds categories. An unordered one "
                "has a value of its own already. In an ordered column, make the code missing."
            )
        listed = (
            [entry] if isinstance(entry, str) or not isinstance(entry, Iterable) else list(entry)
        )
        numbers = column.reader.numbers(column, pd.Series(listed, name=column.name, dtype=object))
        pairs = zip(listed, numbers.tolist(), strict=True)
        # A missing value has an effect of its own anyway.
        special = sorted({as_given(cell, number) for cell, number in pairs if not np.isnan(number)})
        columns[position] = column = column.reader.with_statistics(column, values, counts, special)
        is_absent = ~np.isin(column.special, column.encode(values))
        if is_absent.any():
            label = column.reader.special_labels(column)[is_absent.argmax()]
            notes.append(
                f"Column {column.name!r} has the special value {label} in {count_rows(0)}, "
                "so it can learn nothing for it. It counts as the training median."
            )
    return columns


def with_exposure(columns: Sequence[Column], key: Hashable) -> list[Column]:
    """The columns, with the one that `key` names, if any, turned into the exposure."""
    columns = list(columns)
    if key is None:
        return columns
    if not isinstance(key, str | Integral):
        raise ValueError(
            f"`exposure` takes the name of a column of `X`. Received a {type(key).__name__}. "
            "Put the values into `X`."
        )
    (position,) = _by_position(columns, {plain_name(key): None}, "exposure")
    column = columns[position]
    if column.kind != "number" or column.special:
        raise ValueError(
            f"`exposure` names {column.name!r}, which holds "
            f"{'special' if column.special else column.kind} values. Give plain numbers."
        )
    if len(columns) == 1:
        raise ValueError(f"`X` holds only the exposure {column.name!r}. Add a column to rate by.")
    fill = column.fill + column.origin
    columns[position] = replace(column, kind="exposure", origin=0.0, fill=fill, missing=False)
    return columns


def exposure_position(columns: Sequence[Column]) -> int | None:
    return next((k for k, column in enumerate(columns) if column.kind == "exposure"), None)


def with_extrapolation(columns: Sequence[Column], given: Extrapolation) -> list[Column]:
    """The columns, with `limits` on those that get flat extrapolation."""
    modes: dict[int, object] = dict.fromkeys(range(len(columns)), given)
    if hasattr(given, "items"):
        modes = _by_position(columns, given, "extrapolation")
    columns = list(columns)
    for position, mode in modes.items():
        if not isinstance(mode, str) or mode not in ("linear", "flat"):
            raise ValueError(
                '`extrapolation` takes "linear" or "flat", or a dict of them by column. '
                f"Received: {mode!r}."
            )
        column = columns[position]
        if mode == "flat" and column.span and column.kind != "exposure":
            low, high = (np.array(column.span) - column.origin).astype("float32").tolist()
            if low < high:  # a constant column has no effect anyway
                columns[position] = replace(column, limits=[low, high])
    return columns


def check_shapes(columns: Sequence[Column], shapes: Shapes) -> None:
    """Refuse shapes that a column cannot have, given its kind and its options."""
    for position, column in enumerate(columns):
        if shapes.selected[position] and not column.reader.is_ordered:
            raise ValueError(
                f"Column {column.name!r} is an unordered category, so it cannot take a "
                "direction or another shape. Give it an order with "
                "pd.Categorical(values, categories=[lowest, ..., highest], ordered=True)."
            )
        if column.kind == "exposure" and (shapes.direction[position] < 0 or shapes.output != OPEN):
            broken = "output_range" if shapes.output != OPEN else "monotonicity"
            raise ValueError(
                f"The prediction is proportional to the exposure {column.name!r}, so it rises with "
                f"it without bound. That breaks `{broken}`. Drop one of the two."
            )
        is_curved = shapes.curvature[position]
        if column.limits and (is_curved or shapes.low[position] > 0 or shapes.high[position] < 0):
            broken = "convexity" if is_curved else "slope_range"
            raise ValueError(
                f'extrapolation="flat" would break `{broken}` in column {column.name!r}. Drop one, '
                'or name the columns to hold: extrapolation={"other column": "flat"}.'
            )


def with_ignored(columns: Sequence[Column], shapes: Shapes) -> list[Column]:
    """Training makes a column that never varied flat, unless a `slope_range` forbids that."""
    return [
        replace(column, ignored=True)
        if len(set(column.span)) < 2
        and low <= 0 <= high
        and not (column.is_text or column.special or column.kind == "exposure")
        else column
        for column, low, high in zip(columns, shapes.low, shapes.high, strict=True)
    ]


def ordinary_values(column: Column, codes: np.ndarray) -> np.ndarray:
    """The codes that are neither missing nor special."""
    return codes[~np.isnan(codes) & ~np.isin(codes, column.special)]


def _by_position(columns: Sequence[Column], given: object, argument: str) -> dict[int, Any]:
    """A dict by column name or position, with positions for all its keys."""
    names = [column.name for column in columns]
    features, renamed = Features.of(names), with_column_keys(given, names)
    return {features.find(key, argument)[0]: entry for key, entry in renamed.items()}
