import functools
import itertools
import pickle

import keras
import keras_tuner
import numpy as np
import pandas as pd
import pytest

from keras_monokan import MonoKANDense, MonoKANWarning, MonotonicClamp, adapt, certify, explain
from keras_monokan.export import to_c, to_onnx
from keras_monokan.tuning import MonoKANHyperModel
from tests.helpers import LOAN_DIRECTIONS, loans, normal, run_python, scramble, stack

TABLE = pd.DataFrame(normal(100, 2) * [1000, 0.01], columns=["pounds", "litres"])
Y = 5000 + TABLE.pounds - 1e5 * TABLE.litres
CLAIM = {"pounds": "increasing", "litres": "decreasing"}
QUIET = {"verbose": 0, "batch_size": 20}


def load_without_optimizer(path):
    """KerasTuner leaves a best model's optimizer unbuilt, of which Keras would warn."""
    return keras.saving.load_model(path, compile=False)


def hypermodel():
    return MonoKANHyperModel(CLAIM, depth=1, width=[2, 3], num_knots=4, learning_rate=0.05)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        pytest.param("RandomSearch", {"max_trials": 2}, marks=pytest.mark.only_on("jax")),
        pytest.param(
            "Hyperband", {"max_epochs": 4, "factor": 4}, marks=pytest.mark.only_on("torch")
        ),
        pytest.param(
            "BayesianOptimization",
            {"max_trials": 3, "num_initial_points": 2},
            marks=pytest.mark.only_on("torch"),
        ),
    ],
)
def test_the_best_model_keeps_its_knots_clamps_and_names(kind, options, tmp_path):
    def tuner():
        return getattr(keras_tuner, kind)(
            hypermodel(), "val_loss", directory=tmp_path, seed=0, **options
        )

    held = TABLE[80:] * 3, 5000 + 3 * (Y[80:] - 5000)
    first = tuner()
    first.search(
        TABLE[:80], Y[:80], validation_data=(held[0].iloc[:, ::-1], held[1]), epochs=4, **QUIET
    )
    best = tuner().get_best_models()[0]  # a new tuner, which has seen no data
    knots = best.layers[1].edges().knots
    np.testing.assert_allclose(knots[:, [0, -1]].T, TABLE[:80].agg(["min", "max"]), 1e-6)
    error = np.mean((best.predict_on_batch(held[0].to_numpy())[:, 0] - held[1]) ** 2)
    assert error == pytest.approx(first.oracle.get_best_trials()[0].score, rel=1e-3)
    assert error < 0.5 * held[1].var()
    assert certify(best, CLAIM)
    best.save(tmp_path / "best.keras")
    assert certify(scramble(load_without_optimizer(tmp_path / "best.keras")), CLAIM)


@pytest.mark.only_on("torch")
def test_an_interrupted_search_resumes(tmp_path):
    started = []

    class Interrupted(MonoKANHyperModel):
        def fit(self, *arguments, **options):
            started.append(1)
            if len(started) == 2:
                raise KeyboardInterrupt
            return super().fit(*arguments, **options)

    def search():
        space = Interrupted([1, -1], depth=0, loss="binary_crossentropy")
        tuner = keras_tuner.RandomSearch(
            space, "val_loss", max_trials=3, directory=tmp_path, seed=0
        )
        tuner.search(TABLE.to_numpy(), Y > 5000, validation_split=0.2, **QUIET)
        return tuner

    with pytest.raises(KeyboardInterrupt):
        search()
    tuner = search()
    assert len(started) == 4
    assert [trial.status for trial in tuner.oracle.trials.values()] == ["COMPLETED"] * 3
    assert certify(tuner.get_best_models()[0], [1, -1], output_range=(0, 1))


@pytest.mark.only_on("torch")
def test_the_layer_and_the_callback_work_in_a_users_own_build(tmp_path):
    def build(hp):
        model = stack(2, MonoKANDense(hp.Int("units", 2, 4)), keras.layers.Dense(1))
        adapt(model, TABLE)
        model.compile("adam", "mse")
        return model

    tuner = keras_tuner.RandomSearch(build, "loss", max_trials=2, directory=tmp_path, seed=0)
    tuner.search(TABLE.to_numpy(), Y.to_numpy(), callbacks=[MonotonicClamp([1, -1])], **QUIET)
    assert certify(tuner.get_best_models()[0], [1, -1])


