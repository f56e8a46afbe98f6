"""The monotone Kolmogorov-Arnold layer."""

import math
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import keras
import numpy as np
from numpy.typing import ArrayLike

from keras_monokan import layer_files, types
from keras_monokan._backend.call_override import call_override_for
from keras_monokan._backend.forking import note_backend_run
from keras_monokan._backend.light_ops import ops
from keras_monokan._backend.processes import ProcessGroup
from keras_monokan._utils.checks import check_count
from keras_monokan._utils.sampling import sample_rows
from keras_monokan.constraints import check_degree, check_method
from keras_monokan.initializers import NearLinear
from keras_monokan.layer_state import SplineLayerState
from keras_monokan.regularizers import CurvePenalty
from keras_monokan.shapes.arguments import (
    CONVEXITY,
    MONOTONICITY,
    SLOPE_RANGE,
    parse_range,
    range_to_config,
    restore_positions,
)
from keras_monokan.shapes.declaration import check_arguments, parse_connections
from keras_monokan.spline.edges import Edges
from keras_monokan.spline.evaluate import base_term
from keras_monokan.spline.frozen import frozen_totals
from keras_monokan.spline.step_rules import StepRules
from keras_monokan.types import Tensor


@keras.saving.register_keras_serializable(package="keras_monokan")
class MonoKANDense(SplineLayerState):
    """A Kolmogorov-Arnold layer that is monotone in the inputs you select.

    Each input is connected to each unit by an *edge*, which is a learned curve:

        out_j = activation(bias_j + sum_i w_spline_ij S_ij(x_i) + w_base_ij b(x_i))

    `S` is a Hermite spline with straight tails and `b` is `base_activation`. The shape
    constraints hold for all real inputs, whatever the stored weights are.

    Args:
        units: The number of outputs.
        monotonicity: "increasing", "decreasing" or "none" (or 1, -1, 0). Give one value for all
            inputs, a sequence with one per input, or a dict by position, in which unlisted inputs
            are free. By default the layer increases in every input that has no `slope_range`, so
            stacked layers stay monotone. `MonotonicClamp` may relax that default to the
            constraints that its selected inputs need.
        num_knots: Knots per input, at least 2.
        degree: 3 for cubic pieces. 2 gives quadratic pieces, which also have a continuous
            slope. They have about half the weights, and are faster.
        shared: Whether all edges from one input share one spline, with one weight per edge.
            Such a layer trains about as many weights as `Dense`. It cannot keep a `slope_range`.
        connections: A boolean array (inputs, units). An edge marked False is always zero.
        base_activation: A non-decreasing activation, or None for no base term.
        activation: A non-decreasing activation for the output.
        use_bias: Whether to add a bias.
        convexity: "convex", "concave" or "none", given as `monotonicity` is.
        slope_range: `(low, high)` limits on each unit's slope, given as `monotonicity` is.
            None leaves a side open.
        output_range: `(low, high)` to clip the output to, after `activation`.
        knot_range: The range over which the knots are evenly spaced until `adapt` moves them.
        projection: "clamp", or "paper" for the paper's kernel layout and its projection, applyCons.
        kernel_initializer: The initializer of the packed kernel. The default is `NearLinear()`.
        bias_initializer: As in `Dense`.
        kernel_regularizer: The regularizer of the packed kernel, such as a `CurvePenalty`.
        bias_regularizer: As in `Dense`.
        activity_regularizer: As in `Dense`.
        bias_constraint: As in `Dense`.
        **kwargs: The arguments of any Keras layer, such as `name` and `dtype`.

    Shape:
        (batch, ..., inputs) to (batch, ..., units).

    Example:
        >>> layer = MonoKANDense(3, monotonicity={0: "decreasing"})
        >>> tuple(layer(np.zeros((5, 2))).shape)
        (5, 3)
        >>> bool((layer.edges().slopes[0] <= 0).all())
        True
    """

    def __init__(
        self,
        units: int,
        monotonicity: types.Monotonicity = None,
        *,
        num_knots: int = 8,
        degree: int = 3,
        shared: bool = False,
        connections: ArrayLike | None = None,
        base_activation: types.Activation = "sigmoid",
        activation: types.Activation = None,
        use_bias: bool = True,
        convexity: types.Convexity = None,
        slope_range: types.SlopeRange = None,
        output_range: types.Range = None,
        knot_range: tuple[float, float] = (-2.0, 2.0),
        projection: types.Projection = "clamp",
        kernel_initializer: types.Initializer = None,
        bias_initializer: types.Initializer = "zeros",
        kernel_regularizer: types.Regularizer = None,
        bias_regularizer: types.Regularizer = None,
        activity_regularizer: types.Regularizer = None,
        bias_constraint: types.Constraint = None,
        **kwargs: Any,
    ) -> None:
        # Inputs and knots stay float32 under mixed precision, which would merge nearby knots.
        kwargs["autocast"] = False
        super().__init__(activity_regularizer=activity_regularizer, **kwargs)
        _check_policy(self.dtype_policy)
        self.units = check_count(units, "units", 1)
        self.num_knots = check_count(num_knots, "num_knots", 2)
        self.degree = check_degree(degree)
        self.shared = shared
        self.connections = parse_connections(connections, self.units)
        self.monotonicity = MONOTONICITY.to_config(monotonicity)
        self.convexity = CONVEXITY.to_config(convexity)
        self.slope_range = SLOPE_RANGE.to_config(slope_range)
        self.output_range = parse_range(output_range, "output_range")
        self.knot_range = parse_range(knot_range, "knot_range")
        if math.isinf(self.knot_range[1] - self.knot_range[0]):
            raise ValueError(f"`knot_range` needs two finite ends. Received: {knot_range!r}.")
        check_method(projection, "projection")
        self.projection = projection
        self.base_activation = keras.activations.get(base_activation) if base_activation else None
        self.activation = keras.activations.get(activation)
        self.use_bias = use_bias
        self.kernel_initializer = keras.initializers.get(kernel_initializer or NearLinear())
        self.bias_initializer = keras.initializers.get(bias_initializer)
        self.kernel_regularizer = keras.regularizers.get(kernel_regularizer)
        self.bias_regularizer = keras.regularizers.get(bias_regularizer)
        self.bias_constraint = keras.constraints.get(bias_constraint)
        _check_options(self)
        check_arguments(self)
        self.input_spec = keras.InputSpec(min_ndim=2)
        self.supports_masking = True
        self.symbolic_inputs: deque[keras.KerasTensor] = deque()  # Keras would track a list

    def build(self, input_shape: tuple[int | None, ...]) -> None:
        inputs = input_shape[-1]
        if inputs is None:
            raise ValueError(f"The last axis needs a known size. Received shape {input_shape}.")
        note_backend_run()
        self.build_weights(inputs)
        self.input_spec = keras.InputSpec(min_ndim=2, axes={-1: inputs})

    def call(self, inputs: Tensor, training: bool | None = None) -> Tensor:
        if override := call_override_for(self):
            return override(inputs)
        rules, training = self.step_rules(), bool(training)
        return self._activate(self._totals(inputs, rules, training), rules, training)

    def symbolic_call(self, *args: Any, **kwargs: Any) -> keras.KerasTensor:
        """Record each use in a Keras graph, so that `constrain` can tell if it is shared."""
        self.symbolic_inputs.append(args[0] if args else kwargs["inputs"])
        return super().symbolic_call(*args, **kwargs)

    def compute_output_shape(self, input_shape: tuple[int | None, ...]) -> tuple[int | None, ...]:
        return (*input_shape[:-1], self.units)

    @keras.layers.Layer.dtype_policy.setter
    def dtype_policy(self, value: keras.DTypePolicy | str) -> None:
        _check_policy(keras.dtype_policies.get(value))
        keras.layers.Layer.dtype_policy.fset(self, value)

    def edges(self) -> Edges:
        """Return the curves that the layer computes with, after projection, as float64 arrays."""
        grid, scaling, splines = self.grid(), self.read_scaling(), self.splines
        with np.errstate(invalid="ignore", over="ignore"):
            weights = splines.project(self.read_weights(), grid)
            curves = splines.edge_curves(weights, grid)
        return Edges.of(curves, grid, weights.bias, scaling.base, self.base_activation)

    def adapt(self, data: types.Data, *, steps: int | None = None) -> None:
        """Move the knots to the quantiles of `data`, and scale the base term to match.

        The curves stretch with their knots, so adapt before training. NaNs are skipped.

        Args:
            data: An array, a DataFrame, or batches of them: a `tf.data.Dataset`, a PyTorch
                `DataLoader`, a `keras.utils.PyDataset` or any iterable.
            steps: How many batches to read. It is required for an endless stream.
        """
        processes = ProcessGroup(self)
        with processes.failing_together():
            rows = sample_rows(data, steps=steps)
            if not isinstance(rows, np.ndarray):
                raise ValueError("`data` is a dict, but a layer has one input. Pass one array.")
            knots = self.knots_for(rows)
        if not self.built:
            self.build((None, *rows.shape[1:]))
        self.set_knots(processes.broadcast(knots))

    # The forward pass in parts, for explanations and exports.

    def totals(self, inputs: Tensor, training: bool = False) -> Tensor:
        """Return each unit's bias plus the sum of its edges, before the activation."""
        return self._totals(inputs, self.step_rules(), training)

    def activate(self, totals: Tensor, training: bool = False) -> Tensor:
        """Apply the activation to `totals`, and clip the result to the output range."""
        return self._activate(totals, self.step_rules(), training)

    def frozen(self, wide: bool = False) -> Callable[[Tensor], Tensor]:
        """Return the layer's inference function, with its current curves as constants.

        With `wide` it sums in float64, so that a row's result does not depend on its batch.
        """
        dtypes = (self.knot_dtype, "float64" if wide else self.compute_dtype)
        totals = frozen_totals(self.edges(), self.degree, dtypes)
        rules = self.rule_store.read().constants

        def predict(x: Tensor) -> Tensor:
            total = self._with_leading_axes(totals(self._as_matrix(x)), x)
            return self._activate(total, rules, training=False)

        return predict

    def _totals(self, inputs: Tensor, rules: StepRules, training: bool) -> Tensor:
        weights, scaling = self.weight_tensors()
        base = self.base_activation and partial(
            base_term, activation=self.base_activation, training=training
        )
        x, knots = self._as_matrix(inputs), ops.convert_to_tensor(self.knots)
        total = self.forward_pass(
            x, weights, knots, scaling, rules, base, self.compute_dtype, training
        )
        return self._with_leading_axes(total, inputs)

    def _activate(self, totals: Tensor, rules: StepRules, training: bool) -> Tensor:
        return rules.clip_outputs(self.activation(ops.cast(totals, self.compute_dtype)), training)

    def _as_matrix(self, inputs: Tensor) -> Tensor:
        x = ops.cast(ops.convert_to_tensor(inputs), self.knot_dtype)
        return ops.reshape(x, (-1, self.num_inputs))

    def _with_leading_axes(self, total: Tensor, inputs: Tensor) -> Tensor:
        if len(inputs.shape) > 2:
            total = ops.reshape(total, (*ops.shape(inputs)[:-1], self.units))
        return total

    # Saving.

    def save_own_variables(self, store: Any) -> None:
        layer_files.save(self, store)

    def load_own_variables(self, store: Any) -> None:
        layer_files.load(self, store)

    def get_config(self) -> dict[str, Any]:
        base = self.base_activation and keras.activations.serialize(self.base_activation)
        config = {
            **super().get_config(),
            "units": self.units,
            "monotonicity": self.monotonicity,
            "num_knots": self.num_knots,
            "base_activation": base,
            "activation": keras.activations.serialize(self.activation),
            "use_bias": self.use_bias,
            "convexity": self.convexity,
            "slope_range": self.slope_range,
            "output_range": range_to_config(self.output_range),
            "knot_range": list(self.knot_range),
            "projection": self.projection,
            "kernel_initializer": keras.initializers.serialize(self.kernel_initializer),
            "bias_initializer": keras.initializers.serialize(self.bias_initializer),
            "kernel_regularizer": keras.regularizers.serialize(self.kernel_regularizer),
            "bias_regularizer": keras.regularizers.serialize(self.bias_regularizer),
            "bias_constraint": keras.constraints.serialize(self.bias_constraint),
        }
        config.pop("autocast", None)
        if self.degree != 3:
            config["degree"] = self.degree
        if self.shared:
            config["shared"] = True
        if self.connections is not None:
            config["connections"] = self.connections.astype(int).tolist()
        return config | self.state_config()

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        config = dict(config)
        state = {key: config.pop(key) for key in cls.STATE_KEYS if key in config}
        for argument in ("monotonicity", "convexity", "slope_range"):
            config[argument] = restore_positions(config.get(argument))
        layer = cls(**config)
        layer.restore_state(state)
        return layer


def _check_policy(policy: keras.DTypePolicy) -> None:
    if policy.quantization_mode is not None:
        raise NotImplementedError(
            f"A MonoKANDense cannot take the quantized dtype policy {policy.name!r}. Call "
            "`model.quantize`, which leaves it in floats, or quantize a LiteRT export."
        )


def _check_options(layer: MonoKANDense) -> None:
    """Refuse combinations of options that the layer cannot support."""
    if not isinstance(layer.shared, bool | np.bool_):
        raise ValueError(f"`shared` must be True or False. Received: {layer.shared!r}.")
    if layer.projection != "paper":
        return
    if isinstance(layer.kernel_regularizer, CurvePenalty):
        raise ValueError('`CurvePenalty` reads the default storage. Use projection="clamp".')
    if layer.degree != 3:
        raise ValueError('`projection="paper"` is for cubics. Drop it, or use degree=3.')
    if layer.shared:
        raise ValueError('`projection="paper"` has no shared splines. Drop it, or `shared=True`.')
