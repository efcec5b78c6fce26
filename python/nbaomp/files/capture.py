"""Captures of time samples: writing SigMF, and reading it and what `containers` turns into it."""

from __future__ import annotations

import hashlib
import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import IO, Any

import numpy as np

from .. import __version__
from ..model import checks
from ..ofdm.waveform import Waveform
from .common import FileName, check_writable, reading, writing
from .containers import Dataset, capture_names, locate
from .file_meta import TIME_KEY
from .link import CAPTURE_KEY, changed, describe, parse_waveform, read_json

_EXTENSION = {"name": "nbaomp", "version": "1.0.0", "optional": True}
_SAMPLES = "nbaomp:samples"
_HIGHEST_FREQUENCY = 1e12  # that the SigMF schema allows, Hz
_ROUNDED = 0.9  # chosen: samples by which a time may differ from the count without a loss
_CHUNK = 1 << 16

log = logging.getLogger("nbaomp")


def _sigmf() -> Any:
    try:
        import sigmf
    except ImportError:
        raise ImportError("captures need the sigmf package: pip install sigmf") from None
    return sigmf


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
        self._file: IO[bytes] | None = None
        self._rate, self._time = waveform.sample_rate, (0, 0, float("nan"))  # a sample, and its time in two parts
        self._tuning = _tuning(waveform.link.carrier)
        self._record.add_capture(0, dict(self._tuning))
        self.samples = 0

    def open(self) -> None:
        """Begin the capture, or go on with it after `close`."""
        self._file = self._data.open("ab" if self.samples else "wb")
        self._write_metadata()

    def write(self, samples: np.ndarray) -> None:
        assert self._file is not None
        self._file.write(samples.astype("<c8", copy=False).data)
        self.samples += len(samples)

    def mark_time(self, seconds: int, fraction: float) -> None:
        """Note the radio's time of the next sample, unless the count of samples already tells it."""
        sample, whole, further = self._time
        if not abs((seconds - whole + fraction - further) * self._rate - (self.samples - sample)) < _ROUNDED:
            self._time = self.samples, seconds, fraction
            self._record.add_capture(self.samples, {**self._tuning, TIME_KEY: [seconds, fraction]})

    def mark_frequency(self, frequency: float) -> None:
        """Note the radio's centre frequency from the next sample on, in place of the link's carrier."""
        if (tuning := _tuning(frequency)) != self._tuning:
            self._tuning = tuning
            self._record.add_capture(self.samples, dict(tuning))
            self._write_metadata()

    def set_rate(self, rate: float) -> None:
        """Note the sample rate at which the radio really runs."""
        if rate != self._rate:
            self._rate = rate
            self._record.set_global_field("core:sample_rate", rate)
            self._write_metadata()

    def close(self) -> None:
        if self._file is not None:
            file, self._file = self._file, None
            file.close()
            self._record.set_global_field(_SAMPLES, self.samples)
            self._write_metadata()

    def _write_metadata(self) -> None:
        with writing(self._meta) as file:
            file.write(self._record.dumps(pretty=False).encode() + b"\n")


def _tuning(frequency: float) -> dict[str, float]:
    return {"core:frequency": frequency} if frequency <= _HIGHEST_FREQUENCY else {}


def description_of(base: FileName) -> str:
    """Return the description of a capture that this package wrote, and an empty text for anything else."""
    try:
        header = read_json(capture_names(base)[0])["global"]
        return str(header["core:description"]) if header["core:recorder"].startswith("gr-nbaomp") else ""
    except (ValueError, OSError, KeyError, TypeError, AttributeError):
        return ""


