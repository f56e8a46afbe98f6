"""Prepares an export: proves the claim, names the inputs and outputs, and picks rows to check."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import keras
import numpy as np
from numpy.typing import ArrayLike

from keras_monokan import types
from keras_monokan._backend.inference import ModelRunner
from keras_monokan._backend.models import nested_layers
from keras_monokan._utils.sampling import as_model_inputs
from keras_monokan.export.certified import prove_all, require_distinct_special_values
from keras_monokan.export.tensor_names import make_unique
from keras_monokan.proof.bound_propagation import propagate
from keras_monokan.proof.certify import Proof
from keras_monokan.proof.keras_calls import input_structure
from keras_monokan.proof.lookup_ids import valid_ids
from keras_monokan.proof.runtime_probe import NotRunError, Probe, make_probe
from keras_monokan.proof.sample_inputs import synthetic_rows
from keras_monokan.proof.step_graph import Graph, keras_model, trace
from keras_monokan.shapes.arguments import Bounds, is_automatic
from keras_monokan.shapes.claim import Claim
from keras_monokan.tabular.features import Column
from keras_monokan.tabular.model.table_model import TableHolder, TableModel

MAX_SAMPLE_ROWS = 256
HALF_DTYPES = ("float16", "bfloat16")

# How far an export may differ from the model, relative to the largest output. The first limits the
# worst row. The others limit the root mean square, since coarse rounding can move a few rows far.
CPU_TOLERANCE = 1e-4
DEVICE_TOLERANCE = 1e-2  # a GPU's TF32 rounds the factors of a matrix product to 10 bits
HALF_TOLERANCE = 5e-2

# Runs the written file: from inputs by name to outputs by name.
Server = Callable[[dict[str, np.ndarray]], Mapping[str, ArrayLike]]


@dataclass(frozen=True)
class ProvedClaim:
    """What an export needs of one claim's proof.

    Attributes:
        positions: The positions of the Keras model's outputs that the claim covers.
        bounds: The certified bounds on those outputs.
        probe: Rows on which to test the certified properties of the file, or None.
    """

    positions: Sequence[int]
    bounds: Bounds
    probe: Probe | None


@dataclass
class ExportPlan:
    """Everything that a writer needs besides the model, and the check of the written file.

    Attributes:
        certificate: The certificate as a dict, with the package's version and the weights' hash.
        input_specs: The shape and dtype of each served input, by name, in the model's order.
        output_names: A Keras model's output names, in order. An estimator has none.
        feeds: The rows to check with, by served input.
        num_sample_rows: How many of those rows, from the first, are the user's `sample`.
        model_inputs: The same rows as the Keras model takes them, one array per input.
        expected_outputs: The original model's outputs for them, on its backend and device.
        half_precision: Whether any part of the model computes in 16 bits.
        columns: An estimator's columns, or None.
        classes: A classifier's labels, or None.
        ranks: Each class's position in the order of the model's outputs.
        by_median: Whether the predicted label is the median class instead of the most probable.
        claims: The claims that the certificate covers.
    """

    certificate: dict[str, Any]
    input_specs: dict[str, tuple[tuple[int | None, ...], str]]
    output_names: list[str]
    feeds: dict[str, np.ndarray]
    num_sample_rows: int
    model_inputs: list[np.ndarray]
    expected_outputs: dict[str, np.ndarray]
    half_precision: bool = False
    columns: Sequence[Column] | None = None
    classes: np.ndarray | None = None
    ranks: Sequence[int] = ()
    by_median: bool = False
    claims: Sequence[ProvedClaim] = ()

    def check(self, serve: Server, model: keras.Model) -> None:
        """Raise if the file that `serve` runs contradicts the certificate or the model."""
        for claim in self.claims:
            run = partial(self._serve_certified, serve, claim)
            if objection := claim.probe and claim.probe.find_contradiction(run):
                raise RuntimeError(
                    f"The exported model contradicts its certificate, so nothing was published: "
                    f"{objection}."
                )
        self._compare(serve(self.feeds), model)

    def _serve_certified(
        self, serve: Server, claim: ProvedClaim, rows: list[np.ndarray]
    ) -> list[np.ndarray]:
        """Run the file on the Keras model's inputs. Return the outputs as that model would."""
        parts = rows if self.columns is None else _as_served(self.columns, rows[0])
        served = serve(dict(zip(self.input_specs, parts, strict=True)))
        if self.columns is None:
            return [np.asarray(served[self.output_names[k]]) for k in claim.positions]
        if self.classes is None:
            return [np.asarray(served["prediction"]).reshape(len(rows[0]), -1)]
        in_order = np.asarray(served["probabilities"])[:, np.argsort(self.ranks)]
        output = np.asarray(served.get("at_least", in_order))
        assert claim.probe is not None
        return [output[:, -claim.probe.shapes[0][0] :]]

    def _compare(self, served: Mapping[str, ArrayLike], model: keras.Model) -> None:
        """Raise unless the file's outputs for `feeds` match the model's.

        The strict comparison is with `model` on this process's CPU. `model` may be a copy on
        another backend, so a second comparison, with the original's outputs, shows that it is the
        model that was proved. That one is looser, since the original's device may round more.
        """
        for name, on_cpu in self._on_cpu(model).items():
            cpu_errors = _errors(served[name], on_cpu)
            device_errors = _errors(served[name], self.expected_outputs[name])
            if self.half_precision:
                close = max(_rms(cpu_errors), _rms(device_errors)) <= HALF_TOLERANCE
            else:
                worst = float(cpu_errors.max(initial=0))
                close = worst <= CPU_TOLERANCE and _rms(device_errors) <= DEVICE_TOLERANCE
            if not close:
                advice = (
                    " If 16-bit rounding is the cause, build it in float32."
                    if self.half_precision
                    else ""
                )
                raise RuntimeError(
                    f"The exported model's output {name!r} differs from the original's, so nothing "
                    "was published. A layer may be random, or behave differently on TensorFlow."
                    + advice
                )

    def _on_cpu(self, model: keras.Model) -> dict[str, np.ndarray]:
        """The model's float outputs on the CPU, computed without the export's code."""
        structure = input_structure(model)
        with keras.device("cpu:0"):
            pairs = zip(self.model_inputs, keras.tree.flatten(structure), strict=True)
            inputs = [keras.ops.convert_to_tensor(rows, spec.dtype) for rows, spec in pairs]
            results = model(keras.tree.pack_sequence_as(structure, inputs), training=False)
        outputs = [np.asarray(result).astype(float) for result in keras.tree.flatten(results)]
        if self.columns is None:
            return dict(zip(self.output_names, outputs, strict=True))
        (output,) = outputs
        if self.classes is None:
            return {"prediction": TableModel(model).predictions(output)}
        if output.shape[1] < len(self.classes):  # P(y >= k) for each class but the first
            output = -np.diff(output, prepend=1.0, append=0.0)
        return {"probabilities": output[:, self.ranks]}


