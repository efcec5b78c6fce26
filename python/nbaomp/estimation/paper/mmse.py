"""Linear MMSE on each subcarrier, for a given covariance of the channel."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..dictionary.grid import check_budget
from ..linear import likeliest_snr, power
from ..method import Method, Setup
from ..result import Result, positions_only


class Mmse(Method):
    """The covariance gives the channel's shape; its scale and the noise are estimated from each frame.

    Without one, all angles count as equally likely. With N pilots that is little better than least squares.
    """

    takes_covariance = True

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        link, covariance = self.link, setup.covariance
        n, weights = link.antennas, link.weights
        layers = link.subcarriers if covariance is not None and covariance.ndim == 3 else 1
        check_budget(64.0 * layers * max(n, link.pilots) ** 2, setup.memory, setup.ranges)
        if covariance is None:
            covariance = np.sinc(2 * (link.positions[:, None] - link.positions) / link.wavelength)
        if covariance.shape not in ((n, n), (link.subcarriers, n, n)):
            raise ValueError(
                f"covariance must have shape {(n, n)} or {(link.subcarriers, n, n)}, not {covariance.shape}"
            )
        covariance = covariance.reshape(-1, n, n)
        if np.abs(covariance - covariance.conj().swapaxes(1, 2)).max() > 1e-4 * np.abs(covariance).max():
            raise ValueError("covariance must be Hermitian: the mean of h h^H, with h a column")
        cross = covariance @ weights.conj().T
        values, vectors = np.linalg.eigh(weights @ cross)
        if values.max() <= 0 or values.min() < -1e-4 * values.max():
            raise ValueError("covariance must be positive semi-definite, and not zero")
        self._values = np.maximum(values, 0) / values.mean()
        self._rotate, self._rebuild = vectors.conj(), (cross @ vectors).swapaxes(1, 2) / values.mean()

    def estimate(self, ys: np.ndarray, previous: Sequence[Result | None]) -> list[Result]:
        return [self._one(y) for y in ys]

    def _one(self, y: np.ndarray) -> Result:
        layers = len(self._values)
        z = y.T.reshape(layers, -1, len(y)) @ self._rotate
        snr = likeliest_snr(power(z).mean(1).ravel(), self._values.ravel(), y.size, trusting=True)
        channel = (z / (self._values[:, None] + 1 / snr)) @ self._rebuild
        return positions_only(self.link, channel.reshape(self.link.subcarriers, -1), float(10 * np.log10(snr)))
