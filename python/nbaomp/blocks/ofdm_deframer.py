"""The OFDM deframer."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pmt

from ..model import checks
from ..ofdm.synchroniser import Found, Synchroniser
from ..ofdm.waveform import Waveform
from .plumbing.framing import LARGEST, START, Tag, bounds, frame_number, read_tags
from .plumbing.messages import time_tuple
from .plumbing.streaming import Producer


class ofdm_deframer(Producer):
    """Finds frames in unsynchronised samples, removes DC and offsets, and gives them as the per-subcarrier stream."""

    def __init__(self, waveform: Waveform) -> None:
        checks.instance("waveform", waveform, Waveform)
        super().__init__("ofdm_deframer", [np.complex64], [np.complex64])
        self._waveform = waveform
        self._enlarge_input(1 << 15)
        self._synchroniser = Synchroniser(waveform, self._lose)
        self._clock: tuple[int, int, float] | None = None  # a sample, and its time in whole and further seconds
        self._sample = 0

    def _restart(self) -> None:
        self._synchroniser.interrupt(None)
        self._clock = None

    def _refill(self, inputs: Sequence[np.ndarray]) -> None:
        x, begin = inputs[0], 0
        if len(x):
            self._frame_goes_on()
        for tag in read_tags(self, len(x)):
            if tag.key in ("rx_time", START):
                self._feed(x[begin : tag.offset])
                begin = tag.offset
                if tag.key == START:
                    self._synchroniser.hint = frame_number(tag, -1)
                elif time := self._radio_time(tag.value):
                    self._set_clock(*time)
        self._feed(x[begin:])
        self.consume_each(len(x))

    def _set_clock(self, seconds: int, fraction: float) -> None:
        if self._clock is not None:
            sample, whole, further = self._clock
            jump = (seconds - whole + fraction - further) * self._waveform.sample_rate - (self._sample - sample)
            if abs(jump) > 0.5:
                self._warn("overflows", f"rx_time jumps by {jump:.0f} samples: an overflow")
                self._synchroniser.interrupt("an overflow")
        self._clock = self._sample, seconds, fraction

    def _feed(self, x: np.ndarray) -> None:
        self._sample += len(x)
        usable = np.abs(x.view(np.float32)) < LARGEST
        if usable.all():
            runs = [(x, True)]
        else:
            good = usable[0::2] & usable[1::2]
            edges = np.flatnonzero(np.diff(good)) + 1
            runs = list(zip(np.split(x, edges), good[np.append(0, edges)], strict=True))
            self._warn("NaN", f"skipped {len(x) - good.sum()} samples that are NaN or infinite")
        for samples, is_good in runs:
            if not is_good:
                self._synchroniser.interrupt("NaN or infinite samples", len(samples))
            for frame in self._synchroniser.feed(samples) if is_good else ():
                self._deliver(frame)

    def _deliver(self, frame: Found) -> None:
        rate = self._waveform.sample_rate
        values = {
            "frame_time": frame.sample / rate,
            "carrier_offset": frame.carrier_offset,
            "clock_offset": frame.clock_offset,
        }
        tags = [Tag(0, key, pmt.from_double(value)) for key, value in values.items()]
        if self._clock is not None:
            sample, seconds, fraction = self._clock
            tags.append(Tag(0, "rx_time", time_tuple(seconds, fraction + (frame.sample - sample) / rate)))
        self._send(0, frame.symbols.ravel(), [*tags, *bounds(frame.number, frame.symbols.size)])

    def _finish(self) -> None:
        if self._synchroniser.unfinished():
            self._lose_at_stop("the stream ends in the middle of it")
