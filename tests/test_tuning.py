import keras
import keras_tuner
import numpy as np
import pandas as pd
import pytest

from keras_monokan import MonoKANDense, MonotonicClamp, adapt, certify
from keras_monokan.tuning import MonoKANHyperModel
from tests.helpers import normal, scramble, stack

TABLE = pd.DataFrame(normal(100, 2) * [1000, 0.01], columns=["pounds", "litres"])
Y = 5000 + TABLE.pounds - 1e5 * TABLE.litres
CLAIM = {"pounds": "increasing", "litres": "decreasing"}
QUIET = {"verbose": 0, "batch_size": 20}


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
            marks=pytest.mark.only_on("tensorflow"),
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
    assert certify(scramble(keras.saving.load_model(tmp_path / "best.keras")), CLAIM)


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


def test_bad_spaces_are_refused():
    with pytest.raises(ValueError, match="`num_knots` takes integers of 2 or more"):
        MonoKANHyperModel(num_knots=[1, 4])
