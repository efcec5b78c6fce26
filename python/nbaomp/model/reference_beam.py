"""The wide beam that carries a frame's preamble and references."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from .aperture import Points
from .link import Link

_COVERS = np.linspace(0.5, 3, 11)  # chosen: the spans of cosines that the chirps which are tried sweep
_RANDOM_BEAMS = 8  # chosen
_POLISHING_ROUNDS = 30  # chosen
_DIRECTIONS = 2000  # chosen: about how many each beam is judged on
_WEAKEST_SHARE = 0.02  # chosen: a beam is as good as this quantile of its gain


@lru_cache(maxsize=8)
def wide_beam(link: Link) -> np.ndarray:
    """Return (N,) weights, of the pilots' rms modulus, that leave no direction in a deep null.

    A uniform line gets a chirp that sweeps all sines; that is part of version 1 of the frame. Any other array gets the
    best of some chirps, of seeded random phases and of its first antenna alone. On small arrays, where chirps have
    deep ripples, the Gerchberg-Saxton iteration flattens them first.
    """
    aperture, modulus = link._aperture, np.sqrt(np.mean(np.abs(link.weights) ** 2))
    if link.array._evenly_along_x:
        x = link.positions - link.antennas // 2 * link.spacing
        cover = min(2.0, link.wavelength / link.spacing)  # the sines that differ
        return np.exp(2j * np.pi * (cover * x**2 / (2 * link.antennas * link.spacing * link.wavelength))) * modulus
    rng = np.random.default_rng(0)
    places = aperture.antennas[:, : aperture.dimensions] - link.spacing / 2  # a symmetric beam has a null at endfire
    sweep = (places**2 / aperture.lengths).sum(1) / (2 * link.wavelength)
    beams = np.exp(2j * np.pi * np.vstack([np.outer(_COVERS, sweep), rng.random((_RANDOM_BEAMS, link.antennas))]))
    directions = rng.normal(size=(_DIRECTIONS, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    far = Points.of(directions[:, : aperture.dimensions], np.zeros(_DIRECTIONS))
    waves = np.exp(-2j * np.pi / link.wavelength * aperture.wavefront(far)[0])
    waves *= aperture.element_gains(aperture.directions(far.cosines), far.inverse_range)
    waves /= np.linalg.norm(waves, axis=1, keepdims=True)
    polished = beams
    for _ in range(_POLISHING_ROUNDS if link.antennas <= _DIRECTIONS // 8 else 0):
        polished = np.exp(1j * np.angle(np.exp(1j * np.angle(polished @ waves.T)) @ waves.conj()))
    beams = np.vstack([beams, polished, np.eye(1, link.antennas)])
    return beams[np.quantile(np.abs(waves @ beams.T), _WEAKEST_SHARE, axis=0).argmax()] * modulus
