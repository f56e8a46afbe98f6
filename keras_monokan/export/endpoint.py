"""Builds the serving function in TensorFlow, which both export formats trace."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial

import keras
import numpy as np
import tensorflow as tf

from keras_monokan._backend.call_override import CallOverride, override_call
from keras_monokan._backend.models import nested_layers
from keras_monokan.clamped_layers import ClippedWeightLayer, weight_in_use
from keras_monokan.export.columns import as_matrix
from keras_monokan.export.plan import HALF_DTYPES, ExportPlan
from keras_monokan.layers import MonoKANDense
from keras_monokan.proof.keras_calls import input_structure
from keras_monokan.shapes.arguments import Bounds
from keras_monokan.spline.clipping import round_inwards
from keras_monokan.tabular.features import Column
from keras_monokan.tabular.model.layers import Link
from keras_monokan.tabular.model.table_model import TableModel

Endpoint = Callable[..., dict[str, tf.Tensor]]


def constant_weights(model: keras.Model, wide: bool = False) -> AbstractContextManager[None]:
    """A context in which projected curves and clipped weights are traced as constants."""
    overrides: dict[int, CallOverride] = {}
    for layer in nested_layers(model):
        if isinstance(layer, MonoKANDense) and layer.built:
            overrides[id(layer)] = layer.frozen(wide)
        elif isinstance(layer, ClippedWeightLayer):
            overrides[id(layer)] = partial(_clipped_weight, layer)
    return override_call(overrides)


def _clipped_weight(layer: keras.Layer, stored: tf.Tensor) -> tf.Tensor:
    """Clip once, here, so that a server does not do it for each request."""
    with tf.init_scope():
        values = keras.ops.convert_to_numpy(weight_in_use(layer))
    return tf.constant(values, stored.dtype)


def endpoint(model: keras.Model, plan: ExportPlan) -> Endpoint:
    """A function from the plan's inputs, in order, to outputs by name.

    A category may arrive as text or as its numeric code.
    """
    if plan.columns is None:
        return _model_endpoint(model, plan)
    return _estimator_endpoint(model, plan, plan.columns)


def _model_endpoint(model: keras.Model, plan: ExportPlan) -> Endpoint:
    structure = input_structure(model)

    def serve(*inputs: tf.Tensor) -> dict[str, tf.Tensor]:
        outputs = model(keras.tree.pack_sequence_as(structure, inputs), training=False)
        results = {}
        pairs = zip(plan.output_names, keras.tree.flatten(outputs), strict=True)
        for position, (name, output) in enumerate(pairs):
            if output.dtype.name in HALF_DTYPES:  # TF Serving's REST API can write neither
                output = tf.cast(output, tf.float32)
            for claim in plan.claims:
                if position in claim.positions and output.dtype.is_floating:
                    output = _clip_to_bounds(output, claim.bounds, output.dtype.name)
            results[name] = output
        return results

    return serve


def _estimator_endpoint(
    model: keras.Model, plan: ExportPlan, columns: Sequence[Column]
) -> Endpoint:
    table = TableModel(model)
    link = table.link
    low = max(claim.bounds[0] for claim in plan.claims)
    high = min(claim.bounds[1] for claim in plan.claims)

    def serve(*inputs: tf.Tensor) -> dict[str, tf.Tensor]:
        rows = as_matrix(columns, inputs)
        scores = table.encoder(rows)
        for layer in table.layers:
            scores = layer(scores, training=False)
        if plan.classes is None:
            if link.activation != "linear":
                outputs = tf.cast(_link_in_float64(link, scores), tf.float32)
            else:
                outputs = link(scores)
            if table.exposure is not None:
                outputs = table.exposure([outputs, rows])
            return {
                "prediction": table.predictions(_clip_to_bounds(outputs, (low, high), "float32"))
            }
        # Rounding cannot take a probability out of [0, 1].
        bounds = (low if low > 0 else -math.inf, high if high < 1 else math.inf)
        return _classify(_clip_to_bounds(_link_in_float64(link, scores), bounds, "float32"), plan)

    return serve


def _link_in_float64(link: Link, scores: tf.Tensor) -> tf.Tensor:
    """The link as the estimator computes it.

    In float32, `tf.exp` is not monotone across some neighbouring floats, and 1 - p would lose all
    digits of a small probability.
    """
    logits = tf.cast(scores, tf.float64)
    if link.scale != 1:
        logits *= link.scale
    if any(link.offsets) or len(link.offsets) > 1:
        logits += np.array(link.offsets)
    if link.activation == "softmax":
        return tf.nn.softmax(logits)
    if link.activation == "exponential":
        return _clip_to_bounds(tf.exp(logits), link.bounds, "float32")
    # tf.sigmoid is not monotone in its last bit near 1, which would show in 1 - p.
    return _clip_to_bounds(1 / (1 + tf.exp(-logits)), link.bounds, "float32")


def _clip_to_bounds(output: tf.Tensor, bounds: Bounds, dtype: str) -> tf.Tensor:
    """Clip to the certified bounds, as `dtype` holds them. Only rounding can have passed them."""
    try:
        low, high = round_inwards(bounds, dtype)
    except ValueError:  # a constant output, which lies between two neighbouring floats
        return output
    if low > -math.inf:
        output = tf.maximum(output, tf.constant(low, output.dtype))
    if high < math.inf:
        output = tf.minimum(output, tf.constant(high, output.dtype))
    return output


def _classify(outputs: tf.Tensor, plan: ExportPlan) -> dict[str, tf.Tensor]:
    """A classifier's served outputs: its probabilities and its label.

    `outputs` holds each class's probability, or P(y >= k) for each class but the lowest.
    """
    results, probabilities = {}, outputs
    if outputs.shape[1] == 1 and len(plan.ranks) == 2:
        probabilities = tf.concat([1 - outputs, outputs], axis=1)
    elif outputs.shape[1] < len(plan.ranks):
        at_least = tf.pad(outputs, [[0, 0], [1, 0]], constant_values=1)
        above = tf.pad(outputs, [[0, 0], [0, 1]])
        probabilities = tf.maximum(at_least - above, 0.0)
        results["at_least"] = tf.cast(at_least, tf.float32)
    if list(plan.ranks) != sorted(plan.ranks):
        probabilities = tf.gather(probabilities, plan.ranks, axis=1)
    results["probabilities"] = tf.cast(probabilities, tf.float32)
    chosen = tf.argmax(results["probabilities"], axis=1)
    if plan.by_median:
        rank = tf.reduce_sum(tf.cast(outputs > 0.5, tf.int64), axis=1)
        chosen = tf.gather(np.argsort(plan.ranks), rank)
    results["label"] = tf.gather(plan.classes, chosen)
    return results
