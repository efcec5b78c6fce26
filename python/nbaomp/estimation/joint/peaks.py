"""New paths in a residual: the peaks of the matched filter that pass a generalised likelihood-ratio test."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..compiled import inline, kernel
from ..delays import peak_delay
from ..linear import energy, power
from .evidence import PART_PRICE, gaussian_price, likelihood_gain, path_price
from .fit import Fit
from .paths import FREE, Paths
from .residual import TAILS, Residual, around

ORPHAN = 0.1
"""Of the known paths in some taps. Chosen: more energy than this there is not just their misfit."""

SEARCHED = "searched"
"""In a fit's memo: its plain residual was searched before it got its disturbance, and no peak stood out."""

_GRID_SHARE = 0.8  # derived from the coarse grid's steps: how much of a path's energy its nearest atom sees, per axis
_MOST_PEAKS = 12  # chosen: taken in one round
_WEAKEST_PEAK = 0.01  # of the highest: chosen, as weaker ones may be its side lobes
_SIDE_LOBE = 1.6  # over P: fitted, the share of a path's energy that another atom may pick up at a delay nearby
_OWN_PEAK = 3  # half taps: derived, the main lobe of a peak
_PROMINENT = 0.6  # chosen: a delay is tried first if it is this loud beside the loudest one near it
_GATHERED = 0.93  # chosen: well over the share of a wide path that lies in a window two widths narrower
_FAINT_SNR = 30.0  # chosen: the faint search tries the delays at which a path this strong lies 19 times in 20
_FEWEST_DELAYS = 0.2  # chosen: the least share of delays that it tries
_ALWAYS_TRIED = 24  # chosen: and the fewest in number
_RICH, _STRONG = 4, 4000.0  # chosen: so many paths make a rich scene, and so many noise variances a strong frame
_CLEAN = 0.35  # chosen: a peak that captures this share of the excess energy around it needs no second thought
_SURE = 22.0  # nats: chosen, about the price of a path
ALIKE = 3.0  # beamwidths: derived, the main lobe of a path that lights a third of the array
_NEAR_PEAK = 1.0  # taps: chosen, how far from a doubtful peak the near rings are tried
_BRIGHT = 50.0  # noise variances: chosen. For weaker peaks a near ring could not pay its price
_MOST_SHARE = 0.95  # chosen: no coarse atom is credited with more of the energy around it
_TELLING = 0.5  # of all that a disturbance holds: chosen. A doubtful peak is tried if this much lies around it
_HIDING = 0.03  # of the paths' energy: chosen. Errors that leave less are too small to have swallowed a path
_HIDDEN_PEAKS = 3  # chosen: tried under a disturbance
_ROUGH_SHORT_LIST = 16  # chosen


class Peaks(NamedTuple):
    paths: Paths
    gain: float  # nats that they promise
    clean: bool  # they explain the energy around them
    contrast: float = 0.0  # nats that the best would gain were the energy around it Gaussian
    doubtful: np.ndarray = np.zeros(0, int)  # the delays, in half taps, of bright ones that a wrong atom may have won


def find_peaks(residual: Residual, room: int) -> Peaks | None:
    """Return up to `room` new paths, far apart in delay, or None if nothing stands out of the noise.

    Loud delays are searched first, on the far rings and then, where those do not explain them, on the near ones.
    Only if that finds nothing are the quieter delays searched for a faint path; in a rich scene, at once.
    """
    fit, model, search = residual.fit, residual.model, residual.model.search
    if fit.disturbance is not None:
        return _hidden_peak(residual)
    peaks, rich = None, len(fit) >= _RICH
    if not residual.quiet:
        tried, likely = _loud(residual)
        first = likely | _likeliest(residual) if rich else likely
        heights, atoms = search.coherent(residual.profile, first, False)
        peaks = _picked(residual, heights, atoms, room)
        if (peaks is None or len(peaks.doubtful)) and (rest := tried & ~first).any():
            heights, atoms = _bettered(residual, rest, False, heights, atoms)
            peaks = _picked(residual, heights, atoms, room)
        if search.has_near_rings and (peaks is None or len(peaks.doubtful)):
            if peaks and peaks.clean:
                tried &= (
                    model.delays.distance(np.arange(model.delays.size)[:, None] / 2, peaks.doubtful / 2).min(1)
                    <= _NEAR_PEAK
                )
            peaks = _picked(residual, *_bettered(residual, tried, True, heights, atoms), room)
        if peaks or rich:
            return peaks
    return _picked(residual, *search.coherent(residual.profile, _likeliest(residual), False), room)


