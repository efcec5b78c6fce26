"""`nbaomp estimate`."""

from __future__ import annotations

import logging
from argparse import ArgumentParser, Namespace
from typing import Any

import numpy as np
from tqdm import tqdm

from ..estimation.estimator import Estimator
from ..files.codebook import load_codebook
from ..files.measurements import load_measurements
from ..files.results import as_record, save_results
from ..model import checks
from ..model.sounding import decibels, nmse, sound
from .options import add_estimator, add_noise, check_output, estimator_options
from .report import print_estimates


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "input", metavar="IN", help="with carrier, bandwidth, maybe spacing, and `y` with `weights` or `h`"
    )
    parser.add_argument("-o", "--output", required=True, metavar="OUT.npz", help="or .mat")
    add_estimator(parser)
    parser.add_argument("--codebook", metavar="FILE", help="weights, in place of those in IN")
    parser.add_argument(
        "--pilots", type=int, metavar="P", help="to sound `h` with, if there are no weights; default: 8"
    )
    add_noise(parser)


def run(arguments: Namespace) -> None:
    check_output(arguments.output, arguments.input, arguments.codebook, arguments.calibration)
    weights = load_codebook(arguments.codebook) if arguments.codebook else None
    seed = checks.integer("--seed", arguments.seed)
    data = load_measurements(arguments.input, weights, pilots=arguments.pilots, seed=seed)
    link = data.link
    if arguments.pilots not in (None, link.pilots):
        raise ValueError(f"--pilots is {arguments.pilots}, but the weights have {link.pilots} rows")
    estimator = Estimator(link, **estimator_options(arguments))
    ys = sound(link, data.h, arguments.snr, seed) if data.y is None and data.h is not None else data.y
    assert ys is not None

    records: list[dict[str, Any]] = []
    for frame, y in enumerate(tqdm(ys, unit="frame", delay=2, leave=False)):
        if not np.isfinite(y).all():
            logging.warning("frame %d holds NaN or infinity; its row of the output is NaN", frame)
            records.append({"frame": frame})
            continue
        records.append(as_record(estimator.estimate(y), frame))
        if data.h is not None:
            records[-1]["nmse_db"] = float(decibels(nmse(records[-1]["channel"], data.h[frame])))
    if not any("channel" in record for record in records):
        raise ValueError(f"{arguments.input}: every frame of `y` holds NaN or infinity")
    save_results(arguments.output, link, records)

    sounded = f", sounded at {arguments.snr:g} dB SNR" * (data.y is None)
    print(
        f"{link.antennas} antennas, {link.subcarriers} subcarriers, {link.pilots} pilots{sounded}; {arguments.method}"
    )
    print_estimates(records)
    if errors := [10 ** (r["nmse_db"] / 10) for r in records if not np.isnan(r.get("nmse_db", np.nan))]:
        print(f"NMSE {decibels(np.mean(errors)):.2f} dB over {len(errors)} frames")
    print(f"Wrote {arguments.output}")
