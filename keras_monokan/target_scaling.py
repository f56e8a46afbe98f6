"""Finds which layers give a model's outputs, and the mean and scale of their targets."""

from collections.abc import Iterator, Mapping
from typing import Any

import keras
import numpy as np

from keras_monokan._backend.call_override import override_call
from keras_monokan._utils.sampling import is_stream, sample_rows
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
_INSTEAD = (
    "Leave this target out. If it needs a scale, standardise it or add a keras.layers.Rescaling."
)
Path = tuple[str | int, ...]  # the keys that lead to one output in the model's nested outputs


def target_statistics(
    model: keras.Layer, layers: list[MonoKANDense], row: Rows, y: Data, steps: int | None
) -> dict[int, np.ndarray]:
    """Return the target's mean and scale, (2, units), by the id of each output layer."""
    outputs, sources = _outputs_and_their_layers(model, layers, row)
    names = list(getattr(model, "output_names", None) or ())
    if is_stream(y, len(sources)) and not isinstance(y, tuple):
        y = _sample(y, "`y`", steps)
    shapes = {path: tuple(part.shape[1:]) for path, part in keras.tree.flatten_with_path(outputs)}
    layer_of = dict(zip(shapes, sources, strict=True))
    by_layer: dict[int, list[tuple[str, np.ndarray]]] = {}
    for path, name, target in _match(y, outputs, list(zip(names, shapes, strict=False))):
        if (layer := layer_of[path]) is None:
            raise ValueError(
                f"`adapt` cannot scale the output for {name}, because it does not come straight "
                f"from a MonoKANDense: another layer or operation changes it. {_INSTEAD}"
            )
        values = _read_target(target, name, shapes[path], layer.units, steps)
        _check_scalable(layer, values, name)
        by_layer.setdefault(id(layer), []).append((name, values))
    statistics = {}
    for layer in (layer for layer in layers if id(layer) in by_layer):
        # A layer that gives several outputs has one scale for all of them.
        name = " with ".join(name for name, _ in by_layer[id(layer)])
        values = np.concatenate([values for _, values in by_layer[id(layer)]])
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
                for _, output in keras.tree.flatten_with_path(outputs)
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


def _match(
    y: Data, outputs: Any, aliases: list[tuple[str, Path]], path: Path = (), name: str = "y"
) -> Iterator[tuple[Path, str, Data]]:
    """Yield the path of each output that has a target, the target's name, and the target.

    A dict's keys are those of `outputs`, or else `aliases`: the names of the output layers.
    """
    is_dict, is_list = isinstance(outputs, Mapping), isinstance(outputs, list | tuple)
    if y is None:
        return
    if isinstance(y, Mapping):
        keys = list(outputs) if is_dict else []
        known = keys or [alias for alias, _ in aliases]
        if is_dict and set(y) <= set(keys):
            for key, target in y.items():
                yield from _match(target, outputs[key], [], (*path, key), f"{name}[{key!r}]")
            return
        for key, target in y.items():
            paths = [place for alias, place in aliases if alias == key]
            if len(paths) != 1 or not set(y).isdisjoint(keys):
                unknown = [other for other in y if other not in keys] if keys else [key]
                raise ValueError(
                    f"`{name}` has the key {unknown[0]!r}, which does not name one output. "
                    + (
                        f"The model's outputs are {known}."
                        if known and len(set(known)) == len(known)
                        else "Pass the targets by position, as the model gives its outputs."
                    )
                )
            yield from _match(target, None, [], paths[0], f"{name}[{key!r}]")
    elif not (is_dict or is_list):
        yield path, f"`{name}`", y
    elif is_list and isinstance(y, list | tuple) and len(y) == len(outputs):
        for index, (target, output) in enumerate(zip(y, outputs, strict=True)):
            yield from _match(target, output, [], (*path, index), f"{name}[{index}]")
    elif len(outputs) == 1:
        key = next(iter(outputs)) if is_dict else 0
        yield from _match(y, outputs[key], [], (*path, key), name)
    else:
        expected = f"a dict of {list(outputs)}" if is_dict else f"a list of {len(outputs)}"
        size = f" of {len(y)}" if isinstance(y, list | tuple) else ""
        raise ValueError(
            f"`{name}` must be {expected}, as the model's outputs are. "
            f"Received: {type(y).__name__}{size}."
        )


def _sample(target: Data, name: str, steps: int | None) -> Rows:
    try:
        return sample_rows(target, steps=steps, targets=True)
    except (TypeError, ValueError) as error:
        raise type(error)(str(error).replace("`data`", name)) from None


def _read_target(
    target: Any, name: str, shape: tuple[int, ...], units: int, steps: int | None
) -> np.ndarray:
    """Read and check one output's target, and return it as (values, units)."""
    values = _sample(target, name, steps)
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "fiub":
        received = getattr(values, "dtype", type(values).__name__)
        raise ValueError(f"{name} must be an array of numbers. Received: {received}.")
    if np.prod(values.shape[1:]) != np.prod(shape):
        raise ValueError(
            f"{name} has rows of shape {values.shape[1:] or (1,)}, but the model gives {shape}. It "
            "needs one number for each output. Leave class labels out."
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
