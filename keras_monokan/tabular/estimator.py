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
from keras_monokan._utils.files import writable_file
from keras_monokan._utils.progress import progress
from keras_monokan._utils.user_warnings import count_rows, warn_once
from keras_monokan.proof.certificate import Certificate, with_subject
from keras_monokan.proof.certify import prove
from keras_monokan.shapes.arguments import Features, Shapes, check_attainable
from keras_monokan.shapes.claim import Claim
from keras_monokan.tabular import archive
from keras_monokan.tabular import features as columns
from keras_monokan.tabular.features import column_options as options
from keras_monokan.tabular.features import size_limits as limits
from keras_monokan.tabular.features.preprocessor import as_table, find_column, read_matrix
from keras_monokan.tabular.losses import Loss
from keras_monokan.tabular.model.assembly import build_model
from keras_monokan.tabular.model.table_model import TableHolder, TableModel
from keras_monokan.tabular.parsing.weights import as_counts, check_length, read_weights
from keras_monokan.tabular.training.dataset import Dataset
from keras_monokan.tabular.training.fit import train_network

SHAPE_ARGUMENTS = ("monotonicity", "convexity", "slope_range", "output_range")


class Target(NamedTuple):
    """A loss and, for labels, the classes as they are shown and lowest first."""

    loss: Loss
    classes: np.ndarray | None = None
    order: np.ndarray | None = None


