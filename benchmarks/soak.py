"""Endurance: many estimates, a slow reader, and many restarts, all at the paper's set-up."""

import logging
import time
from collections.abc import Iterator
from typing import Any

import pmt
from gnuradio import gr, nbaomp

from .common import RANGES, Figure, megabytes

USERS, ESTIMATES, RESTARTS = 8, 100_000, 100


class Counter(gr.basic_block):
    """Counts estimates, checks each user's frame numbers, and notes the memory now and then."""

    def __init__(self, pause: float, every: int) -> None:
        super().__init__("counter", None, None)
        self.pause, self.every = pause, every
        self.count = self.skipped = 0
        self.expected, self.memory = [0] * USERS, []
        self.message_port_register_in(pmt.intern("in"))
        self.set_msg_handler(pmt.intern("in"), self.handle)

    def handle(self, message: Any) -> None:
        frame, user = (
            pmt.to_long(pmt.dict_ref(pmt.car(message), pmt.intern(key), pmt.PMT_NIL)) for key in ("frame", "user")
        )
        self.skipped += frame - self.expected[user]
        self.expected[user], self.count = frame + 1, self.count + 1
        if self.count % self.every == 0:
            self.memory.append(megabytes())
        if self.pause:
            time.sleep(self.pause)

    @property
    def growth(self) -> float:
        """MB from the highest reading of the first fifth of the run to the highest of the rest."""
        warm = len(self.memory) // 5
        return max(self.memory[warm:]) - max(self.memory[:warm])


def _graph(estimates: int, counter: Counter) -> tuple[gr.top_block, Any]:
    link, graph = nbaomp.Link(), gr.top_block()
    channel = nbaomp.thz_channel(link, nbaomp.Scene.random(USERS))
    sink = nbaomp.estimator_sink(link, ranges=RANGES, users=USERS, tracking=True)
    graph.connect(nbaomp.pilot_source(link, estimates // USERS), nbaomp.pilot_beamformer(link), channel)
    for user in range(USERS):
        graph.connect((channel, user), nbaomp.pilot_collector(link), (sink, user))
    graph.msg_connect(sink, "estimate", counter, "in")
    return graph, sink


def _restarts(steps: tuple[str, ...]) -> Iterator[Figure]:
    counter, memory = Counter(0, 10**9), []
    graph, sink = _graph(0, counter)
    graph.start()
    for _ in range(RESTARTS):
        wanted, deadline = counter.count + 8 * USERS, time.monotonic() + 20
        while counter.count < wanted and time.monotonic() < deadline:
            time.sleep(0.005)
        if counter.count < wanted:
            break
        memory.append(megabytes())
        for step in steps:
            getattr(graph, step)()
    graph.stop()
    graph.wait()
    name = "/".join(steps)
    yield Figure(f"{name}: rounds after which estimates came", len(memory), RESTARTS)
    yield Figure(f"{name}: frames skipped and not counted", max(0, counter.skipped - sink.lost_frames), most=0)
    yield Figure(f"{name}: memory growth, MB", max(memory[20:]) - max(memory[:20]), most=40)


def measure() -> Iterator[Figure]:
    for name, estimates, pause in ((f"{ESTIMATES} estimates", ESTIMATES, 0.0), ("a reader of 50 a second", 2000, 0.02)):
        counter = Counter(pause, estimates // 100)
        _graph(estimates, counter)[0].run()
        yield Figure(f"{name}: lost", estimates - counter.count, 0, 0)
        yield Figure(f"{name}: peak MB", max(counter.memory))
        yield Figure(f"{name}: memory growth, MB", counter.growth, most=10)
    logging.disable(logging.WARNING)
    for steps in (("stop", "wait", "start"), ("lock", "unlock")):
        yield from _restarts(steps)
    logging.disable(logging.NOTSET)
