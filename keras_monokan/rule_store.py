"""Keeps a layer's rules in a variable, so that whatever copies its variables copies its rules."""

from collections.abc import Callable
from typing import NamedTuple, Protocol
from weakref import WeakSet

import keras
import numpy as np

from keras_monokan._backend.light_ops import ops
from keras_monokan._backend.variables import SettingsVariable, known_value
from keras_monokan._utils.user_warnings import warn_once
from keras_monokan.constraints import STORAGE
from keras_monokan.initializers import constant
from keras_monokan.rule_vector import TOLERANCE, LayerRules, RuleLayout, checksum
from keras_monokan.shapes.declaration import Clamp, LayerArguments, effective_rules
from keras_monokan.shapes.edge_rules import EdgeRules
from keras_monokan.shapes.loading import KERAS_LAYERS_NOTE, clamp_after_loading, tightened_note
from keras_monokan.spline.clipping import round_inwards
from keras_monokan.spline.edges import to_numpy
from keras_monokan.spline.grid import Constant
from keras_monokan.spline.kernel import TracedSlopeStorage
from keras_monokan.spline.paper import TracedPaperStorage
from keras_monokan.spline.separate import SeparateSplines
from keras_monokan.spline.shared import SharedSplines
from keras_monokan.spline.step_rules import ConstantRules, StepRules, TracedRules
from keras_monokan.types import Tensor


class SplineLayer(LayerArguments, Protocol):
    """What a `RuleStore` reads of its layer."""

    num_knots: int
    degree: int
    projection: str
    compute_dtype: str


class RuleState(NamedTuple):
    """One value of the variable, and all that follows from it."""

    vector: np.ndarray
    rules: LayerRules
    splines: SeparateSplines | SharedSplines
    constants: ConstantRules


class RuleVariable(SettingsVariable):
    """A variable that passes each value that is loaded into it through `on_load` first."""

    on_load: Callable[[np.ndarray], np.ndarray]

    def assign(self, value: Tensor) -> Tensor:
        value = value.value if isinstance(value, keras.Variable) else value
        known = known_value(value) if ops.is_tensor(value) else np.asarray(value)
        if known is None or known.shape != tuple(self.shape):
            return super().assign(value)
        chosen = self.on_load(known)
        return super().assign(value if chosen is known else chosen)

    def overwrite(self, value: np.ndarray) -> None:
        super().assign(value)


