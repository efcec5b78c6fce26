"""`nbaomp demo`."""

from __future__ import annotations

import time
from argparse import ArgumentParser, Namespace

import numpy as np
from gnuradio import gr

from ..blocks.estimator_sink import estimator_sink
from ..blocks.pilot_beamformer import pilot_beamformer
from ..blocks.pilot_collector import pilot_collector
from ..blocks.pilot_source import pilot_source
from ..blocks.plumbing.messages import read_pdu, to_dict
from ..blocks.scorer import scorer
from ..blocks.thz_channel import thz_channel
from ..estimation.estimator import METHODS
from ..model import checks
from ..model.link import Link
from ..model.scene import Scene
from ..model.sounding import decibels, nearest_path
from ..studies import overview
from ..studies.output import save_figure
from .options import add_noise, check_output, print_table
from .running import listen, run_graph

_RANGES = (5, 30)


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("--method", choices=METHODS, default="joint", help="default: joint")
    parser.add_argument("--users", type=int, default=8, metavar="K", help="default: 8")
    parser.add_argument("--frames", type=int, default=20, metavar="N", help="default: 20")
    parser.add_argument("-o", "--output", default="nbaomp-demo.png", metavar="PNG", help="default: nbaomp-demo.png")
    add_noise(parser)


def run(arguments: Namespace) -> None:
    check_output(arguments.output)
    users, frames = arguments.users, checks.integer("--frames", arguments.frames, 1)
    link, scene = Link(), Scene.random(users, 3, _RANGES, arguments.seed)
    channel = thz_channel(link, scene, arguments.snr, seed=arguments.seed)
    sink, judge = estimator_sink(link, arguments.method, ranges=_RANGES, users=users), scorer(link)
    graph = gr.top_block()
    graph.connect(pilot_source(link, frames), pilot_beamformer(link), channel)
    for user in range(users):
        graph.connect((channel, user), pilot_collector(link), (sink, user))
    graph.msg_connect(channel, "truth", judge, "truth")
    graph.msg_connect(sink, "estimate", judge, "estimate")
    newest = {}

    def keep_newest(message: object) -> None:
        metadata, offsets = read_pdu(message)
        newest[metadata["user"]] = (
            np.array([metadata["sin_angle"], metadata["range"]]),
            offsets,
            metadata["range_error"],
        )

    listen(graph, sink, "beam_split", keep_newest)
    scores = listen(graph, judge, "score", to_dict)
    band = f"{link.carrier / 1e9:g} ± {link.bandwidth / 2e9:g} GHz"
    title = f"{arguments.method}: {users} users, {link.pilots} pilots, {band}, SNR {arguments.snr:g} dB"
    print(f"{link.antennas} antennas, {link.subcarriers} subcarriers; {title}\n", flush=True)
    start = time.perf_counter()
    run_graph(graph)
    seconds = time.perf_counter() - start

    errors = [np.mean([10 ** (s["nmse_db"] / 10) for s in scores if s["user"] == user]) for user in range(users)]
    paths, offsets, range_errors = zip(*(newest[user] for user in range(users)), strict=True)
    nmse_db = [float(value) for value in decibels(errors)]
    save_figure(arguments.output, overview.plot(link, scene, paths, offsets, nmse_db, title))
    rows = []
    for user, truth in enumerate(scene._truth(link, 0)):
        sines, ranges = paths[user]
        for number, (sine, distance) in enumerate(zip(truth.sin_angle, truth.range, strict=True)):
            row = [
                str(user) if number == 0 else "",
                f"{np.degrees(np.arcsin(sine)):.2f}",
                "-",
                f"{distance:.2f}",
                "-",
                "-",
                "-",
            ]
            index, _ = nearest_path(sines, ranges, sine, distance)
            if index >= 0 and abs(sines[index] - sine) < link.wavelength / link.aperture:
                turn, shift = offsets[user][index, 0]
                row[2], row[4] = f"{np.degrees(np.arcsin(sines[index])):.2f}", f"{ranges[index]:.2f}"
                if np.isfinite(error := range_errors[user][index]):
                    row[4] += f" ± {error:5.2f}"
                row[5:] = f"{turn:+.4f}", f"{shift:+.2f}" if np.isfinite(shift) else "no focus"
            rows.append([*row, f"{nmse_db[user]:.1f}" if number == 0 else ""])
    print_table(["user", "angle (deg)", "estimate", "range (m)", "estimate", "Δsine", "Δrange (m)", "NMSE (dB)"], rows)
    print(
        f"\nEstimates are of the last frame; Δ is where the path's beam lands at {link.frequencies[0] / 1e9:.1f} GHz."
    )
    print(f"NMSE {decibels(np.mean(errors)):.1f} dB over {len(scores)} estimates in {seconds:.1f} s.")
    print(f"Picture: {arguments.output}")