def _loud(residual: Residual) -> np.ndarray:
    """(2, levels, delays): where an atom of each width may have a path to find, and where that is likely."""
    model = residual.model
    quiet = len(residual.z) * (2 * model.search.widths + 0.5) * residual.floor
    return _prominent(residual.windows, model.loud * residual.floor, quiet, model.search.widths)


@kernel
def _prominent(windows: np.ndarray, thresholds: np.ndarray, quiet: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """(2, levels, delays): where the energy in a window is over its threshold, and near the most within its reach.

    The second leaves out a wide window if a much narrower one within it holds nearly all that it has over the `quiet`
    level. Only a path that lights part of the array looks like that.
    """
    (levels, size), pad = windows.shape, 2 * widths[-1]
    tried, excess = np.zeros((2, levels, size), np.bool_), np.empty((levels, size + 2 * pad), np.float32)
    for level in range(levels):
        for d in range(-pad, size + pad):
            excess[level, pad + d] = windows[level, d if 0 <= d < size else d % size] - quiet[level]
        for d in range(size):
            if windows[level, d] > thresholds[level]:
                own, slack = excess[level, pad + d], 2 * (widths[level] - widths[max(level - 2, 0)])
                tried[0, level, d] = prominent = own > _PROMINENT * _most(excess[level], pad + d, 2 * widths[level])
                spread = level < 2 or not prominent or _most(excess[level - 2], pad + d, slack) < _GATHERED * own
                tried[1, level, d] = prominent and spread
    return tried


@inline
def _most(values: np.ndarray, centre: int, reach: int) -> float:
    most = values[centre]
    for value in values[centre - reach : centre + reach + 1]:
        most = max(most, value)
    return most


def _likeliest(residual: Residual) -> np.ndarray:
    """(levels, delays): the loudest share of the delays, with a bias to those that are loud at their very centre.

    Beside a few strong paths a faint one is unlikely, and fewer delays are tried.
    """
    model, fit = residual.model, residual.fit
    sparing = len(fit) < _RICH and fit.y.size > _STRONG * fit.noise
    if (key := f"ranks {sparing}") not in model.cache:
        dimensions, size = model.link.pilots * (2 * model.search.widths + 1), model.delays.size
        shares = np.maximum(_FEWEST_DELAYS, ndtr(1.64 - (_FAINT_SNR - 2) / np.sqrt(dimensions + 2 * (_FAINT_SNR - 2))))
        counts = np.clip(np.rint(shares * size / (1 + sparing)).astype(int), min(_ALWAYS_TRIED, size), size)
        model.cache[key] = counts
    ranking = residual.windows + 0.125 * residual.loudness
    return _highest(ranking.astype(np.float32), model.cache[key])


@kernel
def _highest(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Which values are among the `counts` highest of their row, by bisection on the bits of positive floats."""
    chosen = np.empty(values.shape, np.bool_)
    for row in range(len(values)):
        bits, threshold = values[row].view(np.int32), np.int32(0)
        for bit in range(30, 7, -1):
            trial, above = np.int32(threshold | (1 << bit)), np.int32(0)
            for d in range(len(bits)):
                above += np.int32(bits[d] >= trial)
            threshold = trial if above >= counts[row] else threshold
        for d in range(len(bits)):
            chosen[row, d] = bits[d] >= threshold
    return chosen


def top_peak(fit: Fit) -> float:
    """Return the most energy that one coarse atom of the far rings captures of a fit's residual."""
    residual = Residual(fit)
    tried = _loud(residual)[0] & (residual.windows > _PROMINENT * residual.windows[0].max())
    return float(fit.model.search.coherent(residual.profile, tried, False)[0].max())


def _picked(residual: Residual, heights: np.ndarray, atoms: np.ndarray, room: int) -> Peaks | None:
    """The peaks of `heights` that would pay for a path, with their `atoms`."""
    fit, model, search = residual.fit, residual.model, residual.model.search
    if len(fit.span):
        heights /= 1 - len(fit.span) / model.link.pilots
    index, gain = _pick(
        heights,
        search.points.coordinates,
        atoms,
        min(room, _MOST_PEAKS),
        len(fit),
        fit.noise * fit.free,
        fit.free,
        _GRID_SHARE ** min(model.dimensions, 2),
        2 * search.reach + 4,
        _SIDE_LOBE / model.link.pilots,
        model.information,
        model.range_widths,
    )
    if not len(index):
        return None
    chosen = atoms[index]
    points = search.points.take(chosen)
    delay, ratios, clean = _judged(
        heights,
        index,
        search.spreads[chosen],
        points.coordinates,
        residual.loudness,
        residual.floor,
        len(fit.y),
        fit.paths.points.coordinates,
        fit.paths.delay,
        fit.spreads,
        fit.energies,
        model.aperture.lengths / model.link.wavelength,
    )
    if len(kept := np.flatnonzero(clean)):
        doubtful = index[(ratios < _SURE) & (heights[index] > _BRIGHT * residual.floor)]
        return Peaks(Paths.new(points.take(kept), delay[kept]), gain, True, 0.0, doubtful)
    paths, contrast = Paths.new(points, delay), ratios[0] - _price(fit, ratios[0], points.inverse_range[0])
    return Peaks(paths.take([0]) if len(fit) else paths, gain, False, contrast, index[:1])


@kernel
def _judged(
    heights: np.ndarray,
    index: np.ndarray,
    spreads: np.ndarray,
    coordinates: np.ndarray,
    loudness: np.ndarray,
    floor: float,
    pilots: int,
    known: np.ndarray,
    known_delay: np.ndarray,
    known_spreads: np.ndarray,
    known_energies: np.ndarray,
    beams: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each peak's delay, its log-likelihood ratio against Gaussian energy, and whether it is clean.

    A clean peak explains the energy around it, and that energy is not just the misfit of a `known` path.
    """
    delay, ratios, clean = np.empty(len(index)), np.empty(len(index)), np.zeros(len(index), np.bool_)
    period = len(loudness) / 2
    for i in range(len(index)):
        delay[i], height = peak_delay(heights, index[i]), heights[index[i]]
        total, taps = around(loudness, delay[i], spreads[i] / 2 + TAILS)
        excess, shared, twin = total - taps * pilots * floor, 0.0, False
        ratios[i] = -pilots * (1 + spreads[i]) * math.log(1 - min(height / (_GRID_SHARE * total), _MOST_SHARE))
        for path in range(len(known)):
            gap, angle = abs((delay[i] - known_delay[path] + period / 2) % period - period / 2), 0.0
            shared += known_energies[path] * (gap < (spreads[i] + known_spreads[path]) / 2 + 1)
            for axis in range(len(beams)):
                angle += ((coordinates[i, axis] - known[path, axis]) * beams[axis]) ** 2
            twin |= gap < 1 and angle < ALIKE**2
        own = ratios[i] > _SURE or excess > 2 * shared or (ratios[i] > _SURE / 2 and excess > ORPHAN * shared)
        clean[i] = height > _CLEAN * excess and own and not twin
    return delay, ratios, clean


def beside(fit: Fit, delay: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """Return (K,) the energy of the paths of `fit` that share taps with new ones."""
    gaps = fit.model.delays.distance(delay[:, None], fit.paths.delay)
    return (gaps < (spreads[:, None] + fit.spreads) / 2 + 1) @ fit.energies


@kernel
def _pick(
    heights: np.ndarray,
    coordinates: np.ndarray,
    atoms: np.ndarray,
    room: int,
    known: int,
    left: float,
    free: float,
    grid_share: float,
    reach: int,
    side_lobe: float,
    information: np.ndarray,
    range_widths: np.ndarray,
) -> tuple[np.ndarray, float]:
    """The delays of the peaks, highest first, and the nats that they gain. The first is allowed its grid loss."""
    remaining, found, count, gain, top = heights.copy(), np.empty(room, np.int64), 0, 0.0, 0.0
    while count < room:
        best = 0
        for d in range(len(remaining)):
            best = d if remaining[d] > remaining[best] else best
        height, top = min(remaining[best], 0.9 * left), max(top, remaining[best])
        ratio = -free * math.log(1 - height / left) / (1.0 if count else grid_share)
        price = path_price(ratio, coordinates[atoms[best], -1], known + count + 1, True, information, range_widths)
        if height <= _WEAKEST_PEAK * top or ratio < price:
            break
        found[count], count, left, gain = best, count + 1, left - height, gain + ratio - price
        for offset in range(-reach, reach + 1):  # hide the peak, and what its side lobes could be
            d = (best + offset) % len(remaining)
            if abs(offset) <= _OWN_PEAK or remaining[d] < side_lobe * height:
                remaining[d] = 0
    return found[:count], gain


def _hidden_peak(residual: Residual) -> Peaks | None:
    """The best new path under a disturbance, which may have taken the path for its own.

    Peaks are ranked by their contrast with the energy around them, as in a constant-false-alarm-rate detector: in the
    plain residual, and in the one that is weighed by the disturbance, where they are then scored exactly.
    """
    fit, model, search = residual.fit, residual.model, residual.model.search
    assert fit.disturbance is not None
    share, paths = _GRID_SHARE ** min(model.dimensions, 2), model.no_paths
    if not fit.memo.get(SEARCHED):
        paths, ratios = _contrasts(residual, _loud(residual)[0], search.has_near_rings, share)
    if paths.size and (gain := ratios[0] - _price(fit, ratios[0], paths.points.inverse_range[0])) > -PART_PRICE:
        excess = residual.near(paths.delay[:1], search.spread(paths.points.take([0])))[0][0]
        telling = excess > _TELLING * (energy(fit.residual) - fit.y.size * fit.noise)
        if gain > PART_PRICE or (telling and excess > _HIDING * fit.energies.sum()):
            return Peaks(paths.take([0]), max(gain, 1.0), gain > _SURE)
    weighed = Residual(fit, fit.disturbance.weighed(fit.white_residual))
    paths, ratios = _contrasts(weighed, _likeliest(weighed), False, share)
    if not paths.size or ratios[0] < _price(fit, ratios[0], paths.points.inverse_range[0]) - PART_PRICE:
        return None
    columns = model.manifold.beamspace(paths.points) * model.delays.ramps(paths.delay)[:, None]
    white = fit.whitened(columns.reshape(paths.size, -1))
    snrs = power(white.conj() @ fit.white_residual) / (power(white).sum(1) * fit.noise + 1e-30)
    best = int(snrs.argmax())
    gain = snrs[best] - _price(fit, snrs[best], paths.points.inverse_range[best])
    return Peaks(paths.take([best]), float(gain), False) if gain > 0 else None


def _contrasts(residual: Residual, tried: np.ndarray, near: bool, grid_share: float) -> tuple[Paths, np.ndarray]:
    """The peaks with most contrast, best first, and their log-likelihood ratios against Gaussian energy."""
    model, search = residual.model, residual.model.search
    heights, atoms = search.coherent(residual.profile, tried, False)
    if near:
        heights, atoms = _bettered(residual, tried, True, heights, atoms)
    wrapped = np.concatenate([heights[-1:], heights, heights[:1]])
    index = np.flatnonzero((heights >= wrapped[:-2]) & (heights > wrapped[2:]))
    excess, dimensions = residual.near(index / 2, np.maximum(search.spreads[atoms[index]] - 1, -0.5))
    shares = np.minimum(heights[index] / (grid_share * (excess + dimensions * residual.floor) + 1e-30), _MOST_SHARE)
    ratios = -(dimensions - 1) * np.log(1 - shares)
    best = np.argsort(-ratios)[:_HIDDEN_PEAKS]
    best = best[ratios[best] > _SURE / 2]
    delays = [model.delays.peak(heights, i) for i in index[best].tolist()]
    return Paths.new(search.points.take(atoms[index[best]]), delays), ratios[best]


def _bettered(
    residual: Residual, tried: np.ndarray, near: bool, heights: np.ndarray, atoms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The `heights` and `atoms` so far, bettered by a search at the delays `tried`, on the `near` or the far rings."""
    other_heights, other_atoms = residual.model.search.coherent(residual.profile, tried, near)
    return np.maximum(heights, other_heights), np.where(other_heights > heights, other_atoms, atoms)


def _price(fit: Fit, snr: float, inverse_range: float, timed: bool = True) -> float:
    model = fit.model
    return path_price(float(snr), float(inverse_range), len(fit) + 1, timed, model.information, model.range_widths)


def rough_peak(fit: Fit) -> Peaks | None:
    """Return the best new path with a gain on every subcarrier, which has no peak in delay, if it would pay."""
    model, search, subcarriers = fit.model, fit.model.search, fit.y.shape[1]
    short = search.incoherent(fit.residual, _ROUGH_SHORT_LIST, len(fit.span) > 0 or not len(fit))
    atoms = fit.span.remove(model.manifold.beamspace(search.points.take(short)))
    sizes = power(atoms).sum(1)
    captured = (power((atoms.conj() * fit.residual).sum(1)) / (sizes + 1e-4 * sizes.mean() + 1e-30)).sum(1)
    best = int(captured.argmax())
    points, ratio = search.points.take(short[[best]]), likelihood_gain(captured[best], fit.noise * fit.free, fit.free)
    gain = (
        ratio
        - gaussian_price(ratio, subcarriers - 1.0)
        - PART_PRICE
        - _price(fit, ratio, points.inverse_range[0], False)
    )
    return Peaks(Paths.new(points, [0.0], FREE), gain, False) if gain > 0 else None
