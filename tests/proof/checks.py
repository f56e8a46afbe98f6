"""Checks proved facts against finite differences. It shares no code with the probe."""

from types import SimpleNamespace

import keras
import numpy as np

from keras_monokan.proof.bound_propagation import is_defined, propagate
from keras_monokan.proof.claim_check import output_facts
from keras_monokan.proof.step_graph import trace
from keras_monokan.proof.steps import EdgeSum, Gather, Opaque
from tests.helpers import array

GRID = np.concatenate([[-300, -30], np.linspace(-4, 4, 33), [30, 300]])
ROWS = 5


def proved(model, selected=None):
    graph = trace(model, selected=selected)
    facts = output_facts(graph, propagate(graph.steps, len(graph.features.keys)))
    return graph, SimpleNamespace(
        **facts.in_features(facts.features.all)._asdict(), value=facts.value
    )


def assert_true_at_length(model, length, seed=0):
    """For a model that takes (rows, None, features), and gives (rows, entries)."""
    width = model.inputs[0].shape[-1]
    flat = keras.Input((length * width,))
    fixed = keras.Model(flat, model(keras.layers.Reshape((length, width))(flat)))
    facts, feature = proved(model)[1], np.arange(length * width) % width
    by_entry = {"convex": facts.convex[feature], "concave": facts.concave[feature]}
    slope = facts.slope.map(lambda end: end[feature])
    assert_true_of(fixed, SimpleNamespace(**by_entry, slope=slope, value=facts.value), seed)
    return facts


def grid_for(dtype):
    if "float" in dtype:
        return GRID
    return np.linspace(np.iinfo(dtype).min, np.iinfo(dtype).max, len(GRID)).round()


def swept_outputs(model, seed):
    """Each feature of (rows, features) inputs swept in turn, all in one shuffled batch.

    Returns the grids, (features, points), and the outputs, (features, rows, points, entries).
    """
    generator = np.random.default_rng(seed)
    dtypes = [spec.dtype for spec in model.inputs for _ in range(spec.shape[1])]
    grids = np.array([grid_for(dtype) for dtype in dtypes])
    start = np.stack([generator.choice(grid[2:-2], ROWS) for grid in grids], axis=1)
    x = np.tile(start[None, :, None], (len(grids), 1, len(GRID), 1))
    for feature, grid in enumerate(grids):
        x[feature, :, :, feature] = grid
    order = generator.permutation(x[..., 0].size)
    ends = np.cumsum([spec.shape[1] for spec in model.inputs])[:-1]
    parts = np.split(x.reshape(-1, len(grids))[order], ends, axis=1)
    parts = [part.astype(spec.dtype) for part, spec in zip(parts, model.inputs, strict=True)]
    with keras.StatelessScope():
        outputs = model(parts if len(parts) > 1 else parts[0], training=False)
    y = np.concatenate([array(part) for part in keras.tree.flatten(outputs)], axis=1)
    return grids, y[np.argsort(order)].reshape(*x.shape[:3], -1)


def may_be_nan(model):
    """For each output entry, whether it depends on a step that the proof says can give NaN."""
    graph = trace(model)
    facts, flags = propagate(graph.steps, len(graph.features.keys)), []
    for step in graph.steps:
        inputs = [flags[index] for index in step.inputs]
        if isinstance(step, Gather):
            flagged = np.concatenate(inputs)[step.index]
        elif isinstance(step, Opaque | EdgeSum):
            is_source = isinstance(step, Opaque) and (step.needs_valid_ids or not step.never_nan)
            flagged = np.full(step.size, is_source or any(map(np.any, inputs)))
        else:
            undefined = ~is_defined(step, [facts[index] for index in step.inputs])
            flagged = np.any([undefined, *inputs], axis=0)
        flags.append(flagged)
    return np.concatenate([flags[index] for index in graph.outputs.values()])


def assert_true_of(model, facts, seed=0):
    """Every slope, curvature and bound of every output entry. Returns the slopes that it saw."""
    grids, y = swept_outputs(model, seed)
    finite = np.isfinite(y)
    if not finite.all():
        unexplained = ~finite & ~may_be_nan(model)
        assert not unexplained.any(), "An output is not finite, but no source of NaN reaches it."
        y = np.where(finite, y, np.nan)  # it compares as false below
    low, high = (end[:, None, None] for end in facts.slope)
    size = (
        np.fmax(abs(y[:, :, 1:]), abs(y[:, :, :-1])) + np.nan_to_num(abs(y[:, :, 2:-2])).max() + 1
    )
    slopes, slack = np.diff(y, axis=2) / np.diff(grids)[:, None, :, None], 1e-4 * size
    assert not (slopes < low - slack).any()
    assert not (slopes > high + slack).any()
    for sign, bends in ((1, facts.convex), (-1, facts.concave)):
        wrong = sign * np.diff(slopes, axis=2) < -slack[:, :, 1:] - slack[:, :, :-1]
        assert not (wrong & bends[:, None, None]).any()
    rounding = 1e-5 * (1 + abs(y))
    assert not (y < facts.value.low - rounding).any()
    assert not (y > facts.value.high + rounding).any()
    return slopes
