"""`nbaomp replay`."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from typing import Any

from gnuradio import gr

from ..blocks.plumbing.messages import read_pdu
from ..blocks.storage import CaptureSource
from ..blocks.transceiver import receiver
from ..files.capture import open_capture
from ..files.link import load_waveform
from ..files.results import ResultsWriter
from .options import add_estimator, add_results, check_output, estimator_options
from .report import Summary
from .running import follow, progress, run_graph


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("capture", metavar="CAPTURE", help="BASE.sigmf-meta, a SigMF archive, or a file of samples")
    add_results(parser)
    parser.add_argument("--link", metavar="FILE", help="a link file, for a capture that carries none")
    parser.add_argument("--datatype", metavar="TYPE", help="of raw samples, as SigMF names it; default: cf32_le")
    add_estimator(parser)
    parser.add_argument("--tracking", action="store_true", help="follow paths from frame to frame")


def run(arguments: Namespace) -> None:
    capture = open_capture(
        arguments.capture, load_waveform(arguments.link) if arguments.link else None, arguments.datatype
    )
    check_output(arguments.output, *capture.dataset.files, arguments.link, arguments.calibration)
    link, frames = capture.waveform.link, capture.samples // capture.waveform.period
    writer, summary = ResultsWriter(arguments.output, link, not arguments.no_channel, frames), Summary(link)
    chain = receiver(capture.waveform, tracking=arguments.tracking, **estimator_options(arguments))

    def keep(message: Any) -> None:
        metadata, channel = read_pdu(message)
        writer.write({**metadata, "channel": channel})
        summary.add(metadata)

    graph, source = gr.top_block(), CaptureSource(capture)
    graph.connect(source, chain)
    follow(graph, chain, "estimate", keep)
    with writer, progress(capture.samples, lambda: source.played):
        run_graph(graph)
    if not len(writer):
        raise ValueError(
            f"{arguments.capture}: there is no whole frame in its {capture.samples} samples (a frame has "
            f"{capture.waveform.frame_length}). Check the link file, the datatype and the sample rate"
        )
    summary.print()
    print(f"Wrote {len(writer)} frames to {arguments.output}" + f"; {chain.lost_frames} lost" * (chain.lost_frames > 0))
