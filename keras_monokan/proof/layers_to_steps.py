"""Translates each call in a model into steps: by its rule, or else into an `Opaque` step.

Keras passes four things between layers besides the tensors' values. This module tracks each.

- The `training` flag. A flag given to one call stays in the call context for later layers.
- Masks. A tensor's mask may depend on inputs that its values do not depend on.
- The dtype. Some layers declare floats but compute in their inputs' integers, which can overflow.
- Padding. The length of an axis may be that of the longest row in the batch.
"""

import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import keras
from keras import KerasTensor, tree

from keras_monokan._backend.models import nested_layers
from keras_monokan.proof import op_properties
from keras_monokan.proof.keras_calls import (
    Call,
    CallGraph,
    call_on,
    describe,
    has_graph,
    is_symbolic,
    match_inputs,
    read_call_graph,
)
from keras_monokan.proof.lookup_ids import ids_taken_by, is_cast, is_lookup
from keras_monokan.proof.padding import apply_given_mask, padding_after
from keras_monokan.proof.purity_check import Behaviour, observe_call
from keras_monokan.proof.rules import find_rule
from keras_monokan.proof.step_builder import (
    Builder,
    NoRuleError,
    Ref,
    dtype_if_discrete,
    join_masks,
)
from keras_monokan.proof.steps import Step


