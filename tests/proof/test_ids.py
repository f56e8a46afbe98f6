"""Inputs that a model looks up in a table."""

import keras
import numpy as np
import pytest
from keras import layers, ops

from keras_monokan import certify
from keras_monokan.proof.lookup_ids import valid_ids
from keras_monokan.proof.sample_inputs import SweepSampler, synthetic_rows
from keras_monokan.proof.step_graph import trace
from tests.helpers import array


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
def test_synthetic_rows_hold_every_valid_id_and_no_other(name):
    dtype, look_up = LOOKUPS[name]
    x, ids = keras.Input((1,)), keras.Input((None,), dtype=dtype)
    model = keras.Model([x, ids], x + ops.mean(look_up(ids), axis=1))
    graph = trace(model)
    assert [counts.tolist() for counts in valid_ids(graph.steps)] == [[0], [7]]
    lines = SweepSampler(model, graph).draw(np.arange(60) % 2, 6, np.resize([1, 1, 30], 60))
    for rows in (synthetic_rows(model, graph), lines.rows):
        assert set(rows[1].ravel()) == set(range(7))


@pytest.mark.only_on("torch")
def test_a_column_of_ids_may_stand_among_numbers():
    x = keras.Input((2,))
    model = keras.Model(x, x[:, :1] + layers.Embedding(3, 1)(x[:, 1]))
    (rows,) = synthetic_rows(model, trace(model))
    assert valid_ids(trace(model).steps)[0].tolist() == [0, 3]
    assert set(rows[:, 1]) == {0, 1, 2}
    assert rows[:, 0].min() < 0


def bounded(look_up, dtype="int32"):
    x, ids = keras.Input((1,), name="x"), keras.Input((1,), dtype=dtype, name="ids")
    return keras.Model([x, ids], ops.sigmoid(x + layers.Flatten()(look_up(ids))))


def from_a_row(ids):
    return ops.take_along_axis(layers.Dense(7)(ids), ids, axis=1)


BEYOND = {
    **{name: LOOKUPS[name][1] for name in ("embedding", "a user's layer", "take")},
    "take_along_axis": from_a_row,
    "clipped too loosely": lambda ids: layers.Embedding(7, 2)(ops.clip(ids, 0, 7)),
    "a fixed position": lambda ids: ops.take(layers.Dense(2)(ids), [2], axis=1),
    "fixed positions": lambda i: ops.take_along_axis(layers.Dense(2)(i), np.array([[2]]), axis=1),
}


@pytest.mark.only_on("jax")
@pytest.mark.parametrize("name", BEYOND)
def test_no_bounds_are_granted_where_an_id_can_give_nan(name, monkeypatch):
    model = bounded(BEYOND[name])
    assert np.isnan(array(model([np.zeros((1, 1), "float32"), np.array([[7]])]))).all()
    monkeypatch.setattr("keras_monokan.proof.certify.find_counterexample", lambda *_: None)
    assert "NaN has no bounds" in certify(model, output_range=(0, 1)).failures[0]


def test_a_direction_beside_an_embedding_is_certified_for_valid_ids():
    certificate = certify(bounded(layers.Embedding(7, 2, name="towns")), {"x": 1})
    (assumed,) = certificate.to_dict()["assumptions"]
    assert certificate.holds
    assert assumed == "Every id that reaches layer 'towns' (Embedding) is from 0 to 6."
    assert assumed in str(certificate)
    assert "every possible input" not in str(certificate)


CHECKS = {
    "clip": lambda ids: ops.clip(ids, 0, 6),
    "bins": lambda ids: layers.Discretization(list(range(6)))(ops.cast(ids, "float32")),
    "hashing": lambda ids: layers.Hashing(7)(ids),
    "vocabulary": lambda ids: layers.IntegerLookup(vocabulary=[3, 5, 8, 9, 20, 30])(ids),
}


@pytest.mark.only_on("tensorflow")
@pytest.mark.parametrize("name", CHECKS)
def test_ids_that_are_proved_valid_need_no_assumption(name):
    ids = keras.Input((1,), dtype="int64")
    checked_ids = array(keras.Model(ids, CHECKS[name](ids))(np.arange(-99, 99)[:, None]))
    assert set(checked_ids.ravel()) == set(range(7))
    for size in (6, 7):
        model = bounded(lambda i, size=size: layers.Embedding(size, 2)(CHECKS[name](i)), "int64")
        certificate = certify(model, output_range=(0, 1))
        assert certificate.holds == (size == 7)
    assert not certificate.assumptions
