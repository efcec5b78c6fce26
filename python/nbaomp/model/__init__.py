"""The physics: array, band, scenes and propagation. Plain NumPy."""
