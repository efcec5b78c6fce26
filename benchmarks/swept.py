"""The swept plane of examples/swept_plane.grc, in real time, against the same link on subcarriers."""

from collections.abc import Iterator

import numpy as np
from gnuradio import blocks, gr, nbaomp

from .common import Figure, decibels, seconds

RUNS, FRAMES, PERIODS, SNR_DB = 12, 5, 16, 10
WRONG_DB = -10  # the NMSE of a path that is off by a sixth of a beam
# The ideal array has no clock offset either, since the emulator's resampler bends a band that is shifted so far.
ERRORS = {"phase_error": 5, "gain_error": 0.5, "clock_offset": 7}


def swept(waveform: nbaomp.Waveform, scene: nbaomp.Scene, faults: nbaomp.Impairments) -> tuple[list, float]:
    """The estimates' metadata and channels, and the seconds that the sweeps took."""
    graph, store = gr.top_block(), blocks.message_debug()
    array = nbaomp.switched_array(waveform, scene, SNR_DB, impairments=faults, seed=faults.seed)
    sweep, sink = nbaomp.beam_sweep(waveform, array.set_beam, frames=FRAMES), nbaomp.estimator_sink(waveform.link)
    graph.connect(blocks.vector_source_c(waveform.sounding, True), array, sweep, sink)
    graph.msg_connect(sink, "estimate", store, "store")
    taken = seconds(graph.run)
    return [nbaomp.read_pdu(store.get_message(i)) for i in range(store.num_messages())], taken


def measure() -> Iterator[Figure]:
    plane = nbaomp.Array.plane(4, 4, 5.35e-3)
    link = nbaomp.Link(array=plane, carrier=28e9, bandwidth=1e6, subcarriers=64, pilots=16, bits=6)
    waveform, coherent, rng = nbaomp.Waveform(link, 2e6), nbaomp.Estimator(link), np.random.default_rng(0)
    radio = {"carrier_offset": 200e3 / link.subcarrier_spacing, "phase_noise": 100}
    for name, errors, rival in (
        ("the example", ERRORS, coherent),
        ("an ideal array", {}, nbaomp.Estimator(link, sync="beam")),
    ):
        sweeps, plain, converged, taken = [], [], [], 0.0
        for run in range(RUNS):
            scene = nbaomp.Scene([[nbaomp.Path(rng.uniform(-55, 55), 2, elevation=rng.uniform(-30, 30))]])
            faults, h = nbaomp.Impairments(**radio, **errors, seed=run), scene.channels(link)[0]
            estimates, more = swept(waveform, scene, faults)
            taken += more
            sweeps += [_error(link, channel, h) for _, channel in estimates]
            converged += [metadata["converged"] for metadata, _ in estimates]
            for frame in range(FRAMES):  # with the energy of all the periods that the sweep averages
                y = nbaomp.sound(link, h * faults.antenna_gains(link), SNR_DB + decibels(PERIODS), run * FRAMES + frame)
                plain.append(_error(link, rival.estimate(y).channel, h))
        wrong = np.array(converged) & (np.array(sweeps) > 10 ** (WRONG_DB / 10))
        yield Figure(f"{name}: frames lost", RUNS * FRAMES - len(sweeps), most=0)
        yield Figure(f"{name}: seconds a sweep", taken / (RUNS * FRAMES))
        yield Figure(f"{name}: NMSE, dB", decibels(sweeps))
        yield Figure(f"{name}: dB above the link on subcarriers", decibels(sweeps) - decibels(plain), most=3)
        yield Figure(f"{name}: share converged", float(np.mean(converged)))
        yield Figure(f"{name}: frames wrong and converged", int(wrong.sum()), most=0)


def _error(link: nbaomp.Link, estimate: np.ndarray, h: np.ndarray) -> float:
    """The NMSE but for a common phase, delay and size: the emulator is normalised, and a radio's gain is unknown."""
    return float(nbaomp.nmse(estimate / (np.linalg.norm(estimate) + 1e-30), h / np.linalg.norm(h), link))
