"""The proof's rules for the layers of a table's model."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby

import keras
import numpy as np

from keras_monokan.proof.rules import pointwise, register_rule
from keras_monokan.proof.step_builder import Builder, NoRuleError, Ref
from keras_monokan.proof.steps import Gather, Merge, Pointwise, Product, Source
from keras_monokan.shapes import activations
from keras_monokan.shapes.arguments import OPEN
from keras_monokan.tabular.model.layers import ColumnEncoder, ColumnNames, Exposure, Link


def register_table_rules() -> None:
    register_rule(ColumnEncoder, _encoder_rule)
    register_rule(Link, _link_rule)
    register_rule(Exposure, _exposure_rule)
    register_rule(ColumnNames, pointwise.identity)


def _encoder_rule(b: Builder, layer: ColumnEncoder, x: Ref) -> Ref:
    """Each class of part gives its steps, and one gather puts their entries in order."""
    _except_special_values(b, layer, x)
    sources, size = [x], len(layer.columns)
    index: list[int] = []
    for (column, part_class), group in groupby(layer.parts, lambda p: (p.column, type(p))):
        parts = list(group)
        if steps := part_class.in_proof(parts, b, x, layer.columns[column].name):
            sources += steps
            index += range(size, size + len(parts))
            size += len(parts)
        else:
            index += [column] * len(parts)
    return b.add(Gather, sources, (None, len(index)), index=np.array(index))


def _except_special_values(b: Builder, layer: ColumnEncoder, x: Ref) -> None:
    """Exclude the special values from the claim. That needs the layer to read the input."""
    special = tuple(
        (position, code) for position, column in enumerate(layer.columns) for code in column.special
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
