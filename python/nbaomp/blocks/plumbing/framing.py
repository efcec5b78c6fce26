"""Where frames begin and end in a stream. docs/messages.md states the rules."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pmt

from .messages import symbol

START, END = "frame", "frame_end"
LARGEST = 1e30
"""Items from this size on count as infinite: any sum of them would be."""
_SOURCE = pmt.intern("nbaomp")


class Tag(NamedTuple):
    offset: int  # from the first of the items that it comes with
    key: str
    value: Any
    ours: bool = True


class Frame(NamedTuple):
    number: int
    items: np.ndarray
    tags: list[Tag]  # other than START and END


def read_tags(block: Any, count: int) -> list[Tag]:
    """Return the tags on the next `count` items of a block's first input, in order."""
    base = block.nitems_read(0)
    found = block.get_tags_in_range(0, base, base + count)
    tags = [Tag(tag.offset - base, str(tag.key), tag.value, pmt.eq(tag.srcid, _SOURCE)) for tag in found]
    return sorted(tags, key=lambda tag: tag.offset)


def write_tags(block: Any, port: int, tags: list[Tag], shift: int = 0) -> None:
    """Tag the items that a block is about to produce."""
    base = block.nitems_written(port) + shift
    for tag in tags:
        block.add_item_tag(port, base + tag.offset, symbol(tag.key), tag.value, _SOURCE if tag.ours else pmt.PMT_F)


def bounds(number: int, length: int) -> list[Tag]:
    """Return the two tags of a frame."""
    return [Tag(0, START, pmt.from_long(number)), Tag(length - 1, END, pmt.from_long(number))]


def frame_number(tag: Tag, default: int) -> int:
    """Return the number in a frame's tag, or `default` if it holds none."""
    if pmt.is_integer(tag.value) or pmt.is_uint64(tag.value):
        number = pmt.to_python(tag.value)
        return number if 0 <= number < 1 << 62 else default
    return default


class Piece(NamedTuple):
    """Items [begin, end) of one call, which lie in one frame from `position` on."""

    begin: int
    end: int
    number: int
    position: int


class Cursor:
    """Follows the frames of a stream that passes through item by item."""

    def __init__(self, length: int) -> None:
        self._length, self._number, self._position = length, 0, 0
        self._marked = False  # the stream marks its frames' ends, so they may have any length

    def restart(self) -> None:
        """A new stream begins: at frame 0, or, if it has tags, anywhere."""
        self._number, self._position = (self._number, 1) if self._marked else (0, 0)

    def pieces(self, count: int, tags: list[Tag]) -> Iterator[Piece]:
        starts = {tag.offset: tag for tag in tags if tag.key == START}
        ends = {tag.offset + 1 for tag in tags if tag.key == END}
        begin = 0
        for cut in sorted({*starts, *ends, count}):
            while begin < cut:
                if tag := starts.get(begin):
                    self._number, self._position = frame_number(tag, self._number + (self._position > 0)), 0
                    self._marked |= tag.ours
                end = cut if self._marked else min(cut, begin + self._length - self._position)
                yield Piece(begin, end, self._number, self._position)
                self._position, begin = self._position + end - begin, end
                if end in ends or (self._position >= self._length and not self._marked):
                    self._number, self._position = self._number + 1, 0


class Assembler:
    """Gathers whole frames of `length` items, and takes up again at the next tag after a loss."""

    def __init__(self, length: int, lose: Callable[[int, str], None]) -> None:
        self._length, self._lose = length, lose
        self._number = 0
        self._unaccounted: int | None = None  # the lowest number that is neither delivered nor counted as lost
        self._parts: list[np.ndarray] = []
        self._tags: list[Tag] = []
        self._filled = 0
        self._marked = False  # the stream marks its frames' ends, so a frame without that mark is damaged
        self._skipping = False

    @property
    def missing(self) -> int:
        """Items until the frame under way is complete."""
        return self._length - self._filled

    def feed(self, items: np.ndarray, tags: list[Tag]) -> list[Frame]:
        """Take the next items, which are copied, and return the frames that they complete."""
        frames = []
        starts = {tag.offset: tag for tag in tags if tag.key == START}
        ends = {tag.offset + 1: tag for tag in tags if tag.key == END}
        begin = 0
        for cut in sorted({*starts, *ends, len(items)}):
            while begin < cut:
                if begin in starts:
                    self._start(starts[begin])
                end = cut if self._skipping else min(cut, begin + self.missing)
                if not self._skipping:
                    inside = (tag for tag in tags if begin <= tag.offset < end and tag.key not in (START, END))
                    self._tags += [tag._replace(offset=tag.offset - begin + self._filled) for tag in inside]
                    self._parts.append(items[begin:end].copy())
                    self._filled += end - begin
                if end in ends or not self.missing:
                    frames += self._close(ends.get(end))
                begin = end
        return frames

    def abandon(self, reason: str) -> None:
        """Give up the frame under way, if there is one."""
        if self._filled:
            self._drop(f"has {self._filled} of {self._length} items: {reason}")

    def restart(self) -> None:
        """A new stream begins: at frame 0, or, if it has tags, anywhere. The frame under way is already counted."""
        if self._marked and self._filled:
            self._account(False, "")
        if not self._marked:
            self._number, self._unaccounted = 0, None
        self._clear()
        self._skipping = self._marked

    @property
    def leftover(self) -> str | None:
        """What to say of the frame under way, if there is one."""
        return f"frame {self._number} has {self._filled} of {self._length} items" if self._filled else None

    def _start(self, tag: Tag) -> None:
        unfinished = self._filled > 0 or self._skipping
        self.abandon("the next frame begins")
        self._number, self._skipping = frame_number(tag, self._number + unfinished), False
        self._marked |= tag.ours

    def _close(self, tag: Tag | None) -> list[Frame]:
        frames = []
        self._marked |= tag is not None
        last = self._number if tag is None else frame_number(tag, self._number)
        if self._skipping:
            self._number = last
            self._account(True, "lacks its beginning")
        elif last < self._number:  # the start tag came too early; this frame may yet follow
            self._clear()
        elif self.missing:
            self.abandon("items were lost")
        elif last != self._number or (self._marked and tag is None):
            self._drop("does not end where it should: items were lost or added")
        else:
            self._account(False, "")
            frames.append(Frame(self._number, np.concatenate(self._parts), self._tags))
            self._clear()
        self._skipping = self._marked and tag is None
        self._number = last + (not self._skipping)
        return frames

    def _drop(self, reason: str) -> None:
        self._account(True, reason)
        self._clear()

    def _clear(self) -> None:
        self._parts, self._tags, self._filled = [], [], 0

    def _account(self, lost: bool, reason: str) -> None:
        """Count the frames that never came before this one, and this one if it is `lost`; none of them twice."""
        number, first = self._number, self._unaccounted
        if first is not None and number > first:
            self._lose(number - first, f"the stream jumps from frame {first - 1} to frame {number}")
        if lost and (first is None or number != first - 1):
            self._lose(1, f"frame {number} {reason}")
        self._unaccounted = number + 1
