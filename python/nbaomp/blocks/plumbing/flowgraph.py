"""What a block needs to know of the flowgraph around it, which GNU Radio 3.10 does not tell Python."""

from __future__ import annotations

import gc
import inspect
import itertools
from typing import Any

from gnuradio import gr
from gnuradio.gr.gateway import gateway_block

_homeless: dict[int, Any] = {}


class Kept:
    """Ties a block's life to the graph that it is connected in.

    The scheduler holds no reference to a Python block, and crashes if the block is collected before it starts.
    """

    def _keep(self) -> None:
        """To be called from `to_basic_block`, which `connect` calls."""
        frame, graph = inspect.currentframe(), None
        while frame is not None and not isinstance(graph, gr.hier_block2):
            graph = frame.f_locals.get("self") if frame.f_code.co_name == "wrapped" else None
            frame = frame.f_back
        if graph is self:
            return
        # Someone else's hierarchical block may itself be collected while its parts run on.
        safe = isinstance(graph, (gr.top_block, Kept))
        (vars(graph).setdefault("_nbaomp_blocks", {}) if safe else _homeless)[id(self)] = self


def _python_blocks() -> list[Any]:
    things = gc.get_objects()
    kinds = {kind for kind in set(map(type, things)) if issubclass(kind, (gateway_block, gr.hier_block2))}
    return list(itertools.compress(things, map(kinds.__contains__, map(type, things))))


def _edges(listing: str) -> list[tuple[str, str]]:
    ends = ([end.rpartition(":")[0] for end in line.split("->")] for line in listing.splitlines())
    return [(source, sink) for source, sink, *_ in ends]


class Surroundings:
    """The started flowgraph that holds a block. Blocks go by their aliases.

    Attributes:
        graph: the top block, or None if it cannot be found.
        blocks: those that are written in Python, or are attributes of a flowgraph, as all are in GRC.
    """

    def __init__(self, block: Any) -> None:
        self._alias, self.graph = block.alias(), None
        self._message_edges: list[tuple[str, str]] = []
        self._edges: list[tuple[str, str]] = []
        found = _python_blocks()
        for graph in (graph for graph in found if isinstance(graph, gr.top_block) and "_impl" in vars(graph)):
            messages = _edges(graph.msg_edge_list())
            edges = _edges(graph.edge_list()) + messages
            if any(self._alias in edge for edge in edges):
                self.graph, self._message_edges, self._edges = graph, messages, edges
        members = [member for holder in found for member in list(vars(holder).values())]
        compiled = [member for member in members if issubclass(type(member), gr.gr_python.basic_block)]
        written = [block for block in found if "gateway" in vars(block)]
        self.blocks = {block.alias(): block for block in compiled + written}
        self._edges += [(block.alias(), vars(block)["_feeds"]) for block in written if "_feeds" in vars(block)]

    def publishers(self, reader: str) -> list[str]:
        """Return the source of each message edge into a block."""
        return [source for source, sink in self._message_edges if sink == reader]

    def _downstream(self, alias: str) -> set[str]:
        reached: set[str] = set()
        newest = {alias}
        while newest := {sink for source, sink in self._edges if source in newest} - reached:
            reached |= newest
        return reached

    def hears_later(self, reader: str) -> bool:
        """Return whether a reader also listens to a block that can end only after this one."""
        later = self._downstream(self._alias).intersection(self.publishers(reader))
        return any(self._alias not in self._downstream(other) for other in later)
