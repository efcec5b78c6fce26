"""The linear map from a channel to its pilots, which is the one place that holds the weights.

y[p, m] = response[m] sum_n F[p, n] exp(-2j pi (f_m - f_0) delays[n]) h[m, n]
"""

from __future__ import annotations

import numpy as np

from ...model.geometry import phasor
from ..linear import lazy, power

_WEAKEST_RESPONSE = 0.01  # of the mean power: a chosen floor when the radio's response is divided out


class Sensing:
    """Args:
        weights: F, (P, N), as they act at the band's centre f_0.
        offsets: (M,) f_m - f_0, Hz.
        response: (M,) the magnitude of the radio's response.
        delays: (N,) of each antenna's cable or delay line, s.

    Attributes:
        beams: (2, P, N) float32, the real and imaginary parts of F, for the kernels.
    """

    def __init__(
        self,
        weights: np.ndarray,
        offsets: np.ndarray,
        response: np.ndarray | None = None,
        delays: np.ndarray | None = None,
    ) -> None:
        self._offsets, self.response, self.delays = offsets, response, delays
        self._weights = np.ascontiguousarray(weights, np.complex64)
        self.beams = np.ascontiguousarray([weights.real, weights.imag], np.float32)

    def reweighted(self, weights: np.ndarray) -> Sensing:
        return Sensing(weights, self._offsets, self.response, self.delays)

    @lazy
    def _spectra(self) -> np.ndarray | None:
        """(M, N) or (M, 1): all that depends on the subcarrier."""
        response = None if self.response is None else self.response[:, None]
        if self.delays is None:
            return response
        return phasor(np.outer(self._offsets, self.delays)) * (np.float32(1) if response is None else response)

    def filtered(self, h: np.ndarray) -> np.ndarray:
        """Return a channel `h` (M, N) as it reaches the weights."""
        return h if self._spectra is None else h * self._spectra

    def unfiltered(self, h: np.ndarray) -> np.ndarray:
        """Return the channel that reaches the weights as `h` (M, N)."""
        if self._spectra is None:
            return h
        return h * (self._spectra.conj() / np.maximum(power(self._spectra), np.float32(_WEAKEST_RESPONSE)))

    def combined(self, vectors: np.ndarray) -> np.ndarray:
        """Return F v, (..., P), for `vectors` (..., N) at the band's centre."""
        return vectors @ self._weights.T

    def adjoint(self, z: np.ndarray) -> np.ndarray:
        """Return (M, N): the adjoint of the map, on `z` (P, M)."""
        back = z.T @ self._weights.conj()
        return back if self._spectra is None else back * self._spectra.conj()

    def by_antenna(self, spectra: np.ndarray) -> np.ndarray:
        """Return (N, P K): what each antenna contributes to the pilots, for `filtered` `spectra` (K, N)."""
        parts = np.multiply(self._weights.T[:, :, None], np.ascontiguousarray(spectra.T)[:, None], order="C")
        return parts.reshape(len(parts), -1)

    @lazy
    def back(self) -> np.ndarray:
        """F^H, (N, P)."""
        return np.ascontiguousarray(self._weights.conj().T)

    @lazy
    def gram(self) -> np.ndarray:
        """F^H F, (N, N), in Fortran's order."""
        return np.asfortranarray(self.back @ self._weights)

    @lazy
    def shares(self) -> np.ndarray:
        """(N,) the power that all beams together give each antenna."""
        return power(self._weights).sum(0)

    @lazy
    def mean_share(self) -> float:
        return float(self.shares.mean())

    @lazy
    def combines(self) -> bool:
        """Whether a pilot sums antennas. If none does, an error of a weight is that antenna's own."""
        return bool(np.count_nonzero(self._weights) > len(self._weights))