class TableEstimator(BaseEstimator, TableHolder):
    """A subclass says how to read its targets, and which loss they call for."""

    _saved_as: ClassVar[str]

    def _read_targets(self, y: ArrayLike, shapes: Shapes, notes: list[str]) -> Target:
        """What these training targets call for."""
        raise NotImplementedError

    def _encode_targets(self, y: ArrayLike, target: Target) -> np.ndarray:
        """`y` as numbers."""
        raise NotImplementedError

    def _class_weights(
        self, y: np.ndarray, weights: np.ndarray, target: Target
    ) -> np.ndarray | None:
        return None

    def _output_in_words(self, target: str) -> str:
        """What the shapes speak of, unless it is plainly the prediction."""
        return ""

    def fit(
        self,
        X: types.Table,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        validation_data: Sequence[types.Table] | None = None,
        X_val: types.Table | None = None,
        y_val: ArrayLike | None = None,
        sample_weight_val: ArrayLike | None = None,
    ) -> Self:
        """Fit the model. On an error the estimator stays as it was.

        Args:
            X: A DataFrame or a 2-D array.
            y: One target per row, matched by position.
            sample_weight: One non-negative weight per row. Whole numbers count as repeated rows,
                and others are relative. Rows of weight zero are left out.
            validation_data: `(X_val, y_val)` or `(X_val, y_val, sample_weight_val)` in one.
            X_val: Rows to stop early on, in place of inner folds. Every member then trains on all
                of `X`. A `Pipeline` with `transform_input=["X_val"]` transforms them too.
            y_val: Their targets.
            sample_weight_val: Their weights.
        """
        owner = type(self).__name__
        table, named = as_table(X, owner)
        limits.check_columns(table.shape[1])
        if y is None:
            raise ValueError(f"{owner} requires y to be passed, but the target y is None.")
        held = _validation_rows(validation_data, X_val, y_val, sample_weight_val)
        weights = read_weights(sample_weight, len(table), "sample_weight")
        notes: list[str] = []
        kept = weights > 0
        used, counts = table.iloc[kept], as_counts(weights[kept])
        found = columns.learn_columns(used, counts, notes)
        special = _with_column_keys(self.special_values, found)
        found = options.with_special_values(found, used, counts, special, notes)
        claim, shapes = self._read_claim(found)
        try:
            target = self._read_targets(y, shapes, notes)
            targets = self._checked_targets(y, target, len(table), "y")[kept]
        except ValueError as error:
            for note in notes:  # a blank row, or one of totals, may be the cause
                error.add_note(note)
            raise
        target.loss.check_shapes(shapes)
        if (exposure := self.get_params().get("exposure")) is not None:
            (key,) = _with_column_keys({columns.plain_name(exposure): None}, found)
            found = options.with_exposure(found, key, shapes)
        limits.check_size(found, target.loss.num_scores)
        x = columns.encode(found, used, False, [])
        ways = _with_column_keys(self.extrapolation, found)
        found = options.with_extrapolation(found, x, ways, shapes)
        notes += _idle_shapes(found, x, shapes)

        by_class = self._class_weights(targets, weights[kept], target)
        generator = _generator(self.random_state)
        sample = _shuffled(x, targets, weights[kept], by_class, generator)
        validation = None
        if held is not None:
            held_x = read_matrix(held[0], found, named, owner, notes)
            held_y = self._checked_targets(held[1], target, len(held_x), "y_val")
            held_weights = read_weights(held[2], len(held_x), "sample_weight_val")
            validation = _shuffled(held_x, held_y, held_weights, by_class, generator)
            notes += _strange_validation(found, x, held_x)
        warn_once(notes)
        settings = self.get_params()
        with progress("Fitting", show=settings["verbose"]) as bar:
            result = train_network(
                found, sample, validation, target.loss, claim, shapes, settings, generator, bar
            )
            model = build_model(result).model

        self.model_ = model
        self.claim_ = {name: asdict(claim)[name] for name in SHAPE_ARGUMENTS}
        self.loss_curve_ = result.history
        self.n_features_in_, self._by_name = len(found), named
        name = y.columns[0] if hasattr(y, "columns") else getattr(y, "name", None)
        self._target_name = name if isinstance(name, str) else ""
        if target.classes is not None:
            self.classes_, self.class_order_ = target.classes, target.order
        self.__dict__.pop("feature_names_in_", None)
        if named and all(isinstance(name, str) for name in table.columns):
            self.feature_names_in_ = np.array(table.columns, dtype=object)
        return self

    def _checked_targets(self, y: ArrayLike, target: Target, rows: int, name: str) -> np.ndarray:
        targets = self._encode_targets(y, target)
        target.loss.check_targets(targets)
        check_length(targets, rows, name)
        return targets

    def _read_claim(self, found: list[columns.Column]) -> tuple[Claim, Shapes]:
        arguments = {
            name: _with_column_keys(getattr(self, name), found) for name in SHAPE_ARGUMENTS
        }
        shapes = Claim(**arguments).resolve(Features.of([column.name for column in found]))
        for column, selected in zip(found, shapes.selected, strict=True):
            if selected and not column.reader.is_ordered:
                raise ValueError(
                    f"Column {column.name!r} is an unordered category, so it cannot take a "
                    "direction or another shape. Give it an order with "
                    "pd.Categorical(values, categories=[lowest, ..., highest], ordered=True)."
                )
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
        check_is_fitted(self)
        classes = getattr(self, "classes_", None)
        order = getattr(self, "class_order_", None)
        names = type(self).__name__, self._target_name
        return TableModel(self.model_, self._by_name, classes, order, *names)

    def read_targets(self, y: ArrayLike, rows: int) -> np.ndarray:
        """New targets as numbers, or as their positions in `class_order_`."""
        return self._checked_targets(y, self._fitted_target(), rows, "y")

    def _fitted_target(self) -> Target:
        """What new targets are read against."""
        raise NotImplementedError

    def claim_or_own(self, claim: Claim) -> Claim:
        if claim.is_empty:
            return replace(claim, **self.claim_)
        found = list(self.table_model().columns)
        renamed = {name: _with_column_keys(getattr(claim, name), found) for name in SHAPE_ARGUMENTS}
        return replace(claim, **renamed)

    def in_own_terms(self, certificate: Certificate) -> Certificate:
        name = self._target_name
        plain = f"the predicted {name}" if name else "the prediction"
        subject = self._output_in_words(name or "y") or plain
        if levels := self.table_model().link.quantiles:
            subject = f"each quantile ({', '.join(map(str, levels))}) of {name or 'y'}"
        rows = certificate.counterexample
        if rows is not None:
            rows = columns.decode(self.table_model().columns, rows)
        claim = certificate.claim | {"outputs": [self._output_in_words("y") or "prediction"]}
        return with_subject(replace(certificate, claim=claim, counterexample=rows), subject)

    def save(self, path: types.FilePath) -> Path:
        """Write the fitted estimator to one file, without pickle. A failure leaves the old one.

        Args:
            path: The local file to write. `~` is expanded.
        """
        check_is_fitted(self)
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
        state, model = archive.read(path)
        if state["class"] != cls._saved_as:
            raise ValueError(f"{str(path)!r} holds a {state['class']}. Use its `load`.")
        estimator = cls(**state["parameters"])
        estimator.__dict__.update(state["fitted"], model_=model)
        estimator._migrate()
        return estimator

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._migrate()

    def _migrate(self) -> None:
        """Give an estimator from an older file or pickle what has been added since."""
        for name, parameter in inspect.signature(type(self)).parameters.items():
            if parameter.default is not parameter.empty:
                self.__dict__.setdefault(name, parameter.default)
        if "model_" in self.__dict__:
            self.__dict__.setdefault("_target_name", "")
        if "classes_" in self.__dict__:
            self.__dict__.setdefault("class_order_", self.classes_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def _with_column_keys(argument: object, found: list[columns.Column]) -> Any:
    """A dict's keys as the columns are named."""
    if hasattr(argument, "items"):
        names, renamed = [column.name for column in found], {}
        for key, entry in argument.items():
            name = find_column(key, names)
            name = columns.plain_name(key) if name is None else name
            if name in renamed:
                raise ValueError(f"Two keys of one argument name column {name!r}. Keep one.")
            renamed[name] = entry
        return renamed
    return argument


def _validation_rows(together: object, *apart: types.Table | None) -> tuple[Any, ...] | None:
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
    x: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    by_class: np.ndarray | None,
    generator: np.random.Generator,
) -> Dataset:
    counts = as_counts(weights)
    if by_class is not None:
        weights = weights * by_class[y]
    order = generator.permutation(np.flatnonzero(weights > 0))
    return Dataset.of(x[order], y[order], weights[order], counts[order])


