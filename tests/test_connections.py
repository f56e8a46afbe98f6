"""`connections`: an edge that is not allowed has no effect, whatever its stored weights."""

import keras
import numpy as np
import pandas as pd
import pytest

from keras_monokan import MonoKANDense, adapt, certify, constrain, explain
from tests.helpers import array, assert_close, normal, scramble, stack, sweeps

X = normal(64, 4)
TANGLED = np.array([[1, 0, 1], [0, 1, 1], [1, 1, 0], [0, 0, 0]], bool)
BLOCKS = np.array([[1, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 0]], bool)
KINDS = [
    (TANGLED, {"shared": True}),
    pytest.param(TANGLED, {"projection": "paper"}, marks=pytest.mark.only_on("torch")),
    pytest.param(
        BLOCKS, {"degree": 2, "kernel_initializer": "ones"}, marks=pytest.mark.only_on("torch")
    ),
]


def reads(model, training=False):
    """Which units move with which inputs. Rows keep their places, so that they round alike."""
    start = array(model(X, training=training))
    moved = [array(model(X + step, training=training)) for step in np.eye(4, dtype="float32")]
    return (np.array(moved) != start).any(axis=1)


@pytest.mark.parametrize(("allowed", "options"), KINDS, ids=["shared", "paper", "blocks"])
def test_other_edges_stay_zero_in_training_for_any_weights_and_in_files(allowed, options, tmp_path):
    model = stack(4, MonoKANDense(3, "none", connections=allowed, num_knots=3, **options))
    adapt(model, X)
    model.compile(keras.optimizers.Adam(0.1), "mse")
    model.train_on_batch(X, X @ np.ones((4, 3)))
    layer = model.layers[0]
    assert not array(layer.edge_weights if layer.shared else layer.kernel)[..., ~allowed].any()
    np.testing.assert_array_equal(reads(model), allowed)
    np.testing.assert_array_equal(reads(scramble(model), training=True), allowed)
    model.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras", compile=False)
    np.testing.assert_array_equal(array(loaded(X)), array(model(X)))
    np.testing.assert_array_equal(reads(scramble(loaded, 1)), allowed)
    assert certify(model, slope_range={3: (-1e-9, 1e-9)})
    assert not certify(model, slope_range={0: (-1e-9, 1e-9)})


@pytest.mark.only_on("torch")
@pytest.mark.parametrize("shared", [False, True])
def test_constrain_refine_and_prune_keep_the_connections(shared):
    first = MonoKANDense(3, connections=TANGLED, shared=shared)
    model = stack(4, first, MonoKANDense(1, connections=[[1], [0], [1]], shared=shared))
    constrain(model, {0: -1, 1: 1})
    pruned = explain.prune(explain.refine(model, 9), X, tolerance=0, verbose=False)
    assert_close(array(pruned(X)), array(model(X)), 1e-4)
    assert certify(scramble(pruned), {0: -1, 1: 1})
    assert not (reads(pruned.layers[0]) & ~pruned.layers[0].connections).any()
    assert not reads(pruned)[3].any()


@pytest.mark.only_on("torch")
def test_a_slope_limit_is_met_by_the_edges_that_exist():
    model = stack(4, MonoKANDense(3, connections=TANGLED), MonoKANDense(1))
    constrain(model, slope_range={0: (1, 2)})
    slopes = np.diff(sweeps(scramble(model), X[:4], 0, np.arange(-3, 4)), axis=1)
    assert (abs(slopes - 1.5) < 0.501).all()
    with pytest.raises(ValueError, match="slope"):
        constrain(model, slope_range={3: (1, 2)})


@pytest.mark.parametrize("form", [np.ndarray.tolist, np.float32, pd.DataFrame, keras.ops.array])
def test_any_table_of_zeros_and_ones_is_copied(form):
    given = TANGLED.copy()
    layer = MonoKANDense(3, connections=form(given))
    given[:] = True
    assert layer.get_config()["connections"] == TANGLED.tolist()


@pytest.mark.parametrize(
    ("connections", "message"),
    [
        (TANGLED.T, r"shape \(inputs, 3\).*\(3, 4\)"),
        ([1, 0, 1], "shape"),
        (True, "shape"),
        ([[1, 0, 1], [1]], "rows of one length"),
        (TANGLED[:3], "has 3 rows.* 4 features"),
        (TANGLED / 2, "only True and False.*0.5"),
        (np.where(TANGLED, 1, np.nan), "only True and False.*nan"),
        ([["a", "b", "c"]] * 4, "only True and False.*'a'"),
        ([[None, 1, 1]] * 4, "only True and False.*None"),
    ],
)
def test_bad_connections_are_refused_by_name(connections, message):
    with pytest.raises(ValueError, match=f"`connections`.*{message}"):
        stack(4, MonoKANDense(3, connections=connections))
