"""The coarse search of `joint` over angle, range and delay.

In the delay domain a path occupies only the few taps that the aperture spans. Each atom is stored as those taps,
so the dictionary does not grow with M, and scoring all atoms at many delays is one matrix product.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy.special import gammainccinv, ndtr

from ...model.geometry import phasor
from ...model.link import SPEED_OF_LIGHT
from ..linear import power
from .grid import Grid, check_budget
from .manifold import Manifold, comb

_FAR_RINGS = 4  # nearer rings, whose paths are strong and whose atoms are many, are tried at the loudest delays only
_NEAR_SHARE = 1 / 4
_TIERS = 4
_LEAST_DELAYS = 24
_CHUNK = 1 << 18


class DelayAxis:
    """Delays half a tap apart over one period, and the transform from subcarriers to them."""

    def __init__(self, offsets: np.ndarray, farthest: float) -> None:
        span = float(offsets[-1] - offsets[0])
        steps = comb(offsets)
        self.periodic = steps is not None
        if steps is not None:
            taps, fine = steps + 1, 1
            self.period = steps / span
        else:  # no delay aliases: cover twice the farthest flight, with the frequencies rounded to a finer comb
            taps, fine = (
                int(np.clip(2 * farthest * span / SPEED_OF_LIGHT, 4 * len(offsets), 8192 + 4 * len(offsets))),
                16,
            )
            self.period = (taps - 1) / span
        self.size = 2 * taps
        self.gapped = bool(np.diff(offsets).max() > 0.3 * span and len(offsets) > 4)
        """Whether a wide gap in the band gives each delay peak neighbours nearly as high."""
        self.tap = self.period / taps
        self.length = self.size * fine
        self._slots = np.rint((offsets - offsets[0]) * self.period * fine).astype(int)
        self.lowest = float(offsets[0])

    def profile(self, z: np.ndarray) -> np.ndarray:
        """Return the sum over m of z[..., m] exp(2j pi (f_m - f_lowest) delay) for the first `size` delays and on."""
        padded = np.zeros((*z.shape[:-1], self.length), np.complex64)
        padded[..., self._slots] = z
        return scipy.fft.ifft(padded, norm="forward", overwrite_x=True)

    def peak(self, heights: np.ndarray, index: int) -> float:
        """Return the delay in seconds of the peak near `index` of a power profile."""
        before, at, after = (math.sqrt(heights[(index + i) % len(heights)]) for i in (-1, 0, 1))
        bend = before - 2 * at + after
        shift = (before - after) / (2 * bend) if bend < 0 and at >= max(before, after) and min(before, after) else 0.0
        return (index + shift) * self.tap / 2

    def distance(self, a: np.ndarray, b: np.ndarray | float) -> np.ndarray:
        """Return |a - b| modulo the period, in taps."""
        return np.abs((a - b + self.period / 2) % self.period - self.period / 2) / self.tap


@dataclass(frozen=True)
class _Tier:
    """Atoms that fit in the same number of taps."""

    index: np.ndarray  # (Q,) into the grid
    level: int  # which of the widths
    taps: np.ndarray  # (T,) whole taps around 0
    atoms: np.ndarray  # (Q, 2 T P) float32: unit complex rows
    share: float


class Search:
    """A dictionary of tap responses: two angles a beamwidth, rings 2.6 radians apart at the array's edge."""

    def __init__(self, manifold: Manifold, ranges: tuple[float, float], memory: float) -> None:
        link = self._link = manifold.link
        self._manifold = manifold
        self.delays = DelayAxis(manifold.offsets, ranges[1])
        per_metre = 1 / (SPEED_OF_LIGHT * self.delays.tap)
        self.reach = math.ceil(link.aperture / 2 * per_metre + 0.25)
        grid = Grid.lay(link, ranges, 2, 2.6)
        needed = len(grid) * (8 * link.pilots * (1.4 * self.reach + 2) + 100)
        check_budget(needed + 64 * link.pilots * self.delays.size * 16, memory, ranges)
        self.sine, self.inverse, ring = grid.points()
        # If each octave of range holds as many users, ring j holds 1/j of them: near atoms have to match better.
        self._handicap = 1 + 0.06 * np.log1p(ring).astype(np.float32)
        ends = np.array([[-1], [1]]) * link.aperture / 2
        reach = ends * (ends * self.inverse - 2 * self.sine)
        extent = np.abs(reach / (1 + np.sqrt(np.maximum(1 + reach * self.inverse, 0)))).max(0) * per_metre + 0.25
        widths = np.unique(np.ceil(self.reach * np.arange(1, _TIERS + 1) / _TIERS).astype(int))
        level = np.minimum(np.searchsorted(widths, extent), len(widths) - 1)
        self._tiers = [
            self._tier(index, i, width, share)
            for share, shell in ((1.0, ring < _FAR_RINGS), (_NEAR_SHARE, ring >= _FAR_RINGS))
            for i, width in enumerate(widths)
            if len(index := np.flatnonzero(shell & (level == i)))
        ]
        size, pad = self.delays.size, 2 * self.reach
        self._far_tiers = len(np.unique(level[ring < _FAR_RINGS]))
        self.has_near_rings = self._far_tiers < len(self._tiers)
        self._count = np.arange(size)
        self._wrapped = np.arange(-pad, size + pad) % self.delays.length
        self._windows = [pad + self._count + side for side in (-2 * widths[:, None], 2 * widths[:, None] + 1)]
        dimensions = link.pilots * np.minimum(2 * widths + 0.5, link.subcarriers)
        lengthening = (2 * widths + 0.5) * link.pilots / dimensions
        self._quiet = 2 * link.subcarriers * lengthening * gammainccinv(dimensions, 0.02 / size)
        self.cells = float(np.where(ring < _FAR_RINGS, 1, 0.5).sum()) * self.delays.size / 4
        """About how many independent (atom, delay) cells there are to try."""

    def _tier(self, index: np.ndarray, level: int, width: int, share: float) -> _Tier:
        manifold, tap = self._manifold, self.delays.tap
        taps = np.arange(-width, width + 1)
        atoms = np.empty((len(index), len(taps), self._link.pilots), np.complex64)
        step = max(1, _CHUNK // (len(taps) * len(manifold.x)))
        for i in range(0, len(index), step):
            excess, taper = manifold.geometry(self.sine[index[i : i + step]], self.inverse[index[i : i + step]])
            lag = (excess / (SPEED_OF_LIGHT * tap)).astype(np.float32)
            whole = np.rint(lag)
            lag = np.where(np.abs(lag - whole) < 1e-3, whole + np.float32(1e-3), lag)
            # sinc(lag - t) = (-1)^t sin(pi lag) / (pi (lag - t)): one sine an antenna serves all taps.
            kernel = np.sin(np.float32(np.pi) * lag)[:, None, :] / (lag[:, None, :] - taps.astype(np.float32)[:, None])
            atoms[i : i + step] = manifold.through_beams(kernel, manifold.wave(excess, taper))
        atoms *= phasor(taps * (0.5 + self.delays.lowest * tap))[:, None]  # the sign, and `profile`'s reference
        rows = atoms.reshape(len(index), -1).view(np.float32)
        slots = (manifold.offsets - self.delays.lowest) * tap
        spectra = phasor(slots[:, None] * taps)
        sizes = np.einsum(
            "qi,qi->q", rows, ((spectra.conj().T @ spectra) @ atoms).reshape(len(index), -1).view(np.float32)
        )
        typical = np.pi**2 * float(power(self._link.weights).sum()) * len(slots)
        rows /= np.sqrt((sizes + 1e-4 * typical) * self._handicap[index])[:, None]
        # A path of 30 noise variances lifts its window into this loudest share of the delays 19 times in 20.
        return _Tier(index, level, taps, rows, share * max(0.25, ndtr(1.64 - 28 / math.sqrt(atoms[0].size + 56))))

    def coherent(self, residual: np.ndarray, effort: float, near: bool) -> tuple[np.ndarray, np.ndarray]:
        """Score paths with one gain against `residual` (P, M), at the loudest delays. `effort` 1 misses little.

        The near rings are left out unless `near`.

        Returns:
            For each delay the energy that its best atom captures (0 where not tried), and that atom.
        """
        size, pad = self.delays.size, 2 * self.reach
        profile = self._padded(residual)
        both = np.empty((2, *profile.shape), np.complex64)
        both[0], both[1] = profile, 1j * profile
        ranking = np.argsort(self._loudness(profile)[1], axis=1)
        heights = np.zeros((len(self._tiers), size), np.float32)
        atoms = np.zeros(heights.shape, int)
        for number, tier in enumerate(self._tiers if near else self._tiers[: self._far_tiers]):
            tried = ranking[tier.level, -max(_LEAST_DELAYS, round(size * effort * tier.share)) :]
            step = max(64, _CHUNK // (2 * len(tier.index)))
            for i in range(0, len(tried), step):
                rows = tried[i : i + step]
                scores = _match(both.take(rows[:, None] + (pad + 2 * tier.taps), axis=1), tier.atoms)
                best = scores.argmax(1)
                heights[number, rows], atoms[number, rows] = scores[self._count[: len(rows)], best], tier.index[best]
        winner = heights.argmax(0), self._count
        return heights[winner], atoms[winner]

    def _padded(self, residual: np.ndarray) -> np.ndarray:
        """The delay profile (delays, P), with room for the longest atom at both ends."""
        return self.delays.profile(residual).T.take(self._wrapped, axis=0)

    def _loudness(self, profile: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each atom width and delay: the energy under the atom, and a rank that also favours a central tap."""
        size, pad = self.delays.size, 2 * self.reach
        real = profile.view(np.float32)
        loudness = np.einsum("dp,dp->d", real, real)
        running = np.zeros(len(loudness) + 1)
        np.cumsum(loudness, out=running[1:])
        windows = running[self._windows[1]] - running[self._windows[0]]
        return windows, windows + 0.25 * loudness[pad : pad + size]

    def is_quiet(self, residual: np.ndarray, noise: float) -> bool:
        """Whether no stretch of delays holds more of `residual` (P, M) than noise of this variance would."""
        windows = self._loudness(self._padded(residual))[0].max(1)
        return bool((windows < self._quiet * noise).all())

    def rivals(self, residual: np.ndarray, delay: float, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the best points (count, 3) for `residual` (P, M) near `delay`, and the energies that they capture."""
        rows = round(2 * delay / self.delays.tap) + np.arange(-4, 5)
        profile = self.delays.profile(residual).T
        both = np.stack([profile, 1j * profile])
        scores = np.zeros((len(rows) + 2, len(self.sine)), np.float32)
        for tier in self._tiers:
            under = both.take(rows[:, None] + 2 * tier.taps, axis=1, mode="wrap")
            scores[1:-1, tier.index] = _match(under, tier.atoms)
        peaks = (scores[1:-1] * (scores[1:-1] >= np.maximum(scores[:-2], scores[2:]))).ravel()
        best = np.argsort(-peaks)[:count]
        row, atom = np.divmod(best, len(self.sine))
        return np.column_stack([self.sine[atom], self.inverse[atom], rows[row] * self.delays.tap / 2]), peaks[best]

    def incoherent(self, residual: np.ndarray, count: int) -> np.ndarray:
        """Return the `count` atoms with most energy in `residual` (P, M) when each subcarrier has its own gain."""
        some = np.unique(np.linspace(0, residual.shape[1] - 1, 256).round().astype(int))
        slots = (self._manifold.offsets[some] - self.delays.lowest) * self.delays.tap
        totals = np.zeros(len(self.sine), np.float32)
        for tier in self._tiers:
            rows = phasor(-slots[:, None] * tier.taps)[:, :, None] * residual.T[some, None, :]
            both = np.stack([rows, 1j * rows])
            for i in range(0, len(tier.index), 1024):
                totals[tier.index[i : i + 1024]] = _match(both, tier.atoms[i : i + 1024]).sum(0)
        return np.argsort(-totals)[:count]


def _match(both: np.ndarray, atoms: np.ndarray) -> np.ndarray:
    """|atom^H z|^2, (rows, Q), from [z, jz] as (2, rows, T, P)."""
    rows = both.shape[1]
    parts = np.ascontiguousarray(both).reshape(2 * rows, -1).view(np.float32) @ atoms.T
    parts *= parts
    return np.add(parts[:rows], parts[rows:], out=parts[:rows])
