"""Array gain and where a beam lands. Directions and ranges are seen from antenna 0."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from . import checks
from .aperture import Aperture
from .link import SPEED_OF_LIGHT, Link

_FOCUS_ROUNDS = 2  # chosen: direction and range barely move each other
_LAGRANGE_ROUNDS = 6  # chosen


def phasor(turns: np.ndarray) -> np.ndarray:
    """Return exp(-2j pi turns) as complex64, exact to single precision however large `turns` is."""
    return cis(((np.rint(turns) - turns) * (2 * np.pi)).astype(np.float32))


def cis(angle: np.ndarray) -> np.ndarray:
    """Return exp(j angle) for float32 radians, many times faster than `np.exp`."""
    out = np.empty(angle.shape, np.complex64)
    out.real, out.imag = np.cos(angle), np.sin(angle)
    return out


def direction(sin_angle: ArrayLike, sin_elevation: ArrayLike = 0.0) -> np.ndarray:
    """Return the unit vectors (..., 3) in front of the array with these direction cosines along x and z."""
    u, v = np.broadcast_arrays(np.asarray(sin_angle, float), np.asarray(sin_elevation, float))
    return np.stack([u, np.sqrt(np.maximum(1 - u * u - v * v, 0)), v], -1)


def cartesian(sine: ArrayLike, distance: ArrayLike) -> np.ndarray:
    """Return points as x + jy in metres: x along the array, y broadside."""
    phi = np.asarray(sine, float)
    return np.asarray(distance) * (phi + 1j * np.sqrt(np.maximum(1 - phi * phi, 0)))


def beam_split(
    link: Link, sin_angle: ArrayLike, range: ArrayLike, sin_elevation: ArrayLike | None = None
) -> np.ndarray:
    """Return how far a beam made at the carrier for a point lands from it on each subcarrier (Theorem 1).

    Args:
        sin_angle, range, sin_elevation: points of shape (...): direction cosines along x and z, and metres.

    Returns:
        (..., M, 2): the offset of `sin_angle`, and of the range in metres. The second is NaN where the beam has
        no focus: at infinite range, at endfire, and where the shifted direction does not exist.
        If `sin_elevation` is given, its offset is a third entry.
    """
    checks.instance("link", link, Link)
    offsets = focus_offsets(link, direction(sin_angle, 0 if sin_elevation is None else sin_elevation), range)
    return offsets[..., :2] if sin_elevation is None else offsets


def focus_offsets(link: Link, directions: np.ndarray, ranges: ArrayLike) -> np.ndarray:
    """Return `beam_split` with all three offsets, (..., M, 3), for unit `directions` (..., 3) on any side.

    With eta = f_c / f, a beam made for (d, r) has at f the phases eta (-q.d + A(d) / (2 r)), where
    A(d) = |q|^2 - (q.d)^2. It lands where the array's response matches those best. The cosines along the array's
    axes become eta d. On a line A(eta d) is a multiple of A(d), which gives the paper's formula for the range.
    On other arrays the beam is astigmatic, and the match is by least squares over the antennas.
    """
    aperture, r = link._aperture, np.asarray(ranges, float)[..., None]
    axes, eta = aperture.axes[: aperture.dimensions], link.carrier / link.frequencies
    offsets = np.empty((*np.broadcast(directions[..., :1], r, eta).shape, 3))
    if aperture.dimensions == 1:
        along = directions @ axes.T
        there, here, shift = 1 - np.square(eta * along), 1 - along * along, (eta - 1) * along
        stretch = there / (eta * np.where((here > 0) & (r < np.inf), here, np.nan))
        offsets[..., 1] = np.where(there > 0, r * (stretch - 1), np.nan)
        offsets[..., 0], offsets[..., 2] = shift * axes[0, 0], shift * axes[0, 2]
        return offsets
    aimed = directions[..., None, :] @ axes.T
    with np.errstate(divide="ignore", invalid="ignore"):
        landed, stretch = _astigmatic_focus(aperture, aimed, eta, 1 / r)
        offsets[..., 1] = np.where(r < np.inf, r * (stretch - 1), np.nan)
    turn = (landed - aimed) @ axes
    if aperture.dimensions == 2 and aperture.axes[2, ::2].any():  # the cosine across the plane follows the others
        across = directions[..., None, :] @ aperture.axes[2]
        turn = turn + (np.copysign(aperture.directions(landed)[..., 2], across) - across)[..., None] * aperture.axes[2]
    offsets[..., ::2] = turn[..., ::2]
    return offsets


def _astigmatic_focus(
    aperture: Aperture, aimed: np.ndarray, eta: np.ndarray, inverse: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The cosines (..., M, dimensions) at which beams land, and their ranges (..., M) over those aimed at."""
    count = aperture.dimensions
    q = (aperture.antennas - aperture.antennas[0])[:, :count]
    products = (q[:, :, None] * q[:, None]).reshape(len(q), -1)
    moments = np.cov(np.column_stack([q, products]).T, bias=True)
    spread, cross = moments[:count, :count], moments[:count, count:]
    tilts = np.linalg.solve(spread, cross)  # the part of each product that a change of direction can stand for
    metric: np.ndarray = moments[count:, count:] - cross.T @ tilts

    def fresnel(d: np.ndarray) -> np.ndarray:
        return (np.eye(count) - d[..., :, None] * d[..., None, :]).reshape(*d.shape[:-1], count**2)

    wanted = eta[:, None] * aimed
    target, landed = eta[:, None] * fresnel(aimed), _nearest_direction(wanted, spread)
    for _ in range(_FOCUS_ROUNDS):
        own = fresnel(landed)
        share = ((own @ metric) * target).sum(-1) / ((own @ metric) * own).sum(-1)
        leftover = (target - np.nan_to_num(share)[..., None] * own) @ tilts.T
        landed = _nearest_direction(wanted - leftover * inverse[..., None] / 2, spread)
    exists = (share > 0) & ((landed * landed).sum(-1) < 1 + 1e-9)
    return landed, np.where(exists, 1 / share, np.nan)


