"""The proof's rules for the layers of a table's model."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import keras
import numpy as np

from keras_monokan.proof.intervals import Interval
from keras_monokan.proof.rules import pointwise, register_rule
from keras_monokan.proof.step_builder import Builder, NoRuleError, Ref
from keras_monokan.proof.steps import Gather, Merge, Opaque, Pointwise, Product, Source
from keras_monokan.shapes import activations
from keras_monokan.shapes.arguments import OPEN
from keras_monokan.tabular.features import Column, Part
from keras_monokan.tabular.model.layers import ColumnEncoder, ColumnNames, Exposure, Link


def register_table_rules() -> None:
    register_rule(ColumnEncoder, _encoder_rule)
    register_rule(Link, _link_rule)
    register_rule(Exposure, _exposure_rule)
    register_rule(ColumnNames, pointwise.identity)


def _encoder_rule(b: Builder, layer: ColumnEncoder, x: Ref) -> Ref:
    """Over a column's ordinary values its flags are 0. Another column's may be 0 or 1."""
    _except_special_values(b, layer, x)
    owners = np.array([part.column for part in layer.parts])
    is_effect = np.array([part.role == "effect" for part in layer.parts])
    is_calendar = np.array([part.role == "calendar" for part in layer.parts])
    sources, index, count = [x], owners.copy(), len(layer.columns)
    for part_index in layer.calendar_parts:
        part = layer.parts[part_index]
        sources.append(_calendar_part(b, x, layer.columns[part.column], part))
        index[part_index], count = count, count + 1
    for position, column in enumerate(layer.columns):
        if column.reader.is_ordered and not column.limits:
            continue
        value = b.add(Gather, [x], (None, 1), index=np.array([position]))
        own = (owners == position) & ~is_calendar
        if column.limits:
            sources.append(b.activate(value, activations.clip(*column.limits)))
            index[own], count = count, count + 1
            continue
        reason = f"column {column.name!r} is an unordered category"
        reach = 1.000001 * float(np.abs(column.effects).max(initial=0))  # float32 rounds them
        for chosen, bounds in ((own & ~is_effect, (0.0, 1.0)), (own & is_effect, (-reach, reach))):
            if size := int(chosen.sum()):
                facts = {
                    "reason": reason,
                    "bounds": bounds,
                    "num_categories": len(column.levels) or 1,
                }
                sources.append(b.add(Opaque, [value], (None, size), **facts))
                index[chosen], count = count + np.arange(size), count + size
    flag = np.array([part.role in ("missing", "special") for part in layer.parts], dtype=float)
    return b.scale(b.add(Gather, sources, index=index), 1 - flag, Interval(0 * flag, flag))


def _calendar_part(b: Builder, x: Ref, column: Column, part: Part) -> Ref:
    period = column.calendar[part.level]
    value = b.add(Gather, [x], (None, 1), index=np.array([part.column]))
    reason = f"column {column.name!r} has no shape, so the model reads its {period['name']} too"
    reach = 1.000001 * max(map(abs, period["values"]))
    return b.add(Opaque, [value], (None, 1), reason=reason, bounds=(-reach, reach))


def _except_special_values(b: Builder, layer: ColumnEncoder, x: Ref) -> None:
    """The certificate must name them, which it can only do in terms of the model's inputs."""
    special = tuple(
        (position, code + column.origin)
        for position, column in enumerate(layer.columns)
        for code in column.special
    )
    source = b.steps[x.step]
    if special and not isinstance(source, Source):
        raise NoRuleError("it jumps at its special values, and does not read the model's input")
    if special and isinstance(source, Source):
        b.steps[x.step] = replace(source, special_values=(*source.special_values, *special))


def _link_rule(b: Builder, layer: Link, x: Ref) -> Ref:
    x = b.scale(b.operand(x), layer.scale, np.array(layer.offsets))
    if layer.quantiles:
        picks = [
            b.rearrange([x], partial(np.take, indices=k, axis=-1))[0]
            for k in layer.quantile_indices()
        ]
        x = b.add(Merge, picks, kind="min" if layer.from_top else "max")
    if layer.activation == "softmax":
        return b.softmax(x, -1)
    x = b.activate(x, keras.activations.get(layer.activation))
    return x if layer.bounds == OPEN else b.activate(x, activations.clip(*layer.bounds))


def _exposure_rule(b: Builder, layer: Exposure, inputs: Sequence[Ref]) -> Ref:
    rate, table = inputs
    if len(table.shape) != 2 or not 0 <= layer.position < (table.shape[1] or 0):
        raise NoRuleError("it does not read one column of a table")
    column = b.add(Gather, [table], (None, 1), index=np.array([layer.position]))
    factor = b.add(Pointwise, [column], (None, 1), activation=activations.clip(0.0, np.inf))
    return b.add(Product, [b.operand(rate), b.operand(factor)])
