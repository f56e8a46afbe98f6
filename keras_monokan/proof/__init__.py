"""Proves shapes of a Keras model from its weights. It shares no code with the projection."""
