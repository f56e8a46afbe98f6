"""The scikit-learn classifier."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin
from sklearn.utils.validation import column_or_1d

from keras_monokan import types
from keras_monokan.shapes.arguments import OPEN, Shapes
from keras_monokan.tabular.estimator import TableEstimator, Target
from keras_monokan.tabular.losses import Loss, Ordinal, Softmax
from keras_monokan.tabular.parsing.cells import BLANKS, fold_case
from keras_monokan.tabular.parsing.labels import merge_spellings


class MonoKANClassifier(ClassifierMixin, TableEstimator):
    """A scikit-learn classifier for raw tables, whose probabilities provably have your shapes.

    With two classes, the shapes are those of the probability of the higher one. More classes with
    shapes must have an order, and the shapes are those of each P(y >= k). More classes without
    shapes get a free softmax. Numbers, and any two labels, are in sorted order unless
    `class_order` says otherwise.

    Args:
        monotonicity: Directions by column name or position, as `certify` takes them. Unlisted
            columns are free.
        convexity: Always refused, since no probability but a constant one is convex or concave
            on the whole real line.
        slope_range: `(low, high)` on the change in the probability per unit of a column. It must
            include 0.
        output_range: `(low, high)` on the probability. None leaves a side open.
        class_weight: "balanced", or a dict from label to weight.
        class_order: The labels, lowest first. The shapes speak of this order, while `classes_` and
            the columns of `predict_proba` stay sorted. Where a wrapper has recoded the labels as
            0, 1, ..., those stand for the sorted labels.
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
        classes_: The labels: sorted, or in the order of an ordered categorical `y` if there is no
            `class_order`.
        class_order_: The labels, lowest first.
        model_: The Keras model. It gives P(y >= k) for each class but the lowest, or the softmax,
            in the order of `class_order_`.
        claim_: The shape arguments that it was fitted with.
        loss_curve_: The best ensemble's validation loss after each round of steps.
        training_summary_: The size and the histograms of the training rows, for `explain.report`.

    Example:
        >>> table = pd.DataFrame({"debt": [0.1, 0.9, 0.3, 0.7]})
        >>> model = MonoKANClassifier({"debt": "increasing"}, max_epochs=5, random_state=0)
        >>> model.fit(table, ["paid", "unpaid", "paid", "unpaid"]).predict_proba(table).shape
        (4, 2)
    """

    _saved_as = "MonoKANClassifier"

    def __init__(
        self,
        monotonicity: types.Monotonicity = None,
        *,
        convexity: types.Convexity = None,
        slope_range: types.SlopeRange = None,
        output_range: types.Range = None,
        class_weight: Mapping[Hashable, float] | Literal["balanced"] | None = None,
        class_order: Sequence[Hashable] | None = None,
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
        self.class_weight = class_weight
        self.class_order = class_order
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

    def predict_proba(self, X: types.Table) -> np.ndarray:
        """(rows, classes), in the order of `classes_`.

        Args:
            X: A table with the training table's columns.
        """
        table = self.table_model()
        return table.probabilities(table.outputs(table.matrix(X)))

    def decision_function(self, X: types.Table) -> np.ndarray:
        """The log-odds of `classes_[1]`. For more classes, (rows, classes) log-probabilities.

        The difference of two of those is the log-odds of one class against the other.

        Args:
            X: A table with the training table's columns.
        """
        table = self.table_model()
        logs = table.link.log_probabilities(table.scores(table.matrix(X)))[:, table.ranks]
        return logs[:, 1] - logs[:, 0] if len(table.ranks) == 2 else logs

    def predict(self, X: types.Table) -> np.ndarray:
        """The most probable label of each row. With ordered classes it is monotone too.

        Where `output_range` clips three or more ordered classes, it is the median label, since the
        most probable one could fall.

        Args:
            X: A table with the training table's columns.
        """
        table = self.table_model()
        return table.labels(table.outputs(table.matrix(X)))

    def score(self, X: types.Table, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """The accuracy. A label that training did not have counts as a wrong prediction.

        Args:
            X: A table with the training table's columns.
            y: Its labels.
            sample_weight: Their weights.
        """
        predicted = self.predict(X)
        y, weights = self._scoring_arguments(y, sample_weight, len(predicted))
        labels = _as_labels(y)
        if isinstance(labels[0], str) != isinstance(predicted[0], str):
            raise ValueError(
                f"`y` has labels such as {labels.tolist()[0]!r}, but training had "
                f"{np.asarray(self.classes_).tolist()[:10]}. Give labels of the same type."
            )
        return float(np.average(predicted == labels, weights=weights))

    def _describe_output(self, target: str) -> str:
        labels = np.asarray(self.class_order_).tolist()
        if len(labels) == 2:
            return f"P({target} = {labels[1]!r})"
        if self.table_model().link.activation == "softmax":
            return "each class's probability"
        return f"P({target} >= k) for each k in {labels[1:]}"

    def _read_targets(self, y: ArrayLike, shapes: Shapes, notes: list[str]) -> Target:
        labels = _as_labels(y)
        dtype: Any = getattr(y, "dtype", None)
        ordered = isinstance(dtype, pd.CategoricalDtype) and dtype.ordered
        if labels.dtype.kind == "c" or (
            labels.dtype.kind == "f"
            and not isinstance(dtype, pd.CategoricalDtype)
            and _is_continuous(labels)
        ):
            raise ValueError(
                "Unknown label type: `y` is continuous. Use MonoKANRegressor, or give labels."
            )
        try:
            classes = np.unique(labels)
        except TypeError:
            raise ValueError(
                f"`y` mixes labels of several types: {pd.unique(labels)[:5]}. Use one."
            ) from None
        notes += _label_notes(classes.tolist())
        order = classes
        if self.class_order is not None:
            order = classes[np.argsort(self._ranks(classes.tolist()))]
        elif ordered:
            order = classes[np.argsort(dtype.categories.get_indexer(classes))]
            if (order != classes).any():
                notes.append(
                    f"`y` is an ordered categorical, so `classes_` is {order.tolist()}, which is "
                    "not sorted. scikit-learn's scorers and wrappers assume that it is, and may "
                    f"turn results upside down. Give class_order={order.tolist()}."
                )
            classes = order
        if len(classes) < 2:
            raise ValueError(
                f"`y` has only one class, {classes.tolist()[0]!r}. A classifier needs two."
            )
        has_order = ordered or self.class_order is not None or labels.dtype.kind in "iuf"
        if len(classes) > 2 and _has_shapes(shapes) and not has_order:
            raise ValueError(
                f"`y` has {len(classes)} classes with no order: {classes.tolist()[:10]}. A softmax "
                "over them cannot be monotone. Give class_order=[lowest, ..., highest], or drop "
                "`monotonicity` and the other shapes."
            )
        loss_class = Ordinal if len(classes) == 2 or _has_shapes(shapes) else Softmax
        return Target(loss_class(num_classes=len(classes)), classes, order)

    def _fitted_target(self) -> Target:
        return Target(Loss(), self.classes_, self.class_order_)

    def _original_labels(self, labels: list[Hashable]) -> list[Hashable]:
        """The labels as `class_order` has them. A wrapper may have recoded them."""
        if self.class_order is None:
            return labels
        given = _as_label_list(self.class_order)
        if all(label in given for label in labels):
            return labels
        if all(label in range(len(given)) for label in labels):
            in_sorted_order = np.unique(np.array(given, dtype=object))
            return list(in_sorted_order[np.array(labels, dtype=int)])
        unknown = next(label for label in labels if label not in given)
        raise ValueError(
            f"`y` has the label {unknown!r}, which `class_order` {given} lacks. Add it."
        )

    def _ranks(self, labels: list[Hashable]) -> list[int]:
        given = _as_label_list(self.class_order)
        return [given.index(label) for label in self._original_labels(labels)]

    def _encode_targets(self, y: ArrayLike, target: Target) -> np.ndarray:
        known = {label: rank for rank, label in enumerate(np.asarray(target.order))}
        try:
            return np.array([known[label] for label in _as_labels(y)], dtype=int)
        except KeyError as error:
            raise ValueError(
                f"The new rows have the label {np.asarray(error.args[0]).item()!r}, which the "
                f"training `y` lacks. It had {np.asarray(target.order).tolist()[:10]}."
            ) from None

    def _class_weights(
        self, y: np.ndarray, weights: np.ndarray, target: Target
    ) -> np.ndarray | None:
        given, labels = self.class_weight, np.asarray(target.order).tolist()
        if given is None:
            return None
        if isinstance(given, str) and given == "balanced":
            totals = np.bincount(y, weights, len(labels))
            return totals.sum() / np.where(totals > 0, totals, np.inf)
        if isinstance(given, dict):
            known = labels
            if self.class_order is not None and not all(label in labels for label in given):
                labels, known = self._original_labels(labels), _as_label_list(self.class_order)
            if all(label in known for label in given):
                factors = np.array([given.get(label, 1.0) for label in labels], dtype=float)
                if (
                    np.isfinite(factors).all()
                    and (factors >= 0).all()
                    and (factors[y] * weights).any()
                ):
                    return factors
        raise ValueError(
            f'`class_weight` must be "balanced", or a dict from labels in {labels[:10]} to '
            f"weights of 0 or more. Received: {given!r}."
        )


def _as_label_list(class_order: Sequence[Hashable] | None) -> list[Hashable]:
    is_sequence = pd.api.types.is_list_like(class_order, allow_sets=False)
    given = pd.Series(class_order, dtype=object).tolist() if is_sequence else []
    if len(given) < 2 or len(set(given)) < len(given):
        raise ValueError(
            "`class_order` takes a list of different labels, lowest first. "
            f"Received: {class_order!r}."
        )
    return given


def _label_notes(classes: list[Hashable]) -> list[str]:
    """Labels are taken as they are, so warn of those that look like slips."""
    labels = [label for label in classes if isinstance(label, str)]
    notes = [
        f"`y` has the label {label!r}, which counts as a class. If it means unknown, drop its rows."
        for label in labels
        if fold_case(label) in BLANKS
    ]
    return notes + [
        f"`y` has the labels {kept!r} and {label!r}, which count as different classes. If they "
        "are the same, spell them one way."
        for label, kept in merge_spellings(dict.fromkeys(labels, 1.0)).items()
    ]


def _has_shapes(shapes: Shapes) -> bool:
    return bool(shapes.selected.any()) or shapes.output != OPEN


def _is_continuous(labels: np.ndarray) -> bool:
    return len(np.unique(labels)) > 2 and bool((labels != labels.round()).any())


def _as_labels(y: ArrayLike) -> np.ndarray:
    if isinstance(y, list) and any(isinstance(label, str) for label in y):
        y = np.array(y, dtype=object)  # as text, a NaN would become the label "nan"
    labels = np.asarray(y)
    labels = labels if labels.ndim == 1 else column_or_1d(labels, warn=True)
    absent = pd.isna(labels) | (np.isinf(labels) if labels.dtype.kind == "f" else False)
    if absent.any():
        row = absent.argmax()
        raise ValueError(
            f"The target `y` is missing (NaN) or infinite in row {row}. Drop such rows."
        )
    if labels.dtype.kind == "O" and pd.api.types.infer_dtype(labels) in (
        "integer",
        "floating",
        "boolean",
    ):
        return np.array(labels.tolist())
    return labels
