"""Finds the blocks of a layer that removed edges keep apart, as an ensemble's members are."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Blocks:
    """Blocks of one size. A smaller one is padded with repeats, whose edges count as zero.

    Attributes:
        inputs: The inputs of each block, (blocks, inputs).
        edges: Each edge's position among all the layer's, (blocks * inputs, units).
        real: 0 for the edges that are padding, and otherwise 1, in the same shape.
        units: For each of the layer's units, its position among those of all blocks.
    """

    inputs: np.ndarray
    edges: np.ndarray
    real: np.ndarray
    units: np.ndarray


def find_blocks(removed: np.ndarray) -> Blocks | None:
    """None unless blocks save half of the work. `removed` is (inputs, units)."""
    live = ~removed
    if live.mean() > 0.5:
        return None
    components, left = [], np.ones(live.shape[1], bool)
    while left.any():
        units = np.arange(len(left)) == left.argmax()
        while (reached := units | live[live[:, units].any(axis=1)].any(axis=0)).sum() > units.sum():
            units = reached
        components.append((np.flatnonzero(live[:, units].any(axis=1)), np.flatnonzero(units)))
        left &= ~units
    shape = (len(components), *(max(1, *(len(b[side]) for b in components)) for side in (0, 1)))
    if np.prod(shape) > live.size / 2 or shape[0] * shape[1] > 2 * len(live):
        return None
    inputs, edges, real = np.zeros(shape[:2], int), np.zeros(shape, int), np.zeros(shape)
    places = np.zeros(live.shape[1], int)
    for block, (own_inputs, own_units) in enumerate(components):
        corner = (block, slice(len(own_inputs)), slice(len(own_units)))
        inputs[corner[:2]] = own_inputs
        edges[corner] = own_inputs[:, None] * live.shape[1] + own_units
        real[corner] = 1
        places[own_units] = block * shape[2] + np.arange(len(own_units))
    return Blocks(inputs, edges.reshape(-1, shape[2]), real.reshape(-1, shape[2]), places)
