"""Points as the estimators see them, and grids of such points.

A point is (sine, inverse range) from the array's *centre*, where angle and curvature decouple.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...model.link import SPEED_OF_LIGHT, Link


def shift_origin(sine: np.ndarray, inverse: np.ndarray, by: float) -> tuple[np.ndarray, np.ndarray]:
    """Return (sine, inverse range) of the same points from an origin `by` metres farther along the array."""
    stretch = np.sqrt(np.maximum(1 + by * inverse * (by * inverse - 2 * sine), 1e-12))
    return np.minimum(np.maximum((sine - by * inverse) / stretch, -1), 1), inverse / stretch


def default_ranges(link: Link) -> tuple[float, float]:
    """From about an aperture to infinity: nearer for small arrays, where that is cheap, and farther for huge ones."""
    one_ring = math.pi * link.fraunhofer_distance / (8 * 2.6)  # the range that one coarse ring reaches in to
    most_rings = max(3.0, 24576 / (2 * link.aperture / link.wavelength))  # about 32768 coarse atoms in all
    nearest = min(link.aperture, max(link.aperture / 4, one_ring / 32))
    return max(nearest, one_ring / most_rings), math.inf


@dataclass(frozen=True)
class Grid:
    """Points uniform in sine and, at each sine, in inverse range. Endfire needs fewer rings than broadside.

    `rings`, `low` and `high` have one entry an angle: the number of ranges, and the span of their inverses.
    """

    sines: np.ndarray
    rings: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @staticmethod
    def lay(link: Link, ranges: tuple[float, float], oversampling: float, phase_step: float) -> Grid:
        """Lay `oversampling` angles a beamwidth, and rings `phase_step` radians apart at the array's edge."""
        count = max(4, round(oversampling * 2 * link.antennas * link.spacing / link.wavelength))
        if count > 10**7:
            raise ValueError(
                f"spacing ({link.spacing:g} m) is {link.spacing / link.wavelength:g} wavelengths: too wide"
            )
        sines = (np.arange(count) + 0.5) * (2 / count) - 1
        half, (near, far) = link.aperture / 2, ranges
        across = half**2 * (1 - sines**2)
        high = 1 / np.maximum(np.sqrt(np.maximum(near**2 - across, 0)) - half * sines, min(near, half))
        low = np.minimum(1 / np.maximum(far - half * sines, near / 2), high)
        phase = np.pi * link.carrier / SPEED_OF_LIGHT * across * (high - low)
        return Grid(sines, np.clip(np.ceil(phase / phase_step), 1, 1e9).astype(int), low, high)

    def __len__(self) -> int:
        return int(self.rings.sum())

    def points(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return sine, inverse range (1/m) and ring number, counted from the far end; each (Q,)."""
        angle = np.repeat(np.arange(len(self.sines)), self.rings)
        ring = np.arange(len(angle)) - (np.cumsum(self.rings) - self.rings)[angle]
        step = (self.high - self.low) / self.rings
        return self.sines[angle], self.low[angle] + (ring + 0.5) * step[angle], ring


def check_budget(needed: float, memory: float, ranges: tuple[float, float]) -> None:
    """Refuse an estimator that would take more than `memory` bytes."""
    if needed > memory:
        raise ValueError(
            f"this estimator needs {needed / 1e9:.3g} GB, over its memory budget of {memory / 1e9:.3g} GB: raise the "
            f"nearest of `ranges` (now {ranges[0]:.3g} m), use fewer antennas, subcarriers or pilots, or raise `memory`"
        )
