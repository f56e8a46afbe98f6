"""Recomputes a model's slope limits and bounds when a `Normalization` gets new statistics."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

import keras
import numpy as np

from keras_monokan._backend.models import (
    known_models_holding,
    nested_layers,
    retrace_models_holding,
)
from keras_monokan._utils.user_warnings import warn_once
from keras_monokan.clamp.install import clamp_of, install, recorded_claim, set_clamps
from keras_monokan.clamp.plan import holds_for_any_weights, make_plan
from keras_monokan.clamp.shared_layers import follows_default
from keras_monokan.clamped_layers import ClampedLayer, clamped_class
from keras_monokan.layers import MonoKANDense
from keras_monokan.proof.certify import read_claim
from keras_monokan.shapes.declaration import UNRECORDED, Clamp
from keras_monokan.spline.edges import to_numpy

ModelClaims = list[tuple[keras.Model, str]]  # models, each with the record of a claim that it keeps


@clamped_class
class Normalization(ClampedLayer, keras.layers.Normalization):
    """A Keras `Normalization` that updates the model's clamps when its statistics change.

    Keras calls `finalize_state` whenever it puts new statistics to use.
    """

    _first_statistics: Mapping[str, Any] | None = None  # from a config, set in `build`
    _fitted_to: np.ndarray | None = None  # the mean and variance that the limits were made for

    def build(self, input_shape: tuple[int | None, ...]) -> None:
        super().build(input_shape)
        if self._first_statistics is not None:
            for name, value in self._first_statistics.items():
                weight = getattr(self, f"adapt_{name}")
                weight.assign(np.reshape(value, weight.shape))
            super().finalize_state()
        self.note_statistics()

    def adapt(self, data: Any) -> None:
        self.note_statistics()  # on PyTorch, a `state_dict` changes them without a call
        super().adapt(data)

    def note_statistics(self) -> None:
        """Record that the model's limits are right for the statistics in use."""
        if self.mean is not None:
            self._fitted_to = np.stack([to_numpy(self.mean), to_numpy(self.variance)])

    def finalize_state(self) -> None:
        before = self._fitted_to
        super().finalize_state()
        self.note_statistics()
        if before is None or (before == self._fitted_to).all():
            return
        self.mean, self.variance = (keras.ops.array(part, self.compute_dtype) for part in before)
        try:
            claims = claims_that_hold(self)
        finally:
            super().finalize_state()
        retrace_models_holding([self])
        recompute_limits(claims, self.name)

    def saved_clamp(self) -> Mapping[str, Any] | None:
        """The statistics in use, for which the limits were worked out."""
        if self.mean is None:
            return None
        return {name: to_numpy(getattr(self, name)).tolist() for name in ("mean", "variance")}

    @classmethod
    def load_with_clamp(
        cls, layer: keras.Layer, load_weights: Callable[[], None], saved: Mapping[str, Any] | None
    ) -> None:
        load_weights()
        if saved is None:
            return
        layer.__class__ = cls
        layer.note_statistics()
        retrace_models_holding([layer])
        now = layer.saved_clamp()
        if not all(np.allclose(now[name], saved[name], rtol=1e-6, atol=0) for name in saved):
            _warn_of_stale_limits(layer.name, "it was saved with statistics that were not in use")

    def get_config(self) -> dict[str, Any]:
        """With the statistics, so that a clone's limits are right too."""
        return {**super().get_config(), "statistics": self.saved_clamp()}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        config = dict(config)
        statistics = config.pop("statistics", None)
        layer = cls(**config)
        layer._first_statistics = statistics
        return layer


def follow_statistics(model: keras.Model) -> None:
    """Have each `Normalization` that can be adapted keep the model's limits up to date."""
    for layer in nested_layers(model):
        if type(layer) is keras.layers.Normalization and layer.input_mean is None:
            layer.__class__ = Normalization
            layer.note_statistics()


def use_loaded_statistics(layers: Iterable[keras.Layer]) -> None:
    """Make each `Normalization` among `layers` compute with the values of its variables.

    Keras does that after it loads a file, but not after it copies variables.
    """
    for layer in layers:
        if (
            isinstance(layer, keras.layers.Normalization)
            and layer.built
            and layer.input_mean is None
        ):
            before = [to_numpy(layer.mean), to_numpy(layer.variance)]
            layer.finalize_state()
            if not np.array_equal(before, [to_numpy(layer.mean), to_numpy(layer.variance)]):
                retrace_models_holding([layer])


def _clamps_with_limits(model: keras.Model) -> list[tuple[keras.Layer, Clamp]]:
    clamps = [(layer, clamp_of(layer)) for layer in nested_layers(model)]
    return [(layer, clamp) for layer, clamp in clamps if clamp and clamp.has_limits]


def claims_that_hold(layer: keras.Layer) -> ModelClaims:
    """The recorded claims that the clamps keep, in each known model that contains `layer`.

    A claim does not record its model, so each recorded claim is tried on each of them.
    """
    claims = []
    for model in known_models_holding([layer]):
        records = {record for _, clamp in _clamps_with_limits(model) for record in clamp.claims}
        for record in sorted(records - {UNRECORDED}):
            try:
                graph, shapes = read_claim(model, recorded_claim(record))
            except ValueError:  # it names inputs or outputs of another model
                continue
            if holds_for_any_weights(graph, shapes):
                claims.append((model, record))
    return claims


def recompute_limits(claims: ModelClaims, cause: str) -> None:
    """Drop the limits that only `claims` asked for, and compute them again.

    `cause` is the layer that a warning names.
    """
    records = {record for _, record in claims}
    old = {
        id(layer): (layer, clamp)
        for model, _ in claims
        for layer, clamp in _clamps_with_limits(model)
    }
    set_clamps(
        (layer, clamp.without_limits())
        for layer, clamp in old.values()
        if layer.trainable and clamp.claims and records >= set(clamp.claims)
        if not isinstance(layer, keras.layers.PReLU)  # its limits do not depend on any scale
    )
    try:
        for model, record in claims:
            graph, shapes = read_claim(model, recorded_claim(record))
            splines = [layer for layer in nested_layers(model) if isinstance(layer, MonoKANDense)]
            shared = {id(layer) for layer in splines if follows_default(layer)}
            install(make_plan(graph, shapes, shared), graph, shapes, shared)
    except ValueError as error:
        set_clamps(old.values())
        _warn_of_stale_limits(cause, f"they could not be worked out again ({error})")


def _warn_of_stale_limits(name: str, reason: str) -> None:
    note = (
        f"The clamps for `slope_range` and `output_range` do not fit the statistics of layer "
        f"{name!r}, because {reason}. Adapt it first, and then call `constrain`."
    )
    warn_once([note])
