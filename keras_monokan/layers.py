"""The monotone Kolmogorov-Arnold layer."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import keras
import numpy as np

from keras_monokan import types
from keras_monokan._utils.checks import check_count
from keras_monokan._utils.interception import stand_in_for
from keras_monokan._utils.notes import warn_once
from keras_monokan._utils.processes import Processes
from keras_monokan._utils.retracing import retrace_models_using
from keras_monokan._utils.sampling import sample_rows
from keras_monokan.constraints import STORAGE, MonotoneProjection, check_degree, check_method
from keras_monokan.initializers import NearLinear
from keras_monokan.regularizers import CurvePenalty
from keras_monokan.shapes.arguments import (
    CONVEXITY,
    MONOTONICITY,
    OPEN,
    SLOPE_RANGE,
    Bounds,
    parse_range,
    range_to_config,
    restore_positions,
)
from keras_monokan.shapes.clipping import leaky_clip, round_inwards
from keras_monokan.shapes.declaration import Clamp, check_arguments, declared_shapes, demands
from keras_monokan.shapes.edge_rules import EdgeRules
from keras_monokan.spline import knots as placement
from keras_monokan.spline.edges import Edges, knot_values, to_numpy
from keras_monokan.spline.evaluate import base_term, steady_sigmoid
from keras_monokan.spline.forward import SplineSum
from keras_monokan.spline.frozen import FrozenSplines
from keras_monokan.spline.grid import MIN_WIDTH, Curves, Grid, make_grid
from keras_monokan.spline.kernel import SlopeStorage, count_rows, with_mid_rows
from keras_monokan.spline.light_ops import ops
from keras_monokan.spline.reloading import reshaped_note
from keras_monokan.types import Tensor


@keras.saving.register_keras_serializable(package="keras_monokan")
class MonoKANDense(keras.layers.Layer):
    """A Kolmogorov-Arnold layer that is monotone in the inputs you select.

    Every input reaches every unit through its own curve:

        out_j = activation(bias_j + sum_i w_spline_ij S_ij(x_i) + w_base_ij b(x_i))

    `S` is a Hermite spline with straight tails and `b` is `base_activation`. The shapes
    hold for all real inputs, whatever the stored weights are.

    Args:
        units: The number of outputs.
        monotonicity: "increasing", "decreasing" or "none" (or 1, -1, 0): one for all inputs,
            a sequence with one each, or a dict by position in which unlisted inputs are free.
            Left unset, it is increasing in every input without a `slope_range`, so stacking is
            safe, and `MonotonicClamp` may narrow it to what a selection needs.
        num_knots: Knots per input, at least 2.
        degree: 3 for cubic pieces. 2 gives quadratic ones with the same smooth joins, which have
            about half the weights, and are faster.
        base_activation: A non-decreasing activation, or None for no base term.
        activation: A non-decreasing activation for the output.
        use_bias: Whether to add a bias.
        convexity: "convex", "concave" or "none", given as `monotonicity` is.
        slope_range: `(low, high)` limits on each unit's slope, given as `monotonicity` is.
            None leaves a side open.
        output_range: `(low, high)` to clip the output to, after `activation`.
        knot_range: Where the knots lie, evenly, until `adapt` moves them.
        projection: "clamp", or "paper" for the paper's storage and applyCons.
        kernel_initializer: For the packed kernel. The default is `NearLinear()`.
        bias_initializer: As in `Dense`.
        kernel_regularizer: For the packed kernel, such as a `CurvePenalty`.
        bias_regularizer: As in `Dense`.
        activity_regularizer: As in `Dense`.
        bias_constraint: As in `Dense`.
        **kwargs: Those of any layer, such as `name` and `dtype`.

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
        self.units = check_count(units, "units", 1)
        self.num_knots = check_count(num_knots, "num_knots", 2)
        self.degree = check_degree(degree)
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
        if projection == "paper" and isinstance(self.kernel_regularizer, CurvePenalty):
            raise ValueError('`CurvePenalty` reads the default storage. Use projection="clamp".')
        if projection == "paper" and degree != 3:
            raise ValueError('`projection="paper"` is for cubics. Drop it, or use degree=3.')
        check_arguments(self)
        self.input_spec = keras.InputSpec(min_ndim=2)
        self.supports_masking = True
        self._clamp: Clamp | None = None
        self._saved_knots: np.ndarray | None = None
        self._saved_scaling: np.ndarray | None = None

    def build(self, input_shape: tuple[int | None, ...]) -> None:
        inputs = input_shape[-1]
        if inputs is None:
            raise ValueError(f"The last axis needs a known size. Received shape {input_shape}.")
        self._knot_dtype = _knot_dtype(self)
        if self._knot_dtype == "float64":
            _warn_if_float64_is_capped(self.name)
        knots, scaling = self._first_knots(inputs)
        shape = (count_rows(self.num_knots, self.degree), inputs, self.units)
        constraint = self._adopt_rules(self._clamp, shape, knots)
        regularizer = self.kernel_regularizer
        if isinstance(regularizer, CurvePenalty):
            regularizer = _AsRegularizer(self._curve_penalty)
        self.kernel = self.add_weight(
            name="kernel",
            shape=shape,
            initializer=self._first_kernel(shape, knots),
            regularizer=regularizer,
            constraint=constraint,
            autocast=False,
        )
        self.bias: keras.Variable = None
        if self.use_bias:
            self.bias = self.add_weight(
                name="bias",
                shape=(self.units,),
                initializer=self.bias_initializer,
                regularizer=self.bias_regularizer,
                constraint=self.bias_constraint,
                autocast=False,
            )
        fixed = {"dtype": self._knot_dtype, "trainable": False, "autocast": False}
        self.knots = self.add_weight(
            name="knots", shape=knots.shape, initializer=_constant(knots), **fixed
        )
        constraint.follow(self.knots)
        if keras.backend.backend() == "jax":
            vars(self.knots)["assign"] = self._assign_knots_and_copy
        self.base_scaling = self.add_weight(
            name="base_scaling", shape=scaling.shape, initializer=_constant(scaling), **fixed
        )
        self.input_spec = keras.InputSpec(min_ndim=2, axes={-1: inputs})

    def call(self, inputs: Tensor, training: bool | None = None) -> Tensor:
        if stand_in := stand_in_for(self):
            return stand_in(inputs)
        return self.activate(self.totals(inputs, bool(training)), bool(training))

    def compute_output_shape(self, input_shape: tuple[int | None, ...]) -> tuple[int | None, ...]:
        return (*input_shape[:-1], self.units)

    def edges(self) -> Edges:
        """The curves that the layer really uses, after projection, as float64 arrays."""
        grid, curves = self._grid(), self.curves()
        center, scale = to_numpy(self.base_scaling)
        return Edges(
            knots=grid.knots[:, :, 0].T,
            values=knot_values(curves, grid).swapaxes(0, 1),
            slopes=curves.slopes.swapaxes(0, 1),
            mid_slopes=curves.mid_slopes.swapaxes(0, 1),
            bias=np.zeros(self.units) if self.bias is None else to_numpy(self.bias),
            base_weight=curves.base * (self.base_activation is not None),
            base_center=center,
            base_scale=np.maximum(abs(scale), MIN_WIDTH),
            base_activation=self.base_activation,
        )

    def adapt(self, data: types.Data, *, steps: int | None = None) -> None:
        """Move the knots to the quantiles of `data`, and scale the base term to match.

        The curves stretch with their knots, so adapt before training. NaNs are skipped.

        Args:
            data: An array, a DataFrame, or batches of them: a `tf.data.Dataset`, a PyTorch
                `DataLoader`, a `keras.utils.PyDataset` or any iterable.
            steps: How many batches to read. An endless stream needs it.
        """
        processes = Processes(self)
        with processes.failing_together():
            rows = sample_rows(data, steps=steps)
            if not isinstance(rows, np.ndarray):
                raise ValueError("`data` is a dict, but a layer has one input. Pass one array.")
            knots = self.knots_for(rows)
        if not self.built:
            self.build((None, *rows.shape[1:]))
        if self.set_knots(processes.first(knots)):
            retrace_models_using([self])

    # The forward pass in parts, for explanations and exports.

    def totals(self, inputs: Tensor, training: bool = False) -> Tensor:
        """Each unit's bias plus the sum of its edges."""
        dtype, convert = self._knot_dtype, ops.convert_to_tensor
        x = ops.transpose(self._as_matrix(inputs))  # (inputs, rows)
        kernel, knots = ops.cast(convert(self.kernel), dtype), convert(self.knots)
        total, base_weight = self._splines(x, kernel, knots, self.compute_dtype, training)
        if self.base_activation is not None:
            scaling = convert(self.base_scaling)[:, :, None]
            base = base_term(x, scaling, self.base_activation, training)
            total = total + ops.transpose(base_weight) @ base
        total = ops.transpose(total)  # (rows, units)
        if self.bias is not None:
            total = total + ops.cast(convert(self.bias), dtype)
        return self._with_leading_axes(total, inputs)

    def activate(self, totals: Tensor, training: bool = False) -> Tensor:
        """The outputs for these totals: activated, and within the bounds."""
        outputs = self.activation(ops.cast(totals, self.compute_dtype))
        if self._bounds == OPEN:
            return outputs
        if training:
            return leaky_clip(outputs, self._rounded_bounds)
        return ops.clip(outputs, *self._rounded_bounds)

    def frozen(self, wide: bool = False) -> Callable[[Tensor], Tensor]:
        """The layer in inference mode, with its present curves as constants.

        With `wide` it sums in float64, so that a row's bits do not depend on its batch.
        """
        edges, dtype = self.edges(), self._knot_dtype
        groups = self._splines.groups
        dtypes = (dtype, "float64" if wide else self.compute_dtype)
        splines = FrozenSplines(edges, self.degree, groups, dtypes)
        scaling = np.stack([edges.base_center, edges.base_scale]).astype(dtype)
        activation = self.base_activation
        if activation is keras.activations.sigmoid:
            activation = steady_sigmoid  # with no gradient to keep

        def forward(inputs: Tensor) -> Tensor:
            x = self._as_matrix(inputs)
            total = splines(x)
            if activation is not None:
                base = base_term(x, ops.convert_to_tensor(scaling), activation, False)
                total = total + base @ ops.convert_to_tensor(edges.base_weight.astype(dtype))
            return self.activate(self._with_leading_axes(total, inputs))

        return forward

    # The layer's state, for the rest of the package. A change that returns True has left compiled
    # steps stale, so its caller runs `retrace_models_using` unless the model is new.

    @property
    def clamp(self) -> Clamp | None:
        """What has been laid over the layer's own arguments."""
        return self._clamp

    @property
    def rules(self) -> EdgeRules:
        """What each edge is held to, by the arguments and the clamp together."""
        return self._storage.rules

    @property
    def bounds(self) -> Bounds:
        """What the output is held within, likewise."""
        return self._bounds

    def curves(self) -> Curves:
        """The projected curves, in the form that `set_curves` takes."""
        grid = self._grid()
        with np.errstate(invalid="ignore", over="ignore"):
            return self._storage.unpack(self._projected_kernel(), grid, np)

    def set_curves(self, curves: Curves) -> None:
        """Store `curves` on the present knots, projected onto the present rules."""
        grid = self._grid()
        self.kernel.assign(self._storage.project(self._storage.pack(curves, grid), grid, np))

    def project_kernel(self) -> None:
        """Store the weights that `call` really uses."""
        self.kernel.assign(self._projected_kernel())

    def knots_for(self, rows: np.ndarray, hidden: np.ndarray | None = None) -> np.ndarray:
        """Knots for these rows. `hidden` marks the columns that another such layer feeds."""
        inputs = self.kernel.shape[1] if self.built else "inputs"
        if rows.ndim < 2 or (self.built and rows.shape[-1] != inputs) or not rows.size:
            raise ValueError(
                f"Layer {self.name!r} needs `data` of shape (rows, ..., {inputs}). "
                f"Received shape {rows.shape}. A data set must be batched."
            )
        if rows.dtype.kind in "USMm":
            raise ValueError(f"`data` must hold numbers. Received dtype {rows.dtype}.")
        columns = rows.reshape(-1, rows.shape[-1]).T
        owner = f"layer {self.name!r}"
        return placement.knots_for(columns, self.num_knots, _knot_dtype(self), hidden, owner)

    def set_knots(self, knots: np.ndarray) -> bool:
        """Move the knots, and scale the base term to match. The curves stretch with them."""
        if self.projection == "paper":
            # This storage holds slopes in the input's units, so they must be rescaled.
            kernel = to_numpy(self.kernel)
            kernel[: self.num_knots] *= (
                self._grid().spans / make_grid(knots.astype(float), np).spans
            )
            self.kernel.assign(kernel)
        self.knots.assign(knots)
        self.base_scaling.assign(placement.base_scaling(knots))
        return self._refresh(self._clamp)

    def check_clamp(self, clamp: Clamp) -> None:
        """Raise if the layer's projection or dtype cannot keep `clamp`."""
        STORAGE[self.projection](clamp.rules, self.num_knots)
        round_inwards(clamp.output, self.compute_dtype)

    def set_clamp(self, clamp: Clamp) -> bool:
        """Take on a new clamp, and keep as much of the curves as it allows."""
        old, curves, kernel = self.rules, self.curves(), self._projected_kernel()
        stale = self._refresh(clamp)
        new = self.rules
        if new != old:
            # An edge that rose only by default, and must now fall, starts as its mirror image.
            mirror = np.where(old.direction * new.direction < 0, -1, 1)
            self.set_curves(Curves(*(part * mirror for part in curves)))
            tightened = (new.low > old.low) | (new.high < old.high) | new.bent
            self.kernel.assign(np.where(tightened, to_numpy(self.kernel), kernel))
        return stale

    def remove_edges(self, removed: np.ndarray) -> bool:
        """Hold the edges that are marked in (inputs, units) at zero from now on."""
        rules = EdgeRules.of(np.where(removed, 0, -np.inf), np.where(removed, 0, np.inf))
        if self._clamp is None:
            return self.set_clamp(Clamp(rules))
        return self.set_clamp(replace(self._clamp, rules=self._clamp.rules & rules))

    def _first_knots(self, inputs: int) -> tuple[np.ndarray, np.ndarray]:
        """The knots and base scaling from the config if they fit, or else even ones."""
        knots, scaling = self._saved_knots, self._saved_scaling
        if knots is not None and scaling is not None and knots.shape == (inputs, self.num_knots):
            return knots, scaling
        even = np.linspace(*self.knot_range, self.num_knots)
        knots = placement.separate(np.tile(even, (inputs, 1)), self._knot_dtype)
        return knots, placement.base_scaling(knots)

    def _first_kernel(self, shape: tuple[int, ...], knots: np.ndarray) -> types.Initializer:
        if not isinstance(self.kernel_initializer, NearLinear):
            return self.kernel_initializer
        kernel = self.kernel_initializer.draw(shape, self.rules, self.degree)
        if self.projection == "paper":
            grid = make_grid(knots.astype(float), np)
            curves = SlopeStorage(self.rules, self.num_knots).unpack(kernel, grid, np)
            kernel = self._storage.pack(curves, grid)
        return _constant(kernel)

    def _curve_penalty(self, kernel: Tensor) -> Tensor:
        """A curve costs the same whether or not it is held convex, which changes its storage."""
        if isinstance(self._storage, SlopeStorage) and self.rules.bent.any():
            kernel = ops.cast(ops.convert_to_tensor(kernel), self._knot_dtype)
            grid = make_grid(ops.convert_to_tensor(self.knots))
            kernel = self._storage.without_steps(kernel, grid)
        if self.degree == 2:
            kernel = with_mid_rows(ops.convert_to_tensor(kernel))
        return self.kernel_regularizer(kernel)

    def _as_matrix(self, inputs: Tensor) -> Tensor:
        x = ops.cast(ops.convert_to_tensor(inputs), self._knot_dtype)
        return ops.reshape(x, (-1, self.kernel.shape[1]))

    def _with_leading_axes(self, total: Tensor, inputs: Tensor) -> Tensor:
        if len(inputs.shape) > 2:
            total = ops.reshape(total, (*ops.shape(inputs)[:-1], self.units))
        return total

    def _grid(self) -> Grid:
        if not self.built:
            raise ValueError(f"Layer {self.name!r} has no weights yet. Call, build or adapt it.")
        return make_grid(to_numpy(self.knots), np)

    def _projected_kernel(self) -> np.ndarray:
        return self._storage.project(to_numpy(self.kernel), self._grid(), np)

    def _adopt_rules(
        self, clamp: Clamp | None, shape: tuple[int, ...], knots: np.ndarray
    ) -> MonotoneProjection:
        rules, bounds = demands(self, clamp, shape[1])
        copy = knots if STORAGE[self.projection](rules, self.num_knots).needs_knots else None
        constraint = MonotoneProjection(
            None, method=self.projection, knots=copy, rules=rules.to_config(), degree=self.degree
        )
        self._storage = constraint.storage_for(shape)
        self._splines = SplineSum(self._storage, self.degree, self.units)
        self._clamp, self._bounds = clamp, bounds
        self._rounded_bounds = round_inwards(bounds, self.compute_dtype)
        return constraint

    def _refresh(self, clamp: Clamp | None) -> bool:
        """Take on `clamp` and the present knots. Says whether compiled steps are now stale."""
        before = (self._bounds, self.kernel.constraint.get_config())
        self.kernel.constraint = self._adopt_rules(clamp, self.kernel.shape, to_numpy(self.knots))
        self.kernel.constraint.follow(self.knots)
        return before != (self._bounds, self.kernel.constraint.get_config())

    def _assign_knots_and_copy(self, value: Tensor) -> Tensor:
        """The constraint's copy must follow even a model's `set_weights`, which calls no layer."""
        import jax

        value = type(self.knots).assign(self.knots, value)
        copy = self.kernel.constraint.knots
        needed = copy is not None and not isinstance(value, jax.core.Tracer)
        if needed and not np.array_equal(copy, to_numpy(self.knots)):
            self._refresh(self._clamp)
            retrace_models_using([self])
        return value

    # Saving.

    def save_own_variables(self, store: Any) -> None:
        for name in self._stored_names():
            store[name] = getattr(self, name)
        if self._clamp is not None:
            store["clamp"] = self._clamp.to_bytes()
        if self.built:
            resolved = self._clamp is not None and self._clamp.resolved
            shapes = declared_shapes(self, self.kernel.shape[1], with_default=not resolved)
            store["declared"] = Clamp(EdgeRules.from_shapes(shapes)).to_bytes()

    def load_own_variables(self, store: Any) -> None:
        names = self._stored_names()
        keys = list(store.keys())
        saved = {
            name: tuple(store[name].shape) for name in keys if name not in ("clamp", "declared")
        }
        expected = {name: tuple(getattr(self, name).shape) for name in names}
        if saved != expected:
            raise ValueError(
                f"Layer {self.name!r} has weights {expected}, but the file has {saved}. "
                "Build the layer as it was when saved."
            )
        if not names:
            return
        clamp = Clamp.from_bytes(store["clamp"][...]) if "clamp" in keys else self._clamp
        stale = self._refresh(clamp)
        for name in names:
            getattr(self, name).assign(store[name])
        if self._refresh(clamp) or stale:
            retrace_models_using([self])
        saved_rules = None
        if "declared" in keys:
            saved_rules = Clamp.from_bytes(store["declared"][...]).rules
            if clamp is not None and "clamp" in keys:
                saved_rules &= clamp.rules
        # A layer that was made from the config saved with these weights has their rules.
        from_config = np.array_equal(np.asarray(self._saved_knots), to_numpy(self.knots))
        if saved_rules is not None or not from_config:
            kernel, has_base = to_numpy(self.kernel), self.base_activation is not None
            warn_once(
                reshaped_note(self.name, kernel, self._grid(), self._storage, saved_rules, has_base)
            )

    def _stored_names(self) -> list[str]:
        if not self.built:
            return []
        names = ["kernel", "knots", "base_scaling"]
        return [*names, "bias"] if self.use_bias else names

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
        if self._clamp is not None:
            config["clamp"] = self._clamp.to_config()
        if self.built:  # so that `clone_model` keeps the knots while it draws new weights
            config["knots"] = to_numpy(self.knots).tolist()
            config["base_scaling"] = to_numpy(self.base_scaling).tolist()
        return config

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        config = dict(config)
        clamp = config.pop("clamp", None)
        knots, scaling = config.pop("knots", None), config.pop("base_scaling", None)
        for argument in ("monotonicity", "convexity", "slope_range"):
            config[argument] = restore_positions(config.get(argument))
        layer = cls(**config)
        if clamp is not None:
            layer._clamp = Clamp.from_config(clamp)
        if knots is not None:
            layer._saved_knots, layer._saved_scaling = np.array(knots), np.array(scaling)
        return layer


