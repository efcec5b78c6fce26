"""Gains that vary across the band: seeing them in the residual, and fitting them without fitting the noise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..model.geometry import phasor
from .fit import FREE, Fit
from .linear import evidence, noise_bar, power, wiener_gains
from .search import DelayAxis

_TERMS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64])
_CHANCE = 1e-4  # that noise passes one test of one path
_RIPPLE_TERMS = 24


@dataclass(frozen=True)
class Upgrade:
    """A richer gain model for one path."""

    path: int
    terms: int
    captured: float  # energy of the residual that it takes up
    benefit: float  # the error energy that it should save


def room_for_free_path(fit: Fit) -> bool:
    """Whether another gain on every subcarrier leaves enough dimensions to tell paths from noise."""
    pilots, subcarriers = fit.y.shape
    return len(fit.span) < pilots - (2 if pilots > 3 else 1) and fit.free > 1.5 * subcarriers


def upgrades(fit: Fit, rival: float) -> list[Upgrade]:
    """Return the richer gain models that the residual asks for, best first.

    Args:
        rival: the energy that the best new path would capture. A few polynomial terms have to beat it; a looser
            model has to beat it threefold, since several reflections may share one angle.
    """
    subcarriers = fit.y.shape[1]
    atoms = fit.span.remove(fit.atoms)
    along = (atoms.conj() * fit.residual).sum(1) * fit.ramps.conj()
    sizes = power(atoms).sum(1)
    whole = (power(along) / (sizes + 1e-6 * sizes.mean() + 1e-30)).sum(1)
    basis = fit.model.polynomials
    running = np.cumsum(power(along @ basis.T), axis=1) / (sizes.sum(1, keepdims=True) + 1e-30)
    running = np.minimum(running, whole[:, None])
    residual = max(fit.left, fit.floor * fit.free)
    found = []
    for path, now in enumerate(fit.terms.tolist()):
        if now == FREE:
            continue
        options = [(int(n), n - now, running[path, n - 1]) for n in _TERMS if now < n <= len(basis)]
        if room_for_free_path(fit):
            options.append((FREE, subcarriers - now, whole[path]))
        best = None
        for terms, added, captured in options:
            margin = 1.0 if 0 < terms <= _RIPPLE_TERMS else 3.0
            if captured < max(margin * rival, added * fit.noise) or added > fit.free / 1.5:
                continue
            if evidence(captured, residual, fit.free, added) < noise_bar(added, _CHANCE):
                continue
            noise = max((residual - whole[path]) / max(fit.free - subcarriers, 1), fit.floor)
            noise = noise if fit.free > 1.5 * subcarriers else fit.noise
            signal = max(captured - added * noise, 0)
            benefit = signal**2 / captured if terms == FREE else signal - added * noise
            if benefit > (best.benefit if best else 0):
                best = Upgrade(path, terms, float(captured), float(benefit))
        if best:
            found.append(best)
    return sorted(found, key=lambda upgrade: -upgrade.benefit)


def simplified(fit: Fit) -> Fit:
    """Drop the polynomial terms that later paths have made needless."""
    terms = fit.terms.copy()
    for path in np.flatnonzero(terms > 1):
        for fewer in _TERMS[terms[path] > _TERMS]:
            if fit.worth(path, fewer) < (2 * (terms[path] - fewer) + 4) * fit.noise:
                terms[path] = fewer
                break
    return fit if (terms == fit.terms).all() else fit.with_terms(terms)


def shrunk_gains(fit: Fit, delays: DelayAxis) -> tuple[np.ndarray, np.ndarray]:
    """Return the gains (L, M) and delays (L,), with free gains drawn toward one gain and delay as noise warrants."""
    loose = np.flatnonzero(fit.terms == FREE)
    gains, lags = fit.gains.copy(), fit.theta[:, 2].copy()
    if not len(loose):
        return gains, lags
    atoms = fit.atoms[loose]
    y = fit.residual + (atoms * gains[loose, None, :]).sum(0)
    variances = np.median(power(gains[loose]), axis=1) + 1e-12
    rough, _ = wiener_gains(atoms, y, 10 * variances, fit.noise)
    lags[loose] = [delays.peak(row, int(row[: delays.size].argmax())) for row in power(delays.profile(rough))]
    ramps = phasor(lags[loose, None] * fit.model.manifold.offsets)
    mean = ramps * (rough * ramps.conj()).mean(1, keepdims=True)
    for _ in range(4):  # expectation-maximisation of each path's variance
        rough, errors = wiener_gains(atoms, y - (atoms * mean[:, None, :]).sum(0), variances, fit.noise)
        variances = (power(rough) + errors).mean(1)
    gains[loose] = mean + rough
    return gains, lags
