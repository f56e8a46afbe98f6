"""Reads an export as a client of a server would."""

import pickle
import tempfile
from pathlib import Path

from tests.helpers import run_python


def meta_graph(version):
    from tensorflow.core.protobuf import saved_model_pb2

    return saved_model_pb2.SavedModel.FromString(
        (version / "saved_model.pb").read_bytes()
    ).meta_graphs[0]


def serve(path, requests, key="serving_default"):
    """The answers to requests that name their inputs as the signature does."""
    signature = None
    if path.is_dir():
        definition = meta_graph(path).signature_def[key]
        signature = [
            {k: v.name for k, v in side.items()} for side in (definition.inputs, definition.outputs)
        ]
    with tempfile.TemporaryDirectory() as folder:
        asked, answered = Path(folder, "requests"), Path(folder, "answers")
        asked.write_bytes(pickle.dumps((signature, requests)))
        run_python(Path(__file__).with_name("runtimes.py"), path, asked, answered)
        return pickle.loads(answered.read_bytes())
