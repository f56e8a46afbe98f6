"""A ready KerasTuner search over stacks of `MonoKANDense`."""

from typing import Any

import keras
import numpy as np
import pandas as pd

from keras_monokan.adaptation import adapt
from keras_monokan.clamp.apply import constrain
from keras_monokan.layers import MonoKANDense
from keras_monokan.optional import require
from keras_monokan.regularizers import CurvePenalty
from keras_monokan.sampling import to_array
from keras_monokan.tabular.columns import plain_name
from keras_monokan.tabular.layers import ColumnNames

__all__ = ["MonoKANHyperModel"]

_HyperModel: Any = require("keras_tuner", "tuner").HyperModel

_SPACE: dict[str, list[Any]] = {
    "depth": [1, 2],
    "width": [8, 4, 16],
    "num_knots": [8, 5, 12],
    "smoothness": [1e-5, 0.0, 1e-6, 1e-4, 1e-3],
    "learning_rate": [1e-2, 1e-3, 3e-3, 3e-2],
}
_LOSSES = ("mse", "mae", "binary_crossentropy")


class MonoKANHyperModel(_HyperModel):
    """Searches depth, width, knots, smoothness and learning rate for a table of numbers.

    Give `tuner.search` an array or a DataFrame, targets, and any arguments of `fit`. Without
    `validation_data` or `validation_split`, a fixed fifth of the rows validates. Knots and the
    target's scale come from the training rows alone, and "val_loss" leaves the penalty out.
    The best models know the columns' names, so `certify` takes the claim as given here.

    Args:
        monotonicity: Directions by column name or position, as `certify` takes them.
        convexity: As in `certify`.
        slope_range: As in `certify`.
        output_range: As in `certify`.
        loss: "mse", "mae", or "binary_crossentropy" for targets of 0 and 1.
        metrics: More metrics to compile with.
        depth: Hidden layers. Like the four below, it takes one value to fix it, a list to choose
            from, or None for the default list.
        width: Units per hidden layer.
        num_knots: Knots per input.
        smoothness: `CurvePenalty`'s, for a target of unit size.
        learning_rate: Adam's.

    Example:
        >>> hypermodel = MonoKANHyperModel({"age": "increasing"}, depth=1, width=[4, 8])
    """

    def __init__(
        self,
        monotonicity: Any = None,
        *,
        convexity: Any = None,
        slope_range: Any = None,
        output_range: Any = None,
        loss: str = "mse",
        metrics: Any = None,
        depth: Any = None,
        width: Any = None,
        num_knots: Any = None,
        smoothness: Any = None,
        learning_rate: Any = None,
    ) -> None:
        super().__init__()
        if loss not in _LOSSES:
            raise ValueError(f"`loss` must be one of {_LOSSES}. Received: {loss!r}.")
        self.loss, self.metrics = loss, metrics
        self._claim = {
            "monotonicity": "none" if monotonicity is None else monotonicity,
            "convexity": convexity,
            "slope_range": slope_range,
            "output_range": output_range,
        }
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

    def build(self, hp: Any) -> keras.Model:
        """An unbuilt model. All that comes from the data goes into its weights file."""
        chosen = {
            name: hp.Choice(name, values) if len(values) > 1 else hp.Fixed(name, values[0])
            for name, values in self._space.items()
        }
        layers = [
            MonoKANDense(
                units,
                "none",  # `fit` clamps what the claim needs
                num_knots=chosen["num_knots"],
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
        return model

    def fit(self, hp: Any, model: keras.Model, x: Any, y: Any, **kwargs: Any) -> Any:
        """Adapt and constrain a new model, then train it. KerasTuner calls this."""
        names = [plain_name(name) for name in x.columns] if isinstance(x, pd.DataFrame) else None
        rows = _read(names, x, y, kwargs.pop("sample_weight", None))
        held, share = kwargs.pop("validation_data", None), kwargs.pop("validation_split", None)
        if held is not None:
            held = _read(names, *held)
        else:
            count = len(rows[0])
            order = np.arange(count) if share else np.random.default_rng(0).permutation(count)
            first, last = np.split(order, [int(count * (1 - (share or 0.2)))])
            rows, held = (tuple(part[chosen] for part in rows) for chosen in (first, last))
        x, y, weights = rows
        centre, spread = (
            (0.0, 1.0) if self.loss == "binary_crossentropy" else (y.mean(), y.std() or 1.0)
        )
        if not model.built:  # Hyperband goes on with models that it has loaded
            model.layers[0].feature_names = names
            model.build((None, x.shape[1]))
            model.layers[-1].set_weights([np.array([[spread]]), np.array([centre])])
            constrain(model, **self._claim)
            adapt(model, x)
        for layer in model.layers[1:-1]:
            layer.kernel_regularizer.smoothness = hp["smoothness"] * float(spread) ** (
                2 if self.loss == "mse" else 1
            )
        callbacks = [_WithoutPenalty(), *(kwargs.pop("callbacks", None) or [])]
        return model.fit(
            x, y, sample_weight=weights, validation_data=held, callbacks=callbacks, **kwargs
        )


class _WithoutPenalty(keras.callbacks.Callback):
    """Trials with different penalties can only be compared without them."""

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        if "val_data_loss" in logs:
            logs["val_loss"] = logs["val_data_loss"]


def _read(names: Any, x: Any, y: Any, weights: Any = None) -> tuple[np.ndarray, ...]:
    if names and isinstance(x, pd.DataFrame):
        x = x.rename(columns=plain_name)
        for name in names:
            if name not in x:
                raise ValueError(f"Column {name!r} is missing from `validation_data`. Add it.")
        x = x[names]
    x, y = to_array(x).astype("float32"), np.asarray(y, "float32").reshape(-1, 1)
    if x.ndim != 2 or len(x) != len(y):
        raise ValueError(
            f"`x` must be (rows, columns), with one `y` a row. "
            f"Received {x.shape} and {len(y)} targets."
        )
    for column in np.flatnonzero(np.isnan(x).any(axis=0))[:1]:
        raise ValueError(
            f"Column {names[column] if names else int(column)!r} has missing values. Fill them, or "
            "tune MonoKANRegressor or MonoKANClassifier, which learn a value for them."
        )
    if not np.isfinite(y).all():
        raise ValueError("`y` holds a NaN or an infinity. Drop such rows.")
    return x, y, np.ones(len(y), "float32") if weights is None else np.asarray(weights, "float32")
