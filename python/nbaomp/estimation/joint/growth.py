"""Grow a fit, one change at a time, for as long as its cost falls: a greedy search over models.

A new path that explains the energy around it is taken at once. Otherwise the residual is screened for structure: a path
in a wrong place, a window, richer gains, a phase on each beam. Such a change has to pay even if all that it leaves is
taken as diffuse, which keeps a crowd of false paths from standing in for what the model lacks. Only when no structure
is left are the Gaussian parts tried: errors of the antennas, smooth changes across the array, and diffuse scattering.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ...model.checks import listed
from . import multistart, roughness, windows
from .diffuse import Diffuse
from .disturbance import ALL_PATHS, DRIFT, MOST_VARIANCE, SMALL_ERRORS, Effect, affordable, screen_antenna_errors
from .evidence import PART_PRICE, gaussian_price, likelihood_gain
from .fit import Fit
from .margins import WORSE, crowd, crowded
from .peaks import ORPHAN, SEARCHED, Peaks, beside, find_peaks, rough_peak
from .residual import Residual
from .settling import disturbed, lenient_cost, relit, settled, settled_together
from .shapes import DETAILS
from .slots import phase_noise

_LEAST_GAIN = 1.0  # nats: chosen. A change that gains less is not worth another round
_ENOUGH = 0.8  # chosen: a proposal is not tried once another has delivered this share of its promise
_UNEXPLAINED = 0.3  # of the frame: chosen. While more is left, a path with wholly rough gains is sought
_MISFIT = 0.03  # of a path's energy: chosen. With more left around it, it may be misplaced or partly blocked
_WIDE_MISFIT = 0.3  # chosen likewise, for a path that fills many taps: a wrong atom captures little of it
_SHARED = 2.0  # chosen: errors that all paths share gain up to this many times what their screening shows
_TELLING = 0.2  # of what all loud taps could gain: chosen. A change that promises less is no structure
_OFF_GRID = 2.0  # chosen: a faint path gains at most this many times what its peak shows
_PATCHY = 14.0  # nats: fitted, so that errors of the antennas pass for a window in about 1 path of 50
_BRIGHT = 300.0  # noise variances: chosen. Less could not tell a window from a wrong place
_LOUD, _STIRRING = 3.0, 2.0  # standard deviations of the noise's energy: chosen, for structure and for errors
_SMOOTH_ENOUGH = 10.0  # nats: chosen, by which those errors may still pass for a window on a path
_SUSPECTS = 6  # chosen: how many of the strongest paths are examined in one round
_MOST_MISSES = 2  # a chosen limit on the searches of all windows that may find nothing in one frame
_MOST_ROUNDS = 100  # a chosen limit


class Proposal(NamedTuple):
    promise: float  # the most nats that it may gain
    make: Callable[[], Fit | None]
    key: tuple = ()  # under which a failure is remembered


class Growth:
    """The search for one frame.

    Args:
        most: paths.
        plain: allow paths with flat gains alone.
    """

    def __init__(self, most: int, plain: bool = False) -> None:
        self.most, self._plain = most, plain
        self._failed: set[tuple | str] = set()

    def grown(self, fit: Fit) -> Fit:
        """Return the cheapest fit that is met on the way from `fit`."""
        met = [fit]
        while len(met) < _MOST_ROUNDS and (better := self._round(met[-1])) is not None:
            if any(len(better) == len(old) and abs(better.cost - old.cost) < _LEAST_GAIN / 2 for old in met[:-1]):
                break  # the two measures of cost have led in a circle
            met.append(better)
        return min(met, key=lambda each: each.cost) if len(met) > 1 else fit

    def _round(self, fit: Fit) -> Fit | None:
        residual, room = Residual(fit), self.most - len(fit)
        peaks = find_peaks(residual, room) if room > 0 else None
        adding = [Proposal(math.inf, partial(fit.extended, peaks.paths))] if peaks else []
        if self._plain:
            return self._best(fit, adding)
        richer = list(self._gains(fit, room))
        if peaks and (peaks.clean or not len(fit) or len(fit.span)):
            if best := self._best(fit, adding + richer):
                return best
            adding, richer = [], []
        best = None
        if len(fit) and residual.quiet and not any(_suspects(residual, _STIRRING)):
            best = self._best(fit, adding + richer)
        elif len(fit):
            others = richer + list(self._phases(fit))
            if fit.disturbance is None and not residual.quiet and not len(fit.span):
                telling = [other for other in others if other.promise > _TELLING * residual.diffuse_gain]
                if not (telling or (peaks and peaks.contrast > PART_PRICE)) and (
                    imperfect := self._imperfect(residual)
                ):
                    imperfect.memo[SEARCHED] = not peaks or peaks.contrast < -PART_PRICE
                    return imperfect
                hopeful = (adding if peaks and peaks.contrast > -PART_PRICE else []) + telling
                best = self._best(fit, [*hopeful, *self._structure(residual)], lenient_cost)
                best = best or self._best(fit, self._misplaced(residual, peaks), lenient_cost)
            if peaks and fit.disturbance is None:
                adding = [each._replace(promise=_OFF_GRID * (peaks.gain + _PATCHY)) for each in adding]
            best = best or self._best(fit, [*adding, *others, *self._gaussian_parts(residual)])
        if best is None and room > 0 and fit.left > _UNEXPLAINED * fit.y.size and not len(fit.span):
            best = self._best(fit, self._rough_path(fit))
        return best

    def _best(
        self, fit: Fit, proposals: Iterable[Proposal], cost: Callable[[Fit], float] = lambda fit: fit.cost
    ) -> Fit | None:
        """The cheapest of the proposals, settled, if it gains on `fit`."""
        best, gained = None, _LEAST_GAIN
        for promise, make, key in sorted(proposals, key=lambda proposal: -proposal.promise):
            if promise <= 0 or (best is not None and _ENOUGH * promise < gained):
                break
            if key in self._failed:
                continue
            trial = make()
            gain = -math.inf if trial is None else cost(fit) - cost(trial := settled(trial))
            if gain > gained:
                best, gained = trial, gain
            elif key and gain < _LEAST_GAIN:
                self._failed.add(key)
        return best

    def _imperfect(self, residual: Residual) -> Fit | None:
        """The fit with small errors of the antennas, if these leave nothing to explain: the usual case, tried first."""
        fit = residual.fit
        if not affordable(fit) or "imperfect" in self._failed or any(fit.paths.windows) or not fit.flat:
            return None
        effect, promise = screen_antenna_errors(residual)
        if promise < _ENOUGH * residual.diffuse_gain or effect.ratio * residual.floor > SMALL_ERRORS:
            return None
        trial = settled(_with_effect(fit, effect))
        if trial.disturbance and trial.cost < fit.cost and len(trial):
            weighed = Residual(trial, trial.disturbance.weighed(trial.white_residual))
            suspects = [path for path, _, _ in _suspects(Residual(trial))]
            if weighed.quiet and all(_patchiness(weighed, path) < _SMOOTH_ENOUGH for path in suspects):
                return trial
        self._failed.add("imperfect")
        return None

    def merged(self, fit: Fit) -> Fit:
        """Return the fit in which one smooth beam replaces the paths that shape the strongest, if that is cheaper."""
        leader = int(fit.energies.argmax()) if crowded(fit) and not len(fit.span) else None
        if leader is None or (parts := multistart.shaping(fit, leader)).sum() < 2:
            return fit
        label, trial = fit.paths.labels[leader], _relit(fit.with_disturbance(None), leader, parts) or fit
        if affordable(fit) and not (residual := Residual(trial)).quiet:
            path = trial.paths.labels.index(label)
            excess = max(float(residual.near(trial.paths.delay, trial.spreads)[0][path]), residual.floor)
            trial = _smoothed(trial, label, min(excess / trial.energies[path], MOST_VARIANCE) / residual.floor)
        trial = settled(trial)
        return self.grown(trial) if trial.cost < fit.cost else fit

    def _rough_path(self, fit: Fit) -> Iterator[Proposal]:
        if roughness.room_for_free_path(fit) and (peak := rough_peak(fit)):
            yield Proposal(peak.gain, partial(fit.extended, peak.paths))

    def _gains(self, fit: Fit, room: int) -> Iterator[Proposal]:
        if len(fit) and (richer := roughness.richer_terms(fit)):
            yield Proposal(richer[1] / _ENOUGH, partial(fit.with_terms, richer[0]))
        if len(fit.span) and room > 0:
            yield from self._rough_path(fit)

    def _phases(self, fit: Fit) -> Iterator[Proposal]:
        link = fit.model.link
        if np.count_nonzero(link.weights) <= link.pilots:
            return  # where each pilot has one antenna, its phase is that antenna's error, and belongs in the channel
        if fit.slots is None and link.slots > 2 and not (fit.disturbance and fit.disturbance.diffuse):
            z = fit.residual if fit.disturbance is None else fit.disturbance.weighed(fit.white_residual)
            slots, captured = phase_noise(fit.model, fit.signal(), z, fit.noise)
            ratio = likelihood_gain(captured, fit.noise * fit.free, fit.free)
            yield Proposal(ratio - gaussian_price(ratio, slots.used) - PART_PRICE, partial(fit.with_slots, slots))

    def _structure(self, residual: Residual) -> Iterator[Proposal]:
        """For each strong path with much left around it: a window, or another place."""
        fit, seen = residual.fit, np.zeros(len(residual.fit), bool)
        narrow = multistart.narrow(fit)
        for path, excess, dimensions in _suspects(residual):
            promise = dimensions * math.log1p(excess / (dimensions * residual.floor))
            misfit, twins = excess > _MISFIT * fit.energies[path], multistart.twins(fit, path)
            if seen[path]:
                continue
            members, seen = crowd(fit, path), seen | twins
            state = (*np.array(fit.paths.labels)[members], round(math.log2(excess)))
            if fit.paths.windows[path] or twins.sum() > 1 or _lit_in_part(fit, path, excess, dimensions):
                yield Proposal(promise, partial(_relit, fit, path, twins), ("window", path, *state))
            if fit.energies[path] < fit.energies[members].max():
                continue
            if narrow[path] and (misfit or members.sum() > 1):
                yield Proposal(0.99 * promise, partial(multistart.regrown, fit, members, False), ("regrow", *state))

    def _misplaced(self, residual: Residual, peaks: Peaks | None) -> Iterator[Proposal]:
        """The last resort for much energy that nothing else explains: try every atom with every window."""
        if sum(key[0] in ("relight", "light") for key in self._failed) >= _MOST_MISSES:
            return
        fit, narrow = residual.fit, multistart.narrow(residual.fit)
        shares = residual.near(fit.paths.delay, fit.spreads)[0] / (fit.energies + 1e-30)
        common = float(np.clip(WORSE * shares[~narrow].min(), _MISFIT, _WIDE_MISFIT)) if not narrow.all() else _MISFIT
        for path, excess, dimensions in _suspects(residual):
            members = crowd(fit, path)
            leads = fit.energies[path] >= fit.energies[members].max()
            misfit = shares[path] > (common if narrow[path] else _WIDE_MISFIT)
            if leads and excess > _BRIGHT * residual.floor and (misfit or members.sum() > 2):
                promise = dimensions * math.log1p(excess / (dimensions * residual.floor))
                key = ("relight", *np.array(fit.paths.labels)[members])
                yield Proposal(promise, partial(multistart.regrown, fit, members, True), key)
        for peak in [peaks.paths.take([0])] if peaks else []:
            spread = fit.model.search.spread(peak.points)
            excess, dimensions = (float(value[0]) for value in residual.near(peak.delay, spread + 2))
            if excess > max(_BRIGHT * residual.floor, ORPHAN * beside(fit, peak.delay, spread)[0]):
                trial, promise = (
                    fit.extended(peak).refined(),
                    dimensions * math.log1p(excess / (dimensions * residual.floor)),
                )
                key = ("light", len(fit), round(peak.delay[0]))
                yield Proposal(
                    promise, partial(multistart.regrown, trial, np.arange(len(trial)) == len(fit), True), key
                )

    def _gaussian_parts(self, residual: Residual) -> Iterator[Proposal]:
        fit = residual.fit
        effects, diffuse = (fit.disturbance.effects, fit.disturbance.diffuse) if fit.disturbance else ([], None)
        taken, promise = {effect.label for effect in effects if effect.detail != DRIFT}, 0.0
        if affordable(fit) and ALL_PATHS not in taken and not (diffuse and fit.spreads[fit.energies.argmax()] > 1):
            effect, promise = screen_antenna_errors(residual)
            yield Proposal(_SHARED * promise, partial(_with_effect, fit, effect), ("antennas", fit.paths.labels))
        if affordable(fit) and fit.model.setup.drift is not None and all(each.detail != DRIFT for each in effects):
            yield Proposal(_SHARED * residual.diffuse_gain, partial(_with_drift, residual), ("drift", fit.paths.labels))
        if residual.quiet:
            return
        for path, excess, dimensions in _suspects(residual) if affordable(fit) else ():
            label = fit.paths.labels[path]
            if label not in taken and (fit.paths.windows[path] or _uneven(fit, path, excess, dimensions)):
                ratio = min(excess / fit.energies[path], MOST_VARIANCE) / residual.floor
                gain = max(promise, dimensions * math.log1p(excess / (dimensions * residual.floor)))
                yield Proposal(gain, partial(_smoothed, fit, label, ratio), ("smooth", label))
        if not diffuse and not len(fit.span):
            rest = residual if fit.disturbance is None else Residual(fit, fit.disturbance.weighed(fit.white_residual))
            if not rest.quiet:
                yield Proposal(rest.diffuse_gain, partial(_with_diffuse, fit, rest.z), ("diffuse", fit.paths.labels))


def opened(empties: Sequence[Fit], most: int) -> list[Fit]:
    """Return each of several users' empty fits after the first round of `Growth`, which they all take together."""
    found = [find_peaks(Residual(fit), most) for fit in empties]
    pairs = [(k, peaks.paths) for k, peaks in enumerate(found) if peaks]
    responses, fits = empties[0].model.responses([paths for _, paths in pairs]) if pairs else [], list(empties)
    trials = [fits[k].with_paths(paths, own) for (k, paths), own in zip(pairs, responses, strict=True)]
    for (k, _), trial in zip(pairs, settled_together(trials), strict=True):
        if trial.cost < fits[k].cost - _LEAST_GAIN:
            fits[k] = trial
    return fits


