"""A layer's fixed scale factors, its *gains*, and how they apply to its weights.

    total_j = offset_j + bias_gain_j * bias_j + edge_gain_j * sum_i edge_ij(x_i)

Adam moves each stored weight by about the learning rate, so a gain sets the size of a step.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from keras_monokan._backend.light_ops import ops
from keras_monokan.shapes.edge_rules import EdgeRules
from keras_monokan.spline.grid import MIN_WIDTH
from keras_monokan.spline.kernel import W_SPLINE
from keras_monokan.types import Tensor

# With their gain, all monotone edges into a unit together move it as fast as this many would.
STEP_EDGES = 4
# A unit with at most this many monotone edges keeps a gain of 1, which trains a shallow model
# faster.
NARROW_EDGES = 16


class Scaling(NamedTuple):
    """A layer's non-trainable scales and offsets.

    They are stored as one weight vector, so that `get_weights` copies them all.
    """

    base_center: Tensor  # (inputs,)
    base_scale: Tensor  # (inputs,)
    edge_gain: Tensor  # (units,): the target's scale, times `width_gain`
    bias_gain: Tensor  # (units,): the target's scale
    offset: Tensor  # (units,): the target's mean

    @classmethod
    def of_base(cls, base_scaling: np.ndarray, units: int) -> "Scaling":
        """Make a scaling with gains of 1, as in file formats 1 and 2. The array is (2, inputs)."""
        center, scale = base_scaling
        return cls(center, scale, np.ones(units), np.ones(units), np.zeros(units))

    @classmethod
    def unpack(cls, vector: Tensor, units: int, xp: ModuleType = ops) -> "Scaling":
        inputs = (vector.shape[0] - 3 * units) // 2
        ends = [inputs, 2 * inputs, 2 * inputs + units, 2 * inputs + 2 * units]
        return cls(*xp.split(vector, ends, 0))

    def pack(self) -> np.ndarray:
        return np.concatenate(self)

    def with_base(self, base_scaling: np.ndarray) -> "Scaling":
        return self._replace(base_center=base_scaling[0], base_scale=base_scaling[1])

    def with_target(self, mean: np.ndarray, scale: np.ndarray) -> "Scaling":
        edge_gain = self.edge_gain / self.bias_gain * scale
        return self._replace(edge_gain=edge_gain, bias_gain=scale, offset=mean)

    def with_width_gain(self, gain: np.ndarray) -> "Scaling":
        return self._replace(edge_gain=self.bias_gain * gain)

    def take(self, inputs: np.ndarray, units: np.ndarray) -> "Scaling":
        return Scaling(*(part[inputs] for part in self[:2]), *(part[units] for part in self[2:]))

    @property
    def has_target(self) -> bool:
        return bool(self.offset.any() or (self.bias_gain != 1).any())

    @property
    def base(self) -> np.ndarray:
        """The base term's centres and scales, (2, inputs)."""
        return np.stack([self.base_center, self.base_scale])


class LayerWeights(NamedTuple):
    """A layer's trainable weights. They include their gains, unless they are called "stored"."""

    kernel: Tensor  # (rows, inputs, units), or (rows, inputs, 1) for shared splines
    edge_weights: Tensor  # (inputs, units) for shared splines, and otherwise None
    bias: Tensor  # (units,). A layer without a bias stores None.

    def with_gains(self, scaling: Scaling, xp: ModuleType) -> "LayerWeights":
        """Convert stored weights to the output's units."""
        kernel, edge_weights, bias = self
        bias = scaling.offset if bias is None else scaling.offset + scaling.bias_gain * bias
        if edge_weights is not None:
            return LayerWeights(kernel, edge_weights * scaling.edge_gain, bias)
        return LayerWeights(kernel * row_gains(kernel.shape[0], scaling.edge_gain, xp), None, bias)

    def without_gains(self, scaling: Scaling) -> "LayerWeights":
        """The inverse of `with_gains`, in NumPy."""
        gain, bias_gain = (np.where(part == 0, MIN_WIDTH, part) for part in scaling[2:4])
        bias = (self.bias - scaling.offset) / bias_gain
        if self.edge_weights is not None:
            return LayerWeights(self.kernel, self.edge_weights / gain, bias)
        return LayerWeights(self.kernel / row_gains(len(self.kernel), gain, np), None, bias)

    def without_edges(self, edges: np.ndarray) -> "LayerWeights":
        """Set the edges that are marked in `edges`, (inputs, units), to zero."""
        if self.edge_weights is None:
            return self._replace(kernel=self.kernel * ~edges)
        return self._replace(edge_weights=self.edge_weights * ~edges)

    def take(self, inputs: np.ndarray, units: np.ndarray) -> "LayerWeights":
        kernel, bias = self.kernel[:, inputs], self.bias[units]
        if self.edge_weights is None:
            return LayerWeights(kernel[:, :, units], None, bias)
        return LayerWeights(kernel, self.edge_weights[np.ix_(inputs, units)], bias)


def row_gains(rows: int, gain: Tensor, xp: ModuleType = ops) -> Tensor:
    """Repeat `gain` for each kernel row, (rows, 1, units). The unitless w_spline row gets 1."""
    gain = xp.reshape(gain, (1, 1, -1))
    return xp.concatenate([gain] * (rows + W_SPLINE) + [xp.zeros_like(gain) + 1], 0)


def width_gain(rules: EdgeRules, even_if_narrow: bool) -> np.ndarray:
    """Return the gain of each unit that lets one learning rate suit any number of inputs.

    Monotone edges on correlated inputs all take the same step. So a unit's slope changes by the
    learning rate times the number of edges, and a few steps can flatten a layer permanently. The
    gain divides by that number. It is a power of two, so that changing it rounds no weight.
    """
    signed = np.maximum((rules.direction != 0).sum(axis=0), STEP_EDGES)
    gain = 2.0 ** np.round(np.log2(STEP_EDGES / signed))
    return np.where((signed > NARROW_EDGES) | even_if_narrow, gain, 1.0)
