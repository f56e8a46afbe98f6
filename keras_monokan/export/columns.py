"""Turns an estimator's served columns into the matrix that its Keras model takes, in TensorFlow.

For a single row, each op costs about the same. So the columns share their ops where they can.
"""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from keras_monokan.tabular.features import Column
from keras_monokan.tabular.features.special_values import float_forms, next_free_code


def as_matrix(columns: Sequence[Column], inputs: Sequence[tf.Tensor]) -> tf.Tensor:
    """Map one vector per column to (rows, columns). A category may be text or its code."""
    texts = {index: x for index, x in enumerate(inputs) if x.dtype == tf.string}
    codes = _level_codes([columns[i] for i in texts], list(texts.values())) if texts else []
    by_index = dict(zip(texts, codes, strict=True))
    numbers = [
        by_index[index] if index in texts else _with_special_codes(column, x)
        for index, (column, x) in enumerate(zip(columns, inputs, strict=True))
    ]
    # In ONNX, `tf.stack` would take an op for each column.
    by_column = tf.reshape(tf.concat(numbers, axis=0), (len(columns), -1))
    origins = np.array([0.0 if column.special_values else column.origin for column in columns])
    if origins.any():
        by_column -= origins[:, None]
    return tf.transpose(tf.cast(by_column, tf.float32))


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


def _level_codes(columns: Sequence[Column], texts: Sequence[tf.Tensor]) -> list[tf.Tensor]:
    """The code of each text's level, for each column.

    This is one binary search over the levels' hashes, since a lookup table would need initialising.
    Each column has its own range of keys, which ends with an entry for unseen levels.
    """
    size = (2**63 - 1) // len(columns)
    entries: list[tuple[int, str, float]] = []
    for index, column in enumerate(columns):
        with tf.init_scope():
            hashes = _hashed(tf.constant(list(column.levels), tf.string), size).numpy().tolist()
        if len(set(hashes)) < len(hashes):
            raise ValueError(f"Two levels of column {column.name!r} share a hash. Use `to_onnx`.")
        for code, (hashed, level) in enumerate(zip(hashes, column.levels, strict=True)):
            entries.append((index * size + hashed, level, code))
        entries.append(((index + 1) * size - 1, "", column.unseen))
    keys, levels, codes = zip(*sorted(entries), strict=True)
    text = tf.stack(texts, axis=1)
    wanted = _hashed(text, size) + size * np.arange(len(columns), dtype="int64")
    place = tf.searchsorted(tf.constant([keys], tf.int64), tf.reshape(wanted, (1, -1)))
    place = tf.reshape(place, (-1, len(columns)))
    is_known = tf.equal(tf.gather(tf.constant(levels, tf.string), place), text)
    unseen = tf.constant([column.unseen for column in columns], tf.float64)
    found = tf.gather(tf.constant(codes, tf.float64), place)
    return tf.unstack(tf.where(is_known, found, unseen), axis=1)


def _hashed(text: tf.Tensor, size: int) -> tf.Tensor:
    return tf.strings.to_hash_bucket_fast(text, size - 1)
