"""How far a dictionary reaches by default, how fine a coarse one is, and how large one may be."""

from __future__ import annotations

import math

from ...model.aperture import Grid, Sector
from ...model.link import Link

OVERSAMPLING = 2
"""Directions a beamwidth on each axis of the coarse grid. Chosen: a point between two loses 0.9 dB."""

RING_STEP = 2.6
"""Radians at the array's edge between the coarse grid's rings. Chosen: a point between two loses 0.7 dB."""

_DEFAULT_ATOMS = 24576  # chosen: of the coarse grid, were all directions to have as many rings as broadside
_DEFAULT_RINGS = 32  # chosen: as many as a small array gets to come nearer than an aperture
_FEWEST_RINGS = 3.0  # chosen


def coarse_grid(link: Link, ranges: tuple[float, float], sector: Sector) -> Grid:
    return link._aperture.grid(ranges, sector, OVERSAMPLING, RING_STEP)


def one_ring(link: Link) -> float:
    """Return the range in metres to which the farthest coarse ring reaches in."""
    return math.pi * link.fraunhofer_distance / (8 * RING_STEP)


def default_ranges(link: Link) -> tuple[float, float]:
    """From about an aperture to infinity: nearer for small arrays, where that is cheap, and farther for huge ones."""
    aperture = link._aperture
    spans = [link.aperture] if aperture.dimensions == 1 else OVERSAMPLING * aperture.lengths[:2]
    most_rings = max(_FEWEST_RINGS, _DEFAULT_ATOMS / math.prod(2 * span / link.wavelength for span in spans))
    nearest = min(link.aperture, max(link.aperture / 4, one_ring(link) / _DEFAULT_RINGS))
    return max(nearest, one_ring(link) / most_rings), math.inf


def check_budget(needed: float, memory: float, ranges: tuple[float, float]) -> None:
    """Refuse an estimator that would take more than `memory` bytes."""
    if needed > memory:
        raise ValueError(
            f"this estimator needs {needed / 1e9:.3g} GB, over its memory budget of {memory / 1e9:.3g} GB: raise the "
            f"nearest of `ranges` (now {ranges[0]:.3g} m), narrow `angles`, use fewer antennas, subcarriers or pilots, "
            "or raise `memory`"
        )
