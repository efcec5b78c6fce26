"""Least squares on each subcarrier. It needs N pilots; with fewer it sees only P of N dimensions."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..linear import power
from ..method import Method, Setup
from ..noise import noise_floor, positions_only
from ..result import Result


class LeastSquares(Method):
    """h[m] = F^+ y[m], with the pseudo-inverse of the weights."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._inverse = np.linalg.pinv(self.link.weights, rcond=1e-6).astype(np.complex64)
        self._unseen = 1 - np.trace(self._inverse @ self.link.weights).real / self.link.antennas
        self._noise_gain = float(power(self._inverse).sum()) / self.link.antennas

    def estimate(self, ys: np.ndarray, previous: Sequence[Result | None], elapsed: Sequence[float]) -> list[Result]:
        return [self._one(y, floor) for y, floor in zip(ys, noise_floor(ys), strict=True)]

    def _one(self, y: np.ndarray, noise: float) -> Result:
        signal = float(power(y).mean()) - noise
        expected = max(self._unseen, 0) + self._noise_gain * noise / signal if signal > 0 else np.nan
        return positions_only(self.setup, lambda scale: y.T @ self._inverse.T * np.float32(scale), np.nan, expected)
