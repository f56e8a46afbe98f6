"""Exported models and estimators, run as a client would run them."""

import hashlib
import json

import keras
import numpy as np
import pandas as pd
import pytest

from keras_monokan import MonoKANClassifier, MonoKANDense, MonoKANRegressor, adapt, constrain
from keras_monokan.export import to_onnx, to_saved_model
from tests.export.serving import meta_graph, serve
from tests.helpers import (
    BACKEND,
    LOAN_DIRECTIONS,
    assert_close,
    assert_moves,
    coded_loans,
    count_reversals,
    loans,
    normal,
    policies,
    sales,
    scramble,
    stack,
    widening,
)

on_tensorflow = pytest.mark.only_on("tensorflow")
both_forms = pytest.mark.parametrize("export", [to_saved_model, to_onnx])


def forms_from(saved_model, onnx):
    """Both forms on TensorFlow. Elsewhere each takes a child process, so a backend gets one."""
    cases = [
        pytest.param(export, marks=pytest.mark.only_on("tensorflow", backend))
        for export, backend in ((to_saved_model, saved_model), (to_onnx, onnx))
    ]
    return pytest.mark.parametrize("export", cases)


def as_request(table):
    days = (table.opened - pd.Timestamp(0)) / pd.Timedelta(days=1)
    table = table.assign(opened=days, owner=table.owner.astype(float))
    text = {
        name: table[name].astype(object).fillna("").to_numpy(object) for name in ("grade", "Région")
    }
    return {name: text[name] if name in text else table[name].to_numpy(float) for name in table}


def certificate_of(path):
    if path.is_dir():
        certificate = json.loads((path / "assets.extra/certificate.json").read_text())
        assert "variables/variables.index" in certificate["files_sha256"]
        for name, digest in certificate["files_sha256"].items():
            assert hashlib.sha256((path / name).read_bytes()).hexdigest() == digest
        return certificate
    import onnx

    proto = onnx.load(path)
    certificate = json.loads(
        {entry.key: entry.value for entry in proto.metadata_props}["certificate"]
    )
    assert (
        hashlib.sha256(proto.graph.SerializeToString()).hexdigest() == certificate["graph_sha256"]
    )
    return certificate


@forms_from(saved_model="jax", onnx="torch")
@pytest.mark.filterwarnings("ignore::keras_monokan.MonoKANWarning")  # of the odd rows below
def test_an_estimator_is_served_on_raw_columns(export, regressor, tmp_path):
    path = export(regressor, tmp_path / "model")
    table, income = loans(1000, seed=1)[0], "net income / €"
    table.loc[::5, "Région"], table.loc[1::5, "Région"], table.loc[::7, "grade"] = (
        "Mars",
        None,
        None,
    )
    table.loc[500:, income] *= 1000
    swept = table.iloc[[3] * 200].assign(**{income: np.geomspace(1, 1e9, 200)})
    tables = [table[:1], table[:7], table, swept]
    answers = serve(path, list(map(as_request, tables)))
    for rows, answer in zip(tables, answers, strict=True):
        np.testing.assert_allclose(answer["prediction"], regressor.predict(rows), rtol=1e-5)
    assert_moves(answers[-1]["prediction"][None], 1, 1e-6)
    assert certificate_of(path)["claim"] == regressor.certify().claim


@forms_from(saved_model="torch", onnx="jax")
def test_a_keras_model_is_served_with_its_shapes(export, tmp_path):
    claim = {"monotonicity": {0: -1}, "slope_range": {1: (0, 2)}, "output_range": (-90, None)}
    model = stack(3, MonoKANDense(4), keras.layers.Dense(3, "leaky_relu"), MonoKANDense(1))
    adapt(model, normal(99, 3))
    scramble(constrain(model, **claim))  # so the stored weights break the clamps
    model.compile(keras.optimizers.SGD(use_ema=True), "mse")
    if BACKEND == "jax":  # as `fit` and then `predict` leave this optimizer
        model.optimizer.build(model.trainable_variables)
        model.optimizer.variables[-1].value.delete()
    path = export(model, tmp_path / "model", **claim)
    swept = np.linspace([-300, 1, 1], [300, 1, 1], 99, dtype="float32")
    batches = [normal(1, 3), normal(7, 3), normal(1000, 3), 1000 * normal(1000, 3), swept]
    answers = serve(path, [{"inputs": x} for x in batches])
    for x, answer in zip(batches, answers, strict=True):
        assert_close(answer["outputs"], model.predict_on_batch(x))
    assert_moves(answers[-1]["outputs"][None], -1)
    certificate = certificate_of(path)
    assert certificate["claim"]["output_range"] == [-90, None]
    assert certificate["inputs"][1]["slope_bounds"][1] <= 2
    if path.is_dir():
        graph = meta_graph(path).graph_def
        used = {node.op for function in graph.library.function for node in function.node_def}
        assert "MatMul" in used
        assert not used & {"XlaCallModule", "PyFunc", "EagerPyFunc", "StopGradient", "TopKV2"}


