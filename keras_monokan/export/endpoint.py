"""The TensorFlow function that both exports trace."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_monokan.compiled import nested_layers, patched
from keras_monokan.export.job import Job
from keras_monokan.layers import MonoKANDense
from keras_monokan.proof.graph import input_structure
from keras_monokan.spline.evaluate import Tables, evaluate_by_rows
from keras_monokan.tabular.columns import Column

_FOLDING = threading.Lock()


@contextmanager
def folded(model: keras.Model) -> Iterator[None]:
    """While it lasts, each `MonoKANDense` traces with its projected curves as constants."""

    def constants(layer: MonoKANDense) -> Callable[..., Any]:
        arrays, edges = [part.numpy() for part in layer._tables()[0]], layer.edges()

        def sum_edges(x: Any, training: bool) -> Any:
            total = evaluate_by_rows(x, Tables(*map(tf.constant, arrays)))
            if layer.base_activation is None:
                return total
            base = layer.base_activation((x - edges.base_center) / edges.base_scale)
            return total + tf.cast(base, x.dtype) @ tf.constant(edges.base_weight, x.dtype)

        return sum_edges

    layers = [
        each for each in nested_layers(model) if isinstance(each, MonoKANDense) and each.built
    ]
    with _FOLDING, patched(layers, "_sum_edges", constants):
        yield


def endpoint(model: keras.Model, job: Job) -> Callable[..., dict[str, Any]]:
    """From the job's inputs, in order, to named outputs. A category may come as its code."""
    structure = input_structure(model)

    def serve(*inputs: Any) -> dict[str, Any]:
        if job.columns is None:
            outputs = model(keras.tree.pack_sequence_as(structure, inputs), training=False)
            return dict(zip(job.output_names, keras.tree.flatten(outputs), strict=True))
        pairs = zip(job.columns, inputs, strict=True)
        numbers = [_codes(column, x) if x.dtype == tf.string else x for column, x in pairs]
        origins = np.array([column.origin for column in job.columns])
        outputs = model(tf.cast(tf.stack(numbers, axis=1) - origins, tf.float32), training=False)
        return {"prediction": outputs[:, 0]} if job.classes is None else _classify(outputs, job)

    return serve


def _codes(column: Column, text: Any) -> Any:
    """A comparison with each level, since a lookup table would need initialising."""
    hits = tf.equal(text[:, None], tf.constant(list(column.levels), tf.string))
    hits = tf.concat([hits, tf.ones_like(text, tf.bool)[:, None]], axis=1)
    first = tf.reduce_min(tf.where(hits, tf.range(len(column.levels) + 1), len(column.levels)), 1)
    return tf.gather(np.array([*range(len(column.levels)), column.unseen]), first)


def _classify(outputs: Any, job: Job) -> dict[str, Any]:
    assert job.classes is not None
    results = {"probabilities": outputs}
    if outputs.shape[1] < len(job.classes):
        one = tf.ones_like(outputs[:, :1])
        ends = tf.concat([one, outputs], axis=1), tf.concat([outputs, 0 * one], axis=1)
        results["probabilities"] = tf.maximum(ends[0] - ends[1], 0.0)
        if len(job.classes) > 2:
            results["at_least"] = ends[0]
    results["label"] = tf.gather(job.classes, tf.argmax(results["probabilities"], axis=1))
    return results
