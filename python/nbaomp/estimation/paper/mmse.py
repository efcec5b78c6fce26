"""Linear MMSE on each subcarrier, for a given covariance of the channel."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from ..dictionary.limits import check_budget
from ..linear import power
from ..method import Method, Setup
from ..noise import noise_floor, positions_only
from ..result import Result, snr_over

_SNRS = 10 ** np.arange(9, -3.01, -0.05)  # chosen
_PLAUSIBLE = 3.0  # nats below the likeliest: chosen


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
            covariance = np.sinc(2 * cdist(link.array.positions, link.array.positions) / link.wavelength)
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
        self._energy = np.einsum("lnn->", covariance).real / values.mean()

    def estimate(self, ys: np.ndarray, previous: Sequence[Result | None], elapsed: Sequence[float]) -> list[Result]:
        return [self._one(y) for y in ys]

    def _one(self, y: np.ndarray) -> Result:
        layers = len(self._values)
        z = y.T.reshape(layers, -1, len(y)) @ self._rotate
        least, snr = plausible_snrs(power(z).mean(1).ravel(), self._values.ravel(), y.size)
        # Where the covariance cannot tell signal from noise, the estimate trusts y, but the reported SNR must not.
        mean = float(power(y).mean())
        noise = min(mean / (1 + least), noise_floor(y[None])[0])
        snr = max(snr, mean / max(noise, 1e-9 * mean) - 1) if mean else snr
        filtered = z / (self._values[:, None] + 1 / snr)
        spreads, relative = self._values + 1 / snr, noise / max(mean - noise, 1e-30)
        kept = (2 - (self._values + relative) / spreads) / spreads
        expected = 1 - float((power(self._rebuild).sum(2) * kept).sum()) / self._energy if mean > noise else np.nan

        def channel(scale: float) -> np.ndarray:
            return (filtered @ self._rebuild * scale).reshape(self.link.subcarriers, -1).astype(np.complex64)

        return positions_only(self.setup, channel, snr_over(mean, noise), expected)


def plausible_snrs(powers: np.ndarray, values: np.ndarray, count: int) -> tuple[float, float]:
    """Return the lowest and the highest s for which `powers`, the means of `count` squares, go as 1 + s * `values`."""
    spreads = 1 + _SNRS[:, None] * values
    costs = count * (np.log((powers / spreads).mean(1) + 1e-300) + np.log(spreads).mean(1))
    plausible = _SNRS[costs < costs.min() + _PLAUSIBLE]
    return float(plausible[-1]), float(plausible[0])
