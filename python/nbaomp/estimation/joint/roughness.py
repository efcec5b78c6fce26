"""Gains that vary across the band: seeing them in the residual, and fitting them without fitting the noise."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ...model.geometry import phasor
from ..dictionary.search import DelayAxis
from ..linear import evidence, noise_bar, power, wiener_gains
from .fit import FREE, Fit

_TERMS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64])
_CHANCE = 1e-4  # that noise passes one test of one path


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


def upgrades(fit: Fit, rival: float, delays: DelayAxis) -> list[Upgrade]:
    """Return the richer gain models that the residual asks for, best first.

    Args:
        rival: the energy that the best new path would capture. They have to beat it.
    """
    subcarriers = fit.y.shape[1]
    atoms = fit.span.remove(fit.atoms)
    along = (atoms.conj() * fit.residual).sum(1) * fit.ramps.conj()
    sizes = power(atoms).sum(1)
    whole = (power(along) / (sizes + 1e-6 * sizes.mean() + 1e-30)).sum(1)
    basis = fit.model.polynomials
    running = np.cumsum(power(along @ basis.T), axis=1) / (sizes.sum(1, keepdims=True) + 1e-30)
    running = np.minimum(running, whole[:, None])
    residual = fit.floored_left
    bars = np.maximum(_bars(len(basis), subcarriers) * (0.8 * fit.noise), rival)
    suspect = (running[:, 1:] > bars[:-1]).any(1) | (whole > bars[-1]) | (fit.terms > 1)
    found = []
    for path in map(int, np.flatnonzero(suspect & (fit.terms != FREE))):
        now = int(fit.terms[path])
        options = [(int(n), n - now, running[path, n - 1]) for n in _TERMS if now < n <= len(basis)]
        if room_for_free_path(fit):
            options.append((FREE, subcarriers - now, whole[path]))
        echoes = _echoes(power(delays.profile(along[path])) / (sizes[path].sum() + 1e-30), fit.noise)
        best = None
        for terms, added, captured in options:
            if captured < max(rival, added * fit.noise) or added > fit.free / 1.5:
                continue
            if evidence(captured, residual, fit.free, added) < noise_bar(added, _CHANCE):
                continue
            noise = max((residual - whole[path]) / max(fit.free - subcarriers, 1), fit.floor)
            noise = noise if fit.free > 1.5 * subcarriers else fit.noise
            signal = max(captured - added * noise, 0)
            benefit = signal**2 / captured if terms == FREE else signal - added * noise
            if added > 4 and echoes > 0.7 * benefit and rival:
                continue
            if benefit > (best.benefit if best else 0):
                best = Upgrade(path, terms, float(captured), float(benefit))
        if best:
            found.append(best)
    return sorted(found, key=lambda upgrade: -upgrade.benefit)


def _echoes(heights: np.ndarray, noise: float) -> float:
    """The energy that up to four more paths at a known one's angle would capture, from its delay profile.

    Floor and ceiling send such echoes. Ripple looks the same but for its symmetry about the path's own delay.
    """
    heights, mirrored, total = heights.copy(), np.roll(heights[::-1], 1), 0.0
    for rank in range(4):
        index = int(heights.argmax())
        if heights[index] < 12 * noise or (rank == 0 and mirrored[index] > 0.5 * heights[index]):
            break
        total += heights[index]
        heights.put(index + np.arange(-2, 3), 0, mode="wrap")
    return total


@lru_cache(maxsize=8)
def _bars(terms: int, subcarriers: int) -> np.ndarray:
    """What noise passes with 2 to `terms` terms in place of one, and with a gain on every subcarrier."""
    return np.array([noise_bar(added, _CHANCE) for added in (*range(1, terms), subcarriers - 1)])


def simplified(fit: Fit) -> Fit:
    """Drop the polynomial terms that later paths have made needless."""
    terms = fit.terms.copy()
    for path in np.flatnonzero(terms > 1):
        for fewer in _TERMS[terms[path] > _TERMS]:
            if fit.worth(path, fewer) < (2 * (terms[path] - fewer) + 4) * fit.noise:
                terms[path] = fewer
                break
    return fit if (terms == fit.terms).all() else fit.with_terms(terms)


def ripple_owners(fit: Fit, beamwidth: float, delays: DelayAxis) -> np.ndarray:
    """Return for each component of the fit (L,) the path that it belongs to: mostly itself.

    Periodic ripple is best fitted as echoes: weaker components at a path's angle, in pairs mirrored about its
    delay. They, and any beside a path whose gain varies anyway, are part of its gain and no paths of their own.
    """
    owners, sines, lags = np.arange(len(fit)), fit.theta[:, 0], fit.theta[:, 2]
    twins = np.abs(sines[:, None] - sines) < 0.5 * beamwidth
    if twins.sum() == len(fit):
        return owners
    strengths = power(fit.gains).sum(1)
    for path in np.argsort(-strengths):
        echoes = twins[path] & (strengths < 0.5 * strengths[path]) & (owners == np.arange(len(fit)))
        pairs = delays.distance(lags[echoes, None] + lags[echoes], 2 * lags[path]) < 0.7
        if owners[path] == path and (fit.terms[path] != 1 or np.triu(pairs, 1).any()):
            owners[echoes] = path
    return owners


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