class RuleStore:
    """Reads and writes the variable that holds a layer's rules.

    The variable alone decides what the layer computes. If it holds anything but the rules of a
    layer with these arguments, such as zeros, the layer keeps the shapes of its arguments.

    Attributes:
        is_requested: Whether the clamp was made for this model, and not just loaded into it.
    """

    def __init__(self, layer: SplineLayer, inputs: int, dtype: str, clamp: Clamp | None) -> None:
        self.layer, self._dtype = layer, dtype
        is_paper = layer.projection == "paper"
        self._layout = RuleLayout(inputs, layer.units, bool(layer.shared))
        declared = LayerRules(*effective_rules(layer, None, inputs), None)
        self._signature = checksum(self._layout.encode(declared, (0, 0)).astype("<f4").tobytes())
        self._declared = self.state_for(None)
        self._written = self._read = self._declared if clamp is None else self.state_for(clamp)
        self._declared_vector = Constant(self._declared.vector)
        storages = TracedPaperStorage if is_paper else TracedSlopeStorage
        self._storages = storages(layer.num_knots, layer.degree)
        self.is_requested = clamp is not None

    def create_variable(self) -> RuleVariable:
        vector = self._written.vector
        options = {"trainable": False, "autocast": False, "name": "rules"}
        self.variable = RuleVariable(constant(vector), vector.shape, self._dtype, **options)
        self.variable.on_load = self.vector_after_loading
        _STORES.add(self)
        return self.variable

    # Reading.

    def read(self) -> RuleState:
        return self._state_of(to_numpy(self.variable).astype(self._dtype))

    def for_step(self, value: Tensor) -> StepRules:
        """Return the rules that `value`, the variable's value in this step, stands for."""
        if (known := known_value(value)) is not None:
            return self._state_of(known).constants
        vector = ops.stop_gradient(ops.convert_to_tensor(value))
        declared = self._declared_vector.like(vector)
        is_valid = ops.sum(ops.abs(vector[:2] - declared[:2]), 0) < TOLERANCE
        vector, written = ops.where(is_valid, vector, declared), self._written
        return TracedRules(
            expected=None if keras.backend.backend() == "torch" else written.constants,
            is_expected=lambda: ops.all(ops.equal(vector, written.vector)),
            storage=lambda: self._storages(*self._layout.traced_codes(vector)),
            weight_signs=self._layout.traced_weight_signs(vector),
            bounds=self._layout.traced_bounds(vector),
        )

    def _state_of(self, vector: np.ndarray) -> RuleState:
        for state in (self._written, self._read):
            if (vector == state.vector).all():
                return state
        if not abs(vector[:2] - self._signature).sum() < TOLERANCE:
            return self._declared
        rules = self._decode(vector)
        if rules is None:
            raise ValueError(
                f"The variable 'rules' of layer {self.layer.name!r} was changed in place, and no "
                "longer holds rules. Load the weights again, and leave that variable as it is."
            )
        self._read = state = self._state(rules)._replace(vector=vector.copy())
        return state

    def _decode(self, vector: np.ndarray) -> LayerRules | None:
        clamp = self._written.rules.clamp
        return self._layout.decode(vector, clamp.claims if clamp else ())

    # Writing.

    def state_for(self, clamp: Clamp | None) -> RuleState:
        """Return the state of the layer under `clamp`. Raise if it cannot keep that clamp."""
        return self._state(
            LayerRules(*effective_rules(self.layer, clamp, self._layout.inputs), clamp)
        )

    def splines_for(self, rules: EdgeRules) -> SeparateSplines | SharedSplines:
        layer = self.layer
        if layer.shared:
            return SharedSplines(rules, layer.num_knots, layer.degree)
        storage = STORAGE[layer.projection]
        return SeparateSplines(rules, storage(rules, layer.num_knots, layer.degree))

    def _state(self, rules: LayerRules) -> RuleState:
        splines = self.splines_for(rules.edges)
        bounds = round_inwards(rules.bounds, self.layer.compute_dtype)
        vector = self._layout.encode(rules._replace(bounds=bounds), self._signature)
        constants = ConstantRules(splines.storage, splines.weight_rules, bounds)
        return RuleState(vector.astype(self._dtype), rules, splines, constants)

    def write(self, state: RuleState) -> None:
        self._written = state
        self.variable.overwrite(state.vector)

    # Loading.

    def state_after_loading(self, loaded: Clamp | None) -> tuple[RuleState, list[str]]:
        """Return the state for weights that were saved with `loaded`, and any warnings."""
        own, name = self._written.rules.clamp, self.layer.name
        clamp, notes = clamp_after_loading(name, own, loaded, self.is_requested)
        try:
            return self.state_for(clamp), notes
        except ValueError as error:
            if loaded is None or loaded.rules.low.shape[0] != self._layout.inputs:
                raise
            note = f"Layer {name!r} does not keep the clamp of the loaded weights. {error}"
            return self._written, [note]

    def vector_after_loading(self, vector: np.ndarray) -> np.ndarray:
        """Return what the variable is to hold when `vector` is loaded into it.

        A vector without rules, such as zeros, leaves the rules as they are.
        """
        before = self._written
        if np.array_equal(vector, before.vector):
            return vector
        if (loaded := self._decode(vector)) is None:
            return before.vector
        self._written, notes = self.state_after_loading(loaded.clamp)
        now = self._decode(self._written.vector)
        assert now is not None
        if not notes and not _allows_all_of(now, loaded):
            notes.append(tightened_note(self.layer.name))
        if _needs_keras_layers(now) and not _needs_keras_layers(before.rules):
            notes.append(KERAS_LAYERS_NOTE)
        warn_once(notes)
        return self._written.vector


_STORES: WeakSet[RuleStore] = WeakSet()


def store_of_parameter(parameter: Tensor) -> RuleStore | None:
    return next((store for store in list(_STORES) if store.variable.value is parameter), None)


def _allows_all_of(rules: LayerRules, other: LayerRules) -> bool:
    """Whether weights that were trained under `other` give the same function under `rules`."""
    (low, high), (other_low, other_high) = rules.bounds, other.bounds
    same_layout = rules.edges == other.edges or not (rules.edges.bent | other.edges.bent).any()
    bounds_agree = np.allclose([low, high], [other_low, other_high], rtol=0.01, atol=0)
    return same_layout and bounds_agree and rules.edges & other.edges == other.edges


def _needs_keras_layers(rules: LayerRules) -> bool:
    return rules.clamp is not None and rules.clamp.with_keras_layers
