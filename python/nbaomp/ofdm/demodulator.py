"""From the samples of a located frame to its symbols, coherent from the first beam to the last."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from ..model.geometry import phasor
from ..model.ramps import Ramp, fit_ramp
from .detector import Lock
from .modulator import counter_modulus
from .waveform import COUNTER, REFERENCE, Waveform

MAX_CLOCK_OFFSET = 100e-6


class Demodulated(NamedTuple):
    symbols: np.ndarray  # (P + data symbols, M)
    counter: int  # the frame's number, modulo `counter_modulus`
    frequency: float  # of the carrier offset, cycles a sample
    drift: float  # samples gained a sample


class Demodulator:
    """Offsets are refined in three steps, each fine enough to unwrap the next: the preamble, the periods within
    the symbols, and the references before and after the pilots.
    """

    def __init__(self, waveform: Waveform) -> None:
        self._waveform = waveform
        self._roles, self._slots = np.array(waveform._roles), waveform._slots
        self._cycles = waveform._bins / waveform.fft_length  # of each subcarrier, a sample
        self._references = np.flatnonzero(self._roles == REFERENCE)
        self._modulus = counter_modulus(waveform)
        self._pitch, self._lead = waveform._symbol_length, waveform._lead

    def _window(self, lock: Lock) -> tuple[int, int]:
        """Samples from the guard's start to the window that suits all paths; spare periods on each side of it."""
        waveform = self._waveform
        place = min(max((lock.first + lock.last + waveform.guard) // 2, 0), waveform.guard)
        slack = min(place - lock.last, waveform.guard + lock.first - place) - waveform._margin
        return place, max(0, slack // (2 * waveform.fft_length))

    def end(self, lock: Lock) -> int:
        """Return the place after the last sample that `frame` reads."""
        place, spare = self._window(lock)
        last = lock.start + self._lead + (len(self._roles) - 1) * self._pitch
        return last + place + (self._waveform.repeats + spare) * self._waveform.fft_length

    def frame(self, x: np.ndarray, lock: Lock) -> Demodulated | None:
        """Demodulate the frame at `lock` in `x`. None if its two ends do not belong together."""
        pitch = self._pitch
        spectra, lever = self._spectra(x, lock)
        symbols = spectra[:, 0]
        turning, drift, reach = 0.0, 0.0, MAX_CLOCK_OFFSET
        if lever:
            within = (0.0, 1 + MAX_CLOCK_OFFSET * lever)
            ramp = self._between(spectra[:, 1], spectra[:, 2], within)[0]
            turning, drift, reach = ramp.phase / lever, ramp.delay / lever, min(reach, 0.1 / lever)

        phases, delays, coherences = [0.0], [0.0], []
        for earlier, later in zip(self._references, self._references[1:], strict=False):
            span = (later - earlier) * pitch
            ramp, coherence = self._between(symbols[earlier], symbols[later], (drift * span, 2 + reach * span))
            phases.append(phases[-1] + turning * span + math.remainder(ramp.phase - turning * span, 2 * np.pi))
            delays.append(delays[-1] + ramp.delay)
            coherences.append(coherence)
        places, last = np.arange(len(symbols)), self._references[-1]
        beyond = np.maximum(places - last, 0) / last  # data symbols, to which the trend extends
        phase, delay = (np.interp(places, self._references, v) + beyond * v[-1] for v in (phases, delays))
        symbols = symbols * phasor(phase[:, None] / (2 * np.pi) - delay[:, None] * self._cycles)

        reference, counter = symbols[self._references].mean(0), symbols[self._roles == COUNTER][0]
        comb = np.zeros(self._modulus, complex)
        comb[self._slots] = counter * reference.conj()
        sizes = np.abs(scipy.fft.ifft(comb, norm="forward"))
        agreement = sizes.max() / (np.linalg.norm(counter) * np.linalg.norm(reference) + 1e-300)
        by_chance = min(0.6, math.sqrt(9 / len(comb)))
        if agreement < by_chance or min(coherences) < max(by_chance, 0.5 * agreement):
            return None
        frequency = lock.frequency + phases[-1] / (2 * np.pi * last * pitch)
        return Demodulated(symbols[self._roles >= 0], int(sizes.argmax()), frequency, -delays[-1] / (last * pitch))

    def _between(self, earlier: np.ndarray, later: np.ndarray, within: tuple[float, float]) -> tuple[Ramp, float]:
        """The phase and the delay in samples from spectra (..., M) to later ones, and their coherence, 0 to 1."""
        product = (later * earlier.conj()).reshape(-1, len(self._cycles)).sum(0)
        ramp = fit_ramp(product, self._cycles, 1 / self._waveform.fft_length, within)
        return ramp, ramp.size * len(product) / float(np.linalg.norm(later) * np.linalg.norm(earlier) + 1e-300)

    def _spectra(self, x: np.ndarray, lock: Lock) -> tuple[np.ndarray, int]:
        """(symbols, 3, M): over each symbol's window, and over the first and the last third of its clean periods.

        Also the samples between these thirds, or 0 where they say less about the offsets than the preamble does.
        """
        waveform, count = self._waveform, len(self._roles)
        size, repeats = waveform.fft_length, waveform.repeats
        place, spare = self._window(lock)
        periods = repeats + 2 * spare
        third = max(1, periods // 3)
        weights = np.zeros((3, periods))
        weights[0, spare : spare + repeats], weights[1, :third], weights[2, -third:] = 1 / repeats, 1, 1
        lever = (periods - third) * size
        lever *= 6 * count * third * size * lever**2 > waveform._preamble_length**3

        begin = place - spare * size
        samples = np.lib.stride_tricks.sliding_window_view(x[lock.start + self._lead + begin :], periods * size)
        stack = samples[:: self._pitch][:count].reshape(count, periods, size)
        rate = lock.frequency + self._cycles[0]  # moves the lowest subcarrier to bin 0
        turned = weights * phasor(rate * size * np.arange(periods))
        folded = turned.astype(np.complex64) @ stack - (lock.dc * turned.sum(1))[:, None].astype(np.complex64)
        spectra = scipy.fft.fft(folded * phasor(rate * np.arange(size)))[..., self._slots]
        scale = math.sqrt(len(self._slots)) / (waveform.amplitude * size)
        turns = lock.frequency * self._pitch * np.arange(count)[:, None] + self._cycles * (begin - waveform.guard)
        return spectra * (scale * phasor(turns).astype(complex))[:, None], lever
