"""Runs a writer on the TensorFlow backend, in a child process if this one has another backend.

Only that backend exports plain ops. JAX exports one opaque XLA call, which needs a recent runtime.
"""

import importlib
import os
import pickle
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import keras

from keras_monokan.export.plan import ExportPlan


def write_export(file_format: str, model: keras.Model, plan: ExportPlan, draft: Path) -> None:
    """Write `model` to `draft` as "saved_model" or "onnx", and check the result."""
    if keras.backend.backend() == "tensorflow":
        _write_here(file_format, model, plan, draft)
    else:
        _write_in_child(file_format, model, plan, draft)


def _write_here(file_format: str, model: keras.Model, plan: ExportPlan, draft: Path) -> None:
    import tensorflow as tf

    write = importlib.import_module(f"keras_monokan.export.{file_format}_writer").write
    if not tf.distribute.has_strategy():
        write(model, plan, draft)
        return
    # Inside a strategy's scope, the check would load the file onto all its devices and workers.
    # A scope holds for one thread, and cannot be left in any other way.
    with ThreadPoolExecutor(1) as outside_scope:
        outside_scope.submit(write, model, plan, draft).result()


def _write_in_child(file_format: str, model: keras.Model, plan: ExportPlan, draft: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        _save_for_child(model, Path(folder, "model.keras"))
        Path(folder, "plan.pickle").write_bytes(pickle.dumps((file_format, plan, draft.resolve())))
        environment = {
            **os.environ,
            "KERAS_BACKEND": "tensorflow",
            "CUDA_VISIBLE_DEVICES": "",  # the parent may hold all of a GPU's memory
            "PYTHONPATH": os.pathsep.join(os.path.abspath(entry) for entry in sys.path),
        }
        script = f"from {__name__} import main; main()"
        command = [sys.executable, "-P", "-c", script, folder]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        if (error_file := Path(folder, "error.pickle")).exists():
            raise pickle.loads(error_file.read_bytes())
    if done.returncode:
        raise RuntimeError(
            "The export failed in its TensorFlow child process, which knows only the layers of "
            "Keras and keras-monokan. For a model with your own, load it under "
            f"KERAS_BACKEND=tensorflow and export there. The child said:\n{done.stderr[-2000:]}"
        )


def _save_for_child(model: keras.Model, path: Path) -> None:
    """Save the model without its optimizer, and without waiting for any other process."""
    # Keras has no option to leave the optimizer out. On JAX it cannot even save one with
    # `use_ema=True` after `predict`, which frees buffers that it shares with the model.
    uncompiled = object.__new__(type(model))
    vars(uncompiled).update(vars(model), optimizer=None, compiled=False)
    # `save` may create a variable, which under a distribution all processes must do together.
    distribution = keras.distribution.distribution()
    keras.distribution.set_distribution(None)
    try:
        uncompiled.save(path)
    finally:
        keras.distribution.set_distribution(distribution)


def main() -> None:
    """The child process. It reads only what its parent has just written to a private folder."""
    folder = Path(sys.argv[1])
    file_format, plan, draft = pickle.loads((folder / "plan.pickle").read_bytes())
    model = keras.saving.load_model(folder / "model.keras", compile=False, safe_mode=False)
    try:
        write_export(file_format, model, plan, draft)
    except OSError as error:  # such as a full disk, which is no fault of the model's layers
        (folder / "error.pickle").write_bytes(pickle.dumps(error))
        raise
