"""The sheet and the formulas of a column of numbers, booleans, durations or dates."""

import math

import numpy as np

from keras_monokan.export.workbook.dates import calendar_effects, date_cell, days_since_1970
from keras_monokan.export.workbook.factor import Factor
from keras_monokan.export.workbook.policy_row import Working, in_row
from keras_monokan.export.workbook.scale import EffectScale
from keras_monokan.export.workbook.sheets import Area, Cell, Sheet
from keras_monokan.shapes.arguments import OPEN
from keras_monokan.tabular.flat import NumberColumn, Spline

LOWEST = -1e300  # stands for minus infinity, which a cell cannot hold
TIME_SLACK = 1e-9  # days. A spreadsheet rounds a time of day otherwise than pandas does.
MAX_WHOLE_NUMBERS, ROUND_STEPS = 100, 20  # in the table for reading
NEEDS = {"date": "needs a spreadsheet date", "duration": "needs a number of days, not text"}


def number_factor(
    flat: NumberColumn, position: int, sheet: Sheet, scale: EffectScale, working: Working
) -> Factor:
    column, cell, count = flat.column, in_row(position), len(scale.suffixes)
    name, is_date, typical = column.name, column.kind == "date", column.fill + flat.origin
    label = date_cell if is_date else lambda value: Cell(value, "label")
    (trend,) = _curve(flat, [typical])
    values = _values_to_show(flat, typical)
    rows = [
        [label(x), *scale.cells(effect - trend), Cell("reference" * (x == typical), "remark")]
        for x, effect in zip(values, _curve(flat, values), strict=True)
    ]
    what = "The trend" if flat.lookups else "The curve"
    header = {"date": "Date", "duration": "Days"}.get(column.kind, "Value")
    title = f"{what} at some values, for reading. The calculator uses the coefficients below."
    sheet.table(title, [header, *scale.headers, ""], rows)

    number = days_since_1970(cell) if is_date else f"{cell}+0"
    formula = f'IF(TRIM({cell})="",0,IF(ISTEXT({cell}),NA(),{number}))'
    value = working.add(f"{name}: {'days since 1970' if is_date else 'number'}", formula, typical)
    code = _code(flat, value, sheet, working)
    curve = _spline_formulas(flat, code, trend, sheet, scale, working)
    calendar, lookups = calendar_effects(flat, code, sheet, scale, working)
    fixed = _fixed_table(flat, trend + calendar, sheet, scale)

    special = "0"
    if flat.special:
        low, high = (fixed.rows(1, fixed.height - 1).column(1 + count + k) for k in (0, 1))
        special = f"SUMPRODUCT(MAX(({low}<={value})*({value}<={high})*ROW({low})))"
    blank = f"ROW({fixed.rows(0).column(0)})"
    formula = f'IF(TRIM({cell})="",{blank},{value}*0+{special})'
    row = working.add(f"{name}: row of a blank or special value", formula, 0)

    cases = [] if column.missing else [(f"{row}={blank}", "was never blank in training")]
    least, most = column.span or (typical, typical)
    slack = TIME_SLACK if column.kind in NEEDS else 0
    outside = f"AND({row}=0,OR({value}<{least - slack!r},{value}>{most + slack!r}))"
    cases.append((outside, "is outside the training range"))
    working.note(position, cases, NEEDS.get(column.kind, "needs a number, not text"))
    formulas = [
        f"IF({row}>0,{scale.from_table(f'INDEX({fixed.column(1 + k).from_top()},{row})')},"
        f"{scale.combine([scale.from_term(curve[k]), *(lookup[k] for lookup in lookups)])})"
        for k in range(count)
    ]
    example = label(typical)._replace(style="date input" if is_date else "number input")
    return Factor(sheet, label(typical), example, trend + calendar, formulas)


def _curve(flat: NumberColumn, values: list[float]) -> np.ndarray:
    """The spline's effect at ordinary values, (values, scores)."""
    if flat.spline is None:
        return np.zeros((len(values), len(flat.missing)))
    codes = (np.array(values) - flat.origin).astype("float32").clip(*flat.limits)
    return flat.spline.in_all_units(codes, len(flat.missing))


def _values_to_show(flat: NumberColumn, typical: float) -> list[float]:
    """Round values over the training range. The knots add some where the rows were dense."""
    low, high = flat.column.span or (typical, typical)
    values = np.array([low, high])
    if low % 1 == high % 1 == typical % 1 == 0 and high - low <= MAX_WHOLE_NUMBERS:
        values = np.arange(low, high + 1)
    elif low < high:
        power = math.floor(math.log10((high - low) / ROUND_STEPS))
        step = next(
            k * 10.0**power for k in (2, 5, 10) if k * 10.0**power * ROUND_STEPS >= high - low
        )
        steps = np.arange(math.ceil(low / step), math.floor(high / step) + 1) * step
        knots = flat.spline.knots + flat.origin if flat.spline else []
        rounded = [*steps.round(-power), *np.round(knots, -math.floor(math.log10(step / 2)))]
        values = np.append(values, np.clip(rounded, low, high))
    for special in flat.special:
        for start, end in special.ranges:
            values = values[(values < start) | (values > end)]
    return sorted({typical, *values.tolist()})


