"""From a raw table to a certified Keras model. Only `estimators` needs scikit-learn."""