class Lowering:
    """The translation ("lowering") of one model, which appends to `steps`."""

    def __init__(self, steps: list[Step]) -> None:
        self.steps = steps
        # Keras attaches a mask to the tensor object. A nested model or a user's layer can attach
        # one to its *input*, where any later call may find it.
        self._leaked_mask: frozenset[int] | None = None
        self._call_graphs: dict[Hashable, CallGraph] = {}
        self._behaviours: dict[Hashable, Behaviour] = {}

    def whole_model(self, model: keras.Model, inputs: list[Ref]) -> list[Ref]:
        """Append the steps of the outermost model, and return its outputs."""
        call_graph = self._call_graph(model, [ref.spec for ref in inputs])
        may_train: set[Call] = set()
        for call in filter(self._starts_training, call_graph.calls):
            may_train |= set(call_graph.calls) - call_graph.upstream_of(call)
        return self._lower_calls(call_graph, inputs, lambda call: call in may_train)

    def _call_graph(self, model: keras.Model, specs: list[KerasTensor]) -> CallGraph:
        key = (id(model), *((tuple(spec.shape), spec.dtype) for spec in specs))
        if key not in self._call_graphs:
            self._call_graphs[key] = read_call_graph(model, specs)
        return self._call_graphs[key]

    def _behaviour(self, call: Call, dtypes: list[str], training: bool) -> Behaviour:
        # Without options, a layer behaves alike at each use, as in every step of a sequence.
        plain = len(call.args) == 1 and is_symbolic(call.args[0]) and not call.kwargs
        key = ((id(call.op), tuple(call.args[0].shape)) if plain else call, training, *dtypes)
        if key not in self._behaviours:
            self._behaviours[key] = observe_call(call, dtypes, training)
        return self._behaviours[key]

    def _starts_training(self, call: Call) -> bool:
        """Whether layers may find `training=True` in the call context during or after `call`."""
        if call.asks_for_training:
            return True
        if not isinstance(call.op, keras.Layer):
            return False
        if has_graph(call.op):
            inner = self._call_graph(call.op, call.op.inputs)
            return any(map(self._starts_training, inner.calls))
        if op_properties.runs_users_code(call.op) or any(map(has_graph, nested_layers(call.op))):
            return self._behaviour(call, [t.dtype for t in call.inputs], False).starts_training
        return False

    def _lower_calls(
        self, call_graph: CallGraph, inputs: list[Ref], in_training: Callable[[Call], bool]
    ) -> list[Ref]:
        refs = dict(zip(map(id, call_graph.inputs), inputs, strict=True))
        for call in call_graph.calls:
            results = self._lower(call, [refs[id(t)] for t in call.inputs], in_training(call))
            refs.update(zip(map(id, call.outputs), results, strict=True))
        return [refs[id(tensor)] for tensor in call_graph.outputs]

    def _lower(self, call: Call, refs: list[Ref], training: bool) -> list[Ref]:
        """Append the steps of one call, whose tensors are `refs`."""
        if not has_graph(call.op) and call.training is False:
            training = self._starts_training(call)
        refs = apply_given_mask(call, [ref.with_mask(self._leaked_mask) for ref in refs])
        try:
            padding = None if has_graph(call.op) else padding_after(call, refs)
        except NoRuleError as error:
            return self._opaque(self._builder(call, training), call, refs, error)
        results = self._by_rule_or_opaque(self._builder(call, training), call, refs)
        if has_graph(call.op):  # its own calls have set the padding
            return results
        return [replace(r, padding=padding if r.shape[1:2] == (None,) else None) for r in results]

    def _builder(self, call: Call, training: bool) -> Builder:
        training = training or call.asks_for_training
        shapes = [tuple(tensor.shape) for tensor in call.outputs]
        apply = partial(self._lower_inner_layer, training=training)
        return Builder(self.steps, describe(call.op), shapes, training, apply)

    def _by_rule_or_opaque(self, builder: Builder, call: Call, refs: list[Ref]) -> list[Ref]:
        (args, kwargs), start = call.arguments_with(refs), len(self.steps)
        try:
            if has_graph(call.op):
                results = self._lower_nested_model(builder, call.op, args, kwargs)
            else:
                results = _apply_rule(builder, call.op, args, kwargs)
            if [len(ref.shape) for ref in results] == [len(shape) for shape in builder.shapes]:
                return results
            refusal = NoRuleError("its outputs are not those that its rule expects")
        except NoRuleError as error:
            refusal = error
        except (AttributeError, IndexError, TypeError, ValueError) as error:
            refusal = NoRuleError(f"its rule does not cover this use of it ({error})")
        del self.steps[start:]
        if has_graph(call.op) and any(ref.padding for ref in refs):
            refusal = NoRuleError(f"it may read padding, and {refusal}", impure=True)
        return self._opaque(builder, call, refs, refusal)

    def _lower_inner_layer(self, layer: keras.Layer, x: Ref, training: bool) -> Ref:
        """Append the steps of a layer that another layer calls, such as an activation."""
        if not layer.built:  # Keras would build it in the first real call
            layer.build(x.shape)
        (result,) = self._lower(call_on(layer, x.spec), [x], training)
        if result.padding and not x.padding:
            raise NoRuleError(
                f"it pads to the longest row in the batch. {result.padding.remedy}", impure=True
            )
        return result

    def _lower_nested_model(
        self, b: Builder, model: keras.Model, args: Sequence[Any], kwargs: Mapping[str, Any]
    ) -> list[Ref]:
        given, mask = _layer_arguments(model, args, kwargs)
        inputs = []
        for ref, expected in zip(match_inputs(model, given), model.inputs, strict=True):
            if not isinstance(ref, Ref) or len(ref.shape) != len(expected.shape):
                raise NoRuleError("it is given a constant, or a tensor of another rank")
            if dtype_if_discrete(expected.dtype) is None:
                ref = ref.as_float()
            elif ref.discrete_dtype != expected.dtype:
                reason = f"it rounds or wraps an input to {expected.dtype}"
                cast = b.opaque([ref], reason, ref.shape, is_cast=True)
                ref = replace(cast, discrete_dtype=expected.dtype, padding=ref.padding)
            inputs.append(ref)
        self._leaked_mask = join_masks([self._leaked_mask, mask])
        specs = [KerasTensor(r.shape, t.dtype) for r, t in zip(inputs, model.inputs, strict=True)]
        return self._lower_calls(self._call_graph(model, specs), inputs, lambda call: b.training)

    def _opaque(self, b: Builder, call: Call, refs: list[Ref], refusal: NoRuleError) -> list[Ref]:
        """Append an `Opaque` step for each output of a call that no rule covers."""
        op, behaviour = call.op, Behaviour(tuple(tensor.dtype for tensor in call.outputs))
        if not op_properties.is_row_by_row(op):
            dtypes = [
                ref.discrete_dtype or t.dtype for ref, t in zip(refs, call.inputs, strict=True)
            ]
            behaviour = self._behaviour(call, dtypes, b.training)
        if refusal.impure:
            impure: str | None = str(refusal)
        else:
            impure = op_properties.why_rows_mix(call) or behaviour.impure
        if impure and b.training and not refusal.impure:
            impure = f"it runs with training=True, and {impure}"
        given_mask = any(name.endswith("mask") for name in call.kwargs if _is_set(call, name))
        makes_mask = given_mask or behaviour.makes_mask or op_properties.may_make_mask(op)
        masked = given_mask or any(ref.mask is not None for ref in refs)
        fields = {
            "impure": bool(impure),
            "never_nan": refusal.never_nan and op_properties.never_gives_nan(call, masked),
            "id_counts": ids_taken_by(call),
            "needs_valid_ids": is_lookup(op),
            "is_cast": is_cast(op),
        }
        results = []
        for shape, dtype in zip(b.shapes, behaviour.dtypes, strict=True):
            discrete_dtype = dtype_if_discrete(dtype)
            bounds = op_properties.integer_bounds(call, dtype) if discrete_dtype else refusal.bounds
            reason = impure or str(refusal)
            ref = b.opaque(refs, reason, shape, bounds, **fields)
            ref = ref.with_mask(frozenset([ref.step]) if makes_mask else None)
            results.append(
                replace(
                    ref,
                    discrete_dtype=discrete_dtype,
                    mask=None if op_properties.ends_mask(op) else ref.mask,
                )
            )
        if makes_mask and (op_properties.runs_users_code(op) or isinstance(op, keras.Model)):
            self._leaked_mask = join_masks([self._leaked_mask, *(ref.mask for ref in results)])
        return results


