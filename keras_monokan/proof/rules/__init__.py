"""The tables of rules: one rule per layer type and per `keras.ops` op, for inference mode.

A rule takes a `Builder`, the op and its inputs, appends steps and returns its outputs. Where it
does not cover a use of the op, it raises `NoRuleError`. Layers are matched by exact type, since
a subclass may compute anything.
"""

import keras
from keras import layers

from keras_monokan.clamped_layers import keras_type
from keras_monokan.layers import MonoKANDense
from keras_monokan.proof.keras_calls import is_from_keras, why_no_graph
from keras_monokan.proof.overridden_methods import changed_method
from keras_monokan.proof.rules import (
    arithmetic,
    contractions,
    convolutions,
    pointwise,
    reductions,
    reshaping,
    weighted_layers,
)
from keras_monokan.proof.step_builder import NoRuleError, Rule
from keras_monokan.shapes import activations

LAYER_RULES: dict[type, Rule] = {
    MonoKANDense: weighted_layers.mono_kan,
    layers.Dense: weighted_layers.dense,
    layers.Conv1D: convolutions.convolution,
    layers.Conv2D: convolutions.convolution,
    layers.Conv3D: convolutions.convolution,
    layers.BatchNormalization: weighted_layers.batch_normalization,
    layers.Normalization: weighted_layers.normalization,
    layers.Rescaling: weighted_layers.rescaling,
    layers.PReLU: weighted_layers.prelu,
    layers.Activation: pointwise.activation,
    layers.ReLU: pointwise.relu,
    layers.LeakyReLU: pointwise.relu,
    layers.ELU: pointwise.elu,
    layers.Softmax: pointwise.softmax,
    layers.Identity: pointwise.identity,
    layers.ActivityRegularization: pointwise.identity,
    layers.Masking: pointwise.masking,
    layers.Dropout: pointwise.noise,
    layers.AlphaDropout: pointwise.noise,
    layers.GaussianDropout: pointwise.noise,
    layers.GaussianNoise: pointwise.noise,
    layers.SpatialDropout1D: pointwise.noise,
    layers.Add: arithmetic.merge("sum"),
    layers.Subtract: arithmetic.subtract,
    layers.Average: arithmetic.average,
    layers.Maximum: arithmetic.merge("max"),
    layers.Minimum: arithmetic.merge("min"),
    layers.Multiply: arithmetic.multiply,
    layers.Dot: contractions.dot_layer,
    layers.GlobalAveragePooling1D: reductions.global_pooling("mean"),
    layers.GlobalMaxPooling1D: reductions.global_pooling("max"),
    layers.AveragePooling1D: reductions.window_pooling("mean"),
    layers.MaxPooling1D: reductions.window_pooling("max"),
    layers.GlobalAveragePooling2D: reductions.global_pooling("mean"),
    layers.GlobalMaxPooling2D: reductions.global_pooling("max"),
    layers.AveragePooling2D: reductions.window_pooling("mean"),
    layers.MaxPooling2D: reductions.window_pooling("max"),
    layers.Concatenate: reshaping.concatenate,
    layers.Flatten: reshaping.flatten,
    layers.Reshape: reshaping.reshape_rows,
    layers.Permute: reshaping.permute,
    layers.RepeatVector: reshaping.repeat_vector,
    layers.TimeDistributed: reshaping.time_distributed,
}

# Keras exports neither the classes of its bare ops nor the two layers inside a `FeatureSpace`,
# so these go by name.
OP_RULES: dict[str, Rule] = {
    "Add": arithmetic.merge("sum"),
    "Subtract": arithmetic.subtract,
    "Maximum": arithmetic.merge("max"),
    "Minimum": arithmetic.merge("min"),
    "Multiply": arithmetic.multiply,
    "Divide": arithmetic.divide,
    "TrueDivide": arithmetic.divide,
    "Negative": arithmetic.negative,
    "Where": arithmetic.where,
    "ZerosLike": arithmetic.filled_with(0.0),
    "OnesLike": arithmetic.filled_with(1.0),
    "Matmul": contractions.matmul,
    "Einsum": contractions.einsum,
    "Dot": contractions.dot,
    "Cumsum": reductions.cumsum,
    "Sum": reductions.reduction("sum"),
    "Mean": reductions.reduction("mean"),
    "Max": reductions.reduction("max"),
    "Min": reductions.reduction("min"),
    "Cast": pointwise.cast,
    "ConvertToTensor": pointwise.cast,
    "StopGradient": pointwise.identity,
    "Clip": pointwise.clip,
    "ReLU": pointwise.relu,
    "LeakyRelu": pointwise.relu,
    "Elu": pointwise.elu,
    "Celu": pointwise.celu,
    "Softmax": pointwise.softmax,
    "Relu": pointwise.named("relu"),
    "Relu6": pointwise.named("relu6"),
    "Selu": pointwise.named("selu"),
    "Sigmoid": pointwise.named("sigmoid"),
    "HardSigmoid": pointwise.named("hard_sigmoid"),
    "LogSigmoid": pointwise.named("log_sigmoid"),
    "HardTanh": pointwise.named("hard_tanh"),
    "Softplus": pointwise.named("softplus"),
    "Softsign": pointwise.named("softsign"),
    "Tanh": pointwise.in_floats(activations.BY_NAME["tanh"]),
    "Exp": pointwise.in_floats(activations.BY_NAME["exponential"]),
    "Log": pointwise.in_floats(activations.LOG),
    "Log1p": pointwise.in_floats(activations.LOG1P),
    "Sqrt": pointwise.in_floats(activations.SQRT),
    "Square": pointwise.never_negative,
    "Absolute": pointwise.never_negative,
    "Concatenate": reshaping.concatenate,
    "GetItem": reshaping.get_item,
    "Reshape": reshaping.reshape,
    "Transpose": reshaping.transpose,
    "ExpandDims": reshaping.expand_dims,
    "Squeeze": reshaping.squeeze,
    "Flip": reshaping.flip,
    "Stack": reshaping.stack,
    "Split": reshaping.split,
    "Take": reshaping.take,
    "TFDConcat": reshaping.concatenate,
    "TFDIdentity": pointwise.identity,
}


def register_rule(layer_type: type[keras.Layer], rule: Rule) -> None:
    """Give a rule to a layer from a part of the package that the proof cannot import."""
    LAYER_RULES[layer_type] = rule


def find_rule(op: keras.Operation) -> Rule:
    """The rule for an op. It raises `NoRuleError` with the reason if there is none."""
    op_type = keras_type(op)
    if isinstance(op, keras.Model):
        raise NoRuleError(why_no_graph(op) or "it is not known to be monotone")
    if name := changed_method(op, type(op)):
        raise NoRuleError(f"its `{name}` has been replaced or hooked, and may compute anything")
    if op_type in LAYER_RULES:
        return LAYER_RULES[op_type]
    by_name = not isinstance(op, keras.Layer) or op_type.__name__.startswith("TFD")
    if by_name and is_from_keras(op_type) and op_type.__name__ in OP_RULES:
        return OP_RULES[op_type.__name__]
    if is_from_keras(op_type):
        raise NoRuleError("it is not known to be monotone")
    for parent in LAYER_RULES:
        if isinstance(op, parent):
            raise NoRuleError(f"it is a changed {parent.__name__}, which may compute anything")
    raise NoRuleError("it is not known to be monotone")
