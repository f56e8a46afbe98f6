"""Folds an estimator's encoder into its first layer, so that each column has its own tables.

The first layer's units are its bias plus each column's *effect*, which is a vector over those
units. Each later layer's units are its bias plus one `Spline` of each unit before it. The last
layer's units are the scores, which go through the link and are multiplied by any exposure.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from keras_monokan.layers import MonoKANDense
from keras_monokan.shapes.arguments import OPEN, Bounds
from keras_monokan.tabular.features import Column
from keras_monokan.tabular.features.calendar_index import CalendarIndex
from keras_monokan.tabular.features.parts import CalendarPart, Part, TargetEncodedPart, ValuePart
from keras_monokan.tabular.features.special_values import float_forms
from keras_monokan.tabular.flat.splines import Spline
from keras_monokan.tabular.model.layers import Link
from keras_monokan.tabular.model.table_model import TableModel


@dataclass(frozen=True)
class Lookup:
    """A number that is looked up for a level or a date, and then goes through a spline.

    Attributes:
        name: What it describes, such as "weekday".
        values: One for each entry. An entry outside the table gives 0.
        index: Computes a date's entry from its code, in float32. A level's entry is its code.
    """

    name: str
    values: np.ndarray
    spline: Spline
    index: CalendarIndex | None = None

    def first_values(self, count: int) -> np.ndarray:
        """The values of the entries from 0 to `count - 1`, in float32 as the model has them."""
        return np.pad(self.values, (0, count))[:count].astype("float32")


class Special(NamedTuple):
    """A special value, exactly as it was given. The floats in `ranges` stand for it."""

    value: float
    label: str
    ranges: list[Bounds]
    effect: np.ndarray


@dataclass(frozen=True)
class NumberColumn:
    """A number, a boolean, a duration in days, or a date in days since 1970.

    An ordinary value's *code* is `value - origin`, rounded to float32. Its effect is `spline` of
    the code clipped to `limits`, plus each of the `lookups`. A missing or special value has a fixed
    effect in place of all that.
    """

    column: Column
    origin: float
    limits: Bounds
    spline: Spline | None
    lookups: list[Lookup]
    missing: np.ndarray
    special: list[Special]

    @property
    def has_effect(self) -> bool:
        fixed = [self.missing, *(special.effect for special in self.special)]
        return bool(self.spline or self.lookups or np.any(fixed))


@dataclass(frozen=True)
class TextColumn:
    """A category, ordered or not, or text for yes and no. A level's code is its place in `levels`.

    A level's effect is its row of `effects`, plus each of the `lookups`. The levels of a large
    category that are not one-hot all share the last row. Any other text has the effect `unseen` in
    place of all that. A missing value counts as the text "", which may be one of the levels.
    """

    column: Column
    levels: Sequence[str]
    effects: np.ndarray
    lookups: list[Lookup]
    unseen: np.ndarray

    @property
    def has_effect(self) -> bool:
        return bool(self.lookups or self.effects.any() or self.unseen.any())


class HiddenLayer(NamedTuple):
    """A layer after the first, with a spline or None for each unit of the layer before it."""

    bias: np.ndarray
    splines: list[Spline | None]


@dataclass(frozen=True)
class FlatModel:
    """All that an estimator's prediction depends on, in float64.

    Attributes:
        columns: In the order of the fitted table. The exposure is one of them, without an effect.
        bias: The first layer's.
        layers: Those after the first. An additive model has none.
        link: From the scores to the outputs. See `TableModel.probabilities` for a classifier's.
        exposure: The position of the exposure column, if there is one.
    """

    columns: list[NumberColumn | TextColumn]
    bias: np.ndarray
    layers: list[HiddenLayer]
    link: Link
    exposure: int | None

    @classmethod
    def of(cls, table: TableModel) -> "FlatModel":
        first, *others = map(_read_layer, table.layers)
        by_column: list[list[tuple[Part, Spline]]] = [[] for _ in table.columns]
        for part, spline in zip(table.encoder.parts, first.splines, strict=True):
            if spline is not None:
                by_column[part.column].append((part, spline))
        columns: list[NumberColumn | TextColumn] = []
        bias = first.bias
        for column, edges in zip(table.columns, by_column, strict=True):
            if column.is_text:
                columns.append(_text_column(column, edges, len(bias)))
            else:
                number, constant = _number_column(column, edges, len(bias))
                columns.append(number)
                bias = bias + constant
        exposure = None if table.exposure is None else table.exposure.position
        return cls(columns, bias, others, table.link, exposure)


def _read_layer(layer: MonoKANDense) -> HiddenLayer:
    edges = layer.edges()
    splines = [Spline.of(edges, index, layer.degree) for index in range(len(edges.knots))]
    return HiddenLayer(edges.bias + edges.values[:, 0].sum(axis=0), splines)


def _effects(
    edges: Sequence[tuple[Part, Spline]], codes: Sequence[float], units: int
) -> np.ndarray:
    """The sum of these parts' edges at each code, (codes, units)."""
    total = np.zeros((len(codes), units))
    for part, spline in edges:
        values = part.in_numpy(np.array(codes, float)).astype("float32")
        total += spline.in_all_units(values, units)
    return total


def _text_column(column: Column, edges: list[tuple[Part, Spline]], units: int) -> TextColumn:
    lookups = [
        Lookup("target encoding", np.pad(part.effects, (part.first_code, 0)), spline)
        for part, spline in edges
        if isinstance(part, TargetEncodedPart)
    ]
    direct = [(part, spline) for part, spline in edges if not isinstance(part, TargetEncodedPart)]
    count = len(column.shares) + 1 if column.needs_target_encoding else len(column.levels)
    (unseen,) = _effects(edges, [column.unseen], units)
    return TextColumn(column, column.levels, _effects(direct, range(count), units), lookups, unseen)


def _number_column(
    column: Column, edges: list[tuple[Part, Spline]], units: int
) -> tuple[NumberColumn, np.ndarray]:
    """The column, and what its flags add for every ordinary value, which belongs in the bias."""
    spline, limits, lookups, constant = None, OPEN, [], np.zeros(units)
    for part, edge in edges:
        if isinstance(part, ValuePart):
            spline, limits = edge, part.limits
        elif isinstance(part, CalendarPart):
            period = part.period
            index = CalendarIndex.of(period["name"], period["first"], column.origin)
            lookups.append(Lookup(period["name"], np.array(period["values"]), edge, index))
        else:
            constant += edge.in_all_units([0.0], units)[0]
    missing, *effects = _effects(edges, [np.nan, *column.special], units) - constant
    labels = column.reader.special_labels(column)
    values = column.special_by_code.values()
    special = list(map(Special, values, labels, _special_ranges(column), effects))
    return NumberColumn(column, column.origin, limits, spline, lookups, missing, special), constant


def _special_ranges(column: Column) -> list[list[Bounds]]:
    if column.special_values:
        return [[(form, form) for form in float_forms(value)] for value in column.special_values]
    # Models of format versions 1 and 2 take every value that rounds to the special code.
    codes = np.array(column.special, "float32")
    ends = [
        (codes.astype(float) + np.nextafter(codes, end)) / 2
        for end in np.array([-np.inf, np.inf], "float32")
    ]
    return [[(low, high)] for low, high in (np.transpose(ends) + column.origin).tolist()]
