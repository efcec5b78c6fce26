"""What an estimator returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..model.geometry import beam_split
from ..model.link import Link

FRAME_FIELDS = ("snr_db", "gain_model", "converged")
PATH_FIELDS = ("sin_angle", "range", "delay", "gain", "sin_angle_error", "range_error", "range_resolved", "path_id")
"""A result's fields with one value, and with one entry a path. Messages and files carry them by these names."""

PATH_SHAPES: dict[str, tuple[int, ...]] = {}
"""The shape of one path's entry, where that is no single number. -1 stands for the number of antennas."""

MISFIT_ADVICE = "check the codebook, the calibration and the ranges"


@dataclass(eq=False, repr=False)
class Result:
    """One user's estimate for one frame. Paths come strongest first; what a method does not estimate is NaN.

    Attributes:
        channel: h, (M, N) complex64, on the scale of the input.
        snr_db: fitted power over residual power.
        gain_model: how gains vary across the band: "flat", or the fall-backs "smooth" and "per-subcarrier".
        converged: False if `joint` gave up. Suspect a wrong codebook, a missing calibration, or `ranges`.
        sin_angle, range: seen from antenna 0; range in metres.
        delay: of flight to antenna 0 plus any extra delay, s, modulo 1 / link.subcarrier_spacing.
        gain: the path's complex amplitude at antenna 0 and the carrier, spreading loss included.
        sin_angle_error, range_error: standard errors.
        range_resolved: False where the wavefront's curvature says too little for `range` to mean much.
        path_id: stays with a path from frame to frame when tracking.
    """

    link: Link
    channel: np.ndarray
    snr_db: float
    gain_model: str
    converged: bool
    sin_angle: np.ndarray
    range: np.ndarray
    delay: np.ndarray
    gain: np.ndarray
    sin_angle_error: np.ndarray
    range_error: np.ndarray
    range_resolved: np.ndarray
    path_id: np.ndarray
    _track: Any = field(default=None)

    @property
    def beam_split(self) -> np.ndarray:
        """(paths, M, 2): each path's offset in sine of angle, and in range (m), on each subcarrier."""
        return beam_split(self.link, self.sin_angle, self.range)

    def _metadata(self) -> dict[str, Any]:
        """Return the fields that messages and files carry. Those that are None are left out."""
        return {name: value for name in FRAME_FIELDS + PATH_FIELDS if (value := getattr(self, name)) is not None}

    def __repr__(self) -> str:
        angles, ranges = np.degrees(np.arcsin(self.sin_angle)), self.range
        paths = ", ".join(f"{angle:.2f} deg at {r:.3g} m" for angle, r in zip(angles, ranges, strict=True))
        return f"Result({paths or 'no path'}; SNR {self.snr_db:.1f} dB; {self.gain_model} gains)"


def path_entries(name: str, values: Any, paths: int) -> np.ndarray:
    """Return the values of a field in `PATH_SHAPES`, which messages carry row by row, as (paths, ...)."""
    return np.reshape(values, (paths, *(size if paths else max(size, 0) for size in PATH_SHAPES[name])))


def positions_only(link: Link, channel: np.ndarray, snr_db: float, sin_angle: Any = (), range: Any = ()) -> Result:
    """The result of a method that knows no more of a path than its position."""
    sines, ranges = np.asarray(sin_angle, float), np.asarray(range, float)
    delay, sine_error, range_error = np.full((3, len(sines)), np.nan)
    return Result(
        link=link,
        channel=channel.astype(np.complex64, copy=False),
        snr_db=snr_db,
        gain_model="per-subcarrier",
        converged=True,
        sin_angle=sines,
        range=ranges,
        delay=delay,
        gain=delay.astype(complex),
        sin_angle_error=sine_error,
        range_error=range_error,
        range_resolved=ranges < link.fraunhofer_distance,
        path_id=np.arange(len(sines)),
    )


def fitted_snr_db(energy: float, residual: float, measurements: int, free: float) -> float:
    """The SNR of a fit that leaves `residual` of `energy`, with `free` of the measurements not used up."""
    if free <= 0:
        return np.nan
    noise = max(residual / free * measurements, 1e-12 * energy)
    return float(10 * np.log10(energy / noise - 1)) if energy > noise * (1 + 1e-6) else -np.inf
