"""What `demo`, `sweep` and `downlink` share: a link and random paths around it."""

from __future__ import annotations

import math
from argparse import ArgumentParser, Namespace

from ..files.units import spelled
from ..model import checks
from ..studies.trials import ELEVATIONS, PATHS, Point, default_ranges
from .link_options import add_link, link_of
from .options import distance


def add_point(parser: ArgumentParser) -> None:
    add_link(parser).add_argument(
        "--ranges", type=distance, nargs=2, metavar=("NEAR", "FAR"),
        help="where paths are drawn and sought; default: the paper's 5 to 30 m, scaled to the link's near field",
    )  # fmt: skip


def point_of(arguments: Namespace, seed: int) -> Point:
    """Return the setting that the options give. The `seed` draws the weights, unless a link file has them."""
    link = link_of(arguments, data_symbols=0, seed=None if arguments.link else seed)
    ranges = checks.range_pair(arguments.ranges) if arguments.ranges else default_ranges(link)
    if not math.isfinite(ranges[1]):
        raise ValueError("--ranges must be finite, since the paths are drawn between them")
    return Point(link, arguments.snr, ranges)


def describe(point: Point) -> str:
    """Return a sentence about the link and its paths."""
    link, (near, far) = point.link, point.ranges
    heights = " and {} to {} degrees of elevation".format(*ELEVATIONS) * (link._aperture.dimensions > 1)
    return (
        f"The link has {link.antennas} antennas, {link.pilots} pilots and {link.subcarriers} subcarriers in "
        f"{spelled(link.bandwidth, 'Hz')} at {spelled(link.carrier, 'Hz')}.\n"
        f"Each user has {PATHS} paths at {near:g} to {far:g} m{heights}."
    )
