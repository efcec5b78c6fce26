"""Paths, and the channel that they make."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from . import checks
from .absorption import STANDARD_AIR, Atmosphere
from .geometry import WAVEFRONTS, excess_distance, phasor
from .link import SPEED_OF_LIGHT, Link


@dataclass(frozen=True)
class Path:
    """A point source, seen from antenna 0: a user, or a user's image in a reflector.

    Args:
        angle: from broadside, degrees, -90 to 90; positive toward the higher antennas.
        range: m.
        gain: complex factor on top of spreading loss and absorption.
        delay: beyond range / c, s.
        velocity: (along the array, broadside), m/s.
    """

    angle: float
    range: float
    gain: complex = 1.0
    delay: float = 0.0
    velocity: tuple[float, float] = (0.0, 0.0)

    def __post_init__(self) -> None:
        if not isinstance(self.gain, numbers.Complex) or not math.isfinite(abs(complex(self.gain))):
            raise ValueError(f"gain must be a finite number, not {self.gain!r}")
        velocity = checks.array("velocity", self.velocity, float)
        if velocity.shape != (2,):
            raise ValueError(f"velocity must be (along the array, broadside) in m/s, not {self.velocity!r}")
        vars(self).update(
            angle=checks.real("angle (degrees)", self.angle, -90, 90),
            range=checks.positive("range", self.range),
            gain=complex(self.gain),
            delay=checks.real("delay", self.delay, 0),
            velocity=tuple(velocity.tolist()),
        )

    @property
    def sin_angle(self) -> float:
        return math.sin(math.radians(self.angle))

    def after(self, seconds: float) -> Path:
        """Return the path once it has moved for `seconds`. A line array sees what is behind it as in front."""
        if not seconds or not any(self.velocity):
            return self
        x = self.range * self.sin_angle + self.velocity[0] * seconds
        y = self.range * math.cos(math.radians(self.angle)) + self.velocity[1] * seconds
        return replace(
            self,
            angle=math.degrees(math.atan2(x, abs(y))),
            range=math.hypot(x, y),
            velocity=(self.velocity[0], self.velocity[1] if y >= 0 else -self.velocity[1]),
        )


@dataclass(frozen=True)
class Propagation:
    """How paths become a channel. The switches take out one effect at a time."""

    wavefront: str = "spherical"
    beam_split: bool = True
    atmosphere: Atmosphere | None = STANDARD_AIR

    def __post_init__(self) -> None:
        checks.choice("wavefront", self.wavefront, WAVEFRONTS)
        if self.atmosphere is not None:
            checks.instance("atmosphere", self.atmosphere, Atmosphere)

    def channel(self, link: Link, paths: Sequence[Path], frequencies: np.ndarray | None = None) -> np.ndarray:
        """Return h, (M, N) complex64, at the link's subcarriers or at `frequencies` (M,) in Hz."""
        f = link.frequencies if frequencies is None else np.asarray(frequencies, float)
        absorption = _absorption(self.atmosphere, f.tobytes())[:, None] if self.atmosphere else None
        steering = f[:, None] if self.beam_split else link.carrier
        h = np.zeros((len(f), link.antennas), np.complex64)
        for path in paths:
            excess = excess_distance(link.positions, path.sin_angle, path.range, self.wavefront)
            distance = path.range + (excess if self.wavefront == "spherical" else 0 * excess)
            if distance.min() < 1e-6 * link.spacing:
                raise ValueError(f"the path at {path.angle:g} degrees and range {path.range:g} m lies on an antenna")
            wave = phasor(steering * (excess / SPEED_OF_LIGHT)) / distance.astype(np.float32)
            if absorption is not None:
                wave = wave * np.exp(absorption * (-distance / 2).astype(np.float32))
            common = phasor(f * (path.range / SPEED_OF_LIGHT + path.delay)) * (SPEED_OF_LIGHT / (4 * np.pi * f))
            h += (path.gain * common).astype(np.complex64)[:, None] * wave
        return h


@lru_cache(maxsize=16)
def _absorption(atmosphere: Atmosphere, frequencies: bytes) -> np.ndarray:
    """The power absorption coefficient, 1/m."""
    return (atmosphere.attenuation(np.frombuffer(frequencies)) * (np.log(10) / 1e4)).astype(np.float32)
