"""`nbaomp link`."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from ..files.codebook import load_codebook, save_codebook
from ..files.link import save_link
from ..model.link import Link
from ..ofdm.waveform import Waveform
from .options import check_output

_LINK: dict[str, tuple[type, str]] = {
    "antennas": (int, "default: 256"),
    "carrier": (float, "Hz; default: 300e9"),
    "bandwidth": (float, "Hz; default: 30e9"),
    "subcarriers": (int, "default: 128"),
    "pilots": (int, "default: 8"),
    "spacing": (float, "m; default: half a wavelength"),
    "seed": (int, "of the random phases; default: 0"),
    "bits": (int, "of the phase shifters; default: exact"),
}
_WAVEFORM: dict[str, tuple[type, str]] = {
    "sample_rate": (float, "the radio's, Hz; default: 10e6"),
    "delay_spread": (float, "s; default: 85e-9"),
}


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", required=True, metavar="FILE", help=".json: a link file; .csv, .npy, .mat: its beams"
    )
    for name, (kind, text) in {**_LINK, **_WAVEFORM}.items():
        parser.add_argument(f"--{name.replace('_', '-')}", type=kind, metavar="N" if kind is int else "X", help=text)
    parser.add_argument("--codebook", metavar="FILE", help="weights, in place of random phases")
    parser.add_argument(
        "--phases", choices=("degrees", "radians", "none"), help="what real numbers in the codebook are"
    )


def run(arguments: Namespace) -> None:
    def given(names: dict[str, Any]) -> dict[str, Any]:
        return {name: getattr(arguments, name) for name in names if getattr(arguments, name) is not None}

    check_output(arguments.output, arguments.codebook)
    link = Link(
        weights=load_codebook(arguments.codebook, arguments.phases) if arguments.codebook else None, **given(_LINK)
    )
    if Path(arguments.output).suffix.lower() == ".json":
        waveform = Waveform(link, **given(_WAVEFORM))
        save_link(arguments.output, waveform)
        print(f"Wrote {waveform!r} to {arguments.output}")
    else:
        save_codebook(
            arguments.output, link, None if arguments.phases == "none" or arguments.codebook else arguments.phases
        )
        print(f"Wrote {link.pilots} beams of {link.antennas} antennas to {arguments.output}")
