"""OFDM framing, synchronisation and the channel on time samples. Plain NumPy and SciPy."""
