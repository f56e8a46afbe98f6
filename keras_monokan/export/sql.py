"""Writes an estimator as one SELECT, which runs unchanged on SQLite, DuckDB and PostgreSQL.

The prediction is a subquery on each row, which is the one portable way to return a table's columns
without knowing them all. Planners copy a step's expressions into each use, and so multiply them
from step to step. A DISTINCT or a GROUP BY stops that, so steps have one though no rows repeat.
DuckDB turns the subquery into joins, which would shuffle the rows but for the last ORDER BY.
"""

import json
import re
from collections.abc import Sequence

from keras_monokan.export import sql_layers
from keras_monokan.export.certified import prove_for_export, table_of
from keras_monokan.export.sql_cells import UNITS_PER_DAY, Steps
from keras_monokan.export.sql_inputs import Inputs, exposure_factor
from keras_monokan.export.sql_text import clip, identifier, index_hint, literal
from keras_monokan.shapes.claim import Claim
from keras_monokan.tabular.flat import FlatModel
from keras_monokan.tabular.model.table_model import TableModel

LARGEST_EXPONENT = 600.0  # EXP of it, times any exposure, neither overflows nor underflows


def to_sql(
    estimator: object,
    table: str | Sequence[str],
    *,
    output: str = "prediction",
    quantile: float | None = None,
    duration_unit: str | None = None,
) -> str:
    """Prove an estimator's claim, and return one SELECT that adds its prediction to a table.

    For two classes the prediction is the probability of `classes_[1]`. NULL is a missing value. A
    row with a cell that cannot be read, or without a valid exposure, gets NULL.

    Args:
        estimator: A fitted regressor, or a classifier of two classes.
        table: The name of a table or view, or its parts, as in `("schema", "table")`.
        output: The name of the added column.
        quantile: Which quantile to give, if the model predicts several.
        duration_unit: "D", "s", "ms", "us" or "ns", for durations that are stored as numbers.

    Raises:
        ValueError: If the claim does not hold, or SQL cannot express the model or a name.
    """
    view = table_of(estimator, "to_sql")
    source, added = _table_name(table), identifier(_text(output, "output"), "`output`")
    if duration_unit not in (None, *UNITS_PER_DAY):
        raise ValueError(
            f"`duration_unit` must be one of {list(UNITS_PER_DAY)}. Received: {duration_unit!r}."
        )
    _require_distinct_names([str(column.name) for column in view.columns], output)
    index = _output_index(view, quantile)
    _, certificate = prove_for_export(estimator, Claim())
    flat = FlatModel.of(view)

    def cell(position: int) -> str:
        """With the table's alias, since SQLite reads an unknown bare "name" as a string."""
        return "t." + identifier(str(flat.columns[position].column.name), "A column's name")

    prefix = "monokan_"
    while prefix in source.lower():  # a table of constants must not hide the user's
        prefix += "_"
    cells = {k: cell(k) for k, column in enumerate(flat.columns) if column.has_effect}
    tables, steps = _network(flat, Inputs(flat, cells, prefix, duration_unit), prefix)
    steps["linked"] = f"SELECT {_linear_predictor(view, index)} AS z FROM {list(steps)[-1]}"
    factor = ""
    if flat.exposure is not None:
        factor = " * " + exposure_factor(view.columns[flat.exposure], cell(flat.exposure))
    constants = ",\n".join(tables)
    per_row = ",\n".join(f"  {name} AS ({select})" for name, select in steps.items())
    return f"""WITH
-- keras-monokan certificate: {_comment(certificate)}
-- {_meaning(view, index)}
{constants}
SELECT t.*, (WITH
{per_row}
  SELECT {_prediction(view)} FROM linked){factor} AS {added}
FROM {source} AS t
ORDER BY ROW_NUMBER() OVER ()"""


def _network(flat: FlatModel, inputs: Inputs, prefix: str) -> tuple[list[str], Steps]:
    """The tables and the steps. The last step has one row, with the scores u0, u1 and so on."""
    tables, steps = list(inputs.tables), dict(inputs.steps)
    terms, units = inputs.terms, len(flat.bias)
    for depth, following in enumerate([*flat.layers, None], 1):
        width = sql_layers.block_width(list(terms.values()), units) if following else units
        pieces, layer = f"{prefix}pieces_{depth}", f"layer_{depth}"
        tables.append(sql_layers.pieces_table(pieces, terms, units, width))
        before = list(steps)[-1]
        steps[before] += index_hint("term, anchor", pieces)
        steps[layer] = sql_layers.sum_of_pieces(before, pieces, terms, width)
        if following:
            terms = {k: spline for k, spline in enumerate(following.splines) if spline}
            sources = {unit: unit for unit in terms} | {units: 0}  # the bias takes any input
            terms[units], units = following.bias, len(following.bias)
            places = f"{prefix}units_{depth}"
            tables.append(sql_layers.units_table(places, sources, width))
            steps[f"units_{depth}"] = sql_layers.units_as_rows(layer, places, width)
    return tables, steps


