"""When a radio's samples were taken, by the host's clock, however long they have waited in buffers since."""

from __future__ import annotations

import math

_WINDOW = 0.1  # s: chosen
_STEADY = 1e-3  # s: chosen. Windows whose earliest arrivals agree this well show a stream without a backlog
_AGREEING = 3  # windows: chosen


class Pace:
    """A radio takes sample n at T + n / rate, and the host has it at some later time t.

    So T is at most the least t - n / rate, and a backlog, which only raises that difference, cannot mislead. At first
    T is taken to be the start of the flowgraph. Samples that are lost make the true T later, which is safe too, but
    slow. The bound is therefore raised again whenever samples have come at just the radio's pace for a while, which
    they do not while a buffer empties or overflows.

    Args:
        start: a time before the radio's first sample, s.
    """

    def __init__(self, rate: float, start: float) -> None:
        self._rate, self._origin, self._opened = rate, start, start
        self._least = [math.inf]  # of t - n / rate in the last windows
        self._ahead = start, start  # when the samples last ran ahead of the clock, and the bound then

    def note(self, now: float, samples: int) -> None:
        """This many samples have come by `now`."""
        origin = now - samples / self._rate
        self._origin, self._least[-1] = min(self._origin, origin), min(self._least[-1], origin)
        if now - self._opened >= _WINDOW:
            if len(self._least) == _AGREEING and max(self._least) - min(self._least) < _STEADY:
                self._origin = min(self._least)
            self._least, self._opened = [*self._least[1 - _AGREEING :], math.inf], now
        if self._origin < self._ahead[1] - _WINDOW / 10:
            self._ahead = now, self._origin
        self._ahead = self._ahead[0], max(self._ahead[1], self._origin)

    @property
    def begun(self) -> bool:
        """Whether the stream has flowed long enough to show a backlog that it had before the start."""
        return len(self._least) == _AGREEING

    def racing(self, now: float) -> bool:
        """Return whether samples have lately come faster than any radio takes them, so that their age is unknown."""
        return now - self._ahead[0] < _WINDOW

    def first_after(self, time: float) -> int:
        """Return the first sample that would have come after `time` even with no backlog."""
        return math.ceil((time - self._origin) * self._rate)
