"""What an estimator returns."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..model.geometry import direction, focus_offsets
from ..model.link import Link
from .linear import shares

FRAME_FIELDS = (
    "snr_db", "gain_model", "converged", "expected_nmse_db", "diagnosis", "antenna_error", "beam_phase_error",
)  # fmt: skip
PATH_FIELDS = (
    "sin_angle", "range", "delay", "gain", "sin_angle_error", "range_error", "range_resolved", "path_id",
    "sin_elevation", "sin_elevation_error", "position", "position_covariance", "side_resolved", "visibility",
    "velocity", "velocity_error",
)  # fmt: skip
"""A result's fields with one value, and with one entry a path. Messages and files carry them by these names."""

PATH_SHAPES: dict[str, tuple[int, ...]] = {
    "position": (3,),
    "position_covariance": (3, 3),
    "visibility": (-1,),
    "velocity": (3,),
    "velocity_error": (3,),
}
"""The shape of one path's entry, where that is no single number. -1 stands for the number of antennas."""


@dataclass(eq=False, repr=False)
class Result:
    """One user's estimate for one frame. Paths come strongest first; what a method does not estimate is NaN.

    Attributes:
        channel: h, (M, N) complex64, on the scale of the input. It is built when it is first read.
        snr_db: the power of the pilots over that of the noise.
        gain_model: how gains vary across the band: "flat", or the fall-backs "smooth" and "per-subcarrier".
            It is "diffuse" where no paths explain the frame, and `channel` is a linear estimate.
        converged: True only if the paths and their error bars can be believed.
        expected_nmse_db: the estimator's own view of the error of `channel`.
        diagnosis: why the result is not `converged`, in words. The usual mistakes are tried when it is first read.
        antenna_error: the rms of the antennas' relative errors that the frame shows; 0.1 is about 6 degrees.
        beam_phase_error: the rms of the phase noise between beams that it shows, degrees.
        sin_angle, sin_elevation, range: the direction cosines along x and z, and metres, seen from antenna 0.
            A level line cannot tell `sin_elevation`.
        delay: of flight to antenna 0 plus any extra delay, s, modulo 1 / link.subcarrier_spacing.
        gain: the path's complex amplitude at antenna 0 and the carrier, with spreading loss, but before the
            antenna's pattern and `visibility`.
        sin_angle_error, sin_elevation_error, range_error: standard errors.
        position, position_covariance: (paths, 3) and (paths, 3, 3), in metres and the array's coordinates. A line puts
            its paths at its own height, with an error there as large as the range.
        range_resolved: False where the wavefront's curvature says too little for `range` to mean much.
        side_resolved: False where the path may as well be at its mirror image, behind a line or a plane.
        visibility: (paths, N), from 0 to 1: how much of each path each antenna sees. None if all see all.
        path_id: stays with a path from frame to frame when tracking.
        velocity, velocity_error: (paths, 3), m/s, when tracking; NaN where the range is not resolved.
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
    _track: Any = None
    expected_nmse_db: float = math.nan
    diagnosis: str = field(default_factory=str)
    antenna_error: float = math.nan
    beam_phase_error: float = math.nan
    sin_elevation: Any = None
    sin_elevation_error: Any = None
    position: Any = None
    position_covariance: Any = None
    side_resolved: Any = None
    visibility: Any = None
    velocity: Any = None
    velocity_error: Any = None
    _directions: Any = None  # (paths, 3) unit vectors from antenna 0
    _doubt: str = ""  # the method's own part of `diagnosis`, which costs nothing to read
    _strained: bool = False  # the fit needed something that a mistake in the input could have caused
    _disturbed: bool = False  # its paths left more than noise
    _hardware: Any = None  # the calibration that `channel` is free of

    def _defer(self, name: str, compute: Callable[[], Any]) -> None:
        """Let a field be computed when it is first read."""
        vars(self).pop(name, None)
        vars(self).setdefault("_deferred", {})[name] = compute

    def _unkept(self, name: str) -> Any:
        """Return a field without keeping it if it has to be computed, so that its memory serves the next result's."""
        compute = vars(self).get("_deferred", {}).get(name)
        return getattr(self, name) if compute is None else compute()

    def __getattr__(self, name: str) -> Any:
        compute = vars(self).get("_deferred", {}).get(name)
        if compute is not None:
            vars(self).setdefault(name, compute())
            vars(self)["_deferred"].pop(name, None)
        if name not in vars(self):
            raise AttributeError(f"a Result has no attribute {name!r}")
        return vars(self)[name]

    def __getstate__(self) -> dict[str, Any]:
        """A copy holds every value, and nothing of the estimator."""
        values = {name: getattr(self, name) for name in self.__dataclass_fields__}
        return {**values, "_track": self._track and self._track.portable()}

    @property
    def hardware_channel(self) -> np.ndarray:
        """(M, N): `channel` with the calibration's errors put back. It is what a precoder has to match."""
        return self.channel if self._hardware is None else self._hardware._applied(self.channel)

    @property
    def _offsets(self) -> np.ndarray:
        return offsets_of([self])[0]

    @property
    def _bearings(self) -> np.ndarray:
        return direction(self.sin_angle) if self._directions is None else self._directions

    @property
    def beam_split(self) -> np.ndarray:
        """(paths, M, 2): each path's offset in `sin_angle`, and in range (m), on each subcarrier."""
        return self._offsets[..., :2]

    @property
    def elevation_split(self) -> np.ndarray:
        """(paths, M): each path's offset in `sin_elevation` on each subcarrier."""
        return self._offsets[..., 2]

    def _metadata(self, diagnose: bool = False) -> dict[str, Any]:
        """Return the fields that messages and files carry. Those that are None are left out.

        Unless asked to `diagnose`, this does not try the usual mistakes, which takes as long as many estimates.
        """
        values = vars(self)
        found = {name: values[name] for name in FRAME_FIELDS + PATH_FIELDS if values.get(name) is not None}
        found["diagnosis"] = self.diagnosis if diagnose or "diagnosis" in values else self._doubt
        return found

    def __repr__(self) -> str:
        x, y, _ = self._bearings.T
        azimuths = np.degrees(np.arctan2(x, y))
        elevations = np.degrees(np.arcsin(np.nan * x if self.sin_elevation is None else self.sin_elevation))
        paths = ", ".join(
            f"{azimuth:.2f} deg{'' if np.isnan(up) else f', {up:.2f} deg up'} at {r:.3g} m"
            for azimuth, up, r in zip(azimuths, elevations, self.range, strict=True)
        )
        return (
            f"Result({paths or 'no path'}; SNR {self.snr_db:.1f} dB; {self.gain_model} gains; "
            f"expected NMSE {self.expected_nmse_db:.1f} dB{'' if self.converged else '; not converged'})"
        )


def offsets_of(results: Sequence[Result]) -> list[np.ndarray]:
    """Return `focus_offsets`, (paths, M, 3), for each of some results on one link. One call for all is much faster."""
    directions, ranges = np.concatenate([r._bearings for r in results]), [r.range for r in results]
    return shares(focus_offsets(results[0].link, directions, np.concatenate(ranges)), map(len, ranges))


def path_entries(name: str, values: Any, paths: int) -> np.ndarray:
    """Return the values of a field in `PATH_SHAPES`, which messages carry row by row, as (paths, ...)."""
    return np.reshape(values, (paths, *(size if paths else max(size, 0) for size in PATH_SHAPES[name])))


def decibels_of(ratio: float) -> float:
    return 10 * math.log10(ratio) if ratio > 0 else -math.inf


def snr_over(mean_power: float, noise: float) -> float:
    """Return the SNR in dB of pilots with this `mean_power`, of which `noise` is noise."""
    return (
        decibels_of(mean_power / max(noise, 1e-12 * mean_power) - 1) if mean_power > noise * (1 + 1e-6) else -math.inf
    )
