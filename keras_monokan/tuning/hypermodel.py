"""A ready KerasTuner search over stacks of `MonoKANDense`."""

import math
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias, TypeVar

import keras
import numpy as np
from numpy.typing import ArrayLike

from keras_monokan import types
from keras_monokan._utils.data_sets import DataSet
from keras_monokan._utils.optional import require
from keras_monokan._utils.user_warnings import warn_once
from keras_monokan.adaptation import adapt
from keras_monokan.clamp.apply import apply_claim
from keras_monokan.layers import MonoKANDense
from keras_monokan.regularizers import CurvePenalty
from keras_monokan.shapes.claim import Claim
from keras_monokan.shapes.declaration import NO_SHARED_LIMITS
from keras_monokan.tabular.model.layers import ColumnNames
from keras_monokan.tabular.model.table_model import TableModel
from keras_monokan.tuning.raw_tables import (
    TunedModel,
    add_encoder_and_link,
    keep_table_in_build_config,
)
from keras_monokan.tuning.trial_data import prepare

keras_tuner = require("keras_tuner", "tuner")
_HyperModel: Any = keras_tuner.HyperModel

T = TypeVar("T")
Choices: TypeAlias = T | Sequence[T] | None

_SPACE: dict[str, list[Any]] = {
    "depth": [1, 2],
    "width": [8, 4, 16],
    "num_knots": [8, 5, 12],
    "smoothness": [1e-5, 0.0, 1e-6, 1e-4, 1e-3],
    "learning_rate": [1e-2, 1e-3, 3e-3, 3e-2],
}
_LOSSES = ("mse", "mae", "binary_crossentropy")
_KERAS_BATCH_SIZE = 32


class MonoKANHyperModel(_HyperModel):
    """Searches depth, width, knots, smoothness and learning rate for a table.

    Give `tuner.search` an array or a DataFrame with its targets, or a batched data set (a
    `tf.data.Dataset`, a `keras.utils.PyDataset` or a PyTorch `DataLoader`), and any arguments of
    `fit`. `class_weight` multiplies the training rows' sample weights. Without
    `validation_data` or `validation_split`, a fixed fifth of the rows validates. Knots and the
    target's scale come from the training rows alone, and "val_loss" leaves the penalty out.
    The best models know the columns' names, so `certify` takes the claim as given here.
    A trial with more trainable weights than the tuner's `max_model_size` fails before it trains.

    An array or a DataFrame may hold text, categories, dates and missing values, as an
    estimator's may. `for_tables` then makes the best model take such tables.

    Args:
        monotonicity: Directions by column name or position, as `certify` takes them.
        convexity: As in `certify`.
        slope_range: As in `certify`.
        output_range: As in `certify`.
        loss: "mse", "mae", or "binary_crossentropy" for targets of 0 and 1.
        metrics: More metrics to compile with.
        shared: As in `MonoKANDense`, for every layer. It suits a search over large widths.
        depth: Hidden layers. Like the four below, it takes one value to fix it, a list to choose
            from, or None for the default list.
        width: Units per hidden layer.
        num_knots: Knots per input.
        smoothness: `CurvePenalty`'s, for a target of unit size.
        learning_rate: Adam's.

    Example:
        >>> hypermodel = MonoKANHyperModel({"age": "increasing"}, depth=1, width=[4, 8])
    """

    _warned_of: Sequence[str] = ()
    shared = False  # older pickles have no such attribute

    def __init__(
        self,
        monotonicity: types.Monotonicity = None,
        *,
        convexity: types.Convexity = None,
        slope_range: types.SlopeRange = None,
        output_range: types.Range = None,
        loss: Literal["mse", "mae", "binary_crossentropy"] = "mse",
        metrics: Sequence[str | keras.Metric] | None = None,
        shared: bool = False,
        depth: Choices[int] = None,
        width: Choices[int] = None,
        num_knots: Choices[int] = None,
        smoothness: Choices[float] = None,
        learning_rate: Choices[float] = None,
    ) -> None:
        super().__init__()
        if loss not in _LOSSES:
            raise ValueError(f"`loss` must be one of {_LOSSES}. Received: {loss!r}.")
        if not isinstance(shared, bool | np.bool_):
            raise ValueError(f"`shared` must be True or False. Received: {shared!r}.")
        if shared and slope_range is not None:
            raise ValueError(NO_SHARED_LIMITS)
        self.loss, self.metrics, self.shared = loss, metrics, bool(shared)
        self._claim = Claim(monotonicity, convexity, slope_range, output_range).or_nothing()
        given = (depth, width, num_knots, smoothness, learning_rate)
        self._space = {}
        for (name, default), value in zip(_SPACE.items(), given, strict=True):
            values = np.atleast_1d(default if value is None else value)
            whole = isinstance(default[0], int)
            least = {"width": 1, "num_knots": 2}.get(name, 0)
            if (
                not values.size
                or values.dtype.kind not in ("iu" if whole else "iuf")
                or not (values >= least).all()
            ):
                raise ValueError(
                    f"`{name}` takes {'integers' if whole else 'numbers'} of {least} or more: one, "
                    f"or a list. Received: {value!r}."
                )
            self._space[name] = values.astype(int if whole else float).tolist()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if isinstance(self._claim, dict):  # as version 0.1.0 pickled it
            self._claim = Claim(**self._claim)

    def build(self, hp: Any) -> keras.Model:
        """An unbuilt model. All that comes from the data is saved with its trial."""
        chosen = {
            name: hp.Choice(name, values) if len(values) > 1 else hp.Fixed(name, values[0])
            for name, values in self._space.items()
        }
        layers = [
            MonoKANDense(
                units,
                "none",  # `fit` clamps what the claim needs
                num_knots=chosen["num_knots"],
                shared=self.shared,
                kernel_regularizer=CurvePenalty(chosen["smoothness"]),
            )
            for units in [chosen["width"]] * chosen["depth"] + [1]
        ]
        activation = "sigmoid" if self.loss == "binary_crossentropy" else None
        units = keras.layers.Dense(
            1, activation, kernel_initializer="ones", trainable=False, name="units"
        )
        model = keras.Sequential([ColumnNames(), *layers, units])
        model.compile(
            keras.optimizers.Adam(chosen["learning_rate"]),
            self.loss,
            metrics=self.metrics,
            weighted_metrics=[
                keras.metrics.MeanMetricWrapper(keras.losses.get(self.loss), name="data_loss")
            ],
        )
        keep_table_in_build_config(model)
        if keras.backend.backend() == "tensorflow":
            _keep_strategy_for_building(model)
        return model

    def fit(
        self,
        hp: Any,
        model: keras.Model,
        x: ArrayLike | DataSet,
        y: ArrayLike | None = None,
        **kwargs: Any,
    ) -> keras.callbacks.History:
        """Adapt and constrain a new model, then train it. KerasTuner calls this."""
        callbacks = [_WithoutPenalty(), *(kwargs.pop("callbacks", None) or [])]
        table = TableModel.find(model)
        trial = prepare(x, y, kwargs, table.columns if table else None, not model.built)
        if trial.notes != self._warned_of:  # every trial has the same
            warn_once(trial.notes)
            self._warned_of = trial.notes
        sample = trial.sample
        centre, spread = 0.0, 1.0
        if self.loss != "binary_crossentropy":
            centre, spread = float(sample.y.mean()), float(sample.y.std()) or 1.0
        names, *layers, units = model.layers
        if not model.built:  # Hyperband goes on with models that it has loaded
            config = {"input_shape": (None, sample.x.shape[1])}
            if trial.columns is None:
                names.feature_names = trial.names
                model.build_from_config(config)
                units.set_weights([np.array([[spread]]), np.array([centre])])
            else:
                add_encoder_and_link(model, trial.columns, sample)
                model.build_from_config(config)
            _check_size(model, callbacks)
            apply_claim(model, self._claim)
            adapt(model, sample.x)
        loss_unit = spread**2 if self.loss == "mse" else spread
        for layer in layers:
            layer.kernel_regularizer.smoothness = hp["smoothness"] * loss_unit
        return model.fit(callbacks=callbacks, **_with_even_batches(trial.arguments, model))

    def for_tables(self, model: keras.Model) -> TunedModel:
        """A model of the search, as an object whose `predict` takes the tables that `search` took.

        `certify`, the explanations and the exports take it as they take an estimator, and the
        shapes given here are its own claim.

        Args:
            model: One of `tuner.get_best_models()`, or a saved copy. Its weights are shared.
        """
        return TunedModel(model, self._claim)


