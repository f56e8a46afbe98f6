"""The callback that clamps a model for the inputs a user selects."""

from typing import Any

import keras

from keras_monokan import types
from keras_monokan._backend.models import nested_layers
from keras_monokan.clamp.apply import apply_claim
from keras_monokan.clamp.install import clamp_of, store_weights_in_use
from keras_monokan.shapes.claim import Claim


class MonotonicClamp(keras.callbacks.Callback):
    """A callback that clamps all layers downstream of the selected inputs, for every `fit`.

    It calls `constrain` before the first step, so the clamps run inside the compiled step and
    cost no host work per batch. They stay on the model after this `fit`. Where no clamp can help,
    `fit` stops before it changes a weight.

    Args:
        monotonicity: The selected inputs' directions, as `certify` takes them.
        convexity: As in `certify`.
        slope_range: As in `certify`.
        output_range: As in `certify`.
        outputs: As in `certify`.

    Example:
        >>> import numpy as np
        >>> from keras_monokan import MonoKANDense, certify
        >>> model = keras.Sequential([keras.Input((2,)), MonoKANDense(4), keras.layers.Dense(1)])
        >>> model.compile("adam", "mse")
        >>> x = np.random.default_rng(0).normal(size=(32, 2))
        >>> _ = model.fit(x, x[:, 0], callbacks=[MonotonicClamp({0: "decreasing"})], verbose=0)
        >>> certify(model, {0: "decreasing"}).holds
        True
    """

    def __init__(
        self,
        monotonicity: types.Monotonicity = None,
        *,
        convexity: types.Convexity = None,
        slope_range: types.SlopeRange = None,
        output_range: types.Range = None,
        outputs: types.Outputs = None,
    ) -> None:
        super().__init__()
        self._claim = Claim(monotonicity, convexity, slope_range, output_range, outputs).checked()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if isinstance(self._claim, dict):  # as version 0.1.0 pickled it
            self._claim = Claim(**self._claim)

    def on_train_begin(self, logs: dict[str, float] | None = None) -> None:
        model = self.model
        if model.built:
            apply_claim(model, self._claim)
            return

        # TensorFlow builds a model without `keras.Input` only inside its first step.
        def first_step(batches: Any) -> Any:
            model.make_train_function(force=True)
            inputs = keras.utils.unpack_x_y_sample_weight(batches.element_spec)[0]
            model(
                keras.tree.map_structure(
                    lambda spec: keras.KerasTensor((None, *spec.shape[1:])), inputs
                )
            )
            apply_claim(model, self._claim)
            return model.train_function(batches)

        model.train_function = first_step

    def on_train_end(self, logs: dict[str, float] | None = None) -> None:
        """Project the stored weights, which `use_ema` may just have replaced by their average."""
        for layer in nested_layers(self.model):
            if layer.trainable and clamp_of(layer):
                store_weights_in_use(layer)