@dataclass(frozen=True)
class Capture:
    """An opened capture. `segments` are (first sample, header bytes before it, the radio's time or None)."""

    waveform: Waveform
    dataset: Dataset
    part: np.dtype  # of a real or an imaginary part
    samples: int
    segments: list[tuple[int, int, tuple[int, float] | None]]

    def chunks(self) -> Iterator[tuple[np.ndarray, tuple[int, float] | None]]:
        """Yield complex64 samples, at a full scale of 1, with the radio's time of the first where it is known."""
        half = 2.0 ** (8 * self.part.itemsize - 1)
        ends = [*(first for first, _, _ in self.segments[1:]), self.samples]
        with self.dataset.open() as file:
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
    """Open a SigMF recording by any of its names, an archive or collection of one, or a file of samples.

    Args:
        waveform: for captures that carry none, or in place of theirs.
        datatype: of raw samples, by its SigMF name. By default as the name ends, or else cf32_le.
    """
    with reading(path):
        content, find_samples = locate(path, datatype)
        header, captures = content.get("global"), content.get("captures") or [{}]
        if (
            not isinstance(header, dict)
            or not isinstance(captures, list)
            or not all(isinstance(c, dict) for c in captures)
        ):
            raise ValueError('SigMF metadata needs a "global" object and a list of "captures"')
        if checks.integer("core:num_channels", header.get("core:num_channels", 1)) != 1:
            raise ValueError(f"it has {header['core:num_channels']} channels: save one user's channel on its own")
        _check_extensions(header.get("core:extensions") or [])
        if waveform is None and CAPTURE_KEY not in header:
            raise ValueError("it carries no link: give a link file (--link), which `nbaomp link` writes")
        waveform = _at_rate(waveform or parse_waveform(header[CAPTURE_KEY]), header.get("core:sample_rate"))
        part, dataset = _part(header.get("core:datatype")), find_samples()
        segments = _segments(
            captures, checks.integer("core:offset", header.get("core:offset", 0)), waveform.sample_rate
        )
        padding = sum(size for _, size, _ in segments) + checks.integer(
            "trailing_bytes", header.get("core:trailing_bytes", 0)
        )
        samples, rest = divmod(max(0, dataset.size - padding), 2 * part.itemsize)
        if rest or samples < checks.integer(_SAMPLES, header.get(_SAMPLES, 0)):
            log.warning("%s is truncated after %d samples; its whole frames are used", dataset.files[0], samples)
        elif header.get("core:sha512"):
            _check_hash(dataset, str(header["core:sha512"]))
        return Capture(waveform, dataset, part, samples, segments)


def _check_extensions(extensions: Any) -> None:
    """SigMF forbids reading a recording without the extensions that it marks as not optional."""
    if isinstance(extensions, dict):  # before SigMF 1.0: by name, "optional" or the version that is required
        extensions = [{"name": k, "version": v, "optional": v == "optional"} for k, v in extensions.items()]
    for extension in extensions:
        if not isinstance(extension, dict) or extension.get("optional", True) not in (False, "false"):
            continue
        name, version = extension.get("name"), str(extension.get("version", ""))
        if name != _EXTENSION["name"] or version.lstrip("v").split(".")[0] != "1":
            raise ValueError(
                f"it requires the SigMF extension {name!r} {version}, which is not supported. If the samples can be "
                'read without it, set its "optional" to true'
            )


def _check_hash(dataset: Dataset, stated: str) -> None:
    digest = hashlib.sha512()
    with dataset.open() as file:
        while block := file.read(1 << 20):
            digest.update(block)
    if digest.hexdigest() != stated.strip().lower():
        raise ValueError(
            "its samples do not match their checksum, core:sha512, so they were damaged, cut or changed. To use them "
            "all the same, remove that field"
        )


def _at_rate(waveform: Waveform, rate: Any) -> Waveform:
    if rate is None or checks.positive("core:sample_rate", rate) == waveform.sample_rate:
        return waveform
    log.warning("the capture's sample rate, %g, is used in place of the link file's, %g", rate, waveform.sample_rate)
    return changed(waveform, sample_rate=rate)


def _part(datatype: Any) -> np.dtype:
    if not isinstance(datatype, str) or not re.fullmatch(r"c(f32|f64|[iu]32|[iu]16|[iu]8)(_le|_be)?", datatype):
        raise ValueError(f"its datatype is {datatype!r}, not complex samples such as cf32_le or ci16_le")
    return np.dtype(_sigmf().sigmffile.dtype_info(datatype)["component_dtype"])


def _segments(
    captures: list[dict[str, Any]], offset: int, rate: float
) -> list[tuple[int, int, tuple[int, float] | None]]:
    """A loss shows as a jump in time, whether the radio's time marks it or `core:global_index`."""
    starts = [checks.integer("core:sample_start", capture.get("core:sample_start", 0)) for capture in captures]
    offset *= min(starts) >= offset  # indices should count from the offset, and some writers count from 0
    counted = any("core:global_index" in capture for capture in captures)
    timed = any(TIME_KEY in capture for capture in captures)
    segments = []
    for capture, start in zip(captures, starts, strict=True):
        time = None
        if TIME_KEY in capture:
            seconds, fraction = capture[TIME_KEY]
            time = checks.integer(TIME_KEY, seconds, 0, 2**62), checks.real(TIME_KEY, fraction, 0, 1)
        elif counted and not timed:
            index = checks.integer("core:global_index", capture.get("core:global_index", start))
            seconds, fraction = divmod(index / Fraction(rate), 1)
            time = checks.integer("core:global_index in seconds", seconds, 0, 2**62), float(fraction)
        header = checks.integer("core:header_bytes", capture.get("core:header_bytes", 0), 0, 2**40)
        segments.append((start - offset, header, time))
    segments.sort(key=lambda segment: segment[0])
    return segments if segments[0][0] == 0 else [(0, 0, None), *segments]