def _check_size(model: keras.Model, callbacks: Sequence[keras.callbacks.Callback]) -> None:
    """Fail the trial if the model exceeds `max_model_size`, as KerasTuner does.

    KerasTuner counts right after `build`, when the table's width is unknown and the model has no
    weights. `fit` can reach the tuner only through the callback that the tuner adds.
    """
    size = sum(math.prod(weight.shape) for weight in model.trainable_weights)
    for callback in callbacks:
        limit = getattr(getattr(callback, "tuner", None), "max_model_size", None)
        if limit and size > limit:
            raise keras_tuner.errors.FailedTrialError(
                f"Oversized model: {size} parameters, and `max_model_size` is {limit}. Raise the "
                "limit, or search smaller values of `depth`, `width` and `num_knots`."
            )


def _keep_strategy_for_building(model: keras.Model) -> None:
    """Have the weights made under the present distribution strategy, whenever that happens.

    KerasTuner scopes `build`, where the number of columns is not yet known. It scopes neither
    `fit` nor the `build_from_config` with which Hyperband and `get_best_models` restore a trial.
    """
    import tensorflow as tf

    if not tf.distribute.has_strategy():
        return
    strategy, build_from_config = tf.distribute.get_strategy(), model.build_from_config

    def build_in_scope(config: dict[str, Any]) -> None:
        with strategy.scope():
            build_from_config(config)

    model.build_from_config = build_in_scope


def _with_even_batches(arguments: dict[str, Any], model: keras.Model) -> dict[str, Any]:
    """On TensorFlow, `fit` fails unless a first batch splits evenly among the devices."""
    if keras.backend.backend() != "tensorflow":
        return arguments
    devices = model.distribute_strategy.num_replicas_in_sync
    if devices == 1:
        return arguments

    def even(size: int, rows: np.ndarray) -> int:
        return max(min(size, len(rows)) // devices, 1) * devices

    arguments = dict(arguments)
    size = arguments.get("batch_size") or _KERAS_BATCH_SIZE
    x, validation = arguments["x"], arguments["validation_data"]
    if isinstance(x, np.ndarray):
        arguments["batch_size"] = even(size, x)
    if isinstance(validation, tuple):
        validation_size = arguments.get("validation_batch_size") or size
        arguments["validation_batch_size"] = even(validation_size, validation[0])
    return arguments


class _WithoutPenalty(keras.callbacks.Callback):
    """Trials with different penalties can only be compared without them."""

    def on_epoch_end(self, epoch: int, logs: dict[str, float]) -> None:
        if "val_data_loss" in logs:
            logs["val_loss"] = logs["val_data_loss"]
