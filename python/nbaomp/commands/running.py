"""Run a flowgraph on behalf of a command."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from gnuradio import gr

from ..blocks.plumbing.base import Block
from ..blocks.plumbing.ownership import members


class Inbox(Block):
    """Keeps what `read` makes of each message on its port `in`, in `items`."""

    def __init__(self, read: Callable[[Any], Any]) -> None:
        super().__init__("inbox", None, None)
        self.items: list[Any] = []
        self._listen("in", lambda message: self.items.append(read(message)))
        self._outlive_publishers()


def listen(graph: Any, block: Any, port: str, read: Callable[[Any], Any]) -> list[Any]:
    """Return the list that will fill with a port's messages."""
    inbox = Inbox(read)
    graph.msg_connect(block, port, inbox, "in")
    return inbox.items


def run_graph(graph: gr.top_block) -> None:
    """Run to the end. Unlike `graph.run`, this passes on Ctrl-C and the error of a block that failed."""
    graph.handle_sigint = False
    try:
        graph.run()
    except KeyboardInterrupt:
        graph.stop()
        graph.wait()
        raise
    for block in members(graph):
        if isinstance(block, Block) and block.error is not None:
            raise block.error
