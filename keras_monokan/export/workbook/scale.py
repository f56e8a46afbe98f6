"""The scale on which a workbook shows effects, and on which its calculator combines them."""

from dataclasses import dataclass

import numpy as np

from keras_monokan.export.workbook.sheets import Area, Cell
from keras_monokan.tabular.model.table_model import TableModel

# For each activation: the names of the base, of an effect in a table, and of one in the calculator.
NAMES = {
    "linear": ("Base value", "Term", "term"),
    "exponential": ("Base rate", "Relativity", "relativity"),
    "sigmoid": ("Base odds", "Odds ratio", "log-odds"),
    "softmax": ("Base weight", "Weight ratio", "log-weight"),
}


@dataclass(frozen=True)
class EffectScale:
    """A *term* is an effect on the linear predictor. Under a link, a table shows its exponential.

    The calculator multiplies relativities. It adds log-odds, because the odds of a far value can
    overflow while its probability is plainly 0 or 1.

    Attributes:
        factor: Turns an effect of the flat model into a term.
        suffixes: For each score, what tells its headers from those of the others.
    """

    activation: str
    factor: float
    suffixes: list[str]

    @classmethod
    def of(cls, table: TableModel) -> "EffectScale":
        link, count = table.link, table.layers[-1].units
        labels = link.quantiles or np.asarray(table.order)
        suffixes = [f" ({label})" for label in labels] if count > 1 else [""]
        return cls(link.activation, link.scale, suffixes)

    @property
    def multiplies(self) -> bool:
        return self.activation == "exponential"

    @property
    def base_name(self) -> str:
        return NAMES[self.activation][0]

    @property
    def headers(self) -> list[str]:
        return [NAMES[self.activation][1] + suffix for suffix in self.suffixes]

    def calculator_headers(self, name: object) -> list[str]:
        return [f"{name}: {NAMES[self.activation][2]}{suffix}" for suffix in self.suffixes]

    def shown(self, terms: np.ndarray) -> np.ndarray:
        return terms if self.activation == "linear" else np.exp(terms)

    def cells(self, effects: np.ndarray) -> list[Cell]:
        """A table's cells for one effect on each score."""
        return [Cell(value, "effect") for value in self.shown(effects * self.factor).tolist()]

    def from_table(self, shown: str | Area) -> str:
        """The calculator's formula for a number that a table shows."""
        return f"LN({shown})" if self.activation in ("sigmoid", "softmax") else str(shown)

    def from_term(self, term: str) -> str:
        return f"EXP({term})" if self.multiplies else term

    def combine(self, parts: list[str]) -> str:
        return ("*" if self.multiplies else "+").join(parts)
