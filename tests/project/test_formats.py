"""Files that a release wrote must open in every later one. Add fixtures, and never change them."""

import importlib
import json
import pickle
import re
import zipfile
from pathlib import Path

import h5py
import keras
import numpy as np
import pandas as pd
import pytest
from keras import layers

from keras_monokan import (
    MonoKANClassifier,
    MonoKANDense,
    MonoKANRegressor,
    MonoKANWarning,
    adapt,
    certify,
    constrain,
)
from tests.helpers import BACKEND, array, assert_close, normal, scramble, stack

FOLDER = Path(__file__).with_name("fixtures") / "1"
pytestmark = pytest.mark.filterwarnings("ignore:Column 'Région' has categories")
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
X = np.array(EXPECTED["x"], "float32")
NEWER_ARGUMENTS = {"input_axes", "output_axes"}
CLAIM = {"monotonicity": {0: -1}, "convexity": {1: "convex"}, "slope_range": {2: (0, 2)}}


def keras_file(tmp_path):
    """The fixture. For an older Keras, a copy without what a newer one added to its own layers."""
    if "input_axes" in keras.initializers.GlorotUniform().get_config():
        return FOLDER / "model.keras"
    copy = tmp_path / "model.keras"
    with zipfile.ZipFile(FOLDER / "model.keras") as source, zipfile.ZipFile(copy, "w") as target:
        for name in source.namelist():
            content = source.read(name)
            if name == "config.json":
                content = json.dumps(json.loads(content, object_hook=without_newer_arguments))
            target.writestr(name, content)
    return copy


def without_newer_arguments(config):
    return {key: value for key, value in config.items() if key not in NEWER_ARGUMENTS}


def test_a_keras_file_keeps_its_predictions_clamps_and_certificate(tmp_path):
    model = keras.saving.load_model(keras_file(tmp_path))
    assert_close(model.predict_on_batch(X), EXPECTED["model"])
    saved = json.loads((FOLDER / "certificate.json").read_text())
    found = certify(model, **CLAIM).to_dict()
    for old, new in zip(saved.pop("inputs"), found["inputs"], strict=True):
        assert new["slope_bounds"] == pytest.approx(old.pop("slope_bounds"))
        assert old.items() <= new.items()
    assert saved.items() <= found.items()
    assert certify(scramble(model), **CLAIM)


def test_a_weights_file_keeps_knots_and_clamps_in_both_storages():
    first = MonoKANDense(2, num_knots=3, projection="paper")
    model = stack(3, first, MonoKANDense(1, num_knots=4))
    model.load_weights(FOLDER / "model.weights.h5")
    assert_close(model.predict_on_batch(X), EXPECTED["weights"])
    assert certify(scramble(model), {0: -1}, output_range=(-20, None))


def table():
    rows = pd.DataFrame(EXPECTED["table"])
    return rows.assign(opened=pd.to_datetime(rows.opened))


def test_a_regressor_opens_whole():
    model = MonoKANRegressor.load(FOLDER / "regressor.monokan")
    assert_close(model.predict(table()), EXPECTED["regressor"])
    assert model.get_params()["monotonicity"]["debt"] == "decreasing"
    assert model.certify().directions["grade"] == "increasing"


def test_a_classifier_opens_whole():
    model = MonoKANClassifier.load(FOLDER / "classifier.monokan")
    assert_close(model.predict_proba(table()), EXPECTED["classifier"])
    assert model.classes_.tolist() == ["low", "mid", "high"]
    assert model.certify().holds
    assert "P(y >= k) for each k in ['mid', 'high']" in str(model.certify())


needs_recent_keras = pytest.mark.skipif(
    keras.__version__ < "3.16", reason="the file names Keras's newer modules or arguments"
)


@needs_recent_keras
def test_pickles_open_whole():
    saved = pickle.loads((FOLDER.with_name("1-pickled") / "objects.pickle").read_bytes())
    assert_close(saved["regressor"].predict(table()), EXPECTED["regressor"])
    assert_close(saved["classifier"].predict_proba(table()), EXPECTED["classifier"])
    assert "P(y >= k)" in str(saved["certificate"])
    assert saved["columns"] == saved["regressor"].table_model().columns
    kernel = saved["regressor"].table_model().layers[0].kernel
    ones = np.ones(kernel.shape, "float32")
    np.testing.assert_array_equal(array(saved["used"](ones)), array(kernel.constraint(ones)))
    model = stack(1, keras.layers.Dense(1, kernel_initializer="ones"))
    model.compile("sgd", "mse")
    model.fit(X[:, :1], X[:, 0], callbacks=[saved["callback"]], verbose=0)
    assert certify(model, {0: -1})


