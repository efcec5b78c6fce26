"""`nbaomp record`."""

from __future__ import annotations

import re
from argparse import ArgumentParser, Namespace

from gnuradio import blocks, gr

from ..blocks.storage import recorder
from ..blocks.time_channel import time_channel
from ..blocks.transceiver import transmitter
from ..files.capture import description_of
from ..files.containers import capture_names
from ..files.link import changed, load_waveform
from ..model import checks
from ..model.impairments import Impairments
from ..model.link import SPEED_OF_LIGHT, Link
from ..model.scene import Scene
from ..ofdm.waveform import Waveform
from .options import add_noise
from .running import progress, run_graph

_FAULTS = {"carrier_offset": "subcarriers", "clock_offset": "ppm", "phase_error": "degrees rms", "ripple": "dB"}


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("base", metavar="BASE", help="writes BASE.sigmf-data and BASE.sigmf-meta")
    parser.add_argument("--frames", type=int, default=10, metavar="N", help="default: 10")
    parser.add_argument("--overwrite", action="store_true", help="also replace a capture that `record` did not make")
    add_noise(parser)
    parser.add_argument("--link", metavar="FILE", help="a link file; default: the paper's set-up")
    parser.add_argument(
        "--path", type=float, nargs=2, action="append", metavar=("ANGLE", "RANGE"), dest="paths",
        help="degrees and metres; may be repeated; default: three drawn from --seed",
    )  # fmt: skip
    for name, unit in _FAULTS.items():
        parser.add_argument(
            f"--{name.replace('_', '-')}", type=float, default=0.0, metavar="X", help=f"{unit}; default: 0"
        )


def run(arguments: Namespace) -> None:
    frames = checks.integer("--frames", arguments.frames, 1)
    meta, data = capture_names(arguments.base)
    emulated = re.fullmatch(r"Emulated at \S+ dB SNR\. Paths: .*", description_of(arguments.base))
    if (meta.exists() or data.exists()) and not (emulated or arguments.overwrite):
        found = meta if meta.exists() else data
        raise ValueError(f"{found} exists, and `record` did not make it. Choose another name, or give --overwrite")
    waveform = load_waveform(arguments.link) if arguments.link else Waveform(Link())
    scene = Scene([arguments.paths]) if arguments.paths else Scene.random(seed=arguments.seed)
    flight = max(path.range for path in scene.paths()[0]) / SPEED_OF_LIGHT * waveform.emulated_rate
    # The capture ends with the last gap, which has to outlast the last frame's flight.
    waveform = changed(waveform, gap=max(waveform.gap, round(flight) + 4 * waveform._margin))
    faults = Impairments(**{name: getattr(arguments, name) for name in _FAULTS})
    channel = time_channel(waveform, scene, arguments.snr, fused=True, impairments=faults, seed=arguments.seed)
    paths = "; ".join(f"{path.angle:.2f} deg, {path.range:.2f} m" for path in scene.paths()[0])
    sink = recorder(waveform, arguments.base, f"Emulated at {arguments.snr:g} dB SNR. Paths: {paths}", overwrite=True)

    graph, source = gr.top_block(), transmitter(waveform, frames)
    if waveform.link.data_symbols:
        graph.connect(blocks.null_source(gr.sizeof_gr_complex), source)
    graph.connect(source, channel, sink)
    with progress(frames * waveform.period, lambda: sink._writer.samples):
        run_graph(graph)
    print(f"Paths: {paths}\nWrote {frames} frames to {data} ({data.stat().st_size / 1e6:.1f} MB) and {meta}")