def _code(flat: NumberColumn, value: str, sheet: Sheet, working: Working) -> str:
    """The cell with the number that the model reads."""
    if flat.origin:
        rows = [[Cell("Origin", "label"), Cell(flat.origin)]]
        table = sheet.table("x is the value less this origin.", ["", "Value"], rows)
        value = f"{value}-{table.column(1)}"
    return working.add_float32(f"{flat.column.name}: x", value, flat.column.fill)


def _spline_formulas(
    flat: NumberColumn,
    x: str,
    trend: np.ndarray,
    sheet: Sheet,
    scale: EffectScale,
    working: Working,
) -> list[str]:
    """Add the table of coefficients, and return the formula of the term on each score."""
    spline, name, example = flat.spline, flat.column.name, float(np.float32(flat.column.fill))
    if spline is None:
        return ["0"] * len(trend)
    if flat.limits != OPEN:
        ends = zip(("Lowest x", "Highest x"), flat.limits, strict=True)
        rows = [[Cell(words, "label"), Cell(limit)] for words, limit in ends]
        limits = sheet.table("The curve is flat beyond these.", ["", "Value"], rows).column(1)
        x = working.add(f"{name}: x within its limits", f"MEDIAN({x},{limits})", example)
    table = _coefficient_table(flat, spline, trend, sheet, scale)
    found = int(np.searchsorted(spline.knots, example, side="right"))
    piece = working.add(f"{name}: piece", f"MATCH({x},{table.column(0)},1)", found + 1)
    formula = f"{x}-INDEX({table.column(1)},{piece})"
    distance = working.add(f"{name}: d", formula, example - spline.anchors[found])
    formulas, size = [], spline.degree + 1
    for score in range(len(trend)):
        *lower, formula = (
            f"INDEX({table.column(2 + score * size + power)},{piece})" for power in range(size)
        )
        for coefficient in reversed(lower):
            formula = f"{coefficient}+{distance}*({formula})"
        formulas.append(formula)
    return formulas


def _coefficient_table(
    flat: NumberColumn, spline: Spline, trend: np.ndarray, sheet: Sheet, scale: EffectScale
) -> Area:
    powers = range(spline.degree + 1)
    coefficients = np.zeros((len(spline.anchors), len(trend), len(powers)))
    coefficients[:, spline.units] = spline.polynomials.transpose(0, 2, 1)
    coefficients[:, :, 0] -= trend
    coefficients = scale.factor * coefficients.reshape(len(coefficients), -1)
    numbers = np.column_stack([[LOWEST, *spline.knots], spline.anchors, coefficients])
    polynomial = " + ".join(["c0", "c1 d", "c2 d²", "c3 d³"][: len(powers)])
    if scale.activation != "linear":
        polynomial = f"exp({polynomial})"
    title = f"The curve is {polynomial}, with d = x - anchor."
    if flat.column.kind == "date":
        title += " A date counts in days since 1970."
    header = [f"c{power}{suffix}" for suffix in scale.suffixes for power in powers]
    rows = [[Cell(start, "label"), *map(Cell, rest)] for start, *rest in numbers.tolist()]
    return sheet.table(title, ["From x", "Anchor", *header], rows)


def _fixed_table(
    flat: NumberColumn, reference: np.ndarray, sheet: Sheet, scale: EffectScale
) -> Area:
    """The blank, then the special values with the range of numbers that stands for each."""
    if len({f"{special.ranges[0][0]:.14e}" for special in flat.special}) < len(flat.special):
        raise ValueError(
            f"Column {flat.column.name!r} has special values that agree in the 15 digits that a "
            "spreadsheet keeps. Replace them by shorter ones, and fit again."
        )
    slack = TIME_SLACK if flat.column.kind in NEEDS else 0
    rows = [[Cell("(blank)", "label"), *scale.cells(flat.missing - reference)]]
    header = ["Value", *scale.headers]
    if flat.special:
        header += ["From", "To"]
        rows[0] += [Cell(None), Cell(None)]
    for special in flat.special:
        cells = [Cell(special.label, "label"), *scale.cells(special.effect - reference)]
        rows += [[*cells, Cell(low - slack), Cell(high + slack)] for low, high in special.ranges]
    return sheet.table("In place of all the above.", header, rows)
