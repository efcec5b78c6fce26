"""Captures of time samples: SigMF recordings, and raw files."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from .. import __version__
from ..model import checks
from ..ofdm.waveform import Waveform
from .common import FileName, check_writable, reading, writing
from .link import CAPTURE_KEY, changed, describe, parse_waveform, read_json

_EXTENSION = {"name": "nbaomp", "version": "1.0.0", "optional": True}
_SAMPLES, _TIME = "nbaomp:samples", "nbaomp:rx_time"
_RAW_TYPES = {".cs16": "ci16_le", ".ci16": "ci16_le", ".sc16": "ci16_le", ".cs8": "ci8", ".cu8": "cu8"}
_CHUNK = 1 << 16

log = logging.getLogger("nbaomp")


def _sigmf() -> Any:
    try:
        import sigmf
    except ImportError:
        raise ImportError("captures need the sigmf package: pip install sigmf") from None
    return sigmf


def capture_names(path: FileName) -> tuple[Path, Path]:
    """Return the metadata's and the data's name, given either or their common base."""
    base = re.sub(r"\.sigmf(-meta|-data)?$", "", str(path))
    return Path(base + ".sigmf-meta"), Path(base + ".sigmf-data")


class CaptureWriter:
    """Writes cf32_le samples. The metadata is on disk before the first sample, so a killed run replays too."""

    def __init__(self, base: FileName, waveform: Waveform, description: str, overwrite: bool) -> None:
        self._meta, self._data = map(check_writable, capture_names(base))
        if not overwrite and (self._meta.exists() or self._data.exists()):
            raise ValueError(f"the capture {self._meta} exists: choose another name, or allow overwriting")
        self._record = _sigmf().SigMFFile(
            global_info={
                "core:datatype": "cf32_le",
                "core:sample_rate": waveform.sample_rate,
                "core:description": description,
                "core:recorder": f"gr-nbaomp {__version__}",
                "core:extensions": [_EXTENSION],
                CAPTURE_KEY: describe(waveform),
            }
        )
        self._record.add_capture(0)
        self._file: IO[bytes] | None = None
        self._samples = 0

    def open(self) -> None:
        """Begin the capture, or go on with it after `close`."""
        self._file = self._data.open("ab" if self._samples else "wb")
        self._write_metadata()

    def write(self, samples: np.ndarray) -> None:
        assert self._file is not None
        self._file.write(samples.astype("<c8", copy=False).data)
        self._samples += len(samples)

    def mark_time(self, seconds: int, fraction: float) -> None:
        """Note the radio's time of the next sample."""
        self._record.add_capture(self._samples, {_TIME: [seconds, fraction]})

    def close(self) -> None:
        if self._file is not None:
            file, self._file = self._file, None
            file.close()
            self._record.set_global_field(_SAMPLES, self._samples)
            self._write_metadata()

    def _write_metadata(self) -> None:
        with writing(self._meta) as file:
            file.write(self._record.dumps(pretty=False).encode() + b"\n")


@dataclass(frozen=True)
class Capture:
    """An opened capture. `segments` are (first sample, header bytes before it, the radio's time or None)."""

    waveform: Waveform
    data: Path
    part: np.dtype  # of a real or an imaginary part
    samples: int
    segments: list[tuple[int, int, tuple[int, float] | None]]

    def chunks(self) -> Iterator[tuple[np.ndarray, tuple[int, float] | None]]:
        """Yield complex64 samples, at a full scale of 1, with the radio's time of the first where it is known."""
        half = 2.0 ** (8 * self.part.itemsize - 1)
        ends = [*(first for first, _, _ in self.segments[1:]), self.samples]
        with self.data.open("rb") as file:
            for (first, header, time), end in zip(self.segments, ends, strict=True):
                file.seek(header, 1)
                for start in range(first, min(end, self.samples), _CHUNK):
                    raw = file.read(min(_CHUNK, min(end, self.samples) - start) * 2 * self.part.itemsize)
                    with np.errstate(over="ignore", invalid="ignore"):
                        parts = np.frombuffer(raw, self.part).astype(np.float32)
                    if self.part.kind != "f":
                        parts *= np.float32(1 / half)
                        parts -= np.float32(self.part.kind == "u")
                    yield parts.view(np.complex64), time if start == first else None