def _errors(served: ArrayLike, expected: np.ndarray) -> np.ndarray:
    """Each error relative to the largest expected value. An unexpected NaN counts as infinite."""
    result = np.asarray(served, dtype=float)
    if result.shape != expected.shape:
        return np.array([np.inf])
    size = abs(expected[np.isfinite(expected)]).max(initial=0)
    same = (result == expected) | (np.isnan(result) & np.isnan(expected))
    with np.errstate(all="ignore"):
        errors = np.where(same, 0.0, abs(result - expected) / size)
    return np.where(np.isnan(errors), np.inf, errors)


def _rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def make_plan(
    model: types.Model, claims: Sequence[Claim], sample: types.Rows | None
) -> tuple[keras.Model, ExportPlan]:
    """Prove the claims, and return the Keras model with its plan. Raises if a proof fails."""
    network = keras_model(model)
    proofs, record = prove_all(model, claims)
    if isinstance(model, TableHolder):
        plan = _plan_for_estimator(model.table_model(), record, sample)
    else:
        plan = _plan_for_model(network, record, sample)
    return network, replace(plan, claims=[_proved_claim(network, proof) for proof in proofs])


def _proved_claim(model: keras.Model, proof: Proof) -> ProvedClaim:
    graph, shapes, probe = proof.graph, proof.shapes, None
    with suppress(NotRunError):
        probe = make_probe(model, graph, shapes, propagate(graph.steps, len(shapes.keys)))
    return ProvedClaim(graph.positions, proof.certificate.output_bounds, probe)


def _as_served(columns: Sequence[Column], matrix: np.ndarray) -> list[np.ndarray]:
    """An estimator's matrix as a client sends it, one vector per column."""
    return [
        np.array([text or "" for text in column.decode(codes)], dtype=object)
        if column.is_text
        else column.as_numbers(codes)
        for column, codes in zip(columns, matrix.T, strict=True)
    ]