@needs_recent_keras
@pytest.mark.only_on("jax")
def test_pickles_of_version_2_open_whole():
    folder = FOLDER.with_name("2-pickled")
    saved = pickle.loads((folder / "objects.pickle").read_bytes())
    expected = json.loads((folder / "expected.json").read_text())
    rows, x = pd.DataFrame(expected["table"]), np.array(expected["x"], "float32")
    assert_close(saved["regressor"].predict(rows), expected["regressor"])
    assert_close(saved["classifier"].predict_proba(rows), expected["classifier"])
    assert_predicts_as_saved(saved["model"], folder, "model")
    assert_close(saved["edges"](x), expected["edges"])
    for name in ("certificate", "refusal", "report"):
        assert str(saved[name]) == expected[name]
    for layer, constraint in zip(saved["model"].layers, saved["constraints"], strict=True):
        kernel = normal(*layer.kernel.shape)
        assert_close(array(constraint(kernel)), array(layer.kernel.constraint(kernel)))
    model = stack(2, keras.layers.Dense(1, kernel_initializer="ones"))
    model.compile("sgd", "mse")
    model.fit(x, x[:, 0], callbacks=[saved["callback"]], verbose=0)
    assert certify(model, {0: -1})
    assert saved["hypermodel"].build(keras_tuner_parameters()).layers[1].units == 2


def keras_tuner_parameters():
    return importlib.import_module("keras_tuner").HyperParameters()


SECOND = FOLDER.with_name("2")


def test_format_2_keeps_special_values_lookups_spellings_and_class_order():
    expected = json.loads((SECOND / "expected.json").read_text())
    rows = pd.DataFrame(expected["table"])
    regressor = MonoKANRegressor.load(SECOND / "regressor.monokan")
    assert_close(regressor.predict(rows), expected["regressor"])
    saved = json.loads((SECOND / "certificate.json").read_text())
    assert regressor.certify().to_dict()["claim"] == saved["claim"]
    classifier = MonoKANClassifier.load(SECOND / "classifier.monokan")
    assert_close(classifier.predict_proba(rows), expected["classifier"])
    assert classifier.class_order_.tolist() == ["low", "mid", "high"]
    model = stack(2, MonoKANDense(1, [1, -1], num_knots=3))
    model.load_weights(SECOND / "model.weights.h5")
    assert_close(model.predict_on_batch(np.array(expected["x"], "float32")), expected["weights"])


def test_format_2_keeps_the_calendar_of_a_date():
    folder = FOLDER.with_name("2-calendar")
    expected = json.loads((folder / "expected.json").read_text())
    regressor = MonoKANRegressor.load(folder / "regressor.monokan")
    assert_close(regressor.predict(pd.DataFrame(expected["table"])), expected["regressor"])
    assert regressor.certify().holds


@pytest.mark.parametrize(("name", "target"), [("exposure", "claims"), ("quantiles", "cost")])
def test_format_2_keeps_an_exposure_quantiles_and_the_targets_name(name, target):
    folder = FOLDER.with_name("2-pricing")
    expected = json.loads((folder / "expected.json").read_text())[name]
    model = MonoKANRegressor.load(folder / f"{name}.monokan")
    assert_close(model.predict(pd.DataFrame(expected["table"])), expected["predicted"])
    assert re.match(f"CERTIFIED: .* {target} never", str(model.certify()))


@needs_recent_keras
def test_format_1_gains_the_newer_arguments():
    pickled = pickle.loads((FOLDER.with_name("1-pickled") / "objects.pickle").read_bytes())
    for model in (MonoKANClassifier.load(FOLDER / "classifier.monokan"), pickled["classifier"]):
        assert model.class_order_.tolist() == ["low", "mid", "high"]
        assert model.get_params()["extrapolation"] == "linear"
        assert model.get_params()["class_order"] is None
        assert model.training_summary_ is None


def mixed():
    hidden = [layers.Dense(3), layers.BatchNormalization(), layers.PReLU()]
    return stack(2, layers.Normalization(), *hidden, MonoKANDense(1, num_knots=3))


def limited():
    return stack(
        2, layers.Normalization(), layers.Dense(3, "softplus"), MonoKANDense(1, num_knots=3)
    )


def assert_predicts_as_saved(model, folder, name):
    expected = json.loads((folder / "expected.json").read_text())
    assert_close(array(model(np.array(expected["x"], "float32"))), expected[name])


