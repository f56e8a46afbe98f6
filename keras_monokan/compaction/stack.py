"""A stack of layers in which each input has its own knots, and its forward and backward pass."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from keras_monokan.compaction.splines import Splines, ramps
from keras_monokan.spline.grid import Curves
from keras_monokan.spline.knots import make_distinct

INPUTS_PER_PRODUCT = 8


class Layer(NamedTuple):
    """A layer of quadratic splines, without a base term or an activation."""

    inputs: list[Splines]
    bias: np.ndarray

    @classmethod
    def from_curves(cls, knots: np.ndarray, curves: Curves, bias: np.ndarray) -> "Layer":
        inputs, bias = [], bias + curves.level.sum(axis=0)
        for index, row in enumerate(knots.astype(float)):
            splines = Splines(row, curves.slopes[:, index].astype(float))
            bias = bias - splines(row).mean(axis=0)
            ends = Splines(row[[0, -1]], splines.slopes[[0, 0]])
            inputs.append(ends if splines.is_straight else splines)
        return cls(inputs, bias)

    def to_curves(self) -> tuple[np.ndarray, Curves, np.ndarray]:
        """The knots, curves and bias of a `MonoKANDense`, whose inputs all have as many knots.

        An input that needs fewer gets more between its own, which leaves its curves as they are.
        """
        count = max(len(splines.knots) for splines in self.inputs)
        knots = np.array([_subdivided(splines.knots, count) for splines in self.inputs])
        knots = make_distinct(knots, "float32")
        pairs = list(zip(self.inputs, knots.astype(float), strict=True))
        slopes = np.stack([splines.slopes_at(row) for splines, row in pairs], axis=1)
        bias = self.bias + sum(splines(row).mean(axis=0) for splines, row in pairs)
        zeros = np.zeros(slopes.shape[1:])
        return knots, Curves(slopes, (slopes[:-1] + slopes[1:]) / 2, zeros, zeros), bias

    @property
    def live(self) -> np.ndarray:
        """Which edges are not flat, (inputs, units)."""
        return np.array([splines.live for splines in self.inputs])

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Map (inputs, rows) to (units, rows)."""
        lines = np.array([splines.is_line for splines in self.inputs])
        slopes = np.array([splines.slopes[0] for splines in self.inputs])[lines]
        starts = np.array([splines.knots[:1] for splines in self.inputs])[lines]
        totals = self.bias[:, None] + slopes.T @ (x[lines] - starts)
        curved = np.flatnonzero(~lines & self.live.any(axis=1))
        for start in range(0, len(curved), INPUTS_PER_PRODUCT):
            chosen = curved[start : start + INPUTS_PER_PRODUCT]
            basis = np.hstack([ramps(self.inputs[i].knots, x[i]) for i in chosen])
            totals += np.vstack([self.inputs[i].slopes for i in chosen]).T @ basis.T
        return totals

    def backward(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The gradient in the inputs, (inputs, rows), given that in the units, (units, rows)."""
        pairs = zip(self.inputs, x, strict=True)
        return np.array([chain_rule(splines, values, gradient) for splines, values in pairs])

    def mixed(self, weights: np.ndarray, shift: np.ndarray | float = 0.0) -> "Layer":
        """The layer whose units are `units @ weights + shift`."""
        inputs = [Splines(knots, slopes @ weights) for knots, slopes in self.inputs]
        return Layer(inputs, self.bias @ weights + shift)


def chain_rule(splines: Splines, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """The gradient in one input, given that in the units, (units, rows)."""
    live = splines.live
    slopes = splines.only(live).slopes_at(x)
    return np.einsum("ru,ur->r", slopes, gradient[live])


def forward(layers: Sequence[Layer], x: np.ndarray) -> list[np.ndarray]:
    """Each layer's inputs, and last the outputs. All have their rows on the last axis."""
    values = [x]
    for layer in layers:
        values.append(layer(values[-1]))
    return values


def _subdivided(knots: np.ndarray, count: int) -> np.ndarray:
    """`count` knots that include `knots`. Each new one goes where the parts are widest."""
    widths, parts = np.diff(knots), np.ones(len(knots) - 1, int)
    for _ in range(count - len(knots)):
        parts[np.argmax(widths / parts)] += 1
    inside = [knots[k] + widths[k] * np.arange(n) / n for k, n in enumerate(parts)]
    return np.concatenate([*inside, knots[-1:]])
