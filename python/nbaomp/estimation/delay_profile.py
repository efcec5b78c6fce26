"""The power delay profile of an estimate at antenna 0: a periodogram of its response with a Hann window w,

    profile(delay) = | sum_m w_m h_m exp(2j pi f_m delay) / sum_m w_m |^2

so that a lone path peaks at its delay, with its power. Delays are known modulo 1 / the subcarrier spacing.
"""

from __future__ import annotations

import numpy as np
import scipy.fft

from ..model.link import Link

OVERSAMPLING = 4
"""Delays in a profile for each subcarrier. Chosen: a peak that falls between two loses under 0.1 dB."""

FLOOR_DB = -200.0
"""Where a profile has no power. Chosen."""

_FINER = 16  # chosen: subcarriers that lie on no comb are rounded to one this much finer than their least spacing


def response(link: Link, gains: np.ndarray | None, delays: np.ndarray | None) -> np.ndarray | None:
    """Return h (M,) at antenna 0 of paths with a result's `gain` and `delay`; None if there are none, or not known."""
    if gains is None or delays is None or not len(gains) or not (np.isfinite(gains) & np.isfinite(delays)).all():
        return None
    ramps = np.exp(-2j * np.pi * np.outer(link.frequencies - link.carrier, delays))
    return ramps @ gains * (link.carrier / link.frequencies)


def profile(link: Link, h: np.ndarray | None) -> np.ndarray:
    """Return the profile of `h` (M,) in dB, at `OVERSAMPLING` * M delays from 0 to 1 / `link.subcarrier_spacing`."""
    size = OVERSAMPLING * link.subcarriers
    if h is None:
        return np.full(size, FLOOR_DB)
    steps = (link.frequencies - link.frequencies[0]) / link.subcarrier_spacing
    window = np.sin(np.pi * (steps + 0.5) / (steps[-1] + 1)) ** 2
    comb = np.zeros(_FINER * size, complex)
    np.add.at(comb, np.rint(_FINER * steps).astype(int) % len(comb), h * window / window.sum())
    return 20 * np.log10(np.maximum(np.abs(scipy.fft.ifft(comb, norm="forward")[:size]), 10 ** (FLOOR_DB / 20)))