def _nearest_direction(cosines: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Three cosines must have unit length: the unit vector nearest in the metric `spread`, by a Lagrange multiplier."""
    if cosines.shape[-1] < 3:
        return cosines
    values, vectors = np.linalg.eigh(spread)
    pulled, multiplier = cosines @ vectors * values, np.zeros((*cosines.shape[:-1], 1))
    for _ in range(_LAGRANGE_ROUNDS):  # Newton's method on 1 / length, which is nearly linear in the multiplier
        d = pulled / (values + multiplier)
        length = np.linalg.norm(d, axis=-1, keepdims=True)
        step = (length - 1) * length**2 / (d * d / (values + multiplier)).sum(-1, keepdims=True)
        multiplier = np.maximum(multiplier + step, -0.999 * values[0])
    return d / length @ vectors.T


def array_gain(
    link: Link,
    focus: tuple[float, ...],
    sin_angle: ArrayLike,
    range: ArrayLike,
    frequency: float | None = None,
    sin_elevation: ArrayLike = 0.0,
) -> np.ndarray:
    """Return the gain, 0 to 1, at given points of a phase-shifter beam made at the carrier.

    Args:
        focus: (sin_angle, range in metres) that the beam is made for, or (sin_angle, range, sin_elevation).
        sin_angle, range, sin_elevation: points of shape (...), which the result has too.
        frequency: at which the gain is taken, Hz. The carrier by default.
    """
    checks.instance("link", link, Link)
    frequency = link.carrier if frequency is None else checks.positive("frequency", frequency)
    wavefront = link._aperture.wavefront_from_first
    beam = phasor(-wavefront(direction(focus[0], *focus[2:]), focus[1]) / link.wavelength)
    difference = wavefront(direction(sin_angle, sin_elevation), np.asarray(range, float))
    return np.abs(phasor(difference * (frequency / SPEED_OF_LIGHT)) @ beam / link.antennas).astype(float) ** 2
