"""Builds the serving function in TensorFlow, which both export formats trace."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial

import keras
import numpy as np
import tensorflow as tf

from keras_monokan._backend.call_override import CallOverride, override_call
from keras_monokan._backend.retracing import nested_layers
from keras_monokan.clamped_layers import ClippedWeightLayer, weight_in_use
from keras_monokan.export.plan import HALF_DTYPES, ExportPlan
from keras_monokan.layers import MonoKANDense
from keras_monokan.proof.keras_calls import input_structure
from keras_monokan.shapes.arguments import Bounds
from keras_monokan.spline.clipping import round_inwards
from keras_monokan.tabular.features import Column
from keras_monokan.tabular.features.special_values import float_forms, next_free_code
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
        for name, output in zip(plan.output_names, keras.tree.flatten(outputs), strict=True):
            if output.dtype.name in HALF_DTYPES:  # TF Serving's REST API can write neither
                output = tf.cast(output, tf.float32)
            if name in plan.certified_outputs and output.dtype.is_floating:
                output = _clip_to_bounds(output, plan.bounds, output.dtype.name)
            results[name] = output
        return results

    return serve


def _estimator_endpoint(
    model: keras.Model, plan: ExportPlan, columns: Sequence[Column]
) -> Endpoint:
    table = TableModel(model)
    link = table.link
    origins = np.array([0.0 if column.special_values else column.origin for column in columns])

    def serve(*inputs: tf.Tensor) -> dict[str, tf.Tensor]:
        pairs = zip(columns, inputs, strict=True)
        numbers = [
            _level_codes(column, x) if x.dtype == tf.string else _with_special_codes(column, x)
            for column, x in pairs
        ]
        rows = tf.cast(tf.stack(numbers, axis=1) - origins, tf.float32)
        # Add a row, since ONNX Runtime uses another kernel for one row, which rounds differently.
        scores = table.encoder(tf.concat([rows, rows[:1]], axis=0))
        for layer in table.layers:
            scores = layer(scores, training=False)
        scores = scores[:-1]
        if plan.classes is None:
            if link.activation != "linear":
                outputs = tf.cast(_link_in_float64(link, scores), tf.float32)
            else:
                outputs = link(scores)
            if table.exposure is not None:
                outputs = table.exposure([outputs, rows])
            return {
                "prediction": table.predictions(_clip_to_bounds(outputs, plan.bounds, "float32"))
            }
        outputs = _link_in_float64(link, scores)
        return _classify(_clip_to_bounds(outputs, plan.bounds, "float32"), plan)

    return serve


def _link_in_float64(link: Link, scores: tf.Tensor) -> tf.Tensor:
    """The link as the estimator computes it.

    In float32, `tf.exp` is not monotone across some neighbouring floats, and 1 - p would lose all
    digits of a small probability.
    """
    logits = tf.cast(scores, tf.float64) * link.scale + np.array(link.offsets)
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


def _with_special_codes(column: Column, x: tf.Tensor) -> tf.Tensor:
    """`Column.encode` for a float64 column with special values. Any other is left as it is.

    It uses sums, which tf2onnx would make of `where` anyway. Each is exact.
    """
    if not column.special_values:
        return x

    def equals(values: tf.Tensor, number: float) -> tf.Tensor:
        return tf.cast(tf.equal(values, tf.constant(number, values.dtype)), tf.float64)

    flags = [sum(equals(x, form) for form in float_forms(v)) for v in column.special_values]
    is_ordinary = 1 - sum(flags)
    rounded = tf.cast((x - np.float64(column.origin)) * is_ordinary, tf.float32)
    codes = tf.cast(rounded, tf.float64)
    for code in column.special:
        codes += equals(rounded, code) * np.float64(next_free_code(code, column.special) - code)
    pairs = zip(flags, column.special, strict=True)
    return codes * is_ordinary + sum(flag * np.float64(code) for flag, code in pairs)


def _level_codes(column: Column, text: tf.Tensor) -> tf.Tensor:
    """The code of each text's level.

    This is a binary search over the levels' hashes, since a lookup table would need initialising.
    """
    if not column.levels:
        return tf.fill(tf.shape(text), np.float64(column.unseen))
    levels = np.array(column.levels, dtype=object)
    with tf.init_scope():
        hashes = _hashed(tf.constant(levels, tf.string)).numpy()
    if len(set(hashes.tolist())) < len(levels):
        raise ValueError(f"Two levels of column {column.name!r} share a hash. Use `to_onnx`.")
    order = np.argsort(hashes)
    place = tf.searchsorted(hashes[order], _hashed(text))
    code = tf.gather(order, tf.minimum(place, len(levels) - 1))
    is_known = tf.equal(tf.gather(tf.constant(levels, tf.string), code), text)
    return tf.where(is_known, tf.cast(code, tf.float64), np.float64(column.unseen))


def _hashed(text: tf.Tensor) -> tf.Tensor:
    return tf.strings.to_hash_bucket_fast(text, 2**63 - 1)


def _classify(outputs: tf.Tensor, plan: ExportPlan) -> dict[str, tf.Tensor]:
    """A classifier's served outputs: its probabilities and its label.

    `outputs` holds each class's probability, or P(y >= k) for each class but the lowest.
    """
    results, probabilities = {}, outputs
    if outputs.shape[1] < len(plan.ranks):
        at_least = tf.pad(outputs, [[0, 0], [1, 0]], constant_values=1)
        above = tf.pad(outputs, [[0, 0], [0, 1]])
        probabilities = tf.maximum(at_least - above, 0.0)
        if len(plan.ranks) > 2:
            results["at_least"] = tf.cast(at_least, tf.float32)
    results["probabilities"] = tf.cast(tf.gather(probabilities, plan.ranks, axis=1), tf.float32)
    chosen = tf.argmax(results["probabilities"], axis=1)
    if plan.by_median:
        rank = tf.reduce_sum(tf.cast(outputs > 0.5, tf.int64), axis=1)
        chosen = tf.gather(np.argsort(plan.ranks), rank)
    results["label"] = tf.gather(plan.classes, chosen)
    return results
