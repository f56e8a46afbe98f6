"""Adds knots without changing the function."""

import numpy as np

from keras_monokan import types
from keras_monokan._utils.checks import check_count
from keras_monokan.explain.model_copy import (
    copy_model,
    rebuild_layer,
    swap_layers,
    wrap_like_original,
)
from keras_monokan.explain.model_view import ModelView
from keras_monokan.layers import MonoKANDense
from keras_monokan.spline.edges import Edges
from keras_monokan.spline.grid import Curves


def refine(model: types.Model, num_knots: int) -> types.Model:
    """A copy whose every `MonoKANDense` has `num_knots` knots, and the same function.

    Old knots stay and new ones split the intervals evenly, so all shapes and clamps carry over,
    and further training can fit finer detail. Compile a Keras model again before you train it.

    Args:
        model: A Keras model or a fitted estimator. It is left as it is.
        num_knots: At least as many as any layer has.

    Example:
        >>> import keras
        >>> model = keras.Sequential([keras.Input((2,)), MonoKANDense(1, num_knots=4)])
        >>> refine(model, 7).layers[0].edges().knots.shape
        (2, 7)
    """
    view = ModelView(model)
    check_count(num_knots, "num_knots", max(layer.num_knots for layer in view.kan_layers()))
    copy = ModelView(copy_model(view.model))
    swaps = {id(layer): _refined(layer, num_knots) for layer in copy.kan_layers()}
    return wrap_like_original(view, swap_layers(copy.model, swaps))


def _refined(layer: MonoKANDense, count: int) -> MonoKANDense:
    """A new layer with `count` knots and the same curves, by knot insertion."""
    curves, weights, scaling = layer.curves(), layer.read_weights(), layer.read_scaling()
    edges = Edges.of(curves, layer.grid(), weights.bias, scaling.base, base_activation=None)
    knots = np.array([_split(row.astype(layer.knots.dtype), count) for row in edges.knots])
    slopes, mid_slopes, levels = [], [], []
    for index, (old, new) in enumerate(zip(edges.knots, knots, strict=True)):
        k = np.searchsorted(old, new[:-1], side="right").clip(max=len(old) - 1) - 1
        widths = np.diff(old)[k]
        u = ((new[:-1] - old[k]) / widths).clip(0, 1)[:, None]
        v = ((new[1:] - old[k]) / widths).clip(0, 1)[:, None]
        controls = edges.slopes[index, k], edges.mid_slopes[index, k], edges.slopes[index, k + 1]
        slopes.append(np.concatenate([_blossom(*controls, u, u), edges.slopes[index, -1:]]))
        mid_slopes.append(_blossom(*controls, u, v))
        levels.append(edges.curves(index, new).mean(axis=0))
    result = rebuild_layer(layer, knots, scaling)
    result.write_weights(weights._replace(kernel=result.read_weights().kernel))
    parts = np.stack(slopes, axis=1), np.stack(mid_slopes, axis=1), np.array(levels)
    result.set_curves(Curves(*parts, curves.base * (layer.base_activation is not None)))
    return result


def _blossom(
    left: np.ndarray, mid: np.ndarray, right: np.ndarray, u: np.ndarray, v: np.ndarray
) -> np.ndarray:
    """The blossom (polar form) of the quadratic slope curve, which gives the new control slopes.

    It is a weighted mean of the old control slopes, so it obeys the same limits.
    """
    return left * (1 - u) * (1 - v) + mid * (u * (1 - v) + v * (1 - u)) + right * u * v


def _split(knots: np.ndarray, count: int) -> np.ndarray:
    """`count` knots that include `knots`.

    Each new knot goes to the interval with the fewest parts so far. Ties go to the widest.
    """
    widths, parts = np.diff(knots.astype(float)), np.ones(len(knots) - 1, int)
    room = widths / (4 * np.spacing(np.maximum(abs(knots[:-1]), abs(knots[1:]))))
    beyond = 0
    for _ in range(count - len(knots)):
        if (room > parts + 1).any():
            parts[np.lexsort((-widths, parts, room <= parts + 1))[0]] += 1
        else:  # rounding leaves no room between the knots, but there is some on the straight tail
            beyond += 1
    inside = [knots[k] + widths[k] * np.arange(n) / n for k, n in enumerate(parts)]
    tail = knots[-1] + 8 * np.spacing(
        abs(knots[-1]) + widths.sum().astype(knots.dtype)
    ) * np.arange(beyond + 1)
    return np.concatenate([*inside, tail]).astype(knots.dtype).astype(float)
