"""The Cramér-Rao bound of a scene, in double precision and apart from the estimators' own model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..model import checks
from ..model.geometry import excess_distance
from ..model.link import SPEED_OF_LIGHT, Link
from ..model.propagation import Path, Propagation
from ..model.scene import Scene


@dataclass(frozen=True, eq=False)
class Bound:
    """The least errors of an unbiased estimator for one user. Paths keep the scene's order.

    Attributes:
        nmse: of the channel, as a ratio.
        sin_angle_error, range_error, delay_error: (paths,) standard errors; m and s. Infinite if unknowable.
    """

    nmse: float
    sin_angle_error: np.ndarray
    range_error: np.ndarray
    delay_error: np.ndarray


def cramer_rao_bound(link: Link, scene: Scene, snr_db: float, frame: int = 0) -> list[Bound]:
    """Return each user's exact bound, with five real unknowns a path: angle, range, delay and a complex gain.

    Delay and gain are free, so range is known only from the shape of the wavefront.
    """
    checks.instance("link", link, Link)
    checks.instance("scene", scene, Scene)
    snr = 10 ** (checks.real("snr_db", snr_db) / 10)
    propagation = scene._propagation
    if propagation.wavefront != "spherical" or not propagation.beam_split:
        raise ValueError("the bound needs a scene with spherical wavefronts and beam split")
    users = scene.paths(frame)
    if not all(any(path.gain for path in paths) for paths in users):
        raise ValueError("the bound needs at least one path, with a gain, for every user")
    return [_bound(link, propagation, paths, snr) for paths in users]


def _bound(link: Link, propagation: Propagation, paths: Sequence[Path], snr: float) -> Bound:
    size = 5 * len(paths)
    information, spread = np.zeros((2, size, size))
    for f in np.array_split(
        link.frequencies, min(link.subcarriers, 1 + size * link.subcarriers * link.antennas // 10**6)
    ):
        slopes = np.concatenate([_slopes(link, propagation, path, f) for path in paths])
        for total, rows in ((information, slopes @ link.weights.T), (spread, slopes)):
            real = rows.reshape(size, -1).view(float)
            total += real @ real.T
    whole = np.tile([0, 0, 0, 1, 0], len(paths))  # the slopes by log gain add up to h itself
    noise = whole @ information @ whole / (link.subcarriers * link.pilots * snr)

    scale = np.sqrt(information.diagonal()) + 1e-300
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    known = values > 1e-13 * values[-1]
    roots = vectors[:, known] / np.sqrt(values[known])
    roots = np.where(information.diagonal()[:, None] > 0, roots, 0) / scale[:, None]
    covariance = noise / 2 * roots @ roots.T
    errors = np.where((vectors[:, ~known] ** 2).sum(1) > 1e-6, np.inf, np.sqrt(covariance.diagonal()))
    return Bound(
        float(np.sum(covariance * spread) / (whole @ spread @ whole)), errors[0::5], errors[1::5], errors[2::5]
    )


def _slopes(link: Link, propagation: Propagation, path: Path, f: np.ndarray) -> np.ndarray:
    """(5, M, N): of one path's channel by sine, range, delay, log gain and phase."""
    x, r, sine = link.positions, path.range, path.sin_angle
    excess = excess_distance(x, sine, r)
    distance = r + excess
    absorption = propagation.atmosphere.attenuation(f)[:, None] * np.log(10) / 1e4 if propagation.atmosphere else 0
    k = 2 * np.pi / SPEED_OF_LIGHT * f[:, None]
    decay = absorption / 2 + 1j * k
    h = path.gain / (2 * k * distance) * np.exp(-decay * distance - 1j * k * SPEED_OF_LIGHT * path.delay)
    bend = (excess**2 - x**2) / (2 * r * distance) * (abs(sine) < 1)  # the slope of r_n - r by r
    return np.stack(
        [
            h * (decay + 1 / distance) * (r * x / distance),
            h * (excess / (r * distance) - (decay + 1 / distance) * bend),
            h * (-2j * np.pi * (f[:, None] - link.carrier)),
            h,
            1j * h,
        ]
    )
