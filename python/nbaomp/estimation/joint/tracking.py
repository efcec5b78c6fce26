"""Carry paths from one frame to the next."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..dictionary.search import DelayAxis
from ..linear import power

_WINDOW = 8  # taps that a path may move between frames and still be picked up without a search
_STEADY_WINDOW = 1
_GATE = 12  # beamwidths that it may move and still keep its identity


@dataclass(frozen=True)
class Track:
    """The paths of the last frame, strongest first."""

    theta: np.ndarray  # (L, 3) as in `Fit`
    terms: np.ndarray
    steps: np.ndarray  # (L, 3) how the sines and delays changed since the frame before
    ids: np.ndarray
    next_id: int
    age: int  # frames since the last full search


def resume(theta: np.ndarray, steps: np.ndarray, y: np.ndarray, delays: DelayAxis, atoms: np.ndarray) -> np.ndarray:
    """Return the paths `theta` (L, 3), with `atoms` (L, P, M), with their delays found again in `y` (P, M).

    At 30 GHz a tap is a centimetre, so delay is what a walking user changes beyond the reach of Gauss-Newton.
    """
    theta = theta.copy()
    heights = power(delays.profile((atoms.conj() * y).sum(1)))
    for row, path, step in zip(heights, theta, steps[:, 2].tolist(), strict=True):
        # Once its pace is known, a faint path is sought only where expected, clear of its strong neighbours.
        reach = 2 * (_STEADY_WINDOW if step else _WINDOW)
        near = np.arange(-reach, reach + 1) + round(2 * path[2] / delays.tap)
        path[2] = delays.peak(row, int(near[row.take(near, mode="wrap").argmax()]))
    return theta


def follow(
    last: Track | None, theta: np.ndarray, terms: np.ndarray, age: int, beamwidth: float, delays: DelayAxis
) -> Track:
    """Return the track of paths `theta` (L, 3). Each keeps the id of the nearest earlier path, or gets a new one."""
    steps = np.zeros(theta.shape)
    if last is None:
        return Track(theta, terms, steps, np.arange(len(theta)), len(theta), age)
    turned = np.abs(theta[:, None, 0] - last.theta[:, 0]) / beamwidth
    moved = delays.distance(theta[:, None, 2], last.theta[:, 2]) / _WINDOW
    ids, taken = np.full(len(theta), -1), set()
    for place in map(int, np.argsort(turned + np.minimum(moved, 2), axis=None)):
        new, old = divmod(place, len(last.ids))
        if ids[new] < 0 and old not in taken and turned[new, old] < _GATE:
            ids[new] = last.ids[old]
            taken.add(old)
            steps[new, ::2] = (theta[new, ::2] - last.theta[old, ::2]) * (moved[new, old] < 2)
    fresh = np.flatnonzero(ids < 0)
    ids[fresh] = last.next_id + np.arange(len(fresh))
    return Track(theta, terms, steps, ids, last.next_id + len(fresh), age)
