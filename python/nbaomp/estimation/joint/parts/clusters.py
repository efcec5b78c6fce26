"""Clusters of rays: a diffuse power over direction and delay, found by sparse Bayesian learning.

    z ~ CN(0, noise (I + sum_d sinc(d) sinc(d)^T kron A diag(power[d]) A^H))

The columns of A are the beams' responses to the visible directions, and sinc(d) is what the delay d puts into each tap.
The delays are finer than the taps, so a cluster's leakage into other taps counts as evidence of it. MacKay's update
sets the powers, smoothed over a beam and over neighbouring delays. It works on overlapping runs of the loud taps, which
keeps the matrices small. A tracker carries the update's two sums on, so the powers sharpen from frame to frame.

So many powers also fit chance. Their Bayes factor over the diffuse part is what they gain beyond what the same learning
gains once the frame's directions have been scrambled (a bootstrap). The paths are fitted as under the diffuse part.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.linalg import lapack

from ....model.geometry import phasor
from ...linear import energy, power
from .. import constants as k
from ..covariance import Filter, Leftover, Mean, Part, Signal
from ..evidence import PART_PRICE
from ..fit import Fit
from ..model import Model, per_array, per_weights
from .diffuse import Diffuse


@per_array
def _directions(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """(Q, N) the waves of the grid's far rings, and (Q, Q) the weights of each one's neighbours."""
    points = model.search.points.take(np.flatnonzero(model.search.ring < k.CLUSTER_RINGS))
    gaps = model.aperture.distance(points, points) / k.CLUSTER_WIDTH
    return model.manifold.sensed(points)[0], np.exp(-gaps * gaps / 2).astype(np.float32)


@per_weights
def _atoms(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """(Q, P) A^T, and (Q, 2 P^2) each column's outer product in real form."""
    atoms = model.sensing.combined(_directions(model)[0])
    return atoms, (atoms[:, :, None] * atoms.conj()[:, None]).reshape(len(atoms), -1).view(np.float32)


class _Run(NamedTuple):
    """Some neighbouring taps. What lies in its `core` is estimated from all of them."""

    taps: slice
    core: slice  # within those
    pairs: np.ndarray  # (delays, taps^2) the outer products of the sincs in them


class _Learnt(NamedTuple):
    powers: np.ndarray  # (D, Q) over the noise
    sums: np.ndarray  # (2, D, Q) the energies of the coefficients, and the shares of them that were seen
    gain: float  # nats, over equal powers


def _loud(levels: np.ndarray) -> np.ndarray:
    """The taps that hold nearly all of these `levels`, in order from the end of the longest gap between them."""
    rising = np.sort(levels)
    first = max(np.searchsorted(np.cumsum(rising), k.LEFT_OUT * rising.sum()), len(levels) - k.MOST_DELAYS)
    loud = np.flatnonzero(levels >= min(max(rising[first], k.FAINTEST_CLUSTER), rising[-1]))
    return np.roll(loud, -int(np.diff(loud, prepend=loud[-1] - len(levels)).argmax()))


