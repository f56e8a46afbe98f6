"""Trains on a raw table, and exports it for TF Serving and ONNX Runtime into ./models."""

from vega_datasets import local_data

from keras_monokan import MonoKANRegressor
from keras_monokan.export import to_onnx, to_saved_model

cars = local_data.cars().dropna(subset="Miles_per_Gallon")
table = cars[["Horsepower", "Weight_in_lbs", "Year", "Origin"]]
model = MonoKANRegressor(
    {"Horsepower": "decreasing", "Weight_in_lbs": "decreasing"}, random_state=0
)
model.fit(table, cars["Miles_per_Gallon"])

version = to_saved_model(model, "models/mpg", sample=table)
print(f"Wrote {version} and {to_onnx(model, 'models/mpg.onnx')}. Serve it, then run client.py:\n")
print(
    "docker run --rm -p 127.0.0.1:8500:8500 -p 127.0.0.1:8501:8501 -e MODEL_NAME=mpg"
    ' -v "$PWD/models/mpg:/models/mpg" tensorflow/serving'
)
