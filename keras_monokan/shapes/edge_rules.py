"""`EdgeRules`: the slope range and the curvature that each edge of a layer must keep."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from keras_monokan.shapes.arguments import Shapes, is_limit


@dataclass(frozen=True, eq=False)
class EdgeRules:
    """The constraints on each edge of a layer.

    Each array has shape (inputs, units), or (inputs, 1) where all units share a rule.

    An edge keeps its slope within `[low, high]`: `[0, inf]` is increasing and `[0, 0]` is
    pruned. An edge that is both `convex` and `concave` is a straight line.
    """

    low: np.ndarray
    high: np.ndarray
    convex: np.ndarray
    concave: np.ndarray

    @classmethod
    def of(
        cls, low: ArrayLike, high: ArrayLike, convex: ArrayLike = False, concave: ArrayLike = False
    ) -> "EdgeRules":
        """Rules from arrays that broadcast together, with one column if all units agree."""
        parts = np.broadcast_arrays(
            np.asarray(low, float),
            np.asarray(high, float),
            np.asarray(convex, bool),
            np.asarray(concave, bool),
        )
        shared = all((part == part[:, :1]).all() for part in parts)
        return cls(*((part[:, :1] if shared else part).copy() for part in parts))

    @classmethod
    def from_signs(cls, signs: np.ndarray) -> "EdgeRules":
        """Rules that are increasing for 1, decreasing for -1 and free for 0."""
        return cls.of(np.where(signs > 0, 0, -np.inf), np.where(signs < 0, 0, np.inf))

    @classmethod
    def from_removed(cls, removed: np.ndarray) -> "EdgeRules":
        return cls.of(np.where(removed, 0, -np.inf), np.where(removed, 0, np.inf))

    @classmethod
    def from_shapes(cls, shapes: Shapes) -> "EdgeRules":
        curvature = shapes.curvature[:, None]
        return cls.of(shapes.low[:, None], shapes.high[:, None], curvature > 0, curvature < 0)

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "EdgeRules":
        return EdgeRules(*map(function, (self.low, self.high, self.convex, self.concave)))

    def spread(self, units: int) -> "EdgeRules":
        """The rules broadcast to one column per unit."""
        return self.map(lambda part: np.broadcast_to(part, (len(part), units)))

    def __and__(self, other: "EdgeRules") -> "EdgeRules":
        """The intersection: rules that demand both."""
        return EdgeRules.of(
            np.maximum(self.low, other.low),
            np.minimum(self.high, other.high),
            self.convex | other.convex,
            self.concave | other.concave,
        )

    def contradicts(self, other: "EdgeRules") -> bool:
        """Whether the two leave no room for some edge that neither has pruned."""
        both = self & other
        return bool(((both.low >= both.high) & ~self.pruned & ~other.pruned).any())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, EdgeRules) and all(
            np.array_equal(getattr(self, part.name), getattr(other, part.name))
            for part in fields(self)
        )

    @property
    def direction(self) -> np.ndarray:
        """1, -1, or 0 for an edge that is free or pruned."""
        return (self.low >= 0).astype(int) - (self.high <= 0)

    @property
    def pruned(self) -> np.ndarray:
        return (self.low == 0) & (self.high == 0)

    @property
    def limited(self) -> np.ndarray:
        """Where the slope range says more than a direction does."""
        return is_limit(self.low) | is_limit(self.high)

    @property
    def bent(self) -> np.ndarray:
        """Where an edge has a curvature constraint."""
        return self.convex | self.concave

    @property
    def free(self) -> np.ndarray:
        """Where an edge has no constraint."""
        return np.isinf(self.low) & np.isinf(self.high) & ~self.bent

    def to_config(self) -> dict[str, Any]:
        return {
            "low": np.where(np.isinf(self.low), np.array(None), self.low).tolist(),
            "high": np.where(np.isinf(self.high), np.array(None), self.high).tolist(),
            "convex": self.convex.tolist(),
            "concave": self.concave.tolist(),
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "EdgeRules":
        low, high = np.array(config["low"], float), np.array(config["high"], float)
        return cls.of(
            np.where(np.isnan(low), -np.inf, low),
            np.where(np.isnan(high), np.inf, high),
            config["convex"],
            config["concave"],
        )
