"""The step types into which the proof breaks every layer: its intermediate representation.

A step describes one row of the batch, so its `shape` leaves out the batch axis. An axis of unknown
length counts as one entry, which stands for every position along it.

A step that no claimed input reaches, except through an `Opaque` step, is in a *side branch*.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from keras_monokan.proof.intervals import Interval
from keras_monokan.shapes.activations import MonotoneActivation

MAX_SIDE_BRANCH_ENTRIES = 2048  # a larger side branch is summarised, not tracked entry by entry


@dataclass(frozen=True, kw_only=True, eq=False)
class Step:
    """One operation in the proof's graph."""

    name: str  # the layer or op, as a user would look for it
    inputs: tuple[int, ...]  # indices of earlier steps
    shape: tuple[int, ...]
    layer: Any = None  # the layer whose weights or bounds the step reads
    on_claimed_path: bool = True  # False in a side branch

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
    special_values: tuple[tuple[int, float], ...] = ()  # (entry, value): outside every claim

    @property
    def width(self) -> int:
        return self.shape[-1] if self.shape else 1

    @property
    def feature(self) -> np.ndarray:
        """Which feature each entry belongs to."""
        return self.first + np.arange(self.size) % self.width


@dataclass(frozen=True, kw_only=True, eq=False)
class ConstantStep(Step):
    """A tensor that depends on no input. `value` is flat."""

    value: np.ndarray


@dataclass(frozen=True, kw_only=True, eq=False)
class Gather(Step):
    """A selection of entries, by `index`, from the flattened and concatenated inputs."""

    index: np.ndarray


@dataclass(frozen=True, kw_only=True, eq=False)
class Scale(Step):
    """The elementwise affine map `x * factor + shift`. Both arrays are flat."""

    factor: Interval
    shift: Interval


@dataclass(frozen=True, kw_only=True, eq=False)
class Pointwise(Step):
    """An activation. With `layer` set, it is that layer's `output_range`."""

    activation: MonotoneActivation


@dataclass(frozen=True, kw_only=True, eq=False)
class EdgeSum(Step):
    """A KAN layer: each unit sums one curve per input. A `Dense` has straight lines for curves.

    Attributes:
        slope: The range of each edge's derivative, (inputs, units).
        convex: (inputs, units).
        concave: (inputs, units).
        values: Maps bounds on the inputs, (positions, inputs), to bounds on the units.
    """

    slope: Interval
    convex: np.ndarray
    concave: np.ndarray
    values: Callable[[Interval], Interval]


@dataclass(frozen=True, kw_only=True, eq=False)
class Merge(Step):
    """An elementwise sum, maximum, minimum or mix of inputs that have one shape.

    A "mix" is any convex combination of the inputs whose weights depend on no feature.
    """

    kind: Literal["sum", "max", "min", "mix"]


@dataclass(frozen=True, kw_only=True, eq=False)
class Product(Step):
    """The elementwise product of two inputs, or their quotient if `divides` is set."""

    divides: bool = False


@dataclass(frozen=True, kw_only=True, eq=False)
class Leaky(Step):
    """A leaky ReLU: `x` above zero and `alpha * x` below it, with an `alpha` for each entry."""

    alpha: Interval


@dataclass(frozen=True, kw_only=True, eq=False)
class Opaque(Step):
    """An op without a rule. Each entry may depend in any way on every entry of its inputs."""

    reason: str
    bounds: tuple[float, float] = (-np.inf, np.inf)
    impure: bool = False  # whether it can change while its row does not, as a random layer can
    never_nan: bool = True  # whether it is known to give a number for every input, and never NaN
    num_categories: int = 0  # set if its one input is the code of a category
    id_counts: tuple[float, ...] = ()  # for each input that it looks up, how many ids are valid
    needs_valid_ids: bool = False  # whether any other id may give NaN, as it does on JAX
    is_cast: bool = False  # whether it only turns its input into integers


def is_summarised(steps: Sequence[Step], step: Step) -> bool:
    """Whether the step is in a large side branch, where one set of facts covers all entries."""
    sizes = [steps[index].size for index in step.inputs if not steps[index].on_claimed_path]
    return not step.on_claimed_path and max(step.size, sum(sizes)) > MAX_SIDE_BRANCH_ENTRIES


def dtype_range(dtype: str) -> tuple[float, float]:
    """The values that a dtype can hold."""
    if dtype == "bool":
        return 0.0, 1.0
    return (0.0 if dtype.startswith("uint") else -np.inf), np.inf
