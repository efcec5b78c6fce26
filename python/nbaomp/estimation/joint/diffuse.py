"""The diffuse part of a channel: a Gaussian vector over the antennas in each delay tap, as in Richter's RIMAX.

    z[:, t] ~ CN(0, noise (I + level[t] F S F^H))

S is the covariance over the antennas: the identity, or that of one cluster (see `clusters`). The taps are those of a
DFT, turned by Householder reflections so that the strongest delays, which lie off its grid, fill one tap each. The
levels are drawn from a distribution that is itself fitted, by expectation-maximisation (empirical Bayes). With no paths
beside it, this is the rival of every sparse fit, and its posterior mean is the linear MMSE estimate.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.special import gammaincinv

from ..compiled import inline, kernel, turned
from ..linear import power
from .evidence import PART_PRICE
from .model import Model

_MOST_DELAYS = 8  # a chosen limit on the delays that are fitted off the grid
_LEAKS = 10.0  # chosen: a delay this far above the median tap spills into the others
_NEWTON_STEPS = 3  # chosen
_LEVEL_STEP, _LOWEST_LEVEL = 0.25, -0.5  # decades: chosen, of the levels that a tap may have
_EM_ROUNDS = 8  # chosen
_QUIET_SHARE = 0.2  # chosen: the search for the noise starts as if this share of the taps held nothing else


class Spatial(NamedTuple):
    """A covariance S over the antennas, scaled so that the eigenvalues of F S F^H have a mean of 1."""

    values: np.ndarray  # (P,) those eigenvalues
    rotation: np.ndarray  # (P, P) from beams to their eigenvectors
    cross: np.ndarray  # (N, P) the covariance of h with each of those
    trace: float
    price: float  # nats: of naming it

    @staticmethod
    def of(seen: np.ndarray, cross: np.ndarray, trace: float, price: float = 0.0) -> Spatial:
        """From F S F^H (P, P), S F^H (N, P) and the trace of S, at any scale."""
        values, vectors = np.linalg.eigh(seen)
        scale = 1 / values.mean()
        rotation, rotated = vectors.conj().T.astype(np.complex64), (cross @ vectors * scale).astype(np.complex64)
        return Spatial(np.maximum(values * scale, 0), rotation, rotated, trace * scale, price)


def isotropic(model: Model) -> Spatial:
    """Return S = I."""
    if "isotropic" not in model.cache:
        weights = model.link.weights
        model.cache["isotropic"] = Spatial.of(weights @ weights.conj().T, weights.conj().T, model.link.antennas)
    return model.cache["isotropic"]


def incoherent(model: Model) -> Spatial:
    """Return what S = I looks like when each slot has an unknown phase: independent slots that tell nothing."""
    weights, slot = model.link.weights, np.arange(model.link.pilots) // model.link.chains
    return Spatial.of(weights @ weights.conj().T * (slot[:, None] == slot), 0 * weights.T, model.link.antennas)


@kernel
def _deflate(z: np.ndarray, found: np.ndarray, count: int, delay: float, cycles: np.ndarray, shape: np.ndarray) -> bool:
    """Refine a `delay` of `z` (P, M) by Newton's method, make its ramp row `count` of the orthonormal `found`, and take
    that out of `z`. Return False if the earlier rows hold it already."""
    pilots, subcarriers = z.shape
    ramp = found[count]
    for step in range(_NEWTON_STEPS + 1):
        for m in range(subcarriers):
            ramp[m] = turned(cycles[m] * delay) * shape[m]
        slope, bend = 0.0, 0.0
        for p in range(pilots * (step < _NEWTON_STEPS)):
            total, first, second = 0j, 0j, 0j
            for m in range(subcarriers):
                value, rate = z[p, m] * ramp[m].conjugate(), 2 * np.pi * cycles[m]
                total, first, second = total + value, first + value * rate, second + value * (rate * rate)
            slope += (total.conjugate() * first).imag
            bend += (total.conjugate() * second).real - first.real**2 - first.imag**2
        if bend > 0:
            delay -= min(max(slope / bend, -0.25), 0.25)
    for row in range(count):
        _take_out(ramp, found[row])
    size = 0.0
    for m in range(subcarriers):
        size += ramp[m].real ** 2 + ramp[m].imag ** 2
    if size < 1e-6 * subcarriers:
        return False
    for m in range(subcarriers):
        ramp[m] *= np.float32(size**-0.5)
    for p in range(pilots):
        _take_out(z[p], ramp)
    return True


@inline
def _take_out(vector: np.ndarray, unit: np.ndarray) -> None:
    part = np.complex64(0)
    for m in range(len(unit)):
        part += vector[m] * unit[m].conjugate()
    for m in range(len(unit)):
        vector[m] -= part * unit[m]


class Taps:
    """A unitary transform from subcarriers to taps, in which the strongest delays of `z` (P, M) leak into no others."""

    def __init__(self, model: Model, z: np.ndarray) -> None:
        delays, subcarriers = model.delays, z.shape[1]
        self._reflectors: list[np.ndarray] = []
        self.pivots: list[int] = []
        response = model.manifold.response
        shape = np.ones(subcarriers, np.float32) if response is None else response
        found, z = np.zeros((min(_MOST_DELAYS, subcarriers // 4), subcarriers), np.complex64), z.copy()
        for count in range(len(found)):
            heights = power(model.search.profile(z)[:, : delays.size]).sum(0)
            index = int(heights.argmax())
            if heights[index] <= _LEAKS * np.partition(heights, len(heights) // 2)[len(heights) // 2]:
                break
            if not _deflate(z, found, count, delays.peak(heights, index), delays.cycles, shape):
                break
            self._reflect(self.forward(found[count]))

    def _reflect(self, vector: np.ndarray) -> None:
        vector[self.pivots] = 0
        pivot = int(power(vector).argmax())
        vector[pivot] *= 1 + np.linalg.norm(vector) / abs(vector[pivot])
        self._reflectors.append(vector * np.float32(math.sqrt(2) / np.linalg.norm(vector)))
        self.pivots.append(pivot)

    def forward(self, z: np.ndarray) -> np.ndarray:
        taps = scipy.fft.ifft(z, norm="ortho")
        for vector in self._reflectors:
            taps -= (taps @ vector.conj())[..., None] * vector
        return taps

    def back(self, taps: np.ndarray) -> np.ndarray:
        for vector in reversed(self._reflectors):
            taps = taps - (taps @ vector.conj())[..., None] * vector
        return scipy.fft.fft(taps, norm="ortho")


@kernel
def _levels(
    misfits: np.ndarray, volumes: np.ndarray, noise: float, size: int
) -> tuple[np.ndarray, np.ndarray, float, float]:
    """Expectation-maximisation, given z^H C^-1 z (taps, levels) and log det C (levels,) for each level of each tap.

    Returns:
        The chance of each level in each tap, and over all taps; the noise; and the log-likelihood without n log noise.
    """
    taps, count = misfits.shape
    posterior, shares, priors = np.zeros((taps, count)), np.empty(count), np.empty(count)
    for k in range(count):
        shares[k] = (1 if k else count) / (2 * count - 1)
    likelihood, updated = 0.0, noise
    for _ in range(_EM_ROUNDS):
        noise, likelihood, updated = updated, 0.0, 0.0
        for k in range(count):
            priors[k], shares[k] = math.log(shares[k] + 1e-300) - volumes[k], 0.0
        for t in range(taps):
            row, highest, total = posterior[t], -np.inf, 0.0
            for k in range(count):
                row[k] = priors[k] - misfits[t, k] / noise
                highest = max(highest, row[k])
            for k in range(count):
                row[k] = math.exp(row[k] - highest) if row[k] > highest - 16 else 0.0
                total += row[k]
            likelihood += highest + math.log(total)
            for k in range(count):
                row[k] /= total
                shares[k] += row[k] / taps
                updated += row[k] * misfits[t, k] / size
    return posterior, shares, noise, likelihood


class Diffuse:
    """The diffuse part that best explains `z` (P, M).

    Attributes:
        levels: (M,) of each tap, over the noise.
        noise: the variance of the noise under it.
        price: log det C and the price of the levels and delays, in nats.
    """

    def __init__(self, model: Model, z: np.ndarray, spatial: Spatial | None = None, taps: Taps | None = None) -> None:
        self.model, self.spatial, self.taps = model, spatial or isotropic(model), taps or Taps(model, z)
        values = self.spatial.values
        powers = power(self.taps.forward(self.spatial.rotation @ z)).astype(float).T + 1e-30
        (count, pilots), each = powers.shape, powers.sum(1)
        self.noise = max(
            float(np.sort(each)[int(_QUIET_SHARE * count)]) / gammaincinv(pilots, _QUIET_SHARE), 1e-9 * each.mean()
        )
        top = max(math.log10(each.max() / (pilots * self.noise)), 0) + 1
        grid = np.append(0, 10 ** np.arange(_LOWEST_LEVEL, top, _LEVEL_STEP))
        spreads = 1 + np.outer(values, grid)
        misfits, volumes = powers @ (1 / spreads), np.log(spreads).sum(0)
        posterior, shares, noise, likelihood = _levels(misfits, volumes, self.noise, powers.size)
        self.noise = noise
        self.levels = posterior @ grid
        spread = 1 + np.outer(values, self.levels)
        self._scales = (spread**-0.5).astype(np.float32)
        # What the mixture's likelihood is below that of the levels' means, beside the whitened energy that `Fit` adds.
        self.price = -likelihood - float((powers.T / spread).sum()) / noise
        self.price += (
            PART_PRICE + self.spatial.price + 0.5 * math.log(len(grid)) * np.minimum(count * shares[1:], 1).sum()
        )
        self.price += 0.5 * np.log1p(4 * np.pi * model.delays.cycles.var() * each[self.taps.pivots] / noise).sum()
        self.cost = self.price + float((powers.T / spread).sum()) / noise + powers.size * math.log(noise)

    def whitened(self, z: np.ndarray) -> np.ndarray:
        """Return C^-1/2 `z` (..., P, M), in taps."""
        return self.taps.forward(self.spatial.rotation @ z) * self._scales

    def weighed(self, white: np.ndarray) -> np.ndarray:
        """Return C^-1 z (P, M) from `whitened` z."""
        return self.spatial.rotation.conj().T @ self.taps.back(white * self._scales)

    def channel(self, white: np.ndarray) -> np.ndarray:
        """Return the posterior mean (M, N) of this part from `whitened` z. The radio's response is still in it."""
        return self.taps.back(white * (self._scales * self.levels.astype(np.float32))).T @ self.spatial.cross.T

    @property
    def energy(self) -> float:
        """Of the diffuse part at the antennas, in noise variances."""
        return self.spatial.trace * float(self.levels.sum())

    @property
    def error(self) -> float:
        """What the posterior mean misses of `energy`."""
        found = float((power(self.spatial.cross).sum(0) @ (self._scales * self.levels) ** 2).sum())
        return max(self.energy - found, 0.0)
