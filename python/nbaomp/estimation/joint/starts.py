"""The first path of a frame whose slots each have an unknown phase: phase retrieval by a multistart.

Each slot is still coherent across the subcarriers, so the search adds the slots' magnitudes. Each of its best atoms
sets the phases, and paths are grown from there.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from ...model.checks import listed
from ..dictionary.limits import OVERSAMPLING, one_ring
from ..linear import energy, power
from . import constants as k
from . import signs
from .fit import Budget, Fit
from .model import Model
from .moves.growth import grown
from .parts import AntennaErrors
from .paths import Paths
from .residual import Residual
from .settling import laid, settled
from .slots import Slots


def phased(fit: Fit, sizes: np.ndarray) -> Fit:
    """Return the fit in which every slot has the phase, and the delay, that suits its paths.

    Only the `sizes` (L,) of their gains count, as the phases may have turned since. The strongest sets the phases.
    """
    signals = fit.signal.atoms * (sizes[:, None] * fit.ramps)[:, None]
    return fit.with_slots(
        Slots.zero(fit.model).timed(fit.model, fit.y, signals).matched(fit.y, signals[sizes.argmax()])
    )


def first_fits(model: Model, y: np.ndarray, thorough: bool = True) -> list[Fit]:
    """Return the fits that grow from each start, cheapest first. Unless `thorough`, all are of plain paths."""
    fits, singles, budget = list[Fit](), list[Fit](), Budget(k.BUDGET if thorough else k.QUICK_BUDGET)
    for start in _starts(model, y, budget):
        singles.append(settled(start))
        if _excess(singles[-1]) > k.HOPELESS * min(map(_excess, singles)):
            continue
        fits.append(_retimed(grown(singles[-1])))
        best = min(fits, key=lambda trial: trial.cost)
        clear = signs.stands_out(best) and len(fits) >= (2 if best.residual.quiet else k.STARTS // 2)
        if clear or budget.left < 0:
            break
    if thorough and not (clear and best.residual.quiet):
        fits += _from_close_delays(model, y, budget)
        for single in _distinct(singles):  # with few magnitudes, false paths can mimic a true one, or antenna errors
            fits += _with_a_neighbour(single)
            fits += [settled(laid(single, [part])) for gain, part in AntennaErrors.screen(single) if gain > 0]
    budget.left = max(budget.left, k.BUDGET / 2)
    return sorted(fits, key=lambda fit: fit.cost)


def _excess(fit: Fit) -> float:
    """The energy that a fit leaves beyond the noise, but no less than the noise's own spread."""
    floor = fit.residual.floor
    return max(fit.residual_energy - floor * fit.free, floor * fit.free**0.5)


def _distinct(singles: list[Fit]) -> list[Fit]:
    """The best few fits whose paths lie a beam apart."""
    chosen: list[Fit] = []
    for fit in sorted(filter(len, singles), key=lambda fit: fit.residual_energy):
        if all(fit.model.aperture.distance(fit.paths.points, old.paths.points).min() > 1 for old in chosen):
            chosen.append(fit)
    return chosen[: k.SECOND_LOOKS]


def _from_close_delays(model: Model, y: np.ndarray, budget: Budget) -> Iterator[Fit]:
    """Fits whose phases are set by either of two delays that share the loudest tap.

    The magnitudes of several paths in one tap match no single atom. But delays need no phases, and at a high SNR they
    are told apart far within a tap. If one of the two belongs to a single path, that path gives the phases.
    """
    if model.setup.sync != "beam":
        return
    residual = Residual(model, y, 1.0)
    for part in _two_delays(model, y, residual.loudest):
        if energy(part) > k.FAINT_SNR * len(y) * residual.floor:
            alone = min(
                map(settled, itertools.islice(_starts(model, part, budget), k.MOST_REGROWN)), key=lambda fit: fit.cost
            )
            if len(alone) and alone.slots and alone.residual_energy < k.MATTERS * energy(part):
                coherent = grown(Fit(model, alone.slots.removed(y), budget, alone.paths))
                yield grown(settled(Fit(model, y, budget, coherent.paths, slots=alone.slots)))


def _two_delays(model: Model, y: np.ndarray, delay: float) -> np.ndarray:
    """(2, P, M): the parts of `y` at the two delays near `delay` that leave least of it, by a search over all pairs."""
    ramps = model.delays.ramps(delay + k.FINE_DELAYS).astype(complex)
    pairs = np.transpose(np.triu_indices(len(ramps), k.CLOSEST_DELAYS))
    grams, matched = (ramps.conj() @ ramps.T)[pairs[:, :, None], pairs[:, None]], (ramps.conj() @ y.T)[pairs]
    gains = np.linalg.solve(grams + 1e-6 * np.eye(2), matched)
    best = (matched.conj() * gains).real.sum((1, 2)).argmax()
    return (gains[best, :, :, None] * ramps[pairs[best], None]).astype(np.complex64)


def _with_a_neighbour(fit: Fit) -> list[Fit]:
    """The fit with the best second path in the first one's taps, if that pays.

    The slots' phases have taken up half of such a path, so atoms are scored by what the fit cannot take up of them.
    """
    model, search = fit.model, fit.model.search
    scores = search.around(fit.residual.profile, float(fit.paths.delay[0]), 0, False)[0]
    index = np.argsort(-scores)[: k.LOOKED_AHEAD]
    atoms = model.manifold.beamspace(search.points.take(index)) * model.delays.ramps(fit.paths.delay)
    pairs: np.ndarray = np.stack([atoms, 1j * atoms], axis=1).reshape(2 * len(index), -1).view(np.float32)
    tangents = fit.tangents.astype(np.complex64).reshape(-1, fit.y.size).view(np.float32)
    pairs = (pairs - pairs @ tangents.T @ tangents).reshape(len(index), 2, -1)
    matched, grams = pairs @ fit.white_residual.view(np.float32), pairs @ pairs.swapaxes(1, 2)
    captured = np.einsum("qi,qij,qj->q", matched, np.linalg.pinv(grams, 1e-3), matched)
    best = index[search.distinct(index, captured, k.MOST_REGROWN)]
    trials = (
        fit.extended(Paths.new(search.points.take([q]), fit.paths.delay)).refined(k.ROUGH_TOLERANCE) for q in best
    )
    larger = settled(min(trials, key=lambda trial: trial.cost))
    return [larger] if larger.cost < fit.cost else []


