"""Layers that are used twice, in one model or in two."""

import keras
import numpy as np
import pytest
from keras import layers, ops

from keras_monokan import MonoKANDense, certify, constrain
from tests.helpers import assert_moves, normal, scramble, stack, sweeps

pytestmark = pytest.mark.only_on("torch")
UP = {0: "increasing"}
TOWERS = {
    "splines": lambda: [MonoKANDense(4), MonoKANDense(3), MonoKANDense(1)],
    "mixed": lambda: [
        layers.Dense(4),
        layers.BatchNormalization(),
        layers.PReLU(),
        MonoKANDense(3),
        layers.Dense(1),
    ],
}


def ranker(tower):
    a, b = keras.Input((3,), name="a"), keras.Input((3,), name="b")
    return keras.Model([a, b], ops.sigmoid(tower(a) - tower(b)))


@pytest.mark.parametrize("kind", TOWERS)
@pytest.mark.parametrize(
    "claim",
    [
        {"a[0]": 1, "b[0]": -1},
        {"a[0]": -1, "b[0]": 1, "a[2]": 1, "b[2]": -1},
        {"a[0]": 1, "b[1]": 1},
    ],
    ids=str,
)
def test_a_ranking_tower_gets_one_clamp_for_both_uses(kind, claim):
    model = ranker(stack(3, *TOWERS[kind]()))
    constrain(constrain(model, claim), claim)
    assert certify(scramble(model, exponents=(-0.7, -0.3)), claim)
    for name, sign in claim.items():
        column = 3 * "ab".index(name[0]) + int(name[2])
        y = sweeps(lambda x: model([x[:, :3], x[:, 3:]]), normal(9, 6), column, np.linspace(-4, 4))
        assert_moves(y, sign)


def test_a_claim_that_a_shared_tower_cannot_keep_is_refused():
    model = ranker(stack(3, *TOWERS["splines"]()))
    with pytest.raises(ValueError, match="No clamp can help"):
        constrain(model, {"a[0]": 1, "b[0]": 1})