def _idle_shapes(found: list[columns.Column], x: np.ndarray, shapes: Shapes) -> list[str]:
    notes = []
    for position in np.flatnonzero(shapes.selected):
        values = options.ordinary_values(found[position], x[:, position])
        if found[position].kind != "exposure" and (not len(values) or not np.ptp(values)):
            notes.append(
                f"Column {found[position].name!r} has a shape, but is "
                f"{'constant' if len(values) else 'empty'} in all {count_rows(len(x))}. Its value "
                "has no effect, so the claim about it is true and says nothing."
            )
    return notes


def _strange_validation(found: list[columns.Column], x: np.ndarray, held: np.ndarray) -> list[str]:
    """Rows that skipped a pipeline's scaler lie outside the training range in most columns."""
    outside = []
    for position, column in enumerate(found):
        seen, new = (options.ordinary_values(column, m[:, position]) for m in (x, held))
        if column.kind == "number" and len(np.unique(seen)) > 10 and len(new) >= 10:
            outside.append((column.name, int(((new < seen.min()) | (new > seen.max())).sum())))
    strange = [(name, count) for name, count in outside if count > len(held) / 2]
    if not strange or 2 * len(strange) < len(outside):
        return []
    name, count = strange[0]
    return [
        f"Column {name!r} lies outside its training range in {count_rows(count)} of the validation "
        'data. In a Pipeline, pass `X_val` and set transform_input=["X_val"], so that they are '
        "transformed too."
    ]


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
