"""Pure functions on cubic Hermite splines. Nothing here knows of layers or models."""
