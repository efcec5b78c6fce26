"""The per-subcarrier link, in real flowgraphs."""

import time

import numpy as np
import pmt
import pytest
from gnuradio import blocks, gr, nbaomp

from flow import (
    Chopper,
    Poster,
    Reader,
    channel_pdu,
    dicts,
    estimates,
    mean_db,
    pdus,
    run,
    scored,
    sounding,
    source,
    store,
    tag,
    tags_of,
    through,
)  # fmt: skip
from support import db, error, noise, observe, point, random_channel, spherical_wave

NEAR = (0.3, 3)
ONE = nbaomp.Scene([[(30, 1)]], atmosphere=None)


def pilots(link, channel, frames, *between):
    chain = (
        nbaomp.pilot_source(link, frames),
        nbaomp.pilot_beamformer(link),
        *between,
        channel,
        nbaomp.pilot_collector(link),
    )
    return through(*chain, vlen=link.pilots)[0].reshape(-1, link.subcarriers, link.pilots)


def test_the_chain_gives_f_times_h(small):
    y = pilots(small, nbaomp.thz_channel(small, ONE, None), 2)
    assert db(error(y, np.stack([spherical_wave(small, point(0.5, 1)) @ small.weights.T] * 2))) < -110


def test_noise_by_snr_and_by_link_budget(small):
    clean = pilots(small, nbaomp.thz_channel(small, ONE, None), 1)
    assert db(error(pilots(small, nbaomp.thz_channel(small, ONE, 7), 50), np.repeat(clean, 50, 0))) == pytest.approx(
        -7, abs=0.15
    )
    budget = pilots(small, nbaomp.thz_channel(small, ONE, transmit_power=20, noise_figure=8), 50)
    assert db(np.mean(np.abs(budget - clean) ** 2)) == pytest.approx(-173.98 + db(30e9) + 8 - 20, abs=0.15)


@pytest.mark.parametrize("seed", range(4))
def test_one_seed_gives_one_output_however_the_stream_is_cut(small, seed):
    def channel(noise_seed=5):
        return nbaomp.thz_channel(small, nbaomp.Scene.random(ranges=NEAR, redraw=True), seed=noise_seed)

    cut = channel()
    whole = pilots(small, channel(), 4)
    assert np.array_equal(pilots(small, cut, 4, Chopper(seed, 300, 64).before(cut)), whole)
    assert not np.array_equal(pilots(small, channel(6), 4), whole)


def test_data_passes_through(rng, small):
    link, data = small.replace(data_symbols=2), noise(rng, 3, 2, 32)
    weights = np.exp(1j * rng.uniform(0, 6, 64))
    graph, collector, got = gr.top_block(), nbaomp.pilot_collector(link), blocks.vector_sink_c()
    chain = (
        nbaomp.pilot_source(link),
        nbaomp.pilot_beamformer(link, weights),
        nbaomp.thz_channel(link, ONE, None),
        collector,
    )
    graph.connect(source(data), *chain, blocks.null_sink(8 * link.pilots))
    graph.connect((collector, 1), got)
    run(graph)
    assert db(error(np.reshape(got.data(), data.shape), data * (spherical_wave(link, point(0.5, 1)) @ weights))) < -100
    assert tags_of(got, "frame") == [(0, 0), (64, 1), (128, 2)]


def test_the_channel_takes_any_antenna_signals(rng, small):
    x = noise(rng, 70, 64)
    y, _ = through(source(x, vlen=64), nbaomp.thz_channel(small, ONE, None))
    assert db(error(y, (x * np.resize(spherical_wave(small, point(0.5, 1)), x.shape)).sum(1))) < -100


