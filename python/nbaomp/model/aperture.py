"""An array as waves see it: path differences, their Jacobian, the distance between two points, and grids of points.

The aperture has a frame of its own. Its origin is the array's centre, where angle and curvature decouple. Its first
`dimensions` axes are those in which the antennas spread: one for a line, two for a plane, three otherwise. Only the
direction cosines along those axes can be measured; the next axis points to the side that is assumed.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .array import Array
from .pattern import amplitudes

WAVEFRONTS = ("spherical", "fresnel", "plane")

_THIN = 1 / 16  # wavelengths: a chosen limit. An array that is no thicker cannot tell its two sides apart
_EDGE_OVER_RMS = math.sqrt(45 / 4)  # derived: the peak of x^2 on a uniform line, over its standard deviation
_RMS_PHASE_A_BEAMWIDTH = 2 * math.pi / math.sqrt(12)  # derived: of a phase that turns once along a uniform line
_IDENTITY = np.eye(3)
_MOST_DIRECTIONS = 10**7  # a chosen limit


class Points:
    """L points in an aperture's frame. Each row of `coordinates` has the cosines and then the inverse range."""

    def __init__(self, coordinates: np.ndarray) -> None:
        self.coordinates = coordinates

    @staticmethod
    def of(cosines: np.ndarray, inverse_range: np.ndarray) -> Points:
        return Points(np.column_stack([cosines, inverse_range]))

    def __len__(self) -> int:
        return len(self.coordinates)

    @property
    def cosines(self) -> np.ndarray:
        """(L, dimensions)."""
        return self.coordinates[:, :-1]

    @property
    def inverse_range(self) -> np.ndarray:
        """(L,), 1/m, from the centre."""
        return self.coordinates[:, -1]

    def take(self, index: Any) -> Points:
        return Points(self.coordinates[index])


class Sector(NamedTuple):
    """The directions to search, as (lowest, highest) in degrees. An azimuth may go past 180 to span the back."""

    azimuths: tuple[float, float] = (-180.0, 180.0)
    elevations: tuple[float, float] = (-90.0, 90.0)

    def nearest(self, directions: np.ndarray) -> np.ndarray:
        """Return unit `directions` (..., 3), with those outside moved to the sector's edge."""
        x, y, z = np.moveaxis(directions, -1, 0)
        middle, half = np.radians(np.mean(self.azimuths)), np.radians(np.ptp(self.azimuths) / 2)
        azimuth = middle + np.clip((np.arctan2(x, y) - middle + np.pi) % (2 * np.pi) - np.pi, -half, half)
        elevation = np.clip(np.arctan2(z, np.hypot(x, y)), *np.radians(self.elevations))
        level = np.cos(elevation)
        return np.stack([level * np.sin(azimuth), level * np.cos(azimuth), np.sin(elevation)], -1)


class Grid(NamedTuple):
    """Directions and, along each, `rings` points that are uniform in inverse range from `low` to `high`."""

    cosines: np.ndarray
    rings: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @property
    def size(self) -> int:
        return int(self.rings.sum())

    def points(self) -> tuple[Points, np.ndarray]:
        """Return the points, and the ring (Q,) of each, counted from the far end."""
        direction = np.repeat(np.arange(len(self.rings)), self.rings)
        ring = np.arange(len(direction)) - (np.cumsum(self.rings) - self.rings)[direction]
        step = (self.high - self.low) / self.rings
        return Points.of(self.cosines[direction], self.low[direction] + (ring + 0.5) * step[direction]), ring


def path_difference(along: Any, squares: Any, inverse_range: Any) -> tuple[Any, Any]:
    """Return r_n - r in metres and the taper r / r_n, for antennas at q and a point at r d from one origin.

        r_n = sqrt(r^2 - 2 r q.d + |q|^2)

    The form used here neither cancels nor fails at infinite range. `along` is q.d, and `squares` is |q|^2.
    """
    stretch = squares * inverse_range - 2 * along
    ratio = np.sqrt(np.maximum(1 + stretch * inverse_range, 1e-24))
    return stretch / (1 + ratio), 1 / ratio


def path_slopes(squares: Any, difference: Any, taper: Any) -> tuple[Any, Any]:
    """Return the Jacobian of `path_difference`, from its results: by q.d, and by inverse range.

    d(r_n - r) / d(q.d) = -r / r_n        d(r_n - r) / d(1/r) = (|q|^2 - (r_n - r)^2) r / (2 r_n)
    """
    return -taper, (squares - difference * difference) * (0.5 * taper)


