"""Type aliases for the public arguments."""

import os
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias, runtime_checkable

import keras
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

# A tensor of the backend in use. The three backends have no type in common.
Tensor: TypeAlias = Any

Direction: TypeAlias = Literal["increasing", "decreasing", "none", 1, -1, 0] | None
Curvature: TypeAlias = Literal["convex", "concave", "none", 1, -1, 0] | None
# (low, high), with None for an open side.
Range: TypeAlias = tuple[float | None, float | None] | Sequence[float | None] | None

# One value for all inputs, a sequence with one per input, or a dict by position or name.
Monotonicity: TypeAlias = Direction | Sequence[Direction] | Mapping[Any, "Monotonicity"]
Convexity: TypeAlias = Curvature | Sequence[Curvature] | Mapping[Any, "Convexity"]
SlopeRange: TypeAlias = Range | Sequence[Range] | Mapping[Any, "SlopeRange"]
# A model's outputs, by name or position. None stands for all.
Outputs: TypeAlias = str | int | Sequence[str | int] | None
InputKey: TypeAlias = Hashable

Projection: TypeAlias = Literal["clamp", "paper"]
Activation: TypeAlias = str | Callable[[Tensor], Tensor] | None
Initializer: TypeAlias = str | keras.Initializer | Callable[..., Tensor] | None
Regularizer: TypeAlias = str | keras.Regularizer | Callable[[Tensor], Tensor] | None
Constraint: TypeAlias = str | keras.constraints.Constraint | None

# A data frame from any library, an array, a dict of columns, or a list of records.
Table: TypeAlias = pd.DataFrame | ArrayLike | Mapping[Any, Any] | Sequence[Mapping[Any, Any]]
# A model's inputs, as `predict` takes them.
Rows: TypeAlias = Table | Sequence[Table] | Mapping[str, Table]
# Rows, or batches of them as `fit` takes them.
Data: TypeAlias = Rows | Iterable[Any]
Extrapolation: TypeAlias = Literal["linear", "flat"] | Mapping[Any, Literal["linear", "flat"]]
SpecialValues: TypeAlias = Mapping[Any, Sequence[float] | float] | None
RandomState: TypeAlias = int | np.random.RandomState | np.random.Generator | None
FilePath: TypeAlias = str | os.PathLike[str]


@runtime_checkable
class Estimator(Protocol):
    """A fitted estimator, from this package or from `keras.wrappers`."""

    model_: keras.Model


Model: TypeAlias = keras.Model | Estimator
