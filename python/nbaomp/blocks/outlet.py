"""A message output that keeps its readers' queues short. GNU Radio's own queues grow without limit."""

from __future__ import annotations

import time
from typing import Any

import pmt

from .flowgraph import find_blocks

BACKLOG = 32
"""Messages that a reader may be behind before the block waits for it."""

PATIENCE = 5.0
"""Seconds that the block waits for a reader that takes nothing. Then messages are dropped and counted."""


class Outlet:
    def __init__(self, block: Any, port: str) -> None:
        self._gateway, self._warn, self._name, self._port = block.gateway, block._warn, port, pmt.intern(port)
        self._gateway.message_port_register_out(self._port)
        self.dropped = 0
        self.reconnect()

    def reconnect(self) -> None:
        self._readers: list[tuple[Any, Any]] | None = None
        self._stalled: tuple[int, float] | None = None  # the backlog, and since when
        self._given_up = False

    @property
    def connected(self) -> bool:
        return not pmt.is_null(self._gateway.message_subscribers(self._port))

    def _backlog(self) -> int:
        if self._readers is None:
            subscribers = self._gateway.message_subscribers(self._port)
            pairs = [pmt.nth(i, subscribers) for i in range(pmt.length(subscribers))]
            ends = [(pmt.symbol_to_string(pmt.car(pair)), pmt.cdr(pair)) for pair in pairs]
            blocks = find_blocks({alias for alias, _ in ends}) if ends else {}
            self._readers = [(blocks[alias], port) for alias, port in ends if alias in blocks]
        waiting = (reader.nmsgs(port) + getattr(reader, "_backlog", int)() for reader, port in self._readers)
        return max(waiting, default=0)

    def has_room(self, limit: int = BACKLOG) -> bool:
        """Return whether to go on: every reader is at most `limit` behind, or waiting has proved useless."""
        backlog, now = self._backlog(), time.monotonic()
        if backlog <= limit:
            self._stalled, self._given_up = None, False
            return True
        if self._stalled is None or backlog < self._stalled[0]:
            self._stalled = backlog, now
        self._given_up = now - self._stalled[1] > PATIENCE
        return self._given_up

    def publish(self, message: Any) -> None:
        if self._given_up:
            self.dropped += 1
            reason = f"a reader has taken nothing for {PATIENCE:g} s"
            self._warn(
                "dropped messages", f"dropped a message on port {self._name!r} ({self.dropped} in all): {reason}"
            )
        else:
            self._gateway.message_port_pub(self._port, message)
