"""Rules for the layers with weights or fixed scales."""

import math
from functools import partial
from typing import Any

import keras
import numpy as np
from keras import layers

from keras_monokan.clamped_layers import weight_in_use
from keras_monokan.layers import MonoKANDense
from keras_monokan.proof import intervals
from keras_monokan.proof.intervals import Interval
from keras_monokan.proof.step_builder import (
    TOO_LARGE,
    Builder,
    NoRuleError,
    Ref,
    check_finite,
    row_shape,
)
from keras_monokan.proof.steps import EdgeSum, Leaky, Pointwise
from keras_monokan.shapes import activations
from keras_monokan.spline import ranges
from keras_monokan.spline.edges import Edges, to_numpy

WEIGHTS_PER_ENTRY = 128  # this many weights cost the proof about as much as one entry


def mono_kan(b: Builder, layer: MonoKANDense, x: Ref) -> Ref:
    """The rule for `MonoKANDense`: a sum of edges, then the activation, then the output clip."""
    edges = layer.edges()
    check_finite(edges.knots, edges.values, edges.slopes, edges.mid_slopes, edges.base_weight)
    if (np.diff(edges.knots, axis=1) < 1e-29).any():
        raise NoRuleError("its knots are not distinct", never_nan=False)
    base = activations.identify(edges.base_activation)
    if edges.base_activation and not (base or activations.never_gives_nan(edges.base_activation)):
        raise NoRuleError("its base activation may compute anything")
    base_slope = Interval(*map(np.array, base.slopes)) if base else Interval.everything(())
    weight = intervals.multiply(
        Interval.point(edges.base_weight), Interval.around(1 / edges.base_scale[:, None])
    )
    convex, concave = ranges.curvature(edges)
    positive, negative = edges.base_weight > 0, edges.base_weight < 0
    not_concave, not_convex = not (base and base.concave), not (base and base.convex)
    total = b.add(
        EdgeSum,
        [x.as_float()],
        layer=layer,
        slope=intervals.add(
            Interval(*ranges.slope_range(edges)), intervals.multiply(weight, base_slope)
        ),
        convex=convex & ~(positive & not_convex) & ~(negative & not_concave),
        concave=concave & ~(positive & not_concave) & ~(negative & not_convex),
        values=partial(_edge_values, edges),
    )
    activated = b.activate(total, layer.activation)
    return b.add(Pointwise, [activated], layer=layer, activation=activations.clip(*layer.bounds))


def _edge_values(edges: Edges, x: Interval) -> Interval:
    """Bounds on each unit: the splines between the knots, their linear tails, and the base term."""
    x = Interval(x.low.T[:, :, None], x.high.T[:, :, None])  # (inputs, positions, 1)
    terms = Interval(*ranges.knot_span_range(edges)).map(lambda end: end[:, None])
    zero = np.zeros_like(x.low)
    left = Interval(np.minimum(x.low - edges.knots[:, :1, None], 0), zero)
    right = Interval(zero, np.maximum(x.high - edges.knots[:, -1:, None], 0))
    for reach, slope in ((left, edges.slopes[:, :1]), (right, edges.slopes[:, -1:])):
        tail = intervals.multiply(reach.widened(1e-15), Interval.point(slope))
        terms = intervals.add(terms, tail)
    base = activations.identify(edges.base_activation)
    reach = Interval(*base([-np.inf, np.inf])).widened(1e-15) if base else Interval.everything(())
    terms = intervals.add(
        terms, intervals.multiply(Interval.point(edges.base_weight[:, None]), reach)
    )
    return intervals.add(
        intervals.sum_rows(terms).map(lambda end: end[0]), Interval.point(edges.bias)
    )


def linear(b: Builder, x: Ref, kernel: np.ndarray, bias: np.ndarray | float, **fields: Any) -> Ref:
    """`x @ kernel + bias` as an `EdgeSum` whose edges are straight lines."""
    check_finite(kernel, bias)
    slope, straight = Interval.point(kernel), np.ones(kernel.shape, bool)
    return b.add(
        EdgeSum,
        [x],
        (*x.shape[:-1], kernel.shape[1]),
        slope=slope,
        convex=straight,
        concave=straight,
        values=lambda v: intervals.add(intervals.matmul(v, slope), Interval.point(bias)),
        **fields,
    )


def dense(b: Builder, layer: layers.Dense, x: Ref) -> Ref:
    weights = x.shape[-1] * layer.units
    if b.is_too_large([x], max(math.prod(row_shape(b.shapes[0])), weights // WEIGHTS_PER_ENTRY)):
        total = b.opaque([x], TOO_LARGE, b.shapes[0])
    else:
        total = apply_kernel(b, layer, x)
    return b.activate(total, layer.activation)


def apply_kernel(b: Builder, layer: keras.Layer, x: Ref) -> Ref:
    """`x` times the layer's kernel as a matrix, plus its bias."""
    kernel = to_numpy(weight_in_use(layer))
    bias = 0.0 if layer.bias is None else to_numpy(layer.bias)
    return linear(b, x.as_float(), kernel.reshape(-1, kernel.shape[-1]), bias, layer=layer)


def batch_normalization(b: Builder, layer: layers.BatchNormalization, x: Ref) -> Ref:
    if layer.trainable:
        b.refuse_training("uses the statistics of the batch")
    shape = [1] * len(x.shape)
    shape[layer.axis] = -1
    mean, variance, gamma, beta = (
        np.reshape(to_numpy(weight) if weight is not None else default, shape)
        for weight, default in (
            (layer.moving_mean, 0.0),
            (layer.moving_variance, 1.0),
            (weight_in_use(layer) if layer.scale else None, 1.0),
            (layer.beta if layer.center else None, 0.0),
        )
    )
    factor = Interval.around(gamma / np.sqrt(variance + layer.epsilon))
    shift = intervals.add(intervals.multiply(factor, Interval.point(-mean)), Interval.point(beta))
    return b.scale(x.as_float(), factor, shift, layer=layer)


def normalization(b: Builder, layer: layers.Normalization, x: Ref) -> Ref:
    x, mean = x.as_float(), to_numpy(layer.mean)
    std = np.maximum(np.sqrt(to_numpy(layer.variance)), keras.config.epsilon())
    if layer.invert:
        return b.scale(x, Interval.around(std), mean)
    return b.scale(x, Interval.around(1 / std), Interval.around(-mean / std))


def rescaling(b: Builder, layer: layers.Rescaling, x: Ref) -> Ref:
    if np.ndim(layer.scale) and keras.config.image_data_format() == "channels_first":
        raise NoRuleError("it scales by channel with channels first")
    return b.scale(b.operand(x.as_float()), layer.scale, layer.offset)


def prelu(b: Builder, layer: layers.PReLU, x: Ref) -> Ref:
    alpha = Interval.point(b.spread(to_numpy(weight_in_use(layer)), x.shape))
    return b.add(Leaky, [x], alpha=alpha, layer=layer)
