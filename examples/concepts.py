"""Draws the pictures of docs/concepts.md, each from a small model trained on synthetic data."""

import keras
import numpy as np
from matplotlib import pyplot

from keras_monokan import MonoKANDense, adapt, certify, constrain

BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "0.75"
generator = np.random.default_rng(0)


def noisy(values):
    return values + generator.normal(0, 0.08, len(values))


def train(model, x, y):
    model.compile(keras.optimizers.Adam(0.04), "mse")
    for _ in range(1500):
        model.train_on_batch(x, y)


def fitted(x, y, *layers):
    model = keras.Sequential([keras.Input(x.shape[1:]), *layers])
    adapt(model, x)
    train(model, x, y)
    return model


def predict(model, x):
    return model.predict_on_batch(x)[:, 0]


def panels(count, **options):
    _, axes = pyplot.subplots(1, count, figsize=(8, 2.6), layout="constrained", **options)
    return axes


def save(name):
    pyplot.savefig(f"concept_{name}.png", dpi=90)
    pyplot.close()


def draw_fit(ax, model, x, y, title):
    grid = np.linspace(x.min(), x.max(), 200)[:, None]
    ax.plot(x, y, ".", color=GREY, ms=4)
    ax.plot(grid, predict(model, grid), color=BLUE, lw=2)
    ax.set(title=title, xlabel="input")


def draw_edge():
    x = generator.uniform(-2, 2, (200, 2))
    y = noisy(np.tanh(2 * x[:, 0]) + np.cos(1.5 * x[:, 1]))
    model = fitted(x, y, MonoKANDense(1, "none"))
    grid = np.linspace(-2, 2, 60)
    rows = np.stack(np.meshgrid(grid, grid), axis=-1).reshape(-1, 2)
    unit = predict(model, rows).reshape(60, 60)  # (b, a)
    first, second, both = panels(3)
    # A unit is a sum, so a slice along one input is that input's edge, up to a constant.
    first.plot(grid, unit[0] - unit[0].mean(), color=BLUE, lw=2)
    first.set(title="The edge from a", xlabel="input a", ylabel="contribution")
    second.plot(grid, unit[:, 0] - unit[:, 0].mean(), color=BLUE, lw=2)
    second.set(title="plus the edge from b", xlabel="input b")
    pyplot.colorbar(both.contourf(grid, grid, unit, cmap="Blues"), label="output")
    both.set(title="is the unit's output", xlabel="input a", ylabel="input b")
    save("edge")


def draw_knot():
    x = 6 * generator.beta(1.3, 2.5, (200, 1))
    y = noisy(np.sin(1.5 * x[:, 0]) + 0.6 * x[:, 0])
    model = fitted(x, y, MonoKANDense(1, "none", num_knots=6, base_activation=None))
    knots = model.layers[0].edges().knots[0]
    ax = panels(1)
    draw_fit(ax, model, x, y, "One edge with six knots")
    for end, step in ((knots[0], -1), (knots[-1], 1)):
        tail = np.linspace(end, end + step, 20)[:, None]
        (line,) = ax.plot(tail, predict(model, tail), "--", color=BLUE)
    (dots,) = ax.plot(knots, predict(model, knots[:, None]), "o", color=ORANGE)
    ax.legend([dots, line], ["knot", "straight tail"])
    ax.set_ylabel("output")
    save("knot")


def draw_direction():
    x = generator.uniform(-2, 2, (120, 1))
    y = noisy(np.sin(1.4 * x[:, 0] + 1.2))
    axes = panels(3, sharey=True)
    for ax, direction in zip(axes, ["none", "increasing", "decreasing"], strict=True):
        draw_fit(ax, fitted(x, y, MonoKANDense(1, direction)), x, y, f'"{direction}"')
    axes[0].set_ylabel("output")
    save("direction")


def draw_clamp_and_certificate():
    x = generator.uniform(-2, 2, (120, 1))
    y = noisy(0.6 * x[:, 0] - 0.5 * np.sin(2.5 * x[:, 0]))
    free, clamped = (fitted(x, y, MonoKANDense(4, "none"), keras.layers.Dense(1)) for _ in range(2))
    clamped.set_weights(free.get_weights())

    axes = panels(3, sharey=True)
    draw_fit(axes[0], free, x, y, "Trained without a clamp")
    constrain(clamped, "increasing")
    draw_fit(axes[1], clamped, x, y, "Clamped and projected")
    train(clamped, x, y)
    draw_fit(axes[2], clamped, x, y, "Trained under the clamp")
    axes[0].set_ylabel("output")
    save("clamp")

    axes = panels(2, sharey=True)
    for ax, model in zip(axes, [free, clamped], strict=True):
        certificate = certify(model, "increasing")
        low, high = certificate.slope_bounds[0]
        verdict = "Holds" if certificate.holds else "Does not hold"
        draw_fit(ax, model, x, y, f"{verdict}: slope in [{low:.1f}, {high:.1f}]")
        if certificate.counterexample is not None:
            rows = certificate.counterexample
            ax.plot(rows, predict(model, rows), "o--", color=ORANGE, label="counterexample")
            ax.legend()
        print(ax.get_title())
    axes[0].set_ylabel("output")
    save("certificate")


keras.utils.set_random_seed(0)
draw_edge()
draw_knot()
draw_direction()
draw_clamp_and_certificate()
