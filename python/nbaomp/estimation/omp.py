"""Simultaneous orthogonal matching pursuit with a gain on every subcarrier: the paper's Algorithm 1."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from ..model.link import Link
from .grid import Grid, check_budget, shift_origin
from .linear import Span, energy, evidence, noise_bar, power
from .manifold import Manifold
from .method import Method, Setup
from .result import Result, fitted_snr_db, positions_only

_SHORT_LIST = 16
_FALSE_ALARM = 0.01
_TABLE_BYTES = 128e6  # a larger dictionary is not stored: its short-listed atoms are computed when needed


def fine_grid(link: Link, ranges: tuple[float, float]) -> Grid:
    """The paper's 10 N atoms, split between angle and range so that a point loses least to its nearest atom.

    Ranges too wide for 10 N atoms get as many as 4 angles a beamwidth and 1.5 radians a ring take.
    """
    best, least = (4.0, 1.5), np.inf
    for step in np.geomspace(0.1, 1.5, 12):
        oversampling = 4 * 10 * link.antennas / len(Grid.lay(link, ranges, 4, step))
        loss = (np.pi / oversampling) ** 2 / 36 + step**2 / 135
        if oversampling >= 4 and loss < least:
            best, least = (oversampling, step), loss
    return Grid.lay(link, ranges, *best)


class Pursuit(Method):
    """The greedy loop. A subclass gives the dictionary: its points, `_screen`, `_atoms` and `_channel`."""

    _sine: np.ndarray
    _inverse: np.ndarray

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        pilots = self.link.pilots
        if pilots < 2:
            raise ValueError("a gain on every subcarrier needs at least 2 pilots: use method 'joint'")
        if setup.paths is not None and setup.paths > pilots:
            raise ValueError(f"paths ({setup.paths}) cannot exceed pilots ({pilots}) with this method: use 'joint'")
        self._rounds = setup.paths or max(1, pilots - 2)

    @abstractmethod
    def _screen(self, residuals: np.ndarray) -> np.ndarray:
        """Score all atoms, perhaps roughly, against `residuals` (K, P, M); return (K, Q)."""

    @abstractmethod
    def _atoms(self, index: np.ndarray) -> np.ndarray:
        """Return F c of atoms with `index` (...), as (..., P, M)."""

    @abstractmethod
    def _channel(self, index: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """Return h (M, N) of atoms (L,) with `gains` (L, M)."""

    def estimate(self, ys: np.ndarray, previous: Sequence[Result | None]) -> list[Result]:
        users, pilots, subcarriers = ys.shape
        span, residuals, support = Span(), ys, np.zeros((users, 0), int)
        left = np.array([energy(y) for y in ys])
        growing, counts = left > 0, np.zeros(users, int)
        bar = noise_bar(subcarriers, _FALSE_ALARM / len(self._sine))
        for step in range(self._rounds):
            chosen, atoms = self._choose(residuals, support)
            if self.setup.paths is None:
                unit = span.remove(atoms)
                captured = (power((unit.conj() * residuals).sum(1)) / (power(unit).sum(1) + 1e-20)).sum(1)
                free = subcarriers * (pilots - step)
                for k in np.flatnonzero(growing):
                    growing[k] = left[k] > 1e-9 * ys[k].size and evidence(captured[k], left[k], free, subcarriers) > bar
            if not growing.any():
                break
            span.add(atoms * growing[:, None, None])
            support, counts = np.column_stack([support, chosen]), counts + growing
            residuals = span.remove(ys)
            left = np.array([energy(residual) for residual in residuals])
        gains = np.reshape(span.gains(ys), (len(span), users, subcarriers))
        return [self._result(ys[k], left[k], support[k, :n], gains[:n, k]) for k, n in enumerate(counts)]

    def _choose(self, residuals: np.ndarray, support: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Step 4: each user's best atom, by the sum over subcarriers of |correlation| / norm."""
        users = np.arange(len(residuals))
        scores = self._screen(residuals)
        scores[users[:, None], support] = -1
        keep = max(1, min(_SHORT_LIST, scores.shape[1] - support.shape[1]))
        short = np.argpartition(scores, -keep, axis=1)[:, -keep:]
        chosen, atoms = np.empty(len(users), int), np.empty_like(residuals)
        for k in users:
            listed = self._atoms(short[k])
            match = power((listed * residuals[k].conj()).sum(1)) / (power(listed).sum(1) + np.float32(1e-20))
            best = np.sqrt(match).sum(1).argmax()
            chosen[k], atoms[k] = short[k, best], listed[best]
        return chosen, atoms

    def _result(self, y: np.ndarray, left: float, support: np.ndarray, gains: np.ndarray) -> Result:
        link = self.link
        strongest = support[np.argsort(-power(gains).sum(1))]
        sine, inverse = shift_origin(self._sine[strongest], self._inverse[strongest], -link.aperture / 2)
        snr_db = fitted_snr_db(energy(y), left, y.size, y.size - gains.size)
        with np.errstate(divide="ignore"):
            return positions_only(link, self._channel(support, gains), snr_db, sine, 1 / inverse)


