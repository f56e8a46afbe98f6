"""Finds the value of one monotone column at which the prediction reaches a target."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from keras_monokan import types
from keras_monokan._backend.batches import LARGE_BATCH, SMALL_BATCH
from keras_monokan._utils.progress import progress
from keras_monokan._utils.user_warnings import count_rows, warn_once
from keras_monokan.explain.attribution import as_rows
from keras_monokan.explain.bisection import invert
from keras_monokan.explain.id_columns import IntegerColumn
from keras_monokan.explain.model_view import ModelView
from keras_monokan.proof import runtime_probe
from keras_monokan.proof.bound_propagation import propagate
from keras_monokan.proof.certify import read_claim
from keras_monokan.proof.claim_check import find_failures
from keras_monokan.proof.step_graph import Graph
from keras_monokan.proof.steps import Pointwise
from keras_monokan.shapes import activations
from keras_monokan.shapes.claim import Claim
from keras_monokan.tabular.features import Column

LARGEST_FLOAT32_INTEGER = 2**24  # float32 holds every whole number up to here
MAX_DAYS = 106_750  # the longest span that pandas holds in nanoseconds; dates count from 1970
TINY = 1e-30  # a backend may flush smaller numbers to zero


def solve(
    model: types.Model,
    x: types.Rows,
    column: types.InputKey,
    target: ArrayLike,
    *,
    output: int | None = None,
) -> pd.Series | np.ndarray:
    """For each row, the value of one monotone column at which the prediction reaches `target`.

    The row's other columns stay as they are. The result is the lowest value at which the
    prediction has risen to the target, or fallen to it if the column is decreasing. If the
    prediction equals the target all the way down, the result is the highest such value. The
    search covers all of float32, also outside the training range, and skips special values.

    Args:
        model: A Keras model or a fitted estimator. For a classifier the prediction is the
            probability that its certificate speaks of.
        x: Rows, as `predict` takes them. Their values in `column` play no part.
        column: A name or a position. The prediction must be proved monotone in it.
        target: One number, or one for each row, matched by position.
        output: Which output, if there are several.

    Returns:
        One value for each row: a Series if `x` is a DataFrame, and otherwise an array. A date
        comes as a date, and an ordered category as its label. The value is NaN (NaT for a date)
        where the prediction stays above or below the target, and where the target is NaN.

    Example:
        >>> import keras
        >>> from keras_monokan import MonoKANDense
        >>> layer = MonoKANDense(1, [1, 0], activation="sigmoid")
        >>> model = keras.Sequential([keras.Input((2,)), layer])
        >>> x = np.array([[0.5, 1.0], [0.5, 1.0]])
        >>> solve(model, x, 0, [model.predict_on_batch(x)[0, 0], 1.5]).round(2).tolist()
        [0.5, nan]
    """
    if not isinstance(column, Hashable):
        raise ValueError(f"`column` takes one name or position. Received: {column!r}.")
    view = ModelView(model)
    output = view.choose_output(output)
    if isinstance(x, pd.Series) and view.estimator is not None:
        x = as_rows(x, view)
    notes: list[str] = []
    matrix = view.read_rows(x, "x", notes)
    position = view.position(column, "column")
    targets = _read_targets(target, len(matrix))
    direction = _proved_direction(view, position, output)
    solved = view.columns[position]
    warn_once([note for note in notes if not note.startswith(f"Column {solved.name!r} ")])

    codes = np.full(len(matrix), np.nan)
    unreachable = () if solved.kind == "exposure" else _asymptotes(view, output)
    rows = np.flatnonzero(np.isfinite(targets) & ~np.isin(targets, unreachable))
    chunks = [rows[first : first + LARGE_BATCH] for first in range(0, len(rows), LARGE_BATCH)]
    with progress("Solving", len(chunks)) as bar, np.errstate(all="ignore"):
        for chunk in chunks:
            codes[chunk] = _roots(view, matrix[chunk], position, output, direction, targets[chunk])
            bar.update()

    if view.estimator is None and not isinstance(x, pd.DataFrame):
        return codes
    reached = np.flatnonzero(~np.isnan(codes))
    values = pd.Series(solved.decode(codes[reached]), reached, name=view.keys[position])
    values = values.reindex(range(len(codes)))
    return values.set_axis(x.index) if isinstance(x, pd.DataFrame) else values.to_numpy(copy=True)


def _read_targets(target: ArrayLike, rows: int) -> np.ndarray:
    given = np.asarray(target if np.ndim(target) else [target])
    try:
        if target is None or given.dtype.kind not in "fiuO":
            raise TypeError
        targets = np.where(pd.isna(given), np.nan, given).astype(float)
    except (TypeError, ValueError):
        raise ValueError(
            "`target` must hold numbers: predictions, or for a classifier probabilities. "
            f"Received: {given.ravel()[:3].tolist()}."
        ) from None
    if targets.shape not in ((1,), (1, 1), (rows,), (rows, 1)):
        raise ValueError(
            f"`target` has shape {targets.shape}, but `x` has {count_rows(rows)}. Give one number, "
            "or one for each row. For several targets of one row, repeat the row."
        )
    return np.broadcast_to(targets.ravel(), rows)


def _proved_direction(view: ModelView, position: int, output: int) -> int:
    """1 if the output is proved increasing in the column, -1 if decreasing. Otherwise it raises.

    The direction comes from the weights. The claim below only selects the column.
    """
    name = view.keys[position]
    if not view.columns[position].reader.is_ordered:
        raise ValueError(
            f"`column` names {name!r}, which is a category with no order to search. Predict each "
            "of its levels instead."
        )
    claim = Claim({view.graph.features.keys[position]: "increasing"})
    graph, shapes = read_claim(view.model, claim)
    facts = propagate(graph.steps, len(shapes.keys))
    output_name, entry = _locate(graph, output)
    step = graph.outputs[output_name]
    low, high = (end[position, entry] for end in facts[step].slope)
    reason = None
    if low >= 0 or high <= 0:
        with suppress(runtime_probe.NotRunError):  # as in `certify`, the proof then stands alone
            reason = runtime_probe.find_contradiction(view.model, graph, shapes, facts)
        if reason is None:
            return 1 if low >= 0 else -1
    else:
        failure = find_failures(replace(graph, outputs={output_name: step}), facts, shapes)[0]
        reason = f"at {failure.step.name}, {failure.reason}"
    remedy = "Give it a direction in the first layer, and `constrain` any layers that are free."
    if view.table is not None:
        remedy = "Fit with a direction for it in `monotonicity`."
    raise ValueError(
        f"`column` names {name!r}, in which the model is not proved monotone: {reason}. So several "
        f"values may reach the target. {remedy}"
    )


def _locate(graph: Graph, output: int) -> tuple[str, int]:
    """The name of the tensor that holds an output, and the output's position in that tensor."""
    return [
        (name, entry)
        for name, step in graph.outputs.items()
        for entry in range(graph.steps[step].size)
    ][output]


