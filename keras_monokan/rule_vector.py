"""The layout of the vector in which a layer stores its rules.

Every entry is finite, and all but the limits and bounds are small whole numbers. So the vector
survives what users do to all the weights of a model, such as averaging them or taking their norm.

| section | length | holds |
| --- | --- | --- |
| header | 12 | the fields of `_Header` |
| by default | inputs | 1 for an input that increases only because `monotonicity` is unset |
| spline codes | splines | the code of each spline (see `shapes/rule_codes.py`) |
| full layer | 2 * edges | the `inner_limits` of the edges, or 0 where there is no limit |
| shared layer | edges | the code of each edge, plus 64 times the sign class of its weight |
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from keras_monokan._backend.light_ops import ops
from keras_monokan.shapes import rule_codes
from keras_monokan.shapes.arguments import Bounds, is_limit
from keras_monokan.shapes.declaration import UNRECORDED, Clamp
from keras_monokan.shapes.edge_rules import EdgeRules
from keras_monokan.spline.kernel import inner_limits, outer_limits
from keras_monokan.spline.shared import factor_rules
from keras_monokan.types import Tensor

TOLERANCE = 0.25  # on each whole number
MIN_SIGNATURE = 16  # so that neither zeros nor random weights pass for a signature


class _Header(NamedTuple):
    signature_1: Any  # with the next, a checksum of the layer's arguments
    signature_2: Any
    has_low: Any
    has_high: Any
    low: Any
    high: Any
    has_clamp: Any
    resolved: Any
    with_keras_layers: Any
    claims_1: Any  # with the next, a checksum of `Clamp.claims`
    claims_2: Any
    mean_log_limit: Any  # shows whether the slope limits have been changed, as by averaging


class LayerRules(NamedTuple):
    """All that a layer keeps: its arguments and its clamp together, and the clamp itself."""

    edges: EdgeRules
    bounds: Bounds
    clamp: Clamp | None


@dataclass(frozen=True)
class RuleLayout:
    """Converts between `LayerRules` and the vector of a layer with these sizes."""

    inputs: int
    units: int
    shared: bool

    @property
    def size(self) -> int:
        return sum(self._lengths)

    @property
    def _lengths(self) -> list[int]:
        edges = self.inputs * self.units
        splines, rest = (self.inputs, edges) if self.shared else (edges, 2 * edges)
        return [len(_Header._fields), self.inputs, splines, rest]

    def _split(self, vector: Tensor, xp: Any) -> list[Tensor]:
        return xp.split(vector, list(accumulate(self._lengths))[:-1], 0)

    def encode(self, rules: LayerRules, signature: Sequence[float]) -> np.ndarray:
        edges, (low, high), clamp = rules.edges.spread(self.units), rules.bounds, rules.clamp
        splines = edges
        if self.shared:
            splines, weights = factor_rules(edges)
            rest = rule_codes.to_codes(edges) + rule_codes.NUM_CODES * rule_codes.to_codes(weights)
        else:
            rest = np.stack([np.where(is_limit(end), end, 0) for end in inner_limits(edges)])
        by_default: Any = np.zeros(self.inputs)
        if clamp is not None and not clamp.resolved:
            by_default = ((edges.low >= 0) & (clamp.rules.low < 0)).any(axis=1)
        claims = _claims_checksum(clamp.claims if clamp else ())
        header = _Header(
            signature_1=signature[0],
            signature_2=signature[1],
            has_low=np.isfinite(low),
            has_high=np.isfinite(high),
            low=low if np.isfinite(low) else 0,
            high=high if np.isfinite(high) else 0,
            has_clamp=clamp is not None,
            resolved=clamp is not None and clamp.resolved,
            with_keras_layers=clamp is not None and clamp.with_keras_layers,
            claims_1=claims[0],
            claims_2=claims[1],
            mean_log_limit=0 if self.shared else _mean_log(rest),
        )
        sections = [np.array(header, float), by_default, rule_codes.to_codes(splines), rest]
        return np.concatenate([np.ravel(section) for section in sections])

    def decode(self, vector: np.ndarray, known_claims: tuple[str, ...]) -> LayerRules | None:
        """Invert `encode`, or return None if it cannot have written `vector`.

        The clamp gets `known_claims` if those are the claims that it was made for.
        """
        vector = np.asarray(vector, float)
        if not np.isfinite(vector).all() or not (vector[:2] > MIN_SIGNATURE - 1).all():
            return None
        fields, by_default, codes, rest = self._split(vector, np)
        header, shape = _Header(*fields), (self.inputs, self.units)
        codes = np.round(rest if self.shared else codes).clip(0, 255).astype(int).reshape(shape)
        limits = (0.0, 0.0) if self.shared else rest.reshape(2, *shape)
        edges = rule_codes.from_codes(codes % rule_codes.NUM_CODES, *limits)
        low = float(header.low) if header.has_low > 0.5 else -np.inf
        high = float(header.high) if header.has_high > 0.5 else np.inf
        if low > high or (edges.low > edges.high).any():
            return None
        edges = outer_limits(edges)
        clamp = None
        if header.has_clamp > 0.5:
            freed = (by_default[:, None] > 0.5) & (edges.low == 0) & ~edges.pruned
            added = EdgeRules.of(
                np.where(freed, -np.inf, edges.low), edges.high, edges.convex, edges.concave
            )
            stored = np.array([header.claims_1, header.claims_2])
            # The mean of two sets of limits need not keep the claim that each of them keeps.
            is_intact = self.shared or abs(_mean_log(rest) - header.mean_log_limit) < 2e-6
            is_known = is_intact and _close(stored, _claims_checksum(known_claims))
            claims = known_claims if is_known else (UNRECORDED,)
            if _close(stored, _claims_checksum(())):
                claims = ()
            resolved, mixed = bool(header.resolved > 0.5), bool(header.with_keras_layers > 0.5)
            clamp = Clamp(added, (low, high), resolved, claims, mixed)
        rules = LayerRules(edges, (low, high), clamp)
        again = self.encode(rules, fields[:2])
        again[len(fields) - 3 : len(fields)] = fields[-3:]  # these only identify the claims
        return rules if _close(vector, again) else None

    # These read from a tensor what `decode` reads from an array.

    def traced_codes(self, vector: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return the code of each spline, and the slope limits if the layer can have any."""
        _, _, codes, rest = self._split(vector, ops)
        limits = None if self.shared else ops.reshape(rest, (2, self.inputs, self.units))
        return ops.reshape(codes, (self.inputs, -1)), limits

    def traced_weight_signs(self, vector: Tensor) -> Tensor | None:
        if not self.shared:
            return None
        signs = ops.floor((vector[-self.inputs * self.units :] + 0.5) / rule_codes.NUM_CODES)
        return ops.reshape(signs, (self.inputs, self.units))

    def traced_bounds(self, vector: Tensor) -> Tensor:
        start = _Header._fields.index("has_low")
        has_bounds, bounds = vector[start : start + 2], vector[start + 2 : start + 4]
        far = ops.zeros_like(bounds[:1]) + np.inf
        return ops.where(has_bounds > 0.5, bounds, ops.concatenate([-far, far], 0))


def checksum(data: bytes) -> list[int]:
    """Return two whole numbers, which even bfloat16 holds exactly."""
    number = zlib.crc32(data)
    return [MIN_SIGNATURE + part % (256 - MIN_SIGNATURE) for part in divmod(number, 1 << 16)]


def _claims_checksum(claims: tuple[str, ...]) -> list[int]:
    return checksum("".join(sorted(claims)).encode())


def _mean_log(limits: np.ndarray) -> float:
    return float(np.log(abs(limits[limits != 0])).mean()) if limits.any() else 0.0


def _close(first: np.ndarray, second: Sequence[float] | np.ndarray) -> bool:
    return bool((abs(first - second) < TOLERANCE).all())
