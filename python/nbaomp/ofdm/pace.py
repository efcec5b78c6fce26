"""When a radio's samples were taken, by the host's clock, however long they have waited in buffers since."""

from __future__ import annotations

import math

_WINDOW = 0.1  # s: chosen
_STEADY = 1e-3  # s: chosen. Windows whose earliest arrivals agree this well show a stream without a backlog
_AGREEING = 3  # windows: chosen
_SLIPPED = 0.01  # s: chosen. The stream has run ahead of the clock, or fallen behind it, by more than jitter


class Pace:
    """A radio takes sample n at T + n / rate, and the host has it at some later time t.

    So T is at most the least t - n / rate, and a backlog, which only raises that difference, cannot mislead. At first
    T is taken to be the start of the flowgraph. Samples that are lost make the true T later, which is safe too, but
    slow. The bound is therefore raised again once samples have come at just the radio's pace for a while, which they
    do not while a buffer empties or overflows.

    Args:
        start: a time before the radio's first sample, s.
    """

    def __init__(self, rate: float, start: float) -> None:
        self._rate, self._origin, self._opened = rate, start, start
        self._windows: list[float] = []  # the least t - n / rate in each of the last whole ones
        self._least = self._lately = math.inf  # the same in the present window, and since `needs_watching` said no
        self._ahead = start, start  # when the samples last ran ahead of the clock, and the bound then
        self._watched = False

    def note(self, now: float, samples: int) -> None:
        """This many samples have come by `now`."""
        origin = now - samples / self._rate
        self._origin, self._least, self._lately = (min(x, origin) for x in (self._origin, self._least, self._lately))
        if now - self._opened >= _WINDOW:
            self._windows, self._least, self._opened = [*self._windows, self._least][-_AGREEING:], math.inf, now
            if len(self._windows) == _AGREEING and max(self._windows) - min(self._windows) < _STEADY:
                self._origin = min(self._windows)
        if self._origin < self._ahead[1] - _SLIPPED:
            self._ahead = now, self._origin
        self._ahead = self._ahead[0], max(self._ahead[1], self._origin)

    def disturb(self, now: float) -> None:
        """A switch is under way. Switches may hold up the stream in step, so that a backlog would look steady."""
        self._windows, self._least, self._opened = [], math.inf, now

    def needs_watching(self) -> bool:
        """Return whether to leave the stream undisturbed for now: it is new, or it has stayed behind the clock."""
        if len(self._windows) < _AGREEING and (not self._watched or self._lately > self._origin + _SLIPPED):
            return True
        self._watched, self._lately = True, math.inf
        return False

    def racing(self, now: float) -> bool:
        """Return whether samples have lately come faster than any radio takes them, so that their age is unknown."""
        return now - self._ahead[0] < _WINDOW

    def first_after(self, time: float) -> int:
        """Return the first sample that would have come after `time` even with no backlog."""
        return math.ceil((time - self._origin) * self._rate)
