"""Seeded estimators of every loss and kind of column, and awkward rows to check exports on."""

import warnings
from functools import cache

import numpy as np
import pandas as pd

from keras_monokan import MonoKANClassifier, MonoKANRegressor

ROWS = 700
AMOUNT, KIND = 'net "income" -- /* € */', "=kind'; \\"
KINDS = ["=1+1", "it's", '"q" */ ??/', "a\\b\n--", "Zürich", "007", "7%", "A*", "a*", None]
GRADES = pd.CategoricalDtype(["low", "mid", "high"], ordered=True)
RISING = {AMOUNT: 1, "grade": 1, "months": -1}
ADDITIVE, DEEP = {"hidden_units": ()}, {"hidden_units": (3, 2)}
# Each is (the kind of target, the estimator's arguments).
SETTINGS = {
    "squared_error": ("real", {**DEEP, "output_range": (-3, 4)}),
    "flat_tails": ("real", {**ADDITIVE, "extrapolation": "flat"}),
    "poisson": ("count", {**ADDITIVE, "loss": "poisson", "exposure": "years"}),
    "gamma": ("positive", {"loss": "gamma", "extrapolation": "flat"}),
    "tweedie": ("count", {"loss": "tweedie", "exposure": "years"}),
    "binomial": ("share", {**ADDITIVE, "loss": "binomial", "output_range": (0.1, 0.8)}),
    "quantile": ("real", {**ADDITIVE, "loss": "quantile", "quantile": 0.8}),
    "quantiles": ("real", {"loss": "quantile", "quantile": [0.45, 0.5, 0.55]}),
    "binary": ("binary", {}),
    "additive_binary": ("binary", ADDITIVE),
    "ordinal": ("ordinal", {}),
    "softmax": ("classes", {}),
}


def table(rows=ROWS, seed=0):
    """Every kind of column, and a signal that depends on each."""
    generator = np.random.default_rng(seed)

    def sometimes_missing(values):
        return pd.Series(values).where(generator.random(rows) > 0.08)

    day = generator.integers(800, size=rows) + generator.integers(24, size=rows) / 24
    kind, shop = generator.integers(len(KINDS), size=rows), generator.integers(130, size=rows)
    shop[: rows // 8] = 0
    x = pd.DataFrame(
        {
            AMOUNT: sometimes_missing(generator.gamma(4, 10_000, rows)),
            "months": generator.choice([-9, 999.9, *range(12)], rows),
            "stamp": 1.7e9 + generator.uniform(0, 1000, rows),
            KIND: np.array(KINDS, object)[kind],
            "shop": [f"s{k}" for k in shop],
            "grade": sometimes_missing(generator.choice(GRADES.categories, rows)).astype(GRADES),
            "owner": generator.choice(["yes", "no"], rows),
            "urban": generator.random(rows) < 0.4,
            "when": sometimes_missing(pd.Timestamp("2020-01-01") + pd.to_timedelta(day, "D")),
            "wait": pd.to_timedelta(generator.integers(1000, size=rows), "h"),
            "years": generator.uniform(0.2, 1, rows),
        }
    ).assign(when=lambda x: x["when"].dt.round("s"))
    signal = np.tanh(x[AMOUNT].fillna(0) / 40_000 - 1) - 0.1 * x["months"].clip(-3, 12)
    signal += 0.6 * np.sin(3 * kind) + np.sin(shop**2) + 0.3 * x["grade"].cat.codes
    signal += 0.4 * (x["owner"] == "yes") * x["urban"] + (x["stamp"] - 1.7e9) / 2000
    signal += 0.8 * (x["when"].dt.day_of_week > 4) + 0.7 * np.sin(2 * np.pi * day)
    return x, (signal + x["wait"].dt.days / 80).to_numpy()


def targets(kind, x, signal):
    generator = np.random.default_rng(1)
    noisy = signal + 0.2 * generator.normal(size=len(signal))
    thirds = np.digitize(noisy, np.quantile(noisy, [0.3, 0.7]))
    return {
        "real": noisy,
        "count": generator.poisson(5 * np.exp(signal) * x["years"]),
        "positive": np.exp(noisy),
        "share": 1 / (1 + np.exp(-noisy)),
        "binary": np.where(noisy > np.median(noisy), "late", "paid"),
        "ordinal": pd.Series(GRADES.categories[thirds]).astype(GRADES),
        "classes": np.array(["red", "blue", "green"])[thirds],
    }[kind]


@cache
def fitted(name):
    """The estimator for one of `SETTINGS`. Tests must not change it."""
    (kind, settings), (x, signal) = SETTINGS[name], table()
    is_classifier = kind in ("binary", "ordinal", "classes")
    small = {"hidden_units": 3, "num_knots": 5, "n_members": 2, "max_epochs": 4}
    estimator = (MonoKANClassifier if is_classifier else MonoKANRegressor)(
        None if kind == "classes" else RISING,
        special_values={"months": [-9, 999.9]},
        early_stopping=False,
        learning_rate=0.05,
        random_state=0,
        **small | settings,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return estimator.fit(x, targets(kind, x, signal))


def awkward_rows(rows=120):
    """New rows, with missing, unseen, special and far values in every column that allows them."""
    x = table(rows, seed=2)[0]
    x = x.astype({"urban": float, "grade": object})
    far = {
        AMOUNT: [np.nan, -1e5, 4e5],
        "months": [np.nan, -30, 60, -9, 999.9, 2.5],
        "stamp": [np.nan, 1.7e9 - 5000, 1.7e9 + 5000],
        KIND: [None, "never seen"],
        "shop": [None, "never seen"],
        "grade": [None, "never seen"],
        "owner": [None, "perhaps"],
        "urban": [np.nan],
        "when": [pd.NaT, *pd.to_datetime(["2012-02-29 23:00", "2031-07-04 00:00"])],
        "wait": [pd.NaT, pd.Timedelta(days=200)],
        "years": [0.0, 3.0],
    }
    for row, (name, value) in enumerate((n, v) for n, values in far.items() for v in values):
        x.loc[row, name] = value
    return x


def expected(estimator, x):
    """`predict` or `predict_proba`, without its warnings about awkward rows."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return getattr(estimator, "predict_proba", estimator.predict)(x)


def in_days(values):
    """A column of dates as days since 1970, or of durations as days. Others stay as they are."""
    if values.dtype.kind == "M":
        values = values - pd.Timestamp(0)
    return values / pd.Timedelta(days=1) if values.dtype.kind == "m" else values


def assert_matches(actual, wanted):
    """To 1e-5 of the output's scale, which is its typical size or the row's own if that is more."""
    assert np.isfinite(wanted).all()
    assert np.std(wanted, axis=0).min() > 1e-3 * abs(wanted).mean()
    np.testing.assert_allclose(
        np.asarray(actual, float), wanted, 1e-5, 1e-5 * np.median(abs(wanted))
    )