@on_tensorflow
@both_forms
@pytest.mark.filterwarnings("ignore:`y` is an ordered categorical")
def test_a_classifier_gives_labels_and_probabilities(export, tmp_path):
    table, y = loans(100)
    model = MonoKANClassifier(
        LOAN_DIRECTIONS, hidden_units=2, n_members=1, max_epochs=9, random_state=0
    )
    model.fit(table, pd.qcut(y, 3, ["low", "mïd", "high"]))
    (answer,) = serve(export(model, tmp_path / "model"), [as_request(table)])
    assert_close(answer["probabilities"], model.predict_proba(table))
    assert_close(answer["at_least"][:, 1], model.predict_proba(table)[:, 1:].sum(axis=1))
    assert answer["label"].tolist() == model.predict(table).tolist()


@on_tensorflow
@both_forms
@pytest.mark.filterwarnings("ignore:When providing `inputs` as a dict")  # of unnamed tensors
def test_named_inputs_and_outputs_keep_their_names(export, tmp_path):
    inputs = {"z": keras.Input((1,)), "a b": keras.Input((None, 2))}
    outputs = {"y": MonoKANDense(1)(inputs["z"]), "b": MonoKANDense(2)(inputs["a b"])}
    model, request = keras.Model(inputs, outputs), {"z": normal(5, 1), "a b": normal(5, 4, 2)}
    (answer,) = serve(export(model, tmp_path / "model"), [request])
    for name, expected in model.predict_on_batch(request).items():
        assert_close(answer[name], expected)


@on_tensorflow
def test_warm_up_requests_parse_and_run(regressor, tmp_path):
    import tensorflow as tf
    from tensorflow_serving.apis import prediction_log_pb2

    table = loans(9)[0]
    path = to_saved_model(regressor, tmp_path, sample=table)
    requests = []
    for record in tf.data.TFRecordDataset(str(path / "assets.extra/tf_serving_warmup_requests")):
        request = prediction_log_pb2.PredictionLog.FromString(record.numpy()).predict_log.request
        assert request.model_spec.signature_name == "serving_default"
        arrays = {name: tf.make_ndarray(tensor) for name, tensor in request.inputs.items()}
        decode = np.vectorize(bytes.decode, otypes=[object])
        requests.append({k: decode(v) if v.dtype == object else v for k, v in arrays.items()})
    predictions = [answer["prediction"] for answer in serve(path, requests)]
    assert_close(predictions, regressor.predict(table[:8])[:, None])  # one row suits any batcher


@pytest.mark.only_on("tensorflow", "jax")  # Keras cannot export even Dense from PyTorch
def test_plain_keras_export_works(tmp_path):
    import tensorflow as tf

    model = scramble(stack(3, MonoKANDense(2), MonoKANDense(1)))
    model.export(tmp_path / "plain", verbose=False)
    loaded = tf.saved_model.load(tmp_path / "plain")
    for x in (normal(1, 3), normal(7, 3)):
        assert_close(loaded.serve(x), model.predict_on_batch(x))


@both_forms
def test_a_claim_that_does_not_hold_is_refused(export, tmp_path):
    with pytest.raises(ValueError, match=r"(?s)does not hold.*'culprit'"):
        export(stack(1, MonoKANDense(1, name="culprit")), tmp_path / "model", {0: "decreasing"})
    assert not list(tmp_path.iterdir())


@on_tensorflow
@both_forms
@pytest.mark.filterwarnings("ignore::keras_monokan.MonoKANWarning")  # of the odd rows below
def test_special_values_limits_and_lookups_are_served(export, coded, tmp_path):
    rows = coded_loans()[0][:200]
    rows.loc[:3, "km"], rows.loc[2:5, "town"], rows.loc[7, "months"] = 1e9, "Mars", np.nan
    path = export(coded, tmp_path / "model")
    (answer,) = serve(
        path, [{name: np.array(rows[name].tolist(), rows[name].to_numpy().dtype) for name in rows}]
    )
    assert_close(answer["prediction"], coded.predict(rows))
    assert certificate_of(path)["claim"]["except"] == [{"input": "months", "values": [-9, 999]}]


