"""The paper's rivals that ignore beam split: one dictionary, made at the carrier, for all subcarriers."""

from __future__ import annotations

import numpy as np

from ...model.aperture import Points
from ..dictionary.limits import check_budget
from ..dictionary.manifold import Manifold
from ..method import Setup
from .omp import Pursuit, best_of, correlate, fine_grid, sieve

_DIRECTIONS_A_BEAM = 10, 4  # the paper's on a line, and chosen on each axis of any other array


class NearFieldOmp(Pursuit):
    """The polar grid of `nba-omp`."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._points = self._lay()
        self._manifold = Manifold(self.link, np.array([self.link.carrier]))
        self._table = self._manifold.beamspace(self._points)
        self._sieve = sieve(self._table)

    def _lay(self) -> Points:
        grid = fine_grid(self.setup)
        check_budget(grid.size * (40 * self.link.pilots + 300), self.setup.memory, self.setup.ranges)
        return grid.points()[0]

    def _screen(self, residuals: np.ndarray) -> np.ndarray:
        return best_of(correlate(self._sieve, residuals), 2)

    def _atoms(self, index: np.ndarray) -> np.ndarray:
        return np.repeat(self._table[index], self.link.subcarriers, axis=2)

    def _channel(self, index: np.ndarray, gains: np.ndarray, scale: float) -> np.ndarray:
        waves = [self._manifold.channel(self._points.take([q]), np.full((1, 1), scale))[0] for q in index]
        return gains.T @ np.array(waves, np.complex64).reshape(len(index), self.link.antennas)


class FarFieldOmp(NearFieldOmp):
    """Plane waves: from 10 N angles on a line."""

    def _lay(self) -> Points:
        aperture, link = self.link._aperture, self.link
        line = _DIRECTIONS_A_BEAM[0] * link.antennas * link.wavelength / (2 * aperture.lengths[0])
        oversampling = line if aperture.dimensions == 1 else _DIRECTIONS_A_BEAM[1]
        cosines = aperture.grid((1e9, 1e9), self.setup.sector, oversampling, np.inf).cosines
        check_budget(len(cosines) * (40 * link.pilots + 300), self.setup.memory, self.setup.ranges)
        return Points.of(cosines, np.zeros(len(cosines)))
