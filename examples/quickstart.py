"""Trains and certifies a model whose mpg never rises with displacement, horsepower or weight."""

import keras
import numpy as np
from vega_datasets import local_data

from keras_monokan import CurvePenalty, MonoKANDense, adapt, certify

FEATURES = ["Cylinders", "Displacement", "Horsepower", "Weight_in_lbs", "Acceleration", "Year"]
FALLING = {"Displacement": "decreasing", "Horsepower": "decreasing", "Weight_in_lbs": "decreasing"}

cars = local_data.cars().dropna().sample(frac=1, random_state=0)
cars["Year"] = cars["Year"].dt.year
train, test = cars[:313], cars[313:]
mpg = train["Miles_per_Gallon"]

keras.utils.set_random_seed(0)
inputs = {name: keras.Input((1,), name=name) for name in FEATURES}
hidden = keras.layers.Concatenate()(list(inputs.values()))
directions = [FALLING.get(name, "none") for name in FEATURES]
hidden = MonoKANDense(8, directions, kernel_regularizer=CurvePenalty(smoothness=1e-3))(hidden)
score = MonoKANDense(1)(hidden)  # increasing in every input, so the directions carry through
model = keras.Model(inputs, keras.layers.Rescaling(mpg.std(), mpg.mean())(score))


def columns(rows):
    return {name: rows[[name]].to_numpy("float32") for name in FEATURES}


adapt(model, columns(train))  # places the knots, so the raw columns need no scaling
model.compile(keras.optimizers.Adam(0.003), "mse")


def show(epoch, logs):
    if epoch % 10 == 9:
        print(f"epoch {epoch + 1:3}/100  loss {logs['loss']:6.2f}", flush=True)


progress = keras.callbacks.LambdaCallback(on_epoch_end=show)
model.fit(columns(train), mpg.to_numpy(), epochs=100, callbacks=[progress], verbose=0)

line = np.linalg.lstsq(train[FEATURES].assign(one=1), mpg)[0]
predictions = {
    "MonoKAN": model.predict(columns(test), verbose=0)[:, 0],
    "linear model": test[FEATURES].assign(one=1) @ line,
}
print(f"\nMean squared error on {len(test)} test cars, in mpg squared:")
for name, predicted in predictions.items():
    print(f"  {name:13}{np.mean((predicted - test['Miles_per_Gallon']) ** 2):6.2f}")
print(f"\n{certify(model, FALLING)}")
