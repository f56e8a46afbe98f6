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
from keras_monokan.export.endpoint import endpoint, folded
from keras_monokan.export.onnx_decompositions import NOT_IN_ONNX, all_nodes, with_formulas
from keras_monokan.export.plan import Job
from keras_monokan.export.upcast import widen

OPSET, ML_OPSET = 17, 2


def write(model: keras.Model, job: Job, draft: Path) -> None:
    proto, outputs = _convert(model, job)
    proto = with_formulas(proto, OPSET)
    _require_standard_ops(proto)
    # Inputs and outputs share one set of names in ONNX.
    served = tensor_names.distinct([*job.specs, *outputs])[len(job.specs) :]
    proto = _with_named_ends(proto, job, served)
    graph_hash = hashlib.sha256(proto.graph.SerializeToString()).hexdigest()
    certificate = json.dumps({**job.certificate, "graph_sha256": graph_hash})
    helper.set_model_props(proto, {"certificate": certificate})
    onnx.checker.check_model(proto)
    draft.write_bytes(proto.SerializeToString())
    session = onnxruntime.InferenceSession(str(draft), providers=["CPUExecutionProvider"])

    def serve(feeds: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        feeds = {
            name: rows.astype("float32") if job.specs[name][1] == "bfloat16" else rows
            for name, rows in feeds.items()
        }
        return dict(zip(outputs, session.run(served, feeds), strict=True))

    job.check(serve, model)


def _convert(model: keras.Model, job: Job) -> tuple[onnx.ModelProto, list[str]]:
    """The endpoint in ONNX under the converter's names, and the real names of its outputs."""
    # The converter has no string comparison, so categories enter its graph as codes.
    specs = [
        tf.TensorSpec(shape, "float64" if job.columns else dtype, name=f"input_{index}")
        for index, (shape, dtype) in enumerate(job.specs.values())
    ]
    with folded(model):
        traced = tf.function(endpoint(model, job), autograph=False).get_concrete_function(*specs)
    _require_no_lookup_tables(traced.graph.as_graph_def())
    ends = {
        "input_names": [tensor.name for tensor in traced.inputs[: len(specs)]],
        "output_names": [tensor.name for tensor in traced.outputs],
    }
    with tf.device("/CPU:0"):
        frozen = tf2onnx.tf_loader.from_function(traced, **ends)
    widen(frozen)
    pass_through = dict.fromkeys(NOT_IN_ONNX, (lambda *_: None, ()))
    proto, _ = tf2onnx.convert.from_graph_def(
        frozen, opset=OPSET, custom_op_handlers=pass_through, **ends
    )
    return proto, sorted(traced.structured_outputs)


def _require_no_lookup_tables(graph: GraphDef) -> None:
    """The converter cannot read what a table holds."""
    bodies = [graph.node, *(function.node_def for function in graph.library.function)]
    if any(node.op.startswith("LookupTable") for body in bodies for node in body):
        raise ValueError(
            "`model` holds a lookup table, as StringLookup, IntegerLookup and the categorical "
            "features of a FeatureSpace do, and `to_onnx` cannot convert one. Use "
            "`to_saved_model`, or export the part of the model after the lookup."
        )


def _require_standard_ops(proto: onnx.ModelProto) -> None:
    """The converter leaves an op that it has no rule for as it is."""
    nodes = all_nodes(proto.graph)
    unknown = {node.op_type for node in nodes if not onnx.defs.has(node.op_type, node.domain)}
    if unknown:
        raise ValueError(
            f"`model` uses TensorFlow ops that have no ONNX form: {sorted(unknown)}. Use "
            "`to_saved_model`, or replace the layers that use them."
        )


def _with_named_ends(proto: onnx.ModelProto, job: Job, outputs: list[str]) -> onnx.ModelProto:
    """Give the inputs and outputs their real names, and read categories as text."""
    prefix = "monokan/"
    if any(name.startswith(prefix) for name in (*job.specs, *outputs)):
        prefix = f"{uuid.uuid4().hex}/"
    proto = onnx.compose.add_prefix(proto, prefix)
    graph, front = proto.graph, []
    for index, (name, value) in enumerate(zip(job.specs, graph.input, strict=True)):
        column = job.columns[index] if job.columns else None
        if column and column.is_text:
            code = f"{value.name}/code"
            levels = list(column.levels) or [""]
            front += [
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
        elif job.specs[name][1] == "float16":
            front.append(helper.make_node("Cast", [name], [value.name], to=TensorProto.FLOAT))
            value.type.tensor_type.elem_type = TensorProto.FLOAT16
        else:
            front.append(helper.make_node("Identity", [name], [value.name]))
        value.name = name
    nodes = [*front, *graph.node]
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
