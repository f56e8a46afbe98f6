"""Parsers for the shape arguments: monotonicity, convexity, slope_range and output_range."""

import difflib
import math
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np

from keras_monokan.types import Convexity, InputKey, Monotonicity, Range, SlopeRange

T = TypeVar("T")
Bounds = tuple[float, float]
OPEN: Bounds = (-math.inf, math.inf)

DIRECTIONS = {"increasing": 1, "decreasing": -1, "none": 0}
CURVATURES = {"convex": 1, "concave": -1, "none": 0}


@dataclass(frozen=True)
class Features:
    """The input features that a shape argument can refer to.

    Attributes:
        keys: One per feature: its name, or its position where it has none.
        groups: Names that stand for several features, such as a wide `keras.Input`.
    """

    keys: tuple[Hashable, ...]
    groups: Mapping[Any, Sequence[int]]

    @classmethod
    def of(cls, keys: int | Sequence[Hashable]) -> "Features":
        return cls(tuple(range(keys) if isinstance(keys, int) else keys), {})

    @cached_property
    def _positions(self) -> dict[Hashable, int]:
        return {key: position for position, key in reversed(list(enumerate(self.keys)))}

    @cached_property
    def _has_numbers_as_names(self) -> bool:
        return any(isinstance(k, Integral) and k != i for i, k in enumerate(self.keys))

    def find(self, key: InputKey, argument: str) -> Sequence[int]:
        """The positions that a dict key stands for. Names win over positions."""
        if key in self.groups:
            return self.groups[key]
        count = len(self.keys)
        if not isinstance(key, bool) and key in self._positions:
            return [self._positions[key]]
        numbered = self._has_numbers_as_names
        if isinstance(key, Integral) and not isinstance(key, bool) and not numbered:
            if 0 <= int(key) < count:
                return [int(key)]
            raise ValueError(
                f"`{argument}` names position {key}, but the input has {count} features. "
                f"Use positions from 0 to {count - 1}."
            )
        names = [k for i, k in enumerate(self.keys) if k != i] + list(self.groups)
        if all(map(is_automatic, names)):
            raise ValueError(
                f"`{argument}` names {key!r}, but these inputs have no names. "
                f"Use positions from 0 to {count - 1}."
            )
        raise ValueError(f"`{argument}` names {key!r}, which is not an input. {hint(key, names)}")


def is_automatic(name: object) -> bool:
    """Whether this is a name that Keras generated for an input."""
    return bool(re.fullmatch(r"(keras_tensor|input_layer)(_\d+)?", str(name)))


def hint(wrong: object, names: Sequence[Any]) -> str:
    """A sentence that suggests the nearest of `names`, or lists them."""
    names = list(dict.fromkeys(names))
    by_text = {str(name).lower(): name for name in names}
    near = difflib.get_close_matches(str(wrong).lower(), by_text, n=1)
    if near:
        return f"Did you mean {by_text[near[0]]!r}?"
    return f"Use one of {names[:20]}{' ...' if len(names) > 20 else ''}."


def _parse_sign(value: object, argument: str, words: Mapping[str, int]) -> int:
    if value is None:
        return 0
    if isinstance(value, str) and value in words:
        return words[value]
    if isinstance(value, Real) and not isinstance(value, bool) and value in (1, -1, 0):
        return int(float(value))
    raise ValueError(
        f"`{argument}` takes {', '.join(map(repr, words))} (or 1, -1, 0). Received: {value!r}."
    )


def parse_range(value: Any, argument: str) -> Bounds:
    """A `(low, high)` pair as floats, with infinity for an open side."""
    if value is None:
        return OPEN
    if _is_pair(value):
        low = -math.inf if value[0] is None else float(value[0])
        high = math.inf if value[1] is None else float(value[1])
        if low < high:
            return low, high
    raise ValueError(
        f"`{argument}` takes (low, high) with low < high, and None for an open side. "
        f"Received: {value!r}."
    )


def range_to_config(bounds: Bounds) -> list[float | None]:
    """A range as JSON has it: null for an open side."""
    return [float(side) if math.isfinite(side) else None for side in bounds]


def _is_sequence(value: object) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _is_pair(value: Any) -> bool:
    return (
        _is_sequence(value)
        and len(value) == 2
        and all(side is None or isinstance(side, Real) for side in value)
    )


