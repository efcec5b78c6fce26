"""From the samples of a located frame to its symbols, coherent from the first beam to the last."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from ..model.geometry import phasor
from ..model.ramps import Ramp, fit_ramp
from . import bursts, data_phase, faults
from .detector import Lock
from .interference import Interference
from .modulator import counter_modulus
from .waveform import COUNTER, REFERENCE, Waveform
from .whitening import Band, power
from .windows import Spectra, Windows

MAX_CLOCK_OFFSET = 100e-6
"""Chosen: the most by which the two radios' sample clocks may differ."""

_ON_TIME = 0.1  # chosen: the least height, relative to the highest, of the references' tap at the preamble's path
_AGREEING, _WARY = 0.5, 0.8  # chosen: the references' least coherence, relative to that of the counter with the first
_FAINTEST = 3e-3  # chosen: the references' least power, relative to that of the preamble
_CLEAR = 1.5  # chosen: how far the counter's best reading must exceed the next
_DROWNED = 2.0  # chosen: the counter's power, relative to a reference's, from which a burst has hit it
_LIMIT = 3.0  # chosen: times their upper quartile, at which products of spectra are limited


class Demodulated(NamedTuple):
    symbols: np.ndarray  # (P + data symbols, M)
    counter: int | None  # the frame's number, modulo `counter_modulus`; None if it cannot be read
    frequency: float  # of the carrier offset, cycles a sample
    drift: float  # samples gained a sample
    faults: tuple[str, ...]  # by the names in `faults.ADVICE`


class Unfinished(NamedTuple):
    """The data has drifted beyond the samples at hand."""

    end: int  # the place after the last sample that is needed


class _Trend(NamedTuple):
    """The phase (rad) and the delay (samples) at each reference, and each one's coherence with the one before."""

    phases: list[float]
    delays: list[float]
    coherences: list[float]


