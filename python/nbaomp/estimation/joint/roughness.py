"""Gains that vary across the band: seeing them in the residual, and fitting them without fitting the noise."""

from __future__ import annotations

import numpy as np

from ...model.checks import listed
from ..compiled import kernel, turned
from ..linear import power, wiener_gains
from .evidence import PART_PRICE, TERMS, best_polynomial, gaussian_price, likelihood_gain
from .fit import Fit
from .paths import FREE

_INDEPENDENT = 2.0  # beamwidths: chosen. Paths this far apart may get richer gains in one round
_ALSO_RICHER = 0.3  # of the best one's gain: chosen
_LENIENT = 1.1  # chosen: a likelihood ratio is a little more than energy over noise
_TWINS = 0.5  # beamwidths: chosen. Components this close have one direction
_MIRRORED = 0.7  # taps: chosen
_ECHOES = 4  # chosen: how many more paths in a known direction may stand in for a richer gain
_VARIANCE_ROUNDS = 4  # chosen


def room_for_free_path(fit: Fit) -> bool:
    """Whether another gain on every subcarrier leaves enough dimensions to tell paths from noise."""
    pilots, subcarriers = fit.y.shape
    diffuse = fit.disturbance is not None and fit.disturbance.diffuse is not None
    return len(fit.span) < pilots - (2 if pilots > 3 else 1) and fit.free > 1.5 * subcarriers and not diffuse