@dataclass(frozen=True)
class _Argument:
    """The parser of one per-input argument. `read` parses an entry, and `free` is the default."""

    name: str
    read: Callable[[Any], Any]
    free: Any
    is_entry: Callable[[Any], bool] = lambda value: not _is_sequence(value)

    def spread(self, value: Any, features: Features) -> list[Any]:
        """The argument as a list with one parsed entry per feature."""
        count = len(features.keys)
        if hasattr(value, "items"):
            return self._from_dict(value, features)
        if self.is_entry(value):
            return [self.read(value)] * count
        if len(value) != count:
            raise ValueError(
                f"`{self.name}` has {len(value)} entries but the input has {count} features. "
                "Give one per feature, or a dict of the constrained ones."
            )
        return [self.read(entry) for entry in value]

    def _from_dict(self, value: Any, features: Features) -> list[Any]:
        entries: dict[int, Any] = {}
        for key, entry in value.items():
            positions = features.find(key, self.name)
            parts = self.spread(entry, Features.of(len(positions)))
            for position, part in zip(positions, parts, strict=True):
                if entries.setdefault(position, part) != part:
                    raise ValueError(
                        f"`{self.name}` gives input {features.keys[position]!r} two entries "
                        "that contradict each other. Keep one."
                    )
        return [entries.get(position, self.free) for position in range(len(features.keys))]

    def to_config(self, value: Any) -> Any:
        """The argument in plain types, checked as far as it can be without the inputs."""
        if value is None:
            return None
        if hasattr(value, "items"):
            return {_plain(key): self.to_config(entry) for key, entry in value.items()}
        if not self.is_entry(value):
            return [self.to_config(entry) for entry in value]
        entry = self.read(value)
        return range_to_config(entry) if isinstance(entry, tuple) else _plain(value)


def _plain(value: object) -> object:
    return value.item() if isinstance(value, np.generic) else value


MONOTONICITY = _Argument("monotonicity", lambda v: _parse_sign(v, "monotonicity", DIRECTIONS), 0)
CONVEXITY = _Argument("convexity", lambda v: _parse_sign(v, "convexity", CURVATURES), 0)
SLOPE_RANGE = _Argument(
    "slope_range",
    lambda v: parse_range(v, "slope_range"),
    OPEN,
    lambda v: _is_pair(v) or not _is_sequence(v),
)


@dataclass(frozen=True)
class Shapes:
    """A resolved claim: each input's slope range and curvature, and the output's bounds.

    A direction is a slope range with one end at zero, so `low` and `high` hold both.
    """

    keys: tuple[Hashable, ...]
    low: np.ndarray
    high: np.ndarray
    curvature: np.ndarray
    output: Bounds

    @property
    def direction(self) -> np.ndarray:
        return (self.low >= 0).astype(int) - (self.high <= 0)

    @property
    def limited(self) -> np.ndarray:
        """Where the slope range says more than a direction does."""
        return is_limit(self.low) | is_limit(self.high)

    @property
    def selected(self) -> np.ndarray:
        """Where an input has any constraint."""
        return np.isfinite(self.low) | np.isfinite(self.high) | (self.curvature != 0)


def is_limit(side: np.ndarray) -> np.ndarray:
    """Where an end of a slope range is finite and not zero, so it limits more than the sign."""
    return np.isfinite(side) & (side != 0)


def parse_shapes(
    features: Features,
    monotonicity: Monotonicity = None,
    convexity: Convexity = None,
    slope_range: SlopeRange = None,
    output_range: Range = None,
) -> Shapes:
    """Resolve the four shape arguments against a set of inputs."""
    direction = np.array(MONOTONICITY.spread(monotonicity, features), dtype=int)
    limits = np.array(SLOPE_RANGE.spread(slope_range, features), dtype=float).reshape(-1, 2)
    low = np.where(direction > 0, np.maximum(limits[:, 0], 0), limits[:, 0])
    high = np.where(direction < 0, np.minimum(limits[:, 1], 0), limits[:, 1])
    contradicted = np.flatnonzero(low >= high)
    if len(contradicted):
        position = contradicted[0]
        raise ValueError(
            f"`slope_range` {tuple(range_to_config(limits[position]))} contradicts `monotonicity` "
            f"for input {features.keys[position]!r}. Drop one of them."
        )
    curvature = np.array(CONVEXITY.spread(convexity, features), dtype=int)
    return Shapes(features.keys, low, high, curvature, parse_range(output_range, "output_range"))


def check_attainable(shapes: Shapes) -> None:
    """Refuse shapes that only a constant, or no function at all, has on the whole real line."""
    floor = math.isfinite(shapes.output[0])
    ceiling = math.isfinite(shapes.output[1])
    for position, key in enumerate(shapes.keys):
        curvature = shapes.curvature[position]
        if (curvature > 0 and ceiling) or (curvature < 0 and floor):
            word, side = ("convex", "above") if curvature > 0 else ("concave", "below")
            raise ValueError(
                f"`convexity` makes input {key!r} {word} and `output_range` bounds the output "
                f"{side}. On the whole real line only a constant is both. "
                "Leave that side of `output_range` open with None."
            )
        if (floor or ceiling) and (shapes.low[position] > 0 or shapes.high[position] < 0):
            raise ValueError(
                f"`slope_range` keeps the slope in input {key!r} away from zero, so the output "
                "passes every bound and `output_range` cannot hold. Drop one of them."
            )


def restore_positions(argument: object) -> Any:
    """Undo JSON's turning of a dict's integer keys into text."""
    if isinstance(argument, dict):
        return {int(key) if str(key).isdigit() else key: entry for key, entry in argument.items()}
    return argument
