"""The receiver behind GNU Radio's `channel_model`: an unknown start, carrier and clock offset, DC and noise."""

import logging
from collections.abc import Iterator

import numpy as np
import pmt
from gnuradio import analog, blocks, channels, gr, nbaomp

from .common import RANGES, Figure, decibels, sounded

FRAMES = 1000
SCENE = nbaomp.Scene.random(redraw=True, seed=1)


def _scores(waveform: nbaomp.Waveform, snr_db: float, sign: int, frames: int) -> list[float]:
    """The NMSE, as a ratio, of each of the `frames` that is found."""
    link, graph, stored = waveform.link, gr.top_block(), blocks.message_debug()
    channel = nbaomp.time_channel(waveform, SCENE, None, fused=True, normalise=True)
    # The SNR is that of a subcarrier in one FFT period. Over the whole sampled band it is 3 dB less.
    noise = waveform.amplitude * np.sqrt(waveform.fft_length / link.subcarriers / 10 ** (snr_db / 10))
    radio = channels.channel_model(noise, sign * 0.3 / waveform.fft_length, 1 + sign * 20e-6, [1], 1)
    late, dc = blocks.delay(8, 23456), blocks.add_const_cc(waveform.amplitude / np.sqrt(10))
    receiver, scorer = nbaomp.receiver(waveform, ranges=RANGES), nbaomp.scorer(link, align=True)
    untag = blocks.tag_gate(8)  # a radio passes no tags
    graph.connect(nbaomp.transmitter(waveform, frames + 1), channel, untag, late, radio, dc, receiver)
    graph.msg_connect(channel, "truth", scorer, "truth")
    graph.msg_connect(receiver, "estimate", scorer, "estimate")
    graph.msg_connect(scorer, "score", stored, "store")
    graph.run()
    scores = [pmt.to_python(stored.get_message(i)) for i in range(stored.num_messages())]
    return [10 ** (score["nmse_db"] / 10) for score in scores if score["frame"] < frames]


def measure() -> Iterator[Figure]:
    link = nbaomp.Link()
    estimator = nbaomp.Estimator(link, ranges=RANGES)
    errors = [
        nbaomp.nmse(estimator.estimate(y[0]).channel, SCENE.channels(link, frame)[0], link)
        for frame, y in enumerate(sounded(link, SCENE, FRAMES // 2))
    ]
    yield Figure("NMSE of the per-subcarrier link at 10 dB, dB", decibels(errors))
    logging.disable(logging.WARNING)
    for name, waveform in (
        ("default waveform", nbaomp.Waveform(link)),
        ("repeats=1", nbaomp.Waveform(link, repeats=1)),
    ):
        for snr_db, share in ((10, 99), (0, 95)):
            scores = [score for sign in (1, -1) for score in _scores(waveform, snr_db, sign, FRAMES // 2)]
            yield Figure(f"{name}: frames found at {snr_db} dB, % of {FRAMES}", 100 * len(scores) / FRAMES, share)
            yield Figure(
                f"{name}: NMSE at {snr_db} dB, dB", decibels(scores), most=decibels(errors) + 3 if snr_db else np.inf
            )
    logging.disable(logging.NOTSET)
    graph, receiver, stored = gr.top_block(), nbaomp.receiver(nbaomp.Waveform(link)), blocks.message_debug()
    graph.connect(analog.noise_source_c(analog.GR_GAUSSIAN, 1, 1), blocks.head(8, 10**7), receiver)
    graph.msg_connect(receiver, "estimate", stored, "store")
    graph.run()
    yield Figure("estimates from 10^7 samples of noise", stored.num_messages(), most=0)
