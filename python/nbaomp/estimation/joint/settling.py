"""Bring a changed fit to rest: refine its paths, drop what no longer pays, and fit its Gaussian parts again."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..linear import energy
from . import roughness, windows
from .diffuse import Diffuse
from .disturbance import ALL_PATHS, Disturbance, Effect, affordable, screen_antenna_errors
from .fit import TOLERANCE, Fit, refined_together
from .residual import Residual
from .slots import ANY_PHASE

_WANDERING = 8.0  # noise variances: chosen. A path that is worth less is not refined to its end
_ROUNDS = 6  # a chosen limit on fitting the Gaussian parts again
_SAME_VARIANCE = 1.5  # chosen: a variance that changes by less than this factor stays
_STALE = 3.0  # noise variances: chosen. Effects are laid anew once the paths have moved this much under them
_ADRIFT = 0.5  # of the paths' energy: chosen. Effects laid so far from them would explain a frame by themselves
_LEADING = 0.3  # of the paths' energy: chosen
_RELIGHTING_ROUNDS = 8  # chosen


def settled(fit: Fit) -> Fit:
    """Return the fit at rest. Its Gaussian parts, if it has any, may have been laid for other paths."""
    if not _has_variances(fit):
        return _trimmed(fit)
    fit = fit.refined(TOLERANCE, _WANDERING / 4)
    for _ in range(_ROUNDS):  # pruning waits for the variances, which may still hold what a new path explains
        updated = _with_variances(fit)
        updated = _trimmed(fit) if updated is fit else updated.refined(TOLERANCE, _WANDERING / 4)
        if updated is fit:
            break
        fit = updated
    else:
        fit = _trimmed(fit)
    if fit.disturbance and not fit.disturbance.laid_for(fit):
        fit = disturbed(fit, fit.disturbance.effects, fit.disturbance.diffuse)
    if fit.disturbance and fit.disturbance.effects:
        signal = fit.signal()
        if energy(signal - fit.disturbance.signal) > _ADRIFT * energy(signal):
            fit = _trimmed(disturbed(fit, [], fit.disturbance.diffuse))
    return min([fit, *_without_a_part(fit)], key=lambda trial: trial.cost)


def settled_together(fits: Sequence[Fit]) -> list[Fit]:
    """Return several users' fits `settled`. Those without Gaussian parts go through Gauss-Newton as one batch."""
    moved = iter(refined_together([fit for fit in fits if not _has_variances(fit)], TOLERANCE, _WANDERING))
    return [settled(fit) if _has_variances(fit) else _cleared(next(moved)) for fit in fits]


def _has_variances(fit: Fit) -> bool:
    return fit.disturbance is not None or (fit.slots is not None and fit.slots.variance != ANY_PHASE)


def _trimmed(fit: Fit) -> Fit:
    return _cleared(fit.refined(TOLERANCE, _WANDERING))


def _cleared(fit: Fit) -> Fit:
    """Prune a refined fit, and refine it again, until neither changes anything."""
    while True:
        smaller = pruned(fit)
        smaller = smaller if smaller.flat else roughness.simplified(smaller)
        if smaller is fit:
            return fit
        fit = smaller.refined(TOLERANCE, _WANDERING)


def pruned(fit: Fit, allowance: float = 0.0) -> Fit:
    """Drop, one by one, the paths that cost more than `allowance` nats beyond what they gain."""
    while len(fit):
        margins = fit.margins
        if fit.disturbance and fit.disturbance.effects:  # a leading path's errors would go with it, and hide its worth
            margins = np.where(fit.energies > _LEADING * fit.energies.sum(), np.inf, margins)
        if margins.min() >= -allowance:
            break
        fit = fit.select(np.arange(len(fit)) != margins.argmin())
    return fit


