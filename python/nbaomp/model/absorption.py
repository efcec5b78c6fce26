"""Gaseous absorption by the line-by-line method of ITU-R P.676-13, Annex 1."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from . import checks
from .spectral_lines import OXYGEN, WATER_VAPOUR


@dataclass(frozen=True)
class Atmosphere:
    """The air of a scene. The defaults are ITU-R's standard atmosphere at sea level.

    Args:
        temperature: K.
        pressure: of the dry air, hPa.
        humidity: water-vapour density, g/m^3.
    """

    temperature: float = 288.15
    pressure: float = 1013.25
    humidity: float = 7.5

    def __post_init__(self) -> None:
        checks.real("temperature (kelvin)", self.temperature, 150, 400)
        checks.real("pressure (hPa)", self.pressure, 1e-3, 1e4)
        checks.real("humidity (g/m^3)", self.humidity, 0, 200)

    def attenuation(self, frequencies: ArrayLike) -> np.ndarray:
        """Return the specific attenuation in dB/km at `frequencies` in Hz, 1 to 1000 GHz, of any shape."""
        ghz = checks.array("frequencies", frequencies, float) / 1e9
        if ((ghz < 1) | (ghz > 1000)).any():
            raise ValueError(
                f"absorption is defined from 1 to 1000 GHz, not for {ghz.min():g} to {ghz.max():g} GHz: "
                "give the scene atmosphere=None (Absorption: Off)"
            )
        f, p, theta = ghz[..., None], self.pressure, 300 / self.temperature
        e = self.humidity * self.temperature / 216.7

        f0, a1, a2, a3, a4, a5, a6 = np.array(OXYGEN).T
        strength = a1 * 1e-7 * p * theta**3 * np.exp(a2 * (1 - theta))
        width = np.hypot(a3 * 1e-4 * (p * theta ** (0.8 - a4) + 1.1 * e * theta), 1.5e-3)  # Zeeman splitting
        oxygen = _line_shape(f, f0, width, (a5 + a6 * theta) * 1e-4 * (p + e) * theta**0.8) @ strength

        f0, b1, b2, b3, b4, b5, b6 = np.array(WATER_VAPOUR).T
        strength = b1 * 0.1 * e * theta**3.5 * np.exp(b2 * (1 - theta))
        width = b3 * 1e-4 * (p * theta**b4 + b5 * e * theta**b6)
        width = 0.535 * width + np.sqrt(0.217 * width**2 + 2.1316e-12 * f0**2 / theta)  # Doppler broadening
        water = _line_shape(f, f0, width, 0.0) @ strength

        d = 5.6e-4 * (p + e) * theta**0.8
        debye = 6.14e-5 / (d * (1 + (ghz / d) ** 2))
        nitrogen = 1.4e-12 * p * theta**1.5 / (1 + 1.9e-5 * ghz**1.5)
        return 0.1820 * ghz * (oxygen + water + ghz * p * theta**2 * (debye + nitrogen))


STANDARD_AIR = Atmosphere()


def _line_shape(f: np.ndarray, f0: np.ndarray, width: np.ndarray, mixing: np.ndarray | float) -> np.ndarray:
    below, above = ((width - mixing * gap) / (gap**2 + width**2) for gap in (f0 - f, f0 + f))
    return f / f0 * (below + above)
