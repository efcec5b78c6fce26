"""Time and memory as the job grows, each case in a process of its own."""

import multiprocessing
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from gnuradio import blocks, gr, nbaomp

from .common import RANGES, Figure, megabytes, seconds, sounded

PATHS = {"joint": None, "nba-omp": 3}


def _case(method: str, antennas: int, subcarriers: int, users: int, frames: int) -> tuple[float, float]:
    """Seconds of a flowgraph's run, and the process's peak memory in MB."""
    link = nbaomp.Link(antennas, subcarriers=subcarriers)
    pilots = sounded(link, nbaomp.Scene.random(redraw=True), min(frames, 10)).ravel()
    graph, sink = gr.top_block(), nbaomp.estimator_sink(link, method, PATHS[method], RANGES, users)
    for user in range(users):
        head = blocks.head(8 * link.pilots, frames * subcarriers)
        graph.connect(blocks.vector_source_c(pilots, True, link.pilots), head, (sink, user))
    graph.msg_connect(sink, "estimate", nbaomp.estimate_logger("/dev/null"), "estimate")
    return seconds(graph.run), megabytes("VmHWM")


def _apart(
    method: str, antennas: int = 256, subcarriers: int = 128, users: int = 8, frames: int = 20
) -> tuple[float, float]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_case, method, antennas, subcarriers, users, frames).result()


def measure() -> Iterator[Figure]:
    for method in PATHS:
        time, memory = np.mean([_apart(method) for _ in range(5)], axis=0)
        yield Figure(f"{method}: peak MB at the paper's set-up", memory)
        for name, size in (("subcarriers", 1280), ("users", 80), ("frames", 200)):
            grown_time, grown_memory = _apart(method, **{name: size})
            # The margin is for the clock: a machine's pace varies by that much between two runs.
            yield Figure(f"{method}: time at 10 times the {name}, over the usual", grown_time / time, most=12)
            yield Figure(f"{method}: memory at 10 times the {name}, over the usual", grown_memory / memory, most=10)
        time, memory = _apart(method, 1024, 1024, 1, 5)
        yield Figure(f"{method}: seconds an estimate at N = M = 1024", time / 5)
        yield Figure(f"{method}: peak MB at N = M = 1024", memory, most=2000)