def disturbed(fit: Fit, effects: list[Effect], diffuse: Diffuse | None) -> Fit:
    """Return the fit under these Gaussian parts, without the effects whose paths are gone."""
    effects = [e for e in effects if len(fit) and (e.label == ALL_PATHS or e.label in fit.paths.labels)]
    return fit.with_disturbance(Disturbance(fit, effects, diffuse) if effects or diffuse else None)


def with_antenna_errors(fit: Fit) -> Fit:
    """Return a fit of paths alone at rest under errors of the antennas, if they pay and the link is small enough."""
    if not len(fit) or not affordable(fit):
        return fit
    return settled(disturbed(fit, [screen_antenna_errors(Residual(fit))[0]], None))


def _with_variances(fit: Fit) -> Fit:
    """The fit with the variances that its residual suggests; itself if they are much as they were."""
    if fit.slots and fit.slots.variance != ANY_PHASE:
        unseen = len(fit.slots.values) * fit.noise / (2 * fit.energies.sum() + 1e-30)
        variance = float(fit.slots.values.var(ddof=1)) + 1 / (1 / unseen + 1 / fit.slots.variance)
        if not 1 / _SAME_VARIANCE < variance / fit.slots.variance < _SAME_VARIANCE:
            return fit.with_slots(replace(fit.slots, variance=variance))
    old = fit.disturbance
    if old is None:
        return fit
    effects, diffuse, changed = old.effects, old.diffuse, False
    if effects:
        if len(fit) and old.laid_for(fit):
            effects = old.updated(fit)
        factors = [new.ratio / was.ratio for new, was in zip(effects, old.effects, strict=True)]
        stale = energy(fit.signal() - old.signal) * max(e.ratio for e in effects) > _STALE
        changed = stale or effects is old.effects or not all(1 / _SAME_VARIANCE < f < _SAME_VARIANCE for f in factors)
    if diffuse:
        rest = fit.aligned - fit.signal() - old.effect_signal(fit)
        fresh = Diffuse(fit.model, rest, diffuse.spatial)
        trial = disturbed(fit, effects, fresh)
        if changed or trial.cost < fit.cost - 1:
            return trial
    return disturbed(fit, effects, diffuse) if changed else fit


def _without_a_part(fit: Fit) -> list[Fit]:
    """The fit without each optional Gaussian part that may have stopped paying."""
    trials = []
    if fit.slots and fit.slots.variance != ANY_PHASE:
        trials.append(fit.with_slots(None))
    if fit.disturbance:
        effects, diffuse = fit.disturbance.effects, fit.disturbance.diffuse
        trials.append(fit.with_disturbance(None))
        if len(effects) + bool(diffuse) > 1:
            trials += [disturbed(fit, effects[:i] + effects[i + 1 :], diffuse) for i in range(len(effects))]
            trials += [disturbed(fit, effects, None)] if diffuse else []
    return [_trimmed(trial) for trial in trials if trial.cost < fit.cost + 2 * fit.used]


def lenient_cost(fit: Fit) -> float:
    """Return the cost of a fit if whatever it leaves may be taken as diffuse."""
    if "lenient cost" not in fit.memo:
        diffuse = (
            math.inf if len(fit.span) or Residual(fit).quiet else Diffuse(fit.model, fit.residual).cost + fit.price
        )
        fit.memo["lenient cost"] = min(fit.cost, diffuse)
    return float(fit.memo["lenient cost"])


def relit(fit: Fit, labels: list[int], also: Sequence[int] = ()) -> Fit:
    """Give the paths with these labels their best windows, by turns with refining all paths.

    Args:
        also: the labels of paths whose windows only follow.
    """
    fit, afresh = fit.refined(), True
    for _ in range(_RELIGHTING_ROUNDS):
        before = fit
        for label in labels if afresh else (*labels, *also):
            trial = windows.relit(fit, fit.paths.labels.index(label), afresh)
            if trial is not fit and (trial := trial.refined()).cost < fit.cost:
                fit = trial
        if fit is before and not afresh:
            break
        afresh = afresh and fit is not before
    return fit
