"""Gathers a report's parts, and writes them into one HTML file."""

import base64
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
from keras_monokan.explain.attribution import column_importances
from keras_monokan.explain.effects import ColumnEffect, EffectCalculator, format_values
from keras_monokan.explain.model_view import ModelView
from keras_monokan.explain.plots import drawing, effect_panels
from keras_monokan.explain.plots.bars import draw_importance
from keras_monokan.explain.reporting.column_summary import summarize_column
from keras_monokan.tabular.model.table_model import TableModel
from keras_monokan.tabular.parsing.weights import read_weights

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

    It holds the claim and its certificate, the model's hashes, the proof's limits, how each column
    is read, performance and calibration, importance, and every column's effect.

    Args:
        model: A fitted `MonoKANRegressor` or `MonoKANClassifier`.
        x: Rows to evaluate the model on. Use rows that it was not fitted on.
        y: Their targets.
        path: The local file to write. A failure leaves an old one as it was.
        sample_weight: Their weights, in performance and calibration.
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
    table, view = estimator.table_model(), ModelView(model)
    output = view.choose_output(view.num_outputs // 2 if output is None else output)
    notes: list[str] = []
    matrix = view.read_rows(x, "x", notes)
    targets = estimator.read_targets(y, len(matrix))
    weights = read_weights(sample_weight, len(matrix), "sample_weight")
    notes += _mismatch_warnings(table.target, x, y)
    warn_once(notes)
    with replacing(path) as draft:
        settings, effects = estimator.get_params(), EffectCalculator(view, matrix, output)
        ranked, ax = (
            column_importances(view, matrix, output),
            _axes(6.5, 1 + 0.26 * min(len(view.predictors), MAX_BARS)),
        )
        draw_importance(view, ranked, MAX_BARS, output, ax)
        results = effects.for_columns([view.keys.index(key) for key in ranked.index])
        limits = effect_panels.shared_range(results)
        certificate = estimator.certify()
        environment = jinja2.Environment(
            autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
        )
        environment.filters["number"] = partial(
            format_number, digits=4, whole_from=1e4, whole_below=math.inf
        )
        template = resources.files(__package__).joinpath("page.html").read_text("utf-8")
        page = environment.from_string(template).render(
            target=view.output_name(output),
            owner=table.owner,
            version=keras_monokan.__version__,
            certificate=certificate,
            verdict=certificate._repr_html_(),  # already escaped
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
            **_performance(view, table, matrix, targets, weights, settings),
            importance=_as_data_uri(ax),
            effects=effects,
            panels=[_panel(effects, result, limits) for result in results],
        )
        draft.write_text(page, "utf-8", "backslashreplace")
    return file


def _mismatch_warnings(target: str, x: types.Table, y: Any) -> list[str]:
    """Signs that `y` does not belong to these rows, or to this model."""
    messages = []
    if isinstance(y, pd.Series):
        if target and isinstance(y.name, str) and y.name != target:
            messages.append(f"`y` is named {y.name!r}, but the model was fitted to {target!r}.")
        if (
            isinstance(x, pd.DataFrame)
            and not x.index.equals(y.index)
            and x.index.isin(y.index).all()
        ):
            messages.append(
                "`y` has the index of `x` in another order. They are matched by position."
            )
    return messages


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


def _performance(
    view: ModelView,
    table: TableModel,
    matrix: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    settings: dict[str, Any],
) -> dict[str, Any]:
    """The template's variables for the sections on performance and calibration."""
    from keras_monokan.explain.reporting import performance  # it needs scikit-learn

    rows = performance.ScoredRows(table.outputs(matrix), y, weights, table.exposures(matrix))
    levels, calibrations = performance.quantile_levels(table, settings), []
    for output in range(view.num_outputs):
        groups = performance.calibration(table, rows, output, levels[output] if levels else None)
        name = view.output_name(output).removeprefix("predicted ")
        name = f"share at or below the {levels[output]:g} quantile" if levels else name
        name += " per unit of exposure" * (table.exposure is not None)
        calibrations.append((name, _draw_calibration(groups, name), groups.to_dict("records")))
    return {"measures": performance.measures(table, rows, settings), "calibrations": calibrations}


def _draw_calibration(groups: pd.DataFrame, name: str) -> str:
    ax, places = _axes(5.2, 3.4), np.arange(len(groups)) + 1
    ax.plot(places, groups.predicted, color=drawing.BLUE, marker="_", label="predicted")
    ax.plot(places, groups.observed, "o", color=drawing.VERMILION, label="observed")
    ax.set(xticks=places, xlabel="group, from the lowest predictions to the highest")
    ax.set_ylabel(drawing.shorten(name, 44), **drawing.PLAIN_TEXT)
    ax.legend(frameon=False)
    return _as_data_uri(ax)


def _panel(
    effects: EffectCalculator, result: ColumnEffect, limits: tuple[float, float]
) -> dict[str, Any]:
    """The template's variables for one column's effect: its plot and its table."""
    view = effects.view
    width = effect_panels.panel_width(view, result)
    ax = _axes(4.4 * min(width, 2), 3.2)
    effect_panels.draw_effect(ax, effects, result, limits)
    values = format_values(view.columns[result.position], result.codes)
    return {
        "name": view.names[result.position],
        "picture": _as_data_uri(ax),
        "wide": width > 1,
        "rows": list(zip(values, result.effects, result.counts, strict=True)),
    }


def _axes(width: float, height: float) -> "Axes":
    """New axes outside pyplot, so that a notebook does not show the figure or keep it alive."""
    figure = require("matplotlib.figure", "explain").Figure((width, height), layout="constrained")
    return figure.add_subplot()


def _as_data_uri(ax: "Axes") -> str:
    buffer = io.BytesIO()
    drawing.figure_of(ax).savefig(buffer, format="png", dpi=130)
    return f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
