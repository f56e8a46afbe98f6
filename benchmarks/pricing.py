"""The losses for pricing, against bagged monotone LightGBM: `python -m benchmarks.pricing`.

The motor portfolio has no download address. It is read from `motor_claims.csv.gz` in
`MONOKAN_DATA`, and skipped without it.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.metrics import mean_pinball_loss, mean_tweedie_deviance

from benchmarks.peers import FOLDS, deal_folds, for_trees, lightgbm_member
from benchmarks.speed_report import table
from benchmarks.tables import make_table, packaged, weekly_wage
from keras_monokan import MonoKANRegressor

POWERS, LEVELS = {"poisson": 1, "tweedie": 1.5, "gamma": 2}, [0.1, 0.5, 0.9]


def tasks():
    """Yields a name, a table, a loss and the exposure."""
    path = Path(os.environ.get("MONOKAN_DATA", ""), "motor_claims.csv.gz")
    if path.is_file():
        motor = pd.read_csv(path)
        factors = ["veh_value", "veh_body", "veh_age", "gender", "area", "agecat"]
        for name, y, loss in (("counts", "numclaims", "poisson"), ("cost", "claimcst0", "tweedie")):
            data = make_table(motor[[*factors, "exposure", y]], y, falling=["agecat"])
            yield f"motor, {name}", data, loss, "exposure"
        claims = motor.loc[motor.numclaims > 0, [*factors, "numclaims", "claimcst0"]]
        yield "motor, severity", make_table(claims, "claimcst0"), "gamma", "numclaims"
    people = packaged("sampleSelection", "RandHIE").query("year == 1")
    factors = ["coins", "site", "xage", "female", "num", "income", "disea", "physlm", "ghindx"]
    people = people[[*factors, "meddol"]].astype({"site": "category"})
    for loss, rows in (("tweedie", people), ("gamma", people[people.meddol > 0])):
        yield "health, cost", make_table(rows, "meddol", ["disea"], ["coins"]), loss, None
    yield "health, cost", make_table(people, "meddol", ["disea"], ["coins"]), "quantile", None
    yield "weekly_wage", weekly_wage(), "quantile", None


def trees(x, y, test, directions, loss, **settings):
    """The mean score of the members."""
    prepare, folds = for_trees(x), deal_folds(y, 0)
    members = [
        lightgbm_member(prepare(x), y, folds == fold, directions, 0, loss, **settings)
        for fold in range(FOLDS)
    ]
    return np.mean([member.predict(prepare(test), raw_score=True) for member in members], axis=0)


def compare(data, loss, exposure):
    """Our loss, LightGBM's, and for quantiles the share of test rows at or below each of ours."""
    x, y = data.x.iloc[data.train], data.y.iloc[data.train]
    test, truth = data.x.iloc[data.test], data.y.iloc[data.test].to_numpy()
    options = {"quantile": LEVELS} if loss == "quantile" else {"exposure": exposure}
    model = MonoKANRegressor(data.directions, loss=loss, random_state=0, **options)
    ours = model.fit(x, y).predict(test)
    if loss == "quantile":  # LightGBM refuses directions here, and needs a model for each level
        theirs = [trees(x, y, test, {}, loss, alpha=level) for level in LEVELS]
        losses = [
            np.mean([mean_pinball_loss(truth, quantiles[k], alpha=q) for k, q in enumerate(LEVELS)])
            for quantiles in (ours.T, theirs)
        ]
        return *losses, ", ".join(f"{share:.3f}" for share in (truth <= ours.T).mean(axis=1))
    power, x, test = POWERS[loss], x.copy(), test.copy()
    sizes = [
        rows.pop(exposure).to_numpy() if exposure else np.ones(len(rows)) for rows in (x, test)
    ]
    scores = trees(x, y / sizes[0], test, data.directions, loss, weights=sizes[0] ** (2 - power))
    losses = [
        mean_tweedie_deviance(truth, p, power=power) for p in (ours, sizes[1] * np.exp(scores))
    ]
    return *losses, ""


if __name__ == "__main__":
    rows = []
    for name, data, loss, exposure in tasks():
        ours, theirs, covered = compare(data, loss, exposure)
        cells = [f"{ours:.5g}", f"{theirs:.5g}", f"{ours / theirs:.3f}", covered]
        rows.append([name, f"{len(data.test):,}", loss, *cells])
    print(table(["table", "test rows", "loss", "ours", "LightGBM", "ratio", "covered"], rows))
