"""`nbaomp gain`."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path

from ..model import checks
from ..model.link import Link
from ..studies.gain import study
from .options import distance
from .publish import publish


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="DIR")
    parser.add_argument("--angle", type=float, default=45.0, metavar="DEG", help="of both users; default: 45")
    parser.add_argument("--range", type=distance, default=6.0, metavar="M", help="of the near user; default: 6")


def run(arguments: Namespace) -> None:
    link = Link(subcarriers=3)
    angle, near = (
        checks.real("--angle", arguments.angle, -70, 70),
        checks.real("--range", arguments.range, 2 * link.aperture),
    )
    arguments.output.mkdir(parents=True, exist_ok=True)
    publish(arguments.output, "gain", *study(link, angle, (6000.0, near)))
