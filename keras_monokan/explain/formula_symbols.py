"""SymPy classes that print a user's text safely: the names of columns, and labels of levels.

SymPy is optional, so import this module only after `require`. Pickled formulas name this module.
"""

from collections.abc import Callable
from typing import Any
from xml.dom.minidom import Document, Element

import sympy
from sympy.printing.pretty.stringpict import prettyForm

# SymPy's `latex_escape` runs a command into the letters after it, as in "\textbackslashb".
_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "\n": " ", "\r": " "}
)


def _as_latex(text: str) -> str:
    return rf"\text{{{text.translate(_ESCAPES)}}}"


def _as_identifier(text: str) -> str:
    """Each character that an identifier cannot hold becomes its code, as `_x20_` for a space."""
    escaped = "".join(c if f"a{c}".isidentifier() else f"_x{ord(c):X}_" for c in text)
    return escaped if escaped[:1].isalpha() else f"x_{escaped}"


def _as_element(printer: Any, tag: str, text: str) -> Element:
    element = printer.dom.createElement(tag)
    element.appendChild(Document().createTextNode(text))  # SymPy's text node does not escape
    return element


class Symbol(sympy.Symbol):
    """A column's symbol. It equals `sympy.Symbol(name)`, but every printer escapes its name.

    The class has the same name as SymPy's, because SymPy sorts by class name and `srepr` prints it.
    """

    __slots__ = ()

    def __eq__(self, other: object) -> bool:
        if type(other) not in (Symbol, sympy.Symbol):
            return False
        return self.name == other.name and self.assumptions0 == other.assumptions0  # type: ignore[attr-defined]

    __hash__ = sympy.Symbol.__hash__

    def _eval_subs(self, old: sympy.Basic, new: sympy.Basic) -> sympy.Basic | None:
        """`subs` compares types too, and asks here when they differ."""
        return new if self == old else super()._eval_subs(old, new)

    def _latex(self, printer: Any) -> str:
        # SymPy's guide to custom printing reads `_settings`, and there is no other way to them.
        return vars(printer)["_settings"]["symbol_names"].get(self) or _as_latex(self.name)

    def _pretty(self, printer: Any) -> prettyForm:
        return prettyForm(self.name)

    def _mathml_content(self, printer: Any) -> Element:
        return _as_element(printer, "ci", self.name)

    def _mathml_presentation(self, printer: Any) -> Element:
        return _as_element(printer, "mi", self.name)

    @property
    def _ccode(self) -> Callable[[Any], str]:
        """Absent for an identifier, so that each printer deals with its own reserved words."""
        if self.name.isidentifier():
            raise AttributeError("_ccode")
        return lambda printer: _as_identifier(self.name)

    _cxxcode = _fcode = _glsl = _javascript = _julia = _maple = _mcode = _octave = _ccode
    _pythoncode = _rcode = _rust_code = _ccode


class Level(sympy.Integer):
    """A level of a category. It computes as the level's position, and prints as its label."""

    def __new__(cls, position: int, label: str) -> "Level":
        level = sympy.Expr.__new__(cls)
        level.p, level.label = position, label
        return level

    def __getnewargs__(self) -> tuple[int, str]:
        return self.p, self.label

    def __hash__(self) -> int:
        """SymPy's cache would otherwise hand one model's label to another."""
        return hash((self.p, self.label))

    def _hashable_content(self) -> tuple[int, str]:
        return self.p, self.label

    def _sympystr(self, printer: Any) -> str:
        return repr(self.label)

    def _latex(self, printer: Any) -> str:
        return _as_latex(self.label)
