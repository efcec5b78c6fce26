"""Frequencies, lengths and times as people write them: 28e9, 28GHz, 400M, 5mm, 0.5lambda."""

from __future__ import annotations

import math
import re
import unicodedata
from decimal import Decimal

_PREFIXES = {"T": 12, "G": 9, "g": 9, "M": 6, "k": 3, "K": 3, "": 0}
UNITS = {
    "frequency": {"thz": 12, "ghz": 9, "mhz": 6, "khz": 3, "hz": 0},
    "length": {"km": 3, "m": 0, "cm": -2, "mm": -3, "um": -6},
    "time": {"s": 0, "ms": -3, "us": -6, "ns": -9, "ps": -12},
    "size": {"tb": 12, "gb": 9, "mb": 6, "kb": 3, "b": 0},
}
"""The power of ten of each unit, in lower case. No link has a band of millihertz, so `mhz` is megahertz."""

WAVELENGTHS = ("lambda", "λ", "wavelength", "wavelengths", "wl")
_EXAMPLES = {
    "frequency": "28e9, 28GHz or 400M",
    "length": "0.005 or 5mm",
    "time": "85e-9 or 85ns",
    "size": "2e9 or 2GB",
}
_QUANTITY = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,4})?|inf(?:inity)?) *(\D*)")

# Chosen limits under which a bare number is more likely to be in GHz or MHz than in hertz.
_LOWEST_CARRIER = 1e6
_NARROWEST_BAND = 2.5e-7  # of the carrier: what a band of 25% looks like if it is given in MHz
# Chosen limits, far from any real link, within which the arithmetic holds.
_HIGHEST_CARRIER, _LEAST_BANDWIDTH, _LENGTHS = 1e16, 1e-3, (1e-9, 1e12)


class Stated(float):
    """A value in SI units that came with its unit, and so is not questioned."""


class Wavelengths(float):
    """A length in wavelengths at a carrier that is not yet known."""


def quantity(text: str, kind: str) -> float:
    """Return the value in SI units of a number with an optional unit of one of the kinds in `UNITS`."""
    match = _QUANTITY.fullmatch(unicodedata.normalize("NFKC", text).strip())
    value = match and (with_unit(float(match[1]), match[2], kind) if match[2] else float(match[1]))
    if value is None:
        raise ValueError(f"{text!r} is not a {kind} such as {_EXAMPLES[kind]}")
    if kind == "length" and 0 < value < math.inf and not _LENGTHS[0] <= value <= _LENGTHS[1]:
        raise ValueError(f"{text!r} is not a length from {_LENGTHS[0]:g} to {_LENGTHS[1]:g} m")
    return value


def with_unit(number: float, unit: str, kind: str) -> float | None:
    """Return a number of `unit` in SI units, or None if that is no unit of this kind."""
    name = unit.lower().replace("μ", "u")
    if kind == "length" and name in WAVELENGTHS:
        return Wavelengths(number)
    power = UNITS[kind].get(re.sub("s/s$|sps$", "hz", name) if kind == "frequency" else name)
    if power is None and kind in ("frequency", "size"):
        power = _PREFIXES.get(unit)
    return None if power is None else Stated(Decimal(repr(number)).scaleb(power))  # in decimal, so that 5mm is 0.005


def metres(length: float, wavelength: float) -> float:
    """Return a length in metres, be it given in `Wavelengths`."""
    return length * wavelength if isinstance(length, Wavelengths) else length


def question_band(carrier: float, bandwidth: float | None) -> None:
    """Refuse a carrier or a bandwidth that is absurd, or that has no unit and is too small to be meant in hertz."""
    if carrier > _HIGHEST_CARRIER:
        raise ValueError(f"a carrier of {carrier:g} Hz is beyond light: check its unit")
    if bandwidth is not None and 0 < bandwidth < _LEAST_BANDWIDTH:
        raise ValueError(f"a bandwidth of {bandwidth:g} Hz is too narrow to compute with: check its unit")
    if not isinstance(carrier, Stated) and 0 < carrier < _LOWEST_CARRIER:
        raise ValueError(_in_hertz("carrier", carrier, ""))
    if bandwidth is not None and not isinstance(bandwidth, Stated) and 0 < bandwidth < _NARROWEST_BAND * carrier:
        raise ValueError(_in_hertz("bandwidth", bandwidth, f" beside a carrier of {spelled(carrier, 'Hz')}"))


def spelled(value: float, unit: str) -> str:
    """Return a value with the SI prefix that suits it, such as 28 GHz or 5 mm."""
    prefixes = {"Hz": ("", "k", "M", "G", "T"), "m": ("", "µ", "m")}[unit]
    step = math.floor(math.log10(abs(value)) / 3 + 1e-9) if value and math.isfinite(value) else 0
    step = min(max(step, 0), 4) if unit == "Hz" else min(max(step, -2), 0)
    return f"{value / 1000**step:.6g} {prefixes[step]}{unit}"


def _in_hertz(name: str, value: float, beside: str) -> str:
    likely = "GHz" if value < 1000 and (name == "carrier" or value <= 50) else "MHz"
    return (
        f"a {name} of {value:g} Hz is unlikely{beside}. A bare number is in hertz, so state the unit, as in "
        f"--{name} {value:g}{likely}, or --{name} {value:g}Hz if you mean it"
    )
