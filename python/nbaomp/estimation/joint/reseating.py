"""A second hearing for paths near broadside.

Such a path fills only a tap or two, so P pilots tell it poorly from other atoms at its delay, and the coarse grid
may favour a wrong one. Further wrong paths then crowd in to make up the difference. The cure is to take out all
paths at that delay and to refine one path from each of the best atoms. A wide gap in the band makes every
path as doubtful, in delay.
"""

from __future__ import annotations

import numpy as np

from ..dictionary.search import Search
from .fit import FREE, Fit

_FEW_DIMENSIONS = 32  # pilots times taps
_FAINT = 200  # noise variances: below this, the misfit of a wrong atom does not show in the residual
_NEAR = 3.5  # taps


def _narrow(fit: Fit, search: Search) -> np.ndarray:
    taps = 1 + 2 * search.reach * np.abs(fit.theta[:, 0])
    return (fit.terms != FREE) & ((len(fit.y) * taps < _FEW_DIMENSIONS) | search.delays.gapped)


def _groups(fit: Fit, search: Search, suspects: np.ndarray) -> list[np.ndarray]:
    """For each suspect, strongest first: it with all weaker neighbours, with the narrow ones, and alone."""
    lags, worths, narrow = fit.theta[:, 2], fit.worths(), _narrow(fit, search)
    groups: dict[tuple[int, ...], None] = {}
    for path in sorted(np.flatnonzero(suspects), key=lambda path: -worths[path]):
        alone = np.arange(len(fit)) == path
        crowd = alone | ((search.delays.distance(lags, lags[path]) < _NEAR) & (worths < 4 * worths[path]))
        groups.update({tuple(np.flatnonzero(group)): None for group in (crowd, crowd & narrow, alone)})
    return [fit.theta[list(group)] for group in groups]


def members(fit: Fit, group: np.ndarray, search: Search, beamwidth: float) -> np.ndarray:
    """Return which paths (L,) are those of a `group` (n, 3), after they may have moved a little."""
    same = np.abs(fit.theta[:, :1] - group[:, 0]) < 0.3 * beamwidth
    return (same & (search.delays.distance(fit.theta[:, 2:], group[:, 2]) < 0.3)).any(1) & (fit.terms != FREE)


def contested(fit: Fit, search: Search, delays: np.ndarray) -> list[np.ndarray]:
    """Return groups of paths, each (n, 3), around the narrow paths that have a new peak at `delays` beside them."""
    suspects = _narrow(fit, search)
    if not suspects.any():
        return []
    beside = (search.delays.distance(fit.theta[:, 2:], delays) < _NEAR).any(1)
    return _groups(fit, search, suspects & beside)


def doubtful(fit: Fit, search: Search) -> list[np.ndarray]:
    """Return groups of paths, each (n, 3), around the narrow paths that are faint or crowded."""
    suspects = _narrow(fit, search)
    if not suspects.any():
        return []
    crowded = (search.delays.distance(fit.theta[:, 2:], fit.theta[:, 2]) < _NEAR).sum(1) > 1
    return _groups(fit, search, suspects & (crowded | (fit.worths() < _FAINT * fit.noise)))


def reseat(fit: Fit, here: np.ndarray, search: Search, beamwidth: float, allowance: float) -> Fit | None:
    """Return the fit in which one path best replaces the paths `here` (L,), if that is promising.

    Args:
        allowance: by how much the residual's energy may grow.
    """
    paths, one = fit.theta[here], np.ones(1, int)
    delay = paths[fit.worths()[here].argmax(), 2]
    # Neighbours that stay have bent toward the misfit, so a seat shows its merit only once they move too.
    beside = _narrow(fit, search) & ~here & (search.delays.distance(fit.theta[:, 2], delay) < _NEAR)
    local = here | beside
    rest = fit.residual + fit.span.remove((fit.atoms[local] * fit.gains[local, None]).sum(0))
    neighbours = Fit(fit.model, rest, fit.theta[beside], fit.terms[beside]).refined(1.0) if beside.any() else None
    count, least = (16, 0.4) if neighbours else (max(8, 64 // len(fit.y)), 0.6)
    starts, heights = search.rivals(neighbours.residual if neighbours else rest, delay, count)
    starts = starts[heights > least * heights[0]]
    if len(paths) == 1:
        turned = np.abs(starts[:, 0] - paths[0, 0]) > 0.4 * beamwidth
        starts = starts[turned | (search.delays.distance(starts[:, 2], paths[0, 2]) > 0.6)]
    trials = (
        neighbours.extended(start, 1) if neighbours else Fit(fit.model, rest, start, one) for start in starts[:, None]
    )
    best = min((trial.refined(4.0) for trial in trials), key=lambda trial: trial.left, default=None)
    if best is None or best.left >= fit.left + allowance:
        return None
    return fit.select(~local).extended(best.theta, best.terms)