@pytest.mark.parametrize("tracking", [False, True])
def test_eight_users_are_estimated_in_order_and_scored(link, tracking):
    graph, channel = gr.top_block(), nbaomp.thz_channel(link, nbaomp.Scene.random(8, speed=1.0))
    sink = nbaomp.estimator_sink(link, ranges=(5, 30), users=8, tracking=tracking)
    for user, collector in enumerate(sounding(graph, link, channel, 8, 6)):
        graph.connect(collector, (sink, user))
    judge, scores = scored(graph, link, channel, sink)
    nmse, position, splits = blocks.vector_sink_f(), blocks.vector_sink_f(), store(graph, sink, "beam_split")
    graph.connect((judge, 0), nmse)
    graph.connect((judge, 1), position)
    run(graph)
    assert [(meta["frame"], meta["user"]) for meta, _ in pdus(splits)] == [(f, u) for f in range(6) for u in range(8)]
    assert len(dicts(scores)) == 48
    assert mean_db(dicts(scores)) < -29
    assert nmse.data() == pytest.approx([score["nmse_db"] for score in dicts(scores)])
    assert np.median(position.data()) < 1
    assert sink.lost_frames == judge.lost_frames == 0


def test_the_messages_are_as_documented(rng, small):
    h = spherical_wave(small, point(0.5, 0.4))
    stamp = pmt.make_tuple(pmt.from_uint64(7), pmt.from_double(0.25))
    graph, sink = gr.top_block(), nbaomp.estimator_sink(small)
    graph.connect(source([observe(rng, small, h, 30), 0 * h[:, :6]], [tag(0, "rx_time", stamp)], 6), sink)
    stored, splits = store(graph, sink, "estimate"), store(graph, sink, "beam_split")
    run(graph)
    metadata, vector = pmt.to_python(stored.get_message(0))
    assert db(error(vector.reshape(metadata["shape"]), h)) < -40
    assert (metadata["frame"], metadata["user"], metadata["rx_time"], metadata["gain_model"]) == (
        0,
        0,
        (7, 0.25),
        "flat",
    )
    assert metadata["snr_db"] == pytest.approx(30, abs=1)
    for key in ("sin_angle", "range", "delay", "gain", "sin_angle_error", "range_error", "range_resolved", "path_id"):
        assert len(metadata[key]) == 1
    (metadata, offsets), (silent, nothing) = pdus(splits)
    eta = 300e9 / metadata["frequencies"]
    assert offsets[0, :, 0] == pytest.approx((eta - 1) * 0.5, abs=1e-4)
    assert offsets[0, :, 1] == pytest.approx(0.4 * (1 - eta**2 / 4) / (eta * 0.75) - 0.4, abs=2e-3)
    assert nothing.shape == (0, 32, 2)
    assert "rx_time" not in silent


@pytest.mark.parametrize(
    ("change", "snr_db", "sine"),
    [
        (lambda channel: channel.set_snr_db(25), 25, 0.5),
        (lambda channel: channel.set_scene(nbaomp.Scene([[(-30, 2)]])), 60, -0.5),
        (pmt.cons(pmt.intern("snr_db"), pmt.from_double(25)), 25, 0.5),
        (pmt.to_pmt({"angle": -30, "snr_db": 25}), 25, -0.5),
        (pmt.to_pmt({"scene": [[(-30, 2)]]}), 60, -0.5),
        (pmt.to_pmt({"scene": '[[{"angle": -30, "range": 2}]]'}), 60, -0.5),
    ],
)
def test_changes_take_effect_at_the_next_frame(small, change, snr_db, sine):
    channel = nbaomp.thz_channel(small, ONE, 60)

    class Interrupter(Chopper):
        def work(self, inputs, outputs):
            if self.nitems_written(0) > small.frame_items + 50 and self.largest:
                self.largest = 0
                change(channel) if callable(change) else channel._post(pmt.intern("control"), change)
                time.sleep(0.05)
            count = min(len(outputs[0]), 20) * (channel.nitems_read(0) == self.nitems_written(0))
            outputs[0][:count] = inputs[0][:count]
            return count

    graph, got, interrupter = gr.top_block(), blocks.vector_sink_c(6), Interrupter(0, 1, 64)
    graph.connect(
        nbaomp.pilot_source(small, 3),
        nbaomp.pilot_beamformer(small),
        interrupter,
        channel,
        nbaomp.pilot_collector(small),
        got,
    )
    truths = store(graph, channel, "truth")
    run(graph)
    assert [meta["sin_angle"][0] for meta, _ in pdus(truths)] == pytest.approx([0.5, 0.5, sine])
    measured = [
        -db(error(y, h @ small.weights.T))
        for y, (_, h) in zip(np.reshape(got.data(), (3, 32, 6)), pdus(truths), strict=True)
    ]
    assert measured == pytest.approx([60, 60, snr_db], abs=1.2)


