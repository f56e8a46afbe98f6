"""Explains one car's prediction with `attribute`, and compares with shap and scikit-learn."""

import pandas as pd
import shap
from sklearn.inspection import partial_dependence, permutation_importance
from vega_datasets import local_data

from keras_monokan import MonoKANRegressor
from keras_monokan.explain import attribute

cars = local_data.cars().dropna()
mpg = cars["Miles_per_Gallon"]
table = cars[["Horsepower", "Weight_in_lbs", "Acceleration"]].astype(float)
model = MonoKANRegressor(["decreasing", "decreasing", "none"], random_state=0).fit(table, mpg)

car, baseline = table[:1], table.median().to_frame().T
reasons = {
    "attribute": attribute(model, car, baseline).iloc[0],
    "shap": shap.Explainer(model.predict, baseline)(car).values[0],
    "permutation": permutation_importance(model, table, mpg, random_state=0).importances_mean,
}
change = model.predict(car)[0] - model.predict(baseline)[0]
print(f"The first car is {change:.2f} mpg from the median car.")
print(pd.DataFrame(reasons, index=table.columns).round(2))

curve = partial_dependence(model, table, ["Weight_in_lbs"], grid_resolution=5)
print("Mean mpg as weight rises:", curve.average[0].round(1))
