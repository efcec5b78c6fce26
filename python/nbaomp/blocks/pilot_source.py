"""The pilot source."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..model import checks
from ..model.link import Link
from .plumbing.framing import bounds
from .plumbing.streaming import Producer


class pilot_source(Producer):
    """Sends frames of P pilot symbols, each M items, then the link's data symbols, which it takes from its input.

    Args:
        frames: how many; 0 for no end.
    """

    def __init__(self, link: Link, frames: int = 0) -> None:
        checks.instance("link", link, Link)
        self._frames = checks.integer("frames", frames)
        super().__init__("pilot_source", [np.complex64] * (link.data_symbols > 0), [np.complex64])
        self._pilots = np.tile(link.pilot_symbols, link.pilots).astype(np.complex64)
        self._length, self._number = link.frame_items, 0
        self._data: list[np.ndarray] = []
        self._missing = self._wanted = self._length - len(self._pilots)

    def _refill(self, inputs: Sequence[np.ndarray]) -> None:
        if len(inputs):
            self._data.append(inputs[0][: self._missing].copy())
            self._missing -= len(self._data[-1])
            self.consume_each(len(self._data[-1]))
        if self._missing:
            return
        self._send(0, np.concatenate([self._pilots, *self._data]), bounds(self._number, self._length))
        self._number, self._data, self._missing = self._number + 1, [], self._wanted
        self._exhausted = self._number == self._frames

    def _finish(self) -> None:
        if self._missing < self._wanted:
            self._warn("data", f"{self._wanted - self._missing} data items are unsent: a frame takes {self._wanted}")
