"""The state of a `MonoKANDense`: its weights, its rules, and the methods that change them."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import keras
import numpy as np

from keras_monokan._backend.light_ops import ops
from keras_monokan._backend.retracing import retrace_models_using
from keras_monokan.constraints import STORAGE, MonotoneProjection, WeightClamp
from keras_monokan.initializers import constant, weight_initializers
from keras_monokan.regularizers import CurvePenalty, FunctionPenalty
from keras_monokan.shapes.arguments import Bounds
from keras_monokan.shapes.declaration import Clamp, effective_rules
from keras_monokan.shapes.edge_rules import EdgeRules
from keras_monokan.spline import knots as placement
from keras_monokan.spline.clipping import round_inwards
from keras_monokan.spline.edges import to_numpy
from keras_monokan.spline.grid import Curves, Grid, make_grid
from keras_monokan.spline.kernel import SlopeStorage, count_rows, with_mid_rows
from keras_monokan.spline.scaling import LayerWeights, Scaling, width_gain
from keras_monokan.spline.separate import SeparateSplines
from keras_monokan.spline.shared import SharedSplines, factor_rules
from keras_monokan.types import Tensor

# Each layer multiplies the effect of a step, so a model with this many monotone layers needs
# smaller steps.
DEEP_LAYERS = 6


class SplineLayerState(keras.layers.Layer):
    """The base class of `MonoKANDense`, which holds its state. It reads the subclass's arguments.

    A method that returns True has made compiled steps out of date. Its caller must then run
    `retrace_models_using`, unless the model is new.

    Attributes:
        clamp: The constraints that were added to the layer's arguments, as by `constrain`.
        bounds: The output range, from the arguments and the clamp together.
        splines: Projects, reads and evaluates the weights under the current rules.
        config_knots: The knots in the config that the layer was created from, if any.
    """

    STATE_KEYS = ("clamp", "knots", "base_scaling", "target_scaling", "small_steps")
    clamp: Clamp | None = None
    config_knots: np.ndarray | None = None
    _config_base: np.ndarray | None = None
    _config_target: np.ndarray | None = None
    _config_small_steps = False

    def build_weights(self, inputs: int) -> None:
        self.num_inputs = inputs
        if self.knot_dtype == "float64":
            _warn_if_float64_is_capped(self.name)
        self._adopt_rules(self.clamp)
        gain = self._width_gain(self._config_small_steps)
        knots, scaling = self._initial_knots_and_scaling(gain)
        shape = (count_rows(self.num_knots, self.degree), inputs, 1 if self.shared else self.units)
        kernel, edge_weights = weight_initializers(
            self.kernel_initializer, self.splines, shape, self.units, knots, gain
        )
        add = partial(self.add_weight, autocast=False)
        penalty = self.kernel_regularizer and FunctionPenalty(self._kernel_penalty)
        self.kernel = add(shape, kernel, name="kernel", regularizer=penalty)
        self.edge_weights: keras.Variable = None
        if self.shared:
            self.edge_weights = add((inputs, self.units), edge_weights, name="edge_weights")
        self.bias: keras.Variable = None
        if self.use_bias:
            options = {"regularizer": self.bias_regularizer, "constraint": self.bias_constraint}
            self.bias = add((self.units,), self.bias_initializer, name="bias", **options)
        self.knots, self.scaling = (
            add(value.shape, constant(value), name=name, dtype=self.knot_dtype, trainable=False)
            for name, value in (("knots", knots), ("scaling", scaling.pack()))
        )
        self._set_constraints(knots, scaling)
        if keras.backend.backend() == "jax":
            for variable in (self.knots, self.scaling):
                vars(variable)["assign"] = partial(self._assign_and_copy, variable)

    # Reading.

    @property
    def rules(self) -> EdgeRules:
        """The constraints on each edge, from the arguments and the clamp together."""
        return self.splines.rules

    @property
    def knot_dtype(self) -> str:
        return "float64" if self.variable_dtype == "float64" else "float32"

    @property
    def base_scaling(self) -> np.ndarray:
        return self.read_scaling().base

    def grid(self) -> Grid:
        if not self.built:
            raise ValueError(f"Layer {self.name!r} has no weights yet. Call, build or adapt it.")
        return make_grid(to_numpy(self.knots), np)

    def read_scaling(self) -> Scaling:
        return Scaling.unpack(to_numpy(self.scaling), self.units, np)

    def read_weights(self) -> LayerWeights:
        """Return the trainable weights times their gains, before projection."""
        stored = (None if part is None else to_numpy(part) for part in self._trainable_parts())
        return LayerWeights(*stored).with_gains(self.read_scaling(), np)

    def weight_tensors(self) -> tuple[LayerWeights, Scaling]:
        """Return `read_weights` and `read_scaling` as tensors, for use inside a call."""
        scaling = Scaling.unpack(ops.convert_to_tensor(self.scaling), self.units)
        stored = (
            None if part is None else ops.cast(ops.convert_to_tensor(part), self.knot_dtype)
            for part in self._trainable_parts()
        )
        return LayerWeights(*stored).with_gains(scaling, ops), scaling

    def curves(self) -> Curves:
        """Return the projected splines: one per edge, or with `shared` one per input."""
        storage, grid = self.splines.storage, self.grid()
        with np.errstate(invalid="ignore", over="ignore"):
            return storage.unpack(storage.project(self.read_weights().kernel, grid, np), grid, np)

    # Writing weights and knots.

    def write_weights(self, weights: LayerWeights) -> None:
        """Store `weights`, projected onto the current rules."""
        stored = self.splines.project(weights, self.grid()).without_gains(self.read_scaling())
        for variable, value in zip(self._trainable_parts(), stored, strict=True):
            if variable is not None:
                variable.assign(value)

    def set_curves(self, curves: Curves) -> None:
        """Store `curves` on the current knots, projected onto the current rules."""
        kernel = self.splines.storage.pack(curves, self.grid())
        self.write_weights(self.read_weights()._replace(kernel=kernel))

    def project_kernel(self) -> None:
        """Replace the stored weights with their projection, which is what `call` uses."""
        self.write_weights(self.read_weights())

    def knots_for(self, rows: np.ndarray, hidden: np.ndarray | None = None) -> np.ndarray:
        """Return knots for `rows`. `hidden` marks the inputs that come from a `MonoKANDense`."""
        inputs = self.num_inputs if self.built else "inputs"
        if rows.ndim < 2 or (self.built and rows.shape[-1] != inputs) or not rows.size:
            raise ValueError(
                f"Layer {self.name!r} needs `data` of shape (rows, ..., {inputs}). "
                f"Received shape {rows.shape}. A data set must be batched."
            )
        if rows.dtype.kind in "USMm":
            raise ValueError(f"`data` must hold numbers. Received dtype {rows.dtype}.")
        columns = rows.reshape(-1, rows.shape[-1]).T
        owner = f"layer {self.name!r}"
        rules, _ = effective_rules(self, self.clamp, len(columns))
        return placement.knots_for(columns, self.num_knots, self.knot_dtype, hidden, owner, rules)

    def set_knots(self, knots: np.ndarray) -> bool:
        """Move the knots, and scale the base term to match. The curves stretch with them."""
        if self.projection == "paper":
            # This storage holds slopes in the input's units, so they must be rescaled.
            kernel = to_numpy(self.kernel)
            kernel[: self.num_knots] *= self.grid().spans / make_grid(knots.astype(float), np).spans
            self.kernel.assign(kernel)
        self.knots.assign(knots)
        return self.set_scaling(self.read_scaling().with_base(placement.base_scaling(knots)))

    def set_scaling(self, scaling: Scaling) -> bool:
        """Store `scaling`. The stored weights do not change, so new gains rescale the output."""
        self.scaling.assign(scaling.pack())
        return self.use_clamp(self.clamp)

    def shrink_steps(self) -> bool:
        """Apply the `width_gain` even if the layer is narrow. The curves do not change."""
        weights, gain = self.read_weights(), self._width_gain(deep=True)
        stale = self.set_scaling(self.read_scaling().with_width_gain(gain))
        self.write_weights(weights)
        return stale

    # Changing the rules.

    def splines_for(self, rules: EdgeRules) -> SeparateSplines | SharedSplines:
        """Return `splines` for other rules. Raise if the layer cannot keep those rules."""
        if self.shared:
            storage = SlopeStorage(factor_rules(rules).splines, self.num_knots, self.degree)
            return SharedSplines(rules, storage)
        edge_storage = STORAGE[self.projection](rules, self.num_knots, self.degree)
        return SeparateSplines(rules, edge_storage, self.units)

    def check_clamp(self, clamp: Clamp) -> None:
        """Raise if the layer's arguments or dtype cannot keep `clamp`."""
        self.splines_for(clamp.rules)
        round_inwards(clamp.output, self.compute_dtype)

    def use_clamp(self, clamp: Clamp | None) -> bool:
        """Adopt `clamp` and refresh the constraints, without converting the stored weights."""
        before = (self.rules, self.bounds, self.kernel.constraint.get_config())
        self._adopt_rules(clamp)
        self._set_constraints(to_numpy(self.knots), self.read_scaling())
        return before != (self.rules, self.bounds, self.kernel.constraint.get_config())

    def set_clamp(self, clamp: Clamp) -> bool:
        """Adopt `clamp`, and convert the weights to keep as much of the curves as it allows."""
        old: Any = self.splines
        weights = old.project(self.read_weights(), self.grid())
        deep = self._has_small_steps()
        stale = self.use_clamp(clamp)
        if self.rules != old.rules:
            self.set_scaling(self.read_scaling().with_width_gain(self._width_gain(deep)))
            self.write_weights(self.splines.carry_over(old, weights, self.grid()))
        return stale

    def remove_edges(self, removed: np.ndarray) -> bool:
        """Hold the edges that are marked in (inputs, units) at zero from now on."""
        rules = EdgeRules.from_removed(removed)
        if self.clamp is None:
            return self.set_clamp(Clamp(rules))
        return self.set_clamp(replace(self.clamp, rules=self.clamp.rules & rules))

    # The config entries that are not arguments. `clone_model` keeps them, and draws new weights.

    def state_config(self) -> dict[str, Any]:
        config: dict[str, Any] = {} if self.clamp is None else {"clamp": self.clamp.to_config()}
        if not self.built:
            return config
        scaling = self.read_scaling()
        arrays = {"knots": to_numpy(self.knots), "base_scaling": scaling.base}
        if scaling.has_target:
            arrays["target_scaling"] = np.stack([scaling.offset, scaling.bias_gain])
        if self._has_small_steps():
            config["small_steps"] = True
        return config | {key: array.tolist() for key, array in arrays.items()}

    def restore_state(self, config: Mapping[str, Any]) -> None:
        """Read the entries of `state_config`. Call this before the layer is built."""
        if config.get("clamp") is not None:
            self.clamp = Clamp.from_config(config["clamp"])
        self.config_knots, self._config_base, self._config_target = (
            None if config.get(key) is None else np.array(config[key])
            for key in ("knots", "base_scaling", "target_scaling")
        )
        self._config_small_steps = config.get("small_steps", False)

    def _initial_knots_and_scaling(self, gain: np.ndarray) -> tuple[np.ndarray, Scaling]:
        """Return the config's knots and scaling if their shapes fit, and otherwise even knots."""
        knots, base = self.config_knots, self._config_base
        if knots is None or base is None or knots.shape != (self.num_inputs, self.num_knots):
            low, high = self.knot_range
            even = np.linspace(low, high, self.num_knots)
            knots = placement.make_distinct(np.tile(even, (self.num_inputs, 1)), self.knot_dtype)
            base = placement.base_scaling(knots)
        scaling = Scaling.of_base(base, self.units).with_width_gain(gain)
        if self._config_target is not None and self._config_target.shape == (2, self.units):
            scaling = scaling.with_target(*self._config_target)
        return knots, scaling

    def _width_gain(self, deep: bool = False) -> np.ndarray:
        return width_gain(self.rules, even_if_narrow=deep or self.shared)

    def _has_small_steps(self) -> bool:
        """Whether `shrink_steps` has reduced the gains."""
        scaling = self.read_scaling()
        return bool((scaling.edge_gain < 0.75 * scaling.bias_gain * self._width_gain()).any())

    def _trainable_parts(self) -> LayerWeights:
        return LayerWeights(self.kernel, self.edge_weights, self.bias)

    def _adopt_rules(self, clamp: Clamp | None) -> None:
        rules, bounds = effective_rules(self, clamp, self.num_inputs)
        self.splines, self.clamp = self.splines_for(rules), clamp
        self.bounds: Bounds = bounds
        self.rounded_bounds = round_inwards(bounds, self.compute_dtype)

    def _set_constraints(self, knots: np.ndarray, scaling: Scaling) -> None:
        storage = self.splines.storage
        copies = {"knots": knots, "gain": scaling.edge_gain} if storage.needs_knots else {}
        settings: dict[str, Any] = {"method": self.projection, "degree": self.degree, **copies}
        self.kernel.constraint = MonotoneProjection(
            None, rules=storage.rules.to_config(), **settings
        )
        self.kernel.constraint.follow(self._knots_and_gain)
        if isinstance(self.splines, SharedSplines):
            self.edge_weights.constraint = WeightClamp(self.splines.weight_rules.to_config())

    def _knots_and_gain(self) -> tuple[Tensor, Tensor]:
        scaling = Scaling.unpack(ops.convert_to_tensor(self.scaling), self.units)
        return ops.convert_to_tensor(self.knots), scaling.edge_gain

    def _assign_and_copy(self, variable: keras.Variable, value: Tensor) -> Tensor:
        """Assign `variable` on JAX, and update the constraint's copy of it.

        A model's `set_weights` assigns variables directly, without calling a method of the layer.
        """
        import jax

        value, constraint = type(variable).assign(variable, value), self.kernel.constraint
        if constraint.knots is None or isinstance(value, jax.core.Tracer):
            return value
        if variable is self.knots:
            copy, current = constraint.knots, to_numpy(value)
        else:
            copy, current = constraint.gain, self.read_scaling().edge_gain
        if not np.array_equal(copy, current):
            self.use_clamp(self.clamp)
            retrace_models_using([self])
        return value

    def _kernel_penalty(self, _: Tensor) -> Tensor:
        """Apply the regularizer to a kernel with one spline per edge, in the output's units."""
        as_curves = isinstance(self.kernel_regularizer, CurvePenalty)
        weights, knots = self.weight_tensors()[0], ops.convert_to_tensor(self.knots)
        kernel = self.splines.kernel_to_penalize(weights, knots, as_curves)
        if as_curves and self.degree == 2:
            kernel = with_mid_rows(kernel)
        return self.kernel_regularizer(kernel)


def shrink_steps_if_deep(layers: Sequence[SplineLayerState]) -> list[SplineLayerState]:
    """Shrink the steps of a deep model, given all its layers. Return those to retrace."""
    monotone = [layer for layer in layers if layer.built and layer.rules.direction.any()]
    if len(monotone) < DEEP_LAYERS:
        return []
    return [layer for layer in monotone if layer.trainable and layer.shrink_steps()]


def _warn_if_float64_is_capped(name: str) -> None:
    """Warn if Keras's `x64_mode` silently rounds to float32 on PyTorch. Keras 3.13 lacks it."""
    has_mode = keras.backend.backend() == "torch" and hasattr(keras.config, "x64_mode")
    if has_mode and keras.config.x64_mode() == "off":
        warnings.warn(
            f"Layer {name!r} is float64, but Keras's `x64_mode` is 'off', which rounds its "
            "inputs and activations to float32. Set KERAS_X64_MODE=explicit_x64, or call "
            '`keras.config.set_x64_mode("explicit_x64")` before building the model.',
            stacklevel=2,
        )
