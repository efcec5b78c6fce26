"""What all fits on one link share: the dictionary, the limits and priors of a path, and the price of a path."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import gammainccinv

from ...model.aperture import Points
from ...model.link import SPEED_OF_LIGHT
from ..dictionary.limits import one_ring
from ..dictionary.manifold import Manifold
from ..dictionary.search import Search
from ..linear import power, shares
from ..method import Setup
from .paths import Paths

MAX_PATHS = 64
MAX_TERMS = 64
"""Chosen limits on the paths in a fit, and on the polynomial terms of one path's gain."""

_MEASUREMENTS_A_PATH = 5  # chosen: twice what a path's unknowns use up
_BYTES_A_MEASUREMENT = 2000  # measured: what a fit of many paths takes
_LOUD_CHANCE = 0.02  # chosen: that noise alone makes some stretch of delays count as loud
_INNERMOST = 4  # chosen: a path may move in to this many times the inverse of the nearest range
_OUTERMOST = 1e3  # chosen: and out to this many Fraunhofer distances
_RANGE_OCTAVES = 4  # chosen: a prior that is uniform in log range is this many times as wide as the inverse range


class Model:
    """Attributes:
    dimensions: direction cosines of a path. With inverse range and delay it has `unknowns` real ones beside its gain.
    limits: (lowest, highest) inverse range, and the mean and width of a weak Gaussian prior on it. That prior
        decides only where the data do not: at endfire, in the far field, or in deep noise.
    information: (unknowns,) the Fisher information of each at unit SNR, times its prior's width squared over 2 pi.
    polynomials: (terms, M), orthogonal over the subcarriers, of mean square 1, the first one constant.
    """

    def __init__(self, setup: Setup) -> None:
        link = self.link = setup.link
        self.setup, self.aperture, self.size = setup, link._aperture, link.pilots * link.subcarriers
        self.manifold = manifold = Manifold(link, response=setup.response)
        self.search = Search(manifold, setup.ranges, setup.sector, setup.memory - _BYTES_A_MEASUREMENT * self.size)
        self.delays = self.search.delays
        self.dimensions, self.unknowns = self.aperture.dimensions, self.aperture.dimensions + 2
        self.most_paths = min(MAX_PATHS, self.size // _MEASUREMENTS_A_PATH)
        self.cache: dict[str, Any] = {}
        """What the model's optional parts compute when they are first needed."""

        (near, far), radius = setup.ranges, self.aperture.radius
        nearest = max(near - radius, min(near, radius))
        farthest = _OUTERMOST * max(link.fraunhofer_distance, near)
        self.limits = np.array([1 / farthest, _INNERMOST / nearest, (near * far) ** -0.5, 0.5 / nearest])
        self.slope_factors = np.array(
            [-2j * np.pi * link.frequencies / SPEED_OF_LIGHT, -2j * np.pi * self.delays.cycles], np.complex64
        )

        self.information = self._information()
        self.range_widths = np.array([1 / nearest - 1 / far, _RANGE_OCTAVES, 1 / one_ring(link)])

        terms = max(1, min(MAX_TERMS, link.subcarriers // 2))
        basis = np.linalg.qr(np.polynomial.chebyshev.chebvander(manifold.offsets / manifold.offsets[-1], terms - 1))[
            0
        ].T
        self.polynomials = np.ascontiguousarray(
            basis * np.sign(basis[:, -1:]) * math.sqrt(link.subcarriers), np.complex64
        )

        # Under noise alone the energy in a window of taps is Gamma-distributed.
        dimensions = link.pilots * np.minimum(2 * self.search.widths + 0.5, link.subcarriers)
        lengthening = (2 * self.search.widths + 0.5) * link.pilots / dimensions
        self.loud = lengthening * gammainccinv(dimensions, _LOUD_CHANCE / self.delays.size)
        """(levels,) noise variances: the energy under an atom of each width that noise seldom reaches."""

    def _information(self) -> np.ndarray:
        """2 var(slope of the phase) width^2 / (2 pi) for up to two cosines, inverse range and delay.

        Each antenna counts by the power that the weights give it. The width of inverse range is left to `path_price`.
        """
        powers, q = power(self.manifold.weights).sum(1).astype(float), self.aperture.antennas
        moments = np.cov(np.column_stack([q, q * q]).T, aweights=powers + 1e-9, bias=True)
        across = np.linalg.eigvalsh(moments[:3, :3])[-min(self.dimensions, 2) :]
        spans = 4.0 if self.dimensions < 3 else 4 * np.pi  # squared, of a cosine's prior
        bend = moments[3:, 3:].sum() - moments[:3, 3:].sum(1) @ np.linalg.pinv(moments[:3, :3], 1e-9) @ moments[
            :3, 3:
        ].sum(1)
        spreads = np.append(across * spans, max(bend, 0) / 4) / self.link.wavelength**2
        return 4 * np.pi * np.append(spreads, self.delays.cycles.var() * self.delays.taps**2)

    def responses(self, sets: Sequence[Paths]) -> list[np.ndarray]:
        """Return `Manifold.beamspace_with_slopes` of each set of paths, from one call if none has a window."""
        if len(sets) < 2 or any(any(paths.windows) for paths in sets):
            return [self.manifold.beamspace_with_slopes(paths.points, paths.visibility) for paths in sets]
        points = Points(np.concatenate([paths.points.coordinates for paths in sets]))
        return shares(self.manifold.beamspace_with_slopes(points), (paths.size for paths in sets))

    @cached_property
    def no_paths(self) -> Paths:
        return Paths.new(Points(np.zeros((0, self.dimensions + 1))), [])
