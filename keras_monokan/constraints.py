"""The Keras constraints that project weights after each optimizer step."""

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any, Protocol

import keras
import numpy as np
from numpy.typing import ArrayLike

from keras_monokan._backend.light_ops import ops
from keras_monokan.shapes.arguments import MONOTONICITY, Features, parse_shapes, restore_positions
from keras_monokan.shapes.declaration import Clamp
from keras_monokan.shapes.edge_rules import EdgeRules
from keras_monokan.spline.grid import Constant, make_grid
from keras_monokan.spline.kernel import SlopeStorage, count_knots, inner_limits
from keras_monokan.spline.paper import PaperStorage
from keras_monokan.spline.scaling import row_gains
from keras_monokan.spline.step_rules import Storage
from keras_monokan.types import Constraint, Monotonicity, Projection, Tensor

STORAGE: dict[str, type[Storage]] = {"clamp": SlopeStorage, "paper": PaperStorage}


class KernelOwner(Protocol):
    """A layer whose variables decide how its kernel is projected."""

    def projected_kernel(self, kernel: Tensor) -> Tensor: ...

    def fixed_projection(self) -> "MonotoneProjection": ...


def project_stored(
    storage: Storage, kernel: Tensor, knots_and_gain: Callable[[], Sequence[Tensor]]
) -> Tensor:
    """Project a kernel as it is stored, which is without its gain."""
    if not storage.needs_knots:
        return storage.project(kernel, None)
    dtype = keras.backend.standardize_dtype(kernel.dtype)
    knots, gain = knots_and_gain()
    gains = row_gains(kernel.shape[0], gain)
    scaled = ops.cast(kernel, knots.dtype) * gains  # 16 bits would merge knots
    projected = storage.project(scaled, make_grid(knots))
    return ops.where(ops.equal(projected, scaled), kernel, ops.cast(projected / gains, dtype))


def check_method(method: object, argument: str) -> None:
    if not isinstance(method, str) or method not in STORAGE:
        raise ValueError(f'`{argument}` must be "clamp" or "paper". Received: {method!r}.')


def check_degree(degree: object) -> int:
    if not isinstance(degree, Integral) or int(degree) not in (2, 3):
        raise ValueError(f"`degree` must be 2 or 3. Received: {degree!r}.")
    return int(degree)


