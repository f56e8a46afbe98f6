"""The rule for `Conv1D`, `Conv2D` and `Conv3D`: a `Dense` on each patch of the input."""

import math

import keras
import numpy as np

from keras_monokan.proof.intervals import Interval
from keras_monokan.proof.rules.weighted_layers import apply_kernel
from keras_monokan.proof.step_builder import TOO_LARGE, Builder, NoRuleError, Ref, row_shape
from keras_monokan.proof.steps import ConstantStep, Gather


def convolution(b: Builder, layer: keras.Layer, x: Ref) -> Ref:
    if layer.groups != 1:
        raise NoRuleError("it splits its channels into groups")
    channels = 1 if layer.data_format == "channels_first" else len(x.shape) - 1
    windows = [size for axis, size in enumerate(b.shapes[0]) if axis not in (0, channels)]
    shape = (x.shape[0], *windows, math.prod(layer.kernel_size) * row_shape(x.shape)[channels - 1])
    if b.is_too_large([x], max(math.prod(row_shape(each)) for each in (shape, b.shapes[0]))):
        return b.activate(b.opaque([x], TOO_LARGE, b.shapes[0]), layer.activation)
    x = x.as_float()
    if None in windows and layer.padding != "valid":  # any entry of a patch may be padding
        x = b.scale(x, Interval(np.array(0.0), np.array(1.0)))
    entries = np.arange(b.steps[x.step].size).reshape(row_shape(x.shape))
    index = _patches(layer, np.moveaxis(entries, channels - 1, -1), windows)
    zero = b.add(ConstantStep, [], (x.shape[0], 1), value=np.zeros(1))
    total = apply_kernel(b, layer, b.add(Gather, [x, zero], shape, index=index.ravel()))
    units = np.arange(b.steps[total.step].size).reshape(row_shape(total.shape))
    total = b.add(Gather, [total], index=np.moveaxis(units, -1, channels - 1).ravel())
    return b.activate(total, layer.activation)


def _patches(layer: keras.Layer, entries: np.ndarray, windows: list[int | None]) -> np.ndarray:
    """(*windows, *kernel_size, channels) entries. Padding is the entry after the last."""
    padded = np.pad(entries, [(0, 1)] * len(windows) + [(0, 0)], constant_values=entries.size)
    places = []
    for axis, count in enumerate(windows):
        length, stride = entries.shape[axis], layer.strides[axis]
        taps = np.arange(layer.kernel_size[axis]) * layer.dilation_rate[axis]
        starts = np.arange(count or 1) * stride
        overhang = max(starts[-1] + taps[-1] + 1 - length, 0)
        before = {"valid": 0, "same": overhang // 2, "causal": taps[-1]}[layer.padding]
        # Along an axis of unknown length, one entry stands for all.
        place = (starts[:, None] + taps - before) * (count is not None)
        shape = [1] * (2 * len(windows))
        shape[axis], shape[len(windows) + axis] = place.shape
        places.append(np.where((place >= 0) & (place < length), place, length).reshape(shape))
    return padded[tuple(places)]
