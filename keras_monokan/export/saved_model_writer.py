"""Writes a SavedModel and its warm-up requests. It needs the TensorFlow backend."""

from pathlib import Path

import keras
import tensorflow as tf
from tensorflow.core.protobuf import saved_model_pb2

from keras_monokan.export.endpoint import endpoint, folded
from keras_monokan.export.job import Job

SIGNATURE = "serving_default"


def write(model: keras.Model, job: Job, draft: Path) -> None:
    aliases = _aliases(list(job.specs))
    specs = [tf.TensorSpec(*spec, name=aliases[name]) for name, spec in job.specs.items()]
    with folded(model):
        archive = keras.export.ExportArchive()
        archive.track(model)
        archive.add_endpoint("serve", endpoint(model, job), input_signature=specs)
        archive.write_out(str(draft), verbose=False)
    _name_inputs(draft, aliases)
    loaded = tf.saved_model.load(str(draft))
    feeds = {
        spec.name: tf.constant(job.feeds[n], spec.dtype)
        for n, spec in zip(job.specs, specs, strict=True)
    }
    job.check(loaded.signatures[SIGNATURE](**feeds))
    if job.sampled:
        _write_warm_up(job, draft)


def _aliases(names: list[str]) -> dict[str, str]:
    """Names that TensorFlow can trace with: it takes ASCII identifiers only."""
    aliases = {}
    for index, name in enumerate(names):
        alias = name
        while not (alias.isascii() and alias.isidentifier() and alias[0] != "_") or (
            alias != name and alias in names
        ):
            alias = f"input_{index}" if alias == name else f"{alias}_"
        aliases[name] = alias
    return aliases


def _name_inputs(draft: Path, aliases: dict[str, str]) -> None:
    """Put the real names, which may be any text, into the signatures that a server reads."""
    if all(name == alias for name, alias in aliases.items()):
        return
    file = draft / "saved_model.pb"
    saved = saved_model_pb2.SavedModel.FromString(file.read_bytes())
    for key in (SIGNATURE, "serve"):
        inputs = saved.meta_graphs[0].signature_def[key].inputs
        for name, alias in aliases.items():
            if name != alias:
                inputs[name].CopyFrom(inputs[alias])
                del inputs[alias]
    file.write_bytes(saved.SerializeToString(deterministic=True))
    (draft / "fingerprint.pb").unlink(missing_ok=True)  # optional, and now out of date


def _write_warm_up(job: Job, draft: Path) -> None:
    """One request with a single row, and one with all of the sample."""
    from tensorflow_serving.apis import prediction_log_pb2

    folder = draft / "assets.extra"
    folder.mkdir(exist_ok=True)
    with tf.io.TFRecordWriter(str(folder / "tf_serving_warmup_requests")) as writer:
        for count in sorted({1, job.sampled}):
            log = prediction_log_pb2.PredictionLog()
            request = log.predict_log.request
            request.model_spec.signature_name = SIGNATURE
            for name, (_, dtype) in job.specs.items():
                request.inputs[name].CopyFrom(tf.make_tensor_proto(job.feeds[name][:count], dtype))
            writer.write(log.SerializeToString())
