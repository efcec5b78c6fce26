"""A second hearing for paths near broadside.

Such a path fills only a tap or two, so P pilots tell it poorly from other atoms at its delay, and the coarse grid
may favour a wrong one. Further wrong paths then crowd in to make up the difference. The cure is to take out all
paths at that delay and to refine one path from each of the best atoms. A wide gap in the band makes every
path as doubtful, in delay.
"""

from __future__ import annotations

import numpy as np

from .fit import FREE, Fit
from .search import Search

_FEW_DIMENSIONS = 32  # pilots times taps
_FAINT = 200  # noise variances: below this, the misfit of a wrong atom does not show in the residual
_NEAR = 3.5  # taps


def _narrow(fit: Fit, search: Search) -> np.ndarray:
    taps = 1 + 2 * search.reach * np.abs(fit.theta[:, 0])
    return (fit.terms != FREE) & ((len(fit.y) * taps < _FEW_DIMENSIONS) | search.delays.gapped)


def _groups(fit: Fit, search: Search, suspects: np.ndarray) -> list[np.ndarray]:
    """For each suspect, strongest first: the delays of it and its weaker neighbours, then its own if it has any."""
    lags, worths = fit.theta[:, 2], fit.worths()
    groups = []
    for path in sorted(np.flatnonzero(suspects), key=lambda path: -worths[path]):
        crowd = (search.delays.distance(lags, lags[path]) < _NEAR) & (worths < 4 * worths[path])
        crowd[path] = True
        groups += [lags[crowd]] + [lags[[path]]] * int(crowd.sum() > 1)
    return groups


def contested(fit: Fit, search: Search, delays: np.ndarray) -> list[np.ndarray]:
    """Return groups of paths, by their delays, around the narrow paths that have a new peak at `delays` beside them."""
    suspects = _narrow(fit, search)
    if not suspects.any():
        return []
    beside = (search.delays.distance(fit.theta[:, 2:], delays) < _NEAR).any(1)
    return _groups(fit, search, suspects & beside)


def doubtful(fit: Fit, search: Search) -> list[np.ndarray]:
    """Return groups of paths, by their delays, around the narrow paths that are faint or crowded."""
    suspects = _narrow(fit, search)
    if not suspects.any():
        return []
    crowded = (search.delays.distance(fit.theta[:, 2:], fit.theta[:, 2]) < _NEAR).sum(1) > 1
    return _groups(fit, search, suspects & (crowded | (fit.worths() < _FAINT * fit.noise)))


def best_seat(fit: Fit, here: np.ndarray, search: Search, beamwidth: float) -> tuple[np.ndarray, float] | None:
    """Return the one path (1, 3) that best replaces the paths `here` (L,), and the residual energy with it."""
    rest = fit.residual + fit.span.remove((fit.atoms[here] * fit.gains[here, None, :]).sum(0))
    paths = fit.theta[here]
    seats, heights = search.rivals(rest, paths[fit.worths()[here].argmax(), 2], max(6, 64 // len(fit.y)))
    seats = seats[heights > 0.6 * heights[0]]
    if len(paths) == 1:
        turned = np.abs(seats[:, 0] - paths[0, 0]) > 0.4 * beamwidth
        seats = seats[turned | (search.delays.distance(seats[:, 2], paths[0, 2]) > 0.6)]
    fits = [Fit(fit.model, rest, seat[None], np.ones(1, int)).refined(1.0) for seat in seats]
    best = min(fits, key=lambda one: one.left, default=None)
    return None if best is None else (best.theta, best.left)