@keras.saving.register_keras_serializable(package="keras_monokan")
class MonotoneProjection(keras.constraints.Constraint):
    """Projects a `MonoKANDense` kernel onto the edges that the paper's Theorem 3 allows.

    Each layer creates one, as `layer.kernel.constraint`, which follows the layer's present rules
    and knots. Free edges pass unchanged, and projecting twice is the same as projecting once.

    Args:
        monotonicity: One direction, a sequence with one per input, or a dict by position.
        method: "clamp" clips the stored slopes at zero. "paper" is the paper's applyCons.
            The two read the kernel differently, so this must match the layer's `projection`.
        knots: (inputs, K). Only "paper" and slope limits need them.
        rules: Per-edge rules, as `get_config` writes them. They replace `monotonicity`.
        degree: The degree of the layer's splines.
        gain: (units,). The layer's fixed factor on its kernel. Only slope limits need it.

    Shape:
        (2K + 2, inputs, units), in and out. With `degree=2` it has K + 3 rows.

    Example:
        >>> kernel = -np.ones((10, 2, 1), "float32")
        >>> projected = MonotoneProjection(["increasing", "none"])(kernel)
        >>> keras.ops.convert_to_numpy(projected)[0, :, 0].tolist()
        [0.0, -1.0]
    """

    def __init__(
        self,
        monotonicity: Monotonicity = "increasing",
        *,
        method: Projection = "clamp",
        knots: ArrayLike | None = None,
        rules: dict[str, Any] | None = None,
        degree: int = 3,
        gain: ArrayLike = 1.0,
    ) -> None:
        check_method(method, "method")
        self.monotonicity = MONOTONICITY.to_config(monotonicity)
        self.method, self.degree = method, check_degree(degree)
        self.knots = None if knots is None else np.array(knots, dtype=float)
        self.gain, self._rules = np.array(gain, dtype=float), rules
        self._copies = [] if self.knots is None else [Constant(self.knots), Constant(self.gain)]
        self._owner: KernelOwner | None = None
        self._storages: dict[tuple[int, ...], Storage] = {}

    def follow(self, owner: KernelOwner) -> None:
        """Take the rules, the knots and the gain from a layer's variables from now on."""
        self._owner = owner

    def storage_for(self, shape: Sequence[int]) -> Storage:
        """Return the storage that projects kernels of this shape."""
        if self._owner is not None:
            return self._owner.fixed_projection().storage_for(shape)
        key = tuple(shape)
        if key not in self._storages:
            num_knots = count_knots(key, self.degree)
            if self._rules is None:
                rules = EdgeRules.from_shapes(parse_shapes(Features.of(key[1]), self.monotonicity))
            else:
                rules = EdgeRules.from_config(self._rules)
            self._storages[key] = STORAGE[self.method](rules, num_knots, self.degree)
        return self._storages[key]

    def __call__(self, w: Tensor) -> Tensor:
        w = ops.convert_to_tensor(w)
        if self._owner is not None:
            return self._owner.projected_kernel(w)
        storage = self.storage_for(w.shape)
        if storage.needs_knots and not self._copies:
            raise ValueError("This projection depends on the knots. Pass `knots`.")
        is_float64 = keras.backend.standardize_dtype(w.dtype) == "float64"
        wide = w if is_float64 else ops.cast(w, "float32")
        return project_stored(storage, w, lambda: [copy.like(wide) for copy in self._copies])

    def get_config(self) -> dict[str, Any]:
        if self._owner is not None:
            return self._owner.fixed_projection().get_config()
        return {
            "monotonicity": self.monotonicity,
            "method": self.method,
            "rules": self._rules,
            "degree": self.degree,
            "knots": None if self.knots is None else self.knots.tolist(),
            "gain": self.gain.tolist(),
        }

    def __getstate__(self) -> dict[str, Any]:
        return dict(vars(self if self._owner is None else self._owner.fixed_projection()))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Rebuild the cached storages, since a pickle may hold those of another release."""
        settings = {"method": state["method"], "knots": state["knots"], "rules": state["_rules"]}
        settings.update(degree=state.get("degree", 3), gain=state.get("gain", 1.0))
        self.__dict__.update(vars(MonotoneProjection(state["monotonicity"], **settings)))

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "MonotoneProjection":
        return cls(**{**config, "monotonicity": restore_positions(config["monotonicity"])})


@keras.saving.register_keras_serializable(package="keras_monokan")
class WeightClamp(keras.constraints.Constraint):
    """A constraint that clips a Keras layer's kernel, scale or slopes, after any user constraint.

    It is in the layer's config, so it is cloned and saved with the model.

    Args:
        rules: A rule for each entry of the weight, or for each row of it as a matrix.
        inner: The constraint that the user gave the layer.
        claims: As in `Clamp`.

    Attributes:
        is_requested: Whether the clamp was made for this model, and not just loaded into it.
    """

    is_requested = True

    def __init__(
        self, rules: dict[str, Any], inner: Constraint = None, claims: Sequence[str] = ()
    ) -> None:
        self.rules = EdgeRules.from_config(rules)
        self.clamp = Clamp(self.rules, claims=tuple(claims))
        self.inner = keras.constraints.get(inner)
        self._box = [Constant(end) for end in inner_limits(self.rules)]

    def __call__(self, w: Tensor) -> Tensor:
        return self.clip(w if self.inner is None else self.inner(w))

    def __setstate__(self, state: dict[str, Any]) -> None:
        claims = state["clamp"].claims if "clamp" in state else ()
        self.__dict__.update(vars(WeightClamp(state["rules"].to_config(), state["inner"], claims)))

    def clip(self, w: Tensor) -> Tensor:
        w = ops.convert_to_tensor(w)
        low, high = (end.like(w) for end in self._box)
        matrix = ops.reshape(w, (low.shape[0], -1))
        return ops.reshape(ops.clip(matrix, low, high), w.shape)

    def get_config(self) -> dict[str, Any]:
        inner = None if self.inner is None else keras.constraints.serialize(self.inner)
        return {"rules": self.rules.to_config(), "inner": inner, "claims": list(self.clamp.claims)}
