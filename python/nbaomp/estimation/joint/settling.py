"""Bring a changed fit to rest: refine its paths, fit its parts' variances, and drop the paths that no longer pay."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from ..linear import power
from . import constants as k
from .covariance import ALL_PATHS, Covariance, Factor, Filter, Leftover, Part, through
from .fit import Fit, refined_together
from .parts import Diffuse


def settled(fit: Fit, bar: float = math.inf) -> Fit:
    """Return the fit at rest. It may stop short if its cost will clearly stay above `bar`."""
    if fit.covariance and not fit.covariance.lies_on(fit.paths):
        fit = laid(fit, fit.parts)
    while True:
        fit = _with_variances(fit, bar) if fit.covariance else fit.refined(k.TOLERANCE, k.WANDERING)
        if (smaller := pruned(fit)) is fit:
            return fit
        fit = smaller


def settled_together(fits: Sequence[Fit]) -> list[Fit]:
    """Return several users' fits `settled`. Those without parts go through Gauss-Newton as one batch."""
    moved = iter(refined_together([fit for fit in fits if not fit.covariance], k.TOLERANCE, k.WANDERING))
    each = [fit if fit.covariance else next(moved) for fit in fits]
    return [fit if not fit.covariance and pruned(fit) is fit else settled(fit) for fit in each]


def pruned(fit: Fit, allowance: float = -k.LEAST_GAIN) -> Fit:
    """Drop, one by one, the paths that cost more than `allowance` nats beyond what they gain.

    By default a path must gain as much to stay as a move must to be accepted.
    """
    needed: list[int] = []
    while len(fit):
        margins = np.where(np.isin(fit.paths.labels, needed), np.inf, fit.margins) if needed else fit.margins
        if margins[path := int(margins.argmin())] >= -allowance:
            break
        smaller = fit.select(np.arange(len(fit)) != path)
        if fit.covariance and not fit.covariance.fits(smaller.signal):  # its own parts have hidden its worth
            smaller = laid(smaller, fit.parts)
            if smaller.cost > fit.cost + allowance:
                needed.append(fit.paths.labels[path])
                continue
        fit = smaller
    return fit


def laid(fit: Fit, parts: Sequence[Part]) -> Fit:
    """Return the fit under these parts, without those whose paths are gone. The filters are fitted to its residual."""
    parts = [part for part in parts if part.lies_on(fit.paths)]
    filters: list[Filter] = []
    for part in sorted((part for part in parts if isinstance(part, Filter)), key=lambda part: part.stage):
        if not filters:
            old, noise = fit.covariance, min(fit.noise, fit.residual.floor)
            known = old.explained(fit.white_residual, noise, parts) if old else None
            rows = np.zeros((1, *fit.y.shape), np.complex64) if known is None else known
            rows[0] = fit.aligned - fit.pilots() - rows[0]
        white = through(filters, rows)
        filters.append(part.updated(fit.signal, Leftover(white[0], white[1:], partial(through, tuple(filters)))))
        fit.budget.left -= part.effort
    return _under(fit, [*filters, *(part for part in parts if isinstance(part, Factor))])


def with_part(fit: Fit, *rivals: Part, diffuse: Diffuse | None = None) -> Fit:
    """Return the fit with the best of some new parts. That is fitted first, and a `diffuse` part takes the rest."""
    diffuse = None if isinstance(rivals[0], Diffuse) else diffuse or fit.part(Diffuse)
    others, trials = [other for other in fit.parts if other.key != rivals[0].key and other is not diffuse], []
    for part in rivals:
        if not diffuse:
            trials.append(laid(fit, [*others, part]))
        elif any(isinstance(each, Filter) for each in (*others, part)):
            trials.append(_under(fit, [*laid(fit, [*others, part]).parts, diffuse.weakened()]))
        else:
            trials.append(
                _under(fit, [*(other for other in others if other.lies_on(fit.paths)), part, diffuse.weakened()])
            )
    best = min(trials, key=lambda trial: trial.cost)
    return laid(best, [*(part for part in best.parts if not isinstance(part, Diffuse)), diffuse]) if diffuse else best


def _under(fit: Fit, parts: list[Part]) -> Fit:
    several = sum(isinstance(part, Factor) for part in parts) > 1  # factors multiply each other
    signal = fit.signal._replace(whole=fit.whole_gains) if several else fit.signal
    covariance = Covariance(signal, parts) if parts else None
    fit.budget.left -= covariance.rank / k.ROWS_A_LAYING if covariance else 0
    return fit.with_covariance(covariance)


def uncoloured(fit: Fit, kept: tuple[type[Part], ...] = ()) -> Fit:
    """Return the fit without its coloured parts, but for those of the kinds that are `kept`."""
    parts = [part for part in fit.parts if not part.coloured or isinstance(part, kept)]
    return laid(fit, parts) if len(parts) < len(fit.parts) else fit


def _with_variances(fit: Fit, bar: float) -> Fit:
    """By turns, a refinement of the paths and one of MacKay's updates. Only a fit whose parts lie on it can be kept."""
    best = fit if _laid_for(fit) else None
    for _ in range(k.VARIANCE_ROUNDS):
        before = math.inf if best is None else best.cost
        fit = fit.refined()
        if _laid_for(fit) and (best is None or fit.cost < best.cost):
            best = fit
        if (old := fit.covariance) is None:
            return fit
        parts = _updated(fit, old) if old.fits(fit.signal) or old.signal.paths.labels == fit.paths.labels else old.parts
        if (
            best is fit
            and parts == old.parts
            and not (old.filters and (old.factors or old.signal.paths is not fit.paths))
        ):
            break
        fit = laid(fit, parts)
        best = fit if best is None or fit.cost < best.cost else best
        if (gain := before - best.cost) < k.LEAST_GAIN or best.cost - bar > k.PATIENCE * gain:
            break
    assert best is not None
    return best


def _laid_for(fit: Fit) -> bool:
    old = fit.covariance
    return old is None or (old.fits(fit.signal) and (not old.filters or old.signal.paths.labels == fit.paths.labels))


def _updated(fit: Fit, covariance: Covariance) -> list[Part]:
    """The parts with the factors' next variances. The paths and the slots take up some of what a factor would see."""
    parts = list[Part]()
    for part, posterior, unseen in zip(fit.parts, fit.posteriors, covariance.unseen, strict=True):
        if isinstance(part, Factor):
            seen = np.maximum(1 - unseen, 0)
            total = float(seen.sum()) + 1e-9
            paths = min(len(fit), total / len(fit.y)) if part.label == ALL_PATHS else 1
            taken = fit.used / len(fit) * paths + (fit.slots.phases_used if fit.slots else 0)
            seen = seen * max(1 - k.TAKEN_SHARE * taken / total, 1 / 3)
            if total < k.NEGLIGIBLE_ROW:
                continue
            part = part.updated(fit.signal, power(posterior) / fit.noise, seen, fit.noise)
        parts.append(part)
    return parts
