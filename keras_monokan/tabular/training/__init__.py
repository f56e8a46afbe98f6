"""Fits networks and a linear model to encoded rows, and blends them."""
