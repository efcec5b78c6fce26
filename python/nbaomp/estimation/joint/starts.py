"""The first path of a frame whose slots each have an unknown phase: phase retrieval by a multistart.

Each slot is still coherent across the subcarriers, so the search adds the slots' magnitudes. Each of its best atoms
sets the phases, and paths are grown from there.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from ...model.aperture import Points
from ...model.checks import listed
from ..dictionary.limits import OVERSAMPLING, one_ring
from ..linear import energy, power
from .fit import Fit
from .growth import Growth
from .margins import CLEAR, best_margin, spatial_margin
from .model import Model
from .multistart import ROUGH
from .paths import Paths
from .residual import Residual
from .settling import settled, with_antenna_errors
from .slots import ANY_PHASE, Slots

_DELAYS = 4  # chosen: the loudest, at which first paths are sought
_STARTS = 8  # chosen: at each of them
_CLIMBERS, _CLIMBERS_APART = 20, 0.4  # chosen: atoms, and beamwidths between them, from which narrow starts are found
_PLAIN_PATHS = 5  # chosen: grown from each start before the starts are compared
_HOPELESS = 4.0  # chosen: a first path that leaves this many times the excess of the best is not grown
_SECOND_LOOKS = 3  # chosen: single paths that get one if no fit is clear
_SHORT_LIST, _NEIGHBOURS = 96, 4  # chosen: atoms that are scored beside such a path, and refined
_WORTH_A_START = 0.03  # of the frame's energy: chosen, just above the side lobes of a delay
_FIRST_STEP, _ZOOM, _ZOOMS = 5, 1.6, 4  # chosen: a pattern search begins at a fifth of a beam and of a tap
_FINE_DELAYS, _CLOSEST_DELAYS = np.arange(-40, 41) / 32, 3  # chosen: taps around the loudest, and steps between two
_FAINTEST_PART = 30.0  # over the noise in its tap: chosen
_RIDGE = 1e-6  # chosen: on very few subcarriers, two of those delays may be aliases
_PART_STARTS = 4  # chosen
_ONE_PATH = 0.1  # of a part's energy: chosen, the most that a single path may leave
_FEWEST_STARTS = 2, 6  # chosen: after a clear fit that leaves only noise, and after one that leaves more


def phased(fit: Fit, y: np.ndarray, gains: np.ndarray) -> Fit:
    """Return the fit of `y` in which every slot has the phase, and the delay, that suits the paths of `fit`.

    Only the sizes of their `gains` (L, M) count, as the phases may have turned since. The strongest sets the phases.
    """
    sizes = np.sqrt(power(gains).mean(1))
    signals = fit.atoms * (sizes[:, None] * fit.model.delays.ramps(fit.paths.delay))[:, None]
    slots = Slots.zero(fit.model, ANY_PHASE).timed(fit.model, y, signals).matched(y, signals[sizes.argmax()])
    return Fit(fit.model, y, fit.paths, fit.disturbance, slots, fit.responses)


def first_fits(model: Model, y: np.ndarray, thorough: bool = True) -> list[Fit]:
    """Return the fits that grow from each start, cheapest first. Unless `thorough`, all are of plain paths."""
    fits, singles, clear = [], [], False
    for start in _starts(model, y):
        growth = _plain_growth(model)
        singles.append(settled(start))
        if _excess(singles[-1]) > _HOPELESS * min(map(_excess, singles)):
            continue
        fit = growth.grown(singles[-1])
        if model.setup.sync == "beam-delay" and len(fit):
            fit = _retimed(fit, growth)
        fits.append(fit)
        best = min(fits, key=lambda trial: trial.cost)
        if len(fits) in _FEWEST_STARTS or best is fit:
            clear = bool(
                len(fits) >= _FEWEST_STARTS[0] and len(best) and Residual(best).quiet and spatial_margin(best) > CLEAR
            )
            if clear or (len(fits) >= _FEWEST_STARTS[1] and best_margin(best) > CLEAR):
                break
    if thorough and not clear:
        fits += _from_close_delays(model, y)
        for single in _distinct(singles):  # with few magnitudes, false paths can mimic a true one, or antenna errors
            fits += [*_with_a_neighbour(single), with_antenna_errors(single)]
    return sorted(fits, key=lambda fit: fit.cost)


def _plain_growth(model: Model) -> Growth:
    return Growth(min(_PLAIN_PATHS, model.most_paths), plain=True)


def _excess(fit: Fit) -> float:
    """The energy that a fit leaves beyond the noise, but no less than the noise's own spread."""
    floor = Residual(fit).floor
    return max(fit.left - floor * fit.free, floor * fit.free**0.5)


