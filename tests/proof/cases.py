"""A use of every rule. Each takes two tensors of shape (rows, 3), and gives one."""

import keras
import numpy as np
from keras import layers, ops

from keras_monokan import MonoKANDense
from keras_monokan.tabular.features import Column
from keras_monokan.tabular.model.layers import ColumnEncoder, ColumnNames, Exposure, Link

WIDTH = 3
SIGNS = [1.5, -2.0, 0.0]
MATRIX = np.array([SIGNS, [0.5, 1.0, -1.0], [0.0, 3.0, 2.0]], "float32")


def of(kind, *args, **kwargs):
    return lambda a, b: kind(*args, **kwargs)(a)


def merged(kind):
    return lambda a, b: kind()([a, b])


def op(function, *args, **kwargs):
    return lambda a, b: function(a, *args, **kwargs)


def steps(a, b):
    """(rows, 3, 2)"""
    return ops.stack([a, 2 * b + 1], axis=-1)


def on_steps(kind, *args, **kwargs):
    def case(a, b):
        flat = layers.Flatten()(kind(*args, **kwargs)(steps(a, b)))
        return ops.take(flat, [k % flat.shape[1] for k in (0, -2, -1)], axis=1)

    return case


def pools(kind):
    return [
        on_steps(kind, 2, 1),
        on_steps(kind, 2, 2, "same"),
        on_steps(kind, 3, 1, "same"),
    ]


