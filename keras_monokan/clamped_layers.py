"""Subclasses of Keras layers that keep a clamp for any stored weights.

A Keras constraint runs only after an optimizer step. So a clamped layer becomes an instance of a
subclass that also clips its weight inside `call`, and saves its clamp with its weights. Each
subclass has its parent's name, because a weights file finds a layer by the name of its class.
"""

import json
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, TypeVar

import keras
import numpy as np
from keras import layers, ops

from keras_monokan._backend.call_override import call_override_for
from keras_monokan._backend.models import retrace_models_holding
from keras_monokan._utils.user_warnings import warn_once
from keras_monokan.constraints import WeightClamp
from keras_monokan.shapes.declaration import Clamp
from keras_monokan.shapes.loading import clamp_after_loading
from keras_monokan.spline.grid import straight_through
from keras_monokan.types import Tensor

ClampedType = TypeVar("ClampedType", bound="type[ClampedLayer]")
CLAMP_KEY = "clamp"
_SUBCLASSES: dict[type, type["ClampedLayer"]] = {}


class ClampedLayer(keras.Layer):
    """The mixin that every clamped subclass lists before its Keras base class.

    It is a layer itself, or in Keras's NNX mode Python would refuse to change a layer's class.
    """

    def saved_clamp(self) -> Mapping[str, Any] | None:
        """Return the clamp to save beside the weights, as JSON types."""
        raise NotImplementedError

    @classmethod
    def load_with_clamp(
        cls, layer: keras.Layer, load_weights: Callable[[], None], saved: Mapping[str, Any] | None
    ) -> None:
        """Load a layer of this class or of the Keras class, and give it the `saved` clamp."""
        raise NotImplementedError

    def save_own_variables(self, store: Any) -> None:
        super().save_own_variables(store)
        if (saved := self.saved_clamp()) is not None:
            store[CLAMP_KEY] = np.frombuffer(json.dumps(saved).encode(), dtype=np.uint8)


def clamped_class(subclass: ClampedType) -> ClampedType:
    """Register the clamped subclass of a Keras class."""
    _SUBCLASSES[subclass.__bases__[-1]] = subclass
    return keras.saving.register_keras_serializable(package="keras_monokan")(subclass)


def clampable_classes() -> list[type]:
    """Return the Keras classes that have a clamped subclass."""
    return list(_SUBCLASSES)


def load_with_saved_clamp(layer: keras.Layer, store: Any, keras_load: Callable[..., None]) -> None:
    """Load a layer of one of those classes with Keras's method, and give it any saved clamp."""
    saved, keys = None, list(store.keys())
    if CLAMP_KEY in keys:
        saved = json.loads(np.asarray(store[CLAMP_KEY], dtype=np.uint8).tobytes())
        store = {key: store[key] for key in keys if key != CLAMP_KEY}
    subclass = _SUBCLASSES.get(keras_type(layer))
    if subclass is not None and layer.built and not layer.quantization_mode:
        subclass.load_with_clamp(layer, lambda: keras_load(layer, store), saved)
        return
    keras_load(layer, store)
    if saved is not None:
        keras_class = next(each for each in _SUBCLASSES if isinstance(layer, each))
        _warn_of_lost_clamp(layer, f"it is not a plain {keras_class.__name__}")


def keras_type(layer: object) -> type:
    """Return the class of `layer`, or for a clamped layer its Keras base class."""
    layer_class = type(layer)
    return layer_class.__bases__[-1] if layer_class in _SUBCLASSES.values() else layer_class


class ClippedWeightLayer(ClampedLayer):
    """A layer with one clamped weight. The clamp is that weight's `WeightClamp` constraint."""

    weight_name: ClassVar[str] = "kernel"
    name: str

    def saved_clamp(self) -> Mapping[str, Any] | None:
        clamp = weight_clamp(self)
        return None if clamp is None else clamp.to_config()

    @classmethod
    def load_with_clamp(
        cls, layer: keras.Layer, load_weights: Callable[[], None], saved: Mapping[str, Any] | None
    ) -> None:
        load_weights()
        if saved is not None and getattr(layer, "lora_enabled", False):
            _warn_of_lost_clamp(layer, "it uses LoRA")
        elif saved is not None:
            own = _constraint_of(layer)
            is_requested = own is not None and own.is_requested
            clamp, notes = clamp_after_loading(
                layer.name, own and own.clamp, Clamp.from_config(dict(saved)), is_requested
            )
            assert clamp is not None
            before = ops.convert_to_tensor(getattr(layer, cls.weight_name))
            before = WeightClamp(saved["rules"]).clip(before)
            if set_weight_clamp(layer, clamp, is_requested):
                retrace_models_holding([layer])
            if not notes and not ops.all(ops.equal(before, weight_in_use(layer))):
                notes.append(_clipped_note(layer))
            warn_once(notes)
        elif (constraint := _constraint_of(layer)) is not None:
            cls._check_loaded_weight(layer, constraint)

    @classmethod
    def _check_loaded_weight(cls, layer: keras.Layer, constraint: WeightClamp) -> None:
        """Handle a layer that has a clamp, when the file has none.

        A plain layer with a `WeightClamp` comes from a `.keras` file of format 1 or 2.
        """
        weight = ops.convert_to_tensor(getattr(layer, cls.weight_name))
        fits = bool(ops.all(ops.equal(constraint.clip(weight), weight)))
        if fits:
            layer.__class__ = cls
        elif isinstance(layer, cls):
            warn_once([_clipped_note(layer)])
        else:
            _warn_of_lost_clamp(layer, "it was saved with weights that break it")

    def quantize(self: keras.Layer, *args: Any, **kwargs: Any) -> None:
        """Quantize as the Keras class, which drops the clamp.

        Keras does not quantize subclasses, and a quantized layer does not run `call`.
        """
        # Under a quantized policy that has just been set, `kernel` cannot be read.
        subclass, constraint = type(self), _constraint_of(self)
        for weight in self.weights:
            if constraint is not None and isinstance(weight.constraint, WeightClamp):
                weight.assign(constraint.clip(weight))
        self.__class__ = keras_type(self)
        try:
            self.quantize(*args, **kwargs)
        except BaseException:
            self.__class__ = subclass
            raise
        warn_once([f"Layer {self.name!r} is quantized, so its clamp no longer keeps any shape."])


