"""Random Keras graphs from the layers that the proof has rules for."""

import keras
import numpy as np
from keras import layers, ops

from keras_monokan import MonoKANDense

WIDTH = 3


def random_graph(seed, clampable=False):
    """With `clampable`, no fixed sign works against a clamp, so one must always be found."""
    generator = np.random.default_rng(seed)

    def pick(options):
        return options[generator.integers(len(options))]

    def kan():
        directions = (
            None if clampable else pick([None, "none", -1, generator.integers(-1, 2, WIDTH)])
        )
        return MonoKANDense(WIDTH, directions, num_knots=3, activation=pick([None, "tanh"]))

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
    ]
    if not clampable:
        moves += [
            lambda a, b: layers.Subtract()([a, b]),
            lambda a, b: a * np.array([1.0, -2.0, 0.0], "float32"),
            lambda a, b: -ops.flip(a, 1),
            lambda a, b: pick([layers.Softmax, layers.LayerNormalization])()(a),
        ]
    inputs = keras.Input((WIDTH,))
    tensors = [kan()(inputs) if clampable or seed % 2 else inputs]
    for _ in range(generator.integers(1, 5)):
        tensors.append(pick(moves)(tensors[-1], pick(tensors)))
    return keras.Model(inputs, tensors[-1])
