"""A message output that keeps its readers' queues short. GNU Radio's own queues grow without limit."""

from __future__ import annotations

import time
from typing import Any

import pmt

from .flowgraph import Surroundings

BACKLOG = 32
"""Messages that a reader may be behind before the block waits for it."""

PATIENCE = 5.0
"""Seconds that the block waits for a reader that takes nothing. Then messages are dropped and counted."""


class Outlet:
    def __init__(self, block: Any, port: str) -> None:
        self._gateway, self._warn, self._name, self._port = block.gateway, block._warn, port, pmt.intern(port)
        self._gateway.message_port_register_out(self._port)
        self.dropped = 0
        self._readers: list[tuple[Any, Any]] = []
        self._withheld: list[Any] = []
        self._stalled: dict[int, tuple[int, float]] = {}  # by limit: the backlog, and since when
        self._given_up = False

    @property
    def connected(self) -> bool:
        return bool(self._withheld) or not pmt.is_null(self._gateway.message_subscribers(self._port))

    def open(self, surroundings: Surroundings) -> None:
        """Begin a run."""
        subscribers = self._gateway.message_subscribers(self._port)
        for subscriber in [pmt.nth(i, subscribers) for i in range(pmt.length(subscribers))]:
            alias = pmt.symbol_to_string(pmt.car(subscriber))
            reader = surroundings.blocks.get(alias)
            if reader is not None:
                self._readers.append((reader, pmt.cdr(subscriber)))
            # A reader ends with the first of its publishers, and misses what the others send after that. So that
            # it does not hear of our end, it is subscribed only while we publish. Our own readers know to wait.
            if surroundings.hears_later(alias) and not getattr(reader, "_counts_publishers", False):
                self._withheld.append(subscriber)
        self._subscribe(False)

    def close(self) -> None:
        self._subscribe(True)
        self._readers, self._withheld, self._stalled, self._given_up = [], [], {}, False

    def _subscribe(self, on: bool) -> None:
        for subscriber in self._withheld:
            (self._gateway.message_port_sub if on else self._gateway.message_port_unsub)(self._port, subscriber)

    @property
    def backlog(self) -> int:
        """Of the reader that is farthest behind."""
        return max((r.nmsgs(port) + getattr(r, "_backlog", int)() for r, port in self._readers), default=0)

    def has_room(self, limit: int = BACKLOG) -> bool:
        """Return whether to go on: every reader is at most `limit` behind, or waiting has proved useless."""
        backlog, now = self.backlog, time.monotonic()
        if backlog <= limit:
            self._stalled.pop(limit, None)
        elif backlog < self._stalled.get(limit, (backlog + 1,))[0]:
            self._stalled[limit] = backlog, now
        self._given_up = limit in self._stalled and now - self._stalled[limit][1] > PATIENCE
        return backlog <= limit or self._given_up

    def publish(self, message: Any) -> None:
        if self._given_up:
            self.dropped += 1
            what = f"dropped a message on port {self._name!r} ({self.dropped} in all)"
            self._warn("dropped messages", f"{what}: a reader has taken nothing for {PATIENCE:g} s")
        else:
            self._subscribe(True)
            self._gateway.message_port_pub(self._port, message)
            self._subscribe(False)
