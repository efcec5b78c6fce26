"""Channel estimators and their bounds. Plain NumPy and SciPy."""