@kernel
def _along(
    atoms: np.ndarray, residual: np.ndarray, delay: np.ndarray, cycles: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The matched output (L, M) of each atom without its delay, over the atom's norm; its energy; and that if each
    subcarrier had its own gain."""
    count, pilots, subcarriers = len(atoms), atoms.shape[2], atoms.shape[3]
    along, sizes, whole = (
        np.zeros((count, subcarriers), np.complex64),
        np.empty(subcarriers, np.float32),
        np.zeros(count),
    )
    norms = np.empty(count)
    for path in range(count):
        total, out = 1e-30, along[path]
        for m in range(subcarriers):
            sizes[m] = 0
        for p in range(pilots):
            atom, z = atoms[path, 0, p], residual[p]
            for m in range(subcarriers):
                out[m] += atom[m].conjugate() * z[m]
                sizes[m] += atom[m].real ** 2 + atom[m].imag ** 2
        for m in range(subcarriers):
            total += sizes[m]
        norms[path], scale = total, np.float32(total**-0.5)
        for m in range(subcarriers):
            whole[path] += (out[m].real ** 2 + out[m].imag ** 2) / (sizes[m] + 1e-6 * total / subcarriers)
            out[m] *= turned(-cycles[m] * delay[path]) * scale
    return along, norms, whole


def richer_terms(fit: Fit) -> tuple[np.ndarray, float] | None:
    """Return the sizes (L,) of the gain models that the residual asks for, and the nats that they promise."""
    model, paths, subcarriers = fit.model, fit.paths, fit.y.shape[1]
    responses = fit.span.remove(fit.responses[:, :1]) if len(fit.span) else fit.responses
    z = fit.residual if fit.disturbance is None else fit.disturbance.weighed(fit.white_residual)
    along, _, whole = _along(responses, z, paths.delay, model.delays.cycles)
    energies, left = power(along @ model.polynomials.T).astype(float), fit.noise * fit.free
    likely = _may_be_richer(energies / fit.noise, whole / fit.noise, paths.terms, subcarriers)
    if not (suspects := listed(np.flatnonzero(likely))):
        return None
    found, may_free = [], room_for_free_path(fit)
    for path in suspects:
        now = int(paths.terms[path])
        ratio = likelihood_gain(min(whole[path], 0.999999 * left), left, fit.free)
        snrs = energies[path] * (ratio / max(whole[path], energies[path].sum(), 1e-30))  # as a likelihood ratio
        kept = 0.0
        if now > 1:
            snrs[:now] = fit.term_energies(path) / fit.noise
            kept = best_polynomial(snrs[:now])[1]
        terms, gain = best_polynomial(snrs[: max(1, int(fit.free / 1.5))])
        if may_free and ratio > subcarriers:
            total = ratio + (snrs[1:now].sum() if now > 1 else 0)
            if (rough := total - gaussian_price(total, subcarriers - 1.0) - PART_PRICE) > gain:
                terms, gain = FREE, rough
        if (
            gain > kept
            and (terms > now or terms == FREE)
            and not _only_echoes(fit, along[path], terms or subcarriers, gain)
        ):
            found.append((gain - kept, path, terms))
    if not found:
        return None
    found.sort(reverse=True)
    sizes, taken, promised = paths.terms.copy(), [found[0][1]], found[0][0]
    sizes[found[0][1]] = found[0][2]
    gaps = model.aperture.angular_distance(paths.points.cosines, paths.points.cosines)
    for gain, path, terms in found[1:]:
        if terms != FREE and gain > _ALSO_RICHER * found[0][0] and gaps[path, taken].min() > _INDEPENDENT:
            sizes[path], promised = terms, promised + gain
            taken.append(path)
    return sizes, promised


@kernel
def _may_be_richer(snrs: np.ndarray, whole: np.ndarray, terms: np.ndarray, subcarriers: int) -> np.ndarray:
    """(L,) a quick first look at the terms' energies (L, terms), and at (L,) those of a gain on every subcarrier."""
    suspects = terms > 1
    for path in range(len(whole)):
        if terms[path] == 1:
            rough = whole[path] * _LENIENT > subcarriers + 3 * subcarriers**0.5
            suspects[path] = rough or best_polynomial(snrs[path] * _LENIENT)[0] > 1
    return suspects


def _only_echoes(fit: Fit, along: np.ndarray, terms: int, gain: float) -> bool:
    """Whether a few more paths in the same direction would gain as much as `terms` would.

    Floor and ceiling send such echoes. Ripple looks the same but for its symmetry about the path's own delay.
    """
    if terms <= 4:
        return False
    heights = power(fit.model.delays.profile(along)) / fit.noise
    mirrored, total = np.roll(heights[::-1], 1), 0.0
    for rank in range(_ECHOES):
        index = int(heights.argmax())
        if heights[index] < fit.prices.min() / 2 or (rank == 0 and mirrored[index] > 0.5 * heights[index]):
            break
        total += heights[index]
        heights.put(index + np.arange(-2, 3), 0, mode="wrap")
    return likelihood_gain(min(total, 0.999 * fit.free), fit.free, fit.free) > 0.7 * gain


def simplified(fit: Fit) -> Fit:
    """Drop the polynomial terms that later paths have made needless."""
    terms = fit.paths.terms.copy()
    for path in np.flatnonzero(terms > TERMS[0]):
        terms[path] = best_polynomial(fit.term_energies(path) / fit.noise)[0]
    return fit if (terms == fit.paths.terms).all() else fit.with_terms(terms)


def owners(fit: Fit) -> np.ndarray:
    """Return for each component of the fit (L,) the path that it belongs to: mostly itself.

    Periodic ripple is best fitted as echoes: weaker components in a path's direction, in pairs mirrored about its
    delay. They, and any beside a path whose gain varies anyway, are part of its gain and no paths of their own.
    """
    paths, delays = fit.paths, fit.model.delays
    owner = np.arange(len(fit))
    twins = fit.model.aperture.angular_distance(paths.points.cosines, paths.points.cosines) < _TWINS
    if twins.sum() == len(fit):
        return owner
    order = np.argsort(-fit.energies)
    for path in order[twins.sum(1)[order] > 1]:
        echoes = twins[path] & (fit.energies < 0.5 * fit.energies[path]) & (owner == np.arange(len(fit)))
        pairs = delays.distance(paths.delay[echoes, None] + paths.delay[echoes], 2 * paths.delay[path]) < _MIRRORED
        if owner[path] == path and (paths.terms[path] != 1 or np.triu(pairs, 1).any()):
            owner[echoes] = path
    return owner


def shrunk_gains(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Return the gains (L, M) and delays (L,), with free gains drawn toward one gain and delay as noise warrants."""
    if not len(fit.span):
        return fit.gains, fit.paths.delay
    loose, delays = np.flatnonzero(fit.paths.terms == FREE), fit.model.delays
    gains, lags, atoms = fit.gains.copy(), fit.paths.delay.copy(), fit.atoms[loose]
    y = fit.residual + fit.signal(loose)
    variances = np.median(power(gains[loose]), axis=1) + 1e-12
    rough, _ = wiener_gains(atoms, y, 10 * variances, fit.noise)
    lags[loose] = [delays.peak(row, int(row[: delays.size].argmax())) for row in power(delays.profile(rough))]
    ramps = delays.ramps(lags[loose])
    mean = ramps * (rough * ramps.conj()).mean(1, keepdims=True)
    for _ in range(_VARIANCE_ROUNDS):  # expectation-maximisation of each path's variance
        rough, errors = wiener_gains(atoms, y - (atoms * mean[:, None, :]).sum(0), variances, fit.noise)
        variances = (power(rough) + errors).mean(1)
    gains[loose] = mean + rough
    return gains, lags
