"""Helpers for tests with real flowgraphs."""

import threading
import time

import numpy as np
import pmt
from gnuradio import blocks, gr, nbaomp


def run(graph, seconds=60):
    """Run to the end, and fail rather than hang."""
    thread = threading.Thread(target=graph.run, daemon=True)
    thread.start()
    thread.join(seconds)
    if thread.is_alive():
        graph.stop()
        raise AssertionError("the flowgraph hangs")


def tag(offset, key, value):
    made = gr.tag_t()
    made.offset, made.key = int(offset), pmt.intern(key)
    made.value = value if isinstance(value, pmt.pmt_base) else pmt.to_pmt(value)
    return made


def stamp(seconds):
    """The value of an `rx_time` tag."""
    return pmt.make_tuple(pmt.from_uint64(int(seconds)), pmt.from_double(seconds % 1))


def source(items, tags=(), vlen=1, repeat=False):
    return blocks.vector_source_c(np.ravel(items).astype(np.complex64), repeat, vlen, list(tags))


def store(graph, block, port):
    debug = blocks.message_debug()
    graph.msg_connect(block, port, debug, "store")
    return debug


def messages(debug):
    return [debug.get_message(i) for i in range(debug.num_messages())]


def pdus(debug):
    return [nbaomp.read_pdu(message) for message in messages(debug)]


def dicts(debug):
    return [pmt.to_python(message) for message in messages(debug)]


def tags_of(sink, key):
    return [(t.offset, pmt.to_python(t.value)) for t in sink.tags() if str(t.key) == key]


def through(*chain, vlen=1):
    """Run a chain of blocks into a vector sink; return its data and the sink."""
    graph, sink = gr.top_block(), blocks.vector_sink_c(vlen)
    graph.connect(*chain, sink)
    run(graph)
    data = np.array(sink.data(), np.complex64)
    return (data if vlen == 1 else data.reshape(-1, vlen)), sink


def estimates(sink, *streams):
    """Feed a stream to each input of a sink, and return its `estimate` PDUs."""
    graph = gr.top_block()
    for user, stream in enumerate(streams):
        graph.connect(*(stream if isinstance(stream, list) else [stream]), (sink, user))
    stored = store(graph, sink, "estimate")
    run(graph)
    return pdus(stored)


def sounding(graph, link, channel, users, frames):
    """Wire the per-subcarrier link up to the collectors, and return those."""
    collectors = [nbaomp.pilot_collector(link) for _ in range(users)]
    graph.connect(nbaomp.pilot_source(link, frames), nbaomp.pilot_beamformer(link), channel)
    for user, collector in enumerate(collectors):
        graph.connect((channel, user), collector)
    return collectors


def scored(graph, link, channel, sink, **options):
    judge = nbaomp.scorer(link, **options)
    graph.msg_connect(channel, "truth", judge, "truth")
    graph.msg_connect(sink, "estimate", judge, "estimate")
    return judge, store(graph, judge, "score")


def mean_db(scores):
    return 10 * np.log10(np.mean([10 ** (score["nmse_db"] / 10) for score in scores]))


class Chopper(gr.sync_block):
    """Passes a stream on in seeded random pieces, each only once the last has been taken."""

    def __init__(self, seed, largest, vlen=1):
        kind = np.complex64 if vlen == 1 else (np.complex64, vlen)
        super().__init__("chopper", [kind], [kind])
        self.rng, self.largest, self.reader = np.random.default_rng(seed), largest, None

    def before(self, reader):
        self.reader = reader
        return self

    def work(self, inputs, outputs):
        if self.reader is not None and self.reader.nitems_read(0) < self.nitems_written(0):
            time.sleep(0.0002)
            return 0
        count = min(len(outputs[0]), int(np.exp(self.rng.uniform(0, np.log(self.largest)))))
        outputs[0][:count] = inputs[0][:count]
        return count


class Reader(gr.basic_block):
    """Hands each message to a function."""

    def __init__(self, function):
        super().__init__("reader", None, None)
        self.function = function
        self.message_port_register_in(pmt.intern("in"))
        self.set_msg_handler(pmt.intern("in"), self.handle)

    def handle(self, message):
        self.function(message)


class Poster(gr.sync_block):
    """Publishes the given messages and ends."""

    def __init__(self, graph, items):
        super().__init__("poster", None, [np.uint8])
        self.items = items
        self.message_port_register_out(pmt.intern("out"))
        graph.connect(self, blocks.null_sink(1))
        graph.kept = [*vars(graph).get("kept", []), self]

    def work(self, inputs, outputs):
        for item in self.items:
            self.message_port_pub(pmt.intern("out"), item)
        return -1


def channel_pdu(h, frame=0, user=0, **changes):
    metadata = {
        "frame": frame,
        "user": user,
        "shape": np.array(h.shape, np.int32),
        "sin_angle": np.array([0.5]),
        "range": np.array([1.0]),
        **changes,
    }
    return pmt.cons(pmt.to_pmt(metadata), pmt.to_pmt(h.astype(np.complex64).ravel()))


def wrong_messages():
    vector = pmt.init_c32vector(2, [1, 2])
    return [
        pmt.PMT_T,
        pmt.intern("hello"),
        pmt.from_long(3),
        vector,
        pmt.cons(pmt.from_long(1), pmt.from_long(2)),
        pmt.cons(pmt.make_dict(), vector),
        pmt.cons(pmt.to_pmt({"shape": "wide"}), vector),
        pmt.to_pmt({"unheard_of": 1}),
        pmt.to_pmt({"snr_db": "loud", "user": {"a": 1}}),
        pmt.to_pmt([1, "two"]),
        pmt.list3(pmt.intern("a"), pmt.from_long(1), pmt.from_long(2)),
    ]


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.005)
