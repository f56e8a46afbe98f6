"""Properties of Keras ops that are known without running them, for calls that have no rule."""

import keras
import numpy as np
from keras import layers

from keras_monokan._backend.models import nested_layers
from keras_monokan.clamped_layers import keras_type
from keras_monokan.proof.keras_calls import Call, has_graph, is_from_keras, is_symbolic
from keras_monokan.proof.lookup_ids import ids_taken_by, is_lookup
from keras_monokan.proof.overridden_methods import changed_method
from keras_monokan.proof.purity_check import MIXES_ROWS
from keras_monokan.proof.rules import LAYER_RULES
from keras_monokan.proof.steps import dtype_range
from keras_monokan.shapes import activations
from keras_monokan.shapes.arguments import Bounds

# These treat each row alone, in training too. Some cannot be run on every backend.
_ROW_BY_ROW = (
    layers.AveragePooling2D,
    layers.CategoryEncoding,
    layers.Conv1D,
    layers.Conv2D,
    layers.Conv3D,
    layers.DepthwiseConv2D,
    layers.Discretization,
    layers.Embedding,
    layers.GlobalAveragePooling2D,
    layers.GlobalMaxPooling2D,
    layers.HashedCrossing,
    layers.Hashing,
    layers.IntegerLookup,
    layers.MaxPooling2D,
    layers.SeparableConv2D,
    layers.StringLookup,
    layers.TextVectorization,
    layers.ZeroPadding2D,
)
_ENCODERS = (
    layers.CategoryEncoding,
    layers.Discretization,
    layers.Hashing,
    layers.IntegerLookup,
    layers.StringLookup,
)
# These never give NaN. Nor do the layers above, or the layers with a rule.
_NEVER_NAN_LAYERS = (
    layers.Bidirectional,
    layers.GRU,
    layers.GRUCell,
    layers.LSTM,
    layers.LSTMCell,
    layers.LayerNormalization,
    layers.MultiHeadAttention,
    layers.EinsumDense,
    layers.SimpleRNN,
    layers.SimpleRNNCell,
    layers.UnitNormalization,
)
_NEVER_NAN_OPS = {
    *("Absolute", "Square", "Sign", "Sin", "Cos", "Round", "Floor", "Ceil", "Gelu", "Silu"),
    *("Equal", "NotEqual", "Greater", "GreaterEqual", "Less", "LessEqual", "Where", "OneHot"),
    *("Cast", "Add", "Subtract", "Multiply", "Negative", "Maximum", "Minimum", "Sum", "Matmul"),
    *("Concatenate", "Stack", "Reshape", "GetItem", "Softmax", "LogSoftmax"),
    *("Take", "TakeAlongAxis", "Clip", "Einsum", "Dot", "Tensordot", "Cumsum", "ConvertToTensor"),
    *("LogicalAnd", "LogicalOr", "LogicalNot", "Any", "All", "Argmax", "Argmin"),
}
_RUN_USERS_CODE = (
    layers.Lambda,
    layers.JaxLayer,
    layers.TFSMLayer,
    layers.TorchModuleWrapper,
)
_ACTIVATION_ATTRIBUTES = ("activation", "base_activation", "recurrent_activation")


def runs_users_code(op: keras.Operation) -> bool:
    """Whether the op, or a layer in it, may run code from outside Keras and this package."""
    if not isinstance(op, keras.Layer):
        return not is_from_keras(type(op)) or bool(changed_method(op, type(op)))
    for layer in nested_layers(op):
        known = is_from_keras(keras_type(layer)) or type(layer) in LAYER_RULES or has_graph(layer)
        if not known or isinstance(layer, _RUN_USERS_CODE) or changed_method(layer, type(layer)):
            return True
        for name in _ACTIVATION_ATTRIBUTES:
            function = getattr(layer, name, None)
            if callable(function) and not is_from_keras(function):
                return True
    return False


def is_row_by_row(op: keras.Operation) -> bool:
    """Whether the op is known to treat each row of a batch separately."""
    return keras_type(op) in _ROW_BY_ROW and not runs_users_code(op)