def _suspects(residual: Residual, loud: float = _LOUD) -> Iterator[tuple[int, float, float]]:
    """The strongest paths that have more than noise around them: each one's number, that excess, and its dimensions."""
    fit = residual.fit
    excess = residual.near(fit.paths.delay, fit.spreads)[0]
    dimensions = len(fit.y) * (1 + fit.spreads)
    for path in listed(np.argsort(-fit.energies)[:_SUSPECTS]):
        if excess[path] > loud * math.sqrt(dimensions[path] + len(fit.y)) * (
            residual.fit.noise if residual.quiet else residual.floor
        ):
            yield path, float(excess[path]), float(dimensions[path])


def _lit_in_part(fit: Fit, path: int, excess: float, dimensions: float) -> bool:
    """Whether the residual matches a path on part of the array better than Gaussian energy would by chance."""
    if (key := f"contrast {path}") not in fit.memo:
        fit.memo[key] = windows.contrast(fit, path, fit.residual)
    return -dimensions * math.log(1 - min(fit.memo[key] / (excess + dimensions * fit.floor), 0.99)) > _PATCHY


def _uneven(fit: Fit, path: int, excess: float, dimensions: float) -> bool:
    """Whether a path seems to change across the array in a way that the Gaussian parts have not taken up."""
    if fit.disturbance is None or not fit.disturbance.effects:
        return _lit_in_part(fit, path, excess, dimensions)
    if fit.memo.get(f"patchiness {path}", math.inf) < _SMOOTH_ENOUGH:
        return False
    if excess < _MISFIT * fit.energies[path] and not _lit_in_part(fit, path, excess, dimensions / 2):
        return False
    return _patchiness(Residual(fit, fit.disturbance.weighed(fit.white_residual)), path) > _PATCHY / 2


