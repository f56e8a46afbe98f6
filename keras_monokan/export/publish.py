"""The two public exports. Each proves the claim, writes and checks a draft, and renames it."""

import hashlib
import json
import os
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from keras_monokan import types
from keras_monokan._utils.files import (
    draft_in,
    errors_naming,
    flush,
    replacing,
    writable_file,
    writable_folder,
)
from keras_monokan._utils.optional import require_installed
from keras_monokan._utils.progress import progress
from keras_monokan.export.certified import parse_claims
from keras_monokan.export.plan import ExportPlan, make_plan
from keras_monokan.export.tensorflow_runner import write_export
from keras_monokan.shapes.claim import Claim


@progress("Exporting")
def to_saved_model(
    model: types.Model,
    base_path: types.FilePath,
    monotonicity: types.Monotonicity = None,
    *,
    convexity: types.Convexity = None,
    slope_range: types.SlopeRange = None,
    output_range: types.Range = None,
    outputs: types.Outputs = None,
    claims: Sequence[Mapping[str, Any]] | None = None,
    sample: types.Rows | None = None,
) -> Path:
    """Write the next numbered SavedModel under `base_path`, for TF Serving.

    The version appears whole or not at all, and no version is ever overwritten. Its graph has
    plain TensorFlow ops and takes any batch size. `assets.extra/certificate.json` holds the
    certificate, and the SHA-256 of each file that it covers.

    Args:
        model: A Keras model, or a fitted estimator, which is served on raw columns by name.
            A `keras.wrappers` estimator is served as its Keras model.
        base_path: The local folder that TF Serving watches.
        monotonicity: The claim to prove, as `certify` takes it. An estimator needs none.
        convexity: As in `certify`.
        slope_range: As in `certify`.
        output_range: As in `certify`.
        outputs: As in `certify`.
        claims: Several claims, in place of the arguments above. Each is a dict of those
            arguments, such as `dict(monotonicity={0: "increasing"}, outputs="price")`. All must be
            proved. The stored certificate is the first claim's, and its entry `certificates`
            lists those of all claims.
        sample: Rows as `predict` takes them. Up to 256 are used to check the written model.
            The first 8 are stored in it as warm-up requests of one row each.

    Returns:
        The new version's folder.

    Raises:
        ValueError: If a claim is not proved. Nothing is written.
    """
    base = writable_folder(base_path, "base_path")
    require_installed("tensorflow", "serving")
    if sample is not None:
        require_installed("tensorflow_serving", "serving")
    claim = Claim(monotonicity, convexity, slope_range, output_range, outputs)
    network, plan = make_plan(model, parse_claims(claim, claims), sample)
    draft = draft_in(base)  # a server reads numbered folders only
    with errors_naming(base_path, "Cannot write under `base_path`"):
        draft.mkdir(parents=True)
        try:
            write_export("saved_model", network, plan, draft)
            _add_certificate(draft, plan)
            return _rename_to_next_version(draft)
        finally:
            shutil.rmtree(draft, ignore_errors=True)


def _add_certificate(draft: Path, plan: ExportPlan) -> None:
    """Write the certificate with the hash of each file, and flush all files to disk."""
    files = sorted(path for path in draft.rglob("*") if path.is_file())
    hashes = {
        path.relative_to(draft).as_posix(): hashlib.sha256(path.read_bytes()).hexdigest()
        for path in files
        if path.parent.name != "assets.extra"
    }
    certificate = draft / "assets.extra" / "certificate.json"
    certificate.parent.mkdir(exist_ok=True)
    certificate.write_text(json.dumps({**plan.certificate, "files_sha256": hashes}, indent=1))
    for path in (*files, certificate):
        flush(path)


def _rename_to_next_version(draft: Path) -> Path:
    while True:
        taken = [int(name) for name in os.listdir(draft.parent) if name.isdecimal()]
        version = draft.with_name(str(max(taken, default=0) + 1))
        try:
            return draft.rename(version)  # fails if another export has just taken this number
        except OSError:
            if not version.exists():
                raise


@progress("Exporting")
def to_onnx(
    model: types.Model,
    path: types.FilePath,
    monotonicity: types.Monotonicity = None,
    *,
    convexity: types.Convexity = None,
    slope_range: types.SlopeRange = None,
    output_range: types.Range = None,
    outputs: types.Outputs = None,
    claims: Sequence[Mapping[str, Any]] | None = None,
    sample: types.Rows | None = None,
) -> Path:
    """Write an ONNX file with the inputs and outputs that `to_saved_model` gives.

    The metadata entry `certificate` holds the certificate, and the SHA-256 of the graph. A file
    at `path` is replaced only once the new one has matched the model in ONNX Runtime.

    Args:
        model: As in `to_saved_model`.
        path: The local file to write.
        monotonicity: The claim to prove, as `certify` takes it. An estimator needs none.
        convexity: As in `certify`.
        slope_range: As in `certify`.
        output_range: As in `certify`.
        outputs: As in `certify`.
        claims: As in `to_saved_model`.
        sample: Rows as `predict` takes them. They are used to check the file, and are not stored.

    Returns:
        `path`, with `~` expanded.
    """
    file = writable_file(path)
    for module in ("tensorflow", "tf2onnx", "onnxruntime"):
        require_installed(module, "onnx")
    claim = Claim(monotonicity, convexity, slope_range, output_range, outputs)
    network, plan = make_plan(model, parse_claims(claim, claims), sample)
    with replacing(path) as draft:
        write_export("onnx", network, plan, draft)
    return file
