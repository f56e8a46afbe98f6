"""Translates the proof's steps, and single splines, into SymPy expressions."""

from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from keras_monokan.layers import MonoKANDense
from keras_monokan.proof.intervals import Interval
from keras_monokan.proof.step_graph import Graph
from keras_monokan.proof.steps import (
    ConstantStep,
    EdgeSum,
    Gather,
    Leaky,
    Merge,
    Pointwise,
    Product,
    Scale,
)
from keras_monokan.shapes import activations
from keras_monokan.shapes.activations import MonotoneActivation
from keras_monokan.spline.edges import Edges
from keras_monokan.tabular.flat import Spline

if TYPE_CHECKING:
    from sympy import Expr


class FormulaWriter:
    """Builds SymPy expressions, without expanding them."""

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
        first_values, spline = edges.values[index, 0], Spline.of(edges, index, 3)
        results = [self.number(value) for value in first_values]
        if spline is not None:
            for unit, term in zip(spline.units, self.spline(spline, x), strict=True):
                results[unit] += term
        return results

    def spline(self, spline: Spline, x: "Expr") -> list["Expr"]:
        """The edge to each of `spline.units`, as an expression in `x`.

        For a plain `x` it is a `Piecewise`. Otherwise it is a sum of polynomials in clipped
        distances, since SymPy would take very long over the conditions.
        """
        is_simple = all(term.is_Atom for term in self.sympy.Add.make_args(x))
        distances = [x - self.number(anchor) for anchor in spline.anchors]
        if not is_simple and not spline.is_straight.all():
            ranges = [(-np.inf, 0), *((0, width) for width in spline.widths[1:-1]), (0, np.inf)]
            clipped = [self.clip(d, *ends) for d, ends in zip(distances, ranges, strict=True)]
        results = []
        for rows, is_straight in zip(
            spline.polynomials.transpose(2, 0, 1), spline.is_straight, strict=True
        ):
            if is_straight:
                results.append(self.affine(distances[0], rows[0, 1]))
            elif is_simple:
                pieces = [
                    self.rise(d, row) + self.number(row[0])
                    for d, row in zip(distances, rows, strict=True)
                ]
                conditions = [*(x < knot for knot in spline.knots), True]
                results.append(
                    self.sympy.Piecewise(*zip(pieces, conditions, strict=True), evaluate=False)
                )
            else:
                results.append(self.sympy.Add(*map(self.rise, clipped, rows)))
        if base := spline.base:
            term = self.activate(
                base.activation, self.affine(x - self.number(base.center), 1 / base.scale)
            )
            results = [y + self.affine(term, w) for y, w in zip(results, base.weights, strict=True)]
        return results

    def rise(self, d: "Expr", coefficients: np.ndarray) -> "Expr":
        """The polynomial in `d` with these coefficients, lowest first, without its constant."""
        terms = [
            self.sympy.Mul(
                self.number(c),
                d if power == 1 else self.sympy.Pow(d, power, evaluate=False),
                evaluate=False,
            )
            for power, c in enumerate(coefficients)
            if power and c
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
