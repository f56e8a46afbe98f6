"""What the two estimators share: reading tables, fitting, predicting, proving and saving."""

import inspect
from collections.abc import Sequence
from dataclasses import asdict, replace
from numbers import Integral
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, check_random_state

from keras_monokan import types
from keras_monokan._backend.forking import ForkSafeModel, require_usable_backend
from keras_monokan._utils.files import writable_file
from keras_monokan._utils.progress import progress
from keras_monokan._utils.user_warnings import warn_once
from keras_monokan.proof.certificate import Certificate, with_subject
from keras_monokan.proof.certify import prove
from keras_monokan.shapes.arguments import Features, Shapes, check_attainable
from keras_monokan.shapes.claim import Claim
from keras_monokan.tabular import archive
from keras_monokan.tabular.features import (
    TablePreprocessor,
    fit_warnings,
    size_limits,
)
from keras_monokan.tabular.losses import Loss
from keras_monokan.tabular.model import TableHolder, TableModel
from keras_monokan.tabular.model.assembly import build_model
from keras_monokan.tabular.parsing.column_names import Name, with_column_keys
from keras_monokan.tabular.parsing.tables import as_table, as_vector
from keras_monokan.tabular.parsing.weights import (
    check_length,
    normalised,
    read_groups,
    read_weights,
)
from keras_monokan.tabular.training.dataset import Dataset
from keras_monokan.tabular.training.fit import train_network
from keras_monokan.tabular.training_summary import summarize_training

SHAPE_ARGUMENTS = ("monotonicity", "convexity", "slope_range", "output_range")
COLUMN_OPTIONS = ("special_values", "exposure", "extrapolation")


class Target(NamedTuple):
    """What the training targets call for.

    Attributes:
        loss: The loss to minimise.
        classes: A classifier's labels, in the order of `classes_`.
        order: The same labels, lowest first.
    """

    loss: Loss
    classes: np.ndarray | None = None
    order: np.ndarray | None = None