@needs_recent_keras
@pytest.mark.parametrize("version", ["2-clamped", "3"])
@pytest.mark.parametrize(
    ("build", "claim"),
    [(mixed, {"monotonicity": {0: 1, 1: -1}}), (limited, {"slope_range": {0: (0, 1)}})],
)
def test_keras_layers_keep_their_clamps_for_any_weights(version, build, claim):
    folder, name = FOLDER.with_name(version), build.__name__
    whole, rebuilt = keras.saving.load_model(folder / f"{name}.keras"), build()
    rebuilt.load_weights(folder / f"{name}.weights.h5")
    if version != "3":  # such a weights file has only the clamps of `MonoKANDense`
        constrain(rebuilt, **claim)
    for model in (whole, rebuilt):
        assert_predicts_as_saved(model, folder, name)
        assert certify(scramble(model), **claim)


@needs_recent_keras
def test_format_2_weights_that_broke_their_clamp_predict_what_they_did():
    folder = FOLDER.with_name("2-clamped")
    with pytest.warns(MonoKANWarning, match="saved with weights that break it"):
        model = keras.saving.load_model(folder / "averaged.keras")
    assert_predicts_as_saved(model, folder, "averaged")
    assert not certify(model, {0: 1, 1: -1})
    assert certify(scramble(constrain(model, {0: 1, 1: -1})), {0: 1, 1: -1})


def test_a_regressor_of_format_3_opens_whole():
    expected = json.loads((FOLDER.with_name("3") / "expected.json").read_text())
    model = MonoKANRegressor.load(FOLDER.with_name("3") / "regressor.monokan")
    assert_close(model.predict(pd.DataFrame(expected["table"])), expected["regressor"])
    assert model.certify().slope_bounds["size"][1] <= 1


def wide():
    first = MonoKANDense(1, num_knots=3, slope_range={0: (0, 0.05)})
    return stack(18, first, MonoKANDense(18, num_knots=2), MonoKANDense(1, num_knots=3))


def scaled():
    first = MonoKANDense(18, num_knots=3, degree=2, shared=True, connections=np.tri(18)[:2] == 0)
    return stack(2, first, MonoKANDense(1, num_knots=3))


@pytest.mark.only_on("torch")
@pytest.mark.parametrize("file", [pytest.param("keras", marks=needs_recent_keras), "weights.h5"])
@pytest.mark.parametrize(
    ("version", "build", "claim"),
    [("1-wide", wide, {1: 1}), ("2-wide", wide, {1: 1}), ("3-scaled", scaled, {0: -1, 1: 1})],
)
def test_a_layer_keeps_the_gains_that_it_was_saved_with(version, build, claim, file):
    """Formats 1 and 2 have none. "3-scaled" has a width gain and a target's scale."""
    folder = FOLDER.with_name(version)
    if file == "keras":
        model = keras.saving.load_model(folder / "model.keras")
    else:
        model = build()
        model.load_weights(folder / "model.weights.h5")
    assert_predicts_as_saved(model, folder, "model")
    assert certify(model, claim)
    clone = keras.models.clone_model(model)
    clone.set_weights(model.get_weights())
    assert_predicts_as_saved(constrain(clone, claim), folder, "model")


@pytest.mark.only_on("torch")
def test_a_list_of_weights_from_version_2_has_no_gains():
    """The list is what `get_weights` gave then: the arrays of the file, in this order."""
    folder, names = FOLDER.with_name("2-wide"), ("kernel", "bias", "knots", "base_scaling")
    with h5py.File(folder / "model.weights.h5") as file:
        groups = [layer["vars"] for layer in file["layers"].values()]
        weights = [group[name][...] for group in groups for name in names]
    model = wide()
    model.set_weights(weights)
    assert_predicts_as_saved(model, folder, "model")


def test_format_3_keeps_a_compact_model_and_its_training_summary():
    folder = FOLDER.with_name("3-summary")
    expected = json.loads((folder / "expected.json").read_text())
    model = MonoKANRegressor.load(folder / "regressor.monokan")
    assert_close(model.predict(pd.DataFrame(expected["table"])), expected["predictions"])
    assert model.training_summary_ == expected["training_summary"]
    assert model.certify().holds


CHECKPOINT_CLAIM = {"monotonicity": {0: -1, 2: -1}, "slope_range": {2: (-3, 0)}}
every_release = pytest.mark.parametrize("version", ["1", "2", "3"])


def checkpointed(version, claim=CHECKPOINT_CLAIM):
    first = MonoKANDense(2, {0: -1}, num_knots=3, convexity={1: "convex"}, name="first")
    rest = [layers.Dense(2, name="mix"), MonoKANDense(1, num_knots=3, name="last")]
    model = keras.Sequential([keras.Input((3,)), first, *rest], name="net")
    if claim:
        constrain(model, **claim)
    if version == "3":  # the target's scale decides how the slope limit is divided among layers
        x = (np.random.default_rng(0).normal(size=(64, 3)) * [3, 1, 2] + [5, 0, -1]).astype(
            "float32"
        )
        adapt(model, x, x[:, 1] ** 2 - x[:, 0] / 3 - np.tanh(x[:, 2]))
    return model