def _patchiness(weighed: Residual, path: int) -> float:
    """The nats by which a residual that is weighed by the disturbance still matches a path on part of the array."""
    fit = weighed.fit
    level = weighed.level(fit.paths.delay[[path]], fit.spreads[[path]])[0]
    fit.memo[f"patchiness {path}"] = nats = windows.contrast(fit, path, weighed.z) / float(level + 1e-30)
    return nats


def _with_effect(fit: Fit, effect: Effect) -> Fit:
    old = fit.disturbance
    return disturbed(fit, [*(old.effects if old else ()), effect], old.diffuse if old else None)


def _with_drift(residual: Residual) -> Fit:
    """The fit with the calibration's drift in place of the antennas' own errors, which may have stood in for it."""
    fit, drift = residual.fit, screen_antenna_errors(residual)[0]._replace(detail=DRIFT)
    effects, diffuse = (fit.disturbance.effects, fit.disturbance.diffuse) if fit.disturbance else ([], None)
    return disturbed(fit, [*(effect for effect in effects if effect.label != ALL_PATHS), drift], diffuse)


def _with_diffuse(fit: Fit, z: np.ndarray) -> Fit:
    return disturbed(fit, fit.disturbance.effects if fit.disturbance else [], Diffuse(fit.model, z))


def _smoothed(fit: Fit, label: int, ratio: float) -> Fit:
    """The level of detail is chosen without the other Gaussian parts, which is far cheaper."""
    effects = [Effect(label, detail, ratio) for detail in DETAILS]
    return _with_effect(fit, min(effects, key=lambda effect: disturbed(fit, [effect], None).cost))


def _relit(fit: Fit, path: int, twins: np.ndarray) -> Fit | None:
    """The fit with a window on a path, in place of the `twins` (L,) that have stood in for one."""
    label, others = fit.paths.labels[path], twins & (np.arange(len(fit)) != path)
    alone = fit.select(~others).refined() if others.any() else fit
    trial = relit(
        alone,
        [label],
        [
            other
            for other, window in zip(alone.paths.labels, alone.paths.windows, strict=True)
            if window and other != label
        ],
    )
    return (
        None
        if trial.paths.labels == fit.paths.labels and all(map(operator.is_, trial.paths.windows, fit.paths.windows))
        else trial
    )
