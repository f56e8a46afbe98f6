"""The constraints that run after each optimizer step."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import keras
import numpy as np
from keras import ops
from numpy.typing import ArrayLike

from keras_monokan.shapes.arguments import MONOTONICITY, Features, parse_shapes, restore_positions
from keras_monokan.shapes.declaration import Clamp
from keras_monokan.shapes.edge_rules import EdgeRules
from keras_monokan.spline.edges import to_numpy
from keras_monokan.spline.grid import Constant, Grid, make_grid
from keras_monokan.spline.kernel import SlopeStorage, count_knots, inner_limits
from keras_monokan.spline.paper import PaperStorage
from keras_monokan.types import Constraint, Monotonicity, Projection, Tensor

Storage = SlopeStorage | PaperStorage
STORAGE: dict[str, type[Storage]] = {"clamp": SlopeStorage, "paper": PaperStorage}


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

    A layer makes its own, at `layer.kernel.constraint`. Free edges pass unchanged, and
    projecting twice is the same as projecting once.

    Args:
        monotonicity: One direction, a sequence with one per input, or a dict by position.
        method: "clamp" clips the stored slopes at zero. "paper" is the paper's applyCons.
            The two read the kernel differently, so this must match the layer's `projection`.
        knots: (inputs, K). Only "paper" and slope limits need them.
        rules: Per-edge rules, as `get_config` writes them. They replace `monotonicity`.
        degree: The layer's.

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
    ) -> None:
        check_method(method, "method")
        self.monotonicity = MONOTONICITY.to_config(monotonicity)
        self.method, self.degree = method, check_degree(degree)
        self.knots = None if knots is None else np.array(knots, dtype=float)
        self._rules = rules
        self._copy = None if self.knots is None else Constant(self.knots)
        self._variable: keras.Variable | None = None
        self._storages: dict[tuple[int, ...], Storage] = {}

    def follow(self, knots: keras.Variable) -> None:
        """Read the knots from this variable at each step, whoever writes it, as DDP does.

        On JAX a constraint can read no other variable, so there it keeps its copy.
        """
        if self.knots is not None and keras.backend.backend() != "jax":
            self._variable = knots

    def storage_for(self, shape: Sequence[int]) -> Storage:
        """The projection for kernels of this shape."""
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
        storage = self.storage_for(w.shape)
        if not storage.needs_knots:
            return storage.project(w, None)
        if self._copy is None:
            raise ValueError("This projection depends on the knots. Pass `knots`.")
        dtype = keras.backend.standardize_dtype(w.dtype)
        if self._variable is not None:
            knots = ops.convert_to_tensor(self._variable)
        else:  # half precision would merge nearby knots
            knots = self._copy.like(w if dtype == "float64" else ops.cast(w, "float32"))
        return storage.project(w, Grid(*(ops.cast(part, dtype) for part in make_grid(knots))))

    def _present_knots(self) -> np.ndarray | None:
        return self.knots if self._variable is None else to_numpy(self._variable)

    def get_config(self) -> dict[str, Any]:
        knots = self._present_knots()
        return {
            "monotonicity": self.monotonicity,
            "method": self.method,
            "knots": None if knots is None else knots.tolist(),
            "rules": self._rules,
            "degree": self.degree,
        }

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "knots": self._present_knots(), "_variable": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle's cached storages may be another release's, so they are made anew."""
        settings = {"method": state["method"], "knots": state["knots"], "rules": state["_rules"]}
        settings["degree"] = state.get("degree", 3)
        self.__dict__.update(vars(MonotoneProjection(state["monotonicity"], **settings)))

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "MonotoneProjection":
        return cls(**{**config, "monotonicity": restore_positions(config["monotonicity"])})


@keras.saving.register_keras_serializable(package="keras_monokan")
class WeightClamp(keras.constraints.Constraint):
    """Clips another layer's kernel, scale or slopes, after the user's own constraint.

    It is in the layer's config, so it is cloned and saved with the model.

    Args:
        rules: A rule for each entry of the weight, or for each row of it as a matrix.
        inner: The constraint that the user gave the layer.
        claims: As in `Clamp`.
    """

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
