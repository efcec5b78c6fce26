"""Estimates a second on one core, at the paper's set-up with 8 users and 10 dB SNR. Rivals take turns on each frame."""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import pmt
from gnuradio import blocks, gr, nbaomp, pdu

from .baseline import PlainNbaOmp
from .common import RANGES, Figure, decibels, on_cores, seconds, sounded

USERS, FRAMES = 8, 48


class Library:
    """Feeds frames to an estimator as a program would."""

    def __init__(self, link: nbaomp.Link, tracking: bool = False, **options: Any) -> None:
        self.estimator, self.tracking = nbaomp.Estimator(link, **options), tracking
        self.results: list[nbaomp.Result] | None = None

    def __call__(self, ys: np.ndarray) -> None:
        self.results = self.estimator.estimate_many(ys, self.results if self.tracking else None)
        assert all(result.channel.size for result in self.results)  # it is built only when it is read


def sink_seconds(link: nbaomp.Link, frames: np.ndarray, options: dict[str, Any]) -> float:
    graph, sink = gr.top_block(), nbaomp.estimator_sink(link, users=USERS, **options)
    reader = blocks.message_debug()
    for user in range(USERS):
        graph.connect(blocks.vector_source_c(frames[:, user].ravel(), False, link.pilots), (sink, user))
    filters = [
        pdu.pdu_filter(pmt.intern("frame"), pmt.from_long(0)) for _ in range(2)
    ]  # they take all, and keep a frame
    for port, sieve in zip(("estimate", "beam_split"), filters, strict=True):
        graph.msg_connect(sink, port, sieve, "pdus")
        graph.msg_connect(sieve, "pdus", reader, "store")
    taken = seconds(graph.run)
    assert reader.num_messages() == 2 * USERS
    return taken


def measure() -> Iterator[Figure]:
    link = nbaomp.Link()
    fresh, walking = nbaomp.Scene.random(USERS, redraw=True), nbaomp.Scene.random(USERS, speed=1.4)
    cases: list[tuple[str, dict[str, Any], nbaomp.Scene, float]] = [
        ("nba-omp", {"method": "nba-omp", "paths": 3, "ranges": RANGES}, fresh, 10),
        ("joint", {"ranges": RANGES}, fresh, 4),
        ("joint, tracking walkers", {"ranges": RANGES, "tracking": True}, walking, 8),
        ("joint, default ranges", {}, fresh, 1.5),
    ]
    nbaomp.Estimator(nbaomp.Link(16))  # loads the compiled kernels, once for the process
    with on_cores(1):
        plain = PlainNbaOmp(link)
        h, ys = fresh.channels(link), sounded(link, fresh, 1)[0]
        yield Figure("baseline's NMSE, dB", decibels(nbaomp.nmse([plain.estimate(y) for y in ys], h)), most=-9)
        for name, options, scene, target in cases:
            frames = sounded(link, scene, FRAMES)
            yield Figure(f"{name}: seconds until ready", seconds(lambda o=options: Library(link, **o)), most=2)
            library = Library(link, **options)
            yield from _rates(name, plain, library, frames, target)
            if "ranges" in options:
                there_and_back = np.concatenate([frames, frames[::-1]] * 2)
                turns = [
                    (sum(seconds(library, ys) for ys in there_and_back), sink_seconds(link, there_and_back, options))
                    for _ in range(5)
                ]
                share = np.divide(*np.sum(turns, axis=0))
                yield Figure(f"{name}: the sink's rate over the library's", share, 0.8)
        errors = nbaomp.Impairments(phase_error=5).antenna_gains(link)
        frames = np.stack([nbaomp.sound(link, fresh.channels(link, k) * errors, 20, k) for k in range(FRAMES)])
        yield from _rates("joint, antennas 5 degrees off", plain, Library(link, ranges=RANGES), frames, 1)
    if len(os.sched_getaffinity(0)) > 1:
        frames, times = np.concatenate([sounded(link, fresh, FRAMES)] * 3), np.zeros(2)
        for _ in range(4):
            with on_cores(1):
                times[0] += sink_seconds(link, frames, {"ranges": RANGES})
            with on_cores(2):
                times[1] += sink_seconds(link, frames, {"ranges": RANGES, "workers": 2})
        yield Figure("the sink with two workers on two cores, over one core", times[0] / times[1], 1.6)


def _rates(name: str, plain: PlainNbaOmp, library: Library, frames: np.ndarray, target: float) -> Iterator[Figure]:
    times = np.array([(seconds(lambda ys=ys: [plain.estimate(y) for y in ys]), seconds(library, ys)) for ys in frames])
    yield Figure(f"{name}: estimates a second", FRAMES * USERS / times[:, 1].sum())
    yield Figure(f"{name}: times the baseline's rate", times[:, 0].sum() / times[:, 1].sum(), target)