class _ClippedView:
    """A proxy of a layer for Keras's `call`, which has the clipped weight for the stored one."""

    def __init__(self, layer: keras.Layer) -> None:
        self._layer = layer
        stored = ops.convert_to_tensor(getattr(layer, layer.weight_name))
        if override := call_override_for(layer):
            setattr(self, layer.weight_name, override(stored))
            return
        constraint = _constraint_of(layer)
        clipped = stored if constraint is None else constraint.clip(stored)
        setattr(self, layer.weight_name, straight_through(stored, clipped))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._layer, name)


@clamped_class
class Dense(ClippedWeightLayer, layers.Dense):
    """A `Dense` layer that clips its kernel in every call."""

    def call(self, inputs: Tensor, training: bool | None = None) -> Tensor:
        return layers.Dense.call(_ClippedView(self), inputs, training)


@clamped_class
class Conv1D(ClippedWeightLayer, layers.Conv1D):
    """A `Conv1D` layer that clips its kernel in every call."""

    def call(self, inputs: Tensor) -> Tensor:
        return layers.Conv1D.call(_ClippedView(self), inputs)


@clamped_class
class Conv2D(ClippedWeightLayer, layers.Conv2D):
    """A `Conv2D` layer that clips its kernel in every call."""

    def call(self, inputs: Tensor) -> Tensor:
        return layers.Conv2D.call(_ClippedView(self), inputs)


@clamped_class
class Conv3D(ClippedWeightLayer, layers.Conv3D):
    """A `Conv3D` layer that clips its kernel in every call."""

    def call(self, inputs: Tensor) -> Tensor:
        return layers.Conv3D.call(_ClippedView(self), inputs)


@clamped_class
class BatchNormalization(ClippedWeightLayer, layers.BatchNormalization):
    """A `BatchNormalization` layer that clips its scale in every call."""

    weight_name = "gamma"

    def call(self, inputs: Tensor, training: bool | None = None, mask: Tensor = None) -> Tensor:
        return layers.BatchNormalization.call(_ClippedView(self), inputs, training, mask)


@clamped_class
class PReLU(ClippedWeightLayer, layers.PReLU):
    """A `PReLU` layer that clips its negative-side slopes in every call."""

    weight_name = "alpha"

    def call(self, inputs: Tensor) -> Tensor:
        return layers.PReLU.call(_ClippedView(self), inputs)


def clampable_weight(layer: keras.Layer) -> keras.Variable | None:
    """Return the weight that a clamp would restrict, if this Keras layer has one."""
    subclass = _SUBCLASSES.get(keras_type(layer))
    if subclass is None or not issubclass(subclass, ClippedWeightLayer):
        return None
    return getattr(layer, subclass.weight_name)


def weight_in_use(layer: keras.Layer) -> Tensor:
    """Return the kernel, scale or slopes that `call` computes with."""
    constraint = _constraint_of(layer) if isinstance(layer, ClippedWeightLayer) else None
    weight = clampable_weight(layer)
    return weight if constraint is None else constraint.clip(weight)


def weight_clamp(layer: keras.Layer) -> Clamp | None:
    """Return the clamp on a layer's `clampable_weight`, if it has one."""
    constraint = _constraint_of(layer)
    return None if constraint is None else constraint.clamp


def set_weight_clamp(layer: keras.Layer, clamp: Clamp, is_requested: bool = True) -> bool:
    """Clamp a layer's `clampable_weight`. Returns whether that changes what the layer computes."""
    subclass = _SUBCLASSES[keras_type(layer)]
    assert issubclass(subclass, ClippedWeightLayer)
    weight, old = getattr(layer, subclass.weight_name), _constraint_of(layer)
    changed = type(layer) is not subclass or old is None or old.rules != clamp.rules
    user_constraint = weight.constraint if old is None else old.inner
    weight.constraint = WeightClamp(clamp.rules.to_config(), user_constraint, clamp.claims)
    weight.constraint.is_requested = is_requested
    setattr(layer, f"{subclass.weight_name}_constraint", weight.constraint)
    layer.__class__ = subclass
    return changed


def _constraint_of(layer: keras.Layer) -> WeightClamp | None:
    subclass = type(layer) if isinstance(layer, ClampedLayer) else _SUBCLASSES.get(type(layer))
    constraint = getattr(layer, f"{getattr(subclass, 'weight_name', '')}_constraint", None)
    return constraint if isinstance(constraint, WeightClamp) else None


def _clipped_note(layer: keras.Layer) -> str:
    return (
        f"The clamp of layer {layer.name!r} clips some of the loaded weights, so predictions will "
        "differ from the saved model's."
    )


def _warn_of_lost_clamp(layer: keras.Layer, reason: str) -> None:
    message = (
        f"Layer {layer.name!r} does not keep the clamp in this file, because {reason}. Call "
        "`constrain` again, or `certify` before you rely on the model's shapes."
    )
    warn_once([message])