def _retimed(fit: Fit) -> Fit:
    """A slot in which the strongest path is faint may have been timed by another path: time all by all paths."""
    for count in range(2, len(fit) + 1) if fit.slots and fit.slots.timed_each else ():
        if fit.residual.quiet:
            break
        few = fit.select(fit.energies >= np.sort(fit.energies)[-min(count, len(fit))])
        fit = min(fit, grown(settled(phased(few, np.sqrt(few.sizes)))), key=lambda trial: trial.cost)
    return fit


def top_score(model: Model, y: np.ndarray) -> float:
    """Return the most energy of `y` that one path captures when each slot takes the phase that suits it."""
    return max(score for _, score, _ in _candidates(model, y, Slots.zero(model).timed(model, y)))


def _starts(model: Model, y: np.ndarray, budget: Budget) -> Iterator[Fit]:
    """One path each, in the order of the share that it captures of the energy around it."""
    slots = Slots.zero(model).timed(model, y)
    for _, _, paths in sorted(_candidates(model, y, slots), key=lambda candidate: candidate[0]):
        signal = model.manifold.beamspace(paths.points)[0] * model.delays.ramps(paths.delay)
        yield Fit(model, y, budget, paths, slots=slots.matched(y, signal))


def _candidates(model: Model, y: np.ndarray, slots: Slots) -> Iterator[tuple[float, float, Paths]]:
    """The best paths at each of the loudest delays, each with its place in the order of trial and its score."""
    search, residual = model.search, Residual(model, slots.removed(y), 1.0)
    loudness = residual.windows[min(1, len(search.widths) - 1)] + residual.loudness
    for tried in range(k.LOUDEST_DELAYS):
        index = int(loudness.argmax())
        if tried and residual.loudness[index] < k.MISFIT * y.size:
            break
        scores, delays = search.around(residual.profile, index / 2, max(1, search.reach // 2), True, model.link.slots)
        count = k.SEQUELS if search.spreads[scores.argmax()] > 1 else k.CLIMBERS
        far = np.flatnonzero(search.ring == 0)  # these are few, and the many near atoms would crowd them out
        best = np.union1d(
            search.distinct(np.arange(len(scores)), scores, count, k.CLIMBERS_APART),
            far[search.distinct(far, scores[far], count, k.CLIMBERS_APART)],
        )
        paths, scores = _climbed(residual, Paths.new(search.points.take(best), delays[best]))
        excess, chosen = residual.near(paths.delay, search.spreads[best])[0], list[int]()
        close = model.aperture.distance(paths.points, paths.points) < k.CLIMBERS_APART
        for i in listed(np.argsort(-scores / search.handicaps[best])):
            if len(chosen) < k.SEQUELS and not close[i, chosen].any():
                share = scores[i] / max(excess[i], scores[i], 1e-30) * (excess[i] > k.MISFIT * y.size)
                yield len(chosen) - share, float(scores[i]), paths.take([i])
                chosen.append(i)
        loudness.put(index + np.arange(-2 * search.reach - 1, 2 * search.reach + 2), 0, mode="wrap")
        if (residual.windows[0] * (loudness > 0)).max() < model.loud[0] * residual.floor:
            break


def _climbed(residual: Residual, paths: Paths) -> tuple[Paths, np.ndarray]:
    """For each path, the one nearby that matches the slots' magnitudes best, and its score: a pattern search.

    Magnitudes change twice as fast with the point as pilots do, so the grid is too coarse to rank the starts by.
    """
    model, aperture, each = residual.model, residual.model.aperture, np.arange(paths.size)
    sideways = [(*step, 0) for step in itertools.product((0, -1, 1), repeat=aperture.dimensions)]
    pattern = np.array([*sideways, *((0,) * aperture.dimensions + (step,) for step in (-1, 1))])
    widths = np.append(model.link.wavelength / aperture.lengths, OVERSAMPLING / one_ring(model.link))
    for step in 1 / (k.FIRST_STEP * k.ZOOM ** np.arange(k.ZOOMS)):
        trials = (paths.points.coordinates[:, None] + pattern * (step * widths)).reshape(-1, len(widths))
        points = model.confined(trials)
        delays = paths.delay[:, None] + step * np.array([0, -1, 1])
        scores = np.empty((paths.size, len(pattern), 3))
        for i, ramps in enumerate(model.delays.ramps(delays)):
            atoms = model.manifold.beamspace(points.take(i * len(pattern) + np.arange(len(pattern))))
            matched = ((atoms * residual.z.conj()) @ ramps.T).reshape(len(pattern), model.link.slots, -1, 3)
            scores[i] = np.abs(matched.sum(2)).sum(1) ** 2 / (power(atoms).sum((1, 2))[:, None] + 1e-30)
        point, delay = np.divmod(scores.reshape(paths.size, -1).argmax(1), 3)
        paths = Paths.new(points.take(each * len(pattern) + point), delays[each, delay])
    return paths, scores.max((1, 2))
