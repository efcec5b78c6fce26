"""`nbaomp calibrate`."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path

import numpy as np

from ..estimation.calibration import calibrate
from ..files.calibration import save_calibration
from ..files.capture import open_capture
from ..files.link import load_waveform
from ..files.measurements import load_measurements
from ..model.link import Link
from ..ofdm.synchroniser import Synchroniser
from .options import check_output


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--at", nargs=3, action="append", required=True, metavar=("ANGLE", "RANGE", "FILE"),
        help="the source's place in degrees and metres, and its capture or a .npz or .mat with `y`; may be repeated",
    )  # fmt: skip
    parser.add_argument("-o", "--output", required=True, metavar="CAL.npz", help="or .mat")
    parser.add_argument("--link", metavar="FILE", help="a link file, for captures that carry none")


def _pilots(name: str, link_file: str | None) -> tuple[Link, np.ndarray]:
    if Path(name).suffix.lower() in (".npz", ".mat"):
        data = load_measurements(name)
        if data.y is None:
            raise ValueError(f"{name}: calibration needs received pilots `y`")
        return data.link, data.y
    capture = open_capture(name, load_waveform(link_file) if link_file else None)
    link = capture.waveform.link
    synchroniser = Synchroniser(
        capture.waveform, lambda count, reason: print(f"{name}: lost {count} of its frames: {reason}")
    )
    frames = [
        frame for samples, _ in capture.chunks() for frame in synchroniser.feed(np.nan_to_num(samples, True, 0, 0, 0))
    ]
    if not frames:
        raise ValueError(f"{name}: it holds no whole frame")
    return link, np.stack([(frame.symbols[: link.pilots] * link.pilot_symbols.conj()).T for frame in frames])


def run(arguments: Namespace) -> None:
    check_output(arguments.output, arguments.link, *(name for _, _, name in arguments.at))
    try:
        places = [(float(angle), float(distance)) for angle, distance, _ in arguments.at]
    except ValueError as error:
        raise ValueError(f"--at takes ANGLE RANGE FILE, in this order: {error}") from None
    captures = [(*_pilots(at[2], arguments.link), place) for at, place in zip(arguments.at, places, strict=True)]
    calibration = calibrate(captures)
    save_calibration(arguments.output, calibration)
    gains, response = (20 * np.log10(np.abs(values)) for values in (calibration.antennas, calibration.response))
    print(f"Antennas: {gains.std():.2f} dB and {np.angle(calibration.antennas, deg=True).std():.1f} degrees rms")
    print(f"Ripple: {np.ptp(response):.2f} dB\nUnexplained: {calibration.residual_db:.1f} dB of the captures' power")
    print(f"Wrote {arguments.output}")
