"""A trained network as arrays: mixed with others, and then made a Keras model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from keras_monokan.clamp.apply import apply_claim
from keras_monokan.initializers import NearLinear
from keras_monokan.layers import MonoKANDense
from keras_monokan.shapes.claim import Claim
from keras_monokan.spline.grid import Curves
from keras_monokan.tabular.features import Column
from keras_monokan.tabular.model.layers import Link
from keras_monokan.tabular.model.table_model import TableModel

DEGREE = 2  # with a third more knots it fits as well as a cubic, on far fewer columns


class LayerState(NamedTuple):
    knots: np.ndarray  # (inputs, K)
    curves: Curves
    bias: np.ndarray
    removed: np.ndarray | None = None  # the edges between members, (inputs, units)


def plain_layer(units: int, num_knots: int, seed: int, **options: Any) -> MonoKANDense:
    """A layer without a base term or directions. It draws from no global seed."""
    return MonoKANDense(
        units,
        "none",
        num_knots=num_knots,
        degree=DEGREE,
        base_activation=None,
        kernel_initializer=NearLinear(seed=seed),
        dtype="float32",
        **options,
    )


def straight_curves(knots: np.ndarray, slopes: np.ndarray, at_zero: np.ndarray | float) -> Curves:
    """Lines with these slopes, (inputs, units), and these values where the input is zero."""
    count = knots.shape[1]
    level = at_zero + slopes * knots.mean(axis=1, dtype=float)[:, None]
    return Curves(np.stack([slopes] * count), np.stack([slopes] * (count - 1)), level, 0 * slopes)


@dataclass(frozen=True)
class Network:
    """
    Attributes:
        layers: From first to last.
        constants: The value of each part that never varied in training.
    """

    layers: list[LayerState]
    constants: dict[int, float]

    @classmethod
    def mixture(cls, networks: Sequence["Network"], shares: Sequence[float]) -> "Network":
        """The weighted sum of networks of one depth, whose first layers have the same knots."""
        stacks = []
        for network, share in zip(networks, shares, strict=True):
            *before, last = network.layers
            curves = Curves(*(share * part for part in last.curves))
            stacks.append([*before, LayerState(last.knots, curves, share * last.bias)])
        depth, layers = len(stacks[0]), []
        for index, states in enumerate(zip(*stacks, strict=True)):
            join = partial(_side_by_side, same_inputs=not index, same_units=index == depth - 1)
            layers.append(reduce(join, states))
        return replace(networks[0], layers=layers)

    def as_line(self, slopes: np.ndarray, intercepts: np.ndarray, depth: int) -> "Network":
        """A linear model, (parts, scores), as `depth` layers. Later ones pass it straight on."""
        knots, count = self.layers[0].knots, len(intercepts)
        layers = [LayerState(knots, straight_curves(knots, slopes, 0.0), intercepts)]
        for layer in self.layers[1:depth]:
            knots = np.tile(layer.knots[0], (count, 1))
            curves = straight_curves(knots, np.eye(count), 0.0)
            layers.append(LayerState(knots, curves, np.zeros(count), np.eye(count) == 0))
        return replace(self, layers=layers)

    def to_model(self, columns: Sequence[Column], link: Link, claim: Claim | None) -> TableModel:
        layers = [
            plain_layer(len(state.bias), state.knots.shape[1], 0, name=f"kan_{depth}")
            for depth, state in enumerate(self.layers)
        ]
        table = TableModel.assemble(columns, layers, link)
        for layer, state in zip(layers, self.layers, strict=True):
            layer.set_knots(state.knots)
            if state.removed is not None:
                layer.remove_edges(state.removed)
        if claim is not None:
            apply_claim(table.model, claim, new=True)
        for layer, state in zip(layers, self.layers, strict=True):
            layer.set_curves(state.curves)
            layer.bias.assign(state.bias)
        self._flatten_constants(layers[0])
        return table.with_exposure()

    def _flatten_constants(self, layer: MonoKANDense) -> None:
        """Training says nothing of the slope in a part that never varied, so it gets none."""
        edges, curves = layer.edges(), layer.curves()
        for index, value in self.constants.items():
            curves.slopes[:, index] = curves.mid_slopes[:, index] = 0
            curves.level[index] = edges.curves(index, [value])[0]
        layer.set_curves(curves)


def _side_by_side(
    first: LayerState, second: LayerState, same_inputs: bool, same_units: bool
) -> LayerState:
    """One layer that computes both. Units that they share get the sum."""
    shapes = np.array([first.curves.level.shape, second.curves.level.shape])
    start = np.where([same_inputs, same_units], 0, shapes[0])
    before, after = np.zeros(2, int), start + shapes[1] - shapes[0]

    def joined(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        leading = [(0, 0)] * (one.ndim - 2)
        one = np.pad(one, [*leading, *zip(before, after, strict=True)])
        return one + np.pad(other, [*leading, *zip(start, before, strict=True)])

    removed = None
    if first.removed is not None and second.removed is not None:
        removed = ~joined(~first.removed, ~second.removed)
    return LayerState(
        first.knots if same_inputs else np.vstack([first.knots, second.knots]),
        Curves(*map(joined, first.curves, second.curves)),
        first.bias + second.bias if same_units else np.append(first.bias, second.bias),
        removed,
    )