def load_checkpoint(model, folder):
    """Load by the backend's own route, which on JAX is a state tree."""
    if BACKEND == "torch":
        import torch

        model.load_state_dict(torch.load(folder / "state_dict.pt"))
    elif BACKEND == "tensorflow":
        import tensorflow as tf

        tf.train.Checkpoint(model=model).restore(str(folder / "checkpoint")).expect_partial()
    else:
        model.set_state_tree(
            json.loads((folder / "state_tree.json").read_text(), object_hook=arrays)
        )


def arrays(tree):
    return {k: np.array(v, "float32") if isinstance(v, list) else v for k, v in tree.items()}


@every_release
def test_a_backends_own_checkpoint_loads_with_the_models_own_rules(version):
    folder, model = FOLDER.with_name(f"{version}-checkpoints"), checkpointed(version)
    load_checkpoint(model, folder)
    assert_predicts_as_saved(model, folder, BACKEND)
    assert certify(model, CHECKPOINT_CLAIM["monotonicity"])


def test_an_old_checkpoint_warns_if_the_model_has_another_clamp():
    model = checkpointed("3", {"monotonicity": {2: 1}})
    with pytest.warns(MonoKANWarning, match="Layer 'first' flattens .* input 2"):
        load_checkpoint(model, FOLDER.with_name("3-checkpoints"))


@every_release
def test_a_weight_list_and_a_legacy_h5_file_load(version):
    folder = FOLDER.with_name(f"{version}-checkpoints")
    from_list, from_file = checkpointed(version), checkpointed(version)
    from_list.set_weights(list(np.load(folder / "weights.npz").values()))
    from_file.load_weights(folder / "model.h5")
    for model in (from_list, from_file):
        assert_predicts_as_saved(model, folder, "jax")


@every_release
@needs_recent_keras
def test_a_whole_model_loads_from_a_legacy_h5_file(version):
    folder = FOLDER.with_name(f"{version}-checkpoints")
    model = keras.models.load_model(folder / "model.h5", compile=False)
    assert_predicts_as_saved(model, folder, "jax")


@needs_recent_keras
def test_pickles_of_version_3_open_whole():
    folder = FOLDER.with_name("3-pickled")
    saved = pickle.loads((folder / "objects.pickle").read_bytes())
    expected = json.loads((folder / "expected.json").read_text())
    assert_predicts_as_saved(saved["model"], folder, "model")
    rows = pd.DataFrame(expected["x"], columns=list("abc"), dtype="float32")
    assert_close(saved["regressor"].predict(rows), expected["regressor"])
    assert saved["certificate"].holds
    assert saved["clamp"] == saved["model"].layers[0].clamp
    for layer, constraint in zip(saved["model"].layers, saved["constraints"], strict=True):
        kernel = normal(*layer.kernel.shape)
        assert_close(array(constraint(kernel)), array(layer.kernel.constraint(kernel)))


@needs_recent_keras
def test_format_4_keeps_the_rules_in_files_and_in_a_weight_list():
    folder, claim = FOLDER.with_name("4"), {"monotonicity": {0: -1, 2: -1}, "output_range": (-9, 1)}
    whole = keras.saving.load_model(folder / "model.keras")
    from_file, from_list = (checkpointed("4", claim=None) for _ in range(2))
    from_file.load_weights(folder / "model.weights.h5")
    with pytest.warns(MonoKANWarning, match="also needs clamps on Keras layers"):
        from_list.set_weights(list(np.load(folder / "weights.npz").values()))
    shared = stack(3, MonoKANDense(2, num_knots=3, shared=True), MonoKANDense(1, num_knots=3))
    shared.set_weights(list(np.load(folder / "shared.npz").values()))
    assert_predicts_as_saved(shared, folder, "shared")
    assert certify(scramble(shared), {0: -1}, convexity={1: "concave"})
    for model in (whole, from_file, from_list):
        assert_predicts_as_saved(model, folder, "model")
        assert certify(model, slope_range={2: (-3, 0)}, **claim)
    expected = json.loads((folder / "expected.json").read_text())
    regressor = MonoKANRegressor.load(folder / "regressor.monokan")
    rows = pd.DataFrame(expected["x"], columns=list("abc"), dtype="float32")
    assert_close(regressor.predict(rows), expected["regressor"])