class Demodulator:
    """Interference is removed first. Offsets are then refined in steps, each fine enough to unwrap the next: the
    preamble, the periods within the symbols, the references before and after the pilots, and the data.

    A frame's head is all its symbols before the data. Symbols go by their places in the frame.
    """

    def __init__(self, waveform: Waveform) -> None:
        self._waveform, self._band = waveform, Band(waveform)
        roles = np.array(waveform._roles)
        self._references = np.flatnonzero(roles == REFERENCE)
        self._head, self._data = np.split(np.arange(len(roles)), [self._references[-1] + 1])
        self._pilots, self._counter = np.flatnonzero(roles[self._head] >= 0), int(np.argmax(roles == COUNTER))
        self._known = np.delete(self._head, self._counter)  # those that carry the link's pilot
        self._slots, self._cycles = waveform._slots, waveform._bins / waveform.fft_length
        self._modulus, self._pitch = counter_modulus(waveform), waveform._symbol_length
        self._by_chance = min(0.6, math.sqrt(9 / self._modulus))  # a coherence that noise reaches once in e^9 tries

    def end(self, lock: Lock) -> int:
        """Return the place after the last sample that `frame` reads, unless the clocks drift apart."""
        return Windows(self._waveform, self._band, lock).end(len(self._head) + len(self._data) - 1)

    def shows_loss(self, place: int, lost: int) -> bool:
        """Return whether a wary `frame` would notice `lost` samples missing, `place` samples after the lock."""
        waveform, size = self._waveform, self._waveform.fft_length
        in_head = place < waveform._lead + len(self._head) * self._pitch
        visible = abs(math.remainder(lost, size)) > 4 + 2 * MAX_CLOCK_OFFSET * len(self._head) * self._pitch
        return visible and in_head and lost < waveform.gap + waveform._preamble_length

    def frame(self, x: np.ndarray, lock: Lock, wary: bool = False) -> Demodulated | Unfinished | None:
        """Demodulate the frame at `lock` in `x`. None if its parts do not belong together.

        Args:
            wary: samples are suspected to be missing, so ask for more agreement.
        """
        windows, band = Windows(self._waveform, self._band, lock), self._band
        samples = windows.samples(x, self._head)
        spectra = windows.spectra(samples)
        found = Interference(
            band, Spectra(*(part[self._known] for part in spectra)), lock.tones * band.size - windows.lowest
        )
        rows = np.empty_like(spectra.bins)
        rows[self._known], hits = bursts.mend(band, found, spectra.scatter[self._known])
        rows[self._counter] = found.project_out(spectra.bins[self._counter])
        symbols = rows[:, self._slots] * phasor(windows.turns(self._head))
        trend = self._trend(symbols, *self._within_symbols(x, windows, found))
        phase, delay = (np.interp(self._head, self._references, values) for values in trend[:2])
        symbols *= self._correction(phase, delay)
        reference = symbols[self._references].mean(0)
        if power(reference) * self._waveform.amplitude**2 < _FAINTEST * lock.size**2:
            return None  # what follows this preamble is something else, such as a tone, which agrees with itself too
        counter, agreement = self._count(symbols[self._counter], reference)
        if agreement < self._by_chance and power(symbols[self._counter]) > _DROWNED * power(reference):
            counter, agreement = None, max(self._by_chance, *trend.coherences)
        least = max(self._by_chance, (_WARY if wary else _AGREEING) * agreement)
        # In a long guard, paths that are whole periods apart can cancel in the references, and a shift does no harm.
        timed = wary or self._waveform.guard <= band.size
        if agreement < self._by_chance or min(trend.coherences) < least or (timed and not self._on_time(symbols[0])):
            return None

        span = self._head[-1] * self._pitch
        frequency, drift = lock.frequency + trend.phases[-1] / (2 * np.pi * span), -trend.delays[-1] / span
        named = self._faults(samples, found, symbols[self._references], trend, hits)
        if not len(self._data):
            return Demodulated(symbols[self._pilots], counter, frequency, drift, named)
        data = self._read_data(x, windows, found, trend, reference)
        if isinstance(data, Unfinished):
            return data
        return Demodulated(np.vstack([symbols[self._pilots], data]), counter, frequency, drift, named)

    def _correction(self, phase: np.ndarray, delay: np.ndarray) -> np.ndarray:
        return phasor(phase[:, None] / (2 * np.pi) - delay[:, None] * self._cycles)

    def _within_symbols(self, x: np.ndarray, windows: Windows, found: Interference) -> tuple[float, float, float]:
        """The phase and the delay that a sample adds, and how far the latter may be off."""
        if not (lever := windows.lever):
            return 0.0, 0.0, MAX_CLOCK_OFFSET
        thirds = found.project_out(windows.thirds(x, self._head))[..., self._slots]
        product = thirds[:, 1] * thirds[:, 0].conj()
        sizes, within = np.abs(product) + 1e-300, (0.0, 1 + MAX_CLOCK_OFFSET * lever)
        # The thirds may hold tones and bursts that the windows do not: limit them, and then leave them out.
        product *= np.minimum(1, _LIMIT * _upper_quartile(sizes) / sizes)
        ramp = self._ramp(product.sum(0), within)
        turned = product * ramp.values(self._cycles).conj()
        misses = (np.abs(turned) - turned.real) * sizes / (np.abs(turned) + 1e-300)
        ramp = self._ramp((product * (misses <= _LIMIT**2 * _upper_quartile(misses))).sum(0), within)
        return ramp.phase / lever, ramp.delay / lever, min(MAX_CLOCK_OFFSET, 0.1 / lever)

    def _trend(self, symbols: np.ndarray, turning: float, drift: float, reach: float) -> _Trend:
        trend = _Trend([0.0], [0.0], [])
        for earlier, later in zip(self._references, self._references[1:], strict=False):
            span = (later - earlier) * self._pitch
            ramp = self._ramp(symbols[later] * symbols[earlier].conj(), (drift * span, 2 + reach * span))
            turn = turning * span + math.remainder(ramp.phase - turning * span, 2 * np.pi)
            trend.phases.append(trend.phases[-1] + turn)
            trend.delays.append(trend.delays[-1] + ramp.delay)
            trend.coherences.append(ramp.size / math.sqrt(power(symbols[later]) * power(symbols[earlier]) + 1e-300))
        return trend

    def _ramp(self, product: np.ndarray, within: tuple[float, float]) -> Ramp:
        return fit_ramp(product, self._cycles, 1 / self._band.size, within)

    def _taps(self, product: np.ndarray, count: int) -> np.ndarray:
        """The sizes of `count` taps of the delay profile of values (M,) on the subcarriers."""
        comb = np.zeros(count, complex)
        comb[self._slots] = product
        return np.abs(scipy.fft.ifft(comb, norm="forward"))

    def _count(self, counter: np.ndarray, reference: np.ndarray) -> tuple[int | None, float]:
        """The counter's cyclic delay against a reference, or None if that is in doubt; and their coherence there."""
        sizes = self._taps(counter * reference.conj(), self._modulus)
        rival, best = np.partition(sizes, -2)[-2:]
        return int(sizes.argmax()) if best > _CLEAR * rival else None, best / (
            np.linalg.norm(counter) * np.linalg.norm(reference) + 1e-300
        )

    def _on_time(self, reference: np.ndarray) -> bool:
        """Whether the first reference has a path where the preamble had its strongest."""
        sizes = self._taps(reference * self._band.pilot[self._slots].conj(), self._band.size)
        return bool(sizes[[-1, 0, 1]].max() ** 2 > _ON_TIME * sizes.max() ** 2)

    def _faults(
        self,
        samples: np.ndarray,
        found: Interference,
        references: np.ndarray,
        trend: _Trend,
        hits: dict[int, str | None],
    ) -> tuple[str, ...]:
        spared = np.delete(np.arange(len(found.rows)), list(hits) if 2 * len(hits) <= len(found.rows) else [])
        rows, inside = found.rows[spared], found.whitener.variances(found.errors)[spared] + found.whitener.floor
        if faults.at_the_rails(samples) or faults.compressed(self._band, rows):
            return (faults.CLIPPING,)  # it would show as each of the others too
        named = {fault for fault in hits.values() if fault}
        least = 1 - float(np.median(inside)) / (power(references[0]) + 1e-300)  # what noise alone would leave
        pairs = zip(references, references[1:], np.maximum(trend.coherences, least), strict=False)
        if not named and any(faults.gain_stepped(*pair) for pair in pairs):
            named.add(faults.GAIN_CHANGE)
        if not named and faults.floor_moved(self._band, rows, inside, self._waveform.repeats):
            named.add(faults.BURST if hits else faults.GAIN_CHANGE)  # the edge of a burst may lie in one more symbol
        return tuple(sorted(named))

    def _read_data(
        self, x: np.ndarray, windows: Windows, found: Interference, trend: _Trend, reference: np.ndarray
    ) -> np.ndarray | Unfinished:
        """The data symbols. The references' trend is carried on, and the data itself shows what that misses."""
        waveform, last = self._waveform, self._head[-1]
        phase, delay = trend.phases[-1] * self._data / last, trend.delays[-1] * self._data / last
        channel, shifts = reference * self._band.pilot[self._slots].conj(), np.zeros(len(self._data), int)
        references = np.searchsorted(self._known, self._references)
        for _ in range(3):  # the windows follow the drift that the last pass found, once that is worth it
            if (end := windows.end(self._data[-1]) + shifts[-1]) > len(x):
                return Unfinished(int(end))
            spectra = windows.spectra(windows.samples(x, self._data, shifts))
            starts = np.concatenate([self._references * self._pitch, self._data * self._pitch + shifts])
            bins = found.remove_from_data(spectra, references, starts / waveform.fft_length, windows.lowest)
            symbols = bins[:, self._slots] * phasor(windows.turns(self._data, shifts)) * self._correction(phase, delay)
            turned, late = data_phase.follow(symbols, channel, self._cycles)
            symbols *= self._correction(turned, late)
            most = 2 * MAX_CLOCK_OFFSET * self._pitch * self._data
            wanted = np.clip(delay + late, -most, most)
            if np.abs(wanted - shifts).max() <= waveform._margin / 4:
                break
            shifts = np.rint(np.interp(self._data, self._data[[0, -1]], wanted[[0, -1]])).astype(int)
        return symbols


def _upper_quartile(values: np.ndarray) -> float:
    return float(np.partition(values.ravel(), 3 * values.size // 4)[3 * values.size // 4])
