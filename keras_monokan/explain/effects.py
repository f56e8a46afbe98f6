"""Each column's effect, level by level or on a grid, on the scale on which effects add up."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from keras_monokan import types
from keras_monokan._utils.progress import progress
from keras_monokan.explain.edge_importance import thinned
from keras_monokan.explain.model_view import ModelView
from keras_monokan.shapes.arguments import OPEN
from keras_monokan.tabular.features import Column
from keras_monokan.tabular.features.column_options import ordinary_values

MAX_VALUES, GRID = 100, 41  # a column with more values than this gets a grid
MAX_DATES = 5000  # a grid would alias a calendar, so such a date is listed at its own values
AVERAGED_ROWS, MAX_PREDICTIONS = 200, 200_000


@dataclass(frozen=True)
class Effect:
    """One column. `codes` are the model's floats: the ordinary ones, then special, then NaN."""

    position: int
    codes: np.ndarray
    effects: np.ndarray
    rows: np.ndarray


class Effects:
    """
    Attributes:
        scale: "relativity", "log-odds" or "change".
        exact: Whether the effects make up the model, and are no averages.
        base: The typical row's prediction for an exposure of 1, or its log-odds.
    """

    def __init__(self, subject: ModelView, matrix: np.ndarray, output: int | None) -> None:
        self.subject, self.matrix, self.output = subject, matrix, subject.choose_output(output)
        table = subject.table
        activation = "linear" if table is None else table.link.activation
        self.scale = {"linear": "change", "exponential": "relativity"}.get(activation, "log-odds")
        self.exact = table is not None and len(table.layers) == 1
        self.exact &= table is not None and activation != "softmax" and not table.link.quantiles
        self.reference = subject.typical(matrix if table is None else None)
        self.base = float(self._shown(self._score(self.reference))[0])

    @property
    def label(self) -> str:
        name = self.subject.output_name(self.output)
        words = {"relativity": f"relativity of {name}", "log-odds": f"change in log-odds of {name}"}
        return ("" if self.exact else "average ") + words.get(self.scale, f"change in {name}")

    @property
    def note(self) -> str:
        start = "Each effect is against the column's median or commonest level"
        table = self.subject.table
        start += " in these rows." if table is None else " in training."
        if table is None or not self.exact:
            return f"{start} It is an average over the rows, since columns may interact."
        rule = "plus the effects" if self.scale != "relativity" else "times the relativities"
        rule += ", times the exposure" if table.exposure is not None else ""
        rule += ", before `output_range` clips it" if table.link.bounds != OPEN else ""
        what = "log-odds" if self.scale == "log-odds" else "prediction"
        return f"{start} The model is additive: its {what} is the base of {self.base:.6g} {rule}."

    def of(self, positions: list[int]) -> list[Effect]:
        found = []
        with progress("Finding effects", len(positions)) as bar:
            for position in positions:
                found.append(self._of_one(position))
                bar.update()
        return found

    def _of_one(self, position: int) -> Effect:
        codes, counts = grid_and_counts(self.subject.columns[position], self.matrix[:, position])
        most = min(AVERAGED_ROWS, max(MAX_PREDICTIONS // len(codes), 1))
        rows = self.reference if self.exact else thinned(self.matrix, most)
        moved = np.repeat(rows[None], len(codes) + 1, axis=0)
        moved[:, :, position] = np.append(codes, self.reference[0, position])[:, None]
        means = self._score(moved.reshape(-1, rows.shape[1])).reshape(len(moved), -1).mean(axis=1)
        return Effect(position, codes, self._shown(means[:-1] - means[-1]), counts)

    def _score(self, rows: np.ndarray) -> np.ndarray:
        table = self.subject.table
        if table is None:
            return self.subject.predict(rows)[:, self.output]
        scores = table.link.before_activation(table.scores(rows.astype("float32")))
        if table.link.activation != "softmax":
            return scores[:, self.output]
        return scores[:, self.output] - np.logaddexp.reduce(np.delete(scores, self.output, 1), 1)

    def _shown(self, scores: np.ndarray) -> np.ndarray:
        return np.exp(scores) if self.scale == "relativity" else scores


def grid_and_counts(column: Column, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where to look at a column, and how many of the values are nearest to each place."""
    ordinary = ordinary_values(column, values)
    grid = np.unique(ordinary)
    if column.is_text:
        grid = np.union1d(grid, np.arange(len(column.levels)))
    elif column.calendar:
        grid = thinned(grid, MAX_DATES)
    elif len(grid) > MAX_VALUES:
        tails = [0.002, 0.01, 0.99, 0.998]
        levels = [*np.linspace(0, 1, GRID), *tails]
        grid = np.unique(np.quantile(ordinary, levels, method="inverted_cdf"))
    nearest = np.searchsorted((grid[1:] + grid[:-1]) / 2, ordinary)
    others = [*column.special, *[np.nan] * bool(column.missing or np.isnan(values).any())]
    counts = [np.sum(np.isnan(values) if np.isnan(code) else values == code) for code in others]
    return np.append(grid, others), np.append(np.bincount(nearest, minlength=len(grid)), counts)


def values_of(column: Column, codes: np.ndarray) -> list[object]:
    """In the user's terms, and without the digits that float32 added."""
    values = pd.Series(column.decode(codes), dtype=object if column.is_text else None)
    if values.dtype.kind == "f":
        return [float(str(np.float32(code))) + column.origin for code in codes]
    return (values.dt.round("s") if values.dtype.kind in "mM" else values).tolist()


def effect_table(model: types.Model, x: types.Rows, *, output: int | None = None) -> pd.DataFrame:
    """Each column's effect, against its median or commonest level: an estimator's in training.

    Under a log link an effect is a relativity, for a classifier a change in log-odds, and
    otherwise a change in the prediction. For an additive estimator (`hidden_units=()`), the base
    and the effects give the prediction exactly at the values listed. For any other model they
    are averages over up to 200 rows. An exposure has no rows.

    Args:
        model: A Keras model or a fitted estimator.
        x: Rows, as `predict` takes them. A number is listed at each of its values, or at its
            quantiles if it has more than 100. A date with a calendar is listed at up to 5,000.
            A Keras model's ids are those in `x`.
        output: Which output, if there are several.

    Returns:
        A DataFrame of `column`, `value`, `effect` and `rows`, the number of rows nearest to that
        value. Its `attrs` hold the `base`, whether it is `exact`, and a `note` on how to read it.
        Its header names the scale.
    """
    subject = ModelView(model)
    effects = Effects(subject, subject.matrix(x), output)
    records = [
        (subject.keys[own.position], value, effect, int(count))
        for own in effects.of(subject.factors)
        for value, effect, count in zip(
            values_of(subject.columns[own.position], own.codes), own.effects, own.rows, strict=True
        )
    ]
    table = pd.DataFrame(records, columns=["column", "value", "effect", "rows"], dtype=object)
    table = table.astype({"effect": float, "rows": int}).rename_axis(columns=effects.label)
    table.attrs = {"base": effects.base, "exact": effects.exact, "note": effects.note}
    return table
