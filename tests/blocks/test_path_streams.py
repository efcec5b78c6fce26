"""Estimates as streams."""

import numpy as np
import pmt
import pytest
from gnuradio import blocks, gr, nbaomp
from gnuradio.nbaomp.blocks.plumbing.messages import pdu, to_pmt

from flow import Poster, run, sounding, tags_of, wrong_messages

C = 299792458.0
ALL = range(7)


def sinks_on(graph, streams, link, ports):
    lengths = [1] * 3 + [link.subcarriers] * 3 + [4 * link.subcarriers]
    sinks = {port: blocks.vector_sink_f(lengths[port], 16) for port in ports}
    for port, sink in sinks.items():
        graph.connect((streams, port), sink)
    return sinks


def streamed(link, messages, ports=ALL, streams=None, **options):
    graph, streams = gr.top_block(), streams or nbaomp.path_streams(link, **{"copies": 1, **options})
    graph.msg_connect(Poster(graph, messages), "out", streams, "estimate")
    sinks = sinks_on(graph, streams, link, ports)
    run(graph)
    assert streams.error is None
    return {port: np.array(sink.data()) for port, sink in sinks.items()}, sinks


def both_forms(link, user, rng, **options):
    y = nbaomp.sound(link, nbaomp.Scene([user], atmosphere=None).channels(link)[0], 40, rng)
    result = nbaomp.Estimator(link, **options).estimate(y)
    metadata = {"frame": 0, "user": 0, **result._metadata()}
    return pdu(metadata, result.channel), to_pmt(metadata)


def test_a_users_path_streams_from_a_link_through_any_of_the_ports(small):
    graph, scene = gr.top_block(), nbaomp.Scene([[(10, 0.5)], [(30, 0.3), (-20, 0.4, 0.8)]])
    sink, streams = nbaomp.estimator_sink(small, users=2), nbaomp.path_streams(small, user=1, path=1)
    for user, collector in enumerate(sounding(graph, small, nbaomp.thz_channel(small, scene, 40), 2, 50)):
        graph.connect(collector, (sink, user))
    graph.msg_connect(sink, "estimate", streams, "estimate")
    sinks = sinks_on(graph, streams, small, (0, 2, 3))
    run(graph)
    assert sinks[0].data() == pytest.approx([-20] * 50, abs=0.05)
    assert sinks[2].data() == pytest.approx([0.4] * 50, rel=0.02)
    split = (small.carrier / small.frequencies - 1) * np.sin(np.radians(-20))
    assert sinks[3].data() == pytest.approx(np.tile(split, 2 * 50), abs=1e-4)
    assert (streams.lost_frames, streams.bad_messages, sinks[0].tags()) == (0, 0, [])


def test_both_forms_of_message_give_a_planes_elevation_and_its_split(rng):
    link = nbaomp.Link(array=nbaomp.Array.plane(16, 8, 5e-4), subcarriers=16, pilots=12)
    data, _ = streamed(link, both_forms(link, [nbaomp.Path(30, 0.05, elevation=-25)], rng))
    assert all(np.array_equal(*values.reshape(2, -1)) for values in data.values())
    assert [data[port][0] for port in range(3)] == pytest.approx([30, -25, 0.05], rel=0.01)
    for port, offsets in zip((3, 5, 4), nbaomp.beam_split(link, 0.453, 0.05, -0.423).T, strict=True):
        assert data[port][:16] == pytest.approx(offsets, abs=1e-4)


@pytest.mark.parametrize(("method", "dc_null"), [("joint", 0), ("joint", 3), ("nba-omp", 0)])
def test_the_delay_profile_peaks_at_each_paths_delay_with_its_power(rng, method, dc_null):
    link, paths = nbaomp.Link(64, subcarriers=32, pilots=16, dc_null=dc_null), [(30, 0.4), (-20, 0.55, 0.7)]
    profile = streamed(link, both_forms(link, paths, rng, method=method, paths=2)[:1], [6])[0][6]
    for _, distance, *gain in paths:
        index = round(distance / C * link.subcarrier_spacing % 1 * len(profile))
        near = np.take(profile, range(index - 4, index + 5), mode="wrap")
        assert abs(near.argmax() - 4) <= 1
        power = 20 * np.log10(np.prod(gain) * link.wavelength / (4 * np.pi * distance))
        assert near.max() == pytest.approx(power, abs=1)


def test_what_an_estimate_lacks_or_doubts_is_filled_and_tagged(small, rng, caplog):
    far = both_forms(small, [(30, 50)], rng, method="ff-omp", paths=1)[1]
    one = {"frame": 1, "user": 0, "sin_angle": np.array([0.5]), "range": np.array([9.0])}
    empty = {**one, "sin_angle": np.zeros(0), "range": np.zeros(0)}
    messages = [far, *map(to_pmt, ({**one, "range_resolved": np.array([False])}, {**one, "converged": False}, empty))]
    data, sinks = streamed(small, messages, fill=-1)
    assert all(np.isfinite(values).all() for values in data.values())
    assert data[2].tolist() == [-1, 9, 9, -1] and (data[1] == -1).all() and (data[6] == -200).all()
    reasons = ["not estimated", "range unresolved", "not converged", "not estimated"]
    assert tags_of(sinks[2], "doubt") == list(enumerate(reasons))
    assert [offset for offset, _ in tags_of(sinks[6], "doubt")] == [0, 1, 2, 3]
    assert "needs the port `estimate`" in caplog.text
    assert np.isnan(streamed(small, messages[3:], [0], fill=np.nan)[0][0]).all()


def test_a_new_link_takes_effect_and_wrong_messages_are_counted(small, caplog):
    one = {"frame": 1, "user": 0, "sin_angle": np.array([0.5]), "range": np.array([9.0])}
    odd = [{"position": np.zeros(2)}, {"delay": "soon"}, {"sin_elevation": np.array([2.0])}]
    wrong = [*wrong_messages(), pmt.PMT_NIL, *(to_pmt({**one, **change}) for change in odd)]
    streams, narrow = nbaomp.path_streams(small, copies=1), small.replace(bandwidth=3e9)
    streams.set_link(narrow)
    streams.set_link(small.replace(subcarriers=8))
    assert "restart the program" in caplog.text
    data, _ = streamed(small, [*wrong, to_pmt(one)], [3], streams)
    assert data[3] == pytest.approx(0.5 * (narrow.carrier / narrow.frequencies - 1))
    assert streams.bad_messages == len(wrong)


def test_the_longest_vectors_pass():
    link = nbaomp.Link(2, subcarriers=8192, pilots=1)
    message = to_pmt({"frame": 1, "user": 0, "sin_angle": np.array([0.5]), "range": np.array([9.0])})
    assert len(streamed(link, [message] * 9, [6], copies=2)[0][6]) == 9 * 2 * 4 * 8192