def _linear_predictor(view: TableModel, index: int) -> str:
    """`Link.before_activation` for one output."""
    link, units = view.link, view.layers[-1].units

    def scaled(k: int) -> str:
        offset = link.offsets[min(k, len(link.offsets) - 1)]
        return f"u{min(k, units - 1)} * {literal(link.scale)} + {literal(offset)}"

    if link.activation == "softmax":  # of two classes
        return f"({scaled(1)}) - ({scaled(0)})"
    rivals = [scaled(k) for k in sorted({row[index] for row in link.quantile_indices()} or {0})]
    beats = " <= " if link.from_top else " >= "
    branches = [
        f"WHEN {' AND '.join(rival + beats + other for other in rivals[k + 1 :])} THEN {rival}"
        for k, rival in enumerate(rivals[:-1])
    ]
    return f"CASE {' '.join(branches)} ELSE {rivals[-1]} END" if branches else rivals[0]


def _prediction(view: TableModel) -> str:
    """From the linear predictor `z`."""
    exponent = clip("z", (-LARGEST_EXPONENT, LARGEST_EXPONENT))
    logistic = f"1 / (1 + EXP(-{exponent}))"
    by_name = {"linear": "z", "exponential": f"EXP({exponent})"}
    by_name |= {"sigmoid": logistic, "softmax": logistic}
    value = clip(by_name[view.link.activation], view.link.bounds)
    return f"1 - {value}" if view.classes is not None and view.ranks[1] == 0 else value


def _meaning(view: TableModel, index: int) -> str:
    """What the added column holds, which may be the complement of what the certificate covers."""
    if view.classes is None:
        levels = view.link.quantiles
        return f"The result is the {f'{levels[index]:g} quantile' if levels else 'prediction'}."
    first, second = (_comment(str(label)) for label in view.classes)
    meaning = f"The result is the probability of the class {second}."
    if view.ranks[1] == 0:
        meaning += f" The certificate is for {first}, so its directions are REVERSED in the result."
    return meaning


def _output_index(view: TableModel, quantile: float | None) -> int:
    if view.classes is not None and len(view.classes) != 2:
        raise ValueError(
            f"`to_sql` gives one number per row, so a classifier needs two classes. This one has "
            f"{len(view.classes)} classes. Use `to_c` or `to_onnx`."
        )
    levels = list(view.link.quantiles)
    if quantile is None and len(levels) < 2:
        return 0
    if quantile not in levels:
        advice = f"one of the model's quantiles, {levels}"
        raise ValueError(
            f"`to_sql` gives one number per row, so `quantile` must be "
            f"{advice if levels else 'None for a model with one output'}. Received: {quantile!r}."
        )
    return levels.index(quantile)


def _text(name: object, argument: str) -> str:
    if not isinstance(name, str):
        raise TypeError(f"`{argument}` must be a name, as text. Received: {name!r}.")
    return name


def _table_name(table: str | Sequence[str]) -> str:
    parts = table if isinstance(table, tuple | list) and table else [table]
    return ".".join(identifier(_text(part, "table"), "`table`") for part in parts)


def _require_distinct_names(names: Sequence[str], output: str) -> None:
    """SQLite and DuckDB ignore the case of ASCII letters, even in a quoted name."""
    seen: dict[bytes, str] = {}
    for position, name in enumerate([*names, output]):
        key = name.encode(errors="surrogatepass").lower()
        if key in seen and position == len(names):
            raise ValueError(
                f"The model reads a column {seen[key]!r}, so the result cannot add {output!r}. "
                "Give another name as `output`."
            )
        if key in seen:
            raise ValueError(
                f"SQL cannot tell the columns {seen[key]!r} and {name!r} apart. Rename one, and "
                "fit again."
            )
        seen[key] = name


def _comment(value: object) -> str:
    """One line of ASCII JSON, without the marks at which a tool might split or end the query."""
    return re.sub("[;*']", lambda mark: f"\\u{ord(mark[0]):04x}", json.dumps(value))
