"""Random Keras graphs from every rule, with nesting, masks, flags and integer inputs."""

import keras
import numpy as np
from keras import layers, ops

from keras_monokan import MonoKANDense
from tests.proof.cases import CASES, MATRIX, WIDTH, steps

# Rules that are made of many steps. Every graph gets one of them, or more.
COMPOSITE = [
    *("Matmul", "Einsum", "Dot", "Cumsum", "Where", "ZerosLike", "OnesLike", layers.Dot),
    *(layers.Conv1D, layers.Conv2D, layers.Conv3D, layers.Masking, layers.GlobalAveragePooling1D),
    *(layers.AveragePooling2D, layers.MaxPooling2D),
]


def random_graph(seed):
    """Inputs of shape (rows, 3), and one or two outputs. Some of these models are not monotone."""
    generator = np.random.default_rng(seed)
    inputs = [keras.Input((WIDTH,)), keras.Input((WIDTH,))]
    tensors = list(inputs)
    if generator.random() < 0.25:
        inputs.append(keras.Input((WIDTH,), dtype=_pick(generator, ["uint8", "int8"])))
        tensors.append(_pick(generator, WHOLE)(inputs[-1]))
    outputs = _grow(generator, tensors, depth=0)
    # Every input must be connected, and a factor of zero leaves the proof's result as it is.
    unused = sum(ops.cast(each, "float32") for each in inputs) * 0.0
    return keras.Model(inputs, [outputs[-1] + unused, *outputs[:-1]])


def _pick(generator, options):
    return options[generator.integers(len(options))]


def _grow(generator, tensors, depth):
    count = generator.integers(1, 6 - 2 * depth)
    composite = None if depth else generator.integers(count)
    for position in range(count):
        a, b = _pick(generator, tensors[-2:]), _pick(generator, tensors)
        draw = generator.random()
        if position == composite:
            tensors.append(_pick(generator, CASES[_pick(generator, COMPOSITE)])(a, b))
        elif draw < 0.12 and depth < 2:
            tensors.append(_nested(generator, a, b, depth))
        elif draw < 0.26:
            tensors.append(_pick(generator, HAZARDS)(a, b))
        elif draw < 0.36:  # the layers that a stray flag changes
            kind = _pick(generator, [layers.Dropout, layers.BatchNormalization])
            tensors.append(CASES[kind][0](a, b))
        elif draw < 0.5:
            tensors.append(_pick(generator, CASES[MonoKANDense])(a, b))
        else:
            tensors.append(_pick(generator, _pick(generator, list(CASES.values())))(a, b))
    return tensors[-2:] if generator.random() < 0.4 else tensors[-1:]


def _nested(generator, a, b, depth):
    u, v = keras.Input((WIDTH,), name="u"), keras.Input((WIDTH,), name="v")
    result = _grow(generator, [u, v], depth + 1)[-1] + 0.0 * (u + v)
    declared, given = _pick(
        generator,
        [
            ([u, v], [a, b]),
            ([v, u], {"u": a, "v": b}),
            ({"v": v, "u": u}, {"u": a, "v": b}),
            ({"in": {"v": v, "u": u}}, {"in": {"v": b, "u": a}}),
        ],
    )
    flag = _pick(generator, [{}, {}, {}, {"training": False}, {"training": True}])
    return keras.Model(declared, result)(given, **flag)


def _masked_pooling(a, b):
    masked = layers.Masking(1.0)(layers.Reshape((WIDTH, 1))(b))
    joined = layers.Add()([masked, layers.Masking(1.0)(layers.Reshape((WIDTH, 1))(a))])
    return a + layers.GlobalAveragePooling1D()(joined)


def _pooled_by_a_nested_model(a, b):
    x = keras.Input((WIDTH, 2))
    return (
        a[:, :1]
        + keras.Model(x, layers.GlobalAveragePooling1D()(x))(steps(a, a), mask=b < 3)[:, :1]
        + a
    )


HAZARDS = [
    lambda a, b: a + layers.Dropout(0.3)(b, training=True),
    lambda a, b: a + 0.0 * layers.Dropout(0.3)(b, training=True),
    lambda a, b: a + layers.BatchNormalization()(b, training=True),
    lambda a, b: layers.Dense(WIDTH)(a, training=True),
    lambda a, b: a + layers.Softmax()(a * 0.0, mask=b < 1),
    _masked_pooling,
    _pooled_by_a_nested_model,
    lambda a, b: a - ops.mean(b, axis=0, keepdims=True),
    lambda a, b: a + ops.cumsum(b, axis=0),
    lambda a, b: a + layers.Lambda(lambda h: ops.flip(h, 0), output_shape=(WIDTH,))(b),
    lambda a, b: a + layers.LayerNormalization()(b),
    lambda a, b: a + layers.Dense(WIDTH, "gelu")(b),
    lambda a, b: a * b,
    lambda a, b: (
        a + layers.GlobalAveragePooling1D()(layers.Masking()(ops.relu(steps(a, b))))[:, :1]
    ),
    lambda a, b: ops.where(a > b, a, -b),
    lambda a, b: ops.einsum("bi,bj->bi", a, b),
    lambda a, b: a + ops.einsum("bi,ci->bi", a, ops.sigmoid(b)) * 1e-3,
    lambda a, b: a + layers.Dot(1, normalize=True)([a, ops.sigmoid(b)]),
    lambda a, b: layers.Masking(1.0)(a[:, :, None])[:, :, 0],
    lambda a, b: a / b,
    lambda a, b: ops.sqrt(a),
]
# Each ends in floats, and the last four wrap on the way.
WHOLE = [
    lambda n: layers.Rescaling(0.02)(n),
    lambda n: n * 0.02,
    lambda n: layers.Rescaling(0.02)(layers.ReLU()(layers.Concatenate()([n, n])[:, 1:4])),
    lambda n: layers.Rescaling(0.02)(layers.Add()([n, n])),
    lambda n: layers.Rescaling(0.02)(layers.Average()([n, n, n])),
    lambda n: layers.Rescaling(0.02)(layers.Subtract()([n, ops.flip(n, 1)])),
    lambda n: layers.Rescaling(0.02)(layers.Dropout(0.1)(n) * 3),
]


