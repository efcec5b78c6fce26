"""The paper's rivals that ignore beam split: one dictionary, made at the carrier, for all subcarriers."""

from __future__ import annotations

import numpy as np

from ..dictionary.grid import check_budget
from ..dictionary.manifold import Manifold
from ..method import Setup
from .omp import Pursuit, best_of, correlate, fine_grid, sieve


class NearFieldOmp(Pursuit):
    """The polar grid of `nba-omp`."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._sine, self._inverse = self._points()
        self._manifold = Manifold(self.link, np.array([self.link.carrier]))
        self._table = self._manifold.sense(self._sine, self._inverse)
        self._sieve = sieve(self._table)

    def _points(self) -> tuple[np.ndarray, np.ndarray]:
        grid = fine_grid(self.link, self.setup.ranges)
        check_budget(len(grid) * (40 * self.link.pilots + 300), self.setup.memory, self.setup.ranges)
        return grid.points()[:2]

    def _screen(self, residuals: np.ndarray) -> np.ndarray:
        return best_of(correlate(self._sieve, residuals), 2)

    def _atoms(self, index: np.ndarray) -> np.ndarray:
        return np.repeat(self._table[index], self.link.subcarriers, axis=2)

    def _channel(self, index: np.ndarray, gains: np.ndarray) -> np.ndarray:
        manifold = self._manifold
        waves = [manifold.channel(self._sine[[q]], self._inverse[[q]], np.ones((1, 1)))[0] for q in index]
        return gains.T @ np.reshape(waves, (len(index), self.link.antennas))


class FarFieldOmp(NearFieldOmp):
    """Plane waves from 10 N angles."""

    def _points(self) -> tuple[np.ndarray, np.ndarray]:
        count = 10 * self.link.antennas
        check_budget(count * (40 * self.link.pilots + 300), self.setup.memory, self.setup.ranges)
        return (np.arange(count) + 0.5) * (2 / count) - 1, np.zeros(count)
