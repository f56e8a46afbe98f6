"""How often the 95% intervals of `explain.actual_vs_expected` hold the true mean.

One model is fitted for each loss. Its predictions then serve as the true means, around which new
targets are drawn again and again.
"""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from keras_monokan import MonoKANClassifier, MonoKANRegressor, explain

ROWS, DRAWS, SMALL_GROUP = 4000, 200, 50
RANDOM = np.random.default_rng(0)
Draw = Callable[[np.ndarray], np.ndarray]
Model = MonoKANClassifier | MonoKANRegressor


def policies() -> pd.DataFrame:
    """A table whose twelve bodies have from a few rows to nearly half of them."""
    shares = 0.6 ** np.arange(12)
    table = pd.DataFrame({"age": RANDOM.uniform(18, 80, ROWS), "value": RANDOM.normal(size=ROWS)})
    table.loc[RANDOM.random(ROWS) < 0.01, "value"] = np.nan
    return table.assign(body=RANDOM.choice(list("abcdefghijkl"), ROWS, p=shares / shares.sum()))


def compound(mean: np.ndarray) -> np.ndarray:
    """A Poisson number of exponential amounts."""
    return RANDOM.gamma(RANDOM.poisson(mean / 1000), 1000)


def cases() -> Iterator[tuple[str, Model, pd.DataFrame, np.ndarray, Draw]]:
    """Each case's name, model, rows, true means, and a function that draws targets."""
    x = policies()
    insured = x.assign(years=RANDOM.uniform(0.1, 1, ROWS))
    risk = np.exp((45 - x.age) / 30 + 0.3 * x.value.fillna(0)).to_numpy()
    rate = 0.15 * risk * insured.years.to_numpy()
    draws: dict[str, dict[str, Draw]] = {
        "poisson": {
            "Poisson": RANDOM.poisson,
            "negative binomial": lambda mean: RANDOM.poisson(RANDOM.gamma(0.2, 5 * mean)),
        },
        "gamma": {
            "gamma, shape 2": lambda mean: RANDOM.gamma(2, mean / 2),
            "gamma, shape 0.5": lambda mean: RANDOM.gamma(0.5, 2 * mean),
            "lognormal, sigma 1.5": lambda mean: RANDOM.lognormal(np.log(mean) - 1.125, 1.5),
        },
        "tweedie": {"compound Poisson": compound},
        "squared_error": {"normal": RANDOM.normal},
    }
    means = {"poisson": rate, "gamma": 1000 * risk, "tweedie": 1000 * rate, "squared_error": risk}
    for loss, by_name in draws.items():
        rows, exposure = (insured, "years") if loss in ("poisson", "tweedie") else (x, None)
        model = MonoKANRegressor(loss=loss, exposure=exposure, hidden_units=(), random_state=0)
        model.fit(rows, next(iter(by_name.values()))(means[loss]))
        for name, draw in by_name.items():
            yield f"{loss}: {name}", model, rows, model.predict(rows), draw

    def events(chance: np.ndarray) -> np.ndarray:
        return RANDOM.binomial(1, chance)

    for odds in (0.15, 0.005):
        y = events(1 / (1 + 1 / (odds * risk**2)))
        classifier = MonoKANClassifier(hidden_units=(), random_state=0).fit(x, y)
        chances = classifier.predict_proba(x)[:, 1]
        yield f"logistic: {chances.mean():.0%} events", classifier, x, chances, events


def main() -> None:
    print(f"| loss: targets | all groups | groups under {SMALL_GROUP} rows | the worst group |")
    for name, model, x, truth, draw in cases():
        tables = [explain.actual_vs_expected(model, x, draw(truth)) for _ in range(DRAWS)]
        held = np.mean([each.expected.between(each.low, each.high) for each in tables], axis=0)
        small = held[tables[0].rows < SMALL_GROUP]
        print(f"| {name} | {held.mean():.1%} | {small.mean():.1%} | {held.min():.1%} |", flush=True)


if __name__ == "__main__":
    main()