def never_gives_nan(call: Call, masked: bool) -> bool:
    """Whether a call is known never to make a NaN, where the ids that it is given are valid.

    A mean over a masked sequence can be 0 / 0.
    """
    op = call.op
    limits = [getattr(op, name, None) for name in ("x_min", "x_max", "initial")]
    constants = keras.tree.flatten((call.args, call.kwargs, limits))
    if runs_users_code(op) or not all(map(_is_finite, constants)):
        return False
    if is_lookup(op) and not np.isfinite(ids_taken_by(call)).any():  # its ids are constants
        return False
    if not isinstance(op, keras.Layer):
        return type(op).__name__ in _NEVER_NAN_OPS
    known = {*_ROW_BY_ROW, *_NEVER_NAN_LAYERS, *LAYER_RULES}
    if masked or may_make_mask(op):
        known.remove(layers.GlobalAveragePooling1D)
    if not isinstance(op, layers.Embedding):  # an inner `Embedding` may get any ids
        known.remove(layers.Embedding)
    for layer in nested_layers(op):
        if keras_type(layer) not in known or getattr(layer, "epsilon", 1) <= 0:
            return False
        for name in _ACTIVATION_ATTRIBUTES:
            function = getattr(layer, name, None)
            if callable(function) and not activations.never_gives_nan(function):
                return False
    return True


def _is_finite(argument: object) -> bool:
    if keras.ops.is_tensor(argument) and not is_symbolic(argument):
        argument = keras.ops.convert_to_numpy(argument)
    if not isinstance(argument, float | np.floating | np.ndarray):
        return True
    return np.asarray(argument).dtype.kind in "OSU" or bool(np.isfinite(argument).all())


def integer_bounds(call: Call, dtype: str) -> Bounds:
    """Bounds on an integer result. They can prove that it is a valid id."""
    op, (low, high) = call.op, dtype_range(dtype)
    op_name = type(op).__name__
    if runs_users_code(op) or getattr(op, "output_mode", "int") != "int" or "int" not in dtype:
        return low, high
    if op_name in ("Hashing", "HashedCrossing"):
        bounds = 0, op.num_bins - 1
    elif op_name == "TextVectorization" or (
        op_name in ("IntegerLookup", "StringLookup") and op.num_oov_indices and not op.invert
    ):
        bounds = 0, op.vocabulary_size() - 1
    elif op_name == "Discretization" and op.bin_boundaries is not None:
        bounds = 0, len(op.bin_boundaries)
    elif op_name == "Clip" and all(isinstance(end, int) for end in (op.x_min, op.x_max)):
        bounds = op.x_min, op.x_max
    else:
        return low, high
    fits = np.iinfo(dtype).min <= bounds[0] <= bounds[1] <= np.iinfo(dtype).max
    return (float(bounds[0]), float(bounds[1])) if fits else (low, high)


def why_rows_mix(call: Call) -> str | None:
    """Why a call's shapes or settings let other rows affect a row's result, or None."""
    op = call.op
    given, made = ([tuple(t.shape) for t in tensors] for tensors in (call.inputs, call.outputs))
    if any(s[:1] == (None,) for s in given) and any(s[:1] != (None,) for s in made):
        return MIXES_ROWS
    if is_from_keras(keras_type(op)):
        axis, rank = getattr(op, "axis", None), max(map(len, (*given, *made)))
        axes = set() if axis is None else set(np.ravel(axis).tolist())
        if 0 in axes or (-rank in axes and not is_lookup(op)):
            return MIXES_ROWS
    if type(op) in (layers.TextVectorization, *_ENCODERS):
        config = {"split": None} | op.get_config()
        counts = config["output_mode"] in ("multi_hot", "count", "tf_idf")
        if counts and config["split"] is None and len(given[0]) == 1:
            return f"{MIXES_ROWS}, which it encodes as one sample. Give its input the shape (1,)"
    elif any(None in s[1:] for s in made) and not any(None in s[1:] for s in given):
        return (
            "the length of its result is unknown, so it may depend on the other rows of the batch. "
            "Give its result a fixed shape"
        )
    return None


def may_make_mask(op: keras.Operation) -> bool:
    if not isinstance(op, keras.Layer):
        return False
    return any(
        isinstance(layer, layers.Masking)
        or getattr(layer, "mask_zero", False)
        or (isinstance(layer, layers.Lambda) and layer.mask is not None)
        or not is_from_keras(type(layer).compute_mask)
        for layer in nested_layers(op)
    )


def ends_mask(op: keras.Operation) -> bool:
    """Whether the layer reduces a sequence to one vector, so that it passes on no mask."""
    if type(op) in (layers.LSTM, layers.GRU, layers.SimpleRNN, layers.Bidirectional):
        return not op.return_sequences
    return type(op) in (layers.GlobalAveragePooling1D, layers.GlobalMaxPooling1D)
