"""The OFDM framer."""

from __future__ import annotations

import numpy as np
import pmt

from ..model import checks
from ..ofdm.modulator import Modulator
from ..ofdm.waveform import Waveform
from .plumbing.framing import Frame, Tag, bounds
from .plumbing.messages import time_tuple, to_pmt
from .plumbing.streaming import FrameReader

BURSTS = ("none", "sob-eob", "length")


class ofdm_framer(FrameReader):
    """Turns the pilot source's frames into time samples, and announces each beam switch by tag and by message.

    Args:
        burst: "none" for a continuous stream; "sob-eob" for UHD's `tx_sob` and `tx_eob` tags; "length" for a
            `packet_len` tag, which UHD and Soapy sinks honour when given its name.
        start_time: of the first frame on the radio's clock, s. It adds `tx_time` tags and times the beam
            messages. Timed bursts leave out the gap's zeros.
    """

    def __init__(self, waveform: Waveform, burst: str = "none", start_time: float | None = None) -> None:
        checks.instance("waveform", waveform, Waveform)
        self._burst = checks.choice("burst", burst, BURSTS)
        self._start_time = None if start_time is None else checks.real("start_time", start_time, 0)
        super().__init__("ofdm_framer", [np.complex64], [np.complex64], waveform.link.frame_items)
        self._waveform, self._modulator = waveform, Modulator(waveform)
        self._subcarriers, self._period = waveform.link.subcarriers, waveform.period
        self._silence = np.zeros(waveform.gap if burst == "none" or start_time is None else 0, np.complex64)
        self._offsets, self._indices = np.array(waveform.schedule).T
        self._switches = [Tag(offset, "beam", pmt.from_long(beam)) for offset, beam in waveform.schedule]
        self._beams = self._outlet("beams")
        self._sent = 0
        self._enlarge_buffers(8, 1 << 17)

    def _room(self) -> int:
        return 1

    def _frame(self, frame: Frame) -> None:
        samples = self._modulator.frame(frame.number, frame.items.reshape(-1, self._subcarriers))
        length, rate = len(samples) + len(self._silence), self._waveform.sample_rate
        tags = [*bounds(frame.number, length), *self._switches]
        schedule = {"frame": frame.number, "beam": self._indices, "offset": self._offsets, "sample_rate": rate}
        if self._burst == "sob-eob":
            tags += [Tag(0, "tx_sob", pmt.PMT_T), Tag(length - 1, "tx_eob", pmt.PMT_T)]
        elif self._burst == "length":
            tags.append(Tag(0, "packet_len", pmt.from_long(length)))
        if self._start_time is not None:
            seconds, fraction = divmod(self._start_time, 1)
            whole, rest = divmod(self._sent * self._period, rate)
            schedule["tx_time"] = time_tuple(int(seconds + whole), fraction + rest / rate)
            if self._burst != "none" or not self._sent:
                tags.append(Tag(0, "tx_time", schedule["tx_time"]))
        self._sent += 1
        self._beams.publish(to_pmt(schedule))
        self._send(0, np.concatenate([samples, self._silence]), tags)
