"""A second search for a frame in which an obstacle hides part of the array from some paths.

The greedy search tries whole paths first, and takes what they leave as diffuse. A path that is blocked, and is also
weak or near broadside, matches no whole path well enough. Once one sharp edge has been found, others are likely. So
this search keeps only the paths that have such edges, and gives each new path a window from the start.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .fit import Fit
from .margins import crowded
from .multistart import ROUGH, alone
from .paths import Paths
from .peaks import find_peaks
from .residual import Residual
from .settling import lenient_cost, relit, settled
from .windows import is_sharp, windowed_starts

_ROUNDS = 6  # a chosen limit
_STARTS = 4  # chosen: at each delay
_SAME_DELAY = 1.0  # taps: derived, well within what `windowed_starts` covers
_MISFIT = 0.01  # of a path's energy: chosen. With more left in its taps, it is sought anew


def relighted(fit: Fit, most: int) -> Fit | None:
    """Return a cheaper fit of at most `most` paths, if `fit` has a sharp window and leaves more than noise."""
    sharp = np.array([is_sharp(window) for window in fit.paths.windows], bool)
    explained = fit.disturbance is None and fit.flat and Residual(fit).quiet and (sharp.all() or not crowded(fit))
    if not sharp.any() or len(fit.span) or explained:
        return None
    paths = fit.paths.take(np.flatnonzero(sharp))
    best, failed = Fit(fit.model, fit.y, paths._replace(terms=np.ones_like(paths.terms)), None, fit.slots), set[int]()
    for _ in range(_ROUNDS):
        if Residual(best).quiet:
            break
        trial = next((new for new in _changes(best, most, failed) if lenient_cost(new) < lenient_cost(best) - 1), None)
        if trial is None:
            break
        best = trial
    best = settled(relit(best, list(best.paths.labels)))
    return best if len(best) and lenient_cost(best) < fit.cost - 1 else None


def _changes(fit: Fit, most: int, failed: set[int]) -> Iterator[Fit]:
    """The fit with a new path, and then with each path that fits poorly sought anew."""
    residual = Residual(fit)
    delays = [float((residual.windows[0] + residual.loudness).argmax()) / 2]
    if (peaks := find_peaks(residual, 1)) and fit.model.delays.distance(peaks.paths.delay, delays[0])[0] > _SAME_DELAY:
        delays.append(float(peaks.paths.delay[0]))
    if len(fit) < most:
        yield _best(fit, [start for d in delays for start in windowed_starts(fit.model, fit.residual, d, _STARTS)])
    excess = residual.near(fit.paths.delay, fit.spreads)[0]
    for path in np.argsort(-excess).tolist():
        if excess[path] > _MISFIT * fit.energies[path] and fit.paths.labels[path] not in failed:
            failed.add(fit.paths.labels[path])
            own, only = fit.paths.take([path]), np.arange(len(fit)) == path
            starts = windowed_starts(fit.model, alone(fit, only).y, float(own.delay[0]), _STARTS)
            yield _best(fit.select(~only), [*starts, Paths.new(own.points, own.delay, window=own.windows[0])])


def _best(fit: Fit, starts: list[Paths]) -> Fit:
    """The fit with the best of some paths added, and all windows brought up to date."""
    trials = (relit(fit.extended(start).refined(ROUGH), list(start.labels)) for start in starts)
    best = min(trials, key=lambda trial: trial.cost)
    return settled(relit(best, [], best.paths.labels))
