"""Independent checks, and small models, that several test files use."""

import os
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import keras
import numpy as np
import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]
BACKEND = keras.backend.backend()
needs_data = pytest.mark.skipif(
    not Path(os.environ.get("MONOKAN_DATA", "unset"), "credit_default.csv").is_file(),
    reason="MONOKAN_DATA does not name a folder with the benchmark tables",
)


def array(tensor):
    return np.asarray(keras.ops.convert_to_numpy(tensor)).astype(float)


def stack(inputs, *layers):
    return keras.Sequential([keras.Input((inputs,)), *layers])


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape).astype("float32")


def scramble(model, seed=0, exponents=(0, 0)):
    """Overwrite the trainable weights, each with a size between 10 to these powers."""
    generator = np.random.default_rng(seed)
    for weight in model.trainable_weights:
        size = 10 ** generator.uniform(*exponents, weight.shape)
        weight.assign(generator.normal(size=weight.shape) * size)
    return model


def sweeps(predict, rows, column, grid):
    """Outputs with one column of each row set to each grid value, (rows, grid, outputs)."""
    moved = np.repeat(rows[:, None], len(grid), axis=1)
    moved[:, :, column] = grid
    outputs = array(predict(moved.reshape(-1, rows.shape[1])))
    return outputs.reshape(len(rows), len(grid), -1)


def assert_moves(y, sign, slack=1e-5, may_be_flat=False):
    """Assert that each sweep is monotone up to rounding, and that not all sweeps are constant."""
    rounding = slack * abs(y).max(axis=1, keepdims=True)
    assert np.isfinite(y).all()
    assert (sign * np.diff(y, axis=1) >= -rounding).all()
    assert may_be_flat or (sign * (y[:, -1:] - y[:, :1]) > rounding).any(), "Nothing moves."


def assert_close(actual, expected, relative=1e-5):
    """The tolerance is relative to each value, or to the median where a value is near zero."""
    expected = np.asarray(expected, float)
    np.testing.assert_allclose(actual, expected, relative, relative * np.median(abs(expected)))


def exact_slope_range(knots, values, slopes):
    """The least and greatest derivative of one Hermite spline, in fractions."""
    x, y, m = ([Fraction(v) for v in part] for part in (knots, values, slopes))
    candidates = list(m)
    for k in range(len(x) - 1):
        secant = (y[k + 1] - y[k]) / (x[k + 1] - x[k])
        a, b = 3 * (m[k] + m[k + 1] - 2 * secant), 6 * secant - 4 * m[k] - 2 * m[k + 1]
        if a and 0 < -b / (2 * a) < 1:
            candidates.append(m[k] - b * b / (4 * a))
    return min(candidates), max(candidates)


def run_python(*arguments, backend=BACKEND, cwd=ROOT, **variables):
    environment = {**os.environ, "KERAS_BACKEND": backend, **variables}
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        env=environment,
        cwd=cwd,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
    return done.stdout


def loans(rows=300, seed=0):
    """A made-up table with most kinds of column, and a target that rises with income and grade."""
    generator = np.random.default_rng(seed)
    grade, days = generator.integers(3, size=rows), generator.uniform(0, 900, rows)
    table = pd.DataFrame(
        {
            "net income / €": generator.lognormal(10, 0.5, rows),
            "debt": generator.uniform(0, 1, rows),
            "grade": pd.Categorical.from_codes(grade, ["C", "B", "A"], ordered=True),
            "Région": generator.choice(["north", "südwest", "east"], rows),
            "owner": generator.random(rows) < 0.4,
            "opened": pd.Timestamp("2021-01-01") + pd.to_timedelta(days.round(), "D"),
        }
    )
    y = 50 + 4 * np.log(table["net income / €"]) - 6 * table.debt + 2 * grade + days / 300
    y += 3 * (table["Région"] == "north") + table.owner + generator.normal(0, 0.3, rows)
    lost = generator.random(rows) < 0.1
    table.loc[lost, "debt"] = np.nan
    return table, (y + 8 * lost).to_numpy()


