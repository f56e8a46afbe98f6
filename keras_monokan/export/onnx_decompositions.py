"""Decomposes into basic ops the functions that ONNX lacks or ONNX Runtime rounds badly.

In ONNX Runtime, the float32 `Sigmoid`, `Tanh`, `Softplus`, `Softsign`, `Elu` and `Selu` all
decrease between some neighbouring floats, and the first two can exceed 1. The decompositions
compute in float64, where the error is far below one float32 step. So the rounded result stays
monotone, bounded and accurate.
"""

from collections.abc import Iterator

import onnx
import onnx.inliner
import onnx.parser

DOMAIN = "monokan"

_CONSTANTS = {
    "zero": 0.0,
    "one": 1.0,
    "tiny": 1e-8,  # below this, x is more accurate than a computed log(1 + x) or exp(x) - 1
    "selu_alpha": 1.6732632423543772,
    "selu_scale": 1.0507009873554805,
}

# From x to y in float64, in ONNX's text syntax. A formula may call another.
_FORMULAS = {
    "Sigmoid": "minus = Neg(x)  odds = Exp(minus)  total = Add(one, odds)  y = Div(one, total)",
    "Tanh": "y = Tanh(x)",
    "Softsign": "size = Abs(x)  total = Add(one, size)  y = Div(x, total)",
    "Log1p": """
        total = Add(one, x)  plain = Log(total)
        size = Abs(x)  small = Less(size, tiny)  y = Where(small, x, plain)
    """,
    "Expm1": """
        power = Exp(x)  plain = Sub(power, one)
        size = Abs(x)  small = Less(size, tiny)  y = Where(small, x, plain)
    """,
    "Softplus": """
        size = Abs(x)  minus = Neg(size)  power = Exp(minus)  rest = monokan.Log1p(power)
        positive = Greater(x, zero)  ramp = Where(positive, x, zero)  y = Add(ramp, rest)
    """,
    "Elu": "left = monokan.Expm1(x)  positive = Greater(x, zero)  y = Where(positive, x, left)",
    "Selu": """
        curve = monokan.Expm1(x)  left = Mul(selu_alpha, curve)
        positive = Greater(x, zero)  joined = Where(positive, x, left)  y = Mul(selu_scale, joined)
    """,
}

# TensorFlow's ops that the converter must pass through, as it has no rule for them.
NOT_IN_ONNX = ("Log1p", "Expm1")


def with_decompositions(proto: onnx.ModelProto, opset: int) -> onnx.ModelProto:
    """`proto` with each function in `_FORMULAS` replaced by standard ops."""
    for node in all_nodes(proto.graph):
        if node.op_type in _FORMULAS:
            node.domain = DOMAIN
    proto.opset_import.append(onnx.helper.make_opsetid(DOMAIN, 1))
    proto.functions.extend(_function(name, opset) for name in _FORMULAS)
    proto = onnx.inliner.inline_local_functions(proto)
    standard = [entry for entry in proto.opset_import if entry.domain != DOMAIN]
    del proto.opset_import[:]
    proto.opset_import.extend(standard)
    return proto


def all_nodes(graph: onnx.GraphProto) -> Iterator[onnx.NodeProto]:
    """The nodes of `graph`, and of its loops and branches."""
    for node in graph.node:
        yield node
        for attribute in node.attribute:
            yield from all_nodes(attribute.g)


def _function(name: str, opset: int) -> onnx.FunctionProto:
    """The ONNX function that casts to float64, applies the formula and casts back."""
    formula = _FORMULAS[name]
    constants = "\n".join(
        f"{constant} = Constant<value = double {{{value!r}}}>()"
        for constant, value in _CONSTANTS.items()
        if constant in formula
    )
    return onnx.parser.parse_function(f"""
        <domain: "{DOMAIN}", opset_import: ["": {opset}, "{DOMAIN}": 1]>
        {name} (given) => (result) {{
            {constants}
            x = Cast<to = {onnx.TensorProto.DOUBLE}>(given)
            {formula}
            result = CastLike(y, given)
        }}
    """)
