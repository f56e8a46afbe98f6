"""The base, and the formulas that turn it and the factors into predictions."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from keras_monokan.export.workbook.policy_row import Working
from keras_monokan.export.workbook.scale import EffectScale
from keras_monokan.export.workbook.sheets import Cell, Sheet
from keras_monokan.tabular.model.table_model import TableModel

LARGEST_EXPONENT = 700  # `EXP` overflows soon after


class Output(NamedTuple):
    """One of the calculator's results, with its value in the example row."""

    header: str
    formula: str
    example: float


def link_formulas(
    table: TableModel, scores: np.ndarray, factors: list[str], base: Sheet, working: Working
) -> list[str]:
    """Add the base and the bounds to `base`, and return a formula for each of the link's outputs.

    Args:
        scores: At the reference values.
        factors: For each score, the calculator's range with the factors' effects on it.
    """
    link, scale = table.link, EffectScale.of(table)
    terms = scores * link.scale + np.array(link.offsets)
    suffixes = scale.suffixes
    if table.order is not None and link.activation == "sigmoid":
        more = " or above" if len(table.order) > 2 else ""
        suffixes = [f" ({label}{more})" for label in table.order[1:]]
    rows = [
        [Cell(scale.base_name + suffix, "label"), Cell(value, "result")]
        for suffix, value in zip(suffixes, scale.shown(terms).tolist(), strict=True)
    ]
    bounds = [
        (function, words, bound)
        for function, words, bound in zip(
            ("MAX", "MIN"), ("Lower", "Upper"), link.bounds, strict=True
        )
        if math.isfinite(bound)
    ]
    rows += [[Cell(f"{words} bound", "label"), Cell(bound)] for _, words, bound in bounds]
    area = base.table("Base", ["", "Value"], rows).column(1)

    totals = []
    for k, (suffix, term) in enumerate(zip(suffixes, terms.tolist(), strict=True)):
        effects = f"{'PRODUCT' if scale.multiplies else 'SUM'}({factors[k % len(factors)]})"
        formula = scale.combine([scale.from_table(area.rows(k)), effects])
        example = math.exp(term) if scale.multiplies else term
        totals.append(working.add(f"total{suffix}", formula, example))
    span = f"{totals[0]}:{totals[-1]}"
    if len(link.quantiles) > 1:
        totals = [
            f"MIN({total}:{totals[-1]})" if link.from_top else f"MAX({totals[0]}:{total})"
            for total in totals
        ]
    if link.activation == "softmax":
        return [f"EXP({t}-MAX({span}))/SUMPRODUCT(EXP({span}-MAX({span})))" for t in totals]
    if link.activation == "sigmoid":
        totals = [f"1/(1+EXP(MIN(-{total},{LARGEST_EXPONENT})))" for total in totals]
    for k, (function, _, _) in enumerate(bounds, len(terms)):
        totals = [f"{function}({total},{area.rows(k)})" for total in totals]
    return totals


def outputs_of(table: TableModel, formulas: list[str], scores: np.ndarray) -> list[Output]:
    """What `predict` or `predict_proba` gives. Of two classes, only the second is shown."""
    values = table.link.in_float64(scores[None])
    headers = [f"quantile {level}" for level in table.link.quantiles]
    if table.classes is not None:
        if table.link.activation != "softmax":
            formulas = [
                f"1-{formulas[0]}",
                *(f"{above}-{beyond}" for above, beyond in pairwise(formulas)),
                formulas[-1],
            ]
        formulas, values = [formulas[rank] for rank in table.ranks], table.probabilities(values)
        headers = [f"probability of {label}" for label in table.classes]
    if len(formulas) == 1 or (table.classes is not None and len(formulas) == 2):
        return [Output("prediction", formulas[-1], values[0, -1])]
    return list(map(Output, headers, formulas, values[0]))


def count_outputs(table: TableModel) -> int:
    if table.classes is None:
        return len(table.link.quantiles) or 1
    return len(table.classes) if len(table.classes) > 2 else 1