def test_blockage_lowers_the_signal_and_not_the_noise(small):
    channel = nbaomp.thz_channel(small, ONE, 30, impairments=nbaomp.Impairments(blockage=(2, 1, 20)))
    y = pilots(small, channel, 4)
    assert db(np.mean(np.abs(y) ** 2, axis=(1, 2)) / np.mean(np.abs(y[0]) ** 2)) == pytest.approx(
        [0, 0, -19.6, 0], abs=0.5
    )


def test_antenna_errors_and_ripple_have_their_stated_size(link):
    faults = nbaomp.Impairments(gain_error=1, phase_error=20, ripple=3)
    x = np.repeat(np.eye(256), 128, axis=0)
    ratio = np.divide(
        *(through(source(x, vlen=256), nbaomp.thz_channel(link, ONE, None, impairments=f))[0] for f in (faults, None))
    )
    antennas, band = ratio.reshape(256, 128)[:, 0], ratio[:128]
    assert np.angle(antennas, deg=True).std() == pytest.approx(20, rel=0.15)
    assert (2 * db(np.abs(antennas))).std() == pytest.approx(1, rel=0.15)
    assert np.ptp(2 * db(np.abs(band))) == pytest.approx(3, abs=0.02)


def test_the_sink_applies_a_calibration(rng, small):
    antennas, response = np.exp(1j * rng.normal(size=64)), np.exp(1j * rng.normal(size=32))
    h = random_channel(rng, small, 2, NEAR)
    sink = nbaomp.estimator_sink(small, calibration=nbaomp.Calibration(antennas, response, small.frequencies))
    ((_, estimate),) = estimates(sink, source(observe(rng, small, h * np.outer(response, antennas), 30), vlen=6))
    assert db(error(estimate, h)) < -38


def test_the_scorer_pairs_by_frame_and_user_and_counts_the_rest(rng, small):
    h = noise(rng, 32, 64)
    graph, judge = gr.top_block(), nbaomp.scorer(small)
    graph.msg_connect(Poster(graph, [channel_pdu(h, f, u) for f in range(3) for u in range(2)]), "out", judge, "truth")
    guesses = [channel_pdu(1.1 * h, 2, 1, range=np.array([1.25])), channel_pdu(1.01 * h, 0, 0)]
    graph.msg_connect(Poster(graph, guesses), "out", judge, "estimate")
    scores = store(graph, judge, "score")
    run(graph)
    got = sorted((s["frame"], s["user"], s["nmse_db"], s["position_error"]) for s in dicts(scores))
    assert np.allclose(got, [(0, 0, -40, 0), (2, 1, -20, 0.25)], atol=1e-3)
    assert judge.lost_frames == 4


@pytest.mark.parametrize("beams", ["phase-shifter", "true-time-delay"])
def test_the_downlink_from_joints_estimates_is_as_good_as_from_the_truth(link, beams):
    graph, scene = gr.top_block(), nbaomp.Scene.random(8, redraw=True)
    channel, sink = nbaomp.thz_channel(link, scene), nbaomp.estimator_sink(link, ranges=(5, 30), users=8)
    for user, collector in enumerate(sounding(graph, link, channel, 8, 3)):
        graph.connect(collector, (sink, user))
    stored = []
    for block, port in ((sink, "estimate"), (channel, "truth")):
        precoder, down, meter = (
            nbaomp.hybrid_precoder(link, 8, beams=beams),
            nbaomp.thz_channel(link, scene),
            nbaomp.downlink_meter(link, 8),
        )
        graph.msg_connect(block, port, precoder, "estimate")
        graph.connect(precoder, down)
        for user in range(8):
            graph.connect((down, user), (meter, user))
        stored.append(store(graph, meter, "score"))
    run(graph)
    joint, true = ([score["sum_rate"] for score in dicts(scores)] for scores in stored)
    assert len(joint) == len(true) == 3
    assert sum(joint) > 0.95 * sum(true)
    assert min(true) > (50 if beams == "true-time-delay" else 20)
    assert beams == "phase-shifter" or max(score["symbol_error_rate"] for score in dicts(stored[0])) < 1e-3


