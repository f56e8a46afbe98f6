"""Writes a model out as SymPy expressions, from the steps that the proof reads."""

from types import ModuleType
from typing import TYPE_CHECKING

import keras
import numpy as np

from keras_monokan import types
from keras_monokan._utils.optional import require
from keras_monokan._utils.progress import progress
from keras_monokan.explain.model_view import ModelView
from keras_monokan.layers import MonoKANDense
from keras_monokan.proof.intervals import Interval
from keras_monokan.proof.step_graph import Graph, trace
from keras_monokan.proof.steps import (
    ConstantStep,
    EdgeSum,
    Gather,
    Leaky,
    Merge,
    Opaque,
    Pointwise,
    Product,
    Scale,
    Source,
)
from keras_monokan.shapes import activations
from keras_monokan.shapes.activations import MonotoneActivation
from keras_monokan.spline.edges import Edges
from keras_monokan.spline.ranges import is_straight
from keras_monokan.tabular.model.table_model import TableModel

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

    An estimator's formula is that of its `model_`, for rows without missing values. A date is
    in days since 1970. A category computes as its position in its column's levels, which
    `model.table_model().columns[i].levels` lists. In text and LaTeX, an unordered one's
    levels show as their labels.

    Args:
        model: A Keras model or a fitted estimator.

    Raises:
        ValueError: If the model is too large to write out, or has a layer that `certify` has no
            rule for.

    Example:
        >>> model = keras.Sequential([keras.Input((2,)), MonoKANDense(1, num_knots=3)])
        >>> sorted(map(str, formula(model)[0].free_symbols))
        ['x0', 'x1']
    """
    sympy = require("sympy", "explain")
    from keras_monokan.explain.formula_symbols import Symbol

    view = ModelView(model)
    pairs = zip(view.keys, view.names, strict=True)
    symbols = [(sympy.Symbol if isinstance(key, int) else Symbol)(name) for key, name in pairs]
    writer = _Writer(sympy)
    if view.table is None:
        _check_size(
            view.graph, "Use fewer layers, units or knots, or `prune` with a large `tolerance`"
        )
        return writer.write(view.graph, symbols)
    return _table_formula(writer, view.table, symbols)


def _encoded(sympy: ModuleType, table: TableModel, symbols: list["Expr"]) -> list["Expr"]:
    """What an estimator's first layer reads, in a row without missing values."""
    from keras_monokan.explain.formula_symbols import Level

    return [part.in_sympy(sympy, symbols[part.column], Level) for part in table.encoder.parts]


