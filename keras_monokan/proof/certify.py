"""`certify`, which proves a claim about a model from its weights."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import keras
import numpy as np

from keras_monokan import types
from keras_monokan._backend.threads import TRACING
from keras_monokan.proof import runtime_probe
from keras_monokan.proof.bound_propagation import Facts, propagate
from keras_monokan.proof.certificate import (
    Certificate,
    with_counterexample,
    with_remark,
    with_subject,
)
from keras_monokan.proof.claim_check import assumptions, find_failures, output_facts, source_of_nan
from keras_monokan.proof.counterexample import find_counterexample
from keras_monokan.proof.keras_calls import describe
from keras_monokan.proof.step_graph import Graph, input_features, is_wrapper, keras_model, trace
from keras_monokan.proof.steps import Opaque
from keras_monokan.proof.table_interfaces import ClaimHolder
from keras_monokan.shapes.arguments import Features, Shapes, range_to_config
from keras_monokan.shapes.claim import Claim


def certify(
    model: types.Model,
    monotonicity: types.Monotonicity = None,
    *,
    convexity: types.Convexity = None,
    slope_range: types.SlopeRange = None,
    output_range: types.Range = None,
    outputs: types.Outputs = None,
) -> Certificate:
    """Prove that a model has the given shapes for every possible input.

    The proof reads the weights and samples nothing. It covers inference mode, in real
    arithmetic. A layer without a rule makes "unknown" of every input that reaches it. Where the
    proof fails, the certificate names the layer, and a search looks for rows that break the claim.
    Where it succeeds, the real model is run on a few rows, to check the proof. That check
    can withdraw a certificate, but never grant one.

    Args:
        model: A built Keras model, or a fitted estimator from this package or `keras.wrappers`.
        monotonicity: "increasing", "decreasing" or "none" (or 1, -1, 0): one for all inputs, a
            sequence with one each, or a dict by position or name.
        convexity: "convex", "concave" or "none", given likewise. Each is a claim about one
            input with the others held fixed.
        slope_range: `(low, high)` on the slope, given likewise. None leaves a side open.
        output_range: `(low, high)` on the output.
        outputs: Names or positions of the outputs that the claim is about. The default is all.

    Example:
        >>> from keras_monokan import MonoKANDense
        >>> model = keras.Sequential([keras.Input((2,)), MonoKANDense(1, {0: "decreasing"})])
        >>> certify(model, {0: "decreasing"}).holds, certify(model, {0: "increasing"}).holds
        (True, False)
    """
    claim = Claim(monotonicity, convexity, slope_range, output_range, outputs)
    return prove(model, claim).certificate


@dataclass(frozen=True)
class Proof:
    """A certificate, with the graph and the resolved claim behind it."""

    certificate: Certificate
    graph: Graph
    shapes: Shapes


def prove(model: types.Model, claim: Claim) -> Proof:
    """`certify` for a `Claim`. It also returns the graph and the resolved claim."""
    network = keras_model(model)
    if isinstance(model, ClaimHolder):
        claim = model.claim_or_own(claim)
    graph, shapes = read_claim(model, claim)
    if vars(network).get("predict_function"):
        # Keras keeps an old trace after `add`, or a second `Normalization.adapt`. Then `predict`
        # would compute another function than the one that is proved here.
        with TRACING:
            network.make_predict_function(force=True)
    certificate = _verify(network, graph, shapes)
    if isinstance(model, ClaimHolder):
        certificate = model.in_own_terms(certificate)
    elif is_wrapper(model):
        certificate = with_subject(certificate, "the output of the Keras model inside")
    return Proof(certificate, graph, shapes)


def _verify(model: keras.Model, graph: Graph, shapes: Shapes) -> Certificate:
    """Propagate bounds, check the claim, and then probe the model or look for a counterexample."""
    if layer := _layer_with_nonfinite_weight(model):
        sentence = f"Nothing is proved: {layer} holds a NaN or an infinity."
        return _certificate(graph, shapes, _nothing_known(graph), [sentence])
    facts = propagate(graph.steps, len(shapes.keys))
    proved = output_facts(graph, facts)
    if failures := find_failures(graph, facts, shapes):
        refusal = _certificate(graph, shapes, proved, [str(failure) for failure in failures])
        counterexample = find_counterexample(model, graph, shapes, failures)
        return refusal if counterexample is None else with_counterexample(refusal, *counterexample)
    remarks = []
    if np.isfinite(proved.value).any() and (source := source_of_nan(graph, facts)):
        remarks.append(f"That leaves out any NaN, which {source[0].name} may give.")
    try:
        if contradiction := runtime_probe.find_contradiction(model, graph, shapes, facts):
            sentence = f"Nothing is proved, since the model contradicts the proof: {contradiction}."
            return _certificate(graph, shapes, _nothing_known(graph), [sentence])
    except runtime_probe.NotRunError as error:
        remarks.append(
            f"The model does not run on synthetic rows ({error}), so the proof stands alone."
        )
    granted = _certificate(graph, shapes, proved, [])
    granted = replace(granted, assumptions=tuple(assumptions(graph, facts)))
    return with_remark(granted, " ".join(remarks))


def _certificate(graph: Graph, shapes: Shapes, proved: Facts, failures: list[str]) -> Certificate:
    slope, convex, concave = proved.by_feature()
    low, high = slope.map(lambda end: end + 0.0)

    def label(first: np.ndarray, second: np.ndarray, words: list[str]) -> dict[Hashable, str]:
        chosen = np.select([first & second, first, second], words, "unknown")
        return dict(zip(shapes.keys, chosen.tolist(), strict=True))

    return Certificate(
        holds=not failures,
        claim=_claim_to_dict(graph, shapes),
        directions=label(low >= 0, high <= 0, ["constant", "increasing", "decreasing"]),
        slope_bounds={key: (float(low[i]), float(high[i])) for i, key in enumerate(shapes.keys)},
        curvatures=label(convex, concave, ["linear", "convex", "concave"]),
        output_bounds=(float(proved.value.low.min()), float(proved.value.high.max())),
        failures=tuple(failures),
    )


def _nothing_known(graph: Graph) -> Facts:
    """Facts that say nothing, for a certificate that must prove nothing."""
    inputs = tuple(range(len(graph.sources)))
    anything = Opaque(name="", inputs=inputs, shape=(1,), reason="")
    return propagate([*graph.sources, anything], len(graph.features.keys))[-1]


def read_claim(model: types.Model, claim: Claim) -> tuple[Graph, Shapes]:
    """The model's graph, and the claim resolved against its inputs."""
    if claim.is_empty:
        raise ValueError(
            "Nothing is selected. Give `monotonicity`, `convexity`, `slope_range` or "
            '`output_range`, such as monotonicity={0: "increasing"}.'
        )
    network = keras_model(model)
    features = input_features(network)
    names = getattr(model, "feature_names_in_", ()) if is_wrapper(model) else ()
    if len(names) == len(features.keys):
        features = Features(tuple(names), features.groups)
    shapes = claim.resolve(features)
    return replace(trace(network, claim.outputs, shapes.selected), features=features), shapes


