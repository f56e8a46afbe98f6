"""Turns the 16-bit floats of a frozen TensorFlow graph into float32.

tf2onnx reads bfloat16 as float16, which has other bits and a smaller range, and ONNX Runtime has
few CPU kernels for either. float32 holds every value of both, so no constant changes.
"""

import tensorflow as tf
from tensorflow.core.framework.attr_value_pb2 import AttrValue
from tensorflow.core.framework.graph_pb2 import GraphDef

_HALF_TYPES = (tf.float16.as_datatype_enum, tf.bfloat16.as_datatype_enum)


def upcast_to_float32(graph: GraphDef) -> None:
    """Upcast `graph` in place, including the bodies of its loops and branches."""
    nodes = list(graph.node)
    for function in graph.library.function:
        nodes += function.node_def
        for argument in (*function.signature.input_arg, *function.signature.output_arg):
            argument.type = _upcast_dtype(argument.type)
    for node in nodes:
        for attribute in node.attr.values():
            _upcast_attribute(attribute)


def _upcast_attribute(attribute: AttrValue) -> None:
    if attribute.HasField("type"):
        attribute.type = _upcast_dtype(attribute.type)
    elif attribute.list.type:
        attribute.list.type[:] = [_upcast_dtype(dtype) for dtype in attribute.list.type]
    elif attribute.tensor.dtype in _HALF_TYPES:
        values = tf.make_ndarray(attribute.tensor).astype("float32")
        attribute.tensor.CopyFrom(tf.make_tensor_proto(values))


def _upcast_dtype(dtype: int) -> int:
    return tf.float32.as_datatype_enum if dtype in _HALF_TYPES else dtype
