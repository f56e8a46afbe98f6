"""Proves the claim before an export, and makes the certificate that the export carries."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

import keras_monokan
from keras_monokan import types
from keras_monokan._utils.files import weights_sha256
from keras_monokan.proof.certify import Proof, prove
from keras_monokan.proof.step_graph import keras_model
from keras_monokan.shapes.arguments import hint
from keras_monokan.shapes.claim import Claim
from keras_monokan.tabular.features import Column
from keras_monokan.tabular.model.table_model import TableHolder, TableModel


def parse_claims(single: Claim, claims: Sequence[Mapping[str, Any]] | None) -> list[Claim]:
    """An export's claims: the entries of `claims`, or else the one in its other arguments."""
    if claims is None:
        return [single]
    if not (isinstance(claims, list | tuple) and all(isinstance(c, Mapping) for c in claims)):
        raise TypeError(
            '`claims` must be a list of dicts, such as [dict(monotonicity={0: "increasing"}, '
            f'outputs="price")]. Received: {claims!r}.'
        )
    if not claims:
        raise ValueError("`claims` is empty. Give at least one claim, or leave it out.")
    names = [field.name for field in fields(Claim)]
    for name in names:
        if getattr(single, name) is not None:
            raise ValueError(f"Both `claims` and `{name}` were given. Put `{name}` into a claim.")
    for index, claim in enumerate(claims):
        for key in claim:
            if key not in names:
                raise ValueError(
                    f"`claims[{index}]` has the key {key!r}, which is no argument of `certify`. "
                    + hint(key, names)
                )
        if Claim(**claim).is_empty:
            raise ValueError(
                f"`claims[{index}]` has no shape. Give it `monotonicity`, `convexity`, "
                "`slope_range` or `output_range`."
            )
    return [Claim(**claim) for claim in claims]


def prove_all(model: types.Model, claims: Sequence[Claim]) -> tuple[list[Proof], dict[str, Any]]:
    """The proof of each claim, and the record that holds their certificates.

    The record is the first claim's certificate, so a reader that expects only one finds a true one.
    Its entry `certificates` lists them all.
    """
    proofs, records = [], []
    for index, claim in enumerate(claims):
        try:
            proof, record = prove_for_export(model, claim)
        except ValueError as error:
            if len(claims) == 1:
                raise
            raise ValueError(f"In `claims[{index}]`: {error}") from None
        proofs.append(proof)
        records.append(record)
    return proofs, records[0] | {"certificates": records}


def prove_for_export(model: types.Model, claim: Claim) -> tuple[Proof, dict[str, Any]]:
    """The proof, and its certificate as a dict with the package's version and the weights' hash."""
    network = keras_model(model)
    # With no claim, the certificate still says what the weights prove.
    proof = prove(model, claim if isinstance(model, TableHolder) else claim.or_nothing())
    if not proof.certificate.holds:
        raise ValueError(
            f"Nothing was exported, since the claim does not hold.\n{proof.certificate}"
        )
    return proof, proof.certificate.to_dict() | {
        "keras_monokan_version": keras_monokan.__version__,
        "weights_sha256": weights_sha256(network),
    }


def table_of(estimator: object, function: str) -> TableModel:
    """The view of a fitted estimator whose columns an export can read."""
    if not isinstance(estimator, TableHolder):
        advice = "For a Keras model, use `to_onnx` or `to_saved_model`."
        if hasattr(estimator, "steps") or hasattr(estimator, "best_estimator_"):
            advice = "Pass a search's `best_estimator_`. A pipeline's other steps are not exported."
        raise TypeError(
            f"`{function}` needs a fitted MonoKANRegressor or MonoKANClassifier as `estimator`. "
            f"Received: {type(estimator).__name__}. {advice}"
        )
    table = estimator.table_model()
    if any(layer.base_activation is not None for layer in table.layers):
        raise ValueError(
            f"`{function}` cannot express the base terms in a model from a KerasTuner search. "
            "Fit a MonoKANRegressor or MonoKANClassifier, or use `to_onnx` or `to_saved_model`."
        )
    require_distinct_special_values(table.columns)
    return table


def require_distinct_special_values(columns: Sequence[Column]) -> None:
    for column in columns:
        if len(set(map(float, column.special_values))) < len(column.special_values):
            raise ValueError(
                f"Column {column.name!r} has the special values {list(column.special_values)}, "
                "which an export's float64 input cannot tell apart. Replace them by shorter ones, "
                "and fit again."
            )
