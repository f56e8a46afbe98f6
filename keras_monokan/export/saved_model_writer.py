"""Writes a SavedModel and its warm-up requests. It needs the TensorFlow backend."""

import copy
import errno
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf
from tensorflow.core.protobuf import saved_model_pb2

from keras_monokan.export import tensor_names
from keras_monokan.export.endpoint import Endpoint, constant_weights, endpoint
from keras_monokan.export.plan import HALF_DTYPES, ExportPlan

SIGNATURE = "serving_default"
MAX_WARM_UP_REQUESTS = 8


def write(model: keras.Model, plan: ExportPlan, draft: Path) -> None:
    """Write the SavedModel into the folder `draft`, and check it after loading it again."""
    try:
        _write_and_check(model, plan, draft)
        if plan.num_sample_rows:
            _write_warm_up(plan, draft)
    except tf.errors.OpError as error:
        if draft.name not in error.message:
            raise
        # TensorFlow reports a full disk and the like as "file; reason [Op:name]".
        reason = error.message.rpartition("; ")[2].partition(" [Op:")[0]
        raise OSError(errno.EIO, reason) from error


def _write_and_check(model: keras.Model, plan: ExportPlan, draft: Path) -> None:
    aliases = tensor_names.aliases(list(plan.input_specs))
    specs = [tf.TensorSpec(*spec, name=aliases[name]) for name, spec in plan.input_specs.items()]
    with constant_weights(model, wide=plan.columns is not None):
        archive = keras.export.ExportArchive()
        archive.track(model)
        serve = archive.add_endpoint("serve", endpoint(model, plan), input_signature=specs)
        if any(spec.dtype.name in HALF_DTYPES for spec in specs):
            _add_float32_endpoint(archive, serve, specs)
        archive.write_out(str(draft), verbose=False)
    _name_inputs(draft, aliases)
    with tf.device("/CPU:0"):  # a GPU may round more than the check allows
        loaded = tf.saved_model.load(str(draft))

        def serve_file(feeds: dict[str, np.ndarray]) -> dict[str, tf.Tensor]:
            tensors = {
                aliases[n]: tf.constant(rows, plan.input_specs[n][1]) for n, rows in feeds.items()
            }
            return loaded.signatures[SIGNATURE](**tensors)

        plan.check(serve_file, model)


def _add_float32_endpoint(
    archive: keras.export.ExportArchive, serve: Endpoint, specs: list[tf.TensorSpec]
) -> None:
    """Add a float32 signature, since TF Serving's REST API cannot read 16-bit floats."""

    def serve_float32(*inputs: tf.Tensor) -> dict[str, tf.Tensor]:
        pairs = zip(inputs, specs, strict=True)
        return serve(*(tf.cast(x, spec.dtype) for x, spec in pairs))

    float32_specs = [
        tf.TensorSpec(spec.shape, tf.float32, spec.name) if spec.dtype.name in HALF_DTYPES else spec
        for spec in specs
    ]
    archive.add_endpoint("serve_float32", serve_float32, input_signature=float32_specs)


def _name_inputs(draft: Path, aliases: dict[str, str]) -> None:
    """Put the real names, which may be any text, into the signatures."""
    real = {alias: name for name, alias in aliases.items()}
    if all(name == alias for name, alias in aliases.items()):
        return
    file = draft / "saved_model.pb"
    saved = saved_model_pb2.SavedModel.FromString(file.read_bytes())
    (meta_graph,) = saved.meta_graphs
    for signature in meta_graph.signature_def.values():  # what a server reads
        traced = copy.deepcopy(signature)
        signature.inputs.clear()
        for alias, tensor in traced.inputs.items():
            signature.inputs[real[alias]].CopyFrom(tensor)
    if tensor_names.can_be_keywords(list(aliases)):
        # In Python a loaded signature tries its traced parameters first, and then these keywords.
        for node in meta_graph.object_graph_def.nodes:
            keywords = node.bare_concrete_function.argument_keywords
            if set(keywords) == set(real):
                keywords[:] = [tensor_names.as_keyword(real[alias]) for alias in keywords]
    file.write_bytes(saved.SerializeToString(deterministic=True))
    (draft / "fingerprint.pb").unlink(missing_ok=True)  # optional, and now out of date


def _write_warm_up(plan: ExportPlan, draft: Path) -> None:
    """One request for each of the sample's first rows.

    TF Serving sends them through its batcher. A request with more rows than the server's
    `max_batch_size` fails, and the model then does not load. One row suits every limit.
    """
    from tensorflow_serving.apis import prediction_log_pb2

    folder = draft / "assets.extra"
    folder.mkdir(exist_ok=True)
    with tf.io.TFRecordWriter(str(folder / "tf_serving_warmup_requests")) as writer:
        for row in range(min(plan.num_sample_rows, MAX_WARM_UP_REQUESTS)):
            log = prediction_log_pb2.PredictionLog()
            request = log.predict_log.request
            request.model_spec.signature_name = SIGNATURE
            for name, (_, dtype) in plan.input_specs.items():
                tensor = tf.make_tensor_proto(plan.feeds[name][row : row + 1], dtype)
                request.inputs[name].CopyFrom(tensor)
            writer.write(log.SerializeToString())
