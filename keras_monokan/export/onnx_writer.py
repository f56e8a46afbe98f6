"""Writes an ONNX file through tf2onnx. It needs the TensorFlow backend."""

import hashlib
import json
import uuid
from pathlib import Path

import keras
import numpy as np
import onnx
import onnxruntime
import tensorflow as tf
import tf2onnx
from onnx import TensorProto, helper
from tensorflow.core.framework.graph_pb2 import GraphDef

from keras_monokan.export import tensor_names
from keras_monokan.export.endpoint import constant_weights, endpoint
from keras_monokan.export.onnx_decompositions import NOT_IN_ONNX, all_nodes, with_decompositions
from keras_monokan.export.plan import ExportPlan
from keras_monokan.export.upcast import upcast_to_float32

OPSET, ML_OPSET = 17, 2


def write(model: keras.Model, plan: ExportPlan, draft: Path) -> None:
    """Write the ONNX file to `draft`, and check it in ONNX Runtime."""
    proto, outputs = _convert(model, plan)
    proto = with_decompositions(proto, OPSET)
    _require_standard_ops(proto)
    # Inputs and outputs share one set of names in ONNX.
    served = tensor_names.make_unique([*plan.input_specs, *outputs])[len(plan.input_specs) :]
    proto = _with_served_names(proto, plan, served)
    graph_hash = hashlib.sha256(proto.graph.SerializeToString()).hexdigest()
    certificate = json.dumps({**plan.certificate, "graph_sha256": graph_hash})
    helper.set_model_props(proto, {"certificate": certificate})
    onnx.checker.check_model(proto)
    draft.write_bytes(proto.SerializeToString())
    session = onnxruntime.InferenceSession(str(draft), providers=["CPUExecutionProvider"])

    def serve(feeds: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        feeds = {
            name: rows.astype("float32") if plan.input_specs[name][1] == "bfloat16" else rows
            for name, rows in feeds.items()
        }
        return dict(zip(outputs, session.run(served, feeds), strict=True))

    plan.check(serve, model)


def _convert(model: keras.Model, plan: ExportPlan) -> tuple[onnx.ModelProto, list[str]]:
    """The endpoint in ONNX under the converter's names, and the real names of its outputs."""
    # The converter has no string comparison, so categories enter its graph as codes.
    specs = [
        tf.TensorSpec(shape, "float64" if plan.columns else dtype, name=f"input_{index}")
        for index, (shape, dtype) in enumerate(plan.input_specs.values())
    ]
    with constant_weights(model, wide=plan.columns is not None):
        traced = tf.function(endpoint(model, plan), autograph=False).get_concrete_function(*specs)
    _require_no_lookup_tables(traced.graph.as_graph_def())
    tensor_args = {
        "input_names": [tensor.name for tensor in traced.inputs[: len(specs)]],
        "output_names": [tensor.name for tensor in traced.outputs],
    }
    with tf.device("/CPU:0"):
        frozen = tf2onnx.tf_loader.from_function(traced, **tensor_args)
    upcast_to_float32(frozen)
    pass_through = dict.fromkeys(NOT_IN_ONNX, (lambda *_: None, ()))
    proto, _ = tf2onnx.convert.from_graph_def(
        frozen, opset=OPSET, custom_op_handlers=pass_through, **tensor_args
    )
    return proto, sorted(traced.structured_outputs)


def _require_no_lookup_tables(graph: GraphDef) -> None:
    """Raise if the graph has a lookup table, whose contents tf2onnx cannot read."""
    bodies = [graph.node, *(function.node_def for function in graph.library.function)]
    if any(node.op.startswith("LookupTable") for body in bodies for node in body):
        raise ValueError(
            "`model` holds a lookup table, as StringLookup, IntegerLookup and the categorical "
            "features of a FeatureSpace do, and `to_onnx` cannot convert one. Use "
            "`to_saved_model`, or export the part of the model after the lookup."
        )


def _require_standard_ops(proto: onnx.ModelProto) -> None:
    """Raise if an op is not in ONNX. tf2onnx silently keeps the ops that it cannot convert."""
    nodes = all_nodes(proto.graph)
    unknown = {node.op_type for node in nodes if not onnx.defs.has(node.op_type, node.domain)}
    if unknown:
        raise ValueError(
            f"`model` uses TensorFlow ops that have no ONNX form: {sorted(unknown)}. Use "
            "`to_saved_model`, or replace the layers that use them."
        )


def _with_served_names(
    proto: onnx.ModelProto, plan: ExportPlan, outputs: list[str]
) -> onnx.ModelProto:
    """Give the inputs and outputs their real names, and read categories as text."""
    prefix = "monokan/"
    if any(name.startswith(prefix) for name in (*plan.input_specs, *outputs)):
        prefix = f"{uuid.uuid4().hex}/"
    proto = onnx.compose.add_prefix(proto, prefix)
    graph, input_nodes = proto.graph, []
    for index, (name, value) in enumerate(zip(plan.input_specs, graph.input, strict=True)):
        column = plan.columns[index] if plan.columns else None
        if column and column.is_text:
            code = f"{value.name}/code"
            levels = list(column.levels) or [""]
            input_nodes += [
                helper.make_node(
                    "LabelEncoder",
                    [name],
                    [code],
                    domain="ai.onnx.ml",
                    keys_strings=levels,
                    values_floats=[float(k) for k in range(len(column.levels))] or [column.unseen],
                    default_float=column.unseen,
                ),
                helper.make_node("Cast", [code], [value.name], to=TensorProto.DOUBLE),
            ]
            value.type.tensor_type.elem_type = TensorProto.STRING
        elif plan.input_specs[name][1] == "float16":
            input_nodes.append(helper.make_node("Cast", [name], [value.name], to=TensorProto.FLOAT))
            value.type.tensor_type.elem_type = TensorProto.FLOAT16
        else:
            input_nodes.append(helper.make_node("Identity", [name], [value.name]))
        value.name = name
    nodes = [*input_nodes, *graph.node]
    for name, value in zip(outputs, graph.output, strict=True):
        nodes.append(helper.make_node("Identity", [value.name], [name]))
        value.name = name
    for value in (*graph.input, *graph.output):
        for batch in value.type.tensor_type.shape.dim[:1]:
            batch.dim_param = "batch"
    proto.graph.CopyFrom(
        helper.make_graph(nodes, "monokan", graph.input, graph.output, graph.initializer)
    )
    if all(entry.domain != "ai.onnx.ml" for entry in proto.opset_import):
        proto.opset_import.append(helper.make_opsetid("ai.onnx.ml", ML_OPSET))
    return proto