@on_tensorflow
@both_forms
@pytest.mark.parametrize("order", [["b", "a"], ["b", "c", "a"]])
def test_class_order_is_served_with_sorted_probabilities(export, order, tmp_path):
    x = np.linspace(0, len(order), 90, endpoint=False)[:, None]
    settings = {"hidden_units": (), "n_members": 1, "max_epochs": 20, "output_range": (0.4, None)}
    model = MonoKANClassifier(1, class_order=order, random_state=0, **settings)
    model.fit(x, np.array(order)[x[:, 0].astype(int)])
    (answer,) = serve(export(model, tmp_path / "model"), [{"x0": x[:, 0]}])
    np.testing.assert_allclose(answer["probabilities"], model.predict_proba(x), atol=1e-5)
    assert np.array(answer["label"], "U").tolist() == model.predict(x).tolist()


@pytest.fixture(scope="module", params=["classes", "gamma"])
def curved(request):
    """An estimator with a sigmoid or a log link, its training rows and its claim."""
    x, claim = np.exp(normal(300, 4)), {0: 1, 1: -1, 2: 1}
    y = np.tanh(x[:, 0] - x[:, 1]) * np.cos(x[:, 3]) ** 2 + (x[:, 2] > 1)
    settings = {"max_epochs": 10, "random_state": 0}
    if request.param == "classes":
        return MonoKANClassifier(claim, hidden_units=(16, 8), **settings).fit(x, y > 0.3), x, claim
    model = MonoKANRegressor(claim, loss="gamma", hidden_units=(), n_members=1, **settings)
    return model.fit(x, np.exp(y)), x, claim


@on_tensorflow
@both_forms
def test_an_export_never_moves_the_wrong_way_whichever_batch_a_row_is_in(export, curved, tmp_path):
    import onnxruntime
    import tensorflow as tf

    model, x, claim = curved
    name = "prediction" if isinstance(model, MonoKANRegressor) else "probabilities"
    path = export(model, tmp_path / "model")
    loaded = tf.saved_model.load(str(path)) if path.is_dir() else onnxruntime.InferenceSession(path)

    def predict(rows):
        feeds = {f"x{k}": column.astype(float) for k, column in enumerate(rows.T)}
        if path.is_dir():
            outputs = loaded.signatures["serving_default"](**feeds)[name].numpy()
        else:
            (outputs,) = loaded.run([name], feeds)
        return outputs.reshape(len(rows), -1)[:, -1]

    knots = model.table_model().layers[0].edges().knots
    assert count_reversals(predict, knots, claim, shuffle=True) == 0
    whole = predict(np.tile(x, (20, 1)))[:300]
    for size in (1, 2, 3, 5, 17, 100):
        np.testing.assert_array_equal(predict(x[-size:]), whole[-size:])
        np.testing.assert_array_equal(predict(x[size : size + 1]), whole[size : size + 1])


@on_tensorflow
@both_forms
def test_the_calendar_of_a_date_is_served(export, tmp_path):
    settings = {"hidden_units": (), "n_members": 2, "max_epochs": 5, "random_state": 0}
    model = MonoKANRegressor({"price": -1}, smoothness=0.003, **settings).fit(*sales())
    assert len(model.table_model().columns[0].calendar) > 1
    rows = pd.DataFrame(
        {"day": pd.date_range("2019-11-01", "2024-03-01", freq="31h"), "price": 0.0}
    )
    days = (rows.day - pd.Timestamp(0)) / pd.Timedelta(days=1)
    request = {"day": days.to_numpy(), "price": rows.price.to_numpy()}
    (answer,) = serve(export(model, tmp_path / "model"), [request])
    assert_close(answer["prediction"], model.predict(rows))


@on_tensorflow
@both_forms
def test_a_served_prediction_doubles_with_the_exposure(export, priced, tmp_path):
    table = policies(50)[0]
    request = {"age": table.age.to_numpy(float), "zone": table.zone.to_numpy(object)}
    requests = [request | {"years": k * table.years.to_numpy()} for k in (1, 2, np.nan)]
    once, twice, blank = (a["prediction"] for a in serve(export(priced, tmp_path / "m"), requests))
    assert_close(once, priced.predict(table))
    np.testing.assert_array_equal(twice, 2 * once)
    assert np.isnan(blank).all()


@on_tensorflow
@both_forms
def test_served_quantiles_never_cross(export, banded, tmp_path):
    table = widening(200)[0].astype(float)
    requests = [{name: k * table[name].to_numpy() for name in table} for k in (1, -300)]
    near, far = (a["prediction"] for a in serve(export(banded, tmp_path / "m"), requests))
    assert_close(near, banded.predict(table))
    assert (np.diff(far) >= 0).all()
    assert (np.diff(far) == 0).any()
