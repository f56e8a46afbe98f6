"""Stage 3: from encoded rows to a trained network, as NumPy arrays."""