@pytest.mark.only_on("torch")
@pytest.mark.parametrize(
    "table", [TABLE, TABLE.assign(kind=["a", "b"] * 50)], ids=["numbers", "raw"]
)
def test_a_trial_above_max_model_size_fails_without_training(table, tmp_path):
    def search(limit, widths):
        space = MonoKANHyperModel(
            CLAIM, depth=1, width=widths, num_knots=4, smoothness=0, learning_rate=0.05
        )
        tuner = keras_tuner.GridSearch(
            space, "val_loss", max_model_size=limit, directory=tmp_path / str(limit)
        )
        tuner.search(table, Y, verbose=0, batch_size=100)
        return tuner

    (small,) = search(None, 2).get_best_models()
    tuner = search(sum(int(np.prod(w.shape)) for w in small.trainable_weights), [3, 2])
    trials = {trial.hyperparameters["width"]: trial for trial in tuner.oracle.trials.values()}
    assert (trials[2].status, trials[3].status) == ("COMPLETED", "FAILED")
    assert "Oversized model" in trials[3].message
    assert not list(tmp_path.glob(f"[0-9]*/*/trial_{trials[3].trial_id}/*.h5"))
    assert tuner.get_best_models()[0].count_params() == small.count_params()


def test_bad_spaces_are_refused():
    with pytest.raises(ValueError, match="`num_knots` takes integers of 2 or more"):
        MonoKANHyperModel(num_knots=[1, 4])


X = normal(192, 2)
LABELS = (X[:, 0] > 0).astype("float32")
WEIGHTS = np.linspace(0.5, 1.5, len(X), dtype="float32")
KINDS = ["tf.data", "PyDataset", "DataLoader"]


class Shuffled(keras.utils.PyDataset):
    def __init__(self, parts, endless):
        super().__init__()
        self.parts, self.endless = parts, endless
        self.generator = np.random.default_rng(0)
        self.on_epoch_end()

    @property
    def num_batches(self):
        return None if self.endless else len(self.order)

    def __getitem__(self, index):
        return tuple(part[self.order[index % len(self.order)]] for part in self.parts)

    def on_epoch_end(self):
        self.order = self.generator.permutation(len(self.parts[0])).reshape(-1, 32)


def data_set(kind, *parts, endless=False):
    """Batches of 32, in a new order in each epoch."""
    if kind == "PyDataset":
        return Shuffled(parts, endless)
    if kind == "tf.data":
        tf = pytest.importorskip("tensorflow")
        data = tf.data.Dataset.from_tensor_slices(parts).shuffle(256).batch(32)
        return data.repeat() if endless else data
    loaders = pytest.importorskip("torch.utils.data")
    rows = list(zip(*parts, strict=True))

    class Cycle(loaders.IterableDataset):
        def __iter__(self):
            return itertools.cycle(rows)

    return loaders.DataLoader(Cycle() if endless else rows, 32, shuffle=not endless)


def trial(*data, loss="binary_crossentropy", learning_rate=0.0, **arguments):
    """One trial's model and last logs. By default nothing is learned, so losses can be checked."""
    space = MonoKANHyperModel(
        {0: 1}, loss=loss, depth=0, num_knots=3, smoothness=0, learning_rate=learning_rate
    )
    hp = keras_tuner.HyperParameters()
    model = space.build(hp)
    history = space.fit(hp, model, *data, verbose=0, **arguments).history
    return model, {name: values[-1] for name, values in history.items()}


def row_losses(model):
    probability = model.predict_on_batch(X)[:, 0]
    return -np.log(np.where(LABELS == 1, probability, 1 - probability))


