"""The loudest taps of a frame that fills few, and their likelihood under many covariances at once.

In such a frame a few pilots are all that tells one explanation from another. A greedy search then finds a good fit by
chance, or misses the true one, and Laplace's approximation is poor. So `sources` and `clusters` sum over their
candidates instead (Bayesian model averaging). Each candidate is a covariance C of a tap s, at an unknown scale:

    log p(s | C) = -P log(s^H C^-1 s) - log det C        (the angular central Gaussian distribution)

All likelihoods here are ratios to that of the diffuse part, in nats. All vectors are in its eigenbasis of the beams.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..compiled import kernel
from ..linear import power
from .diffuse import Diffuse
from .disturbance import MOST_ANTENNAS
from .fit import Fit

_NARROWBAND = 4.0  # taps: chosen. One covariance holds across the band only for less spread than this
_MOST_PILOTS = 64  # a chosen limit: with more, chance fits are too rare to matter
_TAPS = 4  # chosen: the most that are weighed
_WEAKEST_TAP = 0.003  # of the strongest: chosen
_LOUD_TAP = 3.0  # over the noise: chosen
_COPY = 0.7  # chosen: the squared correlation from which a tap counts as a copy of another
_MIXED = 128  # chosen: the most candidates of a kind whose estimates are averaged


class Candidates(NamedTuple):
    """K covariances S over the antennas."""

    logs: np.ndarray  # (K,) their parts of the Bayes factor
    crosses: np.ndarray  # (K, N, P) S F^H
    traces: np.ndarray  # (K,) of S


def likeliest(logs: np.ndarray) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """Return the index of the largest `logs`, and their values, raised to stand for the others too."""
    best = np.argsort(-logs, axis=None)[:_MIXED]
    values = logs.ravel()[best]
    return np.unravel_index(best, logs.shape), values + (total(logs) - total(values))


def total(logs: np.ndarray | list[float]) -> float:
    """Return the log of the sum of the exponentials of `logs`."""
    top = np.max(logs, initial=-np.inf)
    return float(top + math.log(np.exp(np.subtract(logs, top)).sum())) if top > -np.inf else -math.inf


class Snapshot:
    """Attributes:
    taps: (T, P) unit vectors: the loudest tap, and those weaker ones that are no copies of it, as ripple makes.
    levels: (T,) of each, over the noise.
    size, shape: the loudest one's norm, and its unit vector (M,) across the band.
    weights: (P, N) the beams, times a `scale` so that white antennas of unit power give each a mean power of 1.
    white: (P,) the variances that such antennas give.
    leak: the energy in all other taps over that in the loudest.
    """

    def __init__(self, diffuse: Diffuse, z: np.ndarray) -> None:
        self.model, self.diffuse, self.white = diffuse.model, diffuse, diffuse.spatial.values
        weights = diffuse.spatial.rotation @ self.model.manifold.weights.T
        self.scale = float(math.sqrt(len(z)) / np.linalg.norm(weights))
        self.weights = weights * np.float32(self.scale)
        taps, levels = diffuse.taps.forward(diffuse.spatial.rotation @ z).T.astype(complex, order="C"), diffuse.levels
        sizes = np.linalg.norm(taps, axis=1)
        taps /= sizes[:, None] + 1e-30
        kept, least = [int(levels.argmax())], max(_WEAKEST_TAP * levels.max(), _LOUD_TAP)
        for tap in np.argsort(-levels)[1:_TAPS]:
            if levels[tap] > least and power(taps[kept].conj() @ taps[tap]).max() < _COPY:
                kept.append(tap)
        self.taps, self.levels, self.size = np.ascontiguousarray(taps[kept]), levels[kept], float(sizes[kept[0]])
        self.shape = diffuse.taps.back(np.eye(1, len(levels), kept[0], np.complex64))[0]
        self.leak = float(levels.sum() / levels.max() - 1 + 1 / levels.max())

    @staticmethod
    def of(diffuse: Diffuse, z: np.ndarray) -> Snapshot | None:
        """Return the snapshot of `z` (P, M), whose plain `diffuse` part is given; None if it fills many taps."""
        levels = diffuse.levels
        few = levels.max() > _LOUD_TAP and levels.sum() ** 2 < _NARROWBAND * (levels @ levels)
        small = 2 < len(z) <= _MOST_PILOTS and diffuse.model.link.antennas <= MOST_ANTENNAS
        return Snapshot(diffuse, z) if few and small else None

    def floor(self, stray: float, tap: int = 0) -> np.ndarray:
        """Return (P,) the variances of the noise and of white errors with this `stray` power, beside a unit signal."""
        return stray * self.white + (1 + stray) / self.levels[tap]

    def ratios(self, covariances: np.ndarray, stray: float, tap: int = 0) -> np.ndarray:
        """Return (K,) the log-likelihood ratios for one tap of `covariances` (K, P, P), each with its `floor` added."""
        plain = self.white + 1 / self.levels[tap]
        chance = -len(plain) * math.log(power(self.taps[tap]) @ (1 / plain)) - np.log(plain).sum()
        return likelihoods(covariances, self.floor(stray, tap), self.taps[tap]) - chance

    def narrowness(self, variances: np.ndarray) -> np.ndarray:
        """Return the log-likelihood of `leak` for beams whose delays across the array have these `variances`, taps^2.

        Beam split spills a beam into other taps. More may lie there for other reasons, but not much less.
        """
        excess = np.maximum(np.pi**2 / 3 * variances / self.leak, 1)
        return -len(self.white) * (np.log(excess) + 1 / excess - 1)

    def mixed(self, *kinds: Candidates) -> tuple[np.ndarray, np.ndarray, float]:
        """Average over some candidates and the diffuse part, each by its posterior.

        Returns:
            F S F^H (P, P); the filter (N, P) that gives h from a tap; and the mean |h|^2 of the loudest unit tap.
        """
        back = self.weights.conj().T
        plain = Candidates(np.zeros(1), back[None], np.full(1, len(back)))
        logs, crosses, traces = map(np.concatenate, zip(plain, *kinds, strict=True))
        shares, seen = np.exp(logs - total(logs)), (self.weights @ crosses).astype(complex)
        inverses = np.linalg.inv(seen + np.eye(len(self.white)) / self.levels[0])
        filters, tap = crosses @ inverses, self.taps[0]
        variances = (inverses @ tap @ tap.conj()).real / (len(tap) - 1)  # the mean of the scale's posterior
        missed = np.maximum(traces - np.einsum("knp,knp->k", filters, crosses.conj()).real, 0)
        energy = float(shares @ (power(filters @ tap).sum(1) + variances * missed))
        return np.tensordot(shares, seen, 1), np.tensordot(shares, filters, 1), energy

    def owner(self, fit: Fit) -> int:
        """Return the path of `fit` that puts most into the loudest tap."""
        return int(power((fit.atoms * fit.gains[:, None]) @ self.shape.conj()).sum(1).argmax())

    @property
    def delay(self) -> float:
        """Of the loudest tap, in taps."""
        delays = self.model.delays
        heights = power(self.model.search.profile(self.shape[None])[0, : delays.size])
        return delays.peak(heights, int(heights.argmax()))


@kernel
def likelihoods(covariances: np.ndarray, floor: np.ndarray, tap: np.ndarray) -> np.ndarray:
    """Return (K,) log p(`tap` | C) for C = each of `covariances` (K, P, P) plus the diagonal `floor`, by Cholesky."""
    count, size = len(covariances), len(tap)
    out, lower = np.empty(count), np.zeros((size + 1, size), np.complex128)
    scales = np.empty(size)
    for k in range(count):
        volume, misfit = 1.0, 1e-300
        for i in range(size + 1):  # the tap is one more row, which comes out whitened
            for j in range(min(i + 1, size)):
                total = covariances[k, i, j] + 0j if i < size else tap[j].conjugate()
                for m in range(j):
                    total -= lower[i, m] * lower[j, m].conjugate()
                if j < i:
                    lower[i, j] = total * scales[j]
                else:
                    scales[i] = (max(total.real, 0.0) + floor[i]) ** -0.5
                    volume *= scales[i]
        for j in range(size):
            misfit += lower[size, j].real ** 2 + lower[size, j].imag ** 2
        out[k] = 2 * math.log(volume) - size * math.log(misfit)
    return out