class _AsRegularizer(keras.regularizers.Regularizer):
    """Keras 3.13 takes no plain function as a weight's regularizer."""

    def __init__(self, penalty: Callable[[Tensor], Tensor]) -> None:
        self.penalty = penalty

    def __call__(self, x: Tensor) -> Tensor:
        return self.penalty(x)


def _knot_dtype(layer: MonoKANDense) -> str:
    return "float64" if layer.variable_dtype == "float64" else "float32"


def _warn_if_float64_is_capped(name: str) -> None:
    """On PyTorch, Keras rounds to float32 without a word. Keras 3.13 has no such mode."""
    has_mode = keras.backend.backend() == "torch" and hasattr(keras.config, "x64_mode")
    if has_mode and keras.config.x64_mode() == "off":
        warnings.warn(
            f"Layer {name!r} is float64, but Keras's `x64_mode` is 'off', which rounds its "
            "inputs and activations to float32. Set KERAS_X64_MODE=explicit_x64, or call "
            '`keras.config.set_x64_mode("explicit_x64")` before building the model.',
            stacklevel=2,
        )


def _constant(value: np.ndarray) -> Callable[..., Tensor]:
    """An initializer that gives `value`."""
    return lambda shape, dtype=None: ops.convert_to_tensor(value, dtype=dtype)
