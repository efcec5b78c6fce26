"""Run a flowgraph on behalf of a command."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from gnuradio import gr
from tqdm import tqdm

from ..blocks.plumbing.base import Block
from ..blocks.plumbing.ownership import members

_QUIET, _REFRESH = 2.0, 0.2  # chosen, s: a shorter run shows no progress bar; between two updates of one


class _Inbox(Block):
    def __init__(self, handler: Callable[[Any], None]) -> None:
        super().__init__("inbox", None, None)
        self._listen("in", handler)
        self._outlive_publishers()


def connect_chains(graph: Any, source: Any, sink: Any, chains: int) -> None:
    """Connect a stream for each chain."""
    for port in range(chains):
        graph.connect((source, port), (sink, port))


def follow(graph: Any, block: Any, port: str, handler: Callable[[Any], None]) -> None:
    """Have `handler` called with each of a port's messages."""
    graph.msg_connect(block, port, _Inbox(handler), "in")


def listen(graph: Any, block: Any, port: str, read: Callable[[Any], Any]) -> list[Any]:
    """Return the list that will fill with what `read` makes of a port's messages."""
    items: list[Any] = []
    follow(graph, block, port, lambda message: items.append(read(message)))
    return items


@contextmanager
def progress(samples: int, done: Callable[[], int]) -> Iterator[None]:
    """Show how many of the `samples` are `done`, while a flowgraph runs."""
    over = threading.Event()

    def show() -> None:
        with tqdm(total=samples, unit="sample", unit_scale=True, delay=_QUIET, leave=False) as bar:
            while not over.wait(_REFRESH):
                bar.update(done() - bar.n)

    thread = threading.Thread(target=show, daemon=True)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join()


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