def _layer_with_nonfinite_weight(model: keras.Model) -> str | None:
    """The innermost layer with a NaN or infinite weight, even in a side branch."""
    for weight in model.weights:
        if keras.backend.is_float_dtype(weight.dtype):
            value = keras.ops.convert_to_numpy(weight)
            if not np.isfinite(value).all():
                owner = model
                while inner := [
                    layer
                    for layer in getattr(owner, "layers", [])
                    if any(weight is other for other in layer.weights)
                ]:
                    owner = inner[0]
                return describe(owner)
    return None


def _claim_to_dict(graph: Graph, shapes: Shapes) -> dict[str, Any]:
    direction = shapes.direction
    claim: dict[str, Any] = {
        "inputs": [
            {
                "input": shapes.keys[i],
                "monotonicity": ("none", "increasing", "decreasing")[direction[i]],
                "convexity": ("none", "convex", "concave")[shapes.curvature[i]],
                "slope_range": range_to_config((shapes.low[i], shapes.high[i])),
            }
            for i in np.flatnonzero(shapes.selected)
        ],
        "output_range": range_to_config(shapes.output),
        "outputs": list(graph.outputs),
    }
    if graph.special_values:
        claim["except"] = [
            {"input": shapes.keys[i], "values": values}
            for i, values in graph.special_values.items()
        ]
    return claim
