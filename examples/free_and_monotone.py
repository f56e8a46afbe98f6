"""Draws the README's picture: one network, trained on 80 cars with and without a direction."""

import keras
import numpy as np
from matplotlib import pyplot
from vega_datasets import local_data

from keras_monokan import MonoKANDense, adapt, certify

cars = local_data.cars().dropna().sample(80, random_state=0)
x, mpg = cars[["Horsepower"]].to_numpy(), cars["Miles_per_Gallon"].to_numpy()
grid = np.linspace(40, 240, 400)[:, None]

figure, panels = pyplot.subplots(1, 2, figsize=(9, 3.2), sharey=True, layout="constrained")
kinds = {"Free KAN": "none", "MonoKAN": "decreasing"}
for ax, (name, direction) in zip(panels, kinds.items(), strict=True):
    keras.utils.set_random_seed(0)
    to_mpg = keras.layers.Rescaling(mpg.std(), mpg.mean())
    layers = [MonoKANDense(4, direction), MonoKANDense(1), to_mpg]
    model = keras.Sequential([keras.Input((1,)), *layers])
    adapt(model, x)
    model.compile(keras.optimizers.Adam(0.005), "mse")
    model.fit(x, mpg, batch_size=16, epochs=100, verbose=0)
    holds = certify(model, "decreasing").holds
    verdict = "proved never to rise" if holds else "more power can raise mpg"
    ax.plot(x, mpg, ".", color="0.75", ms=4)
    curve = model.predict_on_batch(grid)[:, 0]
    ax.plot(grid, curve, color="#0072B2", lw=2)
    ax.plot(grid, np.where(np.gradient(curve) > 1e-4, curve, np.nan), color="#D55E00", lw=4)
    ax.set(title=f"{name}: {verdict}", xlabel="horsepower")
    print(ax.get_title())
panels[0].set_ylabel("miles per gallon")
figure.savefig("free_and_monotone.png", dpi=110)
