"""A second search for paths that the Gaussian parts of a fit may have swallowed.

The greedy search tries whole paths first, and takes what they leave as diffuse or as errors of the antennas. A path
that is blocked, and is also weak or near broadside, matches no whole path well enough. So most searches here give each
new path a window from the start. They are slow, and each is tried only on a sign of its own.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...model.checks import listed
from .disturbance import SMALL_ERRORS, antenna_variance
from .fit import Fit
from .growth import Growth
from .margins import CLEAR, WORSE, crowd, crowd_margin, crowds
from .multistart import ROUGH, SAME_DELAY, SAME_TAP, alone, narrow, regrown, shaping
from .paths import Paths
from .residual import Residual
from .settling import lenient_cost, relit, settled, with_antenna_errors
from .windows import is_sharp, windowed_starts

_ROUNDS = 6  # a chosen limit
_STARTS, _ANTENNAS_A_START = 10, 16  # chosen: a small array has few windows that could match by chance
_LOUD = 3.0  # standard deviations of the noise's energy: chosen
_LEAST_MISFIT, _MOST_MISFIT = 0.003, 0.25  # of a path's energy: chosen limits on what a right path may leave
_GATHERED = 0.5  # of what a fit leaves: chosen. So much within one aperture of delay may be a path
_UNMASKED = 2  # chosen: the paths that fit worst, and are grown anew
_STRONG = 0.03  # of the paths' energy: chosen. What a weaker path leaves says little


def with_shadows(fit: Fit, growth: Growth) -> Fit:
    """Return the fit, or a cheaper one that explains by paths and sharp windows what it took as Gaussian."""
    stages = (_unmasked, _singled_out), (_uncovered,), (_relighted,)  # the first two are rivals for the same misfit
    for searches in stages if fit.disturbance or any(fit.paths.windows) else ():
        found = [search(fit, growth.most) for search in searches if not len(fit.span)]
        fit = min([fit, *filter(len, map(growth.grown, filter(None, found)))], key=lambda trial: trial.cost)
    return fit


def _relighted(fit: Fit, most: int) -> Fit | None:
    """Return a cheaper fit of at most `most` paths, if `fit` has a sharp window and is not at ease.

    Once one edge has been found, others are likely. So only the paths that have edges are kept.
    """
    sharp = np.array([is_sharp(window) for window in fit.paths.windows], bool)
    if not sharp.any():
        return None
    allowed = _allowance(fit) if antenna_variance(fit) < SMALL_ERRORS else _LEAST_MISFIT
    gaps = fit.model.delays.distance(fit.paths.delay[:, None], fit.paths.delay[~sharp])
    if fit.flat and (gaps < SAME_TAP).sum() == (~sharp).sum() and _explains(fit.with_disturbance(None), allowed):
        return None
    if not _any_stands_out(fit, sharp):
        return None  # among so many windows, some match any frame a little
    # A window that needs whole paths at its very delay to make up its shape has the wrong edges.
    paths = fit.paths.take(np.flatnonzero(sharp & ~(gaps < SAME_DELAY).any(1)))
    best, failed = Fit(fit.model, fit.y, paths._replace(terms=np.ones_like(paths.terms)), None, fit.slots), set[int]()
    current = best
    for _ in range(_ROUNDS):
        trials = []
        for trial in () if _explains(current, allowed) else _changes(current, most, allowed, failed):
            trials.append(trial)
            if lenient_cost(trial) < lenient_cost(best) - 1:
                best = current = trial
                break
        else:  # of two paths in the same taps, the first pays only once the second is found too
            if current is not best or not trials:
                break
            current = trials[0]
    best = settled(relit(best, list(best.paths.labels)))
    if len(best) and antenna_variance(fit) and (imperfect := with_antenna_errors(best)).cost < fit.cost - 1:
        return imperfect
    return best if len(best) and lenient_cost(best) < fit.cost - 1 else None


def _unmasked(fit: Fit, most: int) -> Fit | None:
    """Return a clearly cheaper fit with a narrow path grown anew, if it alone seems to meet errors of the antennas.

    Within a few taps, such errors can mimic anything: a second path there, or what a wrong range leaves.
    """
    if not (fit.disturbance and fit.disturbance.effects) or not 2 <= len(fit) < most or not (odd := narrow(fit)).any():
        return None
    shares = odd * _misfits(fit, _allowance(fit)) / fit.energies
    for path in listed(np.argsort(-shares)[: min(np.count_nonzero(shares), _UNMASKED)]):
        found = regrown(fit.with_disturbance(None), crowd(fit, path) & (fit.energies <= fit.energies[path]), False)
        if found and (trial := with_antenna_errors(settled(found))).cost < fit.cost - CLEAR:
            return trial
    return None


def _singled_out(fit: Fit, most: int) -> Fit | None:
    """Return a clearly cheaper fit with one blocked path in place of a path and its twins, on an array with errors.

    All paths share those errors. A path that fits far worse than another, or needs a twin, has a fault of its own.
    """
    if not antenna_variance(fit) or len(fit) < 2 or fit.slots:
        return None
    strong, odd = fit.energies > _STRONG * fit.energies.sum(), narrow(fit)
    if odd.any():
        odd &= _misfits(fit, max(_allowance(fit), _STRONG)) > 0
    for path in listed(np.argsort(-fit.energies)[: strong.sum()]):
        members = shaping(fit, path) if crowds(fit)[path].sum() > 1 else crowd(fit, path)
        if (odd[path] or members.sum() > 1) and (strong & ~members).any():
            trial = with_antenna_errors(_replaced(fit.with_disturbance(None), path, members, _allowance(fit)))
            return trial if trial.cost < fit.cost - CLEAR else None
    return None


def _uncovered(fit: Fit, most: int) -> Fit | None:
    """Return a clearly cheaper fit with one more blocked path, if most of the diffuse part is as narrow as one."""
    if not (fit.disturbance and fit.disturbance.diffuse) or fit.slots or len(fit) >= most or fit.model.search.reach < 2:
        return None
    plain = fit.with_disturbance(None)
    residual = Residual(plain)
    excess = plain.left - residual.floor * plain.free
    if excess < _STRONG * fit.y.size or residual.windows[-1].max() < _GATHERED * excess:
        return None
    trial = next(_changes(plain, most, _allowance(fit), set()))
    return trial if lenient_cost(trial) < fit.cost - CLEAR else None


def shadowed(fit: Fit, cost: float) -> Fit | None:
    """Return the fit with one blocked path for the crowd of its strongest, if that leaves only noise at under `cost`.

    In few taps, a blocked path passes for a few whole ones, or for one on a very imperfect array, and shows no edge.
    """
    if not len(fit) or len(fit.span) or fit.slots or not narrow(fit)[leader := int(fit.energies.argmax())]:
        return None
    trial = _replaced(fit.with_disturbance(None), leader, crowd(fit, leader), _LEAST_MISFIT)
    return trial if trial.cost < cost and Residual(trial).quiet else None


def _any_stands_out(fit: Fit, among: np.ndarray) -> bool:
    """Whether one of some paths (L,) is clearly cheaper than a Gaussian vector in its taps."""
    levels = Residual(fit).levels
    return any(crowd_margin(fit, np.arange(len(fit)) == path, levels[path]) > CLEAR for path in np.flatnonzero(among))


def _around(fit: Fit) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(L,) in each path's taps: the energy left beyond the noise, its standard deviation, and the paths' own energy."""
    if "around" not in fit.memo:
        residual = Residual(fit)
        excess, dimensions = residual.near(fit.paths.delay, fit.spreads)
        signal = np.maximum(Residual(fit, fit.signal()).near(fit.paths.delay, fit.spreads)[0], fit.energies)
        fit.memo["around"] = excess, np.sqrt(dimensions) * residual.floor, signal
    return fit.memo["around"]