@pytest.mark.parametrize("kind", ["arrays", *KINDS])
def test_class_weights_multiply_the_sample_weights_of_training_rows_only(kind):
    options = {"class_weight": {1: 3.0}, "epochs": 2}
    if kind == "arrays":
        held = (X, LABELS, WEIGHTS)
        model, logs = trial(X, LABELS, sample_weight=WEIGHTS, validation_data=held, **options)
    else:
        data, held = (data_set(kind, X, LABELS, WEIGHTS) for _ in range(2))
        model, logs = trial(data, validation_data=held, **options)
    losses = row_losses(model)
    assert logs["loss"] == pytest.approx(np.mean(losses * WEIGHTS * (1 + 2 * LABELS)), rel=1e-4)
    assert logs["val_loss"] == pytest.approx(np.average(losses, weights=WEIGHTS), rel=1e-4)


@pytest.mark.parametrize(
    ("kind", "endless"),
    [
        pytest.param(kind, endless, marks=pytest.mark.only_on(backend))
        for kind, backend in zip(KINDS, ["tensorflow", "jax", "torch"], strict=True)
        for endless in (False, True)
    ],
)
def test_a_shuffled_data_set_never_trains_on_the_rows_that_validate(kind, endless, monkeypatch):
    fit, seen = keras.Sequential.fit, {}

    def recording(model, **arguments):
        seen.update(arguments)
        return fit(model, **arguments)

    monkeypatch.setattr(keras.Sequential, "fit", recording)
    steps = {"steps_per_epoch": 6} if endless else {}
    model, logs = trial(data_set(kind, X, LABELS, endless=endless), epochs=3, **steps)
    held = np.isin(X[:, 0], seen["validation_data"][0][:, 0])
    assert 0.1 < held.mean() < 0.3
    losses = row_losses(model)
    assert logs["val_loss"] == pytest.approx(losses[held].mean(), rel=1e-4)
    assert logs["data_loss"] == pytest.approx(losses[~held].mean(), rel=1e-4)
    quantiles = np.quantile(X[~held], [0, 0.5, 1], axis=0).T
    np.testing.assert_allclose(model.layers[1].edges().knots, quantiles, atol=0.01)


@pytest.mark.only_on("jax")
def test_a_search_on_an_endless_data_set_learns_a_target_far_from_zero(tmp_path):
    y = 5000 + 100 * X[:, 0]
    data, held = (data_set("PyDataset", X, y, endless=True) for _ in range(2))
    space = MonoKANHyperModel({0: 1}, depth=0, num_knots=3, learning_rate=0.05)
    tuner = keras_tuner.RandomSearch(space, "val_loss", max_trials=1, directory=tmp_path)
    steps = {"steps_per_epoch": 30, "validation_steps": 2}
    tuner.search(data, validation_data=held, epochs=2, verbose=0, **steps)
    best = tuner.get_best_models()[0]
    assert np.mean((best.predict_on_batch(X)[:, 0] - y) ** 2) < 0.05 * y.var()
    assert certify(best, {0: 1})


@pytest.mark.only_on("tensorflow")
def test_a_search_and_its_best_model_are_mirrored_on_two_devices(tmp_path):
    script = """
import tensorflow as tf
cpu = tf.config.list_physical_devices("CPU")[0]
tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)
import keras, keras_tuner, numpy as np
from keras_monokan import certify
from keras_monokan.tuning import MonoKANHyperModel

def check(model):
    first, second = model.layers[1].kernel.value.values
    np.testing.assert_array_equal(first, second)
    assert certify(model, {0: -1})

x = np.random.default_rng(0).normal(size=(64, 2)).astype("float32")
space = MonoKANHyperModel({0: -1}, depth=0, num_knots=3)
strategy = tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])
tuner = keras_tuner.RandomSearch(
    space, "val_loss", max_trials=1, max_consecutive_failed_trials=1, distribution_strategy=strategy
)
tuner.search(x, x[:, 0], verbose=0)  # 13 rows validate, which two devices cannot share evenly
best = tuner.get_best_models()[0]
check(best)
# Hyperband restores a trial in the same way, and trains it on.
data = tf.data.Dataset.from_tensor_slices((x, x[:, 0])).batch(16)
space.fit(tuner.get_best_hyperparameters()[0], best, data, verbose=0)
check(best)
best.save("best.keras")
print(certify(keras.saving.load_model("best.keras"), {0: -1}).holds)
"""
    assert run_python("-c", script, cwd=tmp_path).split()[-1] == "True"


