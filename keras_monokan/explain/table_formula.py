"""Writes an estimator's `FlatModel` out as SymPy expressions."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from keras_monokan.explain.formula_writer import FormulaWriter
from keras_monokan.shapes import activations
from keras_monokan.tabular.features.calendar_index import HOUR_SLACK
from keras_monokan.tabular.flat import FlatModel, Lookup, NumberColumn, Spline, TextColumn

if TYPE_CHECKING:
    from sympy import Expr


def count_pieces(flat: FlatModel) -> float:
    """The size of the formula if written out, where a unit counts each time that it is used."""

    def add(total: np.ndarray, spline: Spline | None, size: float, per_knot: int) -> None:
        if spline is not None:
            total[spline.units] += size * (1 + per_knot * len(spline.knots) * ~spline.is_straight)

    sizes = np.zeros(len(flat.bias))
    for column in flat.columns:
        if isinstance(column, TextColumn):
            sizes += np.count_nonzero(column.effects, axis=0)
        else:
            add(sizes, column.spline, 1, 1)
        for lookup in column.lookups:
            add(sizes, lookup.spline, 1, 1)
    for layer in flat.layers:
        incoming, sizes = sizes, np.zeros(len(layer.bias))
        for spline, size in zip(layer.splines, incoming, strict=True):
            add(sizes, spline, size, 3)
    return float(sizes.sum())


def write(writer: FormulaWriter, flat: FlatModel, symbols: Sequence["Expr"]) -> list["Expr"]:
    """One expression for each of the link's outputs, given a symbol for each column."""
    effects = [
        _text_effect(writer, column, x)
        if isinstance(column, TextColumn)
        else _number_effect(writer, column, x)
        for column, x in zip(flat.columns, symbols, strict=True)
    ]
    units = [
        writer.sympy.Add(writer.number(b), *terms)
        for b, *terms in zip(flat.bias, *effects, strict=True)
    ]
    for layer in flat.layers:
        units = _sum_of_splines(writer, layer.bias, zip(layer.splines, units, strict=True))
    outputs = _linked(writer, flat, units)
    if flat.exposure is None:
        return outputs
    return [writer.clip(symbols[flat.exposure], 0, np.inf) * y for y in outputs]


def _sum_of_splines(
    writer: FormulaWriter, bias: np.ndarray, inputs: Iterable[tuple[Spline | None, "Expr"]]
) -> list["Expr"]:
    terms = [[writer.number(b)] for b in bias]
    for spline, x in inputs:
        if spline is not None:
            edges = (
                map(writer.number, spline([float(x)])[0])
                if x.is_number
                else writer.spline(spline, x)
            )
            for unit, edge in zip(spline.units, edges, strict=True):
                terms[unit].append(edge)
    return [writer.sympy.Add(*each) for each in terms]


def _number_effect(writer: FormulaWriter, column: NumberColumn, x: "Expr") -> list["Expr"]:
    sympy, zeros = writer.sympy, np.zeros_like(column.missing)

    def exact(value: float) -> "Expr":
        return sympy.Float(repr(value)) if value % 1 else sympy.Integer(int(value))

    def is_within(value: float, low: float, high: float) -> "Expr":
        if low < high:
            return (x >= exact(low)) & (x <= exact(high))
        return sympy.Eq(x, exact(value if float(value) == low else low))  # keeps a long integer

    code = writer.clip(x - writer.number(column.origin), *column.limits)
    inputs = [(each.spline, _calendar(writer, each, x, column.origin)) for each in column.lookups]
    ordinary = _sum_of_splines(writer, zeros, [(column.spline, code), *inputs])
    special = [
        (each.effect, is_within(each.value, *ends))
        for each in column.special
        for ends in each.ranges
    ]
    return [
        sympy.Piecewise(
            *((writer.number(effect[unit]), condition) for effect, condition in special),
            (curve, x > -sympy.oo),  # false for NaN
            (writer.number(column.missing[unit]), True),
            evaluate=False,
        )
        if column.has_effect
        else curve
        for unit, curve in enumerate(ordinary)
    ]


def _calendar(writer: FormulaWriter, lookup: Lookup, days: "Expr", origin: float) -> "Expr":
    sympy, index = writer.sympy, lookup.index
    assert index is not None
    entry = sympy.floor(days) - int(index.first) - int(np.floor(origin))
    if index.hourly:
        entry = sympy.floor(24 * days + HOUR_SLACK)
    if index.cycle:
        entry = sympy.Mod(entry, int(index.cycle), evaluate=False)
    pieces = [  # a run of equal values is one piece
        (before, sympy.Lt(entry, end, evaluate=False))
        for end, (before, after) in enumerate(pairwise([0.0, *lookup.values.tolist(), 0.0]))
        if before != after
    ]
    return sympy.Piecewise(*pieces, (0, True), evaluate=False)


def _text_effect(writer: FormulaWriter, column: TextColumn, x: "Expr") -> list["Expr"]:
    from keras_monokan.explain.formula_symbols import Level

    sympy = writer.sympy
    is_level = [sympy.Eq(x, Level(code, label)) for code, label in enumerate(column.levels)]

    def by_level(values: np.ndarray, otherwise: float) -> "Expr":
        pairs = zip(values.tolist(), is_level, strict=False)
        pieces = [
            (writer.number(value), condition) for value, condition in pairs if value != otherwise
        ]
        last = writer.number(otherwise)
        return sympy.Piecewise(*pieces, (last, True), evaluate=False) if pieces else last

    if len(column.effects) >= len(column.levels) and not column.lookups:
        return list(map(by_level, column.effects.T, column.unseen))
    inputs = [(lookup.spline, by_level(lookup.values, 0.0)) for lookup in column.lookups]
    looked_up = _sum_of_splines(writer, np.zeros_like(column.unseen), inputs)
    return [
        sympy.Piecewise(
            (by_level(effects, effects[-1]) + term, x >= 0),
            (writer.number(unseen), True),
            evaluate=False,
        )
        for effects, term, unseen in zip(column.effects.T, looked_up, column.unseen, strict=True)
    ]


def _linked(writer: FormulaWriter, flat: FlatModel, scores: list["Expr"]) -> list["Expr"]:
    sympy, link = writer.sympy, flat.link
    outputs = scores * (len(link.offsets) // len(scores))
    outputs = [writer.affine(y, link.scale, b) for y, b in zip(outputs, link.offsets, strict=True)]
    if link.quantiles:
        extreme = sympy.Min if link.from_top else sympy.Max
        candidates = [sorted(set(picks)) for picks in zip(*link.quantile_indices(), strict=True)]
        outputs = [extreme(*(outputs[k] for k in picks), evaluate=False) for picks in candidates]
    if link.activation == "softmax":
        powers = [sympy.exp(y, evaluate=False) for y in outputs]
        return [power / sympy.Add(*powers) for power in powers]
    curve = activations.BY_NAME[link.activation]
    return [writer.clip(writer.activate(curve, y), *link.bounds) for y in outputs]
