"""The one part of a link that can change in a running flowgraph, and the tag that carries it from block to block."""

from __future__ import annotations

from typing import Any

import numpy as np
import pmt

from ...model import checks
from ...model.link import Link
from .base import log
from .messages import to_pmt

BAND = "band"
"""The key of a tag with its frame's bandwidth and then its M subcarrier frequencies, Hz."""

Band = tuple[float, ...]


def band_of(link: Link) -> Band:
    return link.bandwidth, *link.frequencies.tolist()


def band_tag_value(link: Link) -> Any:
    return to_pmt(np.array(band_of(link)))


def read_band(value: Any) -> Band:
    """Return the band in a tag's value, or () if it holds none."""
    return tuple(pmt.f64vector_elements(value)) if pmt.is_f64vector(value) else ()


def on_band(link: Link, band: Band) -> Link:
    """Return `link` with this band."""
    if len(band) != 1 + link.subcarriers:
        raise ValueError(f"a band tag must hold the bandwidth and {link.subcarriers} frequencies, as doubles")
    return link if band == band_of(link) else link.replace(bandwidth=band[0], frequencies=band[1:])


def can_follow(label: str, old: Link, new: Link) -> bool:
    """Return whether two links differ in their band at most. If not, the log says that a restart is needed."""
    checks.instance("link", new, Link)
    fixed = ("carrier", "array", "subcarriers", "pilots", "chains", "data_symbols")
    changed = [name for name in fixed if getattr(old, name) != getattr(new, name)]
    changed += ["weights"] * (not np.array_equal(old.weights, new.weights))
    if changed:
        log.warning("%s keeps its link: restart the program to change the link's %s", label, ", ".join(changed))
    return not changed
