"""Writes a model out as SymPy expressions."""

from typing import TYPE_CHECKING

import numpy as np

from keras_monokan import types
from keras_monokan._utils.optional import require
from keras_monokan._utils.progress import progress
from keras_monokan.explain import table_formula
from keras_monokan.explain.formula_writer import FormulaWriter
from keras_monokan.explain.model_view import ModelView
from keras_monokan.layers import MonoKANDense
from keras_monokan.proof.step_graph import Graph
from keras_monokan.proof.steps import (
    EdgeSum,
    Gather,
    Opaque,
    Source,
)
from keras_monokan.spline.ranges import is_straight
from keras_monokan.tabular.flat import FlatModel

if TYPE_CHECKING:
    from sympy import Expr


MAX_PIECES = 200_000


@progress("Writing the formula")
def formula(model: types.Model) -> list["Expr"]:
    """The model's exact piecewise polynomial: one SymPy expression per output.

    Symbols are the inputs' names, or `x0`, `x1`, ... Use `sympy.latex`, `sympy.ccode` or
    `sympy.lambdify(..., cse=True)` on the result. An edge from an input is a `Piecewise`. One
    from a hidden unit is a sum of cubics in `Min` and `Max`, which SymPy does not multiply out.

    LaTeX and MathML show a name as plain text. In code, a character that an identifier cannot
    hold becomes its hexadecimal code, so "net income" is `net_x20_income`.

    An estimator's formula is that of its `model_`. A date is in days since 1970, and a missing
    number is NaN. A category computes as its position in its column's levels, which
    `model.table_model().columns[i].levels` lists, or as -1 if it is not among them. In text and
    LaTeX, the levels show as their labels.

    Args:
        model: A Keras model or a fitted estimator.

    Raises:
        ValueError: If the model is too large to write out, or has a layer that `certify` has no
            rule for.

    Example:
        >>> import keras
        >>> model = keras.Sequential([keras.Input((2,)), MonoKANDense(1, num_knots=3)])
        >>> sorted(map(str, formula(model)[0].free_symbols))
        ['x0', 'x1']
    """
    sympy = require("sympy", "explain")
    from keras_monokan.explain.formula_symbols import Symbol

    view = ModelView(model)
    pairs = zip(view.keys, view.names, strict=True)
    symbols = [(sympy.Symbol if isinstance(key, int) else Symbol)(name) for key, name in pairs]
    writer = FormulaWriter(sympy)
    if view.table is None:
        advice = "Use fewer layers, units or knots, or `prune` with a large `tolerance`"
        _check_size(_count_pieces(view.graph), advice)
        return writer.write(view.graph, symbols)
    flat = FlatModel.of(view.table)
    advice = "Fit with `hidden_units=()`, which gives one short curve per column"
    _check_size(table_formula.count_pieces(flat), advice)
    return table_formula.write(writer, flat, symbols)


def _check_size(pieces: float, advice: str) -> None:
    if pieces > MAX_PIECES:
        raise ValueError(
            f"The formula would have about {pieces:.2g} pieces, and the limit is {MAX_PIECES:,}. "
            f"{advice}. `effect_table` describes a model of any size."
        )


def _count_pieces(graph: Graph) -> float:
    """The size of the formula if written out. Raises if the model has no formula."""
    sizes: list[np.ndarray] = []
    for step in graph.steps:
        if isinstance(step, Opaque):
            reason = "it looks up ids" if np.isfinite(step.id_counts).any() else step.reason
            raise ValueError(
                f"There is no formula for {step.name}: {reason}. Use `effect_table` instead."
            )
        if isinstance(step, Source) and (len(step.shape) > 1 or None in step.spec.shape[1:]):
            raise ValueError(
                f"`formula` needs inputs of shape (rows, features), unlike {step.name}."
            )
        incoming = np.concatenate([sizes[i] for i in step.inputs] or [np.ones(step.size)])
        if isinstance(step, Gather):
            incoming = incoming[step.index]
        elif isinstance(step, EdgeSum):
            uses = 1.0 * ~step.slope.zero
            if isinstance(step.layer, MonoKANDense):
                curved = ~is_straight(step.layer.edges())
                first = incoming[: len(uses), None] == 1
                uses += curved * step.layer.num_knots * np.where(first, 1, 3)
            incoming = (incoming.reshape(-1, len(uses)) @ uses).ravel()
        sizes.append(incoming.reshape(-1, step.size).sum(axis=0))
    return float(sum(sizes[index].sum() for index in graph.outputs.values()))
