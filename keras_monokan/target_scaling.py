"""Finds which layers give a model's outputs, and the mean and scale of their targets."""

from collections.abc import Mapping
from typing import Any

import keras
import numpy as np

from keras_monokan._backend.call_override import override_call
from keras_monokan._utils.sampling import sample_rows
from keras_monokan._utils.user_warnings import warn_once
from keras_monokan.layers import MonoKANDense
from keras_monokan.spline.edges import to_numpy
from keras_monokan.spline.knots import fences
from keras_monokan.types import Data, Rows, Tensor

# A squared error's gradient is proportional to the square of the target's scale. Below SMALL_SCALE,
# Adam's default `epsilon` outweighs the gradient. Above LARGE_SCALE, the squared gradient overflows
# float32. Above LARGE_FLOAT16_SCALE, the gradient overflows float16, and Keras skips steps until it
# has lowered the loss scale.
SMALL_SCALE, LARGE_SCALE, LARGE_FLOAT16_SCALE = 3e-3, 2e9, 10.0
_RESOLUTION = {"bfloat16": 2.0**-8, "float16": 2.0**-11, "float32": 2.0**-24, "float64": 2.0**-53}
_IN_FLOAT32 = 'Give that layer dtype="float32".'
_INSTEAD = "Leave `y` out, and standardise the target or add a keras.layers.Rescaling yourself."


def target_statistics(
    model: keras.Layer, layers: list[MonoKANDense], row: Rows, y: Data, steps: int | None
) -> dict[int, np.ndarray]:
    """Return the target's mean and scale, (2, units), by the id of each output layer."""
    outputs, sources = _outputs_and_their_layers(model, layers, row)
    names = list(getattr(model, "output_names", None) or ())
    statistics = {}
    for (name, target), output, layer in zip(
        _by_output(y, outputs, names), keras.tree.flatten(outputs), sources, strict=True
    ):
        if layer is None:
            raise ValueError(
                f"`adapt` cannot scale the output for {name}, because it does not come straight "
                f"from a MonoKANDense: another layer or operation changes it. {_INSTEAD}"
            )
        values = _read_target(target, name, tuple(output.shape[1:]), layer.units, steps)
        _check_scalable(layer, values, name)
        mean, spread = np.transpose([_mean_and_spread(column) for column in values.T])
        is_constant = spread <= 1e-14 * abs(mean) + 1e7 * np.finfo(layer.knot_dtype).tiny
        scale = np.where(is_constant, 1.0, spread)
        statistics[id(layer)] = np.stack([mean, scale]).astype(layer.knot_dtype)
        in_float16 = any(other.compute_dtype == "float16" for other in layers)
        warn_once(_rounding_warnings(layer, mean * ~is_constant, scale, name))
        warn_once(_gradient_warnings(scale.max(), in_float16, name))
    return statistics


def _mean_and_spread(column: np.ndarray) -> tuple[float, float]:
    """Return the mean and standard deviation without outliers.

    One extreme value would otherwise make every step too large for the other rows.
    """
    column = column[~np.isnan(column)]
    low, high = fences(column, 0.0)
    inliers = column[(column >= low) & (column <= high)]
    return inliers.mean(), inliers.std()


def _rounding_warnings(
    layer: MonoKANDense, mean: np.ndarray, scale: np.ndarray, name: str
) -> list[str]:
    dtype, worst = layer.compute_dtype, np.argmax(abs(mean) / scale)
    if _RESOLUTION[dtype] * abs(mean[worst]) < 0.05 * scale[worst]:
        return []
    return [
        f"{name} has a mean of {mean[worst]:.4g} and a standard deviation of only "
        f"{scale[worst]:.2g}, so layer {layer.name!r} will round most of its differences away in "
        f"{dtype}. " + (_IN_FLOAT32 if "16" in dtype else "Subtract a constant from the target.")
    ]


def _gradient_warnings(scale: float, in_float16: bool, name: str) -> list[str]:
    if SMALL_SCALE <= scale <= (LARGE_FLOAT16_SCALE if in_float16 else LARGE_SCALE):
        return []
    return [
        f"{name} has a standard deviation of {scale:.2g}, so a squared error's gradients are too "
        f"{'small' if scale < 1 else 'large'} to train with. Compile with "
        f"loss_weights={scale**-2:.0e}."
    ]