LOAN_DIRECTIONS = {"net income / €": "increasing", "debt": "decreasing", "grade": "increasing"}


def coded_loans(rows=600):
    """A made-up table with special codes in `months`, and 150 towns."""
    generator = np.random.default_rng(0)
    months, town = np.arange(rows) % 61.0, np.arange(rows) % 150
    km = generator.uniform(1e3, 4e4, rows)
    y = months / 10 + km / 2e4 + np.sin(town) + generator.normal(0, 0.2, rows)
    for first, code, effect in ((1, -9, 7), (2, 999, -2)):
        y[first::7] += effect - months[first::7] / 10
        months[first::7] = code
    return pd.DataFrame({"months": months, "km": km, "town": [f"t{k}" for k in town]}), y


def count_reversals(predict, knots, directions, shuffle):
    """Count the random increases of one input at which the output moves the wrong way.

    The increases range from one float to a standard deviation, and start on and off the knots. With
    `shuffle`, the changed rows are predicted in another order, and in batches of other sizes.
    """
    generator, size, wrong = np.random.default_rng(0), 20_000, 0
    spread = knots.std(axis=1)
    for _ in range(int(os.environ.get("MONOKAN_STEPS", size)) // size):
        near = np.take_along_axis(knots.T, generator.integers(knots.shape[1], size=(size, 1)), 0)
        away = generator.normal(size=near.shape) * 10 ** generator.uniform(-8, 1, near.shape)
        x = (near + spread * np.where(generator.random(near.shape) < 0.5, away, away % 2)).astype(
            "float32"
        )
        column, rows = generator.choice(list(directions), size), np.arange(size)
        value = x[rows, column]
        larger = (value + spread[column] * 10 ** generator.uniform(-8, 0, size)).astype("float32")
        moved = x.copy()
        moved[rows, column] = np.maximum(larger, np.nextafter(value, np.float32(np.inf)))
        before = np.asarray(predict(x)).reshape(size, -1)
        order = generator.permutation(size) if shuffle else rows
        after = np.empty_like(before)
        for part in np.split(order, [1, 8, 111, 1500] if shuffle else []):
            after[part] = np.asarray(predict(moved[part])).reshape(len(part), -1)
        assert np.mean(after != before) > 0.1
        signs = np.array([directions[key] for key in column])
        wrong += int((~((after - before) * signs[:, None] >= 0)).any(axis=1).sum())
    return wrong


def sales(rows=6000):
    """Four years. Weekends sell 2 more, and the end of December and each 1st sell 3 less."""
    day = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(rows) * 577 % 1461, "D")
    table = pd.DataFrame({"day": day, "price": normal(rows)})
    holidays = (day.month == 12) & (day.day >= 24) | (day.day == 1)
    y = 2 * (day.day_of_week >= 5) - 3 * holidays - table.price + 0.3 * normal(rows, seed=1)
    return table, y


def policies(rows=1500, seed=0):
    """A made-up portfolio, and its claim counts. Long policies are in the risky zone."""
    generator = np.random.default_rng(seed)
    zone = generator.choice(["town", "country", "coast"], rows)
    years = generator.uniform(0.1, 1, rows) * np.where(zone == "town", 3, 1)
    table = pd.DataFrame({"years": years, "age": generator.integers(18, 60, rows), "zone": zone})
    rate = np.where(table.age < 26, 5, 1.5) * np.where(zone == "town", 2, 1)
    return table, pd.Series(generator.poisson(years * rate), name="claims")


def widening(rows=2000, seed=0):
    """A table, and a target whose middle and spread both rise with `size`."""
    generator = np.random.default_rng(seed)
    table = pd.DataFrame({"size": generator.uniform(0, 4, rows), "other": normal(rows, seed=seed)})
    noise = (0.2 + 0.3 * table["size"]) * generator.normal(size=rows)
    return table, (10 + 3 * np.sqrt(table["size"]) + table.other**2 + noise).rename("cost")
