"""The part of a channel that no few paths explain, such as reverberation.

Through the beams it has the covariance F F^H, which receiver noise lacks. So the residual shows how much of it
there is, and gives up the P of its N dimensions that the beams have seen.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...model.link import Link
from ..linear import likeliest_snr, power
from .fit import FREE, Fit

_LEAST_SHARE = 1 / 8  # of pilots to antennas; with fewer, F F^H is too near to white to tell the two apart
_CROWDED = 0.2  # of the measurements: what the paths' bars add up to, in a fit that is no longer sparse
_PRICE = 6.0  # of a path among reverberation, over its price in noise


class Diffuse:
    def __init__(self, link: Link) -> None:
        self._visible = _LEAST_SHARE * link.antennas <= link.pilots <= 1024
        if self._visible:
            values, vectors = np.linalg.eigh(link.weights @ link.weights.conj().T)
            self._values, self._rotate = np.maximum(values, 0), vectors.conj().T
            self._rebuild = self._rotate.conj() @ link.weights.conj()

    def _level(self, fit: Fit) -> float:
        """Diffuse power over noise power in the residual; 0 unless it shows clearly."""
        if not self._visible or fit.noise <= fit.floor:
            return 0.0
        return likeliest_snr(power(self._rotate @ fit.residual).mean(1), self._values, fit.y.size, trusting=False)

    def choose(self, rounds: Sequence[Fit], bars: Sequence[float]) -> Fit:
        """Return the last of the fits that `joint` went through or, among reverberation, an earlier one.

        Greedy fitting turns reverberation into a crowd of weak paths. They match the P dimensions that the pilots
        see, and put as much error into the other N - P, so there a path has to earn more than its usual bar.
        """
        if not self._visible or sum(bars[: len(rounds[-1])]) < _CROWDED * rounds[-1].y.size:
            return rounds[-1]

        def cost(fit: Fit) -> float:
            terms = np.where(fit.terms == FREE, fit.y.shape[1], fit.terms).sum()
            return fit.y.size * np.log(fit.floored_left) + _PRICE * sum(bars[: len(fit)]) + 3 * terms

        sparing = min(rounds[1:], key=cost)
        return sparing if self._level(sparing) else rounds[-1]

    def add_to(self, channel: np.ndarray, fit: Fit) -> None:
        """Add to `channel` (M, N) the MMSE estimate of the diffuse part of what `fit` leaves."""
        if level := self._level(fit):
            channel += ((self._rotate @ fit.residual).T / (self._values + 1 / level)) @ self._rebuild
