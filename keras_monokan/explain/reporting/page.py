"""Gathers a report's parts, and writes them into one HTML file."""

import base64
import datetime
import hashlib
import io
import json
import math
from functools import partial
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import keras_monokan
from keras_monokan import types
from keras_monokan._utils.files import replacing, weights_sha256, writable_file
from keras_monokan._utils.formatting import format_number
from keras_monokan._utils.optional import require
from keras_monokan._utils.progress import progress
from keras_monokan._utils.user_warnings import warn_once
from keras_monokan.explain.actual_expected import compare_column
from keras_monokan.explain.attribution import column_importances
from keras_monokan.explain.effects import EffectCalculator, format_values
from keras_monokan.explain.model_view import ModelView
from keras_monokan.explain.outcomes import Outcomes, mismatch_notes, quantile_levels, read_outcomes
from keras_monokan.explain.plots import drawing, effect_panels
from keras_monokan.explain.plots.bars import draw_importance
from keras_monokan.explain.reporting import stability
from keras_monokan.explain.reporting.column_summary import summarize_column
from keras_monokan.tabular.model.table_model import TableModel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_BARS = 40


@progress("Writing the report")
def report(
    model: types.Model,
    x: types.Table,
    y: ArrayLike,
    path: types.FilePath,
    *,
    sample_weight: ArrayLike | None = None,
    output: int | None = None,
) -> Path:
    """Write a model validation report, as one HTML file with no scripts or external resources.

    It opens with a verdict: whether the claim is proved, and whether the model beats a constant on
    these rows. Then come the certificate, how each column is read, performance, calibration,
    stability, importance, every column's effect, and actual against expected by column.

    Args:
        model: A fitted `MonoKANRegressor` or `MonoKANClassifier`.
        x: Rows to evaluate the model on. Use rows that it was not fitted on.
        y: Their targets.
        path: The local file to write. A failure leaves an old one as it was.
        sample_weight: Their weights, in all that compares outcomes or distributions.
        output: The output whose effects to show. The default is the middle one.

    Returns:
        `path`, with `~` expanded.
    """
    estimator: Any = model
    if not hasattr(estimator, "read_targets"):
        raise TypeError(
            "`model` must be a fitted MonoKANRegressor or MonoKANClassifier. Received: "
            f"{type(model).__name__}. For others, use `certify` and the plots."
        )
    file = writable_file(path)
    jinja2, _ = require("jinja2", "explain"), drawing.pyplot()
    from keras_monokan.explain.reporting import performance  # it needs scikit-learn

    table, view = estimator.table_model(), ModelView(model)
    output = view.choose_output(view.num_outputs // 2 if output is None else output)
    notes = mismatch_notes(view, x, y)
    matrix = view.read_rows(x, "x", notes)
    if len(matrix) == 1:
        raise ValueError("A report compares rows, but `x` has one. Give all the validation rows.")
    targets, levels = estimator.read_targets(y, len(matrix)), quantile_levels(view)
    by_output = [read_outcomes(view, matrix, y, sample_weight, k) for k in range(view.num_outputs)]
    outcomes, summary = by_output[output], estimator.training_summary_
    warn_once(notes)
    with replacing(path) as draft:
        settings, effects = estimator.get_params(), EffectCalculator(view, matrix, output)
        ranked, ax = (
            column_importances(view, matrix, output),
            _axes(6.5, 1 + 0.26 * min(len(view.predictors), MAX_BARS)),
        )
        draw_importance(view, ranked, MAX_BARS, output, ax)
        positions = [view.keys.index(key) for key in ranked.index]
        panels = effect_panels.make_panels(effects, positions, None if levels else outcomes)
        outputs = table.outputs(matrix)
        rows = performance.ScoredRows(
            table, outputs, targets, outcomes, settings.get("loss"), levels
        )
        calibrations = [
            _calibration(performance.calibration(each, predicted), each.name)
            for each, predicted in zip(by_output, outputs.T, strict=True)
        ]
        certificate = estimator.certify()
        environment = jinja2.Environment(
            autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
        )
        environment.filters["number"] = partial(
            format_number, digits=4, whole_from=1e4, whole_below=math.inf
        )
        environment.filters["size"] = drawing.format_size
        template = resources.files(__package__).joinpath("page.html").read_text("utf-8")
        page = environment.from_string(template).render(
            target=view.output_name(output),
            owner=table.owner,
            version=keras_monokan.__version__,
            certificate=certificate,
            date=datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%d %H:%M UTC"),
            has_claim=bool(certificate.claim["inputs"])
            or certificate.claim["output_range"] != [None, None],
            baseline=performance.baseline(rows),
            class_weighted=settings.get("class_weight") is not None,
            proof=certificate._repr_html_(),  # already escaped
            record=json.dumps(certificate.to_dict(), indent=1, ensure_ascii=False),
            hashes=_hashes(table),
            settings={name: repr(value) for name, value in settings.items()},
            columns=[
                (name, summarize_column(c))
                for name, c in zip(view.names, table.columns, strict=True)
            ],
            rows=len(matrix),
            weighted=sample_weight is not None,
            per_unit=table.exposure is not None,
            notes=notes,
            samples=stability.samples(view, summary, targets, outcomes),
            stability=summary
            and stability.stability(view, summary, matrix, outcomes.weights, output),
            measures=performance.measures(rows),
            calibrations=calibrations,
            outcome=outcomes.name,
            factors=[_factor(view, matrix, position, outcomes) for position in positions],
            has_points=not levels,
            importance=_as_data_uri(ax),
            effects=effects,
            panels=[_panel(effects, panel) for panel in panels],
        )
        draft.write_text(page, "utf-8", "backslashreplace")
    return file


def _hashes(table: TableModel) -> dict[str, str]:
    """SHA-256 hashes of the weights, and of the configs that hold levels, lookups and offsets."""
    link = table.link
    configs = [
        [column.to_config() for column in table.columns],
        [link.scale, link.offsets, link.activation, link.bounds, link.quantiles, link.from_top],
    ]
    return {
        "weights": weights_sha256(table.model),
        "columns and link": hashlib.sha256(json.dumps(configs).encode()).hexdigest(),
    }


def _calibration(groups: pd.DataFrame, name: str) -> tuple[str, str, list[Any]]:
    """The name, the plot and the table of one output's calibration."""
    ax, places = _axes(5.2, 3.4), np.arange(len(groups)) + 1
    ax.plot(places, groups.expected, color=drawing.BLUE, marker="_", label="expected")
    gaps = np.array([groups.actual - groups.low, groups.high - groups.actual])
    style: dict[str, Any] = {"fmt": "o", "ms": 4, "mfc": "white", "color": drawing.VERMILION}
    gaps = np.where(np.isfinite(gaps), gaps, np.nan)
    ax.errorbar(places, groups.actual, gaps, lw=1, label="actual, with 95% interval", **style)
    ax.set(xticks=places, xlabel="group, from the lowest predictions to the highest")
    ax.set_ylabel(drawing.shorten(name, 44), **drawing.PLAIN_TEXT)
    ax.legend(frameon=False)
    return name, _as_data_uri(ax), _records(groups.assign(label=places))


def _factor(
    view: ModelView, matrix: np.ndarray, position: int, outcomes: Outcomes
) -> dict[str, Any]:
    """The template's variables for one column's actual against expected."""
    column = view.columns[position]
    groups = compare_column(column, matrix[:, position], outcomes)
    ends = (format_values(column, groups[end].to_numpy()) for end in ("first", "last"))
    labels = [a if a == b else f"{a} to {b}" for a, b in zip(*ends, strict=True)]
    records = _records(groups.assign(label=labels))
    return {
        "name": view.names[position],
        "count": len(records),
        "misses": sum(record["missed"] for record in records),
        "groups": [records[k] for k in drawing.most_frequent(groups["size"].to_numpy())],
    }


def _records(groups: pd.DataFrame) -> list[Any]:
    return groups.assign(missed=~groups.expected.between(groups.low, groups.high)).to_dict(
        "records"
    )


def _panel(effects: EffectCalculator, panel: effect_panels.Panel) -> dict[str, Any]:
    """The template's variables for one column's effect: its plot and its table."""
    view, result = effects.view, panel.result
    width = effect_panels.panel_width(view, result)
    ax = _axes(4.4 * min(width, 2), 3.2)
    effect_panels.draw_effect(ax, effects, panel)
    values = format_values(view.columns[result.position], result.codes)
    return {
        "name": view.names[result.position],
        "picture": _as_data_uri(ax),
        "wide": width > 1,
        "rows": list(zip(values, result.effects, result.sizes, strict=True)),
    }


def _axes(width: float, height: float) -> "Axes":
    """New axes outside pyplot, so that a notebook does not show the figure or keep it alive."""
    figure = require("matplotlib.figure", "explain").Figure((width, height), layout="constrained")
    return figure.add_subplot()


def _as_data_uri(ax: "Axes") -> str:
    buffer = io.BytesIO()
    drawing.figure_of(ax).savefig(buffer, format="png", dpi=130)
    return f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