def _asymptotes(view: ModelView, output: int) -> np.ndarray:
    """The last activation's asymptotes, such as a sigmoid's 0 and 1. Only rounding reaches them."""
    graph = view.graph
    last = graph.steps[graph.outputs[_locate(graph, output)[0]]]
    activation = last.activation if isinstance(last, Pointwise) else None
    if view.table is not None:
        activation = activations.BY_NAME.get(view.table.link.activation)
    if activation is None or activation.name in ("clip", "hard_sigmoid"):
        return np.array([])
    return activation([activation.domain_start, np.inf])


def _roots(
    view: ModelView,
    matrix: np.ndarray,
    position: int,
    output: int,
    direction: int,
    targets: np.ndarray,
) -> np.ndarray:
    """For each row, the column's value that reaches the target, encoded as in the matrix."""
    column = view.columns[position]

    def rising(rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        moved = np.repeat(matrix[rows], points.shape[1], axis=0)
        moved[:, position] = _nearest_valid(column, points.ravel())
        return direction * view.predict(moved)[:, output].reshape(points.shape)

    # An estimator applies its link in float64, and pads every batch to thousands of rows.
    dtype, batch_size = (
        ("float32", SMALL_BATCH) if view.estimator is None else ("float64", LARGE_BATCH)
    )
    targets = direction * targets.astype(dtype).astype(float)
    rounding = 4 * float(np.finfo(dtype).eps)
    roots = invert(rising, targets, column.reader.typical(column), rounding, batch_size)
    return np.where(np.isfinite(targets), _nearest_valid(column, roots), np.nan)


def _nearest_valid(column: Column, codes: np.ndarray) -> np.ndarray:
    """Move each float to the nearest ordinary value of the column. The mapping is monotone."""
    codes = np.where(abs(codes) < TINY, 0, codes)
    if isinstance(column, IntegerColumn):
        codes = codes.round().clip(
            max(column.low, -LARGEST_FLOAT32_INTEGER), min(column.high, LARGEST_FLOAT32_INTEGER)
        )
    elif column.kind in ("date", "duration"):
        codes = codes.clip(-MAX_DAYS - column.origin, MAX_DAYS - column.origin)
    for _ in range(max(len(column.special), 1)):  # special values may be neighbouring floats
        codes = column.reader.nearest_real(column, codes)
    return codes + 0.0
