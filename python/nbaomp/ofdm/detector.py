"""Find a preamble in samples, whatever the carrier offset, and say where its paths arrive."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.fft

from ..model.geometry import phasor
from .modulator import preamble
from .waveform import Waveform

MAX_CARRIER_OFFSET = 4
"""Subcarrier spacings."""

_CANDIDATE = 17.0  # times the mean height of noise
_CONFIRMED = 60.0
_CELL = 64  # samples that share one estimate of that mean


class Lock(NamedTuple):
    """A confirmed preamble. Places are samples of the array that was searched."""

    start: int  # of the strongest path
    first: int  # the earliest and the latest path that stand out, from `start`
    last: int
    frequency: float  # of the carrier offset, cycles a sample
    dc: complex


class Detector:
    """Two stages. The product of each sample with an earlier one is blind to carrier offset, so correlating it with
    the preamble's finds candidates in one pass. Coherent correlation then confirms each, or not.
    """

    def __init__(self, waveform: Waveform) -> None:
        self._waveform, self._preamble = waveform, preamble(waveform)
        self.length = len(self._preamble)
        self._lag = max(1, round(waveform.fft_length / (np.ptp(waveform._bins) + 1)))
        template = self._preamble[self._lag :] * self._preamble[: -self._lag].conj()
        template -= template.mean()  # DC and tones give a constant product
        self._size = scipy.fft.next_fast_len(4 * self.length)
        self.stride = (self._size - self.length) // _CELL * _CELL
        """Starts that one call of `candidate` covers."""
        self._template = scipy.fft.fft(template / np.sqrt(np.mean(np.abs(template) ** 2)), self._size).conj()
        self._profile_size = scipy.fft.next_fast_len(self.length + 2 * waveform.guard + 1)
        self._matched = scipy.fft.fft(self._preamble, self._profile_size).conj()
        taper = np.hanning(self.length)
        self._taper = (taper / taper.sum()).astype(np.complex64)

    def candidate(self, x: np.ndarray) -> int | None:
        """Return the likeliest start soon after the first likely one in `x`, of at most `stride + length` samples."""
        x = x - x.mean()
        peak = np.abs(x.view(np.float32)).max()
        if peak < 1e-30:
            return None
        x *= np.float32(1 / peak)
        product = np.zeros(self._size, np.complex64)
        np.multiply(x[self._lag :], x[: -self._lag].conj(), out=product[: len(x) - self._lag])
        cells = product[: self._size // _CELL * _CELL].view(np.float32).reshape(-1, 2 * _CELL)
        running = np.concatenate([[0], np.cumsum(np.einsum("ij,ij->i", cells, cells), dtype=float)])
        starts = len(x) - self.length + 1
        count = -(-starts // _CELL)
        ends = np.minimum(np.arange(count) + self.length // _CELL + 1, len(cells))
        energies = running[ends] - running[:count] + 1e-7 * running[-1] + 1e-30
        spectrum = scipy.fft.fft(product, overwrite_x=True)
        spectrum *= self._template
        match = scipy.fft.ifft(spectrum, overwrite_x=True)[: count * _CELL]
        heights = match.real * match.real + match.imag * match.imag
        heights[starts:] = 0
        ratios = heights.reshape(count, _CELL).max(1) / energies
        if ratios.max() < _CANDIDATE:
            return None
        first = int((ratios >= _CANDIDATE).argmax())
        cell = first + int(ratios[first : first + self._waveform.guard // _CELL + 4].argmax())
        return cell * _CELL + int(heights[cell * _CELL : (cell + 1) * _CELL].argmax())

    def confirm(self, x: np.ndarray, start: int) -> Lock | None:
        """Lock to a preamble within a guard of `start` in `x`, if there is one."""
        guard, length = self._waveform.guard, self.length
        dc = complex(self._taper @ x[start : start + length])
        low = max(0, start - guard)
        region = x[low : start + guard + length] - np.complex64(dc)
        region *= np.float32(1 / (np.abs(region.view(np.float32)).max() + 1e-30))
        frequency, height = self._offset(region[start - low :][:length])
        if height < _CONFIRMED:
            return None
        spectrum = scipy.fft.fft(region * phasor(frequency * np.arange(len(region))), self._profile_size)
        match = scipy.fft.ifft(spectrum * self._matched, overwrite_x=True)[: len(region) - length + 1]
        heights = match.real * match.real + match.imag * match.imag
        best = int(heights.argmax())
        if low + best != start:
            frequency, _ = self._offset(region[best : best + length])
        floor = 40 * np.vdot(region, region).real * length / len(region)
        arrivals = np.flatnonzero(heights >= min(max(floor, 0.01 * heights[best]), heights[best])) - best
        return Lock(low + best, int(arrivals[0]), int(arrivals[-1]), frequency, dc)

    def _offset(self, x: np.ndarray) -> tuple[float, float]:
        """The carrier offset of a preamble `x` in cycles a sample, and its height over that of noise."""
        tone = x * self._preamble.conj()
        step = max(1, self._waveform.fft_length // (4 * MAX_CARRIER_OFFSET))
        slow = tone[: len(tone) // step * step].reshape(-1, step) @ np.ones(step, np.complex64)
        sizes = np.abs(scipy.fft.fft(slow, 8 * len(slow)))
        index = int(sizes.argmax())
        before, at, after = sizes.take([index - 1, index, index + 1], mode="wrap").tolist()
        place = (index + (before - after) / (2 * (before - 2 * at + after) - 1e-30)) / len(sizes)
        return ((place + 0.5) % 1 - 0.5) / step, at**2 / (float(np.vdot(tone, tone).real) + 1e-30)
