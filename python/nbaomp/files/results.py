"""Estimates of many frames as arrays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..estimation.result import PATH_FIELDS, Result
from ..model.link import Link
from .arrays import save_arrays
from .common import FileName

VERSION = 1
_PADDING = {"gain": complex(np.nan, np.nan), "range_resolved": False, "path_id": -1}
_FRAME_FIELDS = {"frame": -1, "user": 0, "snr_db": np.nan, "gain_model": "", "converged": False}
_IF_PRESENT = ("nmse_db", "rx_time", "frame_time", "carrier_offset", "clock_offset")


def as_record(result: Result, frame: int) -> dict[str, Any]:
    """Return a result as the metadata of its `estimate` message would have it, with the channel."""
    return {"frame": frame, "channel": result.channel, **result._metadata()}


def tabulate(records: Sequence[Mapping[str, Any]]) -> dict[str, np.ndarray]:
    """Return one array a field, a row a record. Per-path fields are padded, with NaN where they are numbers."""
    table = {name: np.array([record.get(name, absent) for record in records]) for name, absent in _FRAME_FIELDS.items()}
    paths = max((len(record["range"]) for record in records if "range" in record), default=0)
    for name in PATH_FIELDS:
        table[name] = np.full((len(records), paths), _PADDING.get(name, np.nan))
        for row, record in zip(table[name], records, strict=True):
            row[: len(record.get(name, ()))] = record.get(name, ())
    for name in _IF_PRESENT:
        if any(name in record for record in records):
            absent = (np.nan, np.nan) if name == "rx_time" else np.nan
            table[name] = np.array([record.get(name, absent) for record in records], float)
    if any("channel" in record for record in records):
        blank = np.full(
            next(record["channel"].shape for record in records if "channel" in record), np.nan, np.complex64
        )
        table["channel"] = np.stack([record.get("channel", blank) for record in records])
    return table


def save_results(path: FileName, link: Link, records: Sequence[Mapping[str, Any]]) -> None:
    """Write `records` with the band and the array that they belong to."""
    band = {name: getattr(link, name) for name in ("carrier", "bandwidth", "spacing", "frequencies")}
    empty = np.zeros((0, link.subcarriers, link.antennas), np.complex64)
    save_arrays(path, {"channel": empty, **tabulate(records), **band}, VERSION)