class Aperture:
    """The geometry of an array at one wavelength.

    Attributes:
        dimensions: in how many axes the antennas spread.
        centre, axes: the frame's origin (3,) and its unit axes as rows (3, 3), in the array's coordinates.
        antennas: (N, 3) their places in the frame, m.
        lengths: (dimensions,) of the uniform line with the same spread along each axis, m.
        radius: the distance of the farthest antenna from the centre, m.
    """

    def __init__(self, array: Array, wavelength: float) -> None:
        self.array, self.wavelength = array, wavelength
        self.centre = array.positions.mean(0)
        self.dimensions, self.axes = _frame(array, array.positions - self.centre, _THIN * wavelength)
        self.antennas = (array.positions - self.centre) @ self.axes.T
        self.squares = np.square(self.antennas).sum(1)
        self.lengths = math.sqrt(12) * self.antennas[:, : self.dimensions].std(0)
        self.radius = math.sqrt(self.squares.max())

    # Between the frame and the array's coordinates.

    def directions(self, cosines: np.ndarray) -> np.ndarray:
        """Return the unit vectors (..., 3) in the frame that have these `cosines`, on the side that is assumed."""
        if self.dimensions == 3:
            return cosines
        whole = np.zeros((*cosines.shape[:-1], 3))
        whole[..., : self.dimensions] = cosines
        whole[..., self.dimensions] = np.sqrt(np.maximum(1 - (cosines * cosines).sum(-1), 0))
        return whole

    def confined(self, cosines: np.ndarray) -> np.ndarray:
        """Return the nearest `cosines` (..., dimensions) that belong to a direction."""
        length = np.sqrt((cosines * cosines).sum(-1, keepdims=True))
        return cosines / (length if self.dimensions == 3 else np.maximum(length, 1))

    def from_first(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """Return the points as antenna 0 sees them: unit vectors (L, 3) in the frame, and inverse ranges (L,)."""
        toward = self.directions(points.cosines) - self.antennas[0] * points.inverse_range[:, None]
        stretch = np.maximum(np.sqrt((toward * toward).sum(1)), 1e-6)
        return toward / stretch[:, None], points.inverse_range / stretch

    def mirrored(self, directions: np.ndarray) -> np.ndarray:
        """Return `directions` (..., 3) in the frame, on the side that is not assumed."""
        return directions * np.where(np.arange(3) == self.dimensions, -1, 1)

    def shares(self) -> np.ndarray:
        """Return (N, dimensions): how far along each axis each antenna is, from 0 to 1."""
        places = self.antennas[:, : self.dimensions]
        return (places - places.min(0)) / np.ptp(places, axis=0)

    # Waves.

    def wavefront(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """Return the path difference r_n - r in metres and the taper r / r_n, each (L, N), with r from the centre."""
        along = self.directions(points.cosines) @ self.antennas.T
        return path_difference(along, self.squares, points.inverse_range[:, None])

    def wavefront_from_first(
        self, directions: np.ndarray, ranges: np.ndarray | float, shape: str = "spherical"
    ) -> np.ndarray:
        """Return r_n - r in metres, (..., N), for points at `ranges` (...) from antenna 0.

        Args:
            directions: (..., 3) unit vectors in the array's coordinates.
            shape: one of `WAVEFRONTS`.
        """
        offsets = self.array.positions - self.array.positions[0]
        along, squares, inverse = directions @ offsets.T, np.square(offsets).sum(1), 1 / np.asarray(ranges)[..., None]
        if shape == "spherical":
            return path_difference(along, squares, inverse)[0]
        return (squares - along * along) * (inverse / 2 if shape == "fresnel" else 0 * inverse) - along

    def element_gains(self, directions: np.ndarray, inverse_range: np.ndarray) -> np.ndarray | float:
        """Return each antenna's amplitude gain (..., N) toward points with `directions` (..., 3) in the frame."""
        if self.array.pattern is None:
            return 1.0
        toward = (directions[..., None, :] - self.antennas * inverse_range[..., None, None]) @ self.axes
        toward /= np.maximum(np.linalg.norm(toward, axis=-1, keepdims=True), 1e-12)
        return amplitudes(self.array.pattern, self.array.facing, toward)

    # The distance between two points, and grids.

    @cached_property
    def _curvature_modes(self) -> np.ndarray:
        """(9, modes): a root of the covariance over the antennas of the products q_i q_j."""
        products = (self.antennas[:, :, None] * self.antennas[:, None]).reshape(-1, 9)
        values, vectors = np.linalg.eigh(np.cov(products.T, bias=True))
        kept = values >= 1e-6 * values[-1]
        return vectors[:, kept] * np.sqrt(np.abs(values[kept]))

    def _curvatures(self, cosines: np.ndarray) -> np.ndarray:
        """(L, modes), m^2: the Fresnel term |q|^2 - (q.d)^2, in coordinates whose length is its rms over the array."""
        d = self.directions(cosines)
        return (_IDENTITY - d[:, :, None] * d[:, None]).reshape(-1, 9) @ self._curvature_modes

    def signatures(self, points: Points) -> np.ndarray:
        """Return coordinates (L, ...) in which the distance between two points is in beamwidths.

        That is the rms over the array of the difference of their phases, to second order, with 1 for the step from
        the peak of a uniform line's beam to its first null.
        """
        scale = np.pi / self.wavelength / _RMS_PHASE_A_BEAMWIDTH
        curvatures = scale * points.inverse_range[:, None] * self._curvatures(points.cosines)
        return np.concatenate([points.cosines * (self.lengths / self.wavelength), curvatures], axis=1)

    def distance(self, a: Points, b: Points) -> np.ndarray:
        """Return (A, B): the distance in beamwidths from each of the points `a` to each of `b`."""
        both = self.signatures(Points(np.concatenate([a.coordinates, b.coordinates])))
        gaps = both[: len(a), None] - both[len(a) :]
        return np.sqrt((gaps * gaps).sum(-1))

    def angular_distance(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Return (A, B): the same between the cosines `a` and `b`, whatever their ranges."""
        gaps = (a[:, None] - b) * (self.lengths / self.wavelength)
        return np.sqrt((gaps * gaps).sum(-1))

    def grid(self, ranges: tuple[float, float], sector: Sector, oversampling: float, phase_step: float) -> Grid:
        """Lay `oversampling` directions a beamwidth on each axis, and rings `phase_step` radians apart at the edge.

        `ranges` and `sector` are seen from antenna 0. Endfire needs fewer rings than broadside.
        """
        counts = np.maximum(4, np.rint(oversampling * 2 * self.lengths / self.wavelength))
        if counts.max() ** min(self.dimensions, 2) > _MOST_DIRECTIONS:
            raise ValueError(
                f"the array is {self.array.size / self.wavelength:g} wavelengths across, with a spacing of "
                f"{self.array.spacing:g} m: that is too wide to search"
            )
        cosines = self.confined(_lattice(counts.astype(int)))
        first, (near, far) = self.antennas[0], ranges
        ahead = self.directions(cosines) @ first
        aside = first @ first - ahead**2
        high = 1 / np.maximum(np.sqrt(np.maximum(near**2 - aside, 0)) + ahead, min(near, self.radius))
        low = np.minimum(1 / np.maximum(far + ahead, near / 2), high)
        edge = _EDGE_OVER_RMS * np.linalg.norm(self._curvatures(cosines), axis=1)
        rings = np.clip(np.ceil(np.pi / self.wavelength * edge * (high - low) / phase_step), 1, 1e9).astype(int)
        kept = np.ones(len(cosines), bool)
        if sector != Sector():
            gaps = np.min([self.outside(Points.of(cosines, inverse), sector).min(0) for inverse in (low, high)], axis=0)
            kept = gaps <= max(0.75 / oversampling, gaps.min())  # every direction in the sector keeps its nearest
        return Grid(cosines[kept], rings[kept], low[kept], high[kept])

    def outside(self, points: Points, sector: Sector) -> np.ndarray:
        """Return (2, L): how many beamwidths the points, and their mirror images, lie outside a sector."""
        seen = self.from_first(points)[0]
        both = np.stack([seen, self.mirrored(seen)])
        gaps = sector.nearest(both @ self.axes) @ self.axes.T - both
        scales = np.full(3, self.lengths.max())
        scales[: self.dimensions] = self.lengths
        return np.linalg.norm(gaps * scales, axis=-1) / self.wavelength


def _lattice(counts: np.ndarray) -> np.ndarray:
    """Cosines that cover a line's directions evenly, a plane's with a hexagonal lattice, or the whole sphere."""
    if len(counts) == 3:  # a Fibonacci lattice with the area of one cell for each point
        total = math.ceil(np.pi * counts.max() ** 2)
        z, azimuth = (np.arange(total) + 0.5) * (2 / total) - 1, np.pi * (3 - math.sqrt(5)) * np.arange(total)
        return np.column_stack([np.sqrt(1 - z * z) * np.sin(azimuth), np.sqrt(1 - z * z) * np.cos(azimuth), z])
    if len(counts) == 1:
        return ((np.arange(counts[0]) + 0.5) * (2 / counts[0]) - 1)[:, None]
    column, row = np.indices(counts + np.array([1, 0])).reshape(2, -1)
    cosines = np.column_stack([column + 0.5 * (row % 2), row + 0.5]) * (2 / counts) - 1
    return cosines[np.linalg.norm(np.maximum(np.abs(cosines) - 1 / counts, 0), axis=1) < 1]


def _frame(array: Array, offsets: np.ndarray, thin: float) -> tuple[int, np.ndarray]:
    """The number of axes in which `offsets` (N, 3) spread by more than `thin`, and the frame's axes as rows."""
    principal = np.linalg.eigh(offsets.T @ offsets)[1].T[::-1]
    dimensions = max(1, int((np.ptp(offsets @ principal.T, axis=0) > thin).sum()))
    if dimensions == 3:
        return 3, np.eye(3)
    x, y, z = np.eye(3)
    facing = [] if array.pattern is None else [array.facing.mean(0)]
    axes: list[np.ndarray] = []
    for space, wishes in ((principal[:dimensions], [x, z, y]), (principal[dimensions:], [*facing, y, z, x])):
        for wish in wishes:  # Gram-Schmidt, so that the axes are x, y and z themselves wherever they can be
            axis = space.T @ (space @ wish)
            axis -= sum((other * (other @ axis) for other in axes), np.zeros(3))
            if np.linalg.norm(axis) > 0.1:
                axes.append(np.where(np.abs(axis) < 1e-12, 0, axis / np.linalg.norm(axis)))
    return dimensions, np.array(axes)
