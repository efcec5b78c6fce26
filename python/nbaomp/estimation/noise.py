"""The noise in a frame, measured without any model of its paths, and the results of methods that know little."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft
from scipy.special import gammaincinv

from ..model.aperture import Points
from .linear import energy, power
from .method import Setup
from .places import located
from .result import Result, decibels_of, snr_over

_QUIET_SHARE = 0.4  # chosen: at least this share of the taps is taken to hold noise alone
_FEWEST_SUBCARRIERS = 16  # chosen: with fewer, no tap is free of the paths
_MISFIT = 0.25  # of the signal: chosen. Paths that leave more beyond the noise do not describe the channel
MISFIT = "The paths that this method found leave much of the signal unexplained."
_OVERFITTED = 3.0  # chosen: a floor that is higher than this many times what a fit leaves is no noise
_NUTTALL = (0.3635819, 0.4891775, 0.1365995, 0.0106411)  # published: Nuttall's window, whose side lobes are 98 dB down


def noise_floor(ys: np.ndarray) -> np.ndarray:
    """Return (K,) the noise variance that the quiet delay taps of frames (K, P, M) show: never much too low."""
    pilots, subcarriers = ys.shape[1:]
    if subcarriers < _FEWEST_SUBCARRIERS:
        return power(ys).mean((1, 2)).astype(float)
    turns = 2 * np.pi * (np.arange(subcarriers) + 0.5) / subcarriers
    window = sum((-1) ** k * a * np.cos(k * turns) for k, a in enumerate(_NUTTALL))
    taps = power(scipy.fft.fft(ys * (window / np.linalg.norm(window)).astype(np.float32))).sum(1)
    rank = int(_QUIET_SHARE * subcarriers)
    return np.partition(taps, rank, axis=1)[:, rank].astype(float) / gammaincinv(pilots, _QUIET_SHARE)


def positions_only(
    setup: Setup,
    channel: Callable[[float], np.ndarray],
    snr_db: float,
    expected_nmse: float,
    points: Points | None = None,
    doubt: str = "",
) -> Result:
    """Return the result of a method that knows no more of a path than its point. `channel` takes a scale."""
    link, aperture = setup.link, setup.link._aperture
    points = Points(np.zeros((0, aperture.dimensions + 1))) if points is None else points
    unknown = np.full((len(points), *[aperture.dimensions + 1] * 2), np.nan)
    fields: dict[str, Any] = located(aperture, points, setup.sector, points.coordinates, unknown)
    fields["range_resolved"] = fields["range"] < link.fraunhofer_distance
    return Result(
        link=link,
        channel=channel,  # type: ignore[arg-type]
        snr_db=snr_db,
        gain_model="per-subcarrier",
        converged=not doubt,
        diagnosis=doubt,
        expected_nmse_db=decibels_of(expected_nmse),
        delay=np.full(len(points), np.nan),
        gain=np.full(len(points), np.nan, complex),
        path_id=np.arange(len(points)),
        **fields,
    )


def greedy_result(
    setup: Setup,
    channel: Callable[[float], np.ndarray],
    points: Points,
    y: np.ndarray,
    left: float,
    atoms: int,
    floor: float,
) -> Result:
    """Return the result of fitting `atoms` gains on every subcarrier of `y` (P, M), which leaves the energy `left`.

    What is left is noise and misfit. `floor` is the noise alone, where the delay taps show it. The channel's error is
    the misfit, and the share atoms / P of both that went into the gains.
    """
    pilots, mean = len(y), energy(y) / y.size
    if atoms >= pilots:
        return positions_only(setup, channel, snr_over(mean, floor), np.nan, points)
    rest = left / (y.size - atoms * y.shape[1])
    rest = max(rest, floor) if floor < _OVERFITTED * rest else rest  # choosing atoms among many takes up noise too
    noise = min(floor, rest)
    signal = max(mean - noise, 1e-30)
    misfit = (rest - noise) / signal
    expected = misfit + rest / signal * atoms / (pilots - atoms) if atoms else 1.0
    doubt = MISFIT if misfit > _MISFIT and rest > 1.5 * noise else ""
    return positions_only(setup, channel, snr_over(mean, rest), expected, points, doubt)