class TableEstimator(BaseEstimator, TableHolder):
    """The base class of the estimators. A subclass reads the targets and chooses the loss."""

    _saved_as: ClassVar[str]

    def _read_targets(self, y: ArrayLike, shapes: Shapes, notes: list[str]) -> Target:
        """Choose the loss, and for a classifier the classes, from the training targets."""
        raise NotImplementedError

    def _encode_targets(self, y: ArrayLike, target: Target) -> np.ndarray:
        """`y` as numbers, or as class indices."""
        raise NotImplementedError

    def _class_weights(
        self, y: np.ndarray, weights: np.ndarray, target: Target
    ) -> np.ndarray | None:
        return None

    def _describe_output(self, target: str) -> str:
        """What the shapes apply to, such as a class's probability. Empty for the prediction."""
        return ""

    def fit(
        self,
        X: types.Table,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        validation_data: Sequence[types.Table] | None = None,
        X_val: types.Table | None = None,
        y_val: ArrayLike | None = None,
        sample_weight_val: ArrayLike | None = None,
    ) -> Self:
        """Fit the model. On an error the estimator stays as it was.

        Args:
            X: A data frame from pandas, Polars, Arrow or Dask, a 2-D array, a dict of columns,
                or a list of records.
            y: One target per row, matched by position.
            sample_weight: One non-negative weight per row. Only their ratios matter. Rows of
                weight zero are left out.
            groups: One label per row, such as a customer's number. Rows with the same label are
                always held out together. Give it when several rows describe one subject.
            validation_data: `(X_val, y_val)` or `(X_val, y_val, sample_weight_val)` in one.
            X_val: Rows to stop early on, in place of inner folds. Every member then trains on all
                of `X`. A `Pipeline` with `transform_input=["X_val"]` transforms them too.
            y_val: Their targets.
            sample_weight_val: Their weights.
        """
        require_usable_backend()
        settings, owner = self.get_params(), type(self).__name__
        table = as_table(X, owner)
        size_limits.check_columns(table.frame.shape[1])
        if y is None:
            raise ValueError(f"{owner} requires y to be passed, but the target y is None.")
        y = as_vector(y, "y")
        validation = _validation_arguments(validation_data, X_val, y_val, sample_weight_val)
        weights = read_weights(sample_weight, len(table.frame), "sample_weight")
        kept = weights > 0
        table, weights = table._replace(frame=table.frame.iloc[kept]), normalised(weights[kept])
        group_ids = read_groups(groups, len(kept))

        notes: list[str] = []
        options = {name: settings[name] for name in COLUMN_OPTIONS if name in settings}
        preprocessor = TablePreprocessor.fit(table, weights, notes, owner=owner, **options)
        claim, shapes = self._read_claim(preprocessor.names)
        preprocessor = preprocessor.with_shapes(shapes)
        columns = preprocessor.columns
        try:
            target = self._read_targets(y, shapes, notes)
            targets = self._checked_targets(y, target, len(kept), "y")[kept]
        except ValueError as error:
            for note in notes:  # a blank row, or a row of totals, may be the cause
                error.add_note(note)
            raise
        target.loss.check_shapes(shapes)
        size_limits.check_size(columns, target.loss.num_scores)
        x = preprocessor.transform(table, [])
        notes += fit_warnings.vacuous_shape_notes(columns, x, shapes)

        class_weights = self._class_weights(targets, weights, target)
        generator = _generator(self.random_state)
        data = Dataset(x, targets, weights, None if group_ids is None else group_ids[kept])
        data, validation_set = _shuffled(data, class_weights, generator), None
        if validation is not None:
            x_val = preprocessor.transform(as_table(validation[0], owner), notes)
            targets_val = self._checked_targets(validation[1], target, len(x_val), "y_val")
            weights_val = read_weights(validation[2], len(x_val), "sample_weight_val")
            validation_set = _shuffled(
                Dataset(x_val, targets_val, weights_val), class_weights, generator
            )
            notes += fit_warnings.unscaled_validation_notes(columns, x, x_val)
        warn_once(notes)
        with progress("Fitting", show=settings["verbose"]) as bar:
            result = train_network(
                columns, data, validation_set, target.loss, claim, shapes, settings, generator, bar
            )
            built = replace(build_model(result), order=target.order)
            summary = summarize_training(built, result, x, targets, weights)
        warn_once(
            [
                fit_warnings.direction_note(columns[k], shapes.direction[k], target.order)
                for k in result.contradicted
            ]
        )

        self.model_ = built.model
        self.training_summary_: dict[str, Any] | None = summary
        self.claim_ = {name: asdict(claim)[name] for name in SHAPE_ARGUMENTS}
        self.loss_curve_ = result.history
        self.n_features_in_, self._by_name = len(columns), table.has_names
        name = getattr(y, "name", None)
        self._target_name = name if isinstance(name, str) else ""
        if target.classes is not None:
            self.classes_, self.class_order_ = target.classes, target.order
        self.__dict__.pop("feature_names_in_", None)
        if table.has_names and all(isinstance(name, str) for name in table.frame.columns):
            self.feature_names_in_ = np.array(table.frame.columns, dtype=object)
        return self

    def _checked_targets(self, y: ArrayLike, target: Target, rows: int, name: str) -> np.ndarray:
        targets = self._encode_targets(as_vector(y, name), target)
        target.loss.check_targets(targets)
        check_length(targets, rows, name)
        return targets

    def _scoring_arguments(
        self, y: ArrayLike, sample_weight: ArrayLike | None, rows: int
    ) -> tuple[ArrayLike, np.ndarray]:
        """The targets as one vector, and the weights."""
        y = as_vector(y, "y")
        if np.shape(y) == (rows, 1):
            y = np.ravel(y)
        check_length(y, rows, "y")
        if not rows:
            raise ValueError("`X` has no rows, so there is nothing to score.")
        weights = read_weights(sample_weight, rows, "sample_weight")
        return y, weights / weights.max()

    def _read_claim(self, names: list[Name]) -> tuple[Claim, Shapes]:
        arguments = {name: with_column_keys(getattr(self, name), names) for name in SHAPE_ARGUMENTS}
        shapes = Claim(**arguments).resolve(Features.of(names))
        check_attainable(shapes)
        return Claim(**archive.plain_copy(arguments)).or_nothing(), shapes

    def certify(
        self,
        monotonicity: types.Monotonicity = None,
        *,
        convexity: types.Convexity = None,
        slope_range: types.SlopeRange = None,
        output_range: types.Range = None,
        outputs: types.Outputs = None,
    ) -> Certificate:
        """Prove the shapes that the estimator was fitted with, or those given here.

        The certificate speaks of the table's columns in their own units, and a counterexample is
        a DataFrame.

        Args:
            monotonicity: As in `keras_monokan.certify`, by column name or position.
            convexity: Likewise.
            slope_range: Likewise.
            output_range: `(low, high)` on the prediction.
            outputs: As in `keras_monokan.certify`. An estimator's model has one.
        """
        check_is_fitted(self)
        claim = Claim(monotonicity, convexity, slope_range, output_range, outputs)
        return prove(self, claim).certificate

    # What the proof, the explanations and the exports ask of an estimator.

    def table_model(self) -> TableModel:
        """A view of the fitted model, with its preprocessor, its layers and its link."""
        check_is_fitted(self)
        classes = getattr(self, "classes_", None)
        order = getattr(self, "class_order_", None)
        names = type(self).__name__, self._target_name
        return TableModel(self.model_, self._by_name, classes, order, *names)

    def read_targets(self, y: ArrayLike, rows: int) -> np.ndarray:
        """New targets as numbers, or as their positions in `class_order_`."""
        return self._checked_targets(y, self._fitted_target(), rows, "y")

    def _fitted_target(self) -> Target:
        """The loss and the classes of the fitted estimator, for reading new targets."""
        raise NotImplementedError

    def claim_or_own(self, claim: Claim) -> Claim:
        if claim.is_empty:
            return replace(claim, **self.claim_)
        names = self.table_model().preprocessor.names
        renamed = {name: with_column_keys(getattr(claim, name), names) for name in SHAPE_ARGUMENTS}
        return replace(claim, **renamed)

    def in_own_terms(self, certificate: Certificate) -> Certificate:
        name = self._target_name
        plain = f"the predicted {name}" if name else "the prediction"
        subject = self._describe_output(name or "y") or plain
        if levels := self.table_model().link.quantiles:
            subject = f"each quantile ({', '.join(map(str, levels))}) of {name or 'y'}"
        rows = certificate.counterexample
        if rows is not None:
            rows = self.table_model().preprocessor.inverse_transform(rows)
        claim = certificate.claim | {"outputs": [self._describe_output("y") or "prediction"]}
        if "except" in claim:  # the proof speaks of the model's codes
            claim["except"] = [
                {"input": column.name, "values": column.reader.special_in_certificate(column)}
                for column in self.table_model().columns
                if column.special
            ]
        return with_subject(replace(certificate, claim=claim, counterexample=rows), subject)

    def save(self, path: types.FilePath) -> Path:
        """Write the fitted estimator to one file, without pickle. A failure leaves the old one.

        Args:
            path: The local file to write. `~` is expanded.
        """
        check_is_fitted(self)
        require_usable_backend()
        file = writable_file(path)
        parameters = self.get_params()
        if not isinstance(self.random_state, Integral):
            parameters["random_state"] = None
        fitted = {
            name: value
            for name, value in vars(self).items()
            if (name.endswith("_") and name != "model_") or name in ("_by_name", "_target_name")
        }
        state = {"class": self._saved_as, "parameters": parameters, "fitted": fitted}
        archive.write(path, state, self.model_)
        return file

    @classmethod
    def load(cls, path: types.FilePath) -> Self:
        """Open a file that `save` wrote, on any backend.

        Args:
            path: The local file to read. `~` is expanded.
        """
        require_usable_backend()
        state, model = archive.read(path)
        if state["class"] != cls._saved_as:
            raise ValueError(f"{str(path)!r} holds a {state['class']}. Use its `load`.")
        estimator = cls(**state["parameters"])
        estimator.__dict__.update(state["fitted"], model_=model)
        estimator._migrate()
        return estimator

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if "model_" in state:
            state["model_"] = ForkSafeModel(state["model_"])
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if isinstance(state.get("model_"), ForkSafeModel):  # `copy.copy` pickles nothing
            state = state | {"model_": state["model_"].model}
        super().__setstate__(state)
        self._migrate()

    def _migrate(self) -> None:
        """Give an estimator from an older file or pickle what has been added since."""
        for name, parameter in inspect.signature(type(self)).parameters.items():
            if parameter.default is not parameter.empty:
                self.__dict__.setdefault(name, parameter.default)
        if "model_" in self.__dict__:
            self.__dict__.setdefault("_target_name", "")
            self.__dict__.setdefault("training_summary_", None)
        if "classes_" in self.__dict__:
            self.__dict__.setdefault("class_order_", self.classes_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def _validation_arguments(together: object, *apart: types.Table | None) -> tuple[Any, ...] | None:
    """`(X, y, weights)` from either way of giving them, or None."""
    table, y, _ = apart
    if together is None:
        if all(part is None for part in apart):
            return None
        if table is None or y is None:
            raise ValueError("Give `X_val` and `y_val` together.")
        return apart
    if any(part is not None for part in apart):
        raise ValueError("Give `validation_data`, or `X_val` and `y_val`, but not both.")
    if not isinstance(together, tuple | list) or len(together) not in (2, 3):
        raise ValueError("`validation_data` must be (X, y) or (X, y, sample_weight).")
    table, y, *weights = together
    return table, y, weights[0] if weights else None


def _shuffled(
    data: Dataset, class_weights: np.ndarray | None, generator: np.random.Generator
) -> Dataset:
    """The rows with a weight above zero, in random order, with the class weights applied."""
    weights = data.weights if class_weights is None else data.weights * class_weights[data.y]
    order = generator.permutation(np.flatnonzero(weights > 0))
    return data.take(order, data.y[order], weights[order])


def _generator(random_state: types.RandomState) -> np.random.Generator:
    """As in scikit-learn, None draws from NumPy's global state, which a user may have seeded."""
    if random_state is None or isinstance(random_state, np.random.RandomState):
        random_state = check_random_state(random_state).randint(2**31 - 1)
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError):
        raise ValueError(
            f"`random_state` must be None, an integer of 0 or more, or a NumPy generator. "
            f"Received: {random_state!r}."
        ) from None