def _table_formula(writer: "_Writer", table: TableModel, symbols: list["Expr"]) -> list["Expr"]:
    """An estimator's encoder, layers and link, one after the other."""
    sympy = writer.sympy
    link = table.link
    inputs = _encoded(sympy, table, symbols)
    graph = trace(keras.Sequential([keras.Input((len(inputs),)), *table.layers]))
    _check_size(graph, "Fit with `hidden_units=()`, which gives one short curve per column")
    outputs = writer.write(graph, inputs)
    outputs = outputs * (len(link.offsets) // len(outputs))
    outputs = [writer.affine(y, link.scale, b) for y, b in zip(outputs, link.offsets, strict=True)]
    if link.quantiles:
        extreme = sympy.Min if link.from_top else sympy.Max
        candidates = [sorted(set(picks)) for picks in zip(*link.quantile_indices(), strict=True)]
        outputs = [extreme(*(outputs[k] for k in picks), evaluate=False) for picks in candidates]
    if link.activation == "softmax":
        powers = [sympy.exp(y, evaluate=False) for y in outputs]
        return [power / sympy.Add(*powers) for power in powers]
    curve = activations.BY_NAME[link.activation]
    outputs = [writer.clip(writer.activate(curve, y), *link.bounds) for y in outputs]
    if table.exposure is None:
        return outputs
    return [writer.clip(symbols[table.exposure.position], 0, np.inf) * y for y in outputs]


def _check_size(graph: Graph, advice: str) -> None:
    """Raise if the model has no formula, or if the formula would be too large.

    Pieces are counted as if written out, so a unit counts each time that the next layer uses it.
    """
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
    pieces = sum(sizes[index].sum() for index in graph.outputs.values())
    if pieces > MAX_PIECES:
        raise ValueError(
            f"The formula would have about {pieces:.2g} pieces, and the limit is {MAX_PIECES:,}. "
            f"{advice}. `effect_table` describes a model of any size."
        )


class _Writer:
    """Translates the proof's steps into SymPy expressions, without expanding them."""

    def __init__(self, sympy: ModuleType) -> None:
        self.sympy = sympy

    def write(self, graph: Graph, inputs: list["Expr"]) -> list["Expr"]:
        """The expressions for the graph's outputs, given one for each input feature."""
        sympy = self.sympy
        results: list[list[Expr]] = []
        for step in graph.steps:
            incoming = [entry for index in step.inputs for entry in results[index]]
            if isinstance(step, ConstantStep):
                entries = [self.number(value) for value in step.value]
            elif isinstance(step, Gather):
                entries = [incoming[index] for index in step.index]
            elif isinstance(step, Scale):
                parts = zip(incoming, _middle(step.factor), _middle(step.shift), strict=True)
                entries = [self.affine(*part) for part in parts]
            elif isinstance(step, Pointwise):
                entries = [self.activate(step.activation, x) for x in incoming]
            elif isinstance(step, Leaky):
                curves = map(activations.leaky_relu, step.alpha.low)
                entries = [self.activate(c, x) for c, x in zip(curves, incoming, strict=True)]
            elif isinstance(step, Product):
                pairs = zip(incoming[: step.size], incoming[step.size :], strict=True)
                entries = [a / b if step.divides else a * b for a, b in pairs]
            elif isinstance(step, Merge):
                combine = {"sum": sympy.Add, "max": sympy.Max, "min": sympy.Min}[step.kind]
                entries = [
                    combine(*incoming[k :: step.size], evaluate=step.kind == "sum")
                    for k in range(step.size)
                ]
            elif isinstance(step, EdgeSum):
                width = len(step.convex)
                entries = [
                    y
                    for k in range(0, len(incoming), width)
                    for y in self.units(step, incoming[k : k + width])
                ]
            else:
                entries = [inputs[feature] for feature in step.feature]  # type: ignore[attr-defined]
            results.append(entries)
        return [entry for index in graph.outputs.values() for entry in results[index]]

    def number(self, value: float) -> "Expr":
        """A SymPy constant. 0, 1 and -1 become integers, so that SymPy simplifies them away."""
        if value in (0, 1, -1):
            return self.sympy.Integer(int(value))
        return self.sympy.Float(float(value), 17)

    def affine(self, x: "Expr", factor: float, shift: float = 0.0) -> "Expr":
        """`factor * x + shift`, without multiplying a sum out."""
        if factor not in (0, 1) and x.is_Add:
            return self.sympy.Mul(self.number(factor), x, evaluate=False) + self.number(shift)
        return self.number(factor) * x + self.number(shift)

    def units(self, step: EdgeSum, inputs: list["Expr"]) -> list["Expr"]:
        """Each unit of a `MonoKANDense` or a linear layer, before its activation."""
        if isinstance(step.layer, MonoKANDense):
            edges = step.layer.edges()
            if edges.base_activation and not activations.identify(edges.base_activation):
                raise ValueError(f"There is no formula for the `base_activation` of {step.name}.")
            terms = [self.edges_from(edges, index, x) for index, x in enumerate(inputs)]
            biases = edges.bias
        else:
            terms = [
                [self.affine(x, w) for w in row]
                for x, row in zip(inputs, step.slope.low, strict=True)
            ]
            biases = _middle(step.values(Interval.point(np.zeros((1, len(inputs))))))[0]
        return [
            self.sympy.Add(self.number(b), *column)
            for b, *column in zip(biases, *terms, strict=True)
        ]

    def edges_from(self, edges: Edges, index: int, x: "Expr") -> list["Expr"]:
        """The edges from input `index` to each unit, as expressions in `x`."""
        if x.is_number:
            return [self.number(value) for value in edges.curves(index, [float(x)])[0]]
        knots = edges.knots[index]
        widths = np.diff(knots)
        straight = is_straight(edges)[index]
        base_activation = activations.identify(edges.base_activation)
        base = self.sympy.S.Zero
        if base_activation:
            scaled = self.affine(
                x - self.number(edges.base_center[index]), 1 / edges.base_scale[index]
            )
            base = self.activate(base_activation, scaled)
        is_simple = all(term.is_Atom for term in self.sympy.Add.make_args(x))
        offsets = [x - self.number(knot) for knot in knots]
        clipped = None
        results = []
        for unit, weight in enumerate(edges.base_weight[index]):
            values = edges.values[index, :, unit]
            slopes = edges.slopes[index, :, unit]
            mid = edges.mid_slopes[index, :, unit]
            # On interval k, with d = x - x_k, the spline is y_k + d (m_k + d (square + d cube)).
            squares = (mid - slopes[:-1]) / widths
            cubes = (slopes[:-1] - 2 * mid + slopes[1:]) / (3 * widths**2)
            cubics = list(zip(slopes[:-1], squares, cubes, strict=True))
            if straight[unit]:
                spline = self.affine(offsets[0], slopes[0], values[0])
            elif is_simple:
                pieces = [(self.affine(offsets[0], slopes[0], values[0]), x < knots[0])]
                for k, cubic in enumerate(cubics):
                    pieces.append(
                        (self.cubic(offsets[k], cubic) + self.number(values[k]), x < knots[k + 1])
                    )
                spline = self.sympy.Piecewise(
                    *pieces,
                    (self.affine(offsets[-1], slopes[-1], values[-1]), True),
                    evaluate=False,
                )
            else:
                if clipped is None:
                    clipped = [self.clip(offsets[0], -np.inf, 0)]
                    for offset, width in zip(offsets, [*widths, np.inf], strict=True):
                        clipped.append(self.clip(offset, 0, width))
                tails = (
                    self.affine(clipped[0], slopes[0], values[0]),
                    self.affine(clipped[-1], slopes[-1]),
                )
                spline = self.sympy.Add(*tails, *map(self.cubic, clipped[1:-1], cubics))
            results.append(spline + self.affine(base, weight))
        return results

    def cubic(self, d: "Expr", coefficients: tuple[float, ...]) -> "Expr":
        """`a d + b d**2 + c d**3` for the coefficients (a, b, c)."""
        powers = [d, *(self.sympy.Pow(d, power, evaluate=False) for power in (2, 3))]
        terms = [
            self.sympy.Mul(self.number(c), power, evaluate=False)
            for c, power in zip(coefficients, powers, strict=True)
            if c
        ]
        return self.sympy.Add(*terms, evaluate=False)

    def clip(self, x: "Expr", low: float, high: float) -> "Expr":
        if low > -np.inf:
            x = self.sympy.Max(self.number(low), x, evaluate=False)
        if high < np.inf:
            x = self.sympy.Min(self.number(high), x, evaluate=False)
        return x

    def activate(self, curve: MonotoneActivation, x: "Expr") -> "Expr":
        sympy = self.sympy
        parameters = curve.parameters
        if curve.name == "clip":
            return self.clip(x, *parameters)
        up, down = self.clip(x, 0, np.inf), self.clip(x, -np.inf, 0)

        def exp(z: "Expr") -> "Expr":
            return sympy.exp(z, evaluate=False)

        def soft_part() -> "Expr":  # log(1 + exp(-|x|)), which never overflows
            return sympy.log(1 + exp(down - up), evaluate=False)

        match curve.name:
            case "leaky_relu":
                return up + parameters[0] * down
            case "elu":
                return parameters[1] * (up + parameters[0] * (exp(down) - 1))
            case "sigmoid":
                return 1 / (1 + exp(self.affine(x, -1)))
            case "hard_sigmoid":
                return self.clip(self.affine(x, 1 / 6, 0.5), 0, 1)
            case "tanh":
                return sympy.tanh(x, evaluate=False)
            case "softsign":
                return x / (1 + up - down)
            case "softplus":
                return up + soft_part()
            case "log_sigmoid":
                return down - soft_part()
            case "exponential":
                return exp(x)
            case "log":
                return sympy.log(x, evaluate=False)
            case "log1p":
                return sympy.log(1 + x, evaluate=False)
            case "sqrt":
                return sympy.sqrt(x, evaluate=False)
        raise KeyError(curve.name)


def _middle(interval: Interval) -> np.ndarray:
    return interval.low / 2 + interval.high / 2
