"""`to_excel`, which puts the base, the calculator, the factors and the certificate together."""

import json
import textwrap
from pathlib import Path
from typing import Any

from keras_monokan._utils.files import replacing, writable_file
from keras_monokan._utils.optional import require
from keras_monokan.export.certified import prove_for_export, table_of
from keras_monokan.export.workbook.factor import Factor
from keras_monokan.export.workbook.levels import level_factor
from keras_monokan.export.workbook.numbers import number_factor
from keras_monokan.export.workbook.outputs import count_outputs, link_formulas, outputs_of
from keras_monokan.export.workbook.policy_row import Working, in_row
from keras_monokan.export.workbook.scale import EffectScale
from keras_monokan.export.workbook.sheets import Cell, Sheet, as_xlsx, sheet_names
from keras_monokan.shapes.claim import Claim
from keras_monokan.tabular.features import Column
from keras_monokan.tabular.flat import FlatModel, TextColumn
from keras_monokan.tabular.model.table_model import TableModel
from keras_monokan.types import FilePath, Model

BASE, CALCULATOR, CERTIFICATE = "Base", "Calculator", "Certificate"
LINE = 95  # characters
RULES = {
    "linear": "The prediction is the base value plus each factor's term.",
    "exponential": "The prediction is the base rate times each factor's relativity.",
    "sigmoid": "The odds are the base odds times each factor's odds ratio. "
    "A probability is odds / (1 + odds).",
    "softmax": "A class's weight is its base weight times each factor's weight ratio. "
    "Its probability is its share of all the weights.",
}
INSTRUCTIONS = (
    "Type or paste one case per row under the blue headers, and fill all other columns of row 2 "
    "down. Paste values only, so that the cells keep their formats. Row 2 starts with the "
    "reference values.",
    "Leave a missing value blank. Give dates as dates (in UTC if they had a time zone), durations "
    "in days, and booleans as 1 and 0 or TRUE and FALSE.",
    "An input that cannot be read gives #N/A. The notes name it, and also unknown levels and "
    "values outside the training range.",
)


def to_excel(estimator: Model, path: FilePath) -> Path:
    """Write an additive estimator as a workbook, after proving its claim.

    The workbook has the base, a sheet for each factor, the certificate, and a calculator whose
    formulas give `predict`'s number. For two classes that is the probability of `classes_[1]`,
    and for more it is the probability of each. It needs the `excel` extra.

    Args:
        estimator: A `MonoKANRegressor` or `MonoKANClassifier`, fitted with `hidden_units=()`.
        path: The file to write, which ends in `.xlsx`.

    Returns:
        The file's path.

    Raises:
        ValueError: If the model has interactions, exceeds a limit of Excel, or breaks its claim.
    """
    table, file = table_of(estimator, "to_excel"), writable_file(path)
    if file.suffix.lower() != ".xlsx":
        raise ValueError(f"`path` must end in .xlsx for Excel to open it. Received: {str(path)!r}.")
    if len(table.layers) > 1:
        raise ValueError(
            "`to_excel` needs an additive model, and this one has hidden units, whose interactions "
            "no table per factor can hold. Fit with `hidden_units=()`, or use `to_sql` or `to_c`."
        )
    require("xlsxwriter", "excel")
    proof, certificate = prove_for_export(estimator, Claim())
    content = as_xlsx([*_model_sheets(table), _certificate(str(proof.certificate), certificate)])
    with replacing(path) as draft:
        draft.write_bytes(content)
    return file


