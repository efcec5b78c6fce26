"""Frames out of an endless stream of samples, however it is cut."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .demodulator import Demodulator
from .detector import Detector, Lock
from .modulator import counter_modulus
from .waveform import Waveform


class Found(NamedTuple):
    number: int
    sample: int  # of the stream, at which the frame begins on its strongest path
    symbols: np.ndarray  # (P + data symbols, M)
    carrier_offset: float  # Hz at the radio's sample rate
    clock_offset: float  # ppm


class Synchroniser:
    """Returns each frame as soon as its last needed sample is in, so that a finite stream needs no flush.

    Args:
        lose: called with a number of frames and the reason, whenever frames are given up or seen to be missing.
    """

    def __init__(self, waveform: Waveform, lose: Callable[[int, str], None]) -> None:
        self._waveform, self._lose = waveform, lose
        self._detector, self._demodulator = Detector(waveform), Demodulator(waveform)
        self._modulus = counter_modulus(waveform)
        self._shortest = waveform.frame_length - waveform.guard - waveform.settling
        self._buffer = np.zeros(2 * waveform.frame_length + (1 << 17), np.complex64)
        self._filled = 0
        self._origin = 0  # the stream's sample at the buffer's start
        self._next = 0  # in the buffer, the first start not yet ruled out
        self._lock: Lock | None = None
        self._expected: int | None = None
        self.hint = -1
        """The number of a frame near the next one, if known from elsewhere. On the air, numbers wrap around."""
        self._given_up = 0  # since the last good frame

    def feed(self, x: np.ndarray) -> list[Found]:
        """Take finite samples `x`, and return the frames that they complete."""
        found = []
        for i in range(0, len(x), 1 << 16):
            self._append(x[i : i + (1 << 16)])
            while (lock := self._locked(self._shortest)) and self._demodulator.end(lock) <= self._filled:
                found += self._finish(lock)
        return found

    def unfinished(self) -> bool:
        """Return whether a frame has begun and not ended."""
        return self._locked(self._detector.length + 1) is not None

    def interrupt(self, reason: str | None, skipped: int = 0) -> None:
        """Give up the frame under way: the next samples, after `skipped` more, do not follow on from the last.

        Without a `reason`, the caller has reported that frame already.
        """
        if self.unfinished():
            self._given_up += 1
            if reason:
                self._lose(1, f"cut by {reason}")
        self._origin += self._filled + skipped
        self._filled, self._next, self._lock = 0, 0, None

    def _append(self, x: np.ndarray) -> None:
        if self._filled + len(x) > len(self._buffer):
            keep = min(self._lock.start if self._lock else self._next, self._filled)
            drop = max(0, keep - self._waveform.guard)
            self._buffer[: self._filled - drop] = self._buffer[drop : self._filled]
            self._filled, self._next, self._origin = self._filled - drop, self._next - drop, self._origin + drop
            self._lock = self._lock and self._lock._replace(start=self._lock.start - drop)
        self._buffer[self._filled : self._filled + len(x)] = x
        self._filled += len(x)

    def _locked(self, least: int) -> Lock | None:
        """Search on, for as long as `least` samples follow the next possible start."""
        detector, x = self._detector, self._buffer[: self._filled]
        while self._lock is None and self._filled - self._next >= least:
            part = x[self._next : self._next + detector.stride + detector.length - 1]
            starts = len(part) - detector.length + 1
            offset = detector.candidate(part)
            if offset is None:
                self._next += starts
            elif offset and (offset > starts - 256 or self._filled - self._next - offset < least):
                self._next += offset  # its peak, or its later paths, may lie beyond what was searched or has come
            else:
                self._lock = detector.confirm(x, self._next + offset)
                self._next += offset + 1
        return self._lock

    def _finish(self, lock: Lock) -> list[Found]:
        waveform, self._lock = self._waveform, None
        frame = self._demodulator.frame(self._buffer[: self._filled], lock)
        if frame is None:
            self._next = lock.start + lock.last + waveform.guard + 1
            self._given_up += 1
            self._lose(1, "its two ends disagree: samples were lost, or it is too weak")
            return []
        self._next = lock.start + self._shortest - 64
        lowest = max(0, self.hint - self._modulus // 2) if self.hint >= 0 else self._expected or 0
        number = lowest + (frame.counter - lowest) % self._modulus
        missed = 0 if self._expected is None else number - self._expected
        if missed > self._given_up:
            self._lose(missed - self._given_up, f"not found before frame {number}")
        self._expected, self._given_up = number + 1, 0
        sample = self._origin + lock.start - waveform.settling
        return [Found(number, sample, frame.symbols, frame.frequency * waveform.sample_rate, frame.drift * 1e6)]