def _allowance(fit: Fit) -> float:
    """The share of the energy in its taps that a right path may leave, to judge by the path that fits best."""
    if not antenna_variance(fit):
        return _LEAST_MISFIT
    excess, deviation, signal = _around(fit)
    shares = ((excess + _LOUD * deviation) / signal)[fit.energies > _STRONG * fit.energies.sum()]
    return float(np.clip(WORSE * shares.min(initial=1), _LEAST_MISFIT, _MOST_MISFIT))


def _misfits(fit: Fit, allowed: float) -> np.ndarray:
    """(L,) the energy beyond the noise that is left in each path's taps; 0 where that is little."""
    excess, deviation, signal = _around(fit)
    return excess * (excess > allowed * signal + _LOUD * deviation)


def _explains(fit: Fit, allowed: float) -> bool:
    """Whether a fit leaves only noise, or beside it no more than is `allowed`, in all and around each path."""
    residual = Residual(fit)
    little = fit.left - residual.floor * fit.free < allowed * fit.energies.sum()
    return residual.quiet or (little and not _misfits(fit, allowed).any())


def _changes(fit: Fit, most: int, allowed: float, failed: set[int]) -> Iterator[Fit]:
    """The fit with a new path, and then with each path that fits poorly sought anew."""
    residual = Residual(fit)
    if len(fit) < most:  # a path that lights one end of the array is loudest off its own delay
        loudest = float((residual.windows[0] + residual.loudness).argmax()) / 2
        starts = windowed_starts(fit.model, fit.residual, loudest, _starts(fit), fit.model.search.reach / 2)
        yield _best(fit, starts, allowed)
    misfits = _misfits(fit, allowed)
    for path in listed(np.argsort(-misfits)):
        if misfits[path] and fit.paths.labels[path] not in failed:
            failed.add(fit.paths.labels[path])
            yield _replaced(fit, path, np.arange(len(fit)) == path, allowed)


def _replaced(fit: Fit, path: int, members: np.ndarray, allowed: float) -> Fit:
    """The fit with the best blocked path at one path's delay, in place of the `members` (L,)."""
    own = fit.paths.take([path])
    starts = windowed_starts(fit.model, alone(fit, members).y, float(own.delay[0]), _starts(fit))
    return _best(fit.select(~members), [*starts, Paths.new(own.points, own.delay, window=own.windows[0])], allowed)


def _starts(fit: Fit) -> int:
    return min(_STARTS, 1 + fit.model.link.antennas // _ANTENNAS_A_START)


def _best(fit: Fit, starts: list[Paths], allowed: float) -> Fit:
    """The fit with the best of some paths added, and all windows brought up to date."""
    trials = []
    for start in starts:
        trials.append(relit(fit.extended(start).refined(ROUGH), list(start.labels)))
        if not _misfits(trials[-1], allowed)[-1]:
            break
    best = min(trials, key=lambda trial: trial.cost)
    return settled(relit(best, [], best.paths.labels))