def _model_sheets(table: TableModel) -> list[Sheet]:
    """The calculator's columns are the inputs, the results, the notes, the effects and working."""
    flat, scale, columns = FlatModel.of(table), EffectScale.of(table), table.columns
    rated = [k for k, column in enumerate(columns) if k != flat.exposure and not column.ignored]
    start, size = len(columns) + count_outputs(table) + 1, max(len(rated), 1)
    working = Working(start + size * len(scale.suffixes))
    factors = _factors(flat, rated, scale, working)
    inputs = [factors[k].example if k in factors else Cell(None) for k in range(len(columns))]
    base = Sheet(BASE, widths=(30, 22, 34))
    base.say(f"Model of {table.target}" if table.target else "Model", style="title")
    _write_paragraphs(base, *_rules(table))

    scores = flat.bias + sum(factor.effect for factor in factors.values())
    for k, column in enumerate(flat.columns):
        if column.column.ignored and k != flat.exposure and not isinstance(column, TextColumn):
            scores = scores + column.missing
    firsts = range(start, working.start, size)
    ranges = [f"{in_row(first)}:{in_row(first + size - 1)}" for first in firsts]
    outputs = outputs_of(table, link_formulas(table, scores, ranges, base, working), scores)
    if flat.exposure is not None:
        inputs[flat.exposure] = Cell(1, "number input")
        exposure = _exposure(flat.exposure, columns[flat.exposure], working)
        outputs = [out._replace(formula=f"({out.formula})*{exposure}") for out in outputs]

    # In a row that was filled down only in part, empty cells would count as zeros.
    end = working.start + len(working.cells)
    is_filled = f"COUNTA({in_row(start)}:{in_row(end - 1)})={end - start}"
    outputs = [out._replace(formula=f"IF({is_filled},{out.formula},NA())") for out in outputs]

    rows = [
        [Cell(str(columns[k].name), "label"), factor.reference, Cell(factor.sheet.name, "label")]
        for k, factor in factors.items()
    ]
    if rows:
        base.table("The base holds at these values.", ["Factor", "Reference", "Sheet"], rows)
    base.say("", "To use the calculator", style="heading")
    _write_paragraphs(base, *INSTRUCTIONS)

    pairs = [
        *((Cell(str(c.name), "input header"), x) for c, x in zip(columns, inputs, strict=True)),
        *((Cell(o.header, "result header"), Cell(o.example, "result", o.formula)) for o in outputs),
        (Cell("notes", "header"), Cell("", "remark", working.notes)),
    ]
    neutral = float(scale.multiplies)
    for score in range(len(scale.suffixes)):
        pairs += [
            (
                Cell(scale.calculator_headers(columns[k].name)[score], "number header"),
                Cell(neutral, "effect", factor.formulas[score]),
            )
            for k, factor in factors.items()
        ] or [(Cell("no factors", "number header"), Cell(neutral, "effect"))]
    pairs += zip((Cell(text, "header") for text in working.headers), working.cells, strict=True)
    widths = [17 if cell.style == "date input" else 13 for cell in inputs]
    widths += [14] * len(outputs) + [40, 13]
    calculator = Sheet(CALCULATOR, widths, is_list=True, rows=list(zip(*pairs, strict=True)))
    return [base, calculator, *(factor.sheet for factor in factors.values())]


def _factors(
    flat: FlatModel, positions: list[int], scale: EffectScale, working: Working
) -> dict[int, Factor]:
    wanted = [flat.columns[position].column.name for position in positions]
    names, factors = sheet_names(wanted, (BASE, CALCULATOR, CERTIFICATE)), {}
    for position, name in zip(positions, names, strict=True):
        column, sheet = flat.columns[position], Sheet(name)
        sheet.say(str(column.column.name), style="title")
        if isinstance(column, TextColumn):
            factors[position] = level_factor(column, position, sheet, scale, working)
        else:
            factors[position] = number_factor(column, position, sheet, scale, working)
    return factors


def _exposure(position: int, column: Column, working: Working) -> str:
    cell = in_row(position)
    exposure = working.add("exposure", f"IF(ISNUMBER({cell}),IF({cell}<0,NA(),{cell}),NA())", 1)
    needs = "needs a number of 0 or more"
    working.note(
        position, [(f"{exposure}>{max(column.span[1], 1)!r}", "is above the training range")], needs
    )
    return exposure


def _rules(table: TableModel) -> list[str]:
    """How the sheets combine, in words."""
    link = table.link
    rules = [RULES[link.activation]]
    if table.exposure is not None:
        name = table.columns[table.exposure.position].name
        rules.append(f"That is then multiplied by the exposure, in the column {name!r}.")
    if table.classes is not None and len(table.classes) == 2:
        rules.append(f"The prediction is the probability of the class {table.classes[1]}.")
        if table.ranks[1] == 0:
            rules.append(
                f"The odds and the certificate are for the class {table.classes[0]}, so the "
                "prediction moves the other way."
            )
    if len(link.quantiles) > 1:
        moved = "lowered to any higher" if link.from_top else "raised to any lower"
        rules.append(f"A quantile is {moved} level's that it would cross.")
    if unused := [repr(column.name) for column in table.columns if column.ignored]:
        rules.append(
            f"These columns never varied in training, and are not read: {', '.join(unused)}."
        )
    return rules


def _write_paragraphs(sheet: Sheet, *paragraphs: str) -> None:
    for paragraph in paragraphs:
        sheet.say(*textwrap.wrap(paragraph, LINE))


def _certificate(words: str, record: dict[str, Any]) -> Sheet:
    sheet = Sheet(CERTIFICATE, widths=(LINE + 10,))
    sheet.say("Certificate", style="title")
    sheet.say(
        "It covers the model as it was exported. It does not cover a table that is edited.", ""
    )
    for line in words.splitlines():
        sheet.say(*textwrap.wrap(line, LINE), style="fixed width")
    sheet.say("", "As JSON, in the cells below", style="heading")
    sheet.say(*json.dumps(record, indent=2).splitlines(), style="fixed width")
    return sheet
