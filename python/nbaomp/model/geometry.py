"""Distances, array gain and where a beam lands. Angles are sines; angle and range are seen from antenna 0."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from . import checks
from .link import SPEED_OF_LIGHT, Link

WAVEFRONTS = ("spherical", "fresnel", "plane")


def phasor(turns: np.ndarray) -> np.ndarray:
    """Return exp(-2j pi turns) as complex64, exact to single precision however large `turns` is."""
    return cis(((np.rint(turns) - turns) * (2 * np.pi)).astype(np.float32))


def cis(angle: np.ndarray) -> np.ndarray:
    """Return exp(j angle) for float32 radians, many times faster than `np.exp`."""
    out = np.empty(angle.shape, np.complex64)
    out.real, out.imag = np.cos(angle), np.sin(angle)
    return out


def excess_distance(x: np.ndarray, sine: ArrayLike, distance: ArrayLike, wavefront: str = "spherical") -> np.ndarray:
    """Return r_n - r in metres, (..., N), for antennas at `x` (N,) and points of shape (...)."""
    phi, inverse = np.asarray(sine, float)[..., None], 1 / np.asarray(distance, float)[..., None]
    if wavefront == "plane":
        inverse = 0 * inverse
    if wavefront == "fresnel":
        return x * x * (1 - phi * phi) * inverse / 2 - x * phi
    # The square root less r, in a form that neither cancels nor fails at infinite range.
    stretch = x * (x * inverse - 2 * phi)
    return stretch / (1 + np.sqrt(np.maximum(1 + stretch * inverse, 0)))


def cartesian(sine: ArrayLike, distance: ArrayLike) -> np.ndarray:
    """Return points as x + jy in metres: x along the array, y broadside."""
    phi = np.asarray(sine, float)
    return np.asarray(distance) * (phi + 1j * np.sqrt(np.maximum(1 - phi * phi, 0)))


def beam_split(link: Link, sin_angle: ArrayLike, range: ArrayLike) -> np.ndarray:
    """Return how far a beam made at the carrier for a point lands from it on each subcarrier (Theorem 1).

    Args:
        sin_angle, range: points of shape (...); range in metres.

    Returns:
        (..., M, 2): the offset of the sine of the angle, and of the range in metres. The second is NaN where
        the beam has no focus: at infinite range, at endfire, and where the shifted sine leaves [-1, 1].
    """
    checks.instance("link", link, Link)
    phi, r = np.asarray(sin_angle, float)[..., None], np.asarray(range, float)[..., None]
    eta = link.carrier / link.frequencies
    offsets = np.empty((*np.broadcast(phi, r, eta).shape, 2))
    offsets[..., 0] = (eta - 1) * phi
    landed, aimed = 1 - (eta * phi) ** 2, 1 - phi**2  # squared cosines
    with np.errstate(divide="ignore", invalid="ignore"):
        offsets[..., 1] = np.where((landed > 0) & (aimed > 0) & (r < np.inf), r * (landed / (eta * aimed) - 1), np.nan)
    return offsets


def array_gain(
    link: Link, focus: tuple[float, float], sin_angle: ArrayLike, range: ArrayLike, frequency: float | None = None
) -> np.ndarray:
    """Return the gain, 0 to 1, at given points of a phase-shifter beam made at the carrier.

    Args:
        focus: (sine of angle, range in metres) that the beam is made for.
        sin_angle, range: points of shape (...), which the result has too.
        frequency: at which the gain is taken, Hz. The carrier by default.
    """
    checks.instance("link", link, Link)
    frequency = link.carrier if frequency is None else checks.positive("frequency", frequency)
    beam = phasor(-excess_distance(link.positions, *focus) / link.wavelength)
    response = phasor(excess_distance(link.positions, sin_angle, range) * (frequency / SPEED_OF_LIGHT))
    return np.abs(response @ beam / link.antennas).astype(float) ** 2