class _Grid:
    """The T loud taps of `z` (P, M), which is in units of the noise, and the D delays that lie in them.

    Attributes:
        taps, delays: their numbers.
        values: (T, P) of `z` in those taps.
    """

    def __init__(self, model: Model, z: np.ndarray) -> None:
        (pilots, size), fine, self._model = z.shape, k.CLUSTER_DELAYS, model
        self._turns = phasor((1 - 1 / size) * np.arange(size) / 2)  # these make the sincs real
        values = scipy.fft.ifft(z, fine * size, norm="forward").T / np.float32(size**0.5)
        levels = np.maximum(power(values).mean(1) - 1, k.NEGLIGIBLE_ROW)
        self.taps = loud = _loud(levels[::fine])
        where = (fine * loud[:, None] + np.arange(fine) - fine // 2).ravel()
        self.delays, self.values = where % (fine * size), values[fine * loud] * self._turns[loud, None]
        self._levels, lags = (levels[self.delays] / fine).astype(np.float32), loud - where[:, None] / fine
        self._sincs = (np.sinc(lags) / np.sinc(lags / size + 1e-9)).astype(np.float32)
        gaps = (((where[:, None] - where) / fine + size / 2) % size - size / 2) / k.CLUSTER_LENGTH
        self._near = np.exp(np.maximum(-gaps * gaps / 2, math.log(k.PRECISION))).astype(np.float32)  # no denormals
        self._runs = list(self._split(max(k.RUN_VALUES // pilots, 1)))

    def _split(self, width: int) -> Iterator[_Run]:
        """Runs of up to `width` taps, whose cores hold each tap once."""
        overlap = min(k.RUN_OVERLAP, width // 4)
        count = 1 + max(math.ceil((len(self.taps) - width) / (width - 2 * overlap)), 0)
        for first, end in pairwise(np.linspace(0, len(self.taps), count + 1).round().astype(int)):
            taps = slice(start := max(first - overlap, 0), end + overlap)
            sincs = self._sincs[:, taps]
            pairs = (sincs[:, :, None] * sincs[:, None]).reshape(len(sincs), -1)
            yield _Run(taps, slice(first - start, end - start), pairs)

    def _roots(self, powers: np.ndarray) -> Iterator[tuple[_Run, np.ndarray]]:
        """Each run with the Cholesky factor of its covariance."""
        each, pilots = powers @ _atoms(self._model)[1], self.values.shape[1]
        for run in self._runs:
            taps = len(self.values[run.taps])
            matrix = (run.pairs.T @ each).view(np.complex64).reshape(taps, taps, pilots, pilots)
            matrix = np.array(matrix.transpose(1, 3, 0, 2), order="C").reshape(taps * pilots, -1).T
            np.einsum("ii->i", matrix)[:] += max(1.0, float(each.max()) * k.CLUSTER_DELAYS / k.CONDITION)
            yield run, lapack.cpotrf(matrix, lower=1, overwrite_a=1)[0]

    def cost(self, values: np.ndarray, powers: np.ndarray) -> float:
        """Minus the log-likelihood: of each core, given the taps before it in its run."""
        cost = 0.0
        for run, root in self._roots(powers):
            white = lapack.ctrtrs(root, values[run.taps].ravel(), lower=1)[0]
            cost += (power(white) + 2 * np.log(root.diagonal().real)).reshape(-1, values.shape[1])[run.core].sum()
        return float(cost)

    def learnt(self, values: np.ndarray, earlier: np.ndarray) -> _Learnt:
        """Learn the powers from `values` (T, P) and the `earlier` sums."""
        (atoms, outers), smoothing, pilots = _atoms(self._model), _directions(self._model)[1], values.shape[1]
        powers = even = self._levels[:, None] * np.full(len(atoms), pilots / power(atoms).sum(), np.float32)
        for left in reversed(range(k.CLUSTER_ROUNDS)):
            matched, inverses = [], []
            for run, root in self._roots(powers):
                own = slice(*(k.CLUSTER_DELAYS * (run.taps.start + end) for end in (run.core.start, run.core.stop)))
                inverse, taps = lapack.cpotri(root, lower=1, overwrite_c=1)[0], len(values[run.taps])
                inverse = inverse + np.tril(inverse, -1).conj().T
                matched.append(self._sincs[own, run.taps] @ (inverse @ values[run.taps].ravel()).reshape(taps, -1))
                blocks = np.ascontiguousarray(inverse.reshape(taps, pilots, taps, pilots).swapaxes(1, 2))
                inverses.append(run.pairs[own] @ blocks.reshape(taps * taps, -1).view(np.float32))
            level, seen = powers.mean(1, keepdims=True), powers * (np.concatenate(inverses) @ outers.T)
            means = powers * (np.concatenate(matched) @ atoms.conj().T)
            sums = earlier + np.array([power(means) / level, np.maximum(seen, 0)])
            energies, shares = self._near @ sums @ smoothing
            next_powers = level * (energies / (shares + np.float32(k.SPARSITY)) + np.float32(k.CLUSTER_FLOOR))
            powers = next_powers * np.sqrt(next_powers / powers) if left else next_powers  # over-relaxation
        return _Learnt(powers, sums, self.cost(values, even) - self.cost(values, powers))

    def mean(self, powers: np.ndarray) -> tuple[np.ndarray, float, float]:
        """The fields of a `Mean`. Its error is measured on a draw from the prior."""
        waves, atoms, rng = _directions(self._model)[0], _atoms(self._model)[0], np.random.default_rng(0)
        drawn = self._sincs.T @ (np.sqrt(powers) * phasor(rng.random(powers.shape)))
        both, found = np.array([self.values, drawn @ atoms + phasor(rng.random(self.values.shape))]), []
        for run, root in self._roots(powers):
            weighed = lapack.cpotrs(root, both[:, run.taps].reshape(2, -1).T, lower=1)[0].T
            sincs = self._sincs[:, run.taps]
            found.append(sincs.T[run.core] @ (sincs @ weighed.reshape(2, -1, atoms.shape[1]) @ atoms.conj().T * powers))
        mean, estimate = np.concatenate(found, 1) @ waves
        taps = np.zeros((len(self._turns), waves.shape[1]), np.complex64)
        taps[self.taps] = mean * self._turns[self.taps, None].conj()
        whole, drawn = float(powers.sum(0) @ power(waves).sum(1)), drawn @ waves
        return scipy.fft.fft(taps, axis=0, norm="ortho"), whole, whole * energy(estimate - drawn) / energy(drawn)


class Clusters(Diffuse):
    effort = k.CLUSTER_UPDATE

    def __init__(self, earlier: np.ndarray | None = None) -> None:
        self._earlier = earlier  # (2, all delays, Q): the sums of earlier frames
        self._chance = math.nan  # nats that the learning gains on the scrambled frame

    @classmethod
    def screen(cls, fit: Fit) -> Iterator[tuple[float, Part]]:
        """One direction holds across the band only where the aperture spans few taps."""
        model, diffuse, pilots = fit.model, fit.part(Diffuse), len(fit.y)
        atoms = np.count_nonzero(model.search.ring < k.CLUSTER_RINGS)
        small = k.BYTES_A_ROW * atoms * max(atoms, pilots**2, fit.y.size) <= min(model.spare, k.TABLE_BYTES)
        suits = small and model.search.reach <= k.CLUSTER_REACH and model.setup.sync == "frame" and pilots > 2
        filled = diffuse and (diffuse.rich or (diffuse.holds(fit) and diffuse.taps > k.CLUSTER_TAPS))
        if suits and filled and pilots < model.link.antennas:
            yield PART_PRICE, cls()

    def carried(self) -> Part:
        return Clusters(self._sums * np.float32(k.CLUSTER_MEMORY))

    def updated(self, signal: Signal, left: Leftover) -> Filter:
        other, z = Clusters(self._earlier).fitted(signal, left), left.z
        other._grid = grid = _Grid(signal.model, z / np.float32(other.profile.noise**0.5))
        other._sums = np.zeros((2, k.CLUSTER_DELAYS * z.shape[1], len(_atoms(signal.model)[0])), np.float32)
        if self._earlier is not None:
            other._sums += self._earlier
        earlier, other._chance = other._sums[:, grid.delays], self._chance
        other._powers, other._sums[:, grid.delays], gain = grid.learnt(grid.values, earlier)
        if math.isnan(other._chance):  # it changes little within a frame
            rotation, phases = other.spatial.rotation, phasor(np.random.default_rng(0).random(len(z)))
            other._chance = max(grid.learnt(grid.values @ (rotation.conj().T * phases @ rotation).T, earlier).gain, 0.0)
        other.evidence = gain - other._chance - PART_PRICE
        other.price -= other.evidence
        return other

    def mean(self, signal: Signal, posterior: np.ndarray, unseen: np.ndarray) -> Mean:
        channel, whole, missed = self._grid.mean(self._powers)
        return Mean(signal.model.sensing.unfiltered(channel * np.float32(self.profile.noise**0.5)), whole, missed)

    _grid: _Grid
    _powers: np.ndarray
    _sums: np.ndarray
