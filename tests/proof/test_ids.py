"""Inputs that a model looks up in a table."""

import keras
import numpy as np
import pytest
from keras import layers, ops

from keras_monokan.proof.graph import trace
from keras_monokan.proof.rows import LineMaker, id_counts, made_up_rows


class Tokens(keras.Layer):
    def __init__(self):
        super().__init__()
        self.table = layers.Embedding(7, 2)

    def build(self, input_shape):
        self.table.build(input_shape)

    def call(self, ids):
        return self.table(ids)


LOOKUPS = {
    "embedding": ("int32", lambda ids: layers.Embedding(7, 2)(ids)),
    "floats": ("float32", lambda ids: layers.Embedding(7, 2)(ops.cast(ids, "int32")[:, ::-1])),
    "two tables": ("int32", lambda i: layers.Embedding(9, 2)(i) + layers.Embedding(7, 2)(i)),
    "a user's layer": ("int32", lambda ids: Tokens()(ids)),
    "take": ("int32", lambda ids: ops.take(np.ones((7, 2), "float32"), ids, axis=0)),
}


@pytest.mark.only_on("torch")
@pytest.mark.parametrize("name", LOOKUPS)
def test_made_up_rows_hold_every_valid_id_and_no_other(name):
    dtype, look_up = LOOKUPS[name]
    x, ids = keras.Input((1,)), keras.Input((None,), dtype=dtype)
    model = keras.Model([x, ids], x + ops.mean(look_up(ids), axis=1))
    graph = trace(model)
    assert id_counts(graph) == {1: 7}
    lines = LineMaker(model, graph).draw(np.arange(60) % 2, 6, np.resize([1, 1, 30], 60))
    for rows in (made_up_rows(model, graph), lines.rows):
        assert set(rows[1].ravel()) == set(range(7))


@pytest.mark.only_on("torch")
def test_a_column_of_ids_may_stand_among_numbers():
    x = keras.Input((2,))
    model = keras.Model(x, x[:, :1] + layers.Embedding(3, 1)(x[:, 1]))
    (rows,) = made_up_rows(model, trace(model))
    assert id_counts(trace(model)) == {}
    assert set(rows[:, 1]) == {0, 1, 2}
    assert rows[:, 0].min() < 0
