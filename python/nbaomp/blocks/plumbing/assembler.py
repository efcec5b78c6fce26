"""Whole frames out of a tagged stream. docs/messages.md states the rules."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable

import numpy as np

from .framing import END, FAULT, START, Frame, Rounding, Tag, frame_number
from .messages import symbol

_HELD_BYTES = 1 << 20  # chosen: beyond two frames, how much may wait for a tag


class Assembler:
    """Counts off frames of `length` items, and checks the count against the tags.

    Each tag states where one frame ends and the next begins. One that agrees with the count confirms the frames
    before it. At one that does not, they are lost and the count starts anew. Places are items since the first.
    """

    def __init__(self, length: int, lose: Callable[[int, str], None]) -> None:
        self._length, self._lose = length, lose
        self._parts: list[np.ndarray] = []
        self._first = self._end = 0  # the places of the items that are held
        self._tags: list[Tag] = []  # other than START and END, by place
        self._confirmed: deque[tuple[int, int]] = (
            deque()
        )  # the numbers and places of frames whose items are yet to come
        self._number, self._start = 0, 0  # of the first frame that is not confirmed
        self._counting = True  # False while `_start` is not known
        self._numbered = False  # frames have come, so a jump in the numbers is a loss
        self._marked = False  # the stream marks its frames' ends, so a frame has to be confirmed
        self._guessed = False  # `_start` was taken from a rounded tag
        self._rounding = Rounding()

    @property
    def missing(self) -> int:
        """Items until the next frame is complete."""
        return self._length - (self._end - self._start) % self._length

    @property
    def waiting(self) -> bool:
        """Whether a whole frame is held whose end tag may have been rounded to beyond the last item."""
        surplus = self._end - self._start - self._length
        return self._counting and self._rounding.possible and (surplus == 0 or (surplus > 0 and self._rounding.seen))

    @property
    def leftover(self) -> str | None:
        """What to say of the frame under way, if there is one."""
        return self._describe(self._end) if self._counting and self._end > self._start else None

    def feed(self, items: np.ndarray, tags: list[Tag]) -> list[Frame]:
        """Take the next items, which are copied, and return the frames that they complete."""
        tags = [tag._replace(offset=tag.offset + self._end) for tag in tags]
        self._parts.append(items.copy())
        self._end += len(items)
        self._rounding.note(tags)
        others: list[Tag] = []
        for tag in tags:
            if tag.key not in (START, END):
                others.append(tag)
                continue
            place = self._check(tag)
            if tag.key == START:  # the tags that came with it were moved with it
                self._tags += [
                    other._replace(offset=place) if other.offset == tag.offset else other for other in others
                ]
                others = []
        self._tags += others
        if not self._marked:
            self._confirm((self._end - self._start) // self._length)
        elif self._counting and self._end - self._start > 2 * self._length + _HELD_BYTES // items[:1].nbytes:
            self._lose(1, f"no tag marks the end of frame {self._number}")
            self._number, self._counting = self._number + 1, False
        return self._take()

    def flush(self) -> list[Frame]:
        """The stream has ended: return the frames that are `waiting`."""
        if self.waiting:
            self._confirm((self._end - self._start) // self._length)
        return self._take()

    def restart(self) -> None:
        """A new stream begins: at frame 0, or, if it has tags, anywhere. The frame under way is already counted."""
        self._number = self._number + bool(self.leftover) if self._marked else 0
        if self._confirmed:
            self._lose(len(self._confirmed), "cut by a restart")
        self._counting, self._numbered = not self._marked, self._numbered and self._marked
        self._start, self._rounding, self._guessed = self._end, Rounding(), False
        self._confirmed.clear()
        self._take()

    def _check(self, tag: Tag) -> int:
        """Hold a START or END tag against the count, and return the place that it should have had."""
        is_end, length = tag.key == END, self._length
        if not self._marked:
            self._confirm((tag.offset - self._start) // length)
        self._marked |= tag.ours or is_end
        edge = tag.offset + is_end
        number = frame_number(tag, self._number - (self._start - edge) // length - is_end) + is_end
        expected = self._start + (number - self._number) * length
        if self._counting and self._rounding.explains(edge - expected):
            self._confirm(number - self._number)
            self._numbered = True
            return expected
        cut = self._counting and not self._rounding.explains(edge - self._start)
        if self._numbered and number > self._number:
            jump = f"the stream jumps from frame {self._number - 1} to frame {number}"
            self._lose(number - self._number, f"{self._describe(edge)}: items were lost or added" if cut else jump)
        elif cut and not (self._numbered and self._marked and number == self._number):  # else that frame is yet to come
            self._lose(1, f"{self._describe(edge)}: frame {number} begins")
        if cut or not self._counting:
            self._guessed = self._rounding.seen
            self._start = max(self._first, self._rounding.restore(tag.offset, expected - is_end) + is_end)
        self._number, self._counting, self._numbered = number, True, True
        return self._start

    def _describe(self, end: int) -> str:
        return f"frame {self._number} has {end - self._start} of {self._length} items"

    def _confirm(self, count: int) -> None:
        for _ in range(count):
            self._confirmed.append((self._number, self._start))
            self._tags += [Tag(self._start, FAULT, symbol("uncertain start"))] * self._guessed
            self._number, self._start, self._numbered = self._number + 1, self._start + self._length, True

    def _take(self) -> list[Frame]:
        """Return the confirmed frames whose items are in, and let go of what is no longer needed."""
        whole = []
        while self._confirmed and self._confirmed[0][1] + self._length <= self._end:
            whole.append(self._confirmed.popleft())
        keep = min(
            self._confirmed[0][1] if self._confirmed else self._start if self._counting else self._end, self._end
        )
        if keep == self._first and not whole:
            return []
        held = self._parts[0] if len(self._parts) == 1 else np.concatenate(self._parts)
        frames = []
        for number, start in whole:
            tags = [
                tag._replace(offset=tag.offset - start) for tag in self._tags if 0 <= tag.offset - start < self._length
            ]
            frames.append(Frame(number, held[start - self._first :][: self._length], tags))
        self._parts, self._first = [held[keep - self._first :]] * (keep < self._end), keep
        self._tags = [tag for tag in self._tags if tag.offset >= keep]
        return frames
