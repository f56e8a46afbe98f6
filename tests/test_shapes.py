"""A true shape is no handicap: `docs/shapes.md` quotes the ratios that this prints."""

import numpy as np
import pytest

from keras_monokan import MonoKANRegressor

# Name: the curve, and the claim that is true of it. Training rows lie between 0 and 1.
CURVES = {
    "increasing": (lambda x: np.tanh(6 * x - 3), {"monotonicity": 1}),
    "convex": (lambda x: 2 * np.hypot(0.2, 2 * x - 1), {"convexity": "convex"}),
    "concave and increasing": (
        lambda x: -np.logaddexp(0, 3 - 8 * x),
        {"monotonicity": 1, "convexity": "concave"},
    ),
    "slope limit": (lambda x: np.sin(6 * x) / 3 + 2 * x - 1, {"slope_range": (0, 4)}),
    "bounds": (lambda x: np.clip(2.4 * x - 1.2, -1, 1), {"output_range": (-1, 1)}),
}
INSIDE, OUTSIDE = np.linspace(0, 1, 200), np.r_[-1:0:100j, 1:2:100j]


@pytest.mark.only_on("jax")
@pytest.mark.parametrize("name", CURVES)
def test_a_true_shape_helps_outside_the_data_and_costs_little_inside(name):
    curve, claim = CURVES[name]
    errors = np.zeros((2, 2))
    for seed in range(3):
        generator = np.random.default_rng(seed)
        x = generator.uniform(0, 1, (200, 1))
        y = curve(x[:, 0]) + generator.normal(0, 0.2, 200)
        for row, shapes in enumerate([claim, {}]):
            model = MonoKANRegressor(**shapes, random_state=seed).fit(x, y)
            assert model.certify().holds
            residuals = [model.predict(at[:, None]) - curve(at) for at in (INSIDE, OUTSIDE)]
            errors[row] += np.mean(np.square(residuals), axis=1)
    inside, outside = np.sqrt(errors[0] / errors[1])
    print(f"{name}: RMSE over the free model's is {inside:.2f} inside, {outside:.2f} outside")
    assert inside <= 1.05
    assert outside < 1
