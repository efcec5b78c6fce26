"""Carry paths from one frame to the next."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .linear import power
from .search import DelayAxis

_WINDOW = 8  # taps that a path may move between frames and still be picked up without a search
_GATE = 12  # beamwidths that it may move and still keep its identity


@dataclass(frozen=True)
class Track:
    """The paths of the last frame, strongest first."""

    theta: np.ndarray  # (L, 3) as in `Fit`
    terms: np.ndarray
    ids: np.ndarray
    next_id: int
    age: int  # frames since the last full search


def resume(track: Track, y: np.ndarray, delays: DelayAxis, atoms: np.ndarray) -> np.ndarray:
    """Return the last paths (L, 3), whose `atoms` are (L, P, M), with their delays found again in `y` (P, M).

    At 30 GHz a tap is a centimetre, so delay is what a walking user changes beyond the reach of Gauss-Newton.
    """
    theta = track.theta.copy()
    heights = power(delays.profile((atoms.conj() * y).sum(1)))
    window = np.arange(-2 * _WINDOW, 2 * _WINDOW + 1)
    for row, path in zip(heights, theta, strict=True):
        near = round(2 * path[2] / delays.tap) + window
        path[2] = delays.peak(row, int(near[row.take(near, mode="wrap").argmax()]))
    return theta


def identify(track: Track | None, theta: np.ndarray, beamwidth: float, delays: DelayAxis) -> tuple[np.ndarray, int]:
    """Return an id for each path of `theta` (L, 3), that of the nearest earlier path or a new one, and the next id."""
    if track is None:
        return np.arange(len(theta)), len(theta)
    turned = np.abs(theta[:, None, 0] - track.theta[:, 0]) / beamwidth
    cost = turned + np.minimum(delays.distance(theta[:, None, 2], track.theta[:, 2]) / _WINDOW, 2)
    ids, taken = np.full(len(theta), -1), set()
    for place in np.argsort(cost, axis=None).tolist():
        new, old = divmod(place, len(track.ids))
        if ids[new] < 0 and old not in taken and turned[new, old] < _GATE:
            ids[new] = track.ids[old]
            taken.add(old)
    fresh = np.flatnonzero(ids < 0)
    ids[fresh] = track.next_id + np.arange(len(fresh))
    return ids, track.next_id + len(fresh)