def test_the_logger_keeps_what_the_messages_carry(rng, small, tmp_path):
    ys = [observe(rng, small, random_channel(rng, small, paths, NEAR), 25) for paths in (1, 3)]
    graph, sink, seen = gr.top_block(), nbaomp.estimator_sink(small), []
    reader = Reader(lambda message: seen.append(nbaomp.read_pdu(message)))
    graph.connect(source(ys, vlen=6), sink)
    graph.msg_connect(sink, "estimate", nbaomp.estimate_logger(tmp_path / "log"), "estimate")
    graph.msg_connect(sink, "estimate", reader, "in")
    run(graph)
    log = nbaomp.load_log(tmp_path / "log")
    assert np.array_equal(log["channel"], [h for _, h in seen])
    assert np.array_equal(log["gain"][1], seen[1][0]["gain"])
    assert np.isnan(log["range"][0, 1:]).all()


@pytest.mark.parametrize(
    ("build", "named"),
    [
        (lambda link: nbaomp.pilot_source("link"), "link must be a nbaomp.Link"),
        (lambda link: nbaomp.pilot_source(link, -1), "frames"),
        (lambda link: nbaomp.pilot_beamformer(link, np.ones(3)), "data_weights"),
        (lambda link: nbaomp.thz_channel(link, [[(30, 6)]]), "scene must be a nbaomp.Scene"),
        (lambda link: nbaomp.thz_channel(link, ONE, float("nan")), "snr_db"),
        (
            lambda link: nbaomp.thz_channel(link, nbaomp.Scene.from_channels(np.ones((8, 8)))),
            r"the link has \(32, 64\)",
        ),
        (lambda link: nbaomp.thz_channel(link, ONE, impairments=nbaomp.Impairments(clock_offset=1)), "time_channel"),
        (lambda link: nbaomp.thz_channel(link, ONE).set_scene(nbaomp.Scene.random(2)), "2 users"),
        (lambda link: nbaomp.estimator_sink(link, users=0), "users"),
        (lambda link: nbaomp.estimator_sink(link, "nba-omp", tracking=True), "tracking"),
        (lambda link: nbaomp.ofdm_framer(link), "waveform must be a nbaomp.Waveform"),
        (lambda link: nbaomp.hybrid_precoder(link, beams="magic"), "beams"),
        (lambda link: nbaomp.beam_gpio(first_pin=30, pins=4), "pins"),
        (lambda link: nbaomp.beam_gpio(step_pin=3), "step_pin is pin 3, which is already in use"),
        (lambda link: nbaomp.estimate_logger("/no/such/folder/log"), "does not exist"),
    ],
)
def test_impossible_blocks_are_refused_by_name(small, build, named):
    with pytest.raises((ValueError, TypeError), match=named):
        build(small)


def test_the_precoder_aims_through_the_hardware_at_where_the_user_will_be(rng, small):
    here, velocity, errors = np.array([0.2, 1.0, 0]), np.array([2.0, 0, 0]), np.exp(2j * np.pi * rng.random(64))
    calibration = nbaomp.Calibration(errors, np.ones(32), small.frequencies, -40)
    message = channel_pdu(spherical_wave(small, here), position=here, velocity=velocity)
    graph, sent = gr.top_block(), blocks.vector_sink_c(64)
    precoder = nbaomp.hybrid_precoder(small, symbols=4, beams="true-time-delay", calibration=calibration, ahead=0.05)
    graph.msg_connect(Poster(graph, [message]), "out", precoder, "estimate")
    graph.connect(precoder, sent)
    run(graph)
    h, x = spherical_wave(small, here + 0.05 * velocity) * errors, np.reshape(sent.data(), (4, 32, 64))
    assert np.mean(np.abs((h * x).sum(2)) ** 2 / (np.abs(h) ** 2).sum(1)) > 0.98
