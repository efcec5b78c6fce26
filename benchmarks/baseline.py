"""The baseline of all speed ratios: NBA-OMP in plain NumPy, with F C precomputed for every subcarrier, in complex64."""

import numpy as np
from gnuradio import nbaomp


class PlainNbaOmp:
    """10 N atoms: 5 N angles, at two ranges, in the Fresnel approximation about the array's centre."""

    def __init__(self, link: nbaomp.Link, paths: int = 3) -> None:
        sines, ranges = np.meshgrid(np.linspace(-1, 1, 5 * link.antennas), [6.3, 13.3])
        x = link.positions[:, None] - link.aperture / 2
        self.paths = paths
        self.excess = (x**2 * (1 - sines.ravel() ** 2) / (2 * ranges.ravel()) - x * sines.ravel()).astype(np.float32)
        self.wavenumbers = (2 * np.pi * link.frequencies / 299792458).astype(np.float32)
        weights = link.weights.astype(np.complex64)
        self.dictionary = np.array([weights @ np.exp(-1j * k * self.excess) for k in self.wavenumbers])  # (M, P, Q)
        self.inverse_norms = 1 / np.linalg.norm(self.dictionary, axis=1)

    def estimate(self, y: np.ndarray) -> np.ndarray:
        """Return the channel (M, N) of pilots (M, P)."""
        chosen: list[int] = []
        left = target = y[:, :, None]
        while len(chosen) < self.paths:
            correlations = np.abs(left.conj().swapaxes(1, 2) @ self.dictionary)[:, 0]
            chosen.append(int(np.argmax(np.sum(correlations * self.inverse_norms, axis=0))))
            columns = self.dictionary[:, :, chosen]
            gains = np.linalg.pinv(columns) @ target
            left = target - columns @ gains
        steering = np.exp(-1j * self.wavenumbers[:, None, None] * self.excess[:, chosen])
        return (steering @ gains)[:, :, 0]
