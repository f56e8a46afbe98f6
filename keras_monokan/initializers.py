"""The default initializer of a `MonoKANDense` kernel."""

import random
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np
from keras import ops

from keras_monokan.shapes.edge_rules import EdgeRules
from keras_monokan.spline.grid import make_grid
from keras_monokan.spline.kernel import LEVEL, SlopeStorage, control_places, count_knots, sign_box
from keras_monokan.spline.scaling import row_gains
from keras_monokan.spline.separate import SeparateSplines
from keras_monokan.spline.shared import FactorRules, SharedSplines
from keras_monokan.types import Tensor


@keras.saving.register_keras_serializable(package="keras_monokan")
class NearLinear(keras.initializers.Initializer):
    """An initializer that makes each edge a nearly straight line with a random slope.

    Slopes are scaled so that unit-variance inputs give outputs of about that size at any depth.

    Args:
        scale: Multiplies all slopes.
        noise: How far an edge deviates from its line, relative to its slope.
        seed: An integer makes the initial weights repeatable.

    Example:
        >>> from keras_monokan import MonoKANDense
        >>> layer = MonoKANDense(4, kernel_initializer=NearLinear(scale=0.5, seed=0))
    """

    def __init__(self, scale: float = 1.0, noise: float = 0.1, seed: int | None = None) -> None:
        self.scale, self.noise, self.seed = scale, noise, seed
        # Keras draws its seeds in the same way, so `keras.utils.set_random_seed` controls this one.
        self._seed = random.randint(1, 10**9) if seed is None else seed

    def __call__(self, shape: Sequence[int], dtype: str | None = None) -> Tensor:
        free = EdgeRules.from_signs(np.zeros((shape[1], 1)))
        return ops.convert_to_tensor(self.draw(shape, free), dtype or keras.config.floatx())

    def draw(self, shape: Sequence[int], rules: EdgeRules, degree: int = 3) -> np.ndarray:
        """Draw a kernel that already has the signs that `rules` require."""
        generator = np.random.default_rng(self._seed)
        slopes = self._slopes(generator, shape[1:], rules)
        return self._lines(generator, slopes, shape, rules, degree)

    def draw_shared(
        self, shape: Sequence[int], units: int, rules: FactorRules, degree: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw a kernel of splines with a mean slope near 1, and the weights of their edges.

        A shared layer has no other source of curvature, so each spline starts convex or concave.
        """
        generator = np.random.default_rng(self._seed)
        slopes = self._slopes(generator, (shape[1], units), rules.weights)
        kernel = self._lines(generator, np.ones(shape[1:]), shape, rules.splines, degree)
        position = control_places(count_knots(shape, degree), degree)
        position = 2 * position / position.max() - 1 - generator.uniform(-0.3, 0.3, shape[1:])
        bend = np.clip(3 * position, -0.9, 0.9) * generator.choice([-1, 1], shape[1:])
        bend *= min(shape[1] / 32, 1)  # over few inputs the bends would not average out
        kernel[:LEVEL] *= 1 + bend * ~rules.splines.bent
        return kernel, _with_allowed_signs(slopes, rules.weights.low, rules.weights.high)

    def _slopes(
        self, generator: np.random.Generator, shape: Sequence[int], rules: EdgeRules
    ) -> np.ndarray:
        fan_in = np.maximum((~rules.pruned).sum(axis=0), 1)
        slopes = generator.normal(size=shape) / np.sqrt(fan_in)
        # Edges of one sign add up instead of cancelling, so they share a total slope near 1.
        signed = rules.direction != 0
        share = np.sqrt(fan_in) * 1.25 / np.maximum(signed.sum(axis=0), 1)
        return self.scale * slopes * np.where(signed, np.minimum(share, 1), 1)

    def _lines(
        self,
        generator: np.random.Generator,
        slopes: np.ndarray,
        shape: Sequence[int],
        rules: EdgeRules,
        degree: int,
    ) -> np.ndarray:
        num_knots, kernel = count_knots(shape, degree), np.zeros(shape)
        jitter = 1 + self.noise * generator.normal(size=kernel[:LEVEL].shape)
        kernel[:LEVEL] = slopes * jitter * 4 / (num_knots - 1) * np.where(rules.bent, 0.25, 1)
        return _with_allowed_signs(kernel, *sign_box(rules, num_knots, degree))

    def get_config(self) -> dict[str, Any]:
        return {"scale": self.scale, "noise": self.noise, "seed": self.seed}


def weight_initializers(
    initializer: Any,
    splines: SeparateSplines | SharedSplines,
    shape: tuple[int, int, int],
    units: int,
    knots: np.ndarray,
    gain: np.ndarray,
) -> tuple[Any, Any]:
    """Return initializers for a layer's stored kernel, and for its edge weights if it has any.

    The initial curves must not depend on `gain`, so the stored values are divided by it.
    """
    storage = splines.storage
    is_near_linear = isinstance(initializer, NearLinear)
    if isinstance(splines, SharedSplines):
        near_linear = initializer if is_near_linear else NearLinear()
        factors = FactorRules(storage.rules, splines.weight_rules)
        kernel, edge_weights = near_linear.draw_shared(shape, units, factors, storage.degree)
        return constant(kernel) if is_near_linear else initializer, constant(edge_weights / gain)
    gains = row_gains(shape[0], gain, np)
    if not is_near_linear:
        return lambda shape, dtype=None: _divided(initializer(shape, dtype=dtype), gains), None
    kernel = initializer.draw(shape, splines.rules, storage.degree)
    if not isinstance(storage, SlopeStorage):
        grid = make_grid(knots.astype(float), np)
        curves = SlopeStorage(splines.rules, storage.num_knots).unpack(kernel, grid, np)
        kernel = storage.pack(curves, grid)
    return constant(kernel / gains), None


def constant(value: np.ndarray) -> Callable[..., Tensor]:
    """Return an initializer that gives `value`."""
    return lambda shape, dtype=None: ops.convert_to_tensor(value, dtype=dtype)


def _divided(values: Tensor, by: np.ndarray) -> Tensor:
    values = ops.convert_to_tensor(values)
    return values / ops.convert_to_tensor(by, keras.backend.standardize_dtype(values.dtype))


def _with_allowed_signs(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Flip the signs of `values` where the bounds require it, and clip to the bounds."""
    signed_values = np.where(low == 0, abs(values), np.where(high == 0, -abs(values), values))
    return np.clip(signed_values, low, high)