def _is_set(call: Call, name: str) -> bool:
    return any(part is not None for part in tree.flatten(call.kwargs[name]))


def _apply_rule(
    b: Builder, op: keras.Operation, args: Sequence[Any], kwargs: Mapping[str, Any]
) -> list[Ref]:
    rule = find_rule(op)
    if not isinstance(op, keras.Layer):
        bound = inspect.signature(op.call).bind(*args, **kwargs)
        if bound.kwargs:
            raise NoRuleError(f"it is called with the options {sorted(bound.kwargs)}")
        return tree.flatten(rule(b, op, *bound.args))
    if dtype_if_discrete(op.compute_dtype):
        raise NoRuleError(f"it computes in {op.compute_dtype}")
    if op.quantization_mode:
        raise NoRuleError("it is quantized")
    x, mask = _layer_arguments(op, args, kwargs)
    x = tree.map_structure(lambda part: part.with_mask(mask) if isinstance(part, Ref) else part, x)
    return tree.flatten(rule(b, op, x))


def _layer_arguments(
    layer: keras.Layer, args: Sequence[Any], kwargs: Mapping[str, Any]
) -> tuple[Any, frozenset[int] | None]:
    """A layer's input, and the steps that its mask depends on. Any other option is refused."""
    kwargs = {name: value for name, value in kwargs.items() if name != "training"}
    (_, x), *others = inspect.signature(layer.call).bind(*args, **kwargs).arguments.items()
    options = dict(others)
    options.update(options.pop("kwargs", {}))
    options.pop("training", None)
    given = [part for part in tree.flatten(options.pop("mask", None)) if part is not None]
    for name, value in options.items():
        if value is not None:
            raise NoRuleError(f"it is called with the option `{name}`")
    if not given:
        return x, None
    if not all(isinstance(part, Ref) and part.discrete_dtype == "bool" for part in given):
        raise NoRuleError("its mask is a constant, or is not boolean")
    return x, frozenset(ref.step for ref in given)
