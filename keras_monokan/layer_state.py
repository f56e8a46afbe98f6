"""The state of a `MonoKANDense`: its weights, its rules, and the methods that change them."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import keras
import numpy as np

from keras_monokan._backend.light_ops import ops
from keras_monokan._backend.variables import ForwardValues
from keras_monokan.constraints import MonotoneProjection, project_stored
from keras_monokan.initializers import constant, weight_initializers
from keras_monokan.regularizers import CurvePenalty, FunctionPenalty
from keras_monokan.rule_store import RuleStore
from keras_monokan.shapes.arguments import Bounds
from keras_monokan.shapes.declaration import Clamp, effective_rules
from keras_monokan.shapes.edge_rules import EdgeRules
from keras_monokan.spline import knots as placement
from keras_monokan.spline.edges import to_numpy
from keras_monokan.spline.forward import SeparateForward, SharedForward, kernel_to_penalize
from keras_monokan.spline.grid import Curves, Grid, make_grid
from keras_monokan.spline.kernel import count_rows, with_mid_rows
from keras_monokan.spline.scaling import LayerWeights, Scaling, width_gain
from keras_monokan.spline.separate import SeparateSplines
from keras_monokan.spline.shared import SharedSplines
from keras_monokan.spline.step_rules import StepRules
from keras_monokan.types import Tensor

# Each layer multiplies the effect of a step, so a model with this many monotone layers needs
# smaller steps.
DEEP_LAYERS = 6


class SplineLayerState(keras.layers.Layer):
    """The base class of `MonoKANDense`, which holds its state. It reads the subclass's arguments.

    Attributes:
        rule_store: Reads and writes the variable `stored_rules`.
        config_knots: The knots in the config that the layer was created from, if any.
    """

    STATE_KEYS = ("clamp", "knots", "base_scaling", "target_scaling", "small_steps")
    _config_clamp: Clamp | None = None
    config_knots: np.ndarray | None = None
    _config_base: np.ndarray | None = None
    _config_target: np.ndarray | None = None
    _config_small_steps = False

    def build_weights(self, inputs: int) -> None:
        self.num_inputs = inputs
        if self.knot_dtype == "float64":
            _warn_if_float64_is_capped(self.name)
        self.rule_store = RuleStore(self, inputs, self.knot_dtype, self._config_clamp)
        splines = self.rule_store.state_for(self._config_clamp).splines
        gain = self._width_gain(splines.rules, self._config_small_steps)
        knots, scaling = self._initial_knots_and_scaling(gain)
        shape = (count_rows(self.num_knots, self.degree), inputs, 1 if self.shared else self.units)
        kernel, edge_weights = weight_initializers(
            self.kernel_initializer, splines, shape, self.units, knots, gain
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
        self.stored_rules = self.rule_store.create_variable()
        self.kernel.constraint = MonotoneProjection(
            None, method=self.projection, degree=self.degree
        )
        self.kernel.constraint.follow(self)
        if self.shared:
            self.edge_weights.constraint = self._projected_edge_weights
        self.forward_pass = (
            SharedForward(self.degree)
            if self.shared
            else SeparateForward(self.degree, self.connections)
        )
        self._forward_values = ForwardValues()

    # Reading.

    @property
    def clamp(self) -> Clamp | None:
        """The constraints that were added to the layer's arguments, as by `constrain`."""
        return self.rule_store.read().rules.clamp if self.built else self._config_clamp

    @property
    def rules(self) -> EdgeRules:
        """The constraints on each edge, from the arguments and the clamp together."""
        return self.rule_store.read().rules.edges

    @property
    def bounds(self) -> Bounds:
        """The output range, from the arguments and the clamp together."""
        return self.rule_store.read().rules.bounds

    @property
    def splines(self) -> SeparateSplines | SharedSplines:
        """Projects and reads the weights under the current rules."""
        return self.rule_store.read().splines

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

    def step_rules(self) -> StepRules:
        """Return the rules for use inside a call."""
        self._forward_values.remember(self._fixed_variables())
        return self.rule_store.for_step(self.stored_rules.value)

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

    def set_knots(self, knots: np.ndarray) -> None:
        """Move the knots, and scale the base term to match. The curves stretch with them."""
        if self.projection == "paper":
            # This storage holds slopes in the input's units, so they must be rescaled.
            kernel = to_numpy(self.kernel)
            kernel[: self.num_knots] *= self.grid().spans / make_grid(knots.astype(float), np).spans
            self.kernel.assign(kernel)
        self.knots.assign(knots)
        self.set_scaling(self.read_scaling().with_base(placement.base_scaling(knots)))

    def set_scaling(self, scaling: Scaling) -> None:
        """Store `scaling`. The stored weights do not change, so new gains rescale the output."""
        self.scaling.assign(scaling.pack())

    def shrink_steps(self) -> None:
        """Apply the `width_gain` even if the layer is narrow. The curves do not change."""
        weights, gain = self.read_weights(), self._width_gain(self.rules, deep=True)
        self.set_scaling(self.read_scaling().with_width_gain(gain))
        self.write_weights(weights)

    # Changing the rules.

    def check_clamp(self, clamp: Clamp) -> None:
        """Raise if the layer's arguments or dtype cannot keep `clamp`."""
        self.rule_store.state_for(clamp)

    def set_clamp(self, clamp: Clamp) -> bool:
        """Adopt `clamp`, and convert the weights to keep as much of the curves as it allows.

        Returns whether the rules of the edges have changed.
        """
        old: Any = self.splines
        weights, deep = old.project(self.read_weights(), self.grid()), self._has_small_steps()
        state = self.rule_store.state_for(clamp)
        self.rule_store.write(state)
        self.rule_store.is_requested = True
        if state.splines.rules == old.rules:
            return False
        gain = self._width_gain(state.splines.rules, deep)
        self.set_scaling(self.read_scaling().with_width_gain(gain))
        self.write_weights(state.splines.carry_over(old, weights, self.grid()))
        return True

    def remove_edges(self, removed: np.ndarray) -> bool:
        """Hold the edges that are marked in (inputs, units) at zero from now on."""
        rules, clamp = EdgeRules.from_removed(removed), self.clamp
        if clamp is None:
            return self.set_clamp(Clamp(rules))
        return self.set_clamp(replace(clamp, rules=clamp.rules & rules))

    # The constraints, which run after each optimizer step.

    def projected_kernel(self, kernel: Tensor) -> Tensor:
        values = self._forward_values.recall(self._fixed_variables())
        if values is None:  # `call` projects the kernel anyway
            return kernel
        rules, knots, scaling = values

        def knots_and_gain() -> tuple[Tensor, Tensor]:
            gain = Scaling.unpack(ops.convert_to_tensor(scaling), self.units).edge_gain
            return ops.convert_to_tensor(knots), ops.ones_like(gain[:1]) if self.shared else gain

        project = partial(project_stored, kernel=kernel, knots_and_gain=knots_and_gain)
        return self.rule_store.for_step(rules).with_storage(project)

    def _projected_edge_weights(self, matrix: Tensor) -> Tensor:
        matrix = ops.convert_to_tensor(matrix)
        values = self._forward_values.recall(self._fixed_variables())
        if values is None:
            return matrix
        return self.rule_store.for_step(values[0]).clip_edge_weights(matrix)

    def fixed_projection(self) -> MonotoneProjection:
        """Return the kernel's constraint with the present rules, knots and gain as constants."""
        storage = self.splines.storage
        settings: dict[str, Any] = {"method": self.projection, "degree": self.degree}
        if storage.needs_knots:
            settings |= {"knots": to_numpy(self.knots), "gain": self.read_scaling().edge_gain}
        return MonotoneProjection(None, rules=storage.rules.to_config(), **settings)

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
            self._config_clamp = Clamp.from_config(config["clamp"])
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

    def _width_gain(self, rules: EdgeRules, deep: bool = False) -> np.ndarray:
        return width_gain(rules, even_if_narrow=deep or self.shared)

    def _has_small_steps(self) -> bool:
        """Whether `shrink_steps` has reduced the gains."""
        scaling, usual = self.read_scaling(), self._width_gain(self.rules)
        return bool((scaling.edge_gain < 0.75 * scaling.bias_gain * usual).any())

    def _trainable_parts(self) -> LayerWeights:
        return LayerWeights(self.kernel, self.edge_weights, self.bias)

    def _fixed_variables(self) -> tuple[keras.Variable, ...]:
        return self.stored_rules, self.knots, self.scaling

    def _kernel_penalty(self, _: Tensor) -> Tensor:
        """Apply the regularizer to a kernel with one spline per edge, in the output's units."""
        as_curves = isinstance(self.kernel_regularizer, CurvePenalty)
        weights, knots = self.weight_tensors()[0], ops.convert_to_tensor(self.knots)
        kernel = kernel_to_penalize(weights, knots, self.step_rules(), as_curves)
        if as_curves and self.degree == 2:
            kernel = with_mid_rows(kernel)
        return self.kernel_regularizer(kernel)


def shrink_steps_if_deep(layers: Sequence[SplineLayerState]) -> None:
    """Shrink the steps of a deep model, given all its layers."""
    monotone = [layer for layer in layers if layer.built and layer.rules.direction.any()]
    if len(monotone) >= DEEP_LAYERS:
        for layer in monotone:
            if layer.trainable:
                layer.shrink_steps()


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
