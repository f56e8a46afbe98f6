"""The scikit-learn regressor."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.metrics import d2_pinball_score, r2_score
from sklearn.utils.validation import column_or_1d

from keras_monokan import types
from keras_monokan.shapes.arguments import Shapes
from keras_monokan.tabular import parsing
from keras_monokan.tabular.estimator import TableEstimator, Target
from keras_monokan.tabular.features.kinds import LARGEST
from keras_monokan.tabular.losses import regression_loss


class MonoKANRegressor(RegressorMixin, TableEstimator):
    """A scikit-learn regressor for raw tables, whose predictions provably have your shapes.

    Args:
        monotonicity: Directions by column name or position, as `certify` takes them. Unlisted
            columns are free.
        convexity: "convex" or "concave", given likewise.
        slope_range: `(low, high)` on the change in the prediction per unit of a column.
        output_range: `(low, high)` on the prediction. None leaves a side open.
        loss: "squared_error" or "quantile". Or, with a log link, "poisson" for counts, "gamma" for
            amounts above 0, or "tweedie" for amounts that are often 0. Or, with a logit link,
            "binomial" for shares from 0 to 1.
        quantile: The quantile to predict, between 0 and 1, with `loss="quantile"`. A rising list
            gives them all from one model. They never cross, and each has the shapes.
        tweedie_power: Between 1 and 2, with `loss="tweedie"`.
        exposure: The name of a column of `X`, such as the years insured or a present tariff. The
            prediction is proportional to it. `y` is then a total, and the loss needs a log link.
        extrapolation: Beyond a column's training range, "linear" continues its effect as a straight
            line, and "flat" keeps the value at the end. Give one word, or a dict by column.
        special_values: `{column: [codes]}`. Each code, such as -999, gets a learned value outside
            the order, as a missing value does.
        hidden_units: The widths of one member's hidden layers. `()` gives an additive model.
            "auto" adds deeper members where the validation rows show fine detail.
        num_knots: Knots per column.
        n_members: How many small networks an ensemble trains side by side and averages.
        smoothness: The strength of `CurvePenalty`'s smoothness term. It counts against the loss
            summed over all rows, so it matters less on a large table. "auto" trains a smooth and a
            fine ensemble, and blends them as the validation rows call for.
        sparsity: The strength of its sparsity term, which drives weak edges to zero for `prune`.
        learning_rate: Adam's initial learning rate.
        batch_size: Rows per step.
        max_epochs: The most passes over the rows.
        early_stopping: Whether to keep the weights that did best on validation rows.
        verbose: Whether to show progress. "auto" shows a long fit in a terminal or a notebook,
            unless it is part of a search.
        random_state: An integer makes the fit repeatable. Global seeds are never used.

    Attributes:
        model_: The Keras model. It takes one float per column: see `docs/tables.md`.
        claim_: The shape arguments that it was fitted with.
        loss_curve_: The best ensemble's validation loss after each round of steps.
        training_summary_: The size and the histograms of the training rows, for `explain.report`.

    Example:
        >>> table = pd.DataFrame({"size": [30, 45, 60, 80], "town": ["a", "b", "a", "b"]})
        >>> model = MonoKANRegressor({"size": "increasing"}, max_epochs=5, random_state=0)
        >>> model.fit(table, [90, 140, 170, 250]).certify().holds
        True
    """

    _saved_as = "MonoKANRegressor"

    def __init__(
        self,
        monotonicity: types.Monotonicity = None,
        *,
        convexity: types.Convexity = None,
        slope_range: types.SlopeRange = None,
        output_range: types.Range = None,
        loss: str = "squared_error",
        quantile: float | Sequence[float] = 0.5,
        tweedie_power: float = 1.5,
        exposure: str | int | None = None,
        extrapolation: types.Extrapolation = "linear",
        special_values: types.SpecialValues = None,
        hidden_units: int | Sequence[int] | Literal["auto"] = "auto",
        num_knots: int | Literal["auto"] = "auto",
        n_members: int = 5,
        smoothness: float | Literal["auto"] = "auto",
        sparsity: float | Literal["auto"] = "auto",
        learning_rate: float = 0.02,
        batch_size: int | Literal["auto"] = "auto",
        max_epochs: int | Literal["auto"] = "auto",
        early_stopping: bool = True,
        verbose: bool | Literal["auto"] = "auto",
        random_state: types.RandomState = None,
    ) -> None:
        self.monotonicity = monotonicity
        self.convexity = convexity
        self.slope_range = slope_range
        self.output_range = output_range
        self.loss = loss
        self.quantile = quantile
        self.tweedie_power = tweedie_power
        self.exposure = exposure
        self.extrapolation = extrapolation
        self.special_values = special_values
        self.hidden_units = hidden_units
        self.num_knots = num_knots
        self.n_members = n_members
        self.smoothness = smoothness
        self.sparsity = sparsity
        self.learning_rate = learning_rate
        self.batch_size = batch_size
        self.max_epochs = max_epochs
        self.early_stopping = early_stopping
        self.verbose = verbose
        self.random_state = random_state

    def predict(self, X: types.Table) -> np.ndarray:
        """One prediction per row, in the target's units. For a list of quantiles, one of each.

        Args:
            X: A table with the training table's columns.
        """
        table = self.table_model()
        return table.predictions(table.outputs(table.matrix(X)))

    def score(self, X: types.Table, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """R², or for a list of quantiles the mean share of the pinball loss that they explain.

        Args:
            X: A table with the training table's columns.
            y: Its targets.
            sample_weight: Their weights.
        """
        levels, predicted = self.table_model().link.quantiles, self.predict(X)
        y, weights = self._scoring_arguments(y, sample_weight, len(predicted))
        targets = self._encode_targets(y, self._fitted_target())
        if not levels:
            return float(r2_score(targets, predicted, sample_weight=weights))
        shares = [
            d2_pinball_score(targets, quantiles, alpha=level, sample_weight=weights)
            for level, quantiles in zip(levels, predicted.T, strict=True)
        ]
        return float(np.mean(shares))

    def _read_targets(self, y: ArrayLike, shapes: Shapes, notes: list[str]) -> Target:
        return self._fitted_target()

    def _fitted_target(self) -> Target:
        return Target(regression_loss(self.get_params()))

    def _encode_targets(self, y: ArrayLike, target: Target) -> np.ndarray:
        values = y if isinstance(y, pd.Series) else pd.Series(column_or_1d(y, warn=True))
        values = values.rename("y")
        if values.dtype.kind == "O" and not parsing.holds_numbers(values.astype(object)):
            raise ValueError(
                f"`y` holds text, such as {values.dropna().iloc[0]!r}. Give numbers, or use "
                "MonoKANClassifier for labels."
            )
        numbers = parsing.to_numbers(values)
        if np.isnan(numbers).any():
            row = np.isnan(numbers).argmax()
            raise ValueError(f"The target `y` is missing (NaN) in row {row}. Drop such rows.")
        huge = numbers[abs(numbers) > LARGEST]
        if len(huge):
            raise ValueError(
                f"`y` holds {huge[0]:g}, too large for float32. Give it in other units."
            )
        return numbers
