"""Turns a layer's arguments, and any clamp on the layer, into rules for its edges."""

import json
import math
from dataclasses import dataclass, replace
from typing import Any, Protocol

import keras
import numpy as np
from numpy.typing import ArrayLike

from keras_monokan.shapes import activations
from keras_monokan.shapes.arguments import (
    OPEN,
    Bounds,
    Features,
    Shapes,
    check_attainable,
    parse_range,
    parse_shapes,
    range_to_config,
)
from keras_monokan.shapes.edge_rules import EdgeRules
from keras_monokan.types import Activation, Convexity, Monotonicity, SlopeRange

NO_SHARED_LIMITS = (
    "`slope_range` needs a spline for each edge, so a layer with `shared=True` cannot keep it. "
    "Use shared=False on the paths of that input."
)

UNRECORDED = "null"  # stands for the claim behind limits that came without it


class LayerArguments(Protocol):
    """The arguments of a `MonoKANDense` that bear on its shapes."""

    name: str
    units: int
    monotonicity: Monotonicity
    convexity: Convexity
    slope_range: SlopeRange
    output_range: Bounds
    activation: Activation
    base_activation: Activation
    connections: np.ndarray | None
    shared: bool


@dataclass(frozen=True)
class Clamp:
    """The constraints that `constrain` and `prune` have added to a layer's arguments.

    Attributes:
        rules: Extra rules for the edges.
        output: Extra bounds on the output.
        resolved: Whether `rules` replace the default of an unset `monotonicity`.
        claims: As JSON, the claims that its slope limits and bounds were worked out for. They
            are worked out again when a `Normalization` gets other statistics.
        with_keras_layers: Whether the claim also needs clamps on Keras layers, such as `Dense`.
    """

    rules: EdgeRules
    output: Bounds = OPEN
    resolved: bool = False
    claims: tuple[str, ...] = ()
    with_keras_layers: bool = False

    @property
    def has_limits(self) -> bool:
        """Whether it has slope limits or bounds, which depend on the scale of the data."""
        return self.output != OPEN or bool(self.rules.limited.any())

    def without_limits(self) -> "Clamp":
        """The clamp with its directions and curvature, but without slope limits or bounds."""
        rules = self.rules
        low, high = np.where(rules.low >= 0, 0, -np.inf), np.where(rules.high <= 0, 0, np.inf)
        signs = EdgeRules.of(low, high, rules.convex, rules.concave)
        return replace(self, rules=signs, output=OPEN)

    def joined(self, loaded: "Clamp") -> "Clamp | None":
        """The clamp that keeps both this one and one that was loaded, or None if they conflict.

        Limits for the same claims differ only because the data's scale does. The loaded weights
        bring their scale with them, so their limits replace these.
        """
        own = self
        if own.claims and set(own.claims) <= set(loaded.claims):
            own = own.without_limits()
        rules = own.rules & loaded.rules
        low, high = max(own.output[0], loaded.output[0]), min(own.output[1], loaded.output[1])
        if low >= high or own.rules.contradicts(loaded.rules) or (rules.low > rules.high).any():
            return None
        if any(shape_lost_by_clipping(c.rules, c.output, (low, high)) for c in (own, loaded)):
            return None
        return Clamp(
            rules,
            (low, high),
            own.resolved or loaded.resolved,
            tuple(dict.fromkeys(loaded.claims + own.claims)),
            own.with_keras_layers or loaded.with_keras_layers,
        )

    def to_config(self) -> dict[str, Any]:
        return {
            "rules": self.rules.to_config(),
            "output": range_to_config(self.output),
            "resolved": self.resolved,
            "claims": list(self.claims),
            "with_keras_layers": self.with_keras_layers,
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "Clamp":
        output = parse_range(config["output"], "output_range")
        claims = tuple(config.get("claims", ()))  # formats 1 and 2 have none
        rules, mixed = EdgeRules.from_config(config["rules"]), config.get("with_keras_layers")
        return cls(rules, output, config["resolved"], claims, bool(mixed))

    def to_bytes(self) -> np.ndarray:
        """The clamp as an array, which is what a weights file can hold."""
        return np.frombuffer(json.dumps(self.to_config()).encode(), dtype=np.uint8)

    @classmethod
    def from_bytes(cls, stored: np.ndarray) -> "Clamp":
        return cls.from_config(json.loads(np.asarray(stored, dtype=np.uint8).tobytes()))


def shape_lost_by_clipping(rules: EdgeRules, bounds: Bounds, new_bounds: Bounds) -> str | None:
    """Which shape a layer's output would lose if its `bounds` became `new_bounds`, if any."""
    floor, ceiling = np.not_equal(new_bounds, bounds) & np.isfinite(new_bounds)
    if (floor or ceiling) and ((rules.low > 0) | (rules.high < 0)).any():
        return "slope_range"
    if (ceiling and rules.convex.any()) or (floor and rules.concave.any()):
        return "convexity"
    return None


def effective_rules(
    layer: LayerArguments, clamp: Clamp | None, inputs: int
) -> tuple[EdgeRules, Bounds]:
    """The edge rules and output bounds that a layer has under `clamp`."""
    resolved = clamp is not None and clamp.resolved
    rules = declared_rules(layer, inputs, with_default=not resolved)
    low, high = layer.output_range
    if clamp is None:
        return rules, (low, high)
    if clamp.rules.low.shape not in ((inputs, 1), (inputs, layer.units)):
        raise ValueError(
            f"Layer {layer.name!r} has {inputs} inputs and {layer.units} units, but its saved "
            f"clamp has shape {clamp.rules.low.shape}. Build it as it was when saved."
        )
    rules &= clamp.rules
    low, high = max(low, clamp.output[0]), min(high, clamp.output[1])
    if (rules.low > rules.high).any() or low >= high:
        raise ValueError(f"The saved clamp contradicts the arguments of layer {layer.name!r}.")
    return rules, (low, high)


def declared_rules(layer: LayerArguments, inputs: int, *, with_default: bool) -> EdgeRules:
    """The edge rules that a layer's arguments ask for. An unconnected edge is fixed at zero."""
    rules = EdgeRules.from_shapes(declared_shapes(layer, inputs, with_default=with_default))
    connected = layer.connections
    if connected is None:
        return rules
    if len(connected) != inputs:
        raise ValueError(
            f"`connections` has {len(connected)} rows, but the input of layer {layer.name!r} has "
            f"{inputs} features. Give it the shape (inputs, units)."
        )
    low, high = (np.where(connected, end, 0) for end in (rules.low, rules.high))
    return EdgeRules.of(low, high, rules.convex, rules.concave)


def parse_connections(connections: ArrayLike | None, units: int) -> np.ndarray | None:
    """`connections` as a read-only boolean array of shape (inputs, units)."""
    if connections is None:
        return None
    try:
        is_tensor = keras.ops.is_tensor(connections)
        array = np.array(keras.ops.convert_to_numpy(connections) if is_tensor else connections)
    except ValueError:
        raise ValueError("`connections` needs rows of one length, one for each input.") from None
    if array.ndim != 2 or array.shape[1] != units or not len(array):
        raise ValueError(
            f"`connections` needs the shape (inputs, {units}): a row for each input and a column "
            f"for each unit. Received shape {array.shape}."
        )
    if array.dtype.kind not in "biuf" or not np.isin(array, (0, 1)).all():
        raise ValueError(
            "`connections` must hold only True and False, or 1 and 0. Received values such as "
            f"{max(array.ravel().tolist(), key=lambda value: value not in (0, 1))!r}."
        )
    array = array.astype(bool)
    array.flags.writeable = False
    return array


def declared_shapes(layer: LayerArguments, inputs: int, *, with_default: bool) -> Shapes:
    """The shapes that a layer's arguments ask for.

    With `with_default`, an unset `monotonicity` means increasing in each input that has no
    `slope_range`. Without it, an unset `monotonicity` constrains nothing.
    """
    features = Features.of(inputs)
    monotonicity = layer.monotonicity
    if monotonicity is None and with_default:
        limited = parse_shapes(features, slope_range=layer.slope_range).selected
        monotonicity = np.where(limited, 0, 1).tolist()
    return parse_shapes(
        features, monotonicity, layer.convexity, layer.slope_range, layer.output_range
    )


def check_arguments(layer: LayerArguments) -> None:
    """Refuse arguments that contradict each other, before the input's width is known."""
    keys: list[Any] = []
    for argument in (layer.monotonicity, layer.convexity, layer.slope_range):
        if isinstance(argument, dict):
            keys.extend(argument)
    named = [key for key in keys if not isinstance(key, int) or key < 0]
    if named:
        raise ValueError(
            f"A layer's inputs have positions from 0 up, and no names. Received key {named[0]!r}. "
            "To select inputs by name, use MonotonicClamp or an estimator."
        )
    shapes = declared_shapes(layer, _implied_width(layer, keys), with_default=True)
    check_attainable(shapes)
    if layer.shared and shapes.limited.any():
        raise ValueError(NO_SHARED_LIMITS)
    if shapes.selected.any():
        _check_activations(layer, shapes)


def _implied_width(layer: LayerArguments, positions: list[int]) -> int:
    """The fewest inputs that the arguments fit. Only `build` can check the real width."""
    for argument in (layer.monotonicity, layer.convexity):
        if isinstance(argument, list):
            return len(argument)
    if isinstance(layer.slope_range, list) and any(isinstance(r, list) for r in layer.slope_range):
        return len(layer.slope_range)
    return max(positions, default=0) + 1


def _check_activations(layer: LayerArguments, shapes: Shapes) -> None:
    """Refuse an activation that would break one of the layer's shapes."""
    for argument in ("base_activation", "activation"):
        function = getattr(layer, argument)
        if function is not None and activations.identify(function) is None:
            raise ValueError(
                f"`{argument}` {getattr(function, '__name__', function)!r} is not known to be "
                "monotone, so it would break the guarantee. (SiLU and GELU dip below zero, and "
                f"softmax mixes units.) Use one of {sorted(activations.BY_NAME)}, or free all "
                'inputs with monotonicity="none".'
            )
    known = activations.identify(layer.activation) or activations.LINEAR
    name = keras.activations.serialize(layer.activation)
    for word, asked, kept in (
        ("convex", shapes.curvature > 0, known.convex),
        ("concave", shapes.curvature < 0, known.concave),
    ):
        if asked.any() and not kept:
            raise ValueError(
                f"`activation` {name!r} is not {word}, so it would break `convexity`. Drop one."
            )
    flattens = known.slopes[0] < 1 and ((shapes.low > 0) | (shapes.high < 0)).any()
    if flattens or (known.slopes[1] > 1 and shapes.limited.any()):
        raise ValueError(
            f"`activation` {name!r} rescales slopes, so it would break `slope_range`. Drop one."
        )
    low, high = known(np.array([-math.inf, math.inf]))
    if shapes.output[0] >= high or shapes.output[1] <= low:
        raise ValueError(
            f"`activation` {name!r} never gives a value inside `output_range`. Drop one."
        )
