"""What radios and stock blocks do to a stream, and what the user hears of it."""

import threading

import numpy as np
import pmt
import pytest
from gnuradio import blocks, filter, gr, nbaomp
from scipy.signal import resample_poly

from flow import Chopper, dicts, estimates, pdus, run, source, stamp, store, tag, tags_of, through, wait_for
from support import db, error, noise

LINK = nbaomp.Link(antennas=16, carrier=28e9, bandwidth=5e6, subcarriers=64)
WAVEFORM, SCENE = nbaomp.Waveform(LINK), nbaomp.Scene([[(30, 3)]])
FRAMES = 6


@pytest.fixture(scope="module")
def air():
    channel = nbaomp.time_channel(WAVEFORM, SCENE, 25, fused=True, normalise=True)
    return through(nbaomp.transmitter(WAVEFORM, FRAMES + 1), channel)[0][: FRAMES * WAVEFORM.period + 1000]


def receive(*chain, **options):
    """Return the receiver, the metadata of its estimates, and its status messages."""
    graph, receiver = gr.top_block(), nbaomp.receiver(WAVEFORM, ranges=(1, 30), **options)
    graph.connect(*chain, receiver)
    found, status = store(graph, receiver, "estimate"), store(graph, receiver, "status")
    run(graph)
    return receiver, [metadata for metadata, _ in pdus(found)], dicts(status)


@pytest.mark.parametrize(("fault", "named"), [("clipping", "clipped"), ("gain change", "gain"), ("burst", "burst")])
def test_a_spoiled_frame_reaches_the_user_named_and_never_as_converged(air, rng, fault, named, caplog):
    x, begin = air.copy(), 2 * WAVEFORM.period + WAVEFORM.schedule[3][0]
    part = x[begin : 3 * WAVEFORM.period]
    if fault == "clipping":
        part[:] = np.clip(10 * part.view(np.float32), -1, 1).view(np.complex64)
    elif fault == "gain change":
        part *= 1.3
    else:
        part[:400] += noise(rng, 400)
    _, found, status = receive(source(x), tracking=True)
    assert [(meta.get("fault"), meta["converged"]) for meta in found] == [
        (fault, False) if frame == 2 else (None, True) for frame in range(FRAMES)
    ]
    assert [record.message for record in caplog.records if "frame 2" in record.message and named in record.message]
    assert status[-1]["faulty_frames"] == 1


def test_the_status_tells_level_lock_offsets_and_losses(air):
    x = air * np.exp(2j * np.pi * 0.03 * np.arange(len(air)))
    x[2 * WAVEFORM.period + 2000 : 3 * WAVEFORM.period] = x[FRAMES * WAVEFORM.period :] = 0
    _, _, status = receive(source(np.pad(x, (0, 20 * WAVEFORM.period))), Chopper(0, 4000))
    assert (status[0]["locked"], status[-1]["locked"]) == (True, False)
    assert (status[-1]["frames"], status[-1]["lost_frames"]) == (FRAMES - 1, 1)
    assert status[-1]["carrier_offset"] == pytest.approx(300e3, abs=50)
    (only,) = receive(source(0.1 * np.ones(1000)))[2]
    assert (only["level_db"], only["peak_db"], only["locked"]) == (pytest.approx(-20), pytest.approx(-20), False)


def test_even_a_short_stream_without_a_lock_is_explained_once(air, caplog):
    _, found, status = receive(source(air.conj()))
    assert not found
    assert caplog.text.count("I and Q are swapped") == 1
    assert "swapped" in status[-1]["advice"]


def test_time_stamps_and_the_rate_behind_a_decimator(air, caplog):
    fast = resample_poly(air, 4, 1)
    tags = [tag(0, "rx_rate", 40e6), *(tag(n, "rx_time", stamp(100 + n / 40e6)) for n in range(0, len(fast), 4083))]
    _, found, _ = receive(source(fast, tags), filter.fir_filter_ccf(4, filter.firdes.low_pass(1, 4, 0.4, 0.2)))
    assert np.diff([sum(meta["rx_time"]) for meta in found]) == pytest.approx([WAVEFORM.period / 10e6] * 5, abs=3e-7)
    assert not caplog.text