def _distinct(singles: list[Fit]) -> list[Fit]:
    """The best few fits whose paths lie a beam apart."""
    chosen: list[Fit] = []
    for fit in sorted(filter(len, singles), key=lambda fit: fit.left):
        if all(fit.model.aperture.distance(fit.paths.points, old.paths.points).min() > 1 for old in chosen):
            chosen.append(fit)
    return chosen[:_SECOND_LOOKS]


def _from_close_delays(model: Model, y: np.ndarray) -> Iterator[Fit]:
    """Fits whose phases are set by either of two delays that share the loudest tap.

    The magnitudes of several paths in one tap match no single atom. But delays need no phases, and at a high SNR they
    are told apart far within a tap. If one of the two belongs to a single path, that path gives the phases.
    """
    if model.setup.sync != "beam":
        return
    residual = Residual(Fit(model, y, model.no_paths))
    for part in _two_delays(model, y, float(residual.loudness.argmax()) / 2):
        if energy(part) > _FAINTEST_PART * len(y) * residual.floor:
            alone = min(map(settled, itertools.islice(_starts(model, part), _PART_STARTS)), key=lambda fit: fit.cost)
            if len(alone) and alone.slots and alone.left < _ONE_PATH * energy(part):
                coherent = _plain_growth(model).grown(Fit(model, alone.slots.removed(y), alone.paths))
                yield _plain_growth(model).grown(settled(Fit(model, y, coherent.paths, slots=alone.slots)))


def _two_delays(model: Model, y: np.ndarray, delay: float) -> np.ndarray:
    """(2, P, M): the parts of `y` at the two delays near `delay` that leave least of it, by a search over all pairs."""
    ramps = model.delays.ramps(delay + _FINE_DELAYS).astype(complex)
    pairs = np.transpose(np.triu_indices(len(ramps), _CLOSEST_DELAYS))
    grams, matched = (ramps.conj() @ ramps.T)[pairs[:, :, None], pairs[:, None]], (ramps.conj() @ y.T)[pairs]
    gains = np.linalg.solve(grams + _RIDGE * np.eye(2), matched)
    best = (matched.conj() * gains).real.sum((1, 2)).argmax()
    return (gains[best, :, :, None] * ramps[pairs[best], None]).astype(np.complex64)


def _with_a_neighbour(fit: Fit) -> list[Fit]:
    """The fit with the best second path in the first one's taps, if that pays.

    The slots' phases have taken up half of such a path, so atoms are scored by what the fit cannot take up of them.
    """
    model, search = fit.model, fit.model.search
    scores = search.around(Residual(fit).profile, float(fit.paths.delay[0]), 0, False)[0]
    index = np.argsort(-scores)[:_SHORT_LIST]
    atoms = model.manifold.beamspace(search.points.take(index)) * model.delays.ramps(fit.paths.delay)
    pairs: np.ndarray = np.stack([atoms, 1j * atoms], axis=1).reshape(2 * len(index), -1).view(np.float32)
    tangents = fit.tangents.astype(np.complex64).reshape(-1, fit.y.size).view(np.float32)
    pairs = (pairs - pairs @ tangents.T @ tangents).reshape(len(index), 2, -1)
    matched, grams = pairs @ fit.white_residual.view(np.float32), pairs @ pairs.swapaxes(1, 2)
    captured = np.einsum("qi,qij,qj->q", matched, np.linalg.pinv(grams, 1e-3), matched)
    best = index[search.distinct(index, captured, _NEIGHBOURS)]
    trials = (fit.extended(Paths.new(search.points.take([q]), fit.paths.delay)).refined(ROUGH) for q in best)
    larger = settled(min(trials, key=lambda trial: trial.cost))
    return [larger] if larger.cost < fit.cost else []


