"""`nbaomp replay`."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from typing import Any

from gnuradio import gr

from ..blocks.plumbing.messages import read_pdu
from ..blocks.storage import CaptureSource
from ..blocks.transceiver import receiver
from ..files.capture import capture_names, open_capture
from ..files.link import load_waveform
from ..files.results import save_results
from .options import add_estimator, check_output, estimator_options
from .report import print_estimates
from .running import listen, run_graph


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("capture", metavar="CAPTURE", help="BASE.sigmf-meta, or a file of raw samples")
    parser.add_argument("-o", "--output", required=True, metavar="OUT.npz", help="or .mat")
    parser.add_argument("--link", metavar="FILE", help="a link file, for a capture that carries none")
    parser.add_argument("--datatype", metavar="TYPE", help="of raw samples, as SigMF names it; default: cf32_le")
    add_estimator(parser)
    parser.add_argument("--tracking", action="store_true", help="follow paths from frame to frame")


def _record(message: Any) -> dict[str, Any]:
    metadata, channel = read_pdu(message)
    return {**metadata, "channel": channel}


def run(arguments: Namespace) -> None:
    capture = open_capture(
        arguments.capture, load_waveform(arguments.link) if arguments.link else None, arguments.datatype
    )
    check_output(
        arguments.output, capture.data, capture_names(arguments.capture)[0], arguments.link, arguments.calibration
    )
    chain = receiver(capture.waveform, tracking=arguments.tracking, **estimator_options(arguments))
    graph = gr.top_block()
    graph.connect(CaptureSource(capture), chain)
    records = listen(graph, chain, "estimate", _record)
    run_graph(graph)
    if not records:
        raise ValueError(
            f"{arguments.capture}: no whole frame in its {capture.samples} samples (a frame has "
            f"{capture.waveform.frame_length}): check the link file, the datatype and the sample rate"
        )
    save_results(arguments.output, capture.waveform.link, records)
    print_estimates(records)
    print(
        f"Wrote {len(records)} frames to {arguments.output}" + f"; {chain.lost_frames} lost" * (chain.lost_frames > 0)
    )
