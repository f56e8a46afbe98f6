"""Assembles a trained network into a Keras model, and gives the proof its layers' rules."""
