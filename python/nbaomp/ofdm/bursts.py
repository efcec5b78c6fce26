"""Find the pilot symbols that a foreign burst has hit, and mend those that can be."""

from __future__ import annotations

import numpy as np
import scipy.fft
from scipy.ndimage import uniform_filter1d

from .faults import BURST, GAIN_CHANGE
from .interference import Interference
from .whitening import Band, Whitener, power

_STANDS_OUT = 3.0  # chosen: times the noise of the frame's usual symbol
_CHANCE = 5.0  # chosen: standard deviations of a noise estimate, which add to that
_HARMLESS = 2e-3  # chosen: share of a symbol's own power
_GLITCH = 22.0  # chosen: times the usual error, which noise reaches once in e^22 subcarriers
_SMOOTHING = 16  # chosen: a symbol's power is judged over this fraction of its window
_MULTIPLIES = 0.6  # chosen: share of a disturbance that follows the signal, from which it is no burst
_INFLATION = 4.0  # chosen: how much noisier than the others a mended symbol may be
_ROUNDS = 4


def mend(band: Band, found: Interference, scatter: np.ndarray) -> tuple[np.ndarray, dict[int, str | None]]:
    """Return the spectra of the symbols that carry the pilot, and for each that was hit, the fault that remains.

    Args:
        scatter: (S,) as in `Spectra`.
    """
    rows = found.rows
    noise = np.minimum(found.whitener.variances(found.errors), scatter)
    signal = np.maximum(power(rows[:, band.slots]) - noise, 0)
    # Part of every symbol's noise grows with its power: phase noise, or a channel that is too rich to predict.
    factor = _STANDS_OUT + _CHANCE / np.sqrt(len(band.starts))
    share = _middle(noise / (signal + noise + 1e-300))
    limit = factor * _middle(noise) + max(_HARMLESS, factor * share) * signal + found.whitener.floor
    outside = power(rows[:, band.empty])
    splashed = outside > factor * _middle(outside) + _HARMLESS * signal
    hit = [
        int(s)
        for s in np.flatnonzero(noise > limit)
        if splashed[s] or _unpredictable(band, rows[s]) > limit[s] / factor
    ]
    hit = sorted({*hit, *_glitches(band, found, signal)})
    if not hit or 2 * len(hit) > len(rows):
        return rows, dict.fromkeys(hit, BURST)
    clean = np.delete(rows, hit, axis=0)
    whitener = Whitener(band, clean)
    usual = _middle(np.minimum(whitener.variances(whitener(clean)), np.delete(scatter, hit))) + whitener.floor
    _, sizes, shapes = np.linalg.svd(clean[:, band.slots], full_matrices=False)
    if 2 * len(clean) < len(band.slots):  # two references are alike but for noise, however rich the channel
        usual = min(usual, (sizes[-1] / (np.sqrt(len(band.slots)) - np.sqrt(len(clean)))) ** 2 + whitener.floor)
    rank = max(1, int((sizes**2 > 2 * usual * sum(map(np.sqrt, (len(clean), len(band.slots)))) ** 2).sum()))
    basis = np.zeros((rank, band.size), complex)
    basis[:, band.slots] = shapes[:rank]
    rows, faults = rows.copy(), {}
    for s, row in zip(hit, rows[hit], strict=True):
        mended, faults[s] = _mended(row, basis, usual)
        if 2 * rank <= len(clean):
            rows[s] = mended
        elif faults[s] is None and mended is not row:  # so many shapes are unlikely to be all that there are
            faults[s] = BURST
    return rows, faults


def _glitches(band: Band, found: Interference, signal: np.ndarray) -> list[int]:
    """The symbols that fail the predictor at one subcarrier, where most others pass: a step, or a burst of a tone."""
    errors = np.abs(found.errors[:, : band.inside]) ** 2
    usual = (
        np.partition(errors, band.inside // 2, axis=1)[:, band.inside // 2] / np.log(2)
        + _HARMLESS * len(band.slots) / (2 * _GLITCH) * signal
    )
    heights = errors / (usual[:, None] + found.whitener.floor)
    places = heights.argmax(1)
    suspects = np.flatnonzero(heights[np.arange(len(places)), places] > _GLITCH * (1 + _CHANCE**2 / band.inside))
    shares = errors / (
        signal[:, None] + usual[:, None] + 1e-300
    )  # a notch in the channel takes one share of every beam
    return [int(s) for s in suspects if shares[s, places[s]] > _GLITCH / 4 * _middle(shares[:, places[s]])]


def _middle(values: np.ndarray) -> float:
    return float(np.sort(values)[(len(values) - 1) // 2])


def _unpredictable(band: Band, row: np.ndarray) -> float:
    """What a predictor of its own leaves of a symbol. Little, if its beam merely sees paths that no other does."""
    whitener = Whitener(band, row[None])
    return float(whitener.variances(whitener(row[None]))[0]) / 2


def _mended(row: np.ndarray, basis: np.ndarray, noise: float) -> tuple[np.ndarray, str | None]:
    """Fit the other symbols' shapes to the samples that were spared, by iteratively reweighted least squares."""
    samples, shapes = scipy.fft.ifft(row, norm="ortho"), scipy.fft.ifft(basis, norm="ortho")
    width = max(8, len(row) // _SMOOTHING)
    fit = samples @ shapes.conj().T @ shapes
    along = (samples - fit) * fit.conj() / np.sqrt(power(fit) + 1e-300)
    slow = uniform_filter1d(along, width)
    if power(slow) > _MULTIPLIES * power(along):  # the signal itself has changed: in size, or only in phase
        return row, GAIN_CHANGE if slow.real.var() > slow.imag.var() else None
    for _ in range(_ROUNDS):
        local = uniform_filter1d(np.abs(samples - fit) ** 2, width)
        weights = 1 / np.maximum(local, 2 * noise)
        covariance = np.linalg.pinv((shapes * weights) @ shapes.conj().T)
        sizes = (samples * weights) @ shapes.conj().T @ covariance
        fit = sizes @ shapes
    if np.trace(covariance).real > _INFLATION * len(basis) * 2 * noise:
        return row, BURST
    return sizes @ basis, None