class NbaOmp(Pursuit):
    """Atom q on subcarrier m is the response at f_m of the physical point q.

    All atoms are screened on some of the subcarriers, for all users at once; a short list is scored on all.
    """

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        link = self.link
        grid = fine_grid(link, setup.ranges)
        atom_bytes = 8 * link.pilots * link.subcarriers
        stored = len(grid) * atom_bytes <= _TABLE_BYTES
        self._some = np.unique(np.linspace(0, link.subcarriers - 1, 32).round().astype(int))
        needed = len(grid) * (8 * link.pilots * len(self._some) + 200 + stored * atom_bytes)
        check_budget(needed + 4 * _SHORT_LIST * atom_bytes, setup.memory, setup.ranges)
        self._sine, self._inverse, _ = grid.points()
        self._manifold = Manifold(link)
        self._table = self._manifold.sense(self._sine, self._inverse) if stored else None
        self._sieve = np.empty((len(self._some), len(grid), link.pilots), np.complex64)
        sparse = Manifold(link, link.frequencies[self._some])
        for i in range(0, len(grid), 1024):
            part = slice(i, i + 1024)
            atoms = self._atoms(part)[..., self._some] if stored else sparse.sense(self._sine[part], self._inverse[part])
            atoms = atoms / np.sqrt(power(atoms).sum(1, keepdims=True) + np.float32(1e-20))
            self._sieve[:, part] = atoms.transpose(2, 0, 1)

    def _screen(self, residuals: np.ndarray) -> np.ndarray:
        return correlate(self._sieve, residuals[..., self._some])

    def _atoms(self, index: np.ndarray | slice) -> np.ndarray:
        if self._table is not None:
            return self._table[index]
        return self._manifold.sense(self._sine[index], self._inverse[index])

    def _channel(self, index: np.ndarray, gains: np.ndarray) -> np.ndarray:
        return self._manifold.channel(self._sine[index], self._inverse[index], gains)


def correlate(atoms: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Return the sum over subcarriers of |atom^H residual|, (K, Q), for atoms (M, Q, P) and residuals (K, P, M).

    Real products of [r, jr] give real and imaginary parts as whole rows, which NumPy squares and adds fast.
    """
    users = len(residuals)
    rows = np.ascontiguousarray(np.concatenate([residuals, 1j * residuals]).transpose(2, 0, 1)).view(np.float32)
    total = np.zeros((users, atoms.shape[1]), np.float32)
    step = max(1, (1 << 16) // total.size)
    for m in range(0, len(rows), step):
        parts = rows[m : m + step] @ atoms[m : m + step].view(np.float32).swapaxes(1, 2)
        parts *= parts
        total += np.sqrt(parts[:, :users] + parts[:, users:]).sum(0)
    return total