def test_a_coerced_rate_is_used_and_named(air, caplog):
    rate, later = 125e6 / 12, int(2.8 * WAVEFORM.period)
    tags = [t for n in (0, later) for t in (tag(n, "rx_time", stamp(5 + n / rate)), tag(n, "rx_rate", rate))]
    _, found, status = receive(
        source(air * np.exp(0.02j * np.pi * np.arange(len(air))), [*tags, tag(9, "rx_rate", "x")])
    )
    assert np.diff([meta["frame_time"] for meta in found]) == pytest.approx([WAVEFORM.period / rate] * 5, abs=1e-7)
    assert found[-1]["carrier_offset"] == pytest.approx(0.01 * rate, abs=50)
    assert (status[-1]["sample_rate"], status[-1]["overflows"]) == (rate, 0)
    assert caplog.text.count("10.4167 MS/s") == 1


def test_a_sink_that_drops_the_oldest_frames_never_holds_back_its_stream(monkeypatch):
    graph, sink, go = gr.top_block(), nbaomp.estimator_sink(LINK, "ls", drop_oldest=True), threading.Event()
    engine, inlet = sink._parts
    estimate = engine._estimate
    monkeypatch.setattr(engine, "_estimate", lambda batch: (go.wait(60), estimate(batch)))
    graph.connect(source(np.ones((200 * 64, 8)), vlen=8), sink)
    stored = store(graph, sink, "estimate")
    graph.start()
    try:
        wait_for(lambda: inlet.detail().done(), 30)
    finally:
        go.set()
    graph.wait()
    frames = [meta["frame"] for meta, _ in pdus(stored)]
    assert frames[-10:] == list(range(190, 200))
    assert sink.lost_frames == sink.dropped_frames == 200 - len(frames) > 150


class TestRoundedTags:
    """Stream to Vector rounds each tag's place to the nearest vector."""

    def vectors(self, length, item=8):
        return blocks.stream_to_vector(item, length), blocks.vector_to_stream(item, length)

    @pytest.mark.parametrize("length", [2, 64, 75, 100, 512, 1280])
    @pytest.mark.parametrize("where", ["before the beamformer", "before the collector"])
    def test_intact_frames_pass(self, length, where):
        frames = 75 if length == 75 else 25  # whole vectors
        chain = [
            nbaomp.pilot_source(LINK, frames),
            nbaomp.pilot_beamformer(LINK),
            nbaomp.thz_channel(LINK, SCENE, None),
        ]
        place, collector = 1 if where == "before the beamformer" else 3, nbaomp.pilot_collector(LINK)
        y, sink = through(*chain[:place], *self.vectors(length), *chain[place:], collector, vlen=8)
        assert ([number for _, number in tags_of(sink, "frame")], collector.lost_frames) == (list(range(frames)), 0)
        assert db(error(y, np.tile(SCENE.channels(LINK)[0] @ LINK.weights.T, (frames, 1)))) < -100

    def test_each_frame_keeps_its_own_tags_up_to_the_sink(self, air):
        deframed = [source(air), nbaomp.ofdm_deframer(WAVEFORM), nbaomp.pilot_collector(LINK), *self.vectors(24, 64)]
        found = estimates(nbaomp.estimator_sink(LINK, "ls"), deframed)
        assert [round(meta["frame_time"] * 10e6 / WAVEFORM.period) for meta, _ in found] == list(range(FRAMES))

    def test_a_lost_vector_costs_its_frame_and_later_ones_are_in_doubt(self):
        items, sink = through(nbaomp.pilot_source(LINK, 5), *self.vectors(64))
        moved = [tag(t.offset - 64 * (t.offset > 1100), str(t.key), t.value) for t in sink.tags()]
        collector = nbaomp.pilot_collector(LINK)
        y, sink = through(source(np.delete(items, slice(1152, 1216)), moved), collector, vlen=8)
        assert ([number for _, number in tags_of(sink, "frame")], collector.lost_frames) == ([0, 1, 3, 4], 1)
        assert tags_of(sink, "fault") == [(128, "uncertain start"), (192, "uncertain start")]
        assert np.allclose(y, 1)


def test_the_receiver_takes_a_signal_whose_tags_are_nonsense(air):
    wrong = [tag(5, "rx_time", pmt.PMT_T), tag(7, "rx_rate", -1.0), tag(8, "rx_rate", 0.0), tag(9, "frame", "x")]
    receiver, found, _ = receive(source(air, wrong))
    assert (len(found), receiver.error) == (FRAMES, None)
