"""Computes each column's effect (its partial dependence) on the scale of the link function."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from keras_monokan import types
from keras_monokan._utils.formatting import format_cell
from keras_monokan._utils.progress import progress
from keras_monokan.explain.model_view import ModelView, subsample
from keras_monokan.shapes.arguments import OPEN
from keras_monokan.tabular.features import Column
from keras_monokan.tabular.features.column_options import ordinary_values

MAX_VALUES = 100  # a column with more distinct values is evaluated at quantiles
NUM_QUANTILES = 41
MAX_DATES = 5000  # quantiles would alias a calendar's cycles, so dates keep their actual values
AVERAGED_ROWS, MAX_PREDICTIONS = 200, 200_000


@dataclass(frozen=True)
class ColumnEffect:
    """The effect of one column at a list of its values.

    Attributes:
        position: The column's position.
        codes: The values as the model's floats: ordinary ones, then special ones, then NaN.
        effects: The effect at each code.
        counts: How many rows are nearest to each code.
        sizes: The exposure of those rows, or `counts` if the model has none.
    """

    position: int
    codes: np.ndarray
    effects: np.ndarray
    counts: np.ndarray
    sizes: np.ndarray


class EffectCalculator:
    """Computes the effects of columns on one output, relative to the typical row.

    Attributes:
        scale: "relativity", "log-odds" or "change".
        exact: Whether the model is additive. If it is not, effects are averages over the rows.
        reference: The typical row.
        base: The typical row's prediction for an exposure of 1, or its log-odds.
    """

    def __init__(self, view: ModelView, matrix: np.ndarray, output: int | None) -> None:
        self.view, self.matrix, self.output = view, matrix, view.choose_output(output)
        table = view.table
        activation = "linear" if table is None else table.link.activation
        self.scale = {"linear": "change", "exponential": "relativity"}.get(activation, "log-odds")
        self.exact = table is not None and len(table.layers) == 1
        self.exact &= table is not None and activation != "softmax" and not table.link.quantiles
        self.reference = view.typical_row(matrix if table is None else None)
        self.base = float(self._on_scale(self._score(self.reference))[0])

    @property
    def label(self) -> str:
        """What the effects measure, for a header or a title."""
        name = self.view.output_name(self.output)
        words = {"relativity": f"relativity of {name}", "log-odds": f"change in log-odds of {name}"}
        return ("" if self.exact else "average ") + words.get(self.scale, f"change in {name}")

    @property
    def note(self) -> str:
        """A short text that tells the user how to read the effects."""
        start = "Each effect is against the column's median or commonest level"
        table = self.view.table
        start += " in these rows." if table is None else " in training."
        if table is None or not self.exact:
            return f"{start} It is an average over the rows, since columns may interact."
        rule = "plus the effects" if self.scale != "relativity" else "times the relativities"
        rule += ", times the exposure" if table.exposure is not None else ""
        rule += ", before `output_range` clips it" if table.link.bounds != OPEN else ""
        what = "log-odds" if self.scale == "log-odds" else "prediction"
        return f"{start} The model is additive: its {what} is the base of {self.base:.6g} {rule}."

    def for_columns(self, positions: list[int]) -> list[ColumnEffect]:
        effects = []
        with progress("Finding effects", len(positions)) as bar:
            for position in positions:
                effects.append(self._for_column(position))
                bar.update()
        return effects

    def _for_column(self, position: int) -> ColumnEffect:
        codes, nearest = _grid(self.view.columns[position], self.matrix[:, position])
        counts = np.bincount(nearest, minlength=len(codes))
        sizes = np.bincount(nearest, self.view.exposures(self.matrix), len(codes))
        max_rows = min(AVERAGED_ROWS, max(MAX_PREDICTIONS // len(codes), 1))
        rows = self.reference if self.exact else subsample(self.matrix, max_rows)
        moved = np.repeat(rows[None], len(codes) + 1, axis=0)
        moved[:, :, position] = np.append(codes, self.reference[0, position])[:, None]
        means = self._score(moved.reshape(-1, rows.shape[1])).reshape(len(moved), -1).mean(axis=1)
        return ColumnEffect(position, codes, self._on_scale(means[:-1] - means[-1]), counts, sizes)

    def _score(self, rows: np.ndarray) -> np.ndarray:
        """The output before the inverse link, where the effects of an additive model add up."""
        table = self.view.table
        if table is None:
            return self.view.predict(rows)[:, self.output]
        scores = table.link.before_activation(table.scores(rows.astype("float32")))
        if table.link.activation != "softmax":
            return scores[:, self.output]
        return scores[:, self.output] - np.logaddexp.reduce(np.delete(scores, self.output, 1), 1)

    def _on_scale(self, scores: np.ndarray) -> np.ndarray:
        """Convert scores to the reported scale. Under a log link, that gives ratios."""
        return np.exp(scores) if self.scale == "relativity" else scores


def _grid(column: Column, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values at which to evaluate a column, and which is nearest to each of `values`."""
    ordinary = ordinary_values(column, values)
    grid = np.unique(ordinary)
    if column.is_text:
        grid = np.union1d(grid, np.arange(len(column.levels)))
    elif column.calendar:
        grid = subsample(grid, MAX_DATES)
    elif len(grid) > MAX_VALUES:
        tails = [0.002, 0.01, 0.99, 0.998]
        levels = [*np.linspace(0, 1, NUM_QUANTILES), *tails]
        grid = np.unique(np.quantile(ordinary, levels, method="inverted_cdf"))
    others = [*column.special, *[np.nan] * bool(column.missing or np.isnan(values).any())]
    nearest = np.searchsorted((grid[1:] + grid[:-1]) / 2, values)
    for place, code in enumerate(others, len(grid)):
        nearest[np.isnan(values) if np.isnan(code) else values == code] = place
    return np.append(grid, others), nearest