def three(x):
    flat = layers.Flatten()(x)
    return ops.take(flat, [k % flat.shape[1] for k in (0, flat.shape[1] // 2, -1)], axis=1)


def convolved(kind, shape, *args, **kwargs):
    """Twelve entries, none like another, in the given shape."""

    def case(a, b):
        x = layers.Reshape(shape)(ops.concatenate([a, b, ops.relu(a), -2 * b], axis=1))
        return three(kind(*args, **kwargs)(x))

    return case


def factors(b):
    """(rows, 3, 3), of both signs, and each of a proved sign."""
    return ops.stack([ops.sigmoid(b), -ops.softplus(ops.tanh(b)), ops.sigmoid(-b)], axis=1)


def masked_mean(a, b):
    keep = ops.concatenate([b[:, :2] > 0, ops.ones_like(b[:, :1], "bool")], axis=1)
    return three(layers.GlobalAveragePooling1D()(steps(a, -a), mask=keep))


def batch_normalization(a, b):
    layer = layers.BatchNormalization(moving_mean_initializer="ones")
    result = layer(a)
    layer.moving_variance.assign([0.5, 2.0, 9.0])
    return result


def inner_model():
    x = keras.Input((2,))
    return keras.Model(x, MonoKANDense(2, num_knots=3)(layers.Dropout(0.5)(x)) - ops.flip(x, 1))


def feature_space_layer(name):
    """Only a `FeatureSpace` can make these."""
    if name == "TFDIdentity":
        return keras.utils.FeatureSpace.float().preprocessor
    space = keras.utils.FeatureSpace({"u": "float", "v": "float"})
    space.get_inputs(), space.get_encoded_features()
    return space.concat


def encoder(a, b):
    columns = [Column("u", "number", missing=True), Column("v", "number")]
    return ColumnEncoder(columns)(a[:, :2])


CASES = {
    MonoKANDense: [
        of(MonoKANDense, WIDTH, num_knots=3),
        of(MonoKANDense, WIDTH, [1, -1, 0], num_knots=3, activation="tanh"),
        of(MonoKANDense, WIDTH, convexity="convex", num_knots=3, output_range=(-1, None)),
        lambda a, b: MonoKANDense(WIDTH, -1, num_knots=3, activation=layers.LeakyReLU())(a),
        of(MonoKANDense, WIDTH, [1, -1, 0], num_knots=3, shared=True, degree=2),
        of(MonoKANDense, WIDTH, convexity="concave", num_knots=3, shared=True),
        of(MonoKANDense, WIDTH, num_knots=3, connections=np.tri(WIDTH)),
    ],
    layers.Dense: [
        of(layers.Dense, WIDTH),
        of(layers.Dense, WIDTH, "softplus", use_bias=False),
        lambda a, b: layers.Dense(WIDTH, layers.ELU(2.0))(a),
    ],
    layers.Conv1D: [
        convolved(layers.Conv1D, (6, 2), 2, 3, activation="tanh"),
        convolved(layers.Conv1D, (6, 2), 2, 2, padding="causal", dilation_rate=2),
        convolved(layers.Conv1D, (6, 2), 2, 3, 2, "same", use_bias=False),
    ],
    layers.Conv2D: [
        convolved(layers.Conv2D, (3, 2, 2), 2, 2, padding="same"),
        convolved(layers.Conv2D, (3, 4, 1), 2, (2, 1), (1, 2), activation="relu"),
    ],
    layers.Conv3D: [convolved(layers.Conv3D, (2, 3, 2, 1), 1, (1, 2, 2), padding="same")],
    layers.BatchNormalization: [batch_normalization, on_steps(layers.BatchNormalization, axis=1)],
    layers.Normalization: [
        of(layers.Normalization, mean=[1.0, 2.0, 3.0], variance=[4.0, 1.0, 0.1]),
        of(layers.Normalization, mean=1.0, variance=4.0, invert=True),
    ],
    layers.Rescaling: [of(layers.Rescaling, -2.0, 1.0), of(layers.Rescaling, SIGNS)],
    layers.PReLU: [of(layers.PReLU), on_steps(layers.PReLU, shared_axes=[1])],
    layers.Activation: [
        of(layers.Activation, name)
        for name in (
            *("linear", "relu", "relu6", "hard_tanh", "leaky_relu", "elu", "celu", "selu"),
            *("sigmoid", "hard_sigmoid", "tanh", "softsign", "softplus", "log_sigmoid"),
        )
    ]
    + [lambda a, b: layers.Activation("exponential")(ops.minimum(a, 3.0))],
    layers.ReLU: [of(layers.ReLU), of(layers.ReLU, 1.5, 0.3)],
    layers.LeakyReLU: [of(layers.LeakyReLU), of(layers.LeakyReLU, 2.0)],
    layers.ELU: [of(layers.ELU), of(layers.ELU, 3.0)],
    layers.Softmax: [of(layers.Softmax)],
    layers.Identity: [of(layers.Identity)],
    layers.ActivityRegularization: [of(layers.ActivityRegularization, 0.1)],
    layers.Masking: [lambda a, b: layers.Masking()(ops.relu(steps(a, b)))[:, :, 0]],
    layers.Dropout: [of(layers.Dropout, 0.5)],
    layers.AlphaDropout: [of(layers.AlphaDropout, 0.5)],
    layers.GaussianDropout: [of(layers.GaussianDropout, 0.5)],
    layers.GaussianNoise: [of(layers.GaussianNoise, 1.0)],
    layers.SpatialDropout1D: [on_steps(layers.SpatialDropout1D, 0.5)],
    layers.Add: [merged(layers.Add), lambda a, b: layers.Add()([steps(a, b), b[:, :2]])[:, :, 0]],
    layers.Subtract: [merged(layers.Subtract)],
    layers.Average: [merged(layers.Average)],
    layers.Maximum: [merged(layers.Maximum)],
    layers.Minimum: [merged(layers.Minimum)],
    layers.Multiply: [lambda a, b: layers.Multiply()([ops.softplus(a), ops.sigmoid(b)])],
    layers.Dot: [
        lambda a, b: layers.Dot((1, 2))([a, factors(b)]),
        lambda a, b: three(layers.Dot(1)([factors(b), steps(a, a)])),
        lambda a, b: b + layers.Dot(-1)([a, ops.sigmoid(b)]),
    ],
    layers.GlobalAveragePooling1D: [
        masked_mean,
        on_steps(layers.GlobalAveragePooling1D),
        on_steps(layers.GlobalAveragePooling1D, "channels_first", keepdims=True),
    ],
    layers.GlobalMaxPooling1D: [
        on_steps(layers.GlobalMaxPooling1D),
        on_steps(layers.GlobalMaxPooling1D, "channels_first"),
    ],
    layers.AveragePooling1D: pools(layers.AveragePooling1D),
    layers.MaxPooling1D: pools(layers.MaxPooling1D),
    layers.GlobalAveragePooling2D: [convolved(layers.GlobalAveragePooling2D, (3, 2, 2))],
    layers.GlobalMaxPooling2D: [convolved(layers.GlobalMaxPooling2D, (3, 2, 2), "channels_first")],
    layers.AveragePooling2D: [convolved(layers.AveragePooling2D, (4, 3, 1), (2, 2), (2, 1))],
    layers.MaxPooling2D: [convolved(layers.MaxPooling2D, (3, 4, 1), (2, 3), 2, "same")],
    layers.Concatenate: [lambda a, b: layers.Concatenate()([a, -b])[:, 2:5]],
    layers.Flatten: [on_steps(layers.Flatten, "channels_first")],
    layers.Reshape: [on_steps(layers.Reshape, (2, -1))],
    layers.Permute: [on_steps(layers.Permute, (2, 1))],
    layers.RepeatVector: [lambda a, b: layers.RepeatVector(2)(a)[:, 1]],
    layers.TimeDistributed: [
        lambda a, b: on_steps(layers.TimeDistributed, MonoKANDense(2, num_knots=3))(a, b),
        lambda a, b: on_steps(layers.TimeDistributed, layers.BatchNormalization())(a, b),
        lambda a, b: on_steps(layers.TimeDistributed, inner_model())(a, b),
    ],
    ColumnEncoder: [encoder],
    ColumnNames: [of(ColumnNames)],
    Exposure: [lambda a, b: Exposure(1)([ops.sigmoid(a), b])],
    Link: [
        lambda a, b: Link(2.0, (1.0, 0.0, -1.0), "sigmoid", (0.2, None))(a[:, :1]),
        of(Link, 2.0, (1.0,) * 3, quantiles=(0.1, 0.5, 0.9)),
        of(Link, quantiles=(0.1, 0.5, 0.9), from_top=True),
    ],
    "Add": [lambda a, b: a + b, lambda a, b: 1 + a + b[:, :1]],
    "Subtract": [lambda a, b: a - b, lambda a, b: 2 - a],
    "Maximum": [ops.maximum, op(ops.maximum, 0.5)],
    "Minimum": [ops.minimum, op(ops.minimum, 0.5)],
    "Multiply": [
        op(ops.multiply, np.array(SIGNS, "float32")),
        lambda a, b: a * ops.sigmoid(b[:, :1]),
        lambda a, b: ops.log_sigmoid(b) * ops.relu(a),
    ],
    "Divide": [op(ops.divide, -3.0), lambda a, b: ops.divide(a, 1 + ops.relu(b))],
    "TrueDivide": [
        lambda a, b: ops.true_divide(2.0, ops.softplus(ops.maximum(a, -3.0))),
        lambda a, b: ops.true_divide(ops.relu(a), ops.tanh(b) - 2),
    ],
    "Negative": [op(ops.negative)],
    "Where": [
        lambda a, b: ops.where(b[:, :1] > 0, ops.tanh(a), 2 * ops.relu(a) + 1),
        lambda a, b: ops.where(b > 1, -1.0, ops.softplus(a)),
        lambda a, b: ops.where(np.array([True, False, True]), a, -b),
    ],
    "ZerosLike": [lambda a, b: ops.maximum(a, ops.zeros_like(b))],
    "OnesLike": [lambda a, b: a * ops.ones_like(b) - ops.ones_like(a, "int32")],
    "Matmul": [
        op(ops.matmul, MATRIX),
        lambda a, b: ops.matmul(a[:, None], factors(b))[:, 0],
        lambda a, b: three(ops.matmul(MATRIX, steps(a, b))),
        lambda a, b: ops.matmul(steps(a, b), MATRIX[0, :2]),
    ],
    "Einsum": [
        lambda a, b: ops.einsum("bi,bji->bj", a, factors(b)),
        lambda a, b: ops.einsum("...i,ji", a, MATRIX),
        lambda a, b: ops.einsum("ij,bi,bj->bj", MATRIX, a, ops.sigmoid(b)),
        lambda a, b: ops.einsum("bij,ij->bi", steps(a, b), MATRIX[:, :2]),
        lambda a, b: three(ops.einsum("bij->bji", steps(a, b))),
    ],
    "Dot": [op(ops.dot, MATRIX)],
    "Cumsum": [op(ops.cumsum, -1), lambda a, b: three(ops.cumsum(steps(a, -b), axis=1))],
    "Sum": [lambda a, b: ops.sum(steps(a, b), axis=-1)],
    "Mean": [lambda a, b: ops.mean(steps(a, b), axis=(1, 2))[:, None] + a],
    "Max": [lambda a, b: ops.max(steps(a, b), axis=2)],
    "Min": [lambda a, b: ops.min(a, axis=1, keepdims=True) + b],
    "Cast": [op(ops.cast, "float32")],
    "ConvertToTensor": [op(ops.convert_to_tensor, "float32")],
    "StopGradient": [op(ops.stop_gradient)],
    "Clip": [op(ops.clip, -1.0, 2.0)],
    "ReLU": [op(keras.activations.relu, negative_slope=0.1, max_value=2.0)],
    "LeakyRelu": [op(ops.leaky_relu, 0.4)],
    "Elu": [op(ops.elu, 2.0)],
    "Celu": [op(ops.celu)],
    "Softmax": [op(ops.softmax)],
    "Relu": [op(ops.relu)],
    "Relu6": [op(ops.relu6)],
    "Selu": [op(ops.selu)],
    "Sigmoid": [op(ops.sigmoid)],
    "HardSigmoid": [op(ops.hard_sigmoid)],
    "LogSigmoid": [op(ops.log_sigmoid)],
    "HardTanh": [op(ops.hard_tanh)],
    "Softplus": [op(ops.softplus)],
    "Softsign": [op(ops.softsign)],
    "Tanh": [op(ops.tanh)],
    "Exp": [lambda a, b: ops.exp(ops.clip(a, -4.0, 2.0))],
    "Log": [
        lambda a, b: ops.log(ops.maximum(a, 0.5)),
        lambda a, b: ops.log(ops.sigmoid(ops.tanh(a))),
    ],
    "Log1p": [lambda a, b: ops.log1p(ops.relu(a))],
    "Sqrt": [lambda a, b: ops.sqrt(ops.maximum(a, 0.25))],
    "Square": [lambda a, b: ops.square(ops.tanh(a))],
    "Absolute": [op(ops.absolute)],
    "Concatenate": [lambda a, b: ops.concatenate([a[:, :1], -b[:, 1:]], axis=-1)],
    "GetItem": [lambda a, b: steps(a, b)[:, :, 1::2][:, :, 0], lambda a, b: steps(a, b)[..., 1]],
    "Reshape": [lambda a, b: ops.reshape(steps(a, b), (-1, 2, WIDTH))[:, 1]],
    "Transpose": [lambda a, b: ops.transpose(steps(a, b), (0, 2, 1))[:, 1]],
    "ExpandDims": [lambda a, b: ops.expand_dims(a, 1)[:, 0]],
    "Squeeze": [lambda a, b: ops.squeeze(a[:, :, None], -1)],
    "Flip": [op(ops.flip, 1)],
    "Stack": [lambda a, b: ops.stack([a, -b], axis=1)[:, :, 0][:, :1] + b],
    "Split": [lambda a, b: ops.concatenate(ops.split(a, [1], axis=1)[::-1], axis=1)],
    "Take": [op(ops.take, [2, 2, 0], axis=1)],
    "TFDConcat": [lambda a, b: feature_space_layer("TFDConcat")([a[:, :1], -b[:, 1:]])],
    "TFDIdentity": [lambda a, b: feature_space_layer("TFDIdentity")(a)],
}
# These rules give bounds, and no slopes.
BOUNDS_ONLY = {layers.Softmax, "Softmax", "Square", "Absolute"}
# These read a condition or a mask, and give slopes in all else.
CONDITIONAL = {"Where", layers.GlobalAveragePooling1D}