ENDLESS = Shuffled((X, LABELS), endless=True)


@pytest.mark.only_on("jax")
@pytest.mark.parametrize(
    ("data", "arguments", "message"),
    [
        ((X,), {}, "`y` is missing"),
        ((iter([(X, LABELS)]),), {}, "every trial can read anew"),
        ((ENDLESS,), {}, "Give `steps_per_epoch`"),
        ((ENDLESS, LABELS), {}, "Leave them out"),
        ((Shuffled((X,), False),), {}, "Received 1 parts"),
        ((Shuffled((abs(0 * X), 0 * LABELS), False),), {}, "too few distinct rows"),
        ((Shuffled((X.round(), LABELS), False),), {}, "too few distinct rows"),
        ((X, LABELS), {"validation_data": ENDLESS}, "Give `validation_steps`"),
        ((X, LABELS), {"validation_data": (X[:, :1], LABELS)}, "1 columns, but `x` has 2"),
        ((X, LABELS), {"validation_split": 20}, "between 0 and 1"),
        ((X, LABELS), {"sample_weight": WEIGHTS[:5]}, "5 weights"),
        ((X, LABELS), {"class_weight": "balanced"}, "`class_weight` must be a dict"),
        ((X, LABELS / 2), {"class_weight": {1: 2}}, "`y` holds 0.5"),
    ],
)
def test_bad_data_is_refused(data, arguments, message):
    with pytest.raises(ValueError, match=message):
        trial(*data, **arguments)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        pytest.param("RandomSearch", {"max_trials": 1}, marks=pytest.mark.only_on("tensorflow")),
        pytest.param(
            "Hyperband", {"max_epochs": 4, "factor": 4}, marks=pytest.mark.only_on("torch")
        ),
    ],
)
def test_the_best_model_of_a_raw_table_keeps_its_encoding(kind, options, tmp_path):
    table, y = loans(400)
    table["branch"] = pd.Categorical(np.arange(400) % 120)
    shapes = {"depth": 0, "num_knots": [3, 4], "smoothness": 0, "learning_rate": 0.05}

    def tuner():
        space = MonoKANHyperModel(LOAN_DIRECTIONS, output_range=(0, 200), **shapes)
        return getattr(keras_tuner, kind)(space, "val_loss", directory=tmp_path, seed=0, **options)

    first, held = tuner(), table[300:].iloc[:, ::-1]
    first.search(table[:300], y[:300], validation_data=(held, y[300:]), epochs=4, **QUIET)
    second = tuner()  # it has seen no data
    best = second.get_best_models()[0]
    assert certify(best, LOAN_DIRECTIONS, output_range=(0, 200))
    assert not certify(best, {"debt": "increasing"})
    assert not certify(best, {"Région": "increasing"})
    model = second.hypermodel.for_tables(best)
    error = np.mean((model.predict(held) - y[300:]) ** 2)
    assert error == pytest.approx(first.oracle.get_best_trials()[0].score, rel=1e-3)
    assert error < 0.5 * y.var()
    assert certify(model)
    np.testing.assert_allclose(best.predict(held, verbose=0)[:, 0], model.predict(held), 1e-5)
    best.save(tmp_path / "best.keras")
    loaded = second.hypermodel.for_tables(load_without_optimizer(tmp_path / "best.keras"))
    np.testing.assert_array_equal(loaded.predict(held), model.predict(held))
    with pytest.warns(MonoKANWarning, match="Région"):
        model.predict(held.assign(**{"Région": "moon"}))


TOWNS = pd.DataFrame({0: X[:, 0], "town": np.where(X[:, 1] > 0, "a", "b")})


