"""Does a category of pure noise get a price? `python -m benchmarks.noise`."""

import numpy as np
import pandas as pd

from keras_monokan import MonoKANRegressor

POLICIES, LEVELS, DRAWS = 15_000, 30, 10
REGIONS = {"city": 1.4, "town": 1.1, "village": 0.9, "farm": 0.7}


def policies(seed):
    """A motor table with about 0.07 claims per policy. `broker` has no effect on them."""
    generator = np.random.default_rng(seed)
    x = pd.DataFrame(
        {
            "age": generator.integers(18, 85, POLICIES),
            "power": generator.gamma(9, 10, POLICIES),
            "region": generator.choice(list(REGIONS), POLICIES),
            "broker": generator.choice([f"b{k}" for k in range(LEVELS)], POLICIES),
            "years": generator.uniform(0.1, 1, POLICIES),
        }
    )
    rate = 0.1 * (1 + 1.5 * np.exp((18 - x["age"]) / 8)) * np.sqrt(x["power"] / 90)
    return x, generator.poisson(rate * x["region"].map(REGIONS) * x["years"])


def spread(model, x, column):
    """The largest over the smallest mean prediction, with all rows set to each level in turn."""
    means = [
        model.predict(x[:500].assign(**{column: level})).mean() for level in x[column].unique()
    ]
    return max(means) / min(means)


def main():
    for name, hidden_units in (("default", "auto"), ("additive", ())):
        spreads = []
        for seed in range(DRAWS):
            x, y = policies(seed)
            settings = {"loss": "poisson", "exposure": "years", "hidden_units": hidden_units}
            model = MonoKANRegressor({"power": 1}, **settings, random_state=seed).fit(x, y)
            spreads.append([spread(model, x, column) for column in ("broker", "region")])
        noise, real = np.transpose(spreads)
        print(f"{name}: noise {noise.round(2)}, at worst {noise.max():.3f}")
        print(f"{name}: region (truly 2.0) {real.round(2)}, median {np.median(real):.2f}")


if __name__ == "__main__":
    main()
