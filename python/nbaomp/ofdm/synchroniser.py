"""Frames out of an endless stream of samples, however it is cut."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .clock import RadioClock
from .demodulator import MAX_CLOCK_OFFSET, Demodulator, Unfinished
from .detector import Detector, Lock
from .diagnosis import Watcher
from .numbering import Numbering
from .waveform import Waveform
from .whitening import power

_CHUNK = 1 << 16


class Found(NamedTuple):
    number: int
    sample: int  # of the stream, at which the frame begins on its strongest path
    symbols: np.ndarray  # (P + data symbols, M)
    carrier_offset: float  # Hz at the radio's sample rate
    clock_offset: float  # ppm
    faults: tuple[str, ...]  # what has spoiled it, by the names in `faults.ADVICE`


class Synchroniser:
    """Returns each frame as soon as its last needed sample is in, so that a finite stream needs no flush.

    Args:
        lose: called with a number of frames and the reason, whenever frames are given up or seen to be missing.
        warn: called with a kind and a text for anything else that the user should know.

    Attributes:
        clock: the radio's time and sample rate.
        numbering: takes hints of the frames' numbers.
        watcher: has the likely cause while a signal passes and no frame is found.
        overflows: how often the time stamps have shown a loss.
    """

    def __init__(
        self, waveform: Waveform, lose: Callable[[int, str], None], warn: Callable[[str, str], None] | None = None
    ) -> None:
        self._waveform, self._warn = waveform, warn or (lambda kind, text: None)
        self._detector, self._demodulator = Detector(waveform), Demodulator(waveform)
        self.clock = RadioClock(waveform.sample_rate, waveform.frame_length)
        self.numbering = Numbering(waveform, lose, lambda text: self._warn("the frame counter", text))
        self.watcher = Watcher(waveform, self._detector)
        self.overflows = 0
        drift = int(2 * MAX_CLOCK_OFFSET * waveform.frame_length)
        self._shortest = waveform.frame_length - waveform.guard - waveform.settling - drift
        self._buffer = np.zeros((waveform.link.chains, 2 * waveform.frame_length + 2 * _CHUNK), np.complex64)
        self._filled = 0
        self._origin = 0  # the stream's sample at the buffer's start
        self._next = 0  # in the buffer, the first start not yet ruled out
        self._locks: list[Lock] = []  # of each chain, while a frame is under way
        self._needed = 0  # samples from the lock's start to its frame's end
        self._gaps: list[tuple[int, int]] = []  # recent overflows: the stream's sample, and how many are missing there
        self._missing = 0  # samples that earlier overflows took

    @property
    def samples(self) -> int:
        """How many the stream has had."""
        return self._origin + self._filled

    def feed(self, x: np.ndarray) -> list[Found]:
        """Take finite samples `x`, (n,) or (R, n), and return the frames that they complete."""
        found: list[Found] = []
        for i in range(0, x.shape[-1], _CHUNK):
            self._append(chunk := np.atleast_2d(x)[:, i : i + _CHUNK])
            before = len(found)
            while (lock := self._locked(self._shortest)) and lock.start + self._needed <= self._filled:
                found += self._finish(lock)
            if len(found) > before:
                self.watcher.all_well()
            elif self._waveform.period < self.watcher.length or not self._locks:
                self.watcher.feed(chunk[power(chunk).argmax() if len(chunk) > 1 else 0])
        return found

    def stamp(self, seconds: int, fraction: float) -> None:
        """Take the radio's time of the next sample. A jump costs the frame under way, unless that proves whole."""
        if missing := self.clock.stamp(self.samples, seconds, fraction):
            self.overflows += 1
            self._warn(
                "overflows", f"rx_time jumps by {missing} samples: an overflow, unless a block has moved the tag"
            )
            if missing >= self._waveform.gap + self._detector.length:  # no frame could show that it has lost so many
                self.interrupt("an overflow")
            self._gaps.append((self.samples, missing))

    def unfinished(self) -> bool:
        """Return whether a frame has begun and not ended."""
        return self._locked(self._detector.length + 1) is not None

    def interrupt(self, reason: str | None, skipped: int = 0) -> None:
        """Give up the frame under way: the next samples, after `skipped` more, do not follow on from the last.

        Without a `reason` they are a new stream, and the caller has reported that frame already.
        """
        if self.unfinished():
            self.numbering.give_up(reason and f"cut by {reason}")
        if reason is None:
            self.clock.forget()
            self.numbering.forget_time()
        self._origin += self._filled + skipped
        self._filled, self._next, self._locks = 0, 0, []
        self._settle(self._origin)

    def _settle(self, sample: int) -> None:
        """The overflows up to a sample of the stream touch no further frame."""
        self._missing += sum(missing for at, missing in self._gaps if at <= sample)
        self._gaps = [(at, missing) for at, missing in self._gaps if at > sample]

    def _append(self, x: np.ndarray) -> None:
        if self._filled + x.shape[1] > self._buffer.shape[1]:
            keep = min(self._locks[0].start if self._locks else self._next, self._filled)
            drop = max(0, keep - self._waveform.guard)
            self._buffer[:, : self._filled - drop] = self._buffer[:, drop : self._filled]
            self._filled, self._next, self._origin = self._filled - drop, self._next - drop, self._origin + drop
            self._locks = [lock._replace(start=lock.start - drop) for lock in self._locks]
            self._settle(self._origin)
        self._buffer[:, self._filled : self._filled + x.shape[1]] = x
        self._filled += x.shape[1]

    def _locked(self, least: int) -> Lock | None:
        """Search on, for as long as `least` samples follow the next possible start."""
        detector, x = self._detector, self._buffer[:, : self._filled]
        while not self._locks and self._filled - self._next >= least:
            part = x[:, self._next : self._next + detector.stride + detector.length - 1]
            starts = part.shape[1] - detector.length + 1
            offset = detector.candidate(part)
            if offset is None:
                self._next += starts
            elif offset and (offset > starts - 256 or self._filled - self._next - offset < least):
                self._next += offset  # its peak, or its later paths, may lie beyond what was searched or has come
            else:
                self._locks = locks = detector.confirm(x, self._next + offset)
                self._needed = self._demodulator.end(locks[0]) - locks[0].start if locks else 0
                self._next += offset + 1
        return next(iter(self._locks), None)

    def _finish(self, lock: Lock) -> list[Found]:
        waveform, start = self._waveform, self._origin + lock.start
        self._settle(start)
        gaps = [(at - start, missing) for at, missing in self._gaps if at < start + self._needed]
        shown = all(self._demodulator.shows_loss(place, sum(size for _, size in gaps)) for place, _ in gaps)
        frame = self._demodulator.frame(self._buffer[:, : self._filled], self._locks, bool(gaps)) if shown else None
        if isinstance(frame, Unfinished):
            self._needed = frame.end - lock.start
            return []
        self._locks = []
        if frame is None:
            self._next = lock.start + lock.last + waveform.guard + 1
            self.watcher.note_preamble()
            unknown = "its parts disagree: samples were lost, a burst has hit it, or it is too weak"
            self.numbering.give_up("cut by an overflow" if gaps else unknown)
            return []
        self._gaps = self._gaps[len(gaps) :]  # the frame is whole, so these were no overflows
        self.overflows -= len(gaps)
        self._next = lock.start + self._shortest - 64
        number, hertz = self.numbering.next(frame.counter, start + self._missing), frame.frequency * self.clock.rate
        return [Found(number, start - waveform.settling, frame.symbols, hertz, frame.drift * 1e6, frame.faults)]