def _plan_for_model(
    model: keras.Model, record: dict[str, Any], sample: types.Rows | None
) -> ExportPlan:
    graph = trace(model)
    paths, tensors = zip(*keras.tree.flatten_with_path(graph.structure), strict=True)
    # Keras numbers unnamed inputs by what the process built before, which no client can rely on.
    names = [
        "/".join(map(str, path)) if path and isinstance(path[0], str) else tensor.name
        for path, tensor in zip(paths, tensors, strict=True)
    ]
    names = [
        ("inputs" if len(names) == 1 else f"input_{i}") if is_automatic(name) else name
        for i, name in enumerate(names)
    ]
    names = make_unique(names)
    rows = synthetic_rows(model, graph)
    num_sample_rows = 0
    if sample is not None:
        rows = [
            part[:MAX_SAMPLE_ROWS] for part in as_model_inputs(sample, graph.structure, "sample")
        ]
        num_sample_rows = len(rows[0])
    rows = [
        part.astype(tensor.dtype) if tensor.dtype in HALF_DTYPES else part
        for part, tensor in zip(rows, tensors, strict=True)
    ]
    # `predict` would split the rows among a distribution's devices, and wait for other processes.
    inference = ModelRunner(model)
    try:
        results = inference(keras.tree.pack_sequence_as(graph.structure, rows))
    except Exception:
        _require_valid_ids(graph, names, rows)
        raise
    if any(np.isnan(result.astype(float)).any() for result in results):  # JAX raises nothing
        _require_valid_ids(graph, names, rows)
    outputs = list(graph.outputs)
    if len(results) == 1 and not inference.returned_dict:
        outputs = ["outputs"]
    elif len(outputs) != len(results):
        outputs = [f"output_{i}" for i in range(len(results))]
    dtypes = [layer.compute_dtype for layer in nested_layers(model)]
    dtypes += [str(value.dtype) for value in (*tensors, *results)]
    return ExportPlan(
        certificate=record,
        input_specs={
            name: ((None, *tensor.shape[1:]), str(tensor.dtype))
            for name, tensor in zip(names, tensors, strict=True)
        },
        output_names=outputs,
        feeds=dict(zip(names, rows, strict=True)),
        num_sample_rows=num_sample_rows,
        model_inputs=rows,
        expected_outputs={
            name: np.asarray(result).astype(float)
            for name, result in zip(outputs, results, strict=True)
        },
        half_precision=any(dtype in HALF_DTYPES for dtype in dtypes),
    )


def _require_valid_ids(graph: Graph, names: list[str], rows: list[np.ndarray]) -> None:
    """Raise if the sample has an id out of range, which would explain why the model failed."""
    for source, name, part, counts in zip(
        graph.sources, names, rows, valid_ids(graph.steps), strict=True
    ):
        if counts.any():
            limits = np.broadcast_to(counts.reshape(source.shape), part.shape)
            if (invalid := (limits > 0) & ((part < 0) | (part >= limits))).any():
                raise ValueError(
                    f"`sample` has the id {part[invalid][0]} in input {name!r}, where the model "
                    f"takes 0 to {limits[invalid][0] - 1}. Encode the ids as for training."
                )


def _plan_for_estimator(
    table: TableModel, record: dict[str, Any], sample: types.Rows | None
) -> ExportPlan:
    columns = table.columns
    require_distinct_special_values(columns)
    (matrix,) = synthetic_rows(table.model, trace(table.model))
    for index, column in enumerate(columns):
        for row, code in enumerate([column.unseen, *column.special], index):
            matrix[row % len(matrix), index] = code
    given = matrix[:0] if sample is None else table.matrix(sample)[:MAX_SAMPLE_ROWS]
    matrix = np.concatenate([given, matrix])
    names = [str(c.name) if table.by_name else f"x{c.name}" for c in columns]
    feeds = dict(zip(names, _as_served(columns, matrix), strict=True))
    if len(feeds) < len(columns) or "" in feeds:
        raise ValueError(
            "`model` needs column names that differ as text and are not empty, to be served by "
            f"name. Received: {[column.name for column in columns]}. Rename them and fit again."
        )
    specs: Any = {
        n: ((None,), "string" if v.dtype == object else "float64") for n, v in feeds.items()
    }
    classes, outputs = table.classes, table.outputs(matrix)
    if classes is None:
        predicted = {"prediction": table.predictions(outputs)}
    else:
        predicted = {"probabilities": table.probabilities(outputs)}
        if classes.dtype.kind in "iuf":
            classes = classes.astype("float64" if classes.dtype.kind == "f" else "int64")
        else:
            classes = np.array([str(label) for label in classes], dtype=object)
    return ExportPlan(
        certificate=record,
        input_specs=specs,
        output_names=[],
        feeds=feeds,
        num_sample_rows=len(given),
        model_inputs=[matrix],
        expected_outputs=predicted,
        columns=columns,
        classes=classes,
        ranks=() if classes is None else table.ranks.tolist(),
        by_median=table.labels_by_median,
    )
