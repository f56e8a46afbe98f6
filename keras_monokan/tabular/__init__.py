"""From a raw table to a certified Keras model.

Data goes one way, through `parsing`, `features`, `training` with its `losses`, and `model`.
`estimator.py` calls them in that order.
"""
