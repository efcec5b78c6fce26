"""What a block needs to know of the flowgraph around it, which GNU Radio 3.10 does not tell Python."""

from __future__ import annotations

import gc
import inspect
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
    return [thing for thing in gc.get_objects() if issubclass(type(thing), (gateway_block, gr.hier_block2))]


def find_blocks(aliases: set[str]) -> dict[str, Any]:
    """Return those of the named blocks that are written in Python or are attributes of a flowgraph, as in GRC."""
    blocks = _python_blocks()
    members = [value for block in blocks for value in list(vars(block).values())]
    compiled = [member for member in members if issubclass(type(member), gr.gr_python.basic_block)]
    found = {block.alias(): block for block in compiled}
    found.update({block.alias(): block for block in blocks if "gateway" in vars(block)})
    return {alias: found[alias] for alias in aliases & found.keys()}


def surroundings(block: Any) -> tuple[Any, int]:
    """Return the started top block that holds `block`, or None, and the number of message edges into `block`."""
    names = {block.identifier(), block.alias()}

    def ends(edges: str, side: int) -> int:
        return sum(line.split("->")[side].rpartition(":")[0] in names for line in edges.splitlines())

    for graph in _python_blocks():
        if isinstance(graph, gr.top_block) and "_impl" in vars(graph):
            messages = graph.msg_edge_list()
            if any(ends(graph.edge_list() + messages, side) for side in (0, 1)):
                return graph, ends(messages, 1)
    return None, 0
