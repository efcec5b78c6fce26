"""Simultaneous orthogonal matching pursuit with a gain on every subcarrier: the paper's Algorithm 1."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from ...model.link import Link
from ..dictionary.grid import Grid, check_budget, shift_origin
from ..dictionary.manifold import Manifold
from ..linear import Span, energy, evidence, noise_bar, power
from ..method import Method, Setup
from ..result import Result, fitted_snr_db, positions_only

_SCREENED = 40  # subcarriers
_PEAKS = 3
_FALSE_ALARM = 0.01
_TABLE_BYTES = 256e6  # a larger dictionary is not stored: its short-listed atoms are computed when needed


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

    batches = True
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
        """Return a short list (K, S) of the atoms that best match `residuals` (K, P, M)."""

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
        short = self._screen(residuals)
        chosen, atoms = np.empty(len(short), int), np.empty_like(residuals)
        for k, listed in enumerate(short):
            units = self._atoms(listed)
            match = np.sqrt(power((units * residuals[k].conj()).sum(1)) * self._weights(listed, units)).sum(1)
            best = np.where((listed[:, None] == support[k]).any(1), -1, match).argmax()
            chosen[k], atoms[k] = listed[best], units[best]
        return chosen, atoms

    def _weights(self, index: np.ndarray, atoms: np.ndarray) -> np.ndarray:
        """1 / |atom|^2 on each subcarrier, (S, M)."""
        return inverse_norms(atoms)

    def _result(self, y: np.ndarray, left: float, support: np.ndarray, gains: np.ndarray) -> Result:
        link = self.link
        strongest = support[np.argsort(-power(gains).sum(1))]
        sine, inverse = shift_origin(self._sine[strongest], self._inverse[strongest], -link.aperture / 2)
        snr_db = fitted_snr_db(energy(y), left, y.size, y.size - gains.size)
        with np.errstate(divide="ignore"):
            return positions_only(link, self._channel(support, gains), snr_db, sine, 1 / inverse)


class NbaOmp(Pursuit):
    """Atom q on subcarrier m is the response at f_m of the physical point q.

    A coarse grid is screened on some of the subcarriers, for all users at once. The dictionary's atoms around
    its peaks are then scored on all subcarriers.
    """

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        link = self.link
        grid, coarse = fine_grid(link, setup.ranges), Grid.lay(link, setup.ranges, 2, 2.6)
        atom_bytes = 8 * link.pilots * link.subcarriers
        stored = len(grid) * atom_bytes <= min(_TABLE_BYTES, setup.memory / 2)
        self._some = np.unique(np.linspace(0, link.subcarriers - 1, _SCREENED).round().astype(int))
        needed = len(coarse) * 8 * link.pilots * len(self._some) + len(grid) * (200 + stored * 1.1 * atom_bytes)
        check_budget(needed + 150 * atom_bytes, setup.memory, setup.ranges)
        self._sine, self._inverse, _ = grid.points()
        self._manifold = Manifold(link)
        self._table = self._manifold.sense(self._sine, self._inverse) if stored else None
        self._norms = None if self._table is None else inverse_norms(self._table)

        sine, inverse, _ = coarse.points()
        sparse = Manifold(link, link.frequencies[self._some])
        self._sieve = np.empty((len(self._some), 2 * link.pilots, len(sine)), np.float32)
        for i in range(0, len(sine), 1024):
            self._sieve[..., i : i + 1024] = sieve(sparse.sense(sine[i : i + 1024], inverse[i : i + 1024]))
        count = min(len(grid), round(1.6 * len(grid) / len(coarse)) + 1)
        tree = KDTree(edge_phases(link, self._sine, self._inverse))
        self._around = tree.query(edge_phases(link, sine, inverse), list(range(1, count + 1)))[1]

    def _screen(self, residuals: np.ndarray) -> np.ndarray:
        peaks = best_of(correlate(self._sieve, residuals[..., self._some]), _PEAKS)
        return self._around[peaks].reshape(len(residuals), -1)

    def _atoms(self, index: np.ndarray) -> np.ndarray:
        if self._table is not None:
            return self._table[index]
        return self._manifold.sense(self._sine[index], self._inverse[index])

    def _weights(self, index: np.ndarray, atoms: np.ndarray) -> np.ndarray:
        return inverse_norms(atoms) if self._norms is None else self._norms[index]

    def _channel(self, index: np.ndarray, gains: np.ndarray) -> np.ndarray:
        return self._manifold.channel(self._sine[index], self._inverse[index], gains)


def edge_phases(link: Link, sine: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    """Return (Q, 2): the rms linear and quadratic phase over the array. Near points have like responses."""
    edge = np.pi * link.aperture / link.wavelength
    return np.column_stack([edge * sine / 3**0.5, edge * link.aperture / 4 * (1 - sine**2) * inverse * (4 / 45) ** 0.5])


def inverse_norms(atoms: np.ndarray) -> np.ndarray:
    """Return 1 / |atom|^2, (Q, M), of atoms (Q, P, M)."""
    real = atoms.view(np.float32)
    squares = np.einsum("qpm,qpm->qm", real, real)
    return 1 / (squares[:, ::2] + squares[:, 1::2] + np.float32(1e-12))


def sieve(atoms: np.ndarray) -> np.ndarray:
    """Return atoms (Q, P, M) at unit norm, as the real (M, 2 P, Q) that `correlate` takes."""
    units = (atoms * np.sqrt(inverse_norms(atoms))[:, None, :]).transpose(2, 1, 0)
    return np.ascontiguousarray(np.concatenate([units.real, units.imag], axis=1))


def correlate(atoms: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Return the sum over subcarriers of |atom^H residual|, (K, Q), for a `sieve` and residuals (K, P, M).

    Real products of [r, jr] give real and imaginary parts as whole rows, which NumPy squares and adds fast.
    """
    users = len(residuals)
    both = np.concatenate([residuals, 1j * residuals]).transpose(2, 0, 1)
    rows = np.ascontiguousarray(np.concatenate([both.real, both.imag], axis=2))
    total = np.zeros((users, atoms.shape[2]), np.float32)
    step = max(1, (1 << 15) // total.size)
    for m in range(0, len(rows), step):
        parts = rows[m : m + step] @ (atoms if len(atoms) == 1 else atoms[m : m + step])
        parts *= parts
        total += np.sqrt(parts[:, :users] + parts[:, users:]).sum(0)
    return total


def best_of(scores: np.ndarray, count: int) -> np.ndarray:
    """Return the places of each row's `count` highest scores, in no order."""
    count = min(count, scores.shape[1])
    return np.argpartition(scores, -count, axis=1)[:, -count:]