def _outputs_and_their_layers(
    model: keras.Layer, layers: list[MonoKANDense], row: Rows
) -> tuple[Any, list[MonoKANDense | None]]:
    """Return the model's outputs, and for each one the layer that produces it directly, or None.

    Each layer is made to return random numbers of several magnitudes. An output comes directly from
    a layer if it always equals that layer's numbers.
    """
    generator = np.random.default_rng(0)
    returned: dict[int, list[Tensor]] = {}

    def random_override(layer: MonoKANDense, size: float) -> Any:
        def random_outputs(inputs: Tensor) -> Tensor:
            values = size * generator.uniform(1, 2, (*inputs.shape[:-1], layer.units))
            returned[id(layer)].append(keras.ops.convert_to_tensor(values, layer.compute_dtype))
            return returned[id(layer)][-1]

        return random_outputs

    matches = []
    for size in (1e4, -1e4, 0.1, -0.1):
        returned.update({id(layer): [] for layer in layers})
        with override_call({id(layer): random_override(layer, size) for layer in layers}):
            outputs = model(row)
        matches.append(
            [
                [_is_among(output, returned[id(layer)]) for layer in layers]
                for output in keras.tree.flatten(outputs)
            ]
        )
    always = np.all(matches, axis=0)
    return outputs, [
        layers[is_source.argmax()] if is_source.any() else None for is_source in always
    ]


def _is_among(output: Tensor, calls: list[Tensor]) -> bool:
    """Whether `output` is one call's result, or all results joined, as under `TimeDistributed`."""
    values, results = to_numpy(output).ravel(), [to_numpy(call).ravel() for call in calls]
    return any(
        np.array_equal(values, result) for result in (*results, np.concatenate([[], *results]))
    )


def _by_output(y: Any, outputs: Any, names: list[str]) -> list[tuple[str, Any]]:
    """Pair each output's target with its name for messages. `names` are the output names."""
    if (
        isinstance(y, Mapping)
        and not isinstance(outputs, Mapping)
        and set(y) == set(names) != set()
    ):
        return [(f"`y[{name!r}]`", y[name]) for name in names]
    if not isinstance(outputs, Mapping | list | tuple):
        return [("`y`", y)]
    if isinstance(outputs, Mapping) and isinstance(y, Mapping) and set(y) == set(outputs):
        return [(f"`y[{key!r}]`", y[key]) for key in sorted(outputs)]
    if not isinstance(outputs, Mapping) and isinstance(y, list | tuple) and len(y) == len(outputs):
        return [(f"`y[{index}]`", target) for index, target in enumerate(y)]
    if len(outputs) == 1 and not isinstance(y, Mapping):
        return [("`y`", y)]
    expected = (
        f"a dict of {sorted(outputs)}"
        if isinstance(outputs, Mapping)
        else f"a list of {len(outputs)}"
    )
    raise ValueError(
        f"`y` must be {expected}, as the model's outputs are. Received: {type(y).__name__}."
    )


def _read_target(
    target: Any, name: str, shape: tuple[int, ...], units: int, steps: int | None
) -> np.ndarray:
    """Read and check one output's target, and return it as (values, units)."""
    try:
        values = sample_rows(target, steps=steps, targets=True)
    except (TypeError, ValueError) as error:
        raise type(error)(str(error).replace("`data`", name)) from None
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "fiub":
        received = getattr(values, "dtype", type(values).__name__)
        raise ValueError(f"{name} must be an array of numbers. Received: {received}.")
    if np.prod(values.shape[1:]) != np.prod(shape):
        raise ValueError(
            f"{name} has rows of shape {values.shape[1:] or (1,)}, but the model gives {shape}. It "
            "needs one number for each output. For class labels, leave `y` out."
        )
    values = values.reshape(-1, units).astype(float)
    if np.isnan(values).all(axis=0).any():
        raise ValueError(f"{name} has a column that is all NaN. It needs finite values.")
    return values


def _check_scalable(layer: MonoKANDense, values: np.ndarray, name: str) -> None:
    dtype = "float16" if layer.compute_dtype == "float16" else layer.knot_dtype
    if layer.activation is not keras.activations.linear:
        reason = "has an `activation`, after which a scale would mean something else"
    elif layer.use_bias and layer.bias_constraint is not None:
        reason = "has a `bias_constraint`, which the target's mean would get around"
    elif not layer.trainable:
        reason = "is frozen"
    elif np.nanmax(abs(values)) > np.finfo(dtype).max / 4:
        reason = f"computes in {dtype}, which cannot hold such values"
    else:
        return
    raise ValueError(
        f"`adapt` cannot scale the output for {name}, because layer {layer.name!r} {reason}. "
        + (_IN_FLOAT32 if "float16" in reason else _INSTEAD)
    )
