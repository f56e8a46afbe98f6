"""A trained network as NumPy arrays, which can be added to other networks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from keras_monokan.initializers import NearLinear
from keras_monokan.layers import MonoKANDense
from keras_monokan.spline.grid import Curves

DEGREE = 2  # with a third more knots it fits as well as a cubic, on far fewer basis functions


class LayerArrays(NamedTuple):
    """The weights of one `MonoKANDense`."""

    knots: np.ndarray  # (inputs, K)
    curves: Curves
    bias: np.ndarray
    removed: np.ndarray | None = None  # the edges between members, (inputs, units)


def plain_layer(
    units: int, num_knots: int, name: str, removed: np.ndarray | None = None
) -> MonoKANDense:
    """A layer without a base term or directions. It draws from no global seed."""
    return MonoKANDense(
        units,
        "none",
        num_knots=num_knots,
        degree=DEGREE,
        connections=None if removed is None else ~removed,
        base_activation=None,
        kernel_initializer=NearLinear(seed=0),
        dtype="float32",
        name=name,
    )


def straight_curves(knots: np.ndarray, slopes: np.ndarray, at_zero: np.ndarray | float) -> Curves:
    """Lines with these slopes, (inputs, units), and these values where the input is zero."""
    count = knots.shape[1]
    level = at_zero + slopes * knots.mean(axis=1, dtype=float)[:, None]
    return Curves(np.stack([slopes] * count), np.stack([slopes] * (count - 1)), level, 0 * slopes)


@dataclass(frozen=True)
class Network:
    """A stack of `MonoKANDense` layers.

    Attributes:
        layers: From first to last.
        constant_inputs: The value of each input that never varied in training.
    """

    layers: list[LayerArrays]
    constant_inputs: dict[int, float]

    @classmethod
    def weighted_sum(cls, networks: Sequence["Network"], shares: Sequence[float]) -> "Network":
        """The weighted sum of networks whose first layers have the same knots.

        They are joined from the shallowest to the deepest. Identity layers carry the sum so far
        through the layers that it lacks.
        """
        scaled = []
        for network, share in zip(networks, shares, strict=True):
            *before, last = network.layers
            curves = Curves(*(share * part for part in last.curves))
            scaled.append([*before, LayerArrays(last.knots, curves, share * last.bias)])
        return replace(networks[0], layers=reduce(_add_stacks, sorted(scaled, key=len)))

    def as_linear(self, slopes: np.ndarray, intercepts: np.ndarray) -> "Network":
        """A linear model on this network's knots."""
        knots = self.layers[0].knots
        return replace(
            self, layers=[LayerArrays(knots, straight_curves(knots, slopes, 0.0), intercepts)]
        )


def _add_stacks(shallow: list[LayerArrays], deep: list[LayerArrays]) -> list[LayerArrays]:
    """One stack of layers that computes the sum of two."""
    count, padded = len(shallow[-1].bias), list(shallow)
    for layer in deep[len(shallow) :]:
        knots = np.tile(layer.knots[0], (count, 1))
        curves = straight_curves(knots, np.eye(count), 0.0)
        padded.append(LayerArrays(knots, curves, np.zeros(count), np.eye(count) == 0))
    return [
        _side_by_side(*pair, same_inputs=not depth, same_units=depth == len(deep) - 1)
        for depth, pair in enumerate(zip(padded, deep, strict=True))
    ]


def _side_by_side(
    first: LayerArrays, second: LayerArrays, same_inputs: bool, same_units: bool
) -> LayerArrays:
    """One block-structured layer that computes both. With `same_units` it adds their outputs."""
    shapes = np.array([first.curves.level.shape, second.curves.level.shape])
    start = np.where([same_inputs, same_units], 0, shapes[0])
    before, after = np.zeros(2, int), start + shapes[1] - shapes[0]

    def joined(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        leading = [(0, 0)] * (one.ndim - 2)
        one = np.pad(one, [*leading, *zip(before, after, strict=True)])
        return one + np.pad(other, [*leading, *zip(start, before, strict=True)])

    removed = None
    if not same_inputs and not same_units:
        removed = ~joined(_kept_edges(first), _kept_edges(second))
    return LayerArrays(
        first.knots if same_inputs else np.vstack([first.knots, second.knots]),
        Curves(*map(joined, first.curves, second.curves)),
        first.bias + second.bias if same_units else np.append(first.bias, second.bias),
        removed,
    )


def _kept_edges(layer: LayerArrays) -> np.ndarray:
    return np.ones(layer.curves.level.shape, bool) if layer.removed is None else ~layer.removed