@pytest.mark.only_on("tensorflow")
def test_a_tuned_model_is_explained_and_exported_by_column(tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    best, _ = trial(TOWNS, LABELS, learning_rate=0.05)
    model = MonoKANHyperModel({0: 1}).for_tables(best)
    expected = model.predict(TOWNS)
    for subject in (best, model):
        parts = explain.attribute(subject, TOWNS[:5], TOWNS[:1])
        np.testing.assert_allclose(parts.sum(axis=1), expected[:5] - expected[0], atol=1e-5)
    to_onnx(model, tmp_path / "m.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "m.onnx")
    feeds = {"0": X[:, 0].astype(float), "town": TOWNS.town.to_numpy(object)}
    np.testing.assert_allclose(session.run(["prediction"], feeds)[0], expected, atol=1e-5)


@pytest.mark.only_on("torch")
def test_a_tuned_model_is_certified_until_its_predict_is_replaced():
    best, _ = trial(TOWNS, LABELS)
    assert certify(best, {0: 1})
    predict = best.predict
    best.predict = functools.wraps(predict)(lambda x: -predict(x))
    assert "its own `predict`" in certify(best, {0: 1}).failures[0]


@pytest.mark.only_on("torch")
def test_a_numeric_search_has_no_encoder_but_takes_tables_too():
    best, _ = trial(TABLE, Y, loss="mse")
    assert type(best.layers[0]).__name__ == "ColumnNames"
    found = MonoKANHyperModel().for_tables(best).predict(TABLE.iloc[:, ::-1])
    np.testing.assert_allclose(found, best.predict_on_batch(TABLE.to_numpy())[:, 0], 1e-5)


@pytest.mark.only_on("torch")
def test_raw_validation_data_is_read_as_the_training_table_was():
    gaps = np.where(X > 1, np.nan, X)
    with pytest.warns(MonoKANWarning, match="In `validation_data`"):
        _, logs = trial(X, LABELS, validation_data=(gaps, LABELS))
    assert np.isfinite(logs["val_loss"])
    with pytest.raises(ValueError, match=r"'town'.* is missing"):
        trial(TOWNS, LABELS, validation_data=(TOWNS[[0]], LABELS))
    with pytest.raises(ValueError, match="A data set cannot be used"):
        trial(TOWNS, LABELS, validation_data=Shuffled((X, LABELS), False))


@pytest.mark.only_on("torch")
def test_a_search_over_shared_splines_takes_a_raw_table(tmp_path):
    space = MonoKANHyperModel(CLAIM, shared=True, depth=1, width=[20, 24], learning_rate=0.02)
    tuner = keras_tuner.RandomSearch(space, "val_loss", max_trials=1, directory=tmp_path, seed=0)
    table = TABLE.assign(kind=["a", "b"] * 50)
    tuner.search(table, Y, epochs=10, **QUIET)
    best = tuner.get_best_models()[0]
    assert [layer.shared for layer in best.layers if isinstance(layer, MonoKANDense)] == [True] * 2
    assert np.std(space.for_tables(best).predict(table) - Y) < 0.3 * Y.std()
    assert certify(space.for_tables(scramble(best)))


@pytest.mark.only_on("torch")
def test_shared_splines_are_off_in_old_pickles_and_refuse_slope_limits():
    old = hypermodel()
    del old.shared
    assert not pickle.loads(pickle.dumps(old)).build(keras_tuner.HyperParameters()).layers[1].shared
    with pytest.raises(ValueError, match=r"`slope_range`.*`shared=True`"):
        MonoKANHyperModel(slope_range={0: (0, 1)}, shared=True)
    with pytest.raises(ValueError, match="`shared` must be True or False"):
        MonoKANHyperModel(shared=[True, False])


@pytest.mark.only_on("torch")
def test_a_tuned_models_base_terms_are_in_its_formula_and_refused_by_the_flat_exports(tmp_path):
    sympy = pytest.importorskip("sympy")
    model = MonoKANHyperModel({0: 1}).for_tables(trial(TOWNS, LABELS, learning_rate=0.05)[0])
    table, (expression,) = model.table_model(), explain.formula(model)
    assert table.layers[0].edges().base_weight.any()
    function = sympy.lambdify(sympy.symbols(["x0", "town"]), expression, cse=True)
    found = function(*table.matrix(TOWNS).T.astype(float))
    np.testing.assert_allclose(found, model.predict(TOWNS), atol=1e-5)
    with pytest.raises(ValueError, match="base terms"):
        to_c(model, tmp_path / "m.c")