def open_capture(path: FileName, waveform: Waveform | None = None, datatype: str | None = None) -> Capture:
    """Open a SigMF recording by any of its names, or a file of raw samples.

    Args:
        waveform: for captures that carry none, or in place of theirs.
        datatype: of raw samples, by its SigMF name. By default as the name ends, or else cf32_le.
    """
    meta, data = capture_names(path)
    given = Path(path)
    with reading(path):
        if given.suffix == ".sigmf" and given.is_file():
            raise ValueError("it is a SigMF archive: unpack it with `tar xf`, and give the .sigmf-meta")
        if given.is_file() and given != meta and not (given == data and meta.exists()):
            content: dict[str, Any] = {"global": {"core:datatype": datatype or _RAW_TYPES.get(given.suffix, "cf32_le")}}
            data = given
        else:
            content = read_json(meta)
        header, captures = content.get("global"), content.get("captures") or [{}]
        if (
            not isinstance(header, dict)
            or not isinstance(captures, list)
            or not all(isinstance(c, dict) for c in captures)
        ):
            raise ValueError('SigMF metadata needs a "global" object and a list of "captures"')
        if checks.integer("core:num_channels", header.get("core:num_channels", 1)) != 1:
            raise ValueError(f"it has {header['core:num_channels']} channels: save one user's channel on its own")
        if waveform is None and CAPTURE_KEY not in header:
            raise ValueError("it carries no link: give a link file (--link), which `nbaomp link` writes")
        waveform = _at_rate(waveform or parse_waveform(header[CAPTURE_KEY]), header.get("core:sample_rate"))
        if "core:dataset" in header:
            data = meta.with_name(Path(header["core:dataset"]).name)
        part, segments = _part(header.get("core:datatype")), _segments(captures)
        padding = sum(size for _, size, _ in segments) + checks.integer(
            "trailing_bytes", header.get("core:trailing_bytes", 0)
        )
        samples, rest = divmod(max(0, data.stat().st_size - padding), 2 * part.itemsize)
        if rest or samples < checks.integer(_SAMPLES, header.get(_SAMPLES, 0)):
            log.warning("%s is truncated after %d samples; its whole frames are used", data, samples)
        return Capture(waveform, data, part, samples, segments)


def _at_rate(waveform: Waveform, rate: Any) -> Waveform:
    if rate is None or checks.positive("core:sample_rate", rate) == waveform.sample_rate:
        return waveform
    log.warning("the capture's sample rate, %g, is used in place of the link file's, %g", rate, waveform.sample_rate)
    return changed(waveform, sample_rate=rate)


def _part(datatype: Any) -> np.dtype:
    if not isinstance(datatype, str) or not re.fullmatch(r"c(f32|f64|[iu]32|[iu]16|[iu]8)(_le|_be)?", datatype):
        raise ValueError(f"its datatype is {datatype!r}, not complex samples such as cf32_le or ci16_le")
    return np.dtype(_sigmf().sigmffile.dtype_info(datatype)["component_dtype"])


def _segments(captures: list[dict[str, Any]]) -> list[tuple[int, int, tuple[int, float] | None]]:
    segments = []
    for capture in captures:
        first = checks.integer("core:sample_start", capture.get("core:sample_start", 0))
        time = None
        if _TIME in capture:
            seconds, fraction = capture[_TIME]
            time = checks.integer(_TIME, seconds, 0, 2**62), checks.real(_TIME, fraction, 0, 1)
        segments.append(
            (first, checks.integer("core:header_bytes", capture.get("core:header_bytes", 0), 0, 2**40), time)
        )
    segments.sort(key=lambda segment: segment[0])
    return segments if segments[0][0] == 0 else [(0, 0, None), *segments]