def decode_values(column: Column, codes: np.ndarray) -> list[object]:
    """Convert the model's floats back to the user's values, without float32's spurious digits."""
    values = pd.Series(column.decode(codes), dtype=object if column.is_text else None)
    if values.dtype.kind == "f":
        special = column.special_by_code
        return [special.get(code, float(str(np.float32(code))) + column.origin) for code in codes]
    return (values.dt.round("s") if values.dtype.kind in "mM" else values).tolist()


def format_values(column: Column, codes: np.ndarray) -> list[str]:
    """The user's values as text. Special values keep all their digits."""
    special = dict(zip(column.special, column.reader.special_labels(column), strict=True))
    pairs = zip(codes.tolist(), decode_values(column, codes), strict=True)
    return [special.get(code) or format_cell(value) for code, value in pairs]


def effect_table(model: types.Model, x: types.Rows, *, output: int | None = None) -> pd.DataFrame:
    """Tabulate each column's effect, relative to its median or its most frequent level.

    An estimator takes that reference from training, and a Keras model takes it from `x`.
    Under a log link an effect is a relativity (a ratio), for a classifier a change in log-odds, and
    otherwise a change in the prediction. For an additive estimator (`hidden_units=()`), the base
    and the effects give the prediction exactly at the values listed. For any other model they
    are averages over up to 200 rows. The table leaves out an exposure.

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
    view = ModelView(model)
    effects = EffectCalculator(view, view.read_rows(x), output)
    records = [
        (view.keys[result.position], value, effect, int(count))
        for result in effects.for_columns(view.predictors)
        for value, effect, count in zip(
            decode_values(view.columns[result.position], result.codes),
            result.effects,
            result.counts,
            strict=True,
        )
    ]
    table = pd.DataFrame(records, columns=["column", "value", "effect", "rows"], dtype=object)
    table = table.astype({"effect": float, "rows": int}).rename_axis(columns=effects.label)
    table.attrs = {"base": effects.base, "exact": effects.exact, "note": effects.note}
    return table
