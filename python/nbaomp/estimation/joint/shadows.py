"""A second search for a frame in which an obstacle hides part of the array from some paths.

The greedy search tries whole paths first, and takes what they leave as diffuse. A path that is blocked, and is also
weak or near broadside, matches no whole path well enough. Once one sharp edge has been found, others are likely. So
this search keeps only the paths that have such edges, and gives each new path a window from the start.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .fit import Fit
from .margins import crowd, crowded
from .multistart import ROUGH, SAME_DELAY, alone, narrow
from .paths import Paths
from .residual import Residual
from .settling import lenient_cost, relit, settled
from .windows import is_sharp, windowed_starts

_ROUNDS = 6  # a chosen limit
_STARTS = 10  # chosen
_MISFIT, _LOUD = 0.003, 3.0  # chosen: a share of a path's energy, and standard deviations of the noise's


def relighted(fit: Fit, most: int) -> Fit | None:
    """Return a cheaper fit of at most `most` paths, if `fit` has a sharp window and leaves more than noise."""
    sharp = np.array([is_sharp(window) for window in fit.paths.windows], bool)
    explained = fit.disturbance is None and fit.flat and Residual(fit).quiet and (sharp.all() or not crowded(fit))
    if not sharp.any() or len(fit.span) or explained:
        return None
    # A window that needs whole paths at its very delay to make up its shape has the wrong edges.
    propped = fit.model.delays.distance(fit.paths.delay[:, None], fit.paths.delay[~sharp]) < SAME_DELAY
    paths = fit.paths.take(np.flatnonzero(sharp & ~propped.any(1)))
    best, failed = Fit(fit.model, fit.y, paths._replace(terms=np.ones_like(paths.terms)), None, fit.slots), set[int]()
    current = best
    for _ in range(_ROUNDS):
        trials = []
        for trial in () if Residual(current).quiet else _changes(current, most, failed):
            trials.append(trial)
            if lenient_cost(trial) < lenient_cost(best) - 1:
                best = current = trial
                break
        else:  # of two paths in the same taps, the first pays only once the second is found too
            if current is not best or not trials:
                break
            current = trials[0]
    best = settled(relit(best, list(best.paths.labels)))
    return best if len(best) and lenient_cost(best) < fit.cost - 1 else None


def shadowed(fit: Fit, cost: float) -> Fit | None:
    """Return the fit with one blocked path for the crowd of its strongest, if that leaves only noise at under `cost`.

    In few taps, a blocked path passes for a few whole ones, or for one on a very imperfect array, and shows no edge.
    """
    if not len(fit) or len(fit.span) or fit.slots or not narrow(fit)[leader := int(fit.energies.argmax())]:
        return None
    plain, members = fit.with_disturbance(None), crowd(fit, leader)
    starts = windowed_starts(fit.model, alone(plain, members).y, float(fit.paths.delay[leader]), _STARTS)
    trial = _best(plain.select(~members), starts)
    return trial if trial.cost < cost and Residual(trial).quiet else None


def _changes(fit: Fit, most: int, failed: set[int]) -> Iterator[Fit]:
    """The fit with a new path, and then with each path that fits poorly sought anew."""
    residual = Residual(fit)
    if len(fit) < most:  # a path that lights one end of the array is loudest off its own delay
        loudest = float((residual.windows[0] + residual.loudness).argmax()) / 2
        yield _best(fit, windowed_starts(fit.model, fit.residual, loudest, _STARTS, fit.model.search.reach / 2))
    misfits = _misfits(fit)
    for path in np.argsort(-misfits).tolist():
        if misfits[path] and fit.paths.labels[path] not in failed:
            failed.add(fit.paths.labels[path])
            own, only = fit.paths.take([path]), np.arange(len(fit)) == path
            starts = windowed_starts(fit.model, alone(fit, only).y, float(own.delay[0]), _STARTS)
            yield _best(fit.select(~only), [*starts, Paths.new(own.points, own.delay, window=own.windows[0])])


def _misfits(fit: Fit) -> np.ndarray:
    """(L,) the energy beyond the noise that is left in each path's taps; 0 where that is little."""
    residual = Residual(fit)
    excess, dimensions = residual.near(fit.paths.delay, fit.spreads)
    return excess * (excess > _MISFIT * fit.energies + _LOUD * np.sqrt(dimensions) * residual.floor)


def _best(fit: Fit, starts: list[Paths]) -> Fit:
    """The fit with the best of some paths added, and all windows brought up to date."""
    trials = []
    for start in starts:
        trials.append(relit(fit.extended(start).refined(ROUGH), list(start.labels)))
        if not _misfits(trials[-1])[-1]:
            break
    best = min(trials, key=lambda trial: trial.cost)
    return settled(relit(best, [], best.paths.labels))
