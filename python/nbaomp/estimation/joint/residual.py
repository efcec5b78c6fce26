"""What a fit leaves, seen in the delay domain."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy.special import gammaincinv

from ..compiled import inline, kernel
from ..linear import lazy
from .fit import Fit

_QUIET_SHARE = 0.25  # chosen: at least this share of the taps is taken to hold noise alone
_TAP_PRICE = 3.0  # nats: chosen, about what naming a loud tap and its level costs
TAILS = 1.0  # taps: chosen, of a path's sinc tails that count as its own


@cache
def _quantile(pilots: int) -> float:
    return float(gammaincinv(pilots, _QUIET_SHARE))


class Residual:
    """The delay profile of `z` (P, M), which is by default what a fit leaves.

    Attributes:
        profile: (P, delays), for the search.
        loudness: (delays,) the energy in one tap at each delay, half a tap apart, summed over the beams.
        windows: (levels, delays) the energy in the taps that an atom of each width covers.
    """

    profile: np.ndarray
    loudness: np.ndarray
    windows: np.ndarray

    def __init__(self, fit: Fit, z: np.ndarray | None = None) -> None:
        self.fit, self.model = fit, fit.model
        self.z = fit.residual if z is None else z
        if z is not None or "profile" not in fit.memo:
            plain, search = self.model.delays.profile(self.z), self.model.search
            profile = plain if self.model.manifold.response is None else search.profile(self.z)
            found = profile, *_loudness(plain, self.model.delays.size, search.widths, self.z.shape[1])
            if z is None:
                fit.memo["profile"] = found
        self.profile, self.loudness, self.windows = fit.memo["profile"] if z is None else found

    @lazy
    def floor(self) -> float:
        """The noise variance that the quiet delays show, which is at most that of the fit."""
        pilots, rank = len(self.profile), int(_QUIET_SHARE * len(self.loudness))
        quantile = float(np.partition(self.loudness, rank)[rank])
        return max(min(quantile / _quantile(pilots), self.fit.noise), self.fit.floor)

    @lazy
    def quiet(self) -> bool:
        """Whether no stretch of delays holds more than the fit's noise would."""
        return bool((self.windows.max(1) < self.model.loud * self.fit.noise).all())

    @lazy
    def diffuse_gain(self) -> float:
        """About the nats that a Gaussian vector in each loud tap would gain."""
        levels, pilots = np.maximum(self.loudness[::2] / (len(self.profile) * self.floor), 1e-30), len(self.profile)
        each = np.minimum(pilots * levels, pilots * (1 + np.log(np.maximum(levels, 1))) + _TAP_PRICE)
        return float(self.z.size * (1 + np.log(levels.mean()) - each.mean() / pilots))

    def level(self, delay: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """Return (L,) the mean energy of a dimension in the very taps of paths."""
        energy, taps = _local(self.loudness, delay, spread / 2)
        return energy / (taps * len(self.profile))

    @property
    def levels(self) -> np.ndarray:
        """(L,) the `level` at each of the fit's own paths, and no less than the floor."""
        return np.maximum(self.level(self.fit.paths.delay, self.fit.spreads), self.floor)

    def near(self, delay: np.ndarray, spread: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the energy beyond the floor around paths, (L,), and the complex dimensions (L,) that it lies in."""
        energy, taps = _local(self.loudness, delay, spread / 2 + TAILS)
        return energy - taps * len(self.profile) * self.floor, taps * len(self.profile)


@kernel
def _loudness(profile: np.ndarray, size: int, widths: np.ndarray, subcarriers: int) -> tuple[np.ndarray, np.ndarray]:
    """The energy at each delay, and (levels, delays) that in the taps within each of `widths` of it."""
    pilots, length = profile.shape
    each = np.zeros(length, np.float32)
    for p in range(pilots):
        for d in range(length):
            each[d] += profile[p, d].real ** 2 + profile[p, d].imag ** 2
    pad = 2 * widths[-1]
    running, loudness, windows = np.zeros(size + 2 * pad + 1), np.empty(size), np.empty((len(widths), size))
    for d in range(size + 2 * pad):
        running[d + 1] = running[d] + each[(d - pad) % length] / (2 * subcarriers)
    for d in range(size):
        loudness[d] = each[d] / subcarriers
    for level in range(len(widths)):
        for d in range(size):
            windows[level, d] = running[d + pad + 2 * widths[level] + 1] - running[d + pad - 2 * widths[level]]
    return loudness, windows


@inline
def around(loudness: np.ndarray, delay: float, reach: float) -> tuple[float, float]:
    """Return the energy within `reach` taps of a delay, and the number of taps that it lies in."""
    energy, taps, first = 0.0, 0.0, round(2 * (delay - reach))
    for d in range(first, min(round(2 * (delay + reach)) + 1, first + len(loudness))):
        energy, taps = energy + 0.5 * loudness[d % len(loudness)], taps + 0.5
    return energy, taps


@kernel
def _local(loudness: np.ndarray, delay: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    energy, taps = np.empty(len(delay)), np.empty(len(delay))
    for path in range(len(delay)):
        energy[path], taps[path] = around(loudness, delay[path], reach[path])
    return energy, taps