def _retimed(fit: Fit, growth: Growth) -> Fit:
    """A slot in which the strongest path is faint may have been timed by another path: time all by all paths."""
    for count in range(2, len(fit) + 1):
        if Residual(fit).quiet:
            break
        few = fit.select(fit.energies >= np.sort(fit.energies)[-min(count, len(fit))])
        fit = min(fit, growth.grown(settled(phased(few, fit.y, few.gains))), key=lambda trial: trial.cost)
    return fit


def top_score(model: Model, y: np.ndarray) -> float:
    """Return the most energy of `y` that one path captures when each slot takes the phase that suits it."""
    return max(score for _, score, _ in _candidates(model, y, Slots.zero(model, ANY_PHASE).timed(model, y)))


def _starts(model: Model, y: np.ndarray) -> Iterator[Fit]:
    """One path each, in the order of the share that it captures of the energy around it."""
    slots = Slots.zero(model, ANY_PHASE).timed(model, y)
    for _, _, paths in sorted(_candidates(model, y, slots), key=lambda candidate: candidate[0]):
        signal = model.manifold.beamspace(paths.points)[0] * model.delays.ramps(paths.delay)
        yield Fit(model, y, paths, slots=slots.matched(y, signal))


def _candidates(model: Model, y: np.ndarray, slots: Slots) -> Iterator[tuple[float, float, Paths]]:
    """The best paths at each of the loudest delays, each with its place in the order of trial and its score."""
    search, residual = model.search, Residual(Fit(model, y, model.no_paths, slots=slots))
    loudness = residual.windows[min(1, len(search.widths) - 1)] + residual.loudness
    for tried in range(_DELAYS):
        index = int(loudness.argmax())
        if tried and residual.loudness[index] < _WORTH_A_START * y.size:
            break
        scores, delays = search.around(residual.profile, index / 2, max(1, search.reach // 2), True, model.link.slots)
        count = _STARTS if search.spreads[scores.argmax()] > 1 else _CLIMBERS
        far = np.flatnonzero(search.ring == 0)  # these are few, and the many near atoms would crowd them out
        best = np.union1d(
            search.distinct(np.arange(len(scores)), scores, count, _CLIMBERS_APART),
            far[search.distinct(far, scores[far], count, _CLIMBERS_APART)],
        )
        paths, scores = _climbed(residual, Paths.new(search.points.take(best), delays[best]))
        excess, chosen = residual.near(paths.delay, search.spreads[best])[0], list[int]()
        close = model.aperture.distance(paths.points, paths.points) < _CLIMBERS_APART
        for k in listed(np.argsort(-scores / search.handicaps[best])):
            if len(chosen) < _STARTS and not close[k, chosen].any():
                share = scores[k] / max(excess[k], scores[k], 1e-30) * (excess[k] > _WORTH_A_START * y.size)
                yield len(chosen) - share, float(scores[k]), paths.take([k])
                chosen.append(k)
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
    for step in 1 / (_FIRST_STEP * _ZOOM ** np.arange(_ZOOMS)):
        trials = (paths.points.coordinates[:, None] + pattern * (step * widths)).reshape(-1, len(widths))
        points = Points.of(aperture.confined(trials[:, :-1]), np.clip(trials[:, -1], *model.limits[:2]))
        delays = paths.delay[:, None] + step * np.array([0, -1, 1])
        scores = np.empty((paths.size, len(pattern), 3))
        for k, ramps in enumerate(model.delays.ramps(delays)):
            atoms = model.manifold.beamspace(points.take(k * len(pattern) + np.arange(len(pattern))))
            matched = ((atoms * residual.z.conj()) @ ramps.T).reshape(len(pattern), model.link.slots, -1, 3)
            scores[k] = np.abs(matched.sum(2)).sum(1) ** 2 / (power(atoms).sum((1, 2))[:, None] + 1e-30)
        point, delay = np.divmod(scores.reshape(paths.size, -1).argmax(1), 3)
        paths = Paths.new(points.take(each * len(pattern) + point), delays[each, delay])
    return paths, scores.max((1, 2))