def sequence_graph(seed):
    """One input of shape (rows, None, 2), and an output without a free axis."""
    generator = np.random.default_rng(seed)

    def pick(options):
        return _pick(generator, options)

    moves = [
        lambda a, b: MonoKANDense(2, [1, -1], num_knots=3, activation=pick([None, "tanh"]))(a),
        lambda a, b: layers.Dense(2, pick([None, "relu", "sigmoid"]))(a),
        lambda a, b: layers.Conv1D(2, 2, padding=pick(["same", "causal"]), activation="elu")(a),
        lambda a, b: ops.cumsum(a, axis=pick([1, 2])),
        lambda a, b: layers.Masking()(ops.relu(a)),
        lambda a, b: ops.where(b[:, :, :1] > 0, a, ops.ones_like(a)),
        lambda a, b: ops.einsum("bti,bsj->bti", ops.sigmoid(a), ops.sigmoid(b)),
        lambda a, b: ops.matmul(a, MATRIX[:2, :2]),
        lambda a, b: a - ops.sum(ops.tanh(b), axis=1, keepdims=True),
        lambda a, b: ops.flip(a, 1) + b,
    ]
    ends = [
        lambda a, b: ops.sum(a, axis=1),
        lambda a, b: a[:, -1] - b[:, 0],
        lambda a, b: layers.GlobalAveragePooling1D()(a),
        lambda a, b: layers.Dot(1)([ops.softplus(a), ops.sigmoid(b)])[:, 0],
    ]
    tensors = [keras.Input((None, 2))]
    for _ in range(generator.integers(1, 4)):
        tensors.append(pick(moves)(tensors[-1], pick(tensors)))
    return keras.Model(tensors[0], pick(ends)(tensors[-1], pick(tensors)))


def clampable_graph(seed):
    """No fixed sign works against a clamp here, so one must always be found."""
    generator = np.random.default_rng(seed)

    def pick(options):
        return _pick(generator, options)

    def kan():
        options = {"shared": pick([False, True]), "connections": pick([None, np.tri(WIDTH)])}
        return MonoKANDense(WIDTH, num_knots=3, activation=pick([None, "tanh"]), **options)

    moves = [
        lambda a, b: kan()(a),
        lambda a, b: kan()(a),
        lambda a, b: layers.Dense(WIDTH, pick([None, "relu", "elu", "softplus", "sigmoid"]))(a),
        lambda a, b: layers.BatchNormalization()(a),
        lambda a, b: layers.Normalization(mean=1.0, variance=4.0)(a),
        lambda a, b: layers.Dropout(0.5)(layers.Rescaling(2.0, -1.0)(a)),
        lambda a, b: pick([layers.Add, layers.Average, layers.Maximum, layers.Minimum])()([a, b]),
        lambda a, b: layers.Concatenate()([a, b])[:, 1 : 1 + WIDTH],
        lambda a, b: layers.Flatten()(layers.Reshape((WIDTH, 1))(a)) / 3 + 1,
        lambda a, b: keras.Sequential([keras.Input((WIDTH,)), kan()])(a),
        lambda a, b: a - layers.Dense(WIDTH)(b),
        lambda a, b: layers.PReLU()(a),
        lambda a, b: ops.log1p(ops.softplus(a)),
        lambda a, b: ops.sigmoid(a) * ops.softplus(b),
        lambda a, b: layers.TimeDistributed(kan())(layers.RepeatVector(2)(a))[:, 0],
        lambda a, b: layers.GlobalMaxPooling1D()(ops.stack([a, b], axis=1)),
        lambda a, b: layers.Conv1D(1, 2, padding="same")(ops.stack([a, b], axis=2))[:, :, 0],
        lambda a, b: ops.cumsum(a, axis=1) + ops.ones_like(b),
        lambda a, b: ops.einsum("bi,bj->bi", ops.sigmoid(a), ops.softplus(b)),
    ]
    inputs = keras.Input((WIDTH,))
    tensors = [kan()(inputs)]
    for _ in range(generator.integers(1, 5)):
        tensors.append(pick(moves)(tensors[-1], pick(tensors)))
    return keras.Model(inputs, tensors[-1])
