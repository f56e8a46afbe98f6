"""Runs, compiles and differentiates Keras models on the backend in use. Nothing here is public."""
