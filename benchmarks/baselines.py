"""The estimator and its baselines, as functions of (x, y, directions, seed, loss).

Each returns a function from rows to predictions (probabilities for two classes). The networks
stop early on a fifth of the training rows.
"""

import keras
import numpy as np
from sklearn.compose import ColumnTransformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, Ridge, RidgeCV
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, OneHotEncoder, StandardScaler

from benchmarks.peers import with_numbers
from keras_monokan import MonoKANClassifier, MonoKANDense, MonoKANRegressor, certify

# Table: hidden widths, knots, and how many features a ridge regression keeps.
PAPER_RECIPES = {
    "compas": ((5, 5), 11, None),
    "blog": ((10,), 11, 20),
    "loan": ((10, 5), 11, 15),
    "auto_mpg": ((2, 3), 11, None),
    "heart": ((5, 3), 8, None),
}


def _require(certificate):
    if not certificate.holds:
        raise AssertionError(str(certificate))


def monokan(x, y, directions, seed, loss):
    if loss == "log_loss":
        model = MonoKANClassifier(directions, random_state=seed)
    else:
        model = MonoKANRegressor(directions, loss=loss, random_state=seed)
    _require(model.fit(x, y).certify())
    return (lambda rows: model.predict_proba(rows)[:, 1]) if loss == "log_loss" else model.predict


def _numeric(x, directions, scaler):
    """A function from rows to scaled numbers, and the direction of each of its columns."""
    numbers = list(with_numbers(x).select_dtypes("number"))
    filled = make_pipeline(SimpleImputer(strategy="median", add_indicator=True), scaler)
    one_hot = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
    steps = ColumnTransformer([("numbers", filled, numbers)], remainder=one_hot)
    width = steps.fit_transform(with_numbers(x)).shape[1]
    signs = np.array([directions.get(name, 0) for name in numbers] + [0] * (width - len(numbers)))
    return lambda rows: steps.transform(with_numbers(rows)).astype("float32"), signs


def linear(x, y, directions, seed, loss):
    """Unconstrained: ridge or logistic regression."""
    prepare, _ = _numeric(x, directions, StandardScaler())
    if loss == "log_loss":
        model = LogisticRegression(max_iter=2000).fit(prepare(x), y)
        return lambda rows: model.predict_proba(prepare(rows))[:, 1]
    model = RidgeCV(np.logspace(-2, 3, 6)).fit(prepare(x).astype(float), y)
    return lambda rows: model.predict(prepare(rows))


def _fit_network(model, prepare, x, y, seed, rate):
    binary = y.nunique() == 2
    centre, spread = (0.0, 1.0) if binary else (y.mean(), y.std())
    target = ((y - centre) / spread).to_numpy("float32")
    x_fit, x_stop, y_fit, y_stop = train_test_split(
        prepare(x), target, test_size=0.2, random_state=seed
    )
    loss = keras.losses.BinaryCrossentropy(from_logits=True) if binary else "mse"
    model.compile(keras.optimizers.Adam(rate), loss)
    model.fit(
        x_fit,
        y_fit,
        validation_data=(x_stop, y_stop),
        batch_size=32 if len(x) < 2000 else 256,
        validation_batch_size=4096,
        epochs=300,
        callbacks=[keras.callbacks.EarlyStopping(patience=15, restore_best_weights=True)],
        verbose=0,
    )

    def predict(rows):
        scores = model.predict(prepare(rows), batch_size=4096, verbose=0)[:, 0].astype(float)
        return 1 / (1 + np.exp(-scores)) if binary else scores * spread + centre

    return predict


def monotone_mlp(x, y, directions, seed, loss):
    """mononet's layers are monotone in all inputs, so free ones pass a plain layer first."""
    from mononet.keras.layers import MonoDense

    keras.utils.set_random_seed(seed)
    prepare, signs = _numeric(x, directions, StandardScaler())
    inputs = keras.Input(signs.shape)
    selected, free = np.flatnonzero(signs).tolist(), np.flatnonzero(signs == 0).tolist()
    h = keras.ops.take(inputs, selected, axis=1) * signs[selected].astype("float32")
    if free:
        others = keras.layers.Dense(32, "elu")(keras.ops.take(inputs, free, axis=1))
        h = keras.layers.Concatenate()([h, others])
    for _ in range(2):
        h = MonoDense(32, activation="elu")(h)
    return _fit_network(keras.Model(inputs, MonoDense(1)(h)), prepare, x, y, seed, 0.003)


def paper(x, y, directions, seed, loss, table):
    """The paper's shapes, uniform grid and applyCons, with Adam at 0.01."""
    keras.utils.set_random_seed(seed)
    hidden, knots, top = PAPER_RECIPES[table]
    scaled, signs = _numeric(x, directions, MinMaxScaler())
    kept = np.argsort(-abs(Ridge().fit(scaled(x).astype(float), y).coef_))[:top]
    options = {"num_knots": knots, "projection": "paper"}
    model = keras.Sequential(
        [
            keras.Input(kept.shape),
            MonoKANDense(hidden[0], signs[kept], knot_range=(0, 1), **options),
            *(MonoKANDense(units, **options) for units in (*hidden[1:], 1)),
        ]
    )
    result = _fit_network(model, lambda rows: scaled(rows)[:, kept], x, y, seed, 0.01)
    _require(certify(model, signs[kept]))
    return result
