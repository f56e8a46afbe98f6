"""The few kinds of step that every layer is broken down into.

A step describes one row of the batch. Its `shape` leaves the batch axis out. An axis of unknown
length counts as one entry, which stands for every position along it.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from keras_monokan.proof.intervals import Interval
from keras_monokan.shapes.activations import MonotoneActivation

LARGE = 2048  # entries, above which a side branch is not followed entry by entry


@dataclass(frozen=True, kw_only=True, eq=False)
class Step:
    name: str  # the layer or op, as a user would look for it
    inputs: tuple[int, ...]  # indices of earlier steps
    shape: tuple[int, ...]
    layer: Any = None  # the layer whose weights or bounds the step reads
    followed: bool = True  # whether a selected input reaches it, other than through an `Opaque`

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True, kw_only=True, eq=False)
class Source(Step):
    """A model input. The entries of its last axis are features `first`, `first + 1`, ...

    A last axis of unknown length is one feature.
    """

    first: int
    spec: Any  # its KerasTensor
    selected: np.ndarray  # which of its features the claim is about
    excepted: tuple[tuple[int, float], ...] = ()  # entries' values that no claim covers

    @property
    def width(self) -> int:
        return self.shape[-1] if self.shape else 1

    @property
    def feature(self) -> np.ndarray:
        """Which feature each entry belongs to."""
        return self.first + np.arange(self.size) % self.width


@dataclass(frozen=True, kw_only=True, eq=False)
class ConstantStep(Step):
    value: np.ndarray


@dataclass(frozen=True, kw_only=True, eq=False)
class Gather(Step):
    """Picks entries from its inputs, flattened and laid end to end."""

    index: np.ndarray


@dataclass(frozen=True, kw_only=True, eq=False)
class Scale(Step):
    """`x * factor + shift`, entry by entry. Both are flat."""

    factor: Interval
    shift: Interval


@dataclass(frozen=True, kw_only=True, eq=False)
class Pointwise(Step):
    """An activation. With `layer` set, it is that layer's `output_range`."""

    activation: MonotoneActivation


@dataclass(frozen=True, kw_only=True, eq=False)
class EdgeSum(Step):
    """Each unit sums one curve per entry of the last axis. `Dense` has straight ones.

    Attributes:
        slope: The range of each edge's derivative, (inputs, units).
        convex: (inputs, units).
        concave: (inputs, units).
        values: Takes bounds on the inputs, (positions, inputs), to bounds on the units.
    """

    slope: Interval
    convex: np.ndarray
    concave: np.ndarray
    values: Callable[[Interval], Interval]


@dataclass(frozen=True, kw_only=True, eq=False)
class Merge(Step):
    """Combines inputs of one shape, entry by entry.

    A "mix" is any weighted mean of them, with weights that no feature moves.
    """

    kind: Literal["sum", "max", "min", "mix"]


@dataclass(frozen=True, kw_only=True, eq=False)
class Product(Step):
    """The first input times the second, or over it, entry by entry."""

    divides: bool = False


@dataclass(frozen=True, kw_only=True, eq=False)
class Leaky(Step):
    """`x` above zero and `alpha * x` below it, with an `alpha` for each entry."""

    alpha: Interval


@dataclass(frozen=True, kw_only=True, eq=False)
class Opaque(Step):
    """Anything without a rule. Each entry may depend in any way on every entry of its inputs."""

    reason: str
    bounds: tuple[float, float] = (-np.inf, np.inf)
    erratic: bool = False  # whether it can change while its inputs do not, as a random one does
    total: bool = True  # whether it is known to give a number for every input, and never NaN
    codes: int = 0  # if its one input is a category's code, how many there are
    ids: tuple[float, ...] = ()  # for each input that it looks up, how many ids are valid
    needs_valid_ids: bool = False  # whether any other id may give NaN, as it does on JAX
    is_cast: bool = False  # whether it only turns its input into whole numbers


def is_summarised(steps: Sequence[Step], step: Step) -> bool:
    """Whether the step is in a large side branch, where one set of facts covers all entries."""
    sizes = [steps[index].size for index in step.inputs if not steps[index].followed]
    return not step.followed and max(step.size, sum(sizes)) > LARGE


def dtype_range(dtype: str) -> tuple[float, float]:
    """The values that a dtype can hold."""
    if dtype == "bool":
        return 0.0, 1.0
    return (0.0 if dtype.startswith("uint") else -np.inf), np.inf
