"""Finds the independent blocks of a layer whose connections are block-diagonal.

An ensemble's members form such blocks. Multiplying only the blocks skips the edges between them.
"""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Blocks:
    """The indices that split a layer into blocks of equal size.

    A smaller block is padded with extra edges, which `mask` sets to zero.

    Attributes:
        inputs: The inputs of each block, (blocks, inputs).
        edges: Each edge's flat index among all the layer's edges, (blocks * inputs, units).
        mask: 0 for the edges that are padding, and otherwise 1, in the same shape.
        units: For each of the layer's units, its index among the units of all blocks.
    """

    inputs: np.ndarray
    edges: np.ndarray
    mask: np.ndarray
    units: np.ndarray


def find_blocks(removed: np.ndarray) -> Blocks | None:
    """Find the connected components of a layer, given its removed edges as (inputs, units).

    Returns None unless the blocks would save at least half of the work.
    """
    live = ~removed
    if live.mean() > 0.5:
        return None
    components, unassigned = [], np.ones(live.shape[1], bool)
    while unassigned.any():
        units = np.arange(len(unassigned)) == unassigned.argmax()
        while (reached := units | live[live[:, units].any(axis=1)].any(axis=0)).sum() > units.sum():
            units = reached
        components.append((np.flatnonzero(live[:, units].any(axis=1)), np.flatnonzero(units)))
        unassigned &= ~units
    shape = (len(components), *(max(1, *(len(b[side]) for b in components)) for side in (0, 1)))
    if np.prod(shape) > live.size / 2 or shape[0] * shape[1] > 2 * len(live):
        return None
    inputs, edges, mask = np.zeros(shape[:2], int), np.zeros(shape, int), np.zeros(shape)
    unit_positions = np.zeros(live.shape[1], int)
    for block, (block_inputs, block_units) in enumerate(components):
        corner = (block, slice(len(block_inputs)), slice(len(block_units)))
        inputs[corner[:2]] = block_inputs
        edges[corner] = block_inputs[:, None] * live.shape[1] + block_units
        mask[corner] = 1
        unit_positions[block_units] = block * shape[2] + np.arange(len(block_units))
    return Blocks(inputs, edges.reshape(-1, shape[2]), mask.reshape(-1, shape[2]), unit_positions)
